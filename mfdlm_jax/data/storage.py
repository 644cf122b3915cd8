"""Curves as an xarray Dataset that NetCDF holds without loss.

Variables are numeric and named by position. Names and labels may be any text, and are JSON in an attribute.
"""

import json
from dataclasses import asdict
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import xarray as xr

from mfdlm_jax.data.calendar import Calendar
from mfdlm_jax.errors import InputError

if TYPE_CHECKING:
    from mfdlm_jax.data.curves import Curves

FORMAT = 1


def to_dataset(curves: "Curves") -> xr.Dataset:
    variables: dict[str, Any] = {}
    header = _store(curves, "", variables)
    return xr.Dataset(variables, attrs={"curves_format": FORMAT, "curves": json.dumps(header)})


def from_dataset(dataset: Any, cls: type["Curves"]) -> "Curves":
    if "curves" not in dataset.attrs:
        raise InputError("This dataset was not made by Curves.to_dataset. Use Curves.from_xarray for others.")
    if dataset.attrs.get("curves_format", FORMAT) > FORMAT:
        raise InputError("These curves were stored by a newer version of mfdlm-jax. Upgrade to read them.")
    try:
        return _restore(json.loads(dataset.attrs["curves"]), "", dataset, cls)
    except (KeyError, IndexError, TypeError, ValueError) as error:
        raise InputError(f"The stored curves are damaged ({type(error).__name__}: {error}).") from None


def _store(curves: "Curves", prefix: str, variables: dict[str, Any]) -> dict[str, Any]:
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
    }


def _restore(header: dict[str, Any], prefix: str, dataset: Any, cls: type["Curves"]) -> "Curves":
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
