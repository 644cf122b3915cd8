"""Curves as pandas and xarray objects."""

from copy import deepcopy
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import xarray as xr

from mfdlm_jax.data.align import spread

if TYPE_CHECKING:
    from mfdlm_jax.data.curves import Curves


def to_frame(curves: "Curves") -> pd.DataFrame:
    """See `Curves.to_frame`."""
    frames = []
    for name, tau, values in zip(curves.outcomes, curves.tau, curves.values, strict=True):
        layer, step, point = np.nonzero(~np.isnan(values))
        columns = {} if curves.series is None else {"series": curves.series[layer]}
        columns |= {"outcome": name, "time": curves.time[step], "tau": tau[point]}
        frames.append(pd.DataFrame({**columns, "value": values[layer, step, point]}))
    return pd.concat(frames, ignore_index=True)


def to_xarray(curves: "Curves") -> xr.DataArray:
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
