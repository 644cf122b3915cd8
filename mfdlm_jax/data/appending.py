"""Later curves joined to earlier ones, on the same calendar."""

from dataclasses import replace

import pandas as pd

from mfdlm_jax.data.align import overlay
from mfdlm_jax.data.calendar import Calendar, infer_calendar, show_time
from mfdlm_jax.data.fields import CurveFields
from mfdlm_jax.data.outcome import Outcome
from mfdlm_jax.errors import InputError


def joined(old: CurveFields, new: CurveFields) -> tuple[list[Outcome], Calendar]:
    """The outcomes over the times of both, and the calendar of those times."""
    later = {part.name: part for part in new._parts()}
    if old._steps.has_dates and len(new.time) == 1:
        later = {name: replace(part, time=new.time.normalize()) for name, part in later.items()}
    parts = [overlay(part.name, [part, later[part.name]]) for part in old._parts()]
    return parts, _shared_calendar(old, new, parts[0].time)


def check_later(old: CurveFields, new: CurveFields) -> None:
    if (old.levels is None) != (new.levels is None):
        raise InputError(
            "Changes and levels cannot be appended to each other. To add new levels to changes, use "
            "changes.levels.append(new).diff()."
        )
    if old.beside.keys() != new.beside.keys():
        had, has = (" and ".join(part.beside) or "nothing" for part in (old, new))
        raise InputError(
            f"The curves have {had} beside their values, and the new ones {has}. Read both alike."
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


def _shared_calendar(old: CurveFields, new: CurveFields, time: pd.Index) -> Calendar:
    """The calendar of `time`, the times of both."""
    calendar = old._steps
    # A few days are too short to have shown their weekends.
    if len(old.time) == 1 or (calendar.kind == "day" and len(old.time) <= 5):
        calendar = infer_calendar(time)
    alike = len(new.time) < 3 or calendar.same_frequency(new._steps)
    if not alike or not calendar.holds(time) or (calendar.has_dates and not time.is_normalized):
        following = old._steps.after(old.time, 1)[0]
        raise InputError(
            f"The new times, from {show_time(new.time[0])}, do not continue the calendar "
            f"({calendar}), whose next step is {show_time(following)}. Resample them first."
        )
    return calendar
