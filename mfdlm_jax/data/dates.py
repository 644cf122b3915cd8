"""Times written as text. The order of day and month is settled for a whole column, never cell by cell."""

import datetime as dt
import re
import unicodedata
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from mfdlm_jax.errors import InputError

# English, German, French, Spanish, Italian, Dutch and Portuguese. Three or more first letters will do.
_MONTHS = (
    "january januar janvier enero gennaio januari janeiro",
    "february februar fevrier febrero febbraio februari fevereiro",
    "march marz mrz mars marzo maart mrt marco",
    "april avril abril aprile",
    "may mai mayo maggio mei maio",
    "june juni juin junio giugno junho",
    "july juli juillet julio luglio julho",
    "august aout agosto augustus",
    "september septembre septiembre settembre setembro",
    "october oktober octobre octubre ottobre outubro",
    "november novembre noviembre novembro",
    "december dezember decembre diciembre dicembre dezembro",
)
_WEEKDAY = re.compile(r"\b(?:mon|tues?|wed(?:nes)?|thu(?:rs?)?|fri|sat(?:ur)?|sun)(?:day)?\b\.?,?")
_CLOCK = re.compile(
    r"(?:t|,?\s+(?:at\s+)?)(\d\d?):(\d\d)(?::(\d\d(?:[.,]\d+)?))?\s*([ap]\.?m\.?)?"
    r"\s*(z|utc|gmt)?\s*([+-]\d\d(?::?\d\d)?)?$"
)
_SEPARATOR = r"(?:\s*[-/.]\s*|\s+)"
_YEAR_FIRST = re.compile(rf"(\d{{4}}){_SEPARATOR}(\d\d?){_SEPARATOR}(\d\d?)\.?")
_YEAR_LAST = re.compile(rf"(\d\d?){_SEPARATOR}(\d\d?){_SEPARATOR}(\d{{4}}|\d\d)\.?")
_COMPACT = re.compile(r"((?:1[6-9]|2[01])\d\d)(0[1-9]|1[0-2])([0-3]\d)?")
_COMPACT_CLOCK = re.compile(r"((?:19|20)\d\d-?\d\d-?\d\d)[t _:-]?(\d\d)(\d\d)?(\d\d)?z?")
_DOTTED_CLOCK = re.compile(r"(?<=\d{4}) (\d\d?)\.(\d\d)(?:\.\d\d)?$")
#: What follows the start of an interval, or names a time zone.
_INTERVAL_END = re.compile(
    r"(?<=:\d\d)(z|[+-]\d\d:\d\d)?(?:\s+(?:[-\u2013]|to|bis)\s+|\s*[/\u2013]\s*|-(?=.{9}))\d.*:\d\d.*$"
)
_ZONE_NAME = re.compile(r"(?<=[\dm])\s+\(?(?:[cewmpb][es]?[sd]?t|mes?z)(?:/\w+)?\)?$")
#: The year before the first of each Japanese era.
_ERAS = {"m": 1867, "t": 1911, "s": 1925, "h": 1988, "r": 2018}
_ERA_NAMES = dict(
    zip(("\u660e\u6cbb", "\u5927\u6b63", "\u662d\u548c", "\u5e73\u6210", "\u4ee4\u548c"), _ERAS, strict=True)
)
_PLAIN_NUMBER = re.compile(r"-?\d*[.,]?\d*")
_CENTURY_PIVOT = 50  # two-digit years run from 1950 to 2049


class _Date(NamedTuple):
    """Where `either_order`, `month` and `day` are the first and second field as written."""

    year: int
    month: int
    day: int = 1
    either_order: bool = False
    clock: dt.timedelta = dt.timedelta()
    offset: dt.timedelta = dt.timedelta()

    def stamp(self, dayfirst: bool) -> dt.datetime | None:
        month, day = (self.day, self.month) if self.either_order and dayfirst else (self.month, self.day)
        year = self.year if self.year >= 100 else self.year + (2000 if self.year < _CENTURY_PIVOT else 1900)
        try:
            return dt.datetime(year, month, day) + self.clock
        except (ValueError, OverflowError):
            return None


def looks_like_date(cell: object) -> bool:
    """Whether the cell has the form of a date, valid or not. A bare number has not."""
    if not isinstance(cell, str) or len(cell) >= 70 or _PLAIN_NUMBER.fullmatch(cell):
        return False
    return _fields(cell) is not None


