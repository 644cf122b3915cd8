import dataclasses
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
import xarray as xr

from mfdlm_jax.data import Curves, describe, mixed_scales
from mfdlm_jax.errors import InputError

nan = np.nan
FRIDAYS = pd.date_range("2024-01-05", periods=6, freq="7D")
NAMES = ["=1+1", "<b>x</b>", "a/b", "$x_$", "Zürich"]


def noise(*shape, seed=0):
    return np.random.default_rng(seed).normal(size=shape)


@pytest.fixture
def panel():
    return Curves.from_arrays(
        {"a": noise(3, 6, 4), "b": noise(3, 6, 2, seed=1)},
        {"a": [1, 2, 3, 4], "b": [2, 9]},
        FRIDAYS,
        series=["z", "x", "y"],
        series_info={"subject": ["s1", "s1", "s2"], "dose": [1, 2, 3]},
        tau_unit="Hz",
        attrs={"note": ["kept", 1]},
    )


def test_the_data_layer_does_not_import_jax():
    code = "import sys, mfdlm_jax.data; sys.exit('jax' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0


def test_points_and_times_are_sorted_with_their_values():
    curves = Curves.from_arrays([[1, 2], [3, 4]], tau=[9, 5], time=[1, 0])
    assert curves.tau[0].tolist() == [5, 9]
    assert curves.values[0].tolist() == [[[4, 3], [2, 1]]]
    assert curves.series is None


@pytest.mark.parametrize("hidden", [0, 1e9, np.inf])
def test_masked_cells_are_missing_whatever_they_hold(hidden):
    masked = np.ma.array([[1, hidden], [3, 4]], mask=[[0, 1], [0, 0]])
    for values in (masked, [masked], list(masked)):
        np.testing.assert_array_equal(Curves.from_arrays(values, [1, 2]).values[0], [[[1, nan], [3, 4]]])


def test_curves_are_immutable_and_own_their_data():
    values = noise(3, 2)
    curves = Curves.from_arrays(values, [1, 2])
    values[:] = 0
    assert curves.values[0].all()
    with pytest.raises(ValueError, match="read-only"):
        curves.values[0][0, 0, 0] = 1
    with pytest.raises(dataclasses.FrozenInstanceError):
        curves.tau_unit = "Hz"


def test_shorter_series_are_padded_at_the_end():
    curves = Curves.from_arrays([[[1, 2]], [[3, 4], [5, 6]]], [1, 2])
    np.testing.assert_array_equal(curves.values[0], [[[1, 2], [nan, nan]], [[3, 4], [5, 6]]])


def test_points_may_change_over_time():
    curves = Curves.from_arrays([[1, 2], [nan, nan], [3, nan]], tau=[[0.2, 0.1], [nan, nan], [0.5, nan]])
    assert curves.tau[0].tolist() == [0.1, 0.2, 0.5]
    np.testing.assert_array_equal(curves.values[0][0], [[2, 1, nan], [nan] * 3, [nan, nan, 3]])


@pytest.mark.parametrize(
    ("values", "tau", "message"),
    [
        ({"uk": [[1, np.inf], [2, 3]]}, [3, 6], "'uk' is infinite at time 0, tau 6"),
        ({"uk": noise(3, 10)}, [1, 2, 3], r"'uk' has shape \(3, 10\); expected .* \(10, 3\).*transposed"),
        ({"uk": np.full((3, 2), nan)}, [1, 2], "'uk' is empty"),
        ({"uk": np.empty((0, 2))}, [1, 2], "'uk' is empty"),
        ({"uk": noise(3)}, [1, 2, 3], r"expected \(time, point\)"),
        ({"uk": noise(3, 2)}, [1, 1], "tau = 1 twice"),
        ({"uk": noise(3, 2)}, {"us": [1, 2]}, "no entry for outcome 'uk'"),
        ({"uk": [["a", "b"]]}, [1, 2], "real numbers"),
        ({"uk": noise(3, 2), "us": noise(4, 2)}, [1, 2], "number of times"),
    ],
)
def test_unusable_arrays_are_refused(values, tau, message):
    with pytest.raises(InputError, match=message):
        Curves.from_arrays(values, tau)


