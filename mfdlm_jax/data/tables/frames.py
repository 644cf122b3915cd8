"""Outcomes from pandas and xarray objects."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from mfdlm_jax.data.arrays import as_floats
from mfdlm_jax.data.axis_names import axis_names
from mfdlm_jax.data.outcome import Outcome, from_grid
from mfdlm_jax.data.tables.layout import Contents, interpret
from mfdlm_jax.data.tables.options import Options, listed
from mfdlm_jax.data.tables.point_labels import parse_label, parse_points
from mfdlm_jax.data.tables.table import Table, find_time_column, holds_dates
from mfdlm_jax.data.times import as_times
from mfdlm_jax.errors import InputError


def table_from_frame(frame: pd.DataFrame, name: str, options: Options) -> Table:
    """The columns of a frame, after those of its index where that is more than row numbers."""
    if not isinstance(frame, pd.DataFrame):
        raise InputError(f"{name} must be a pandas DataFrame, not {type(frame).__name__}.")
    if frame.empty:
        raise InputError(f"{name} is empty: its shape is {frame.shape}.")
    dated = len(frame.columns) > 2 and holds_dates(frame.columns[1:]) and holds_dates(frame.columns[-1:])
    if dated and options.tau is None:
        raise InputError(f"{name} has dates for columns; expected (time, point). It looks transposed.")
    labels = list(frame.columns)
    columns = [_cells(frame.iloc[:, i]) for i in range(len(labels))]
    index = frame.index
    unnamed = index.nlevels == 1 and index.name is None
    if not unnamed or find_time_column(labels, columns, options) is None or holds_dates(index):
        levels = [i for i, level in enumerate(index.names) if level is None or level not in labels]
        labels = [index.names[i] or "" for i in levels] + labels
        columns = [_cells(index.get_level_values(i)) for i in levels] + columns
    time = find_time_column(labels, columns, options)
    if time is None and options.time_column is None and len(labels) > len(frame.columns):
        first_is_time = unnamed and isinstance(index, pd.RangeIndex) and options.tau is None
        if not (first_is_time and parse_label(labels[1]) is None and parse_label(labels[-1])):
            time = len(labels) - len(frame.columns) - 1
    return Table(name, labels, columns, range(len(frame)), options, time)


def _cells(column: pd.Series | pd.Index) -> np.ndarray:
    if isinstance(column.dtype, pd.api.extensions.ExtensionDtype) and column.dtype.kind in "biuf":
        return (
            column.to_numpy(dtype=float, na_value=np.nan) if column.hasnans else np.asarray(column.tolist())
        )
    return column.to_numpy()


def contents_of_frame(
    frame: pd.DataFrame, what: str, name: str, options: Options
) -> tuple[Contents, list[str]]:
    """The outcomes in a frame and the notes on reading it. Two levels of columns are (outcome, point)."""
    if isinstance(frame, pd.DataFrame) and frame.columns.nlevels == 2:
        groups = frame.columns.get_level_values(0).unique()
        found = [interpret(table_from_frame(frame[key], what, options), str(key)) for key in groups]
        return Contents([part for contents in found for part in contents.outcomes], None), []
    table = table_from_frame(frame, what, options)
    outcomes, info, _ = interpret(table, name)
    of_columns = axis_names(tau=frame.columns.name)
    outcomes = [replace(part, axis_names=of_columns | part.axis_names) for part in outcomes]
    return Contents(outcomes, info), table.notes


def outcomes_from_pandas(data: Any, roles: Mapping[str, Any]) -> Contents:
    outcomes: list[Outcome] = []
    info, notes = None, []
    for name, frame in data.items() if isinstance(data, Mapping) else [(None, data)]:
        tau = roles["tau"].get(name) if isinstance(roles["tau"], Mapping) else roles["tau"]
        options = Options(
            tau=None if isinstance(tau, str) else listed(tau),
            tau_column=tau if isinstance(tau, str) else None,
            time_column=roles["time"],
            value_column=listed(roles["value"]),
            outcome_column=listed(roles["outcome"]),
            series_column=listed(roles["series"]),
            fold=roles["fold"],
            in_memory=True,
        )
        what = "The frame" if name is None else f"Outcome {name!r}"
        frame = (
            frame.to_frame(frame.name or "value") if isinstance(frame, pd.Series) and options.fold else frame
        )
        found, remarks = contents_of_frame(frame, what, "y" if name is None else str(name), options)
        named = name is not None and len(found.outcomes) == 1
        outcomes += [replace(found.outcomes[0], name=str(name))] if named else found.outcomes
        info = merged_info(info, found.series_info)
        notes += [f"{what}: {'; '.join(remarks)}"] * bool(options.fold)
    return Contents(outcomes, info, tuple(notes))


def merged_info(info: pd.DataFrame | None, more: pd.DataFrame | None) -> pd.DataFrame | None:
    if info is None or more is None:
        return more if info is None else info
    return info.combine_first(more)[list(dict.fromkeys([*info, *more]))]


def outcomes_from_xarray(data: Any, time: str, tau: str, outcome: str, series: str) -> Contents:
    if isinstance(data, xr.Dataset):
        arrays = {str(name): array for name, array in data.data_vars.items() if array.ndim > 1}
    elif not isinstance(data, xr.DataArray):
        raise InputError(f"Expected an xarray DataArray or Dataset, not {type(data).__name__}.")
    elif outcome in data.dims:
        names = [str(name) for name in data[outcome].to_numpy()]
        if len(set(names)) < len(names):
            raise InputError(f"The names along {outcome!r} must differ, and are {names}.")
        arrays = {name: data.isel({outcome: i}) for i, name in enumerate(names)}
    else:
        arrays = {str(data[outcome].item() if outcome in data.coords else data.name or "y"): data}
    outcomes = [
        _from_array(name, array, time, tau, series, len(arrays) > 1) for name, array in arrays.items()
    ]
    along = {str(k): v.to_numpy() for k, v in data.coords.items() if v.dims == (series,) and k != series}
    return Contents(outcomes, pd.DataFrame(along, index=data[series].to_numpy()) if along else None)


def _from_array(
    name: str, array: xr.DataArray, time: str, tau: str, series: str, shares_grid: bool
) -> Outcome:
    what = f"Outcome {name!r}"
    if set(array.dims) - {series} != {time, tau}:
        raise InputError(
            f"{what} has the dimensions {array.dims}; expected {time!r} and {tau!r}, and perhaps {series!r}. "
            "Name yours with time=, tau=, outcome= and series=."
        )
    if tau not in array.coords:
        raise InputError(f"{what}: the dimension {tau!r} has no coordinate. Assign the points to it.")
    labels = pd.Index(array[series].to_numpy()) if series in array.dims else None
    if labels is not None and labels.has_duplicates:
        raise InputError(f"{what}: the labels along {series!r} must differ.")
    values = as_floats(array.transpose(..., time, tau).to_numpy(), what)
    values = values[None] if labels is None else values
    marks = list(array[tau].to_numpy())
    points, unit = parse_points(
        marks, ".", lambda i: InputError(f"{what}: {marks[i]!r} is not a point."), what
    )
    own = ~np.isnan(values).all(axis=(0, 1))  # the others are there for another outcome
    if shares_grid and own.any():
        points, values = points[own], values[:, :, own]
    times = as_times(array.indexes.get(time, array[time].to_numpy()), what)
    outcome = from_grid(name, times, points, values, labels, unit or array[tau].attrs.get("units"))
    quantity = array.attrs.get("long_name")
    if "units" in array.attrs:
        quantity = f"{quantity or name} ({array.attrs['units']})"
    names = axis_names(time=time, tau=array[tau].attrs.get("long_name", tau), value=quantity)
    return replace(outcome, axis_names=names)
