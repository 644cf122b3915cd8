"""The writer of stored files, beside xarray's own."""

import os

import numpy as np
import pandas as pd
import pytest
import xarray as xr

from mfdlm_jax.posterior.netcdf import _PatientFile, write_groups
from tests.support.disk import full_beyond

DATASETS = {
    "numbers": xr.Dataset(
        {
            "gappy": (("a", "b"), [[1.0, np.nan, np.inf], [0.0, -2.0, 3.0]], {"judged": "strictly"}),
            "single": (("b", "a"), np.arange(6, dtype="f4").reshape(3, 2).T.copy().T),
            "bytes": ("b", np.array([0, 128, 255], np.uint8)),
            "flags": ("a", [True, False]),
            "flag": True,
            "scalar": 2**62 + 1,
        },
        {"a": [0.5, 1.5]},
        {"seconds": 0.25, "count": 3, "empty": "", "long": "τ" * 100_000, "list": [1, 2]},
    ),
    "labels": xr.Dataset(
        {"x": (("outcome", "time"), np.ones((3, 2)))},
        {
            "outcome": ["Île", "a/b", ""],
            "group": ("outcome", np.array(["n", "s", "s"], object)),
            "time": pd.to_datetime(["1500-01-01 00:00", "2500-01-01 12:30"]).as_unit("us"),
            "wait": ("time", pd.to_timedelta([1, 2], "h")),
        },
    ),
    "empty axes": xr.Dataset({"x": (("a", "b"), np.ones((2, 0))), "y": ("c", [])}, {"c": np.zeros(0, int)}),
    "namesake": xr.Dataset({"x": ("lag", [1.0, 2.0]), "lag": ("b", [1.0, 2.0, 3.0])}),
    "nothing": xr.Dataset(),
}


def opened(path, group):
    dates = xr.coders.CFDatetimeCoder(time_unit="us")
    return xr.load_dataset(path, group=group, engine="h5netcdf", decode_times=dates, decode_timedelta=True)


@pytest.mark.parametrize("group", ["/", "inner"])
@pytest.mark.parametrize("name", DATASETS)
def test_it_reads_back_as_xarrays_own_file_does(name, group, tmp_path):
    write_groups(tmp_path / "own.nc", {group: DATASETS[name]})
    DATASETS[name].to_netcdf(tmp_path / "theirs.nc", group=group, engine="h5netcdf")
    own, theirs = (opened(tmp_path / file, group) for file in ("own.nc", "theirs.nc"))
    xr.testing.assert_identical(own, theirs)
    assert list(own.data_vars) == list(theirs.data_vars)
    assert all(own[variable].dtype == theirs[variable].dtype for variable in own.variables)
    write_groups(tmp_path / "again.nc", {group: own})
    xr.testing.assert_identical(opened(tmp_path / "again.nc", group), theirs)


def test_a_device_is_written_to():
    write_groups(os.devnull, {"/": DATASETS["numbers"]})
    assert not os.path.isfile(os.devnull)


@pytest.mark.parametrize("room", [0, 3, 6])
def test_what_a_full_disk_refused_is_read_back_and_zeros_beyond_it(room, tmp_path):
    buffer = bytearray(b"?" * 10)
    with (
        pytest.raises(OSError, match="too large"),
        _PatientFile(tmp_path / "file") as file,
        full_beyond(room),
    ):
        for place, data in [(0, b"abcde"), (7, b"fg"), (2, b"XY")]:
            file.seek(place)
            file.write(data)
        file.seek(1)
        file.readinto(buffer)
    assert buffer == b"bXYe\0\0fg\0\0"
