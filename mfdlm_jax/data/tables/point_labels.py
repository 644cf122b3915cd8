"""Labels of points: "3 Mo", "10Y", "00:30", "12 Hz" and the series codes of central banks."""

import datetime as dt
import re
import unicodedata
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from mfdlm_jax.data.dates import month_named
from mfdlm_jax.data.tables.numbers import to_number
from mfdlm_jax.errors import InputError


class Point(NamedTuple):
    tau: float
    unit: str | None = None


_UNITS = {
    spelling: Point(size, unit)
    for spellings, size, unit in (
        ("d day days", 12 / 365, "months"),
        ("w wk wks week weeks", 12 / 52, "months"),
        (
            "m mo mos mon mth mths month months monat monate mois meses \u30f6\u6708 \u30f5\u6708 "
            "\u304b\u6708 \u30ab\u6708 \u4e2a\u6708",
            1,
            "months",
        ),
        ("y yr yrs year years j jahr jahre an ans \u5e74", 12, "months"),
        ("h hr hrs hour hours", 1, "hours"),
        ("min mins minute minutes", 1 / 60, "hours"),
        ("s sec secs second seconds", 1, "seconds"),
        ("ms", 1e-3, "seconds"),
        ("hz", 1, "Hz"),
        ("khz", 1e3, "Hz"),
    )
    for spelling in spellings.split()
}

# A pattern whose group is a count, and the months that one count stands for.
_SERIES_CODES = (
    (r"(?:.*/)?riflgfcm(\d\d)(?:_.*)?", 1),  # Federal Reserve H.15
    (r"(?:.*/)?riflgfcy(\d\d)(?:_.*)?", 12),
    (r"[dw]?gs(\d+)mo?|[dw]?tb(\d+)(?:ms)?", 1),  # FRED
    (r"[dw]?gs(\d+)(?:yr)?|[dw]?fii(\d+)|[dw]?tb(\d+)yr", 12),
    (r"[dw]?tb(\d+)wk", 12 / 52),
    (r"sven(?:y|f|py)(\d\d)|tips(?:y|f|py)(\d\d)|threefy(\d+)", 12),  # Federal Reserve fitted curves
    (r"zc(\d{3,4})yr", 0.12),  # Bank of Canada, in hundredths of a year
    (r"bbsis\..*\.r(\d\d)xx\..*(?<!_flags)", 12),  # Bundesbank
)
_BANK_OF_ENGLAND = re.compile(r"iu[dmqa]a?([sml])[nri](?:py|zc|if)")
_NUMBER = r"(\d+(?:[.,]\d+)*|\.\d+)"
_WITH_UNIT = re.compile(
    r"([+-]?(?:\d+(?:[.,]\d+)*|\.\d+)(?:e[+-]?\d+)?)[\s_.-]*([^\W\d_]+)\.?", re.IGNORECASE
)
_MATURITY_IN_TEXT = re.compile(
    rf"(?<![a-z\d])(?<!\d[.,]){_NUMBER}[\s_-]*(years?|yrs?|y|months?|mths?|mos?|m|weeks?|wks?|w|days?|d)"
    r"(?:[\s_-]*(\d+)[\s_-]*(?:months?|mo|m))?(?![a-z\d])"
)
_RANGE_OR_FRACTION = re.compile(rf"(?<![a-z\d]){_NUMBER}\s*(?:[-/\u2013]|to)\s*{_NUMBER}[\s-]*[ymwd]")
# An interval such as 00:00-00:30 stands for its start.
_CLOCK = re.compile(r"(\d\d?)(?::(\d\d)(?::(\d\d))?(?: ?[-\u2013] ?\d\d?:\d\d$)?)?\s*([ap]m)?")
# So does a group of ages: 1-4, 85+, <1, or Eurostat's Y5-9, Y_GE85 and Y_LT1.
_GROUP = re.compile(
    r"(?:ages?[ _]?|y_?)?(?:(\d{1,3}) ?(?:[-\u2013_]|to|bis) ?\d{1,3}"
    r"|(\d{1,3}) ?(?:\+|plus|(?:and|or|&) (?:over|older|above|up))"
    r"|(?:>= ?|\u2265 ?|ge)(\d{1,3})|(?:< ?|under ?|lt)\d{1,2})"
)
_YEARS_OF_AGE = re.compile(r" ?(?:years?|yrs?)(?: old)?", re.IGNORECASE)
_LENGTH = re.compile(r"(.*?)(-?\d+(?:[.,]\d+)?)[ _]?(mm|cm|m|km)\b\W*")
_METRES = {"mm": 1e-3, "cm": 1e-2, "m": 1.0, "km": 1e3}
_NAMES_LENGTH = re.compile(
    r"depth|deep|height|altitude|elevation|distance|tiefe|soil|water|wind|temp|^[zdh]\W?_?$", re.IGNORECASE
)


