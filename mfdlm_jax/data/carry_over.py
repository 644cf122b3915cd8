"""The level at which each curve ends, for one long series that was folded into curves.

It is exponential smoothing along the unfolded series, as in Holt and Winters' method with fixed seasons. A curve
starts from the last level plus the mean `growth` of a curve. Then each of its observed points moves the level:

    level <- level + weight (value - shape(tau) - level).

Stored fits depend on this recursion.
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import pandas as pd

from mfdlm_jax.data.beside import on_grid
from mfdlm_jax.data.components import observed_mean
from mfdlm_jax.data.curves import Curves
from mfdlm_jax.data.running import steps_after

#: Passes that separate the mean of each curve from the shape. One is exact if no cell is missing.
_PASSES = 5


@dataclass(frozen=True, eq=False)
class CarryOver:
    """`levels` (series, step, outcome) are those before the curves at `time`, and last that before the next curve.

    `shape` (outcome, point) is the typical curve on the `grid` less its mean.
    """

    weight: float
    grid: np.ndarray
    shape: np.ndarray
    growth: np.ndarray
    time: pd.Index
    levels: np.ndarray

    @classmethod
    def of(cls, data: Curves, weight: float) -> Self:
        curves = on_grid(data, data, data.grid)
        means = observed_mean(curves, 3)
        for _ in range(_PASSES):
            shape = observed_mean(curves - means[..., None], (0, 1))
            shape = np.nan_to_num(shape - observed_mean(shape, 1)[:, None])
            means = observed_mean(curves - shape, 3)
        growth = np.nan_to_num(observed_mean(np.diff(means, axis=1), (0, 1)))
        # Nothing comes before the first curve, which is taken to have grown as usual.
        first = np.isfinite(means).argmax(1, keepdims=True)
        start = np.take_along_axis(means, first, 1) - (first + 1) * growth
        start = np.where(np.isnan(start), np.nan_to_num(observed_mean(means, (0, 1))), start)
        return cls(weight, data.grid, shape, growth, data.time[:0], start).through(data)

    def _advanced(self, level: np.ndarray, curves: np.ndarray, points: np.ndarray) -> np.ndarray:
        """The level (..., outcome) after the `curves` (..., outcome, point)."""
        level = level + self.growth
        shape = np.array([np.interp(points, self.grid, own) for own in self.shape])
        errors = curves - shape - level[..., None]
        n_later = np.isfinite(errors)[..., ::-1].cumsum(-1)[..., ::-1] - 1
        return level + np.nansum(self.weight * (1 - self.weight) ** n_later.clip(0) * errors, -1)

    def through(self, data: Curves) -> Self:
        """Carried on through those steps of `data` that come after `time`."""
        later = steps_after(data, self.time)
        levels = [*np.moveaxis(self.levels, 1, 0)]
        for curves in np.moveaxis(on_grid(later, later, later.grid), 1, 0):
            levels.append(self._advanced(levels[-1], curves, later.grid))
        return replace(self, time=self.time.append(later.time), levels=np.stack(levels, 1))

    def ahead(
        self, last: np.ndarray, departures: np.ndarray, points: np.ndarray, own: np.ndarray
    ) -> np.ndarray:
        """Futures (draw, series, step, outcome, point), from each curve's departures from the level before it.

        Those of the `last` curve of the data have draws where it is unfinished, as its end is then uncertain too.
        """
        futures, level = np.concatenate([last[:, :, None], departures], 2), self.levels[:, -2]
        for curves in np.moveaxis(futures, 2, 0):
            curves += level[..., None]
            level = self._advanced(level, np.where(own, curves, np.nan), points)
        return futures[:, :, 1:]
