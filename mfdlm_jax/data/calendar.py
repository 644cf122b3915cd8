"""The rule that turns times into model steps: which are consecutive, which are missing, which come next."""

from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
import pandas as pd

from mfdlm_jax.data.limits import check_steps
from mfdlm_jax.errors import InputError

WEEKDAYS = ("Monday", "Tuesday", "Wednesday", "Thursday", "Friday", "Saturday", "Sunday")
_DAY = 86_400_000_000  # microseconds
_LONGEST_HOLIDAY = 4  # working days; a longer closure is missing data
_SHIFTED_DAYS = 3  # by a weekend and a holiday
_RECENT_DAYS = 120  # the dates that show today's working week
_WILD_GAP, _LEAST_WILD_GAP = 100, 10_000  # times the number of steps; steps
_JITTER = 0.15  # of a step: room for rounded times such as 2004.08, 2004.17, 2004.25


@dataclass(frozen=True)
class Calendar:
    """Steps of `step` units of `kind`; "clock" counts microseconds.

    `anchor` places a step in its unit: the mask of working days for "business", the weekday for "week",
    and for "month" a day number, "end", "business-end" or "business-start". "slots" are fixed places in a longer
    period: the anchor is "month" or a mask of working days, and then the days or the microseconds into it.
    """

    kind: Literal["number", "clock", "day", "business", "week", "month", "slots"]
    step: float = 1
    anchor: str = ""

    @property
    def has_dates(self) -> bool:
        return self.kind not in ("number", "clock", "slots")

    @property
    def _slots(self) -> tuple["Calendar", np.ndarray]:
        """The calendar of the longer periods, and the places in one."""
        period, *places = self.anchor.split()
        outer = Calendar("month", 1, "1") if period == "month" else Calendar("business", 1, period)
        return outer, np.array(places, np.int64)

    def same_frequency(self, other: "Calendar") -> bool:
        return self.kind == other.kind or {self.kind, other.kind} == {"day", "business"}

    def count(self, times: pd.Index) -> np.ndarray:
        """Each time as a count of this calendar's units."""
        if self.kind == "number":
            return times.to_numpy()
        if self.kind == "clock":
            return _as_integers(times, "us")
        if self.kind == "slots":
            outer, places = self._slots
            own = times.day if outer.kind == "month" else _as_integers(times, "us") % _DAY
            return outer.count(times) * len(places) + np.searchsorted((places[1:] + places[:-1]) / 2, own)
        if self.kind == "month":
            return _as_integers(times, "M")
        if self.kind == "business":
            days = times.to_numpy().astype("M8[D]")
            return np.busday_count(np.datetime64("1970-01-01"), days, weekmask=self.anchor)
        days = _as_integers(times, "D")
        return (days + 3) // 7 if self.kind == "week" else days  # day 0 is a Thursday

    def label(self, counts: np.ndarray) -> pd.Index:
        """The usual time of each count: the inverse of `count`."""
        if self.kind == "number":
            whole = counts.dtype.kind == "i"
            return pd.Index(counts if whole else [float(f"{count:.14g}") for count in counts], name="time")
        if self.kind == "clock":
            stamps = counts.astype("M8[us]")
        elif self.kind == "slots":
            outer, places = self._slots
            periods, slot = np.divmod(counts, len(places))
            stamps = (
                outer.label(periods).to_numpy() + places[slot].astype("m8[us]")
                if outer.kind != "month"
                else _day_of_month(periods, places[slot])
            )
        elif self.kind == "month":
            stamps = _day_of_month(counts, self.anchor)
        elif self.kind == "business":
            stamps = np.busday_offset("1970-01-01", counts, roll="forward", weekmask=self.anchor)
        elif self.kind == "week":
            stamps = (7 * counts - 3 + WEEKDAYS.index(self.anchor)).astype("M8[D]")
        else:
            stamps = counts.astype("M8[D]")
        return pd.DatetimeIndex(stamps.astype("M8[us]"), name="time")

    def holds(self, times: pd.Index) -> bool:
        """Whether sorted times lie a whole number of steps apart."""
        if self.kind == "business":
            return True
        steps = np.diff(self.count(times)) / self.step
        tolerance = 0 if self.has_dates else _JITTER
        return bool(np.all((steps > 0.5) & (np.abs(steps - np.rint(steps)) <= tolerance)))

    def fill(self, times: pd.Index) -> pd.Index:
        """Sorted times with the steps they skip put in."""
        counts = self.count(times)
        skipped = np.rint(np.diff(counts) / self.step) - 1
        if self.kind == "business":
            skipped[skipped <= _LONGEST_HOLIDAY] = 0
        if self.kind == "slots" and self._slots[0].kind == "business":
            days, rest = np.divmod(skipped, len(self._slots[1]))
            skipped[(rest == 0) & (days <= _LONGEST_HOLIDAY)] = 0
        _check_gap(times, skipped)
        check_steps(len(times) + skipped.sum())
        extra = [counts[i] + self.step * np.arange(1, int(skipped[i]) + 1) for i in np.flatnonzero(skipped)]
        return times.union(self.label(np.concatenate(extra))) if extra else times

    def after(self, times: pd.Index, steps: int) -> pd.Index:
        """The steps that follow the last time."""
        last = times[-1:]
        future = self.label(self.count(last)[0] + self.step * np.arange(steps + 2))
        if self.kind == "business":  # the last date may itself be a day off
            return future[future > last[0]][:steps]
        return future[1 : steps + 1]

    def __str__(self) -> str:
        if self.kind == "number":
            return f"steps of {self.step:g}"
        if self.kind == "clock":
            return f"every {pd.Timedelta(microseconds=self.step).to_pytimedelta()}"
        if self.kind == "slots":
            outer, places = self._slots
            period = "month" if outer.kind == "month" else "working day" if "0" in outer.anchor else "day"
            return f"{len(places)} a {period}"
        if self.kind == "business":
            return "business days"
        if self.step == 1:
            return {"day": "daily", "week": "weekly", "month": "monthly"}[self.kind]
        return f"every {self.step} {self.kind}s"


