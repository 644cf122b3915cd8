"""Checks of the numbers that describe a recording and its analysis."""

from typing import Any

import numpy as np

from mfdlm_jax.errors import InputError


def number(value: Any, name: str, above: float = -np.inf) -> float:
    """One finite number, which may come in an array as MATLAB files have it."""
    array = np.asarray(value)
    if array.size != 1 or array.dtype.kind not in "iuf" or not above < array.item() < np.inf:
        wanted = "a finite number" + (f" above {above:g}" if np.isfinite(above) else "")
        raise InputError(f"{name} must be {wanted}; got {array.tolist()!r:.60}.")
    return float(array.item())


def interval(value: Any, name: str) -> tuple[float, float]:
    """A pair in increasing order, of which either end may be None for no limit."""
    try:
        low, high = value
        low = -np.inf if low is None else float(low)
        high = np.inf if high is None else float(high)
    except (TypeError, ValueError):
        low = high = np.nan
    if not low < high:
        raise InputError(f"{name} must be two numbers, the lower first; got {value!r}.")
    return low, high


def listed(names: Any, most: int = 8) -> str:
    """Names for a message."""
    names = list(names)
    return ", ".join(map(repr, names[:most])) + (f" and {len(names) - most} more" * (len(names) > most))
