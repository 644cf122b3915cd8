"""Whether curves can be fitted, and whether two sets of them are the same."""

import numpy as np

from mfdlm_jax.data.fields import CurveFields
from mfdlm_jax.errors import InputError

MIN_TIMES = 2
MIN_POINTS = 2


def check_usable(curves: CurveFields) -> None:
    """See `Curves.check_usable`."""
    if len(curves.time) < MIN_TIMES:
        raise InputError(f"The data have {len(curves.time)} time step; a fit needs at least {MIN_TIMES}.")
    points = set()
    for name, tau, values in zip(curves.outcomes, curves.tau, curves.values, strict=True):
        _check_outcome(name, values, differenced=curves.levels is not None)
        points.update(tau[~np.isnan(values).all(axis=(0, 1))])
    if len(points) < MIN_POINTS:
        raise InputError(
            f"The curves have one distinct point, tau = {points.pop():g}; a fit needs at least {MIN_POINTS}. "
            "Join files of one point each into an outcome with {name: [file, ...]} (NAME=FILE NAME=FILE ...)."
        )


def _check_outcome(name: str, values: np.ndarray, differenced: bool) -> None:
    seen = ~np.isnan(values)
    if not seen.any():
        cause = "no point is observed twice in a row" if differenced else "every cell is missing"
        raise InputError(f"Outcome {name!r} is empty: {cause}. Leave it out.")
    if np.nanmin(values) == np.nanmax(values):
        raise InputError(f"Outcome {name!r} is constant at {np.nanmin(values):g}. Leave it out.")
    if seen.any(axis=2).sum() < MIN_TIMES:
        raise InputError(f"Outcome {name!r} is observed at one time; a fit needs at least {MIN_TIMES}.")
    lowest = np.fmin.reduce(values, (0, 1))
    highest = np.fmax.reduce(values, (0, 1))
    points_repeat = seen.sum(axis=(0, 1)).max() > 1
    if points_repeat and np.array_equal(lowest, highest, equal_nan=True):
        raise InputError(f"Outcome {name!r} is constant: it is the same curve at every time. Leave it out.")


def same_data(first: CurveFields, second: CurveFields) -> bool:
    """Whether the outcomes, times, points and values are equal. Labels of the series and notes may differ."""
    arrays = zip((*first.tau, *first.values), (*second.tau, *second.values), strict=False)
    return (
        first.outcomes == second.outcomes
        and first.time.equals(second.time)
        and first.beside.keys() == second.beside.keys()
        and all(same_data(own, second.beside[key]) for key, own in first.beside.items())
        and all(np.array_equal(a, b, equal_nan=True) for a, b in arrays)
    )