@pytest.mark.parametrize(
    ("values", "message"),
    [
        (np.ones((4, 2)), "'y' is constant at 1"),
        ([[1, 2], [1, 2], [1, nan]], "'y' is constant"),
        ([[1, 2]], "1 time step"),
        ([[1, 2], [nan, nan]], "observed at one time"),
        ([[1, nan], [2, nan]], "one distinct point"),
    ],
)
def test_check_usable(values, message):
    with pytest.raises(InputError, match=message):
        Curves.from_arrays(values, [1, 2]).check_usable()


def test_a_stuck_point_and_moving_points_are_usable():
    Curves.from_arrays([[0, 1], [0, 2], [0, 2]], [1, 2]).check_usable()
    moving = Curves.from_arrays(noise(5, 3), noise(5, 3, seed=1))
    moving.check_usable()
    with pytest.raises(InputError, match="twice in a row"):
        moving.diff().check_usable()


def test_diff_keeps_the_levels_and_head_does_not_look_ahead(panel, assert_same):
    changes = panel.diff()
    np.testing.assert_array_equal(changes.values[1], panel.values[1][:, 1:] - panel.values[1][:, :-1])
    assert changes.time[0] == FRIDAYS[1]
    assert_same(changes.head(2), panel.head(3).diff())
    assert_same(changes.select(start=FRIDAYS[3]), panel.select(start=FRIDAYS[2]).diff())


def test_select(panel):
    chosen = panel.select("2024-01-10", "2024-01", outcomes="b", series=["y", "z"])
    np.testing.assert_array_equal(chosen.values[0], panel.values[1][[2, 0], 1:4])
    assert chosen.series_info["dose"].to_dict() == {"y": 3, "z": 1}
    assert chosen.attrs == {"note": ["kept", 1]}
    assert list(panel.select(series=panel.series_info["subject"] == "s1").series) == ["z", "x"]
    assert panel.select(series="x").series is None
    for mistake in (
        {"outcomes": "c"},
        {"series": "w"},
        {"start": "2030"},
        {"end": "soon"},
        {"end": "1/2/2024"},
    ):
        with pytest.raises(InputError):
            panel.select(**mistake)


def test_append_restores_what_was_split(panel, assert_same):
    later = panel.select(start=FRIDAYS[3], outcomes=["b", "a"], series=["x", "y", "z"])
    assert_same(panel.head(3).append(later), panel)
    assert_same(panel.head(3).diff().append(later.diff()), panel.diff())
    assert_same(panel.diff().head(2).append(panel.diff().select(start=FRIDAYS[3])), panel.diff())
    skipped = panel.head(2).append(later)
    assert len(skipped.time) == 6
    assert np.isnan(skipped.values[0][:, 2]).all()


def test_append_refuses_what_does_not_follow(panel):
    with pytest.raises(InputError, match="not after 2024-01-19"):
        panel.head(3).append(panel)
    with pytest.raises(InputError, match="Changes and levels"):
        panel.head(3).diff().append(panel.select(start=FRIDAYS[3]))
    daily = Curves.from_arrays(noise(10, 2), [1, 2], pd.bdate_range("2023-12-01", periods=10))
    with pytest.raises(InputError, match="do not continue the calendar"):
        daily.append(Curves.from_arrays(noise(6, 2), [1, 2], FRIDAYS))


def test_frames_and_xarray_round_trip(panel, assert_same):
    assert list(panel.to_frame()) == ["series", "outcome", "time", "tau", "value"]
    assert_same(Curves.from_pandas(panel.to_frame(), tau_unit="Hz"), panel)
    array = panel.to_xarray()
    assert array["tau"].values.tolist() == panel.grid.tolist() == [1, 2, 3, 4, 9]
    for source in (array, array.transpose(), array.to_dataset("outcome")):
        again = Curves.from_xarray(source)
        assert_same(again, panel)
        assert again.series_info.to_dict() == panel.series_info.to_dict()


