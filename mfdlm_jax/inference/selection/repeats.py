"""Curves that repeat one another: dry days, a stuck sensor, filled gaps, a river's recession.

The mean curve and the factors can fit them exactly. A variance that changes over time then shrinks to nothing there.
"""

from typing import NamedTuple

import numpy as np
from scipy.spatial.distance import cdist

from mfdlm_jax.data import Curves, components

#: Curves are copies, or alike, within these shares of the distance that nine in ten have at most from their nearest.
_COPY, _ALIKE = 0.001, 0.05
#: Beyond this share of alike curves, a log-normal volatility is so wide that a few futures make the forecast's mean.
_MANY = 0.2
#: With fewer points than this, many rounded curves are alike by chance.
_POINTS_FOR_ALIKE = 8
_FEWEST_POINTS, _MOST_CURVES = 4, 3000


class Repeats(NamedTuple):
    """Of the outcome that has most: the number of `copies`, and the share of curves that are `alike`."""

    copies: int
    alike: float

    @property
    def many(self) -> bool:
        return self.alike > _MANY


def _nearest(curves: np.ndarray) -> np.ndarray:
    """Each curve's distance from the nearest other. Only its bends count, since factors can take up a line."""
    bends = np.diff(components.representative(curves, _MOST_CURVES), 2)
    distances = cdist(bends, bends)
    np.fill_diagonal(distances, np.inf)
    return distances.min(1)


def find_repeats(data: Curves) -> Repeats:
    """Among the curves that are seen at half their points or more."""
    filled, copies, alike = components.fill(data, extrapolate=False)[1], 0, 0.0
    for outcome, values in enumerate(data.values):
        seen = np.isfinite(values).sum(2) >= max(values.shape[2] / 2, _FEWEST_POINTS)
        if seen.sum() > 1:
            distances = _nearest(filled[seen, outcome])
            far = np.quantile(distances, 0.9)
            copies = max(copies, int((distances <= _COPY * far).sum()))
            if values.shape[2] >= _POINTS_FOR_ALIKE:
                alike = max(alike, float((distances <= _ALIKE * far).mean()))
    return Repeats(copies, alike)
