"""The moment of each row of a meter's export, on the local clock: from one column or from a date beside a time."""

import re

import numpy as np
import pandas as pd

from mfdlm_jax.data.dates import dates_from_numbers
from mfdlm_jax.data.tables.point_labels import parse_label
from mfdlm_jax.data.tables.roles import plain, show_label
from mfdlm_jax.data.tables.table import Table
from mfdlm_jax.errors import InputError

DAY, HOUR = pd.Timedelta(days=1), pd.Timedelta(hours=1)
_NAMES_CLOCK = re.compile(
    r"(?:(?:start|end|local|delivery|settlement|trading) ?)?(?:time|hour|hr|he|period|interval|uhrzeit|zeit|stunde|"
    r"heure|heures|hora|ora|uur)s?(?: ?(?:ending|end|beginning|start|of day|utc|local|cet))?"
)
_NAMES_END = re.compile(r"ending\b|\bend\b|^he$")
#: Counts of periods that make a day.
_PER_DAY = (24, 48, 96, 144, 288)
#: Clocks change at about this hour.
_CHANGE = 2


def _hours(cell: object) -> tuple[float, bool] | None:
    """A time of day in hours, or the number of a period; and whether it is such a number."""
    text = show_label(cell).strip().lower()
    if match := re.fullmatch(r"(?:he?|hour )? ?(\d{1,3})[ab*]?|(\d\d?) ?[-\u2013] ?\d\d?", text):
        return float(match[1] or match[2]), bool(match[1])
    point = parse_label(re.sub(r"(?<=\d)\.(?=\d\d)", ":", text) if isinstance(cell, str) else cell)
    return (point.tau, False) if point is not None and point.unit == "hours" else None


def clock_column(table: Table) -> int | None:
    """The column that gives the time of day, if any does."""
    if table.options.tau_column is not None:
        return table.find(table.options.tau_column, "tau_column")
    for column, (label, cells) in enumerate(zip(table.labels, table.columns, strict=True)):
        readable = column != table.time_column and _hours(cells[0]) is not None
        if readable and (":" in str(cells[0]) or _NAMES_CLOCK.fullmatch(plain(label))):
            return column
    return None


def _numbered(days: pd.DatetimeIndex, numbers: np.ndarray, notes: list[str]) -> np.ndarray:
    """Hours from the numbers of a day's periods. Those run on through a change of the clocks."""
    if numbers.max() >= 1000:  # 0030, 0100, ...
        return numbers // 100 + numbers % 100 / 60
    by_day = pd.Series(numbers - numbers.min().clip(0, 1)).groupby(days)
    count = next((count for count in _PER_DAY if by_day.max().median() < count), _PER_DAY[-1])
    if numbers.min() > 0:
        notes.append(f"the periods of a day are numbered 1 to {count}, and each counts at its start")
    hours, last = by_day.obj.to_numpy() * 24 / count, (by_day.transform("max").to_numpy() + 1) * 24 / count
    short = (
        (last == 23) & (by_day.transform("nunique").to_numpy() == count * 23 / 24) & (days.day_of_week == 6)
    )
    return (
        hours - ((last == 25) & (hours >= _CHANGE + 1)) + (short & (days < days.max()) & (hours >= _CHANGE))
    )


def _beside_dates(table: Table, column: int, days: pd.DatetimeIndex) -> tuple[pd.DatetimeIndex, bool]:
    """The moments, and whether they are the ends of their periods."""
    codes, cells = pd.factorize(table.columns[column], use_na_sentinel=False)
    parsed = [_hours(cell) for cell in cells]
    if None in parsed:
        at = parsed.index(None)
        raise InputError(
            f"{table.where(int(np.argmax(codes == at)), column)}: {cells[at]!r} is not a time of day such as 13:30, or "
            "the number of an hour. Correct it."
        )
    values, counted = np.array(parsed).T
    hours = _numbered(days, values[codes], table.notes) if counted.all() else values[codes]
    table.notes.append(f"the time of day is in column {table.show(column)}")
    ends = hours.max() == 24 or (not counted.all() and bool(_NAMES_END.search(plain(table.labels[column]))))
    return days + pd.to_timedelta(np.rint(hours * 3600), unit="s"), ends


def usual_step(stamps: pd.DatetimeIndex) -> pd.Timedelta:
    """The commonest time between two rows; stamps that are some seconds off do not count."""
    distinct = stamps.unique().sort_values()
    gaps = pd.Series(distinct[1:] - distinct[:-1])
    gaps = gaps.dt.round("min") if gaps.median() > pd.Timedelta(seconds=50) else gaps
    return gaps[gaps > pd.Timedelta(0)].mode()[0]


def read_stamps(table: Table) -> tuple[pd.DatetimeIndex, pd.Timedelta, int | None]:
    """The start of each row's period, the length of one, and the column of the time of day."""
    stamps, column, ends = table.times(local=True), clock_column(table), False
    if not isinstance(stamps, pd.DatetimeIndex) and stamps.min() > 1e8:
        stamps = pd.to_datetime(stamps, unit="ms" if stamps.min() > 1e11 else "s")
        table.notes.append("the times count from 1970, in UTC")
    if (
        not isinstance(stamps, pd.DatetimeIndex)
        and (dates := dates_from_numbers(stamps.to_numpy(float), True)) is not None
    ):
        stamps = dates
        table.notes.append("the times are a spreadsheet's counts of days")
    if not isinstance(stamps, pd.DatetimeIndex) or table.time_column is None:
        raise InputError(
            f"{table.name}: folding needs dates for times. Name their column with {table.options.spell('time_column')}."
        )
    if column is not None and stamps.is_normalized:
        stamps, ends = _beside_dates(table, column, stamps)
    elif not stamps.is_normalized:
        midnights = table.columns[table.time_column][stamps == stamps.normalize()]
        ends = bool(_NAMES_END.search(plain(table.labels[table.time_column])))
        ends |= any(re.match(r"[^:]*[ T]24:00", str(cell)) for cell in midnights)
    if stamps.nunique() < 2:
        raise InputError(
            f"{table.name} has one time only, so there is nothing to fold. Leave out fold (--fold)."
        )
    step = usual_step(stamps)
    # Whole days that begin one step after midnight and end at midnight.
    ends |= (
        step < DAY
        and (stamps.min() - step) == stamps.min().normalize()
        and stamps.max() == stamps.max().normalize()
    )
    if ends and step < DAY:
        table.notes.append("the stamps are the ends of their periods, and each counts at its start")
        stamps = stamps - step
    return stamps, step, column