def parse_label(label: Any, decimal: str = ".") -> Point | None:
    """The point that a label names. Maturities come out in months and times of day in hours."""
    if isinstance(label, dt.timedelta | np.timedelta64):
        return None if pd.isna(label) else _scaled(pd.Timedelta(label).total_seconds() / 3600, _UNITS["h"])
    if isinstance(label, int | float | np.number):
        return Point(float(label)) if np.isfinite(label) else None
    text = re.sub(r"^(?:[Xx](?=\d)|(?i:tau)[\s_=]*(?=[\d-]))", "", str(label).strip())  # R writes 3 as X3
    number = _number(text, decimal)
    if number is not None:
        return Point(number) if np.isfinite(number) else None
    lower = " ".join(text.lower().split())
    return (
        _group(lower)
        or _time_of_day(lower)
        or _with_unit(text, decimal)
        or _series_code(lower)
        or _maturity(lower, decimal)
        or _part_of_year(lower)
    )


def _group(text: str) -> Point | None:
    match = _GROUP.fullmatch(text)
    return None if match is None else Point(float(next(filter(None, match.groups()), 0)))


def _part_of_year(text: str) -> Point | None:
    """A month by its name, or a quarter."""
    word = unicodedata.normalize("NFKD", text).encode("ascii", "ignore").decode().removesuffix(".")
    number = int(word[1]) if re.fullmatch("q[1-4]", word) else month_named(word)
    return None if number is None else Point(float(number))


def _in_metres(labels: Sequence[Any], heading: str) -> np.ndarray | None:
    """Labels such as 2m are lengths if a word says so, or if they would be odd maturities."""
    found = [_LENGTH.fullmatch(str(label)) for label in labels]
    matches = [match for match in found if match]
    if len(matches) < len(labels) or (
        len({match[3] for match in matches}) == 1 and matches[0][3] != "m" and not matches[0][1]
    ):
        return None
    counts = np.array([float(match[2].replace(",", ".")) for match in matches])
    odd = (counts % 1 > 0) | (counts < 0) | ((counts > 24) & (counts % 3 > 0) & ~np.isin(counts - 1, counts))
    worded = _NAMES_LENGTH.search(matches[0][1]) or _NAMES_LENGTH.search(heading)
    if worded or odd.any() or any(match[3] != "m" for match in matches):
        return (counts * [_METRES[match[3]] for match in matches]).round(12)
    return None


def _without_years_of_age(labels: Sequence[Any]) -> Sequence[Any]:
    """Groups such as "1-4 years" and "85+ years" are ages, and no maturities, if one is open-ended."""
    bare = [_YEARS_OF_AGE.sub("", str(label)).lower() for label in labels]
    open_ended = any(match and not match[1] for match in map(_GROUP.fullmatch, bare))
    return bare if open_ended else labels


def unit_of(heading: str) -> Point | None:
    """One of the unit that a heading such as "years:" or "Frequency (Hz)" states."""
    words = re.findall(r"[a-z]+", heading.lower())
    stated = {_UNITS[word] for word in words if word in _UNITS and (word[-1] in "sz" or word == "hour")}
    return stated.pop() if len(stated) == 1 else None


