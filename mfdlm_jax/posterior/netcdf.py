"""Writing datasets as NetCDF-4: an HDF5 file whose axes are dimension scales.

xarray encodes the values, and reads the file with h5netcdf. Writing with h5netcdf takes eight times as long for a small
fit, which is a quarter of a batch's time. netCDF4 is as fast as this, but its wheels often clash with h5py's.
"""

from collections.abc import Mapping
from typing import Any

import h5py
import numpy as np
import xarray as xr
from xarray.conventions import cf_encoder, encode_dataset_coordinates

from mfdlm_jax.files import FilePath, replacing

#: How the format marks an axis without labels, and a variable that has an axis's name but is not its labels.
_UNLABELLED = "This is a netCDF dimension but not a netCDF variable.{:10}"
_NAMESAKE = "_nc4_non_coord_"


def write_groups(path: FilePath, groups: Mapping[str, xr.Dataset]) -> None:
    """Write all groups, of which "/" is the root, or leave `path` as it was."""
    with replacing(path) as temporary, h5py.File(temporary, "w", track_order=True) as file:
        for name, dataset in groups.items():
            _write_group(file if name == "/" else file.create_group(name, track_order=True), dataset)


def _write_group(group: Any, dataset: xr.Dataset) -> None:
    variables, attributes = cf_encoder(*encode_dataset_coordinates(dataset))
    group.attrs.update(attributes)
    scales = {}
    for axis, size in dataset.sizes.items():
        if axis in variables and variables[axis].dims == (axis,):
            scales[axis] = _write_variable(group, str(axis), variables.pop(axis))
            scales[axis].make_scale(axis)
        else:
            scales[axis] = group.create_dataset(axis, (size,), ">f4", track_order=True)
            scales[axis].make_scale(_UNLABELLED.format(size))
    for name, variable in variables.items():
        written = _write_variable(group, f"{_NAMESAKE}{name}" if name in scales else name, variable)
        for place, axis in enumerate(variable.dims):
            written.dims[place].attach_scale(scales[axis])


def _write_variable(group: Any, name: str, variable: xr.Variable) -> Any:
    values = np.asarray(variable)
    if values.dtype.kind in "OU":
        values = values.astype(h5py.string_dtype())
    written = group.create_dataset(name, data=values, track_order=True)
    written.attrs.update(variable.attrs)
    return written
