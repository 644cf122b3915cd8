"""The files of central banks as they are served, against pandas told exactly how to read each."""

import numpy as np
import pandas as pd
import pytest

from mfdlm_jax.data import align_covariates, mixed_scales, read_covariates, read_curves

H15 = [1, 3, 6, 12, 24, 36, 60, 84, 120, 240, 360]


def assert_holds(curves, frame, tau):
    frame = frame.set_axis(pd.to_datetime(frame.index)).dropna(how="all").sort_index()
    found = pd.DataFrame(curves.values[0][0], curves.time).dropna(how="all")
    assert curves.tau[0].tolist() == list(tau)
    assert curves.tau_unit == "months"
    assert list(found.index) == list(frame.index)
    np.testing.assert_allclose(found, frame.to_numpy(float), rtol=1e-12)


@pytest.mark.parametrize(
    ("name", "settings", "tau"),
    [
        ("FRB_H15.csv", {"skiprows": 5, "na_values": "ND"}, H15),
        ("fred_DGS10_dot.csv", {"na_values": "."}, [120]),
        ("ecb_data_portal_SR_10Y.csv", {"usecols": [0, 2]}, [120]),
        ("treasury_daily_par_2024.csv", {}, sorted([2, 4, *H15])),
        ("boc_zero_curve_head.csv", {"na_values": " na", "usecols": range(121)}, range(3, 361, 3)),
    ],
)
def test_downloads(name, settings, tau, real_data):
    path = real_data / "downloads" / name
    assert_holds(read_curves(path), pd.read_csv(path, index_col=0, **settings), tau)


@pytest.mark.parametrize(
    ("sheet", "tau"), [("3. spot, short end", range(1, 61)), ("4. spot curve", range(6, 481, 6))]
)
def test_the_bank_of_england_workbook(sheet, tau, real_data):
    path = real_data / "downloads" / "boe_GLC_nominal_daily_current_month.xlsx"
    assert_holds(
        read_curves(path, sheet=sheet), pd.read_excel(path, sheet, header=None, skiprows=5, index_col=0), tau
    )


def test_the_four_economies(real_data):
    curves = read_curves(
        [real_data / "yields" / f"{name}.csv" for name in ("fed", "boe", "ecb", "boc")]
    ).diff()
    assert [values.shape for values in curves.values] == [(1, 490, n) for n in (11, 100, 358, 120)]
    assert mixed_scales(curves) is None
    curves.check_usable()


def test_the_daily_release_resamples_to_the_weekly_file(real_data):
    weekly = read_curves(real_data / "yields" / "fed.csv")
    found = read_curves(
        real_data / "downloads" / "FRB_H15.csv", resample="week", start="2004-09-10", end="2014-01"
    )
    assert found.time.equals(weekly.time)
    assert np.nanmedian(np.abs(found.values[0] - weekly.values[0])) == 0


def test_electricity(real_data):
    curves = read_curves(real_data / "electricity" / "demand.csv")
    path = real_data / "electricity" / "holidays.csv"
    assert curves.values[0].shape == (1, 1095, 48)
    np.testing.assert_array_equal(
        align_covariates(read_covariates(path), curves.time), pd.read_csv(path, index_col=0)
    )
