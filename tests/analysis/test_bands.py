"""Bands against known distributions."""

import numpy as np
import pytest
import xarray as xr
from scipy.stats import norm

import mfdlm_jax as mf


def labelled(values):
    return xr.DataArray(values, {"tau": np.arange(values.shape[2]) / 2}, ("chain", "draw", "tau", "factor"))


def test_a_pointwise_band_is_the_shortest_interval():
    draws = labelled(np.random.default_rng(0).exponential(size=(4, 10_000, 3, 2)))
    band = mf.band(draws.transpose("tau", "draw", "factor", "chain"), 0.9)
    assert band["mean"].dims == ("tau", "factor") and band["tau"].equals(draws["tau"])
    np.testing.assert_allclose(band["lower"], 0, atol=0.002)
    np.testing.assert_allclose(band["upper"], np.log(10), atol=4.5 * 3 / 200)
    np.testing.assert_allclose(band[["mean", "sd"]].to_dataarray(), 1, atol=4.5 * 1.5 / 200)


@pytest.mark.parametrize(("over", "count"), [("tau", 8), (["tau", "factor"], 16)])
def test_a_simultaneous_band_of_independent_normals_is_sidaks(over, count):
    values = np.random.default_rng(1).normal(size=(2, 20_000, 10, 2)) * np.arange(10)[:, None] + 0.1
    values[:, :, 1] = np.nan
    band = mf.band(labelled(values), simultaneous=over)
    width = (band["upper"] - band["lower"]) / 2
    np.testing.assert_allclose((width / band["sd"])[2:], norm.ppf((1 + 0.95 ** (1 / count)) / 2), atol=0.035)
    np.testing.assert_allclose(width[0], 0, atol=1e-9)
    assert band.isel(tau=1).to_dataarray().isnull().all()


def test_one_draw_is_its_own_band():
    for over in (None, "tau"):
        band = mf.band(labelled(np.full((1, 1, 2, 1), 3.0)), simultaneous=over)
        assert band.to_dataarray().isel(tau=0, factor=0).to_numpy().tolist() == [3, 0, 3, 3]


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        (lambda x: x.to_numpy(), {}, "DataArray"),
        (lambda x: x[0, 0], {}, "draw"),
        (lambda x: x[:, :0], {}, "no draws"),
        (lambda x: x, {"probability": 95}, "between 0 and 1"),
        (lambda x: x, {"simultaneous": "time"}, "Choose among"),
    ],
)
def test_mistakes_are_named(change, options, message):
    with pytest.raises(mf.InputError, match=message):
        mf.band(change(labelled(np.zeros((1, 2, 2, 1)))), **options)
