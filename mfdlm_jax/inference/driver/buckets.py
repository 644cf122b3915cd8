"""Bring data sets of uneven size to a few common shapes, so that they share compiled programs.

A shorter series is continued with steps that have no observations. Their factors integrate to one, so the
posterior of everything else is unchanged.
"""

from collections import defaultdict
from collections.abc import Mapping

from mfdlm_jax.blocks.noise.observations import grown, pad_alike
from mfdlm_jax.model.composition import Bound, Problem
from mfdlm_jax.model.specification import fingerprint
from mfdlm_jax.runtime.compiler import signature

#: A series is padded only if it has at least this share of the longest in its bucket, as padding slows mixing.
_LEAST_SHARE = 0.8


def _pad(problems: list[Problem]) -> list[Problem]:
    padded = []
    for (frame, _), observations in zip(problems, pad_alike([p.observations for p in problems]), strict=True):
        covariates = grown(frame.covariates.values, (observations.count.shape[1], len(frame.covariates.size)))
        padded.append(Problem(frame.with_times(covariates), observations))
    return padded


def pad_to_buckets(bounds: Mapping[str, Bound]) -> list[dict[str, Bound]]:
    """Groups of data sets whose problems have been given equal shapes."""
    alike = defaultdict(list)
    for name, bound in bounds.items():
        frame = bound.problem.frame
        length = None if bound.model.may_pad else frame.n_times
        alike[
            fingerprint(bound.model),
            frame.n_series,
            frame.n_outcomes,
            signature((frame.domain, frame.points)),
            length,
        ].append(name)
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
