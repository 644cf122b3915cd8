"""Bring data sets of uneven size to a few common shapes, so that they share compiled programs.

A shorter series is continued with steps that have no observations. Their factors integrate to one, so the
posterior of everything else is unchanged.
"""

from collections import defaultdict
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import jax
import numpy as np

from mfdlm_jax.blocks.base import Block
from mfdlm_jax.model.composition import Bound, Problem
from mfdlm_jax.model.specification import fingerprint

#: A series is padded only if it has at least this share of the longest in its bucket, as padding slows mixing.
_LEAST_SHARE = 0.8
_PER_PATTERN = ("root", "gram", "seen", "previous", "following", "gap")


def _can_pad(block: Block) -> bool:
    """A user's block, or a known matrix for each time, may depend on the length of the series."""
    own = type(block).__module__.startswith("mfdlm_jax.") and getattr(block, "transitions", None) is None
    return own and all(_can_pad(part) for part in vars(block).values() if isinstance(part, Block))


def _grown(array: np.ndarray, shape: tuple[int, ...], fill: int = 0) -> np.ndarray:
    return np.pad(
        array, [(0, new - old) for old, new in zip(array.shape, shape, strict=True)], constant_values=fill
    )


def _pad(problems: list[Problem]) -> list[Problem]:
    shapes = jax.tree.map(
        lambda *arrays: np.max([array.shape for array in arrays], axis=0), *(p.observations for p in problems)
    )
    if all(
        array.shape == tuple(shape)
        for p in problems
        for array, shape in zip(p.observations, shapes, strict=True)
    ):
        return problems
    # One more pattern, with no points, serves the added steps.
    shapes = {
        name: shape + (np.arange(len(shape)) == 1) * (name in _PER_PATTERN)
        for name, shape in shapes._asdict().items()
    }
    n_times, empty = (
        int(shapes["count"][1]),
        next(shapes[name][1] for name in _PER_PATTERN if name in shapes) - 1,
    )
    shapes["pattern"][1] = n_times
    padded = []
    for frame, observations in problems:
        pattern = np.broadcast_to(
            observations.pattern, (shapes["pattern"][0], frame.n_times, frame.n_outcomes)
        )
        arrays = observations._replace(pattern=pattern)._asdict()
        grown = {
            name: _grown(array, tuple(shapes[name]), empty if name == "pattern" else 0)
            for name, array in arrays.items()
        }
        covariates: Any = _grown(np.asarray(frame.covariates), (n_times, frame.covariates.shape[1]))
        padded.append(
            Problem(replace(frame, n_times=n_times, covariates=covariates), type(observations)(**grown))
        )
    return padded


def pad_to_buckets(bounds: Mapping[str, Bound]) -> list[dict[str, Bound]]:
    """Groups of data sets whose problems have been given equal shapes."""
    alike = defaultdict(list)
    for name, bound in bounds.items():
        frame = bound.problem.frame
        length = None if _can_pad(bound.model) else frame.n_times
        alike[fingerprint(bound.model), frame.n_series, frame.n_outcomes, frame.unseen.shape, length].append(
            name
        )
    buckets = []
    for names in alike.values():
        while names:
            longest = max(bounds[name].problem.frame.n_times for name in names)
            chosen = [name for name in names if bounds[name].problem.frame.n_times >= _LEAST_SHARE * longest]
            problems = _pad([bounds[name].problem for name in chosen])
            buckets.append(
                {name: bounds[name]._replace(problem=p) for name, p in zip(chosen, problems, strict=True)}
            )
            names = [name for name in names if name not in buckets[-1]]
    return buckets
