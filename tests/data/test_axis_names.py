"""The names of points, times and values reach the attributes from files, frames and arrays."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import mfdlm_jax as mf
from mfdlm_jax.data.axis_names import tau_name


def names(curves):
    return tuple(curves.attrs.get(f"{axis}_name") for axis in ("time", "tau", "value"))


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("year,0,1\n1990,1,2\n1991,3,4\n", ("year", None, None)),
        ("year/age,0,1\n1990,1,2\n1991,3,4\n", ("year", "age", None)),
        ("Tenor,3,6\n2020-01-03,1,2\n2020-01-10,3,4\n", (None, "Tenor", None)),
        ("year,age,Deaths (%)\n1990,0,1\n1990,1,2\n1991,0,3\n1991,1,4\n", ("year", "age", "Deaths (%)")),
        ("time,tau,value\n0,0,1\n0,1,2\n1,0,3\n1,1,4\n", (None, None, None)),
    ],
)
def test_the_headers_of_a_file_survive_slicing_and_storage(text, expected, tmp_path):
    (tmp_path / "a.csv").write_text(text)
    curves = mf.read_curves(tmp_path / "a.csv").diff().head(1)
    curves.to_dataset().to_netcdf(tmp_path / "a.nc", engine="h5netcdf")
    assert names(mf.Curves.from_dataset(xr.load_dataset(tmp_path / "a.nc"))) == expected


def test_frames_name_their_axes_unless_they_disagree_or_are_overruled():
    frame = pd.DataFrame(np.eye(2), pd.Index([1990, 1991], name="year"), pd.Index([0, 1], name="age"))
    assert names(mf.Curves.from_pandas(frame)) == ("year", "age", None)
    assert names(mf.Curves.from_pandas(frame, attrs={"tau_name": "Alter"})) == ("year", "Alter", None)
    other = frame.rename_axis(columns="depth")
    assert names(mf.Curves.from_pandas({"a": frame, "b": other})) == ("year", None, None)


def test_an_array_gives_its_dimensions_and_units():
    array = xr.DataArray(np.eye(2), {"day": [0, 1], "depth": [5, 10]}, name="salt", attrs={"units": "g/kg"})
    assert names(mf.Curves.from_xarray(array, time="day", tau="depth")) == ("day", "depth", "salt (g/kg)")


@pytest.mark.parametrize(
    ("header", "unit", "expected"),
    [
        ("Term (years)", "months", "Term"),
        ("tenor_in_years", "months", "tenor"),
        ("years", "months", "maturity"),
        ("terms", "months", "terms"),
        ("", "Hz", "frequency"),
        ("month", None, "month"),
    ],
)
def test_a_header_loses_a_unit_that_was_converted(header, unit, expected):
    assert tau_name({"tau_name": header}, unit) == expected