def show_time(time: Any) -> str:
    """A time as a message prints it: a date has no midnight after it."""
    if isinstance(time, pd.Timestamp):
        return str(time.date() if time == time.normalize() else time)
    return f"{time:.12g}"


def infer_calendar(times: pd.Index, what: str = "The data") -> Calendar:
    """The calendar of sorted, distinct times."""
    if not isinstance(times, pd.DatetimeIndex):
        step = _common_step(times.to_numpy())
        calendar = Calendar("number", step) if step else None
    elif not times.is_normalized:
        step = _common_step(_as_integers(times, "us"), exact=False)
        calendar = Calendar("clock", round(step) if len(times) > 1 else _DAY) if step else None
        if calendar is None or np.ptp(calendar.count(times)) > (len(times) - 0.5) * calendar.step:
            calendar = _times_of_day(times) or calendar
    else:
        calendar = _calendar_of_dates(times)
    if calendar is None:
        raise _uneven(times, what)
    return calendar


def is_business_daily(times: pd.Index) -> bool:
    if not isinstance(times, pd.DatetimeIndex) or not times.is_normalized:
        return False
    calendar = _calendar_of_dates(times)
    return calendar is not None and calendar.kind == "business"


def _check_gap(times: pd.Index, skipped: np.ndarray) -> None:
    """Name a mistyped time before memory is spent on the steps that it seems to skip."""
    if skipped.size and skipped.max() > max(_WILD_GAP * len(times), _LEAST_WILD_GAP):
        at = int(skipped.argmax())
        raise InputError(
            f"The time {show_time(times[at])} is followed by {show_time(times[at + 1])}, which skips "
            f"{skipped[at]:,.0f} "
            f"steps where the data have {len(times):,}. Look for a mistyped time, or choose a range with "
            f"start= and end= "
            "(--start, --end)."
        )


def _times_of_day(times: pd.DatetimeIndex) -> Calendar | None:
    """Hours at which there is never a curve are no steps. Most days must have most of the others."""
    days = times.normalize().unique()
    places, counts = np.unique(_as_integers(times, "us") % _DAY, return_counts=True)
    if len(days) < 2 or len(places) < 2 or np.median(counts) < max(2, 0.7 * len(days)):
        return None
    mask = _daily_calendar(days).anchor or "1111111"
    around_the_clock = np.ptp(np.diff(places, append=places[0] + _DAY)) == 0
    if (around_the_clock and mask == "1111111") or not np.is_busday(
        days.to_numpy().astype("M8[D]"), mask
    ).all():
        return None
    return Calendar("slots", 1, " ".join([mask, *map(str, places)]))


