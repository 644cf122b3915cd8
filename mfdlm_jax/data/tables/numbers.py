"""Numbers written as text: decimal commas, digit groups, signs and markers of a missing value."""

import math
import re
from collections.abc import Callable, Iterable
from decimal import Decimal
from typing import Any

import numpy as np
import pandas as pd

from mfdlm_jax.errors import InputError

MISSING = frozenset(
    {"", ".", "..", "...", "\u2026", "-", "--", "---", "\u2013", "\u2014", "\u2212", ":", "?"}
    | {"na", "n/a", "n.a.", "n.a", "<na>", "nan", "-nan", "nat", "nd", "n/d", "n.d.", "nc", "null", "none"}
    | {
        "missing",
        "\\n",
        "#n/a",
        "#n/a n/a",
        "#na",
        "#value!",
        "#div/0!",
        "#ref!",
        "#num!",
        "#name?",
        "#null!",
    }
    | {"#nv", "#wert!", "#valeur!", "#n/d"}
)
_PLAIN = re.compile(r"[0-9.eE+\-\n]*")
_NUMBER = re.compile(r"[+-]?(?:\d[\d.,]*|[.,]\d+)(?:e[+-]?\d+)?|[+-]?inf(?:inity)?")
_SPACED_GROUP = re.compile(r"(?<=\d)[\s'\u2019](?=\d{3}(?!\d))")
_FULL_WIDTH = {code + 0xFEE0: code for code in range(ord("!"), ord("~"))}
_SIGNS = str.maketrans({"\u2212": "-", "\u2013": "-", "\u221e": "inf"}) | _FULL_WIDTH
_EITHER = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")
_GROUPED = {mark: re.compile(rf"[+-]?[1-9]\d{{0,2}}(?:[{mark}]\d{{2,3}})*[{mark}]\d{{3}}") for mark in ".,"}
_OTHER = {".": ",", ",": "."}


def is_missing(cell: Any) -> bool:
    return cell.lower() in MISSING if isinstance(cell, str) else bool(pd.isna(cell))


def is_number(cell: Any) -> bool:
    if not isinstance(cell, str):
        return isinstance(cell, int | float | np.number | Decimal) and not math.isnan(cell)
    return _NUMBER.fullmatch(_bare(cell)) is not None


def to_number(text: str, decimal: str) -> float | None:
    """The number, or None if the text is not one under this decimal mark."""
    bare = _bare(text)
    if not _NUMBER.fullmatch(bare):
        return None
    whole, mark, fraction = bare.partition(decimal)
    if _OTHER[decimal] in whole:
        if not _GROUPED[_OTHER[decimal]].fullmatch(whole):
            return None
        whole = whole.replace(_OTHER[decimal], "")
    try:
        return float(whole + ("." if mark else "") + fraction)
    except ValueError:
        return None


def decimal_mark(cells: Iterable[Any], delimiter: str | None, name: str) -> str:
    """The decimal mark that the cells show. 1,234 shows none: it may be a thousand or one."""
    texts = [cell for cell in cells if isinstance(cell, str)]
    if delimiter != ";" and "," not in "".join(texts):
        return "."
    proof: dict[str, str] = {}
    unsure = None
    for text in dict.fromkeys(texts):
        bare = _bare(text)
        if _EITHER.fullmatch(bare):
            unsure = text if unsure is None or "," in text else unsure
            continue
        fits = [mark for mark in ".," if to_number(bare, mark) is not None]
        if len(fits) == 1:
            proof.setdefault(fits[0], text)
    if len(proof) == 2:
        raise InputError(
            f"{name} has both decimal points ({proof['.']!r}) and decimal commas ({proof[',']!r}). Use "
            "one of them."
        )
    if proof or unsure is None:
        return next(iter(proof), ".")
    if delimiter == ";" and "," in unsure:  # semicolons are used because the comma is the decimal mark
        return ","
    if delimiter != ";" and "," not in unsure:
        return "."
    raise InputError(
        f"{name}: in {unsure!r} the mark may be a decimal mark or may group thousands. "
        'Pass decimal="." or decimal="," (--decimal . or --decimal ,).'
    )


def parse_numbers(
    cells: np.ndarray,
    decimal: str,
    where: Callable[[int], str],
    missing: Iterable[Any] = (),
    advice: str = "",
) -> np.ndarray:
    """A column as floats with NaN for missing cells. `where` names the cell at a position."""
    markers = {str(marker).strip().lower() for marker in missing}
    if cells.dtype.kind in "biuf":
        values = cells.astype(np.float64)
    else:
        plain = parse_plain(cells) if decimal == "." else None
        values = _parse_each(cells, decimal, where, markers, advice) if plain is None else plain
    for marker in markers:
        values[values == to_number(marker, "." if "." in marker else decimal)] = np.nan
    return values


def parse_plain(cells: np.ndarray) -> np.ndarray | None:
    """The usual column, at C speed."""
    try:
        if _PLAIN.fullmatch("\n".join(cells)):
            return np.where(cells == "", "nan", cells).astype(np.float64)
    except (TypeError, ValueError):
        pass
    return None


def _parse_each(
    cells: np.ndarray, decimal: str, where: Callable[[int], str], markers: set[str], advice: str
) -> np.ndarray:
    codes, distinct = pd.factorize(cells.astype(object))
    numbers = np.full(len(distinct) + 1, np.nan)  # the last is for code -1, a null
    percent = np.zeros(len(numbers), bool)
    for code, cell in enumerate(distinct):
        text = str(cell).strip()
        if text.lower() in MISSING or text.lower() in markers:
            continue
        number = to_number(text, decimal if isinstance(cell, str) else ".")
        if number is None:
            raise InputError(
                f"{where(int(np.argmax(codes == code)))}: {text[:40]!r} is not a number.{advice}"
            )
        numbers[code], percent[code] = number, "%" in text
    unsigned = ~percent & (np.abs(numbers) > 0)
    if percent.any() and unsigned.any():
        odd = int(np.argmax(min(percent, unsigned, key=np.sum)))
        raise InputError(
            f"{where(int(np.argmax(codes == odd)))}: {distinct[odd]!r} is in a column where only some "
            "numbers have a percent sign. Write them all the same way."
        )
    return numbers[codes]


def _bare(text: str) -> str:
    """Without spaces between digit groups, percent and currency signs, and accountants' minus signs."""
    text = _SPACED_GROUP.sub("", text.translate(_SIGNS).lower()).strip(" \xa0\u202f%$\u20ac\xa3\xa5'")
    if text.startswith("(") and text.endswith(")"):
        return "-" + text[1:-1].strip(" %$\u20ac\xa3\xa5")
    if text.endswith("-"):
        return "-" + text[:-1]
    return "-" + text[1:].lstrip(" $\u20ac\xa3\xa5") if text.startswith("-") else text
