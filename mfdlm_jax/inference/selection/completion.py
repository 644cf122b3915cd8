"""Whole curves on one grid, from which `auto` takes its measurements.

Curves with many points are interpolated. Among few, the error of that would pass for further factors and for movement.
There a missing value, or a whole sparse curve, is replaced by its expectation given the curve's points, under a normal
law that all curves share (Rice and Wu 2001):

    y[i](tau) = mean(tau) + basis(tau) z[i] + noise,    z[i] ~ N(0, covariance).
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from scipy import sparse
from scipy.interpolate import BSpline

from mfdlm_jax.data import Curves, components
from mfdlm_jax.inference.selection.bridges import bridge_gaps

#: Curves are sparse if the typical one has under half of its outcome's points, and fewer than this or a gap this wide.
_ENOUGH_POINTS, _WIDE_GAP = 16, 1 / 3
#: The times at which all outcomes are recorded stand for the rest if they are this many, or half of all.
_ENOUGH_TIMES = 30
#: The most splines for the mean and for the departures from it, and how many values each of them takes.
_MEAN_SPLINES, _VALUES_FOR_MEAN = 24, 8
_SPLINES, _VALUES_FOR_SPLINES = 10, 30
_EM_STEPS = 40
#: Among this few points, a spline is a poor guess at a missing one, above all at the ends.
_FEW_POINTS = 40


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
    enough = np.clip(len(data.time) / 2, 3, _ENOUGH_TIMES)
    return slice(start, stop) if stop - start >= enough else slice(None)


def _splines(tau: np.ndarray, count: int) -> BSpline:
    """Cubic B-splines, at least four and at most `count`, with knots at quantiles of the points."""
    count = max(min(count, len(tau)), 4)
    return BSpline(np.pad(np.quantile(tau, np.linspace(0, 1, count - 2)), 3, mode="edge"), np.eye(count), 3)


def _expected(tau: np.ndarray, values: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
    """The expectations of curves (curve, point) as a function of tau, under the law that EM finds."""
    curve, point = np.nonzero(np.isfinite(values))
    seen = values[curve, point]
    rich = _splines(tau, min(_MEAN_SPLINES, len(seen) // _VALUES_FOR_MEAN))
    basis = _splines(tau, min(_SPLINES, len(seen) // _VALUES_FOR_SPLINES))
    design, for_mean = basis(tau), rich(tau)
    masks, pattern = components.patterns_of(values)
    grams = (masks @ (design[:, :, None] * design[:, None]).reshape(len(tau), -1)).reshape(-1, *basis.c.shape)
    repeats = np.bincount(point, minlength=len(tau))
    solver = np.linalg.pinv((for_mean.T * repeats) @ for_mean, rtol=1e-10) @ for_mean.T

    def mean_of(cells: np.ndarray) -> np.ndarray:
        """The least-squares coefficients of the rich splines."""
        return solver @ np.bincount(point, cells, len(tau))

    mean = mean_of(seen)
    total = (seen - (for_mean @ mean)[point]).var() + 1e-12 * np.mean(seen**2) + 1e-100
    # At first, neighbouring splines go together.
    places = np.linspace(0, 1, design.shape[1])
    covariance, noise = total * np.exp(-np.abs(places[:, None] - places)), 0.1 * total
    rows, counts = design[point], np.bincount(pattern)[:, None, None]
    for _ in range(_EM_STEPS):
        # E: the covariance of z given each pattern of points, and its mean given each curve.
        spreads = np.linalg.inv(grams / noise + np.linalg.inv(covariance))
        departures = sparse.csr_array((seen - (for_mean @ mean)[point], (curve, point)), values.shape)
        z = np.einsum("iab,ib->ia", spreads[pattern], departures @ design / noise)
        # M. The mean takes over the average of z, which it could otherwise gain only slowly.
        z -= z.mean(0)
        left = seen - np.einsum("ia,ia->i", rows, z[curve])
        mean = mean_of(left)
        covariance = (z.T @ z + (counts * spreads).sum(0)) / len(z)
        squares = ((left - (for_mean @ mean)[point]) ** 2).sum() + (counts * grams * spreads).sum()
        noise = max(squares / len(seen), 1e-8 * total)
    return lambda at: rich(at) @ mean + z @ basis(at).T


def _to_interpolate(tau: np.ndarray, values: np.ndarray) -> np.ndarray:
    """The values, with expectations in their holes if the points are few; and nothing of sparse curves."""
    if _too_few(values):
        return np.full_like(values, np.nan)
    rows = np.isfinite(values).any(2)
    curves = values[rows]
    if len(tau) <= _FEW_POINTS and np.isnan(curves).any():
        values = values.copy()
        values[rows] = np.where(np.isnan(curves), _expected(tau, curves)(tau), curves)
    return values


def on_one_grid(data: Curves) -> tuple[np.ndarray, np.ndarray]:
    """A grid, and every curve on it (series, time, outcome, point), level past its ends, with no gaps."""
    mended = replace(data, values=tuple(map(_to_interpolate, data.tau, data.values)))
    grid, filled = components.fill(mended, extrapolate=False)
    for outcome, (tau, values) in enumerate(zip(data.tau, data.values, strict=True)):
        if _too_few(values):
            rows = np.isfinite(values).any(2)
            filled[rows, outcome] = _expected(tau, values[rows])(np.clip(grid, tau[0], tau[-1]))
    return grid, bridge_gaps(filled)


def completed(data: Curves) -> np.ndarray:
    """The curves of `on_one_grid`."""
    return on_one_grid(data)[1]
