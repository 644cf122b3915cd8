"""Principal components of curves, from which start values and a range for K come (appendix A.1)."""

import numpy as np
from scipy.interpolate import CubicSpline

from mfdlm_jax.data.curves import Curves
from mfdlm_jax.errors import InputError

#: Larger problems use this many representative points and curves, as the appendix suggests.
_MOST_POINTS, _MOST_CURVES = 600, 20_000


def patterns_of(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The distinct sets of observed points (pattern, point), and each curve's pattern (series, time)."""
    seen = ~np.isnan(values).reshape(-1, values.shape[-1])
    packed = np.ascontiguousarray(np.packbits(seen, axis=1))
    _, first, which = np.unique(
        packed.view(f"V{packed.shape[1]}").ravel(), return_index=True, return_inverse=True
    )
    return seen[first], which.reshape(values.shape[:-1])


def representative(points: np.ndarray, most: int) -> np.ndarray:
    """At most `most` of the entries along the first axis, evenly spread and with both ends."""
    return (
        points if len(points) <= most else points[np.linspace(0, len(points) - 1, most).round().astype(int)]
    )


def _natural_spline(tau: np.ndarray, curves: np.ndarray, grid: np.ndarray) -> np.ndarray:
    """Curves (curve, point) on the `grid`, continued linearly."""
    if len(tau) == 1:
        return np.repeat(curves, len(grid), axis=1)
    spline, inside = CubicSpline(tau, curves, axis=1, bc_type="natural"), np.clip(grid, tau[0], tau[-1])
    return spline(inside) + (grid - inside) * spline(inside, 1)


def fill(data: Curves, extrapolate: bool = True) -> tuple[np.ndarray, np.ndarray]:
    """A grid, and every curve on it (series, time, outcome, point), by natural cubic splines.

    Past its ends a curve continues linearly or, unless `extrapolate`, level. An empty curve is all NaN.
    """
    grid = representative(data.grid, _MOST_POINTS)
    filled = np.full((*data.values[0].shape[:2], len(data.outcomes), len(grid)), np.nan)
    for outcome, (tau, values) in enumerate(zip(data.tau, data.values, strict=True)):
        masks, which = patterns_of(values)
        for index, mask in enumerate(masks):
            if mask.any():
                rows, points = which == index, tau[mask]
                at = grid if extrapolate else np.clip(grid, points[0], points[-1])
                filled[rows, outcome] = _natural_spline(points, values[rows][:, mask], at)
    return grid, filled


def close_gaps(filled: np.ndarray) -> np.ndarray:
    """Give an empty curve the values of the nearest in its series, or else its outcome's mean."""
    seen, time = ~np.isnan(filled[..., 0]), np.arange(filled.shape[1])[None, :, None]
    if seen.all():
        return filled
    far = 2 * filled.shape[1]
    before = np.maximum.accumulate(np.where(seen, time, -far), axis=1)
    after = np.minimum.accumulate(np.where(seen, time, 2 * far)[:, ::-1], axis=1)[:, ::-1]
    nearest = np.clip(np.where(time - before <= after - time, before, after), 0, filled.shape[1] - 1)
    closed = np.take_along_axis(filled, nearest[..., None], axis=1)
    return np.where(np.isnan(closed), np.nanmean(filled, axis=(0, 1)), closed)


def observed_mean(values: np.ndarray, axis: int | tuple[int, ...]) -> np.ndarray:
    """Over the observed values; NaN, without a warning, if there are none."""
    return np.ma.filled(np.ma.masked_invalid(values).mean(axis), np.nan)


def stacked(filled: np.ndarray) -> np.ndarray:
    """The curves that are not empty, one to a row."""
    rows = filled.reshape(-1, filled.shape[-1])
    return representative(rows[~np.isnan(rows[:, 0])], _MOST_CURVES)


def residual_variances(data: Curves, n_factors: int) -> np.ndarray:
    """A guess at each outcome's noise variance: what the common leading components leave at its own points."""
    grid, filled = fill(data, extrapolate=False)
    sizes = np.maximum(np.nanmean(filled**2, axis=(0, 1, 3)), 1e-300)
    components = np.linalg.svd(stacked(filled / np.sqrt(sizes)[:, None]), full_matrices=False)[2][:n_factors]
    variances = []
    for outcome, tau in enumerate(data.tau):
        own = np.unique(np.searchsorted(grid, tau))
        rows, span = stacked(filled[:, :, outcome])[:, own], np.linalg.qr(components[:, own].T)[0]
        spare = len(own) - span.shape[1]
        left = ((rows - rows @ span @ span.T) ** 2).sum(1).mean()
        variances.append(left / spare if spare else sizes[outcome])
    return np.maximum(variances, 1e-12 * sizes)


def bending(data: Curves, n_factors: int) -> tuple[np.ndarray, np.ndarray]:
    """A grid, and the share of the curves' bending that lies before each of its points.

    The error of a spline is least if knots are as dense as a root of the curvature. Here that is the square root of
    the curvature of the mean curves and of the leading principal curves, each of unit size.
    """
    grid, filled = fill(data, extrapolate=False)
    mean = np.nanmean(filled, axis=(0, 1))
    sizes = np.maximum(np.sqrt(np.nanmean((filled - mean) ** 2, axis=(0, 1, 3))), 1e-300)
    principal = np.linalg.svd(stacked((filled - mean) / sizes[:, None]), full_matrices=False)[2][:n_factors]
    curves = np.vstack([(mean / np.maximum(np.linalg.norm(mean, axis=1, keepdims=True), 1e-300)), principal])
    curvature = np.abs(CubicSpline(grid, curves, axis=1)((grid[1:] + grid[:-1]) / 2, 2))
    total = np.cumsum(np.r_[0.0, (np.sqrt(curvature).mean(0) + 1e-300) * np.diff(grid)])
    return grid, total / total[-1]


def explained_variance(data: Curves) -> np.ndarray:
    """The share of variance explained by the first 1, 2, ... components, each outcome centred and scaled."""
    filled = fill(data, extrapolate=False)[1]
    filled -= np.nanmean(filled, axis=(0, 1))
    filled /= np.maximum(np.sqrt(np.nanmean(filled**2, axis=(0, 1, 3)))[:, None], 1e-300)
    squares = np.linalg.svd(stacked(filled), compute_uv=False) ** 2
    return np.cumsum(squares) / max(squares.sum(), 1e-300)


def factor_range(data: Curves, shares: tuple[float, float] = (0.8, 0.99)) -> tuple[int, int]:
    """A range for K: the numbers of components that explain two shares of the variance, plus one for the mean.

    Args:
        data: The curves as they will be fitted, so after any `diff`. Each outcome is centred and scaled.
        shares: The shares of the variance for the low and the high end, between 0 and 1.
    """
    if not 0 < shares[0] <= shares[1] < 1:
        raise InputError(f"shares must be two increasing numbers between 0 and 1; got {shares!r}.")
    data.check_usable()
    explained = explained_variance(data)
    low, high = np.minimum(np.searchsorted(explained, shares) + 2, len(explained))
    return int(low), int(high)
