"""What the user calls the points, the times and the values. The names are kept in `Curves.attrs`."""

import re
from collections.abc import Mapping, Sequence
from typing import Any

#: Headers that say nothing about what they head.
_GENERIC = re.compile(r"|tau|τ|time|t|ds|index|point|values?|obs_value|variable|y|unnamed.*", re.IGNORECASE)
_UNITS = r"(?:months?|years?|yrs?|days?|weeks?|hours?|hrs?|minutes?|mins?|seconds?|k?hz|m?s)"
_STATED_UNIT = re.compile(rf"(?:^|[\s_,(\[]+)(?:in[\s_]+)?{_UNITS}[)\]:\s]*$", re.IGNORECASE)
_NAMES_POINTS = re.compile(r"\b(?:matur|tenor|freq|wavelength|ages?\b)", re.IGNORECASE)
_NAME_OF_UNIT = {"months": "maturity", "Hz": "frequency", "hours": "time of day"}


def axis_names(**headers: Any) -> dict[str, str]:
    """The attributes `tau_name`, `time_name` and `value_name`, for those of these headers that are telling."""
    texts = {axis: " ".join(header.split()) for axis, header in headers.items() if isinstance(header, str)}
    return {f"{axis}_name": text for axis, text in texts.items() if not _GENERIC.fullmatch(text)}


def corner_names(corner: Any) -> dict[str, str]:
    """The corner of a wide table heads its times, its points, or both as in "year/age"."""
    if not isinstance(corner, str):
        return {}
    parts = re.split(r"[/\\]", corner)
    if len(parts) == 2 and ("\\" in corner or _NAMES_POINTS.search(parts[1])):
        return axis_names(time=parts[0], tau=parts[1])
    if corner.endswith(":") or _NAMES_POINTS.search(corner):
        return axis_names(tau=corner.removesuffix(":"))
    return axis_names(time=corner)


def shared_names(names: Sequence[Mapping[str, str]]) -> dict[str, str]:
    """The names that no outcome contradicts. That of the values must be given by all."""
    shared = {}
    for key in ("tau_name", "time_name", "value_name"):
        given = [own[key] for own in names if key in own]
        enough = key != "value_name" or len(given) == len(names)
        if enough and len({name.casefold() for name in given}) == 1:
            shared[key] = given[0]
    return shared


def tau_name(attrs: Mapping[str, Any], unit: str | None) -> str:
    """What the points are, or "". A unit in the header is dropped, since the points may have been converted."""
    name = str(attrs.get("tau_name", ""))
    if unit is None or name == _NAME_OF_UNIT.get(unit):
        return name
    return _STATED_UNIT.sub("", name) or _NAME_OF_UNIT.get(unit, "")