def parse_times(
    texts: Sequence[str],
    what: str,
    dayfirst: bool | None = None,
    where: Callable[[int], str] | None = None,
    local: bool = False,
) -> pd.DatetimeIndex:
    """The dates of a column. `where` names the cell at a position, and `local` ignores offsets from UTC."""
    codes, distinct = pd.factorize(np.asarray(texts, dtype=object))

    def refuse(code: int, problem: str) -> InputError:
        place = what if where is None else where(int(np.argmax(codes == code)))
        return InputError(f"{place}: {distinct[code][:40]!r} {problem}")

    dates = []
    for code, text in enumerate(distinct):
        date = _fields(text)
        if date is None:
            raise refuse(code, "is not a date. Write dates like 2024-01-31.")
        dates.append(date)
    if dayfirst is None:
        dayfirst = _day_comes_first(dates, refuse, in_file=where is not None)
    stamps = [date.stamp(dayfirst) for date in dates]
    if None in stamps:
        code = stamps.index(None)
        order = f" with the {'day' if dayfirst else 'month'} first" if dates[code].either_order else ""
        raise refuse(code, f"is not a valid date{order}.")
    index = pd.DatetimeIndex(np.array(stamps, "M8[us]"))
    _check_spellings(dates, index, refuse)
    if len(distinct) > 1 and all(map(_spans_two_years, distinct)):
        raise refuse(
            0, "seems to be a fiscal year, not a month. Write each as one year, or as its first day."
        )
    if all(date.year < 100 for date in dates):
        _check_short_years(list(distinct), dates, index, refuse)
    if not local and index.normalize().has_duplicates:  # several a day: the offsets matter
        index -= pd.TimedeltaIndex([date.offset for date in dates])
    return index[codes]


def dates_from_numbers(numbers: np.ndarray, named_date: bool) -> pd.DatetimeIndex | None:
    """202401312300, 20240131 and 202401 as dates, and a spreadsheet's day counts in a column that is called a date."""
    if named_date and numbers.min() >= 10_000 and numbers.max() < 80_000:
        return pd.Timestamp("1899-12-30") + pd.to_timedelta(np.rint(numbers * 86_400), unit="s")
    if numbers.min() < 160_001 or np.any(numbers != np.rint(numbers)):
        return None
    distinct, codes = np.unique(numbers, return_inverse=True)
    dates = [_fields(f"{number:.0f}") for number in distinct]
    stamps = [date and date.stamp(False) for date in dates]
    return None if None in stamps else pd.DatetimeIndex(np.array(stamps, "M8[us]"))[codes]


def _day_comes_first(dates: list[_Date], refuse: Callable[[int, str], InputError], in_file: bool) -> bool:
    open_ = [(code, date) for code, date in enumerate(dates) if date.either_order]
    day_first = [code for code, date in open_ if date.month > 12]
    month_first = [code for code, date in open_ if date.day > 12]
    if day_first and month_first:
        rarer = min(day_first, month_first, key=len)[0]
        raise refuse(rarer, "has day and month in another order than other dates. Write them all one way.")
    unsure = [code for code, date in open_ if date.day != date.month]
    if unsure and not day_first and not month_first:
        remedy = "Pass dayfirst=True (--day-first) or dayfirst=False (--month-first)."
        raise refuse(
            unsure[0],
            f"may have the day or the month first. {remedy if in_file else 'Write it like 2024-01-31.'}",
        )
    return bool(day_first)


def _spans_two_years(text: str) -> bool:
    """As 2008-09 and 2009/10 do."""
    match = re.fullmatch(r"(\d{4})[-/](\d\d)", text.strip())
    return match is not None and (int(match[1]) + 1) % 100 == int(match[2])


def _check_spellings(
    dates: list[_Date], index: pd.DatetimeIndex, refuse: Callable[[int, str], InputError]
) -> None:
    open_ = [date.either_order for date in dates]
    if any(open_) and not all(open_) and not (index.is_monotonic_increasing or index.is_monotonic_decreasing):
        raise refuse(
            open_.index(True),
            "is spelled unlike other dates, and they are out of order. A spreadsheet may have swapped "
            "day and month in some of them. Write them all one way.",
        )


def _check_short_years(
    texts: list[str], dates: list[_Date], index: pd.DatetimeIndex, refuse: Callable[[int, str], InputError]
) -> None:
    """Refuse where two digits may be no year, or a year of another century."""
    remedy = "Write years with four digits."
    if all(date.either_order for date in dates):
        year_first = [_Date(date.month, date.day, date.year).stamp(False) for date in dates]
        if None not in year_first and np.ptp(pd.DatetimeIndex(year_first)) < np.ptp(index) / 20:
            raise refuse(0, f"seems to have a two-digit year first. {remedy}")
    if _may_lack_years(texts, dates):
        raise refuse(0, f"seems to be a day and a month without a year. {remedy}")
    if np.ptp(index.year) > 90:
        raise refuse(int(index.argmax()), f"has two digits for a year whose century is unclear. {remedy}")


def _may_lack_years(texts: list[str], dates: list[_Date]) -> bool:
    """Whether Jan 12, Jan 19, ... follow each other closely if their numbers are days."""
    if len(dates) < 2 or any(len(re.findall(r"\d+", text)) != 1 for text in texts):
        return False
    if len({date.month for date in dates}) == 1 and re.fullmatch(r"\w+-\d\d", texts[0]):
        return False  # Dec-19, Dec-20: a spreadsheet's yearly dates
    days = [_Date(2000, date.month, date.year).stamp(False) for date in dates]
    if None in days:
        return False
    return bool(np.median(np.abs(np.diff(pd.DatetimeIndex(days).day_of_year))) <= 14)


