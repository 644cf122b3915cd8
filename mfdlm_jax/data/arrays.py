"""Outcomes from NumPy arrays."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from mfdlm_jax.data.outcome import Outcome, from_cells, from_grid
from mfdlm_jax.data.times import as_times
from mfdlm_jax.errors import InputError


def outcomes_from_arrays(
    values: Any, tau: Any, time: Any, names: Sequence[str] | str | None, series: Any
) -> list[Outcome]:
    named = _by_name(values, [names] if isinstance(names, str) else names)
    arrays = {name: _three_axes(name, array) for name, array in named.items()}
    counts = {len(array) for array in arrays.values()}
    if len(counts) > 1:
        found = ", ".join(f"{name!r} has {len(array)}" for name, array in arrays.items())
        raise InputError(f"Every outcome needs the same number of series, but {found}.")
    if time is None and len({array.shape[1] for array in arrays.values()}) > 1:
        found = ", ".join(f"{name!r} has shape {array.shape}" for name, array in arrays.items())
        raise InputError(
            f"The outcomes differ in their number of times: as (series, time, point), {found}. "
            "Transpose the one that needs it, or pass time={name: times} to align them."
        )
    labels = _series_labels(series, max(counts, default=1))
    return [
        _outcome(name, array, _own(tau, name, "tau"), _own(time, name, "time"), labels)
        for name, array in arrays.items()
    ]


def as_floats(array: Any, what: str) -> np.ndarray:
    """A float64 array with NaN in masked cells."""
    try:
        if isinstance(array, pd.DataFrame | pd.Series):
            array = array.to_numpy(na_value=np.nan, dtype=float)
        masked = np.ma.asarray(array)
        if masked.dtype.kind in "cmM":
            raise TypeError(f"found {masked.dtype}")
        return np.ma.filled(masked.astype(np.float64), np.nan)
    except (TypeError, ValueError) as error:
        raise InputError(f"{what} must hold real numbers, with NaN where one is missing ({error}).") from None


def _by_name(values: Any, names: Sequence[str] | None) -> dict[str, Any]:
    if isinstance(values, Mapping):
        named = {str(name): array for name, array in values.items()}
        return named if names is None else {str(name): _own(named, str(name), "values") for name in names}
    if names is None or len(names) == 1:
        return {"y" if names is None else str(names[0]): values}
    if not isinstance(values, list | tuple) or not len(values) == len(names) == len(set(names)):
        raise InputError(
            f"outcomes has {len(names)} names, so values must be a list of as many arrays or a dict from "
            "name to array, and the names must differ."
        )
    return dict(zip(map(str, names), values, strict=True))


def _own(setting: Any, name: str, argument: str) -> Any:
    if not isinstance(setting, Mapping):
        return setting
    named = {str(key): value for key, value in setting.items()}
    if name not in named:
        raise InputError(f"{argument} has no entry for outcome {name!r}; it has {list(named)}.")
    return named[name]


def _padded(array: Any, what: str) -> np.ndarray:
    """An array from nested lists whose items may differ in length, padded at the end with NaN."""
    if not isinstance(array, list | tuple) or not array or np.isscalar(array[0]) or array[0] is None:
        return as_floats(array, what)
    items = [_padded(item, what) for item in array]
    if len({item.ndim for item in items}) > 1:
        raise InputError(f"{what}: the items of the list differ in their number of axes.")
    padded = np.full((len(items), *np.max([item.shape for item in items], axis=0)), np.nan)
    for target, item in zip(padded, items, strict=True):
        target[tuple(slice(size) for size in item.shape)] = item
    return padded


def _three_axes(name: str, array: Any) -> np.ndarray:
    values = _padded(array, f"Outcome {name!r}")
    if not values.size:
        raise InputError(f"Outcome {name!r} is empty: its shape is {values.shape}.")
    if values.ndim not in (2, 3):
        raise InputError(
            f"Outcome {name!r} has shape {values.shape}; expected (time, point) or (series, time, point)."
        )
    return values if values.ndim == 3 else values[None]


def _series_labels(series: Any, count: int) -> pd.Index | None:
    if series is None:
        return pd.RangeIndex(count) if count > 1 else None
    labels = pd.Index(series)
    if len(labels) != count or isinstance(labels, pd.MultiIndex) or labels.has_duplicates:
        raise InputError(
            f"series must be {count} distinct labels, one for each series. "
            "Labels that repeat, such as subject or condition, go in series_info."
        )
    return labels


def _outcome(name: str, values: np.ndarray, tau: Any, time: Any, series: pd.Index | None) -> Outcome:
    points = _padded(tau, f"tau of outcome {name!r}")
    times = as_times(np.arange(values.shape[1]) if time is None else time, f"Outcome {name!r}")
    shape = values.shape if len(values) > 1 else values.shape[1:]
    if points.ndim == 0 or (points.ndim > 1 and points.shape not in (values.shape, values.shape[1:])):
        raise InputError(
            f"Outcome {name!r}: tau has shape {points.shape}; expected ({shape[-1]},), or {shape} like "
            "the values."
        )
    if values.shape[1:] != (len(times), points.shape[-1]):
        transposed = shape[-2] == points.shape[-1] and (time is None or shape[-1] == len(times))
        expected = (*shape[:-2], shape[-1] if transposed else len(times), points.shape[-1])
        axes = "(series, time, point)" if len(shape) == 3 else "(time, point)"
        hint = " It looks transposed: swap its last two axes." if transposed else ""
        raise InputError(f"Outcome {name!r} has shape {shape}; expected {axes} = {expected}.{hint}")
    if points.ndim == 1:
        return from_grid(name, times, points, values, series)
    return _with_moving_points(name, times, np.broadcast_to(points, values.shape), values, series)


def _with_moving_points(
    name: str, time: pd.Index, tau: np.ndarray, values: np.ndarray, series: pd.Index | None
) -> Outcome:
    seen = ~np.isnan(values)
    if not seen.any():
        raise InputError(f"Outcome {name!r} is empty: every cell is missing.")
    if not np.isfinite(tau[seen]).all():
        cell = tuple(int(i) for i in np.argwhere(seen & ~np.isfinite(tau))[0])
        raise InputError(f"Outcome {name!r} has a value but no finite tau at (series, time, point) = {cell}.")
    # A curve with no observation keeps its time through one missing cell.
    blank = ~seen.any(axis=2)
    tau = np.where(seen, tau, tau[seen][0])
    seen[blank, 0] = True
    layer, row, _ = np.nonzero(seen)
    return from_cells(name, time[row], tau[seen], values[seen], None if series is None else series[layer])
