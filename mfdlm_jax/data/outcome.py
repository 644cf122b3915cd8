"""One outcome on its own times, before it is aligned with the others."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from mfdlm_jax.data.calendar import Calendar, show_time
from mfdlm_jax.data.limits import check_cells
from mfdlm_jax.errors import InputError

RESAMPLED = {"week": Calendar("week", 1, "Friday"), "month": Calendar("month", 1, "end")}


@dataclass(frozen=True, eq=False)
class Outcome:
    """`values` has shape (series, time, point); `time` and `tau` are sorted and distinct."""

    name: str
    time: pd.Index
    tau: np.ndarray
    values: np.ndarray
    series: pd.Index | None = None
    tau_unit: str | None = None
    #: What the source calls the points, times and values, as entries of `Curves.attrs`.
    axis_names: dict[str, str] = field(default_factory=dict)

    @property
    def has_curve(self) -> np.ndarray:
        """Whether anything is observed at each time."""
        return ~np.isnan(self.values).all(axis=(0, 2))

    def take(self, steps: np.ndarray | slice) -> "Outcome":
        return replace(self, time=self.time[steps], values=self.values[:, steps])

    def resample(self, period: str) -> "Outcome":
        """The last curve with an observation in each week (Saturday to Friday) or month."""
        if period not in RESAMPLED:
            raise InputError(f'resample (--resample) is "week" or "month", not {period!r}.')
        if not isinstance(self.time, pd.DatetimeIndex):
            raise InputError(f"Outcome {self.name!r} has numbers for times; resampling needs dates.")
        calendar = RESAMPLED[period]
        counts = calendar.count(self.time + pd.Timedelta(days=2 if period == "week" else 0))
        periods, slot = np.unique(counts, return_inverse=True)
        values = np.full((len(self.values), len(periods), len(self.tau)), np.nan)
        for resampled, curves in zip(values, self.values, strict=True):
            seen = np.flatnonzero(~np.isnan(curves).all(axis=1))
            last = seen[np.diff(slot[seen], append=-1) != 0]
            resampled[slot[last]] = curves[last]
        return replace(self, time=calendar.label(periods), values=values)


def from_grid(
    name: str,
    time: pd.Index,
    tau: np.ndarray,
    values: np.ndarray,
    series: pd.Index | None = None,
    tau_unit: str | None = None,
) -> Outcome:
    """An outcome from (series, time, point) values whose times and points come in any order."""
    if not values.size:
        raise InputError(f"Outcome {name!r} is empty: it has {len(time)} times and {len(tau)} points.")
    if not np.isfinite(tau).all():
        raise InputError(f"Outcome {name!r}: every tau must be a finite number.")
    if time.has_duplicates:
        twice = show_time(time[time.duplicated()][0])
        raise InputError(f"Outcome {name!r} has the time {twice} twice. Keep one curve for each time.")
    points, columns, repeats = np.unique(tau, return_index=True, return_counts=True)
    if repeats.max() > 1:
        raise InputError(f"Outcome {name!r} has the point tau = {points[repeats.argmax()]:g} twice.")
    rows = time.argsort()
    outcome = Outcome(name, time[rows], points, values[:, rows][:, :, columns], series, tau_unit)
    if np.isinf(values).any():
        s, t, p = np.argwhere(np.isinf(outcome.values))[0]
        cell = _show_cell(None if series is None else series[s], outcome.time[t], points[p])
        raise InputError(f"Outcome {name!r} is infinite at {cell}. Correct the cell, or leave it missing.")
    return outcome


def from_cells(
    name: str,
    time: pd.Index,
    tau: np.ndarray,
    values: np.ndarray,
    series: pd.Index | None = None,
    tau_unit: str | None = None,
) -> Outcome:
    """An outcome from one time, point, value and series label for each cell."""
    row, times = pd.factorize(time)
    points, column = np.unique(tau, return_inverse=True)
    layer, labels = (np.zeros(len(values), int), None) if series is None else pd.factorize(series)
    shape = (1 if labels is None else len(labels), len(times), len(points))
    check_cells(name, *shape)
    twice = pd.Index((layer * shape[1] + row) * shape[2] + column).duplicated()
    if twice.any():
        at = int(twice.argmax())
        cell = _show_cell(None if series is None else series[at], time[at], tau[at])
        raise InputError(
            f"Outcome {name!r} has {cell} twice. Keep one value, or tell the two apart in a column named "
            "outcome or series, or name the columns that do (--outcome-column state,sex)."
        )
    grid = np.full(shape, np.nan)
    grid[layer, row, column] = values
    return from_grid(name, times.rename("time"), points, grid, labels, tau_unit)


def _show_cell(series: Any, time: Any, tau: float) -> str:
    return ("" if series is None else f"series {series}, ") + f"time {show_time(time)}, tau {tau:g}"
