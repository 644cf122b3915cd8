"""Later curves joined to earlier ones, on the same calendar."""

from dataclasses import replace
from typing import TYPE_CHECKING

import pandas as pd

from mfdlm_jax.data.align import overlay
from mfdlm_jax.data.calendar import Calendar, infer_calendar, show_time
from mfdlm_jax.errors import InputError

if TYPE_CHECKING:
    from mfdlm_jax.data.curves import Curves


def append(old: "Curves", new: "Curves") -> "Curves":
    """See `Curves.append`."""
    _check_later(old, new)
    if old.levels is not None and new.levels is not None:
        shares_a_step = new.levels.time[0] == old.time[-1]
        levels = new.levels.select(start=new.time[0]) if shares_a_step else new.levels
        return append(old.levels, levels).diff()
    later = {part.name: part for part in new._parts()}
    if old._steps.has_dates and len(new.time) == 1:
        later = {name: replace(part, time=new.time.normalize()) for name, part in later.items()}
    parts = [overlay(part.name, [part, later[part.name]]) for part in old._parts()]
    return old._rebuilt(parts, _shared_calendar(old, new, parts[0].time))


def _check_later(old: "Curves", new: "Curves") -> None:
    if (old.levels is None) != (new.levels is None):
        raise InputError(
            "Changes and levels cannot be appended to each other. To add new levels to changes, use "
            "changes.levels.append(new).diff()."
        )
    if isinstance(old.time, pd.DatetimeIndex) != isinstance(new.time, pd.DatetimeIndex):
        raise InputError("Curves with dates and curves with numbers for times cannot be appended.")
    if new.time[0] <= old.time[-1]:
        raise InputError(
            f"The new curves start at {show_time(new.time[0])}, which is not after "
            f"{show_time(old.time[-1])}. Keep the later ones with select(start=...), or --start."
        )
    if set(new.outcomes) != set(old.outcomes):
        raise InputError(f"The new curves have the outcomes {new.outcomes}; expected {old.outcomes}.")
    if set([] if new.series is None else new.series) != set([] if old.series is None else old.series):
        raise InputError("The new curves must have the same series as these.")


def _shared_calendar(old: "Curves", new: "Curves", time: pd.Index) -> Calendar:
    """The calendar of `time`, the times of both."""
    calendar = old._steps
    # A few days are too short to have shown their weekends.
    if len(old.time) == 1 or (calendar.kind == "day" and len(old.time) <= 5):
        calendar = infer_calendar(time)
    alike = len(new.time) < 3 or calendar.same_frequency(new._steps)
    if not alike or not calendar.holds(time) or (calendar.has_dates and not time.is_normalized):
        raise InputError(
            f"The new times, from {show_time(new.time[0])}, do not continue the calendar "
            f"({calendar}), whose next step is {show_time(old.future_times(1)[0])}. Resample them first."
        )
    return calendar