def test_wide_frames(assert_same):
    frame = pd.DataFrame(noise(6, 2), FRIDAYS, ["10Y", "3 Mo"])
    expected = Curves.from_arrays(frame.to_numpy(), [120, 3], FRIDAYS, "uk", tau_unit="months")
    with_column = frame.rename_axis("Date").reset_index()
    for wide in (frame, frame[::-1], with_column, frame.astype("Float64"), frame.tz_localize("Asia/Tokyo")):
        assert_same(Curves.from_pandas({"uk": wide}), expected)
    assert_same(Curves.from_pandas(pd.concat({"uk": frame}, axis=1)), expected)
    assert_same(Curves.from_pandas({"uk": with_column.melt("Date")}), expected)
    assert_same(Curves.from_pandas({"uk": frame.set_axis(["a", "b"], axis=1)}, tau=["10Y", "3M"]), expected)
    with pytest.raises(InputError, match="transposed"):
        Curves.from_pandas(frame.T)


def test_frames_with_numbers_for_times():
    plain = Curves.from_pandas(pd.DataFrame([[1.0, 2], [3, 4]], columns=[0.5, 0]))
    assert (plain.time.tolist(), plain.values[0].tolist()) == ([0, 1], [[[2, 1], [4, 3]]])
    index = pd.MultiIndex.from_product([["s", "t"], [0.25, 0.75]], names=["trial", "bin"])
    trials = Curves.from_pandas(pd.DataFrame(np.arange(8.0).reshape(4, 2), index, [4, 8]))
    assert (list(trials.series), trials.time.tolist()) == (["s", "t"], [0.25, 0.75])
    np.testing.assert_array_equal(trials.values[0].ravel(), np.arange(8))


def test_a_long_frame_with_its_own_names():
    frame = pd.DataFrame({"k": [0, 0, 1], "x": [1, 2, 1], "load": [1.0, 2, 3], "heat": [4.0, 5, 6]})
    curves = Curves.from_pandas(frame, time="k", tau="x", value=["load", "heat"])
    assert curves.outcomes == ("load", "heat")
    np.testing.assert_array_equal(curves.values[1][0], [[4, 5], [6, nan]])


def test_storage_loses_nothing(tmp_path, assert_same):
    info = pd.DataFrame(
        {"a/b": pd.Categorical(["hi", "lo"]), "on": [True, False], "day": FRIDAYS[:2], "w": [nan, 1.5]}
    )
    month_ends = pd.bdate_range("2024-01-01", periods=4, freq="BME")
    values = {name: noise(2, 4, 3, seed=i) for i, name in enumerate(NAMES)}
    curves = Curves.from_arrays(
        values,
        [1, 2, 3],
        month_ends,
        series=["ü", "1"],
        series_info=info,
        tau_unit="µm",
        attrs={"x": {"y": 1}},
    ).diff()
    curves.to_dataset().to_netcdf(tmp_path / "c.nc", engine="h5netcdf")
    again = Curves.from_dataset(xr.load_dataset(tmp_path / "c.nc", engine="h5netcdf"))
    assert_same(again, curves)
    pd.testing.assert_frame_equal(again.series_info, curves.series_info)
    assert again.attrs == {"x": {"y": 1}}
    assert again.future_times(2).equals(curves.future_times(2))


def test_storage_is_compact_when_every_curve_has_its_own_points(assert_same):
    curves = Curves.from_arrays(noise(200, 5), noise(200, 5, seed=1), np.arange(200) / 8)
    assert curves.to_dataset().nbytes < 30 * 200 * 5
    assert_same(Curves.from_dataset(curves.to_dataset()), curves)
    with pytest.raises(InputError, match="newer version"):
        Curves.from_dataset(curves.to_dataset().assign_attrs(curves_format=99))


def test_mixed_scales_are_judged_on_levels():
    percent = 4 + noise(20, 3) / 10
    assert mixed_scales(Curves.from_arrays({"us": percent, "jp": percent / 5}, [1, 2, 3])) is None
    mixed = Curves.from_arrays({"us": percent, "ca": percent / 100}, [1, 2, 3]).diff()
    assert "'us'" in mixed_scales(mixed)
    assert "100 times those of 'ca'" in describe(mixed)