def _days_of_month(times: pd.DatetimeIndex, usual_gap: int) -> Calendar | None:
    """Two or three dates a month, each near its usual day. 31 stands for the last."""
    count, months = round(30.4 / usual_gap), pd.Series(_as_integers(times, "M"))
    whole = times[(months.groupby(months).transform("size") == count).to_numpy()]
    if count not in (2, 3) or len(whole) < 2 * count:
        return None
    days = np.where(whole.is_month_end, 31, whole.day).reshape(-1, count)
    places = np.sort(days, axis=0)[len(days) // 2]
    calendar = Calendar("slots", 1, " ".join(["month", *map(str, places)]))
    counts = calendar.count(times)
    near = abs((calendar.label(counts) - times).days).max() <= _SHIFTED_DAYS
    return calendar if near and np.diff(counts).all() else None


def _uneven(times: pd.Index, what: str) -> InputError:
    gaps = np.asarray(times[1:] - times[:-1])
    usual = np.sort(gaps)[len(gaps) // 2]
    at = int(np.argmax(np.abs(gaps / usual - np.maximum(np.rint(gaps / usual), 1))))
    remedy = (
        'Correct it, or pass resample="week" or "month" (--resample) to keep the last curve of each period.'
        if isinstance(times, pd.DatetimeIndex)
        else "Correct it, or number the steps 0, 1, 2, ..."
    )
    return InputError(
        f"{what}: the times are not evenly spaced; {show_time(times[at])} is followed by "
        f"{show_time(times[at + 1])}. {remedy}"
    )


def _as_integers(times: pd.Index, unit: str) -> np.ndarray:
    return times.to_numpy().astype(f"M8[{unit}]").astype(np.int64)


def _common_step(times: np.ndarray, exact: bool = True) -> float | None:
    gaps = np.diff(times)
    if not gaps.size:
        return 1
    if times.dtype.kind == "i":
        divisor = int(np.gcd.reduce(gaps))
        if divisor == gaps.min() or (exact and gaps.min() <= 3 * divisor):
            return divisor
    steps = np.rint(gaps / gaps[gaps < 1.5 * gaps.min()].mean())
    step = float(f"{gaps.sum() / steps.sum():.12g}")
    return step if np.all(np.abs(gaps / step - steps) <= _JITTER) else None


def _calendar_of_dates(times: pd.DatetimeIndex) -> Calendar | None:
    if len(times) < 2:
        return Calendar("day")
    gaps = np.diff(_as_integers(times, "D"))
    months = np.diff(_as_integers(times, "M"))
    divisor = int(np.gcd.reduce(gaps))
    usual = np.sort(gaps)[(len(gaps) - 1) // 2]
    evenly_spaced = divisor == gaps.min() > 1
    if months.all() and usual >= 26:
        anchor = _month_anchor(times)
        if anchor or not evenly_spaced:
            return Calendar("month", int(np.gcd.reduce(months)), anchor or str(int(np.median(times.day))))
    weekly = Calendar("week", 1, WEEKDAYS[int(np.bincount(times.day_of_week).argmax())])
    if evenly_spaced and divisor % 7 == 0:
        return Calendar("week", divisor // 7, weekly.anchor)
    friday_then_monday = len(times) == 2 and list(times.day_of_week) == [4, 0] and divisor == 3
    if evenly_spaced and not friday_then_monday:
        return Calendar("day", divisor)
    if usual <= 4:
        return _daily_calendar(times)
    if (gaps % 7).any() and (parts := _days_of_month(times, usual)):
        return parts
    weeks = np.diff(weekly.count(times))
    return Calendar("week", int(np.gcd.reduce(weeks)), weekly.anchor) if weeks.all() else None


def _daily_calendar(times: pd.DatetimeIndex) -> Calendar:
    times = times[-_RECENT_DAYS:]
    counts = np.bincount(times.day_of_week, minlength=7)
    span = (times[-1] - times[0]).days
    if not counts[5:].any() and times[0].day_of_week + span > 6:
        worked = np.arange(7) < 5
        worked &= (counts > 0) | (counts.max() < 8)
    else:
        worked = (counts > 0.1 * counts.max()) | (counts.max() < 8)
    return Calendar("day") if worked.all() else Calendar("business", 1, "".join(str(int(w)) for w in worked))


def _month_anchor(times: pd.DatetimeIndex) -> str | None:
    if times.is_month_end.all():
        return "end"
    if times.day.nunique() == 1:
        return str(times.day[0])
    if (times.days_in_month - times.day <= 6).all():
        return "business-end" if (times.day_of_week < 5).all() else "end"
    if (times.day <= 6).all() and (times.day_of_week < 5).all():
        return "business-start"
    return None


def _day_of_month(months: np.ndarray, anchor: str | np.ndarray) -> np.ndarray:
    first = months.astype("M8[M]").astype("M8[D]")
    day = np.timedelta64(1, "D")
    last = (months + 1).astype("M8[M]").astype("M8[D]") - day
    if not isinstance(anchor, str):
        return np.minimum(first + (anchor - 1) * day, last)
    if anchor == "business-start":
        return np.busday_offset(first, 0, roll="forward")
    if anchor == "business-end":
        return np.busday_offset(last, 0, roll="backward")
    return last if anchor == "end" else np.minimum(first + (int(anchor) - 1) * day, last)
