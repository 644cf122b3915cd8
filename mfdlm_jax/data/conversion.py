"""Curves as pandas and xarray objects, among them a Dataset that NetCDF holds without loss."""

import json
from copy import deepcopy
from dataclasses import asdict
from typing import Any, TypeVar

import numpy as np
import pandas as pd
import xarray as xr

from mfdlm_jax.data.align import spread
from mfdlm_jax.data.calendar import Calendar
from mfdlm_jax.data.fields import CurveFields
from mfdlm_jax.errors import InputError

FORMAT = 2
Restored = TypeVar("Restored", bound=CurveFields)


def to_frame(curves: CurveFields) -> pd.DataFrame:
    """See `Curves.to_frame`."""
    frames = []
    for name, tau, values in zip(curves.outcomes, curves.tau, curves.values, strict=True):
        layer, step, point = np.nonzero(~np.isnan(values))
        columns = {} if curves.series is None else {"series": curves.series[layer]}
        columns |= {"outcome": name, "time": curves.time[step], "tau": tau[point]}
        frames.append(pd.DataFrame({**columns, "value": values[layer, step, point]}))
    return pd.concat(frames, ignore_index=True)


def to_xarray(curves: CurveFields) -> xr.DataArray:
    """See `Curves.to_xarray`."""
    grid = curves.grid
    values = np.stack(
        [spread(part, curves.time, curves.series, grid).values for part in curves._parts()], axis=2
    )
    coords: dict[str, Any] = {
        "time": curves.time.to_numpy(),
        "outcome": list(curves.outcomes),
        "tau": ("tau", grid, {"units": curves.tau_unit} if curves.tau_unit else {}),
    }
    array = xr.DataArray(values, coords, ("series", "time", "outcome", "tau"), attrs=deepcopy(curves.attrs))
    if curves.series is None:
        return array.isel(series=0)
    info = {} if curves.series_info is None else curves.series_info
    labels = {name: ("series", np.asarray(info[name])) for name in info if name not in array.dims}
    return array.assign_coords({"series": np.asarray(curves.series), **labels})


def to_dataset(curves: CurveFields) -> xr.Dataset:
    """Variables are numeric and named by position. Names and labels, being any text, are JSON in an attribute."""
    variables: dict[str, Any] = {}
    header = _store(curves, "", variables)
    # What an older release would misread says so.
    version = FORMAT if curves.beside or curves._steps.kind == "slots" else 1
    return xr.Dataset(variables, attrs={"curves_format": version, "curves": json.dumps(header)})


def from_dataset(dataset: Any, cls: type[Restored]) -> Restored:
    if "curves" not in dataset.attrs:
        raise InputError("This dataset was not made by Curves.to_dataset. Use Curves.from_xarray for others.")
    if dataset.attrs.get("curves_format", FORMAT) > FORMAT:
        raise InputError("These curves were stored by a newer version of mfdlm-jax. Upgrade to read them.")
    try:
        return _restore(json.loads(dataset.attrs["curves"]), "", dataset, cls)
    except (KeyError, IndexError, TypeError, ValueError) as error:
        raise InputError(f"The stored curves are damaged ({type(error).__name__}: {error}).") from None


def _store(curves: CurveFields, prefix: str, variables: dict[str, Any]) -> dict[str, Any]:
    time = curves.time.to_numpy()
    variables[f"{prefix}times"] = (f"{prefix}step", time.view(np.int64) if time.dtype.kind == "M" else time)
    for i, (tau, values) in enumerate(zip(curves.tau, curves.values, strict=True)):
        point, cell = f"{prefix}point_{i}", f"{prefix}cell_{i}"
        variables[f"{prefix}tau_{i}"] = (point, tau)
        seen = ~np.isnan(values)
        if 0 < seen.mean() < 0.5:
            variables[f"{prefix}positions_{i}"] = (cell, np.flatnonzero(seen))
            variables[f"{prefix}values_{i}"] = (cell, values[seen])
        else:
            variables[f"{prefix}values_{i}"] = ((f"{prefix}layer", f"{prefix}step", point), values)
    info = curves.series_info
    return {
        "outcomes": curves.outcomes,
        "time_dtype": str(time.dtype),
        "calendar": asdict(curves._steps),
        "series": None if curves.series is None else _encode(curves.series),
        "series_info": None if info is None else [[name, _encode(pd.Index(info[name]))] for name in info],
        "tau_unit": curves.tau_unit,
        "attrs": curves.attrs,
        "levels": None if curves.levels is None else _store(curves.levels, f"{prefix}levels_", variables),
        "beside": {key: _store(own, f"{prefix}{key}_", variables) for key, own in curves.beside.items()},
    }


def _restore(header: dict[str, Any], prefix: str, dataset: Any, cls: type[Restored]) -> Restored:
    time = pd.Index(dataset[f"{prefix}times"].to_numpy().astype(header["time_dtype"]), name="time")
    series = None if header["series"] is None else _decode(header["series"]).rename("series")
    points, arrays = [], []
    for i in range(len(header["outcomes"])):
        tau, values = (np.array(dataset[f"{prefix}{part}_{i}"]) for part in ("tau", "values"))
        if values.ndim == 1:
            cells = values
            values = np.full((1 if series is None else len(series), len(time), len(tau)), np.nan)
            values.flat[dataset[f"{prefix}positions_{i}"].to_numpy()] = cells
        points.append(tau)
        arrays.append(values)
    info, levels = header["series_info"], header["levels"]
    return cls(
        outcomes=tuple(header["outcomes"]),
        tau=tuple(points),
        values=tuple(arrays),
        time=time,
        series=series,
        series_info=None
        if info is None
        else pd.DataFrame({k: _decode(v).array for k, v in info}, index=series),
        tau_unit=header["tau_unit"],
        attrs=header["attrs"],
        levels=None if levels is None else _restore(levels, f"{prefix}levels_", dataset, cls),
        _calendar=Calendar(**header["calendar"]),
        beside={
            key: _restore(own, f"{prefix}{key}_", dataset, cls)
            for key, own in header.get("beside", {}).items()
        },
    )


def _encode(labels: pd.Index) -> dict[str, Any]:
    if isinstance(labels, pd.CategoricalIndex):
        return {
            "categories": _encode(labels.categories),
            "codes": labels.codes.tolist(),
            "ordered": labels.ordered,
        }
    return {"dtype": str(labels.dtype), "items": [_plain(label) for label in labels]}


def _plain(label: Any) -> Any:
    if pd.isna(label) is True:
        return None
    label = label.item() if isinstance(label, np.generic) else label
    return label if isinstance(label, str | int | float) else str(label)


def _decode(stored: dict[str, Any]) -> pd.Index:
    if "categories" in stored:
        return pd.Index(
            pd.Categorical.from_codes(stored["codes"], _decode(stored["categories"]), stored["ordered"])
        )
    return pd.Index(stored["items"], dtype=stored["dtype"])
