"""Whole curves on one grid, from which `auto` takes its measurements.

Curves with many points are interpolated. A spline through a few points would miss most of a curve, and its error
would pass for further factors and for movement. So such a curve is replaced by its expectation given its points,
under a normal law that all curves share (Rice and Wu 2001):

    y[i](tau) = mean(tau) + basis(tau) z[i] + noise,    z[i] ~ N(0, covariance).
"""

import numpy as np
from scipy import sparse
from scipy.interpolate import BSpline

from mfdlm_jax.data import Curves, components

#: Curves are sparse if the typical one has under half of its outcome's points, and fewer than this or a gap this wide.
_ENOUGH_POINTS, _WIDE_GAP = 16, 1 / 3
#: The times at which all outcomes are recorded stand for the rest if they are this many, or half of all.
_ENOUGH_TIMES = 30
#: The most splines for the mean and for the departures from it, and how many values each of them takes.
_MEAN_SPLINES, _VALUES_FOR_MEAN = 24, 8
_SPLINES, _VALUES_FOR_SPLINES = 10, 30
_EM_STEPS = 60


def _points_seen(values: np.ndarray) -> int:
    """How many points the typical curve (series, time, point) has, if it has any."""
    counts = np.isfinite(values).sum(2)
    return int(np.median(counts[counts > 0]))


def _has_wide_gap(values: np.ndarray) -> bool:
    """Whether the typical curve lacks many points in a row."""
    seen, place = np.isfinite(values), np.arange(values.shape[2])
    since_seen = place - np.maximum.accumulate(np.where(seen, place, -1), axis=2)
    return bool(np.median(since_seen.max(2)[seen.any(2)]) > _WIDE_GAP * len(place))


def _too_few(values: np.ndarray) -> bool:
    count = _points_seen(values)
    return 2 * count < values.shape[2] and (count < _ENOUGH_POINTS or _has_wide_gap(values))


def is_sparse(data: Curves) -> bool:
    """Whether any outcome's curves have too few points to be interpolated."""
    return any(map(_too_few, data.values))


def are_fragments(data: Curves) -> bool:
    """Whether each outcome's curves are sparse, and show nothing of a large part of tau."""
    return all(_too_few(values) and _has_wide_gap(values) for values in data.values)


def points_of_a_curve(data: Curves) -> list[int]:
    """For each outcome: all its points, or if its curves are sparse, those of a typical one."""
    return [_points_seen(values) if _too_few(values) else values.shape[2] for values in data.values]


def common_times(data: Curves) -> slice:
    """From the start of the last outcome to the end of the first. Outside, a completed one would stand still."""
    recorded = [np.flatnonzero(np.isfinite(values).any((0, 2))) for values in data.values]
    start, stop = max(times[0] for times in recorded), min(times[-1] for times in recorded) + 1
    return slice(start, stop) if stop - start >= min(_ENOUGH_TIMES, len(data.time) / 2) else slice(None)


def _splines(tau: np.ndarray, count: int) -> BSpline:
    """Cubic B-splines, at least four and at most `count`, with knots at quantiles of the points."""
    count = max(min(count, len(tau) // 2), 4)
    return BSpline(np.pad(np.quantile(tau, np.linspace(0, 1, count - 2)), 3, mode="edge"), np.eye(count), 3)


def _expected(tau: np.ndarray, values: np.ndarray, grid: np.ndarray) -> np.ndarray:
    """The expectations (curve, grid) of curves (curve, point), under the law that EM finds."""
    curve, point = np.nonzero(np.isfinite(values))
    seen = values[curve, point]
    rich = _splines(tau, min(_MEAN_SPLINES, len(seen) // _VALUES_FOR_MEAN))
    basis = _splines(tau, min(_SPLINES, len(seen) // _VALUES_FOR_SPLINES))
    for_mean, design = rich(tau)[point], basis(tau)[point]
    solver, size = np.linalg.pinv(for_mean, rtol=1e-6), design.shape[1]
    by_curve = sparse.csr_array((np.ones(len(seen)), (curve, np.arange(len(seen)))), (len(values), len(seen)))
    grams = (by_curve @ (design[:, :, None] * design[:, None]).reshape(len(seen), -1)).reshape(-1, size, size)

    mean = solver @ seen
    total = (seen - for_mean @ mean).var() + 1e-12 * np.mean(seen**2) + 1e-100
    # At first, neighbouring splines go together.
    places = np.linspace(0, 1, size)
    covariance, noise = total * np.exp(-np.abs(places[:, None] - places)), 0.1 * total
    for _ in range(_EM_STEPS):
        spreads = np.linalg.inv(grams / noise + np.linalg.inv(covariance))
        scores = by_curve @ (design * (seen - for_mean @ mean)[:, None]) / noise
        z = np.einsum("iab,ib->ia", spreads, scores)
        # The mean takes over the average of z, which it could otherwise gain only slowly.
        z -= z.mean(0)
        left = seen - (design * z[curve]).sum(1)
        mean = solver @ left
        covariance = z.T @ z / len(z) + spreads.mean(0)
        noise = max(
            (((left - for_mean @ mean) ** 2).sum() + (grams * spreads).sum()) / len(seen), 1e-8 * total
        )
    inside = np.clip(grid, tau[0], tau[-1])
    return rich(inside) @ mean + z @ basis(inside).T


def on_one_grid(data: Curves) -> tuple[np.ndarray, np.ndarray]:
    """A grid, and every curve on it (series, time, outcome, point), level past its ends, with no gaps."""
    grid, filled = components.fill(data, extrapolate=False)
    for outcome, (tau, values) in enumerate(zip(data.tau, data.values, strict=True)):
        if _too_few(values):
            rows = np.isfinite(values).any(2)
            filled[rows, outcome] = _expected(tau, values[rows], grid)
    return grid, components.close_gaps(filled)


def completed(data: Curves) -> np.ndarray:
    """The curves of `on_one_grid`."""
    return on_one_grid(data)[1]
