"""Bring data sets of uneven size to a few common shapes, so that they share compiled programs.

A shorter series is continued with steps that have no observations. Their factors integrate to one, so the
posterior of everything else is unchanged.
"""

from collections import defaultdict
from collections.abc import Mapping

from mfdlm_jax.blocks.noise.observations import grown, pad_alike
from mfdlm_jax.inference.settings import Settings
from mfdlm_jax.model.composition import Bound
from mfdlm_jax.model.problem import Problem
from mfdlm_jax.model.specification import fingerprint
from mfdlm_jax.runtime.compiler import signature

#: A series is padded only if it has at least this share of the longest in its bucket, as padding slows mixing.
_LEAST_SHARE = 0.8
#: With more data sets than this, sampling the padding would take longer than compiling for their own length.
_FEW = 16


def standard_length(bound: Bound, settings: Settings) -> int:
    """A length that like data with a few more rows share, or zero if these are sampled at their own.

    Only the exact sweep of one series is padded, and not if its times take turns: the added steps would mix slowly.
    """
    frame, model = bound.problem.frame, bound.model
    if settings.method != "gibbs" or frame.n_series > 1 or not model.may_pad or model.dynamics.alternates:
        return 0
    length = frame.n_times
    step = 4 if length <= 64 else 8 if length <= 128 else max(16, 2 ** ((length - 1).bit_length() - 5))
    return -(-length // step) * step


def _pad(problems: list[Problem], n_times: int) -> list[Problem]:
    padded = []
    for (frame, _), observations in zip(
        problems, pad_alike([p.observations for p in problems], n_times), strict=True
    ):
        own, length = frame.covariates, observations.count.shape[1]
        values, curves = (
            x if x is None else grown(x, (length, *x.shape[1:])) for x in (own.values, own.curves)
        )
        padded.append(Problem(frame.with_times(own._replace(values=values, curves=curves)), observations))
    return padded


def pad_to(bound: Bound, n_times: int) -> Bound:
    """With a problem of this length, or as it is for zero."""
    return bound._replace(problem=_pad([bound.problem], n_times)[0]) if n_times else bound


def pad_to_buckets(bounds: Mapping[str, Bound], settings: Settings) -> list[dict[str, Bound]]:
    """Groups of data sets whose problems have been given equal shapes."""
    alike = defaultdict(list)
    for name, bound in bounds.items():
        frame = bound.problem.frame
        length = None if bound.model.may_pad else frame.n_times
        alike[
            fingerprint(bound.model),
            frame.n_series,
            frame.n_outcomes,
            signature((frame.domain, frame.points, frame.noise_unit)),
            length,
        ].append(name)
    buckets = []
    for names in alike.values():
        while names:
            longest = max(bounds[name].problem.frame.n_times for name in names)
            chosen = [name for name in names if bounds[name].problem.frame.n_times >= _LEAST_SHARE * longest]
            n_times = (
                max(standard_length(bounds[name], settings) for name in chosen) if len(chosen) <= _FEW else 0
            )
            problems = _pad([bounds[name].problem for name in chosen], n_times)
            buckets.append(
                {name: bounds[name]._replace(problem=p) for name, p in zip(chosen, problems, strict=True)}
            )
            names = [name for name in names if name not in buckets[-1]]
    return buckets
