"""Curves and values that repeat one another: dry days, a stuck sensor, filled gaps, a river's recession.

The mean curve and the factors can fit them exactly. A variance that is free to change then shrinks to nothing there.
"""

from typing import NamedTuple

import numpy as np

from mfdlm_jax.data import Curves, components
from mfdlm_jax.data.beside import EXPOSURES

#: Curves are copies, or alike, within these shares of the distance that nine in ten have at most from their nearest.
_COPY, _ALIKE = 0.001, 0.05
#: Beyond these shares of alike curves, or of one value, a few futures of a volatility would make the forecast's mean.
_MANY_ALIKE, _MANY_EQUAL = 0.2, 0.4
#: With fewer points than this, many rounded curves are alike by chance.
_POINTS_FOR_ALIKE = 8
_FEWEST_POINTS, _MOST_CURVES = 4, 3000


class Repeats(NamedTuple):
    """What was found, in words, and the kinds of volatility and of `ComposedNoise` that it rules out."""

    reason: str = ""
    ruled_out: tuple[str, ...] = ()


def _nearest(curves: np.ndarray) -> np.ndarray:
    """Each curve's distance from the nearest other. Only its bends count, since factors can take up a line."""
    bends = np.diff(components.representative(curves, _MOST_CURVES), 2)
    bends -= np.median(bends, axis=0)
    # |a - b|^2 = |a|^2 + |b|^2 - 2 a'b, as one product is many times as fast as the differences.
    squares = (bends**2).sum(1)
    others = squares - 2 * bends @ bends.T
    np.fill_diagonal(others, np.inf)
    return np.linalg.norm(bends - bends[others.argmin(1)], axis=1)


def _repeats(values: np.ndarray, filled: np.ndarray) -> Repeats:
    """Of one outcome, among the curves that are seen at half their points or more."""
    seen = np.isfinite(values).sum(2) >= max(values.shape[2] / 2, _FEWEST_POINTS)
    if seen.sum() < 2:
        return Repeats()
    every_scale = ("volatility", "volatile", "along_tau", "heavy_tails")
    counts = np.unique(values[np.isfinite(values)], return_counts=True)[1]
    if (equal := counts.max() / counts.sum()) > _MANY_EQUAL:
        return Repeats(f"a changing variance would vanish on the {equal:.0%} of equal values", every_scale)
    distances = _nearest(filled[seen])
    far = np.quantile(distances, 0.9)
    if (alike := (distances <= _ALIKE * far).mean()) > _MANY_ALIKE and values.shape[2] >= _POINTS_FOR_ALIKE:
        return Repeats(f"a changing variance would vanish on the {alike:.0%} of alike curves", every_scale)
    if copies := (distances <= _COPY * far).sum():
        return Repeats(f"a volatile noise would vanish on {copies} curves that repeat", ("volatile",))
    return Repeats()


def find_repeats(data: Curves) -> Repeats:
    """Those of the outcome that rules out most. Counts have none: it is their unseen rates that are fitted."""
    if EXPOSURES in data.beside:
        return Repeats()
    filled = np.moveaxis(components.fill(data, extrapolate=False)[1], 2, 0)
    return max(map(_repeats, data.values, filled), key=lambda own: len(own.ruled_out))
