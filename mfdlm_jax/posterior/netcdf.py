"""Writing datasets as NetCDF-4: an HDF5 file whose axes are dimension scales.

xarray encodes the values, and reads the file with h5netcdf. Writing with h5netcdf takes four times as long for a small
fit, which is a quarter of a batch's time. netCDF4 is as fast as this, but its wheels often clash with h5py's.
"""

import errno
import io
from collections.abc import Mapping
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import h5py
import numpy as np
import xarray as xr
from xarray.conventions import cf_encoder, encode_dataset_coordinates

from mfdlm_jax.files import FilePath, replacing

#: How the format marks an axis without labels, and a variable that has an axis's name but is not its labels.
_UNLABELLED = "This is a netCDF dimension but not a netCDF variable.{:10}"
_NAMESAKE = "_nc4_non_coord_"


class _PatientFile(io.FileIO):
    """A file that keeps an error of writing until it is left: told of a full disk, HDF5 can crash the process.

    HDF5 also reads back what it wrote, and follows the addresses that it finds. So what the disk refuses is kept.
    """

    def __init__(self, path: FilePath) -> None:
        super().__init__(path, "w+")
        self.error: OSError | None = None
        self.refused: list[tuple[int, bytes]] = []

    def write(self, data: Any) -> int:
        left = memoryview(data)
        try:
            while len(left) and not self.error:
                left = left[super().write(left) :]
        except OSError as error:
            self.error = error
        if len(left):
            self.refused.append((self.tell(), bytes(left)))
        return len(data)

    def readinto(self, buffer: Any) -> int:
        wanted, start = memoryview(buffer), self.tell()
        wanted[:] = bytes(len(wanted))  # Beyond the file's end HDF5 expects zeros, and h5py supplies none.
        super().readinto(wanted)
        for place, data in self.refused:
            first, last = max(start, place), min(start + len(wanted), place + len(data))
            if first < last:
                wanted[first - start : last - start] = data[first - place : last - place]
        return len(wanted)

    def truncate(self, size: int | None = None) -> int:
        try:
            return super().truncate(size)
        except OSError as error:
            if error.errno != errno.EINVAL:  # A device has no size.
                self.error = self.error or error
            return 0

    def __exit__(self, *_: object) -> None:
        self.close()
        if self.error:
            raise self.error


def write_groups(path: FilePath, groups: Mapping[str, xr.Dataset]) -> None:
    """Write all groups, of which "/" is the root, or leave `path` as it was."""
    # Ctrl-C reaches the main thread only, and so cannot make a write of HDF5's fail either.
    with replacing(path) as temporary, ThreadPoolExecutor(1) as pool:
        pool.submit(_write_file, temporary, groups).result()


def _write_file(path: FilePath, groups: Mapping[str, xr.Dataset]) -> None:
    with _PatientFile(path) as stream, h5py.File(stream, "w", track_order=True) as file:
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