def parse_points(
    labels: Sequence[Any], decimal: str, refuse: Callable[[int], InputError], what: str, heading: str = ""
) -> tuple[np.ndarray, str | None]:
    """Tau for each label, and their one unit. Bare numbers are in the unit of the heading."""
    if (metres := _in_metres(labels, heading)) is not None:
        return metres, "m"
    stated = unit_of(heading)
    points = []
    for position, label in enumerate(_without_years_of_age(labels)):
        point = parse_label(label, decimal)
        if point is None:
            raise refuse(position)
        points.append(_scaled(point.tau, stated) if stated and point.unit is None else point)
    units = {
        point.unit: label for point, label in zip(points, labels, strict=True) if point.tau or point.unit
    }
    if len(units) > 1:
        first, second, *_ = units.values()
        raise InputError(
            f"{what}: the points {first!r} and {second!r} are not in one unit. Give all of them a unit, "
            "or none."
        )
    return np.array([point.tau for point in points]), next(iter(units), None)


def past_midnight(hours: np.ndarray, period: float = 24) -> np.ndarray:
    """Times of day that run through midnight once, as 00:30, ..., 23:30, 00:00 do, counted on from 24.

    So, with another `period`, are months that run through the new year.
    """
    falls = np.flatnonzero(np.diff(hours) < 0)
    if (
        len(hours) < 3
        or len(falls) != 1
        or hours[-1] >= hours[0]
        or np.ptp(hours) >= period
        or hours.max() >= 24
    ):
        return hours
    onward = hours + period * (np.arange(len(hours)) > falls[0])
    steps = np.diff(onward)
    return onward if steps[falls[0]] <= np.delete(steps, falls[0]).max() + 1e-9 else hours


def _number(text: str, decimal: str) -> float | None:
    """Labels are often typed apart from the values, so the other decimal mark is accepted too."""
    number = to_number(text, decimal)
    return to_number(text, "," if decimal == "." else ".") if number is None else number


def _scaled(count: float, unit: Point) -> Point:
    """Rounded, so that 0.08333333 years meets 1 month."""
    tau = count * unit.tau
    return Point(
        round(tau, 0) if abs(tau - round(tau, 0)) < 1e-6 * abs(tau) else float(f"{tau:.12g}"), unit.unit
    )


def _time_of_day(text: str) -> Point | None:
    match = _CLOCK.fullmatch(text)
    if not match:
        return None
    hour, minute, second = (int(field or 0) for field in match.groups()[:3])
    hour = hour if match[4] is None else hour % 12 + 12 * (match[4] == "pm")
    return _scaled(hour + minute / 60 + second / 3600, _UNITS["h"]) if minute < 60 else None


def _with_unit(text: str, decimal: str) -> Point | None:
    match = _WITH_UNIT.fullmatch(text)
    count = _number(match[1], decimal) if match else None
    if match is None or count is None:
        return None
    return _scaled(count, _UNITS.get(match[2].lower(), Point(1, match[2])))


def _series_code(text: str) -> Point | None:
    if text in ("on", "o/n", "overnight"):
        return _scaled(1, _UNITS["day"])
    for pattern, months in _SERIES_CODES:
        if match := re.fullmatch(pattern, text):
            return _scaled(int(next(filter(None, match.groups()))), Point(months, "months"))
    if match := _BANK_OF_ENGLAND.fullmatch(text):  # short, medium and long
        return Point({"s": 60.0, "m": 120.0, "l": 240.0}[match[1]], "months")
    return None


def _maturity(text: str, decimal: str) -> Point | None:
    """The one maturity that a description or a code such as SR_1Y6M mentions."""
    if _RANGE_OR_FRACTION.search(text):
        return None
    found = {
        _scaled((_number(count, decimal) or 0) * _UNITS[unit].tau + int(months or 0), _UNITS["months"])
        for count, unit, months in _MATURITY_IN_TEXT.findall(text)
    }
    return found.pop() if len(found) == 1 else None
