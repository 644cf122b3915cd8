"""Covariates that are curves or come from the calendar, as the columns of a regression.

A curve is kept in the table of covariates, with a column "wind at tau = 13" for each point.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from mfdlm_jax.data.calendar import WEEKDAYS
from mfdlm_jax.data.fields import CurveFields
from mfdlm_jax.data.times import as_times
from mfdlm_jax.errors import InputError

_AT = " at tau = "
CALENDAR_EFFECTS = ("weekday", "year")
#: A curve's shape is this many cosines along its points, of which the first is its level; that of its bend is fewer.
_WAVES, _BEND_WAVES = 5, 3
#: In a curve's usual level, a row counts half after this many more.
_HALF_LIFE = 100
_HARMONICS, _DAYS_A_YEAR = 2, 365.2425


def _lacks_a_skipped_hour(table: pd.DataFrame) -> np.ndarray:
    """Which days lack only the hour that clocks skip on a Sunday in spring, for which no one can supply a value."""
    if not isinstance(table.index, pd.DatetimeIndex):
        return np.zeros(len(table), bool)
    sunday = (table.index.day_of_week == 6) & table.index.month.isin([3, 4, 9, 10])
    return sunday & table.loc[:, (table.columns < 1) | (table.columns >= 3)].notna().all(axis=1).to_numpy()


def as_table(given: Any) -> Any:
    """A table, curves, or a list of those, as one table. Anything else is left for the caller to refuse."""
    if isinstance(given, pd.Series):
        return given.to_frame()
    if isinstance(given, CurveFields):
        if given.series is not None:
            raise InputError(
                "Covariates are the same for all series, and these curves have several. Select one."
            )
        tables = []
        for name, tau, values in zip(given.outcomes, given.tau, given.values, strict=True):
            table = pd.DataFrame(values[0], given.time, tau, copy=True)
            skipped = _lacks_a_skipped_hour(table) & (given.tau_unit == "hours")
            table[skipped] = table[skipped].interpolate("index", axis=1, limit_direction="both")
            tables.append(table.set_axis([f"{name}{_AT}{point:.12g}" for point in tau], axis=1))
        return pd.concat(tables, axis=1)
    parts = [as_table(part) for part in given] if isinstance(given, list | tuple) else []
    if not parts or not all(isinstance(part, pd.DataFrame) for part in parts):
        return given
    return pd.concat(
        [part.set_axis(as_times(part.index, "The covariates")) for part in parts], axis=1, sort=True
    )


def curve_of(column: Any) -> str | None:
    """The name of the curve that a column belongs to, if any."""
    return column.rpartition(_AT)[0] or None if isinstance(column, str) else None


def curves_in(table: pd.DataFrame) -> dict[str, pd.DataFrame]:
    """Each curve, with its points for columns."""
    owners = pd.Index([curve_of(column) for column in table.columns], object)
    return {
        name: table.loc[:, owners == name].rename(columns=lambda column: float(column.rpartition(_AT)[2]))
        for name in owners.dropna().unique()
    }


def relative_to_usual(curve: pd.DataFrame) -> pd.DataFrame:
    """A curve over the running mean of its level, which looks at no later row."""
    curve = curve.sort_index()
    usual = curve.abs().mean(axis=1).ewm(halflife=_HALF_LIFE).mean()
    return curve.div(usual.mask(usual == 0, 1.0), axis=0)


def calendar_terms(time: pd.Index, effects: Sequence[str]) -> dict[str, np.ndarray]:
    """Each weekday against Monday, and the first harmonics of the year."""
    if effects and not isinstance(time, pd.DatetimeIndex):
        raise InputError(
            "Calendar effects need dates for times, and these are numbers. Leave out calendar (--calendar)."
        )
    terms: dict[str, np.ndarray] = {}
    if "weekday" in effects:
        terms |= {day: 1.0 * (time.day_of_week == place) for place, day in enumerate(WEEKDAYS) if place}
    for number in range(1, 1 + _HARMONICS * ("year" in effects)):
        angle = 2 * np.pi * number * time.to_numpy().astype("M8[h]").astype(float) / 24 / _DAYS_A_YEAR
        terms |= {f"year: sine {number}": np.sin(angle), f"year: cosine {number}": np.cos(angle)}
    return terms


def _wave_scores(name: str, values: np.ndarray, count: int) -> dict[str, np.ndarray]:
    size = values.shape[1]
    return {
        f"{name} wave {wave}" if wave else f"{name} level": values
        @ np.cos(np.pi * wave * (np.arange(size) + 0.5) / size)
        / size
        for wave in range(min(count, size))
    }


def shape_terms(name: str, values: np.ndarray, bend: Any = None) -> dict[str, np.ndarray]:
    """Of curves (time, point). `bend` is a centre and an sd, around which the slope of the effect may change."""
    terms = _wave_scores(f"{name}:", values, _WAVES)
    if bend is None:
        return terms
    # A smooth absolute value: beside the linear terms it gives two slopes, and unlike a square it extrapolates safely.
    return terms | _wave_scores(f"{name}: bend", np.hypot(1, (values - bend[0]) / bend[1]), _BEND_WAVES)
