"""Times held in memory as an index of dates or numbers, and ranges of them."""

import re
from typing import Any

import numpy as np
import pandas as pd

from mfdlm_jax.data.calendar import show_time
from mfdlm_jax.data.dates import parse_times
from mfdlm_jax.errors import InputError


def as_times(times: Any, what: str) -> pd.Index:
    """Dates without a time zone, or numbers. Durations become seconds, and periods their first day."""
    if np.ndim(times) != 1 or isinstance(times, pd.MultiIndex):
        raise InputError(f"{what}: time must be one-dimensional, with one date or number for each curve.")
    index = pd.Index(times)
    if index.hasnans:
        raise InputError(f"{what}: the time at position {int(index.isna().argmax())} is missing.")
    if isinstance(index, pd.PeriodIndex):
        index = index.to_timestamp()
    elif isinstance(index, pd.TimedeltaIndex):
        index = index.total_seconds()
    elif not isinstance(index, pd.DatetimeIndex) and index.dtype.kind not in "iuf":
        index = parse_times([str(time) for time in index], what)
    if isinstance(index, pd.DatetimeIndex):
        return _plain_dates(index)
    numbers = index.to_numpy(float)
    if not np.isfinite(numbers).all():
        raise InputError(f"{what}: every time must be finite.")
    whole = np.all(numbers == np.rint(numbers))
    return pd.Index(index.to_numpy(np.int64) if whole else numbers, name="time")


def _plain_dates(index: pd.DatetimeIndex) -> pd.DatetimeIndex:
    """One curve a day is dated by its day; more than one is timed in UTC, which has no summer time."""
    days = index.tz_localize(None).normalize()
    distinct = index.unique().sort_values()
    daily = (
        days.nunique() == len(distinct) and not (distinct[1:] - distinct[:-1] < pd.Timedelta(hours=12)).any()
    )
    if daily and len(distinct) > 1:
        index = days
    elif index.tz is not None:
        index = days if index.is_normalized else index.tz_convert(None)
    return pd.DatetimeIndex(index.as_unit("us"), name="time", freq=None)


def between(time: pd.Index, start: Any, end: Any) -> slice:
    """The sorted times from `start` to `end` inclusive. "2010" and "2010-06" stand for all their days."""
    first = 0 if start is None else time.searchsorted(_bound(time, start, "start"), side="left")
    stop = len(time) if end is None else time.searchsorted(_bound(time, end, "end"), side="right")
    return slice(int(first), int(stop))


def nothing_between(what: str, time: pd.Index, start: Any, end: Any) -> InputError:
    asked = ", ".join(
        f"{key}={bound}" for key, bound in (("start", start), ("end", end)) if bound is not None
    )
    return InputError(
        f"{what}: nothing is left with {asked} (--start, --end). "
        f"The times run from {show_time(time[0])} to {show_time(time[-1])}."
    )


def _bound(time: pd.Index, bound: Any, side: str) -> Any:
    dated = isinstance(time, pd.DatetimeIndex)
    text = str(bound).strip()
    try:
        if not dated:
            return float(text)
        if re.fullmatch(r"\d{4}(-\d\d?){0,2}|\d{4}-?Q[1-4]", text):
            period = pd.Period(text)
            return (period.start_time if side == "start" else period.end_time).floor("us").as_unit("us")
        return parse_times([text], side)[0].as_unit("us")
    except (ValueError, AttributeError):
        expected = "a date such as 2010-06-30" if dated else "a number, as the times are"
        raise InputError(f"{side} (--{side}) must be {expected}, not {bound!r}.") from None