def _fields(text: str) -> _Date | None:
    text = text.strip().lstrip("'").lower()
    if ":" in text and len(text) > 19:
        text = _ZONE_NAME.sub("", _INTERVAL_END.sub(r"\1", text))
    elif match := _COMPACT_CLOCK.fullmatch(text):
        text = f"{match[1]} {match[2]}:{match[3] or '00'}:{match[4] or '00'}"
    else:
        text = _DOTTED_CLOCK.sub(r" \1:\2", text)
    if not text.isascii():
        text = _ERA_NAMES.get(text[:2], text[:2]) + text[2:].replace("\u5143", "1").removesuffix("\u5ea6")
        text = re.sub(r"^([mtshr]\d+)\u5e74$", r"\1-1", text)
        text = re.sub("[\u5e74\u6708\ub144\uc6d4\u2010-\u2015\u2212]", "-", text).rstrip("\u65e5\uc77c-")
        text = "".join(c for c in unicodedata.normalize("NFKD", text) if not unicodedata.combining(c))
    clock = _CLOCK.search(text) if ":" in text else None
    date = _day(text[: clock.start()] if clock else text)
    if date is None or clock is None:
        return date
    hour, minute, second, half, _, zone = clock.groups()
    if int(hour) > 24 or int(minute) > 59:
        return None
    hours = int(hour) if half is None else int(hour) % 12 + 12 * half.startswith("p")
    seconds = float((second or "0").replace(",", "."))
    digits = (zone or "+00").replace(":", "").ljust(5, "0")
    return date._replace(
        clock=dt.timedelta(hours=hours, minutes=int(minute), seconds=seconds),
        offset=dt.timedelta(hours=int(digits[:3]), minutes=int(digits[0] + digits[3:])),
    )


def _day(text: str) -> _Date | None:
    if match := _YEAR_FIRST.fullmatch(text):
        return _Date(int(match[1]), int(match[2]), int(match[3]))
    if match := re.fullmatch(rf"([mtshr])\.? ?(\d\d?){_SEPARATOR}(\d\d?)(?:{_SEPARATOR}(\d\d?))?", text):
        return _Date(_ERAS[match[1]] + int(match[2]), int(match[3]), int(match[4] or 1))
    text = _WEEKDAY.sub("", text).strip()
    if match := _YEAR_FIRST.fullmatch(text) or _COMPACT.fullmatch(text):
        return _Date(int(match[1]), int(match[2]), int(match[3] or 1))
    if match := _YEAR_LAST.fullmatch(text):
        return _Date(int(match[3]), int(match[1]), int(match[2]), either_order=True)
    return _period(text) or _with_month_name(text)


def _period(text: str) -> _Date | None:
    """A month or quarter by its first day, an ISO week by its Monday."""
    if match := re.fullmatch(r"(\d{4})(?:[-/]|-?m)(\d\d?)", text):
        return _Date(int(match[1]), int(match[2]))
    if match := re.fullmatch(r"(\d\d?)[-/](\d{4})", text):
        return _Date(int(match[2]), int(match[1]))
    if match := re.fullmatch(r"(\d{4})[-/: ]?q([1-4])", text):
        return _Date(int(match[1]), 3 * int(match[2]) - 2)
    if match := re.fullmatch(r"q([1-4])[-/ ]?(\d{4})", text):
        return _Date(int(match[2]), 3 * int(match[1]) - 2)
    if match := re.fullmatch(r"(\d{4})-?w(\d\d)(?:-?([1-7]))?", text):
        try:
            day = dt.date.fromisocalendar(int(match[1]), int(match[2]), int(match[3] or 1))
        except ValueError:
            return None
        return _Date(day.year, day.month, day.day)
    return None


def month_named(word: str) -> int | None:
    """The number of the month that begins with these three or more letters, in lower case and without accents."""
    months = [
        i + 1 for i, names in enumerate(_MONTHS) if any(name.startswith(word) for name in names.split())
    ]
    return months[0] if len(months) == 1 and len(word) > 2 else None


def _with_month_name(text: str) -> _Date | None:
    text = re.sub(r"(?<=\d)(?:st|nd|rd|th|er)\b|\b(?:of|de)\b", " ", text)
    words, numbers = re.findall(r"[a-z]+", text), re.findall(r"\d+", text)
    if len(words) != 1 or len(words[0]) < 3 or re.search(r"[^a-z\d\s,./'-]", text):
        return None
    month, lengths = month_named(words[0]), tuple(map(len, numbers))
    if month is None:
        return None
    if lengths in ((4,), (2,)):
        return _Date(int(numbers[0]), month)
    if lengths in ((4, 1), (4, 2)):
        return _Date(int(numbers[0]), month, int(numbers[1]))
    if lengths in ((1, 4), (2, 4), (1, 2), (2, 2)):
        return _Date(int(numbers[1]), month, int(numbers[0]))
    return None
