"""What each curve takes over from those before it, for one long series that was folded into curves.

It is exponential smoothing along the unfolded series, as in Holt and Winters' method. A curve starts from the last
level plus the mean `growth` of a curve. Then each of its observed points moves the level, and at its end the shape:

    level <- level + level weight (value - shape(tau) - level),
    shape(tau) <- shape(tau) + shape weight (value - shape(tau) - the mean of that over the curve).

The level and the change of the shape so far are carried over. Stored fits depend on this recursion.
"""

from dataclasses import dataclass, replace
from numbers import Real
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd

from mfdlm_jax.data.beside import on_grid
from mfdlm_jax.data.components import observed_mean
from mfdlm_jax.data.curves import Curves
from mfdlm_jax.data.running import steps_after
from mfdlm_jax.errors import InputError

#: Passes that separate the mean of each curve from the shape. One is exact if no cell is missing.
_PASSES = 5

#: The weight of the level alone, or those of the level and of the shape.
CarrySetting = float | tuple[float, float] | None


class Weights(NamedTuple):
    """That of the latest point in the level, and that of the latest curve in the shape."""

    level: float
    shape: float = 0.0


def weights_of(setting: Any) -> Weights | None:
    """The weights that `carry_over` names; None if it asks for nothing."""
    parts = setting if isinstance(setting, tuple | list) else [0 if setting is None else setting]
    if len(parts) not in (1, 2) or not all(
        isinstance(part, Real) and 0 <= float(part) <= 1 for part in parts
    ):
        raise InputError(
            "carry_over (--carry-over) must be a number from 0 to 1, such as 0.5, or two of them for the level and "
            f"the shape; got {setting!r}."
        )
    return Weights(*parts) if any(parts) else None


def _first_shape(departures: np.ndarray, weight: float) -> np.ndarray:
    """The mean (outcome, point) of curves less their level, which forgets later ones as the shape forgets earlier."""
    discount = (1 - weight) ** np.arange(departures.shape[1])[:, None, None]
    counted = np.where(np.isnan(departures), np.nan, discount)
    shape = observed_mean(discount * departures, (0, 1)) / (observed_mean(counted, (0, 1)) + 1e-300)
    return np.nan_to_num(shape - observed_mean(shape, 1)[:, None])


@dataclass(frozen=True, eq=False)
class CarryOver:
    """`carried` (series, step, outcome, point) goes to the curves at `time`, and last to the next curve.

    Both it and the first `shape` (outcome, point) are on the `grid`.
    """

    weights: Weights
    grid: np.ndarray
    shape: np.ndarray
    growth: np.ndarray
    time: pd.Index
    carried: np.ndarray

    @classmethod
    def of(cls, data: Curves, weights: Weights) -> Self:
        curves = on_grid(data, data, data.grid)
        means = observed_mean(curves, 3)
        for _ in range(_PASSES):
            shape = _first_shape(curves - means[..., None], weights.shape)
            means = observed_mean(curves - shape, 3)
        growth = np.nan_to_num(observed_mean(np.diff(means, axis=1), (0, 1)))
        # Nothing comes before the first curve, which is taken to have grown as usual.
        first = np.isfinite(means).argmax(1, keepdims=True)
        start = np.take_along_axis(means, first, 1) - (first + 1) * growth
        start = np.where(np.isnan(start), np.nan_to_num(observed_mean(means, (0, 1))), start)
        carried = np.repeat(start[..., None], len(data.grid), -1)
        return cls(weights, data.grid, shape, growth, data.time[:0], carried).through(data)

    def _between(self, curves: np.ndarray, tau: np.ndarray, *places: Any) -> np.ndarray:
        """Curves on the grid, interpolated to `tau`. `places` index their other axes."""
        position = np.interp(tau, self.grid, np.arange(len(self.grid)))
        below, above = (curves[*places, end(position).astype(int)] for end in (np.floor, np.ceil))
        return below + position % 1 * (above - below)

    def at(self, time: pd.Index, series: Any, steps: Any, outcome: Any, tau: np.ndarray) -> np.ndarray:
        """What goes to cells at `time[steps]`. A time after the data stands for the next one."""
        return self._between(self.carried, tau, series, self.time.get_indexer(time)[steps], outcome)

    def _advanced(self, carried: np.ndarray, curves: np.ndarray, points: np.ndarray) -> np.ndarray:
        """What is carried after the `curves` (..., outcome, point)."""
        carried = carried + self.growth[:, None]
        errors = curves - self._between(carried + self.shape, points, ...)
        n_later = np.isfinite(errors)[..., ::-1].cumsum(-1)[..., ::-1] - 1
        weight = self.weights.level
        rise = np.nansum(weight * (1 - weight) ** n_later.clip(0) * errors, -1, keepdims=True)
        bend = np.nan_to_num(errors - observed_mean(errors, -1)[..., None])
        place = pd.Index(points).get_indexer(self.grid)
        return carried + rise + self.weights.shape * bend[..., place] * (place >= 0)

    def through(self, data: Curves) -> Self:
        """Carried on through those steps of `data` that come after `time`."""
        later = steps_after(data, self.time)
        carried = [*np.moveaxis(self.carried, 1, 0)]
        for curves in np.moveaxis(on_grid(later, later, later.grid), 1, 0):
            carried.append(self._advanced(carried[-1], curves, later.grid))
        return replace(self, time=self.time.append(later.time), carried=np.stack(carried, 1))

    def ahead(
        self, last: np.ndarray, departures: np.ndarray, points: np.ndarray, own: np.ndarray
    ) -> np.ndarray:
        """Futures (draw, series, step, outcome, point), from each curve's departures from what is carried to it.

        Those of the `last` curve of the data have draws where it is unfinished, as its end is then uncertain too.
        """
        futures, carried = np.concatenate([last[:, :, None], departures], 2), self.carried[:, -2]
        for curves in np.moveaxis(futures, 2, 0):
            curves += self._between(carried, points, ...)
            carried = self._advanced(carried, np.where(own, curves, np.nan), points)
        return futures[:, :, 1:]
