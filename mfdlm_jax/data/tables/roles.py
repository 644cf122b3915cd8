"""Which column holds what, by its name."""

import re
import unicodedata
from collections.abc import Sequence
from typing import Any

# For each role, the names it goes by, the most telling first.
NAMES = {
    "time": "date|observation date|dates|datum|fecha|datetime|timestamp|time|time period|period|day|"
    "week|month|quarter|year|t|step|ds",
    "tau": "tau|maturity|maturities|tenor|term|frequency|freq|wavelength|point|age|time of day|hour|"
    "hours|months|years|hz|laufzeit|age group|depth",
    "value": "value|values|obs value|yield|rate|y|wert",
    "outcome": "outcome|economy|country|market|channel|curve|variable",
    "series": "series|subject|trial",
}
_UNIT_SUFFIX = re.compile(
    r" (?:in )?(?:months?|years?|yrs?|days|weeks|hours|hz|khz|nm|s|ms|pct|percent|bps?|utc)$"
)


def plain(label: Any) -> str:
    """A label without case, punctuation or extra spaces."""
    return " ".join(re.findall(r"[^\W_]+", unicodedata.normalize("NFKC", str(label)).casefold()))


def columns_for(role: str, labels: Sequence[Any]) -> list[int]:
    """The columns whose names suggest this role, the best first."""
    names = NAMES[role].split("|")
    keys = [_UNIT_SUFFIX.sub("", plain(label)) if isinstance(label, str) else "" for label in labels]
    return sorted((i for i, key in enumerate(keys) if key in names), key=lambda i: names.index(keys[i]))


def columns_named(name: Any, labels: Sequence[Any]) -> list[int]:
    """The columns with this name: exactly if there are any, otherwise apart from case and spacing."""
    exact = [i for i, label in enumerate(labels) if label == name or show_label(label) == str(name)]
    wanted = str(name).casefold().split()
    return exact or [i for i, label in enumerate(labels) if show_label(label).casefold().split() == wanted]


def show_label(label: Any) -> str:
    return f"{label:.15g}" if isinstance(label, float) else str(label)
