"""A table with a timestamp and a value in each row, as a curve for each day, week or year."""

import numpy as np
import pandas as pd

from mfdlm_jax.data.calendar import show_time
from mfdlm_jax.data.outcome import Outcome, from_cells
from mfdlm_jax.data.tables.stamps import DAY, HOUR
from mfdlm_jax.data.tables.table import Table
from mfdlm_jax.errors import InputError

#: Each period's length, and the unit and the name of its points.
PERIODS = {
    "day": (DAY, "hours", "time of day"),
    "week": (7 * DAY, "days", "time since Monday"),
    "year": (365 * DAY, None, None),
}
#: More repeated times than this share are no change of the clocks, but several series in one column.
_MOST_REPEATED = 0.1
_MARCH_FIRST = 60


def _on_grid(stamps: pd.DatetimeIndex, step: pd.Timedelta) -> pd.DatetimeIndex:
    """At the nearest multiple of the step from the usual offset."""
    if step >= DAY:
        return stamps.normalize()
    offset = (
        pd.Series(stamps - stamps.floor(step)).dt.round(min(step, pd.Timedelta(minutes=1))).mode()[0] % step
    )
    return (stamps - offset).round(step) + offset


def _in_year(
    stamps: pd.DatetimeIndex, step: pd.Timedelta, notes: list[str]
) -> tuple[pd.Index, np.ndarray, str]:
    if step >= 28 * DAY:
        return stamps.year, stamps.month.to_numpy(float), "month"
    day = stamps.day_of_year.to_numpy() - (stamps.is_leap_year & (stamps.day_of_year >= _MARCH_FIRST))
    if step > DAY:
        count = 365 // step.days
        notes.append(f"a year has {count} periods, and its last days are averaged into the last")
        return (
            stamps.year,
            np.minimum((day - 1) // step.days + 1.0, count),
            "week" if step.days == 7 else "period",
        )
    if ((stamps.month == 2) & (stamps.day == 29)).any():
        notes.append("29 February is averaged with the 28th")
    return stamps.year, day + ((stamps - stamps.normalize()) / DAY).to_numpy(), "day of the year"


def places(table: Table, stamps: pd.DatetimeIndex, step: pd.Timedelta) -> pd.DataFrame:
    """Each row's `stamp`, the `time` of its curve and its `tau`. The attributes name the points."""
    period = str(table.options.fold)
    if period not in PERIODS:
        raise InputError(f'fold (--fold) is "day", "week" or "year", not {period!r}.')
    length, unit, name = PERIODS[period]
    if 2 * step > length + 3 * (period == "year") * DAY:
        raise InputError(
            f"{table.name} has a row every {step.to_pytimedelta()}, too few to make a curve of each {period}. "
            f"Fold a longer "
            f"period, or name the column that holds the time of day with {table.options.spell('tau_column')}."
        )
    stamps = _on_grid(stamps, step)
    if period == "year":
        time, tau, name = _in_year(stamps, step, table.notes)
    else:
        time = stamps.normalize() - pd.to_timedelta(stamps.day_of_week * (period == "week"), unit="D")
        tau = ((stamps - time) / (HOUR if period == "day" else DAY)).to_numpy()
    found = pd.DataFrame(
        {"stamp": stamps, "time": time.astype("int64" if period == "year" else "M8[us]"), "tau": tau.round(9)}
    )
    found.attrs = {"unit": unit, "name": name}
    return found


def _some(times: pd.Series | pd.Index) -> str:
    shown = [show_time(time) for time in pd.Index(times).unique().sort_values()]
    return ", ".join(shown[:3]) + f" and {len(shown) - 3} more" * (len(shown) > 3)


def remarks(table: Table, rows: pd.DataFrame) -> list[str]:
    """What is repeated or absent among one outcome's `places`, which have its `series` too."""
    repeated = rows.duplicated(["series", "stamp"])
    if repeated.mean() > _MOST_REPEATED:
        raise InputError(
            f"{table.name} has {repeated.sum():,} times more than once, first "
            f"{show_time(rows['stamp'][repeated].min())}. Name "
            f"the column that tells the rows apart with {table.options.spell('outcome_column')}."
        )
    found = (
        [f"values at a repeated time are averaged: {_some(rows['stamp'][repeated])}"]
        if repeated.any()
        else []
    )
    counts = rows.groupby("time")["tau"].nunique()
    short = counts.index[counts < rows["tau"].nunique()]
    return found + [f"times that are skipped are missing, in the curves of {_some(short)}"] * bool(len(short))


def folded(name: str, rows: pd.DataFrame, values: np.ndarray, has_series: bool) -> Outcome:
    """Periods before the first value and after the last are left out: rows there may hold only covariates."""
    cells = (
        rows.assign(value=values).groupby(["series", "time", "tau"], sort=False)["value"].mean().reset_index()
    )
    known = cells["time"][cells["value"].notna()]
    cells = cells[cells["time"].between(known.min(), known.max())] if len(known) else cells
    series = pd.Index(cells["series"]) if has_series else None
    return from_cells(
        name,
        pd.Index(cells["time"]),
        cells["tau"].to_numpy(),
        cells["value"].to_numpy(),
        series,
        rows.attrs["unit"],
    )
