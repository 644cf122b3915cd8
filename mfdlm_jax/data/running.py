"""A centre and a scale that follow the curves, each from earlier curves alone.

With u = (y - centre) / scale, a curve moves the centre by `_GAIN` * scale * mean(asinh u), and the log of the scale by
`_GAIN` * log(`_WIDTH` * mean |u - mean u|). So a spike moves neither far. Stored fits depend on these constants.
"""

from typing import NamedTuple, Self

import numpy as np
import pandas as pd

from mfdlm_jax.data.beside import on_grid
from mfdlm_jax.data.curves import Curves

#: The weight of the latest curve, and how many curves give the start.
_GAIN, _FIRST_CURVES = 0.05, 20
#: The scale in mean absolute deviations within a curve, and the most by which one curve counts as wider, in logs.
_WIDTH, _LARGEST_SURPRISE = 2.5, 1.5


def _mean(values: np.ndarray) -> np.ndarray:
    """Over the observed points; 0 if there are none."""
    return np.nansum(values, -1) / np.maximum((~np.isnan(values)).sum(-1), 1)


def _width(curves: np.ndarray) -> np.ndarray:
    """0 for a curve that is empty or flat."""
    width = _WIDTH * _mean(np.abs(curves - _mean(curves)[..., None]))
    return np.where(width > 1e-9 * _mean(np.abs(curves)), width, 0.0)


def steps_after(data: Curves, time: pd.Index) -> Curves:
    """What `data` have after their first steps, which are among `time`."""
    return data._take(slice(int(data.time.isin(time).sum()), len(data.time)), None, None)


def advanced(centre: np.ndarray, scale: np.ndarray, curves: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The centre and the scale (...) after the `curves` (..., point)."""
    shift = _mean(np.arcsinh((curves - centre[..., None]) / scale[..., None]))
    width = _width(curves)
    surprise = np.log(np.where(width > 0, width / scale, 1.0)).clip(-_LARGEST_SURPRISE, _LARGEST_SURPRISE)
    return centre + _GAIN * scale * shift, scale * np.exp(_GAIN * surprise)


def pulled_back(
    centre: np.ndarray, scale: np.ndarray, last_centre: np.ndarray, last_scale: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """A future's centre and scale, a step nearer those at the end of the data.

    Simulated curves are never exactly as wide as real ones. Left free, the scale would compound that bias without end.
    """
    return centre + _GAIN * (last_centre - centre), scale * (last_scale / scale) ** _GAIN


class Running(NamedTuple):
    """The `centre` and `scale` (series, step, outcome) of the curves at `time`, and last those of the next curve."""

    time: pd.Index
    centre: np.ndarray
    scale: np.ndarray

    @classmethod
    def of(cls, data: Curves, centre: tuple[float, ...], scale: tuple[float, ...]) -> Self:
        """Each outcome's overall `centre` and `scale` start a series that has no curves, or only flat ones."""
        centres, scales = (np.tile(own, (len(data.values[0]), 1, 1)) for own in (centre, scale))
        for series, _, outcome in np.ndindex(centres.shape):
            curves = data.values[outcome][series]
            first = curves[~np.isnan(curves).all(1)][:_FIRST_CURVES]
            if len(first):
                centres[series, 0, outcome] = np.nanmedian(first)
                scales[series, 0, outcome] = np.median(_width(first)) or scale[outcome]
        return cls(data.time[:0], centres, scales).through(data)

    def through(self, data: Curves) -> Self:
        """Carried on through those steps of `data` that come after `time`."""
        later = steps_after(data, self.time)
        if not len(later.time):
            return self
        path = [(self.centre[:, -1], self.scale[:, -1])]
        for curves in np.moveaxis(on_grid(later, later, later.grid), 1, 0):
            path.append(advanced(*path[-1], curves))
        centre, scale = np.moveaxis(np.array(path[1:]), 0, 2)
        return type(self)(
            self.time.append(later.time), np.hstack([self.centre, centre]), np.hstack([self.scale, scale])
        )
