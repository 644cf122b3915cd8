"""The scale of tau on which the points lie most evenly.

Where they crowd at one end, a few far points make most of a curve's norm, and the near ones nearly all its roughness.
Minor curves can then trade one for the other in several ways, and each is a mode.
"""

import numpy as np

from mfdlm_jax.blocks.loadings.basis import stretched
from mfdlm_jax.data import Curves

_STRETCHES = (0.001, 0.003, 0.01, 0.03, 0.1, 10, 30, 100, 300, 1000)
#: A stretch is taken if a point is this share of the range from its place on an even grid, and it halves that.
_UNEVEN = 0.25


def choose_stretch(data: Curves) -> tuple[float | None, str]:
    """The `stretch` of the splines, and its reason."""
    grid = data.grid
    even = np.linspace(grid[0], grid[-1], len(grid))

    def unevenness(stretch: float) -> float:
        return float(np.abs(stretched(grid, grid[[0, -1]], stretch) - even).max() / np.ptp(grid))

    best = min(_STRETCHES, key=unevenness)
    if unevenness(1) < max(_UNEVEN, 2 * unevenness(best)):
        return None, ""
    return best, "the points crowd at one end, so tau is put on a log scale"
