"""Weeks, months and quarters that are written as numbers. One cell cannot tell; a whole column and its header can."""

import re
from typing import Any

import numpy as np
import pandas as pd

from mfdlm_jax.data.tables.roles import plain, show_label

_YEAR = r"(?P<year>1[6-9]\d\d|2[01]\d\d)"
#: For each period: the words of a header that name it, how many make a year, and its usual spelling.
_KINDS = (
    (r"week\b", 53, "{}-W{:02}"),
    (r"quart|qtr|trimest", 4, "{}-Q{}"),
    (r"month|monat|mois|\bmes\b", 12, "{}-{:02}-01"),
)


def _split(texts: list[str], separator: str) -> pd.DataFrame | None:
    """The `year` and the `part`. A spreadsheet drops the last zeros of 1.2020."""
    for pattern in (
        rf"{_YEAR}{separator}(?P<part>\d\d?)",
        r"(?P<part>\d\d?)[-/.,](?P<year>(?:19|20)\d{0,2}|2)",
    ):
        if re.fullmatch(pattern, texts[0]):
            found = pd.Series(texts).str.extract(f"^(?:{pattern})$")
            if found.notna().all(axis=None) and (found["year"].str.len() == 4).any():
                return found.assign(year=found["year"].str.ljust(4, "0"))
    return None


def as_periods(header: Any, cells: np.ndarray) -> list[str] | None:
    """As dates, such columns as 01.2022, 02.2022 and 2019.4, 2020.1; and 202405 under the header "week"."""
    named = [kind for kind in _KINDS if re.search(kind[0], plain(header))]
    if not re.fullmatch(r"\d+[-/.,:]?\d+", show_label(cells[0])):
        return None
    codes, distinct = pd.factorize(cells)
    found = _split([show_label(cell) for cell in distinct], "[-/.,:]?" if named else "[.,:]")
    if found is None:
        return None
    for _, count, spelling in named or _KINDS[1:]:
        # As a number, October of 2019 is 2019.1.
        padded = count == 12 and found["part"].str.startswith("0").any() and found.columns[0] == "year"
        part = (found["part"].str.ljust(2, "0") if padded else found["part"]).astype(int)
        steps = np.diff(np.sort(found["year"].astype(int) * count + part))
        # Decimal years would have a part of zero, or would not step from the last part to the first.
        telling = (
            named
            or (found.columns[0] == "part" and count == 12)
            or (found["year"].nunique() > 1 and (steps == 1).mean() > 0.9)
        )
        if telling and part.between(1, count).all():
            return np.array(
                [spelling.format(*pair) for pair in zip(found["year"], part, strict=True)], object
            )[codes].tolist()
    return None
