"""What follows from a fit of counts, of weighted cells, or of shared factors."""

import runpy
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import mfdlm_jax as mf
from tests.support.catalogue import CASES
from tests.support.handmade import handmade
from tests.support.simulators import TAU, small_data

STILL = mf.AR(0, mean=False, volatility=mf.ConstantVolatility(1e-6))
SPLINES = mf.SplineLoadings(2, knots=4)
DRAWS = 4000


def test_forecast_rates_are_log_normal_and_have_poisson_noise_only_with_exposures(rng):
    data = mf.Curves.from_arrays(rng.poisson(5, (10, len(TAU))), TAU).with_exposures(5.0)
    fit = handmade(mf.MFDLM(SPLINES, STILL, mf.GaussianNoise(0.3)), data)
    mean, variance = np.exp(0.3**2 / 2), np.exp(0.3**2) * np.expm1(0.3**2)
    for exposures, extra in ((None, 0), (4.0, mean / 4)):
        rates = fit.forecast(1, exposures=exposures, draws=DRAWS)["curves"]
        assert_allclose([rates.mean(), rates.var()], [mean, variance + extra], rtol=10 / rates.size**0.5)


def test_a_forecast_keeps_the_latest_weight_of_each_point():
    weights = np.where(np.arange(40)[:, None] < 39, 1.0, np.geomspace(1, 100, len(TAU)))
    fit = handmade(mf.MFDLM(SPLINES, STILL, mf.GaussianNoise(2.0)), small_data().with_weights(weights))
    assert_allclose(
        fit.forecast(1, draws=DRAWS)["sd"][0, 0], 2 / np.sqrt(weights[-1]), rtol=4 / np.sqrt(2 * DRAWS)
    )


def test_outcomes_that_share_factors_stay_together():
    dynamics = mf.SharedFactors(mf.RandomWalk(volatility=mf.ConstantVolatility(1.0)), ar=0.6, sd=0.4)
    fit = handmade(mf.MFDLM(SPLINES, dynamics), small_data(), departure_scale=1.0, common_factors=0.0)
    far = fit.forecast(50, draws=DRAWS)["factors"].isel(time=-1)
    assert_allclose([far.var(), far.diff("outcome").var()], [50.25, 0.5], rtol=4 / np.sqrt(DRAWS))


def test_common_factors_refuse_a_covariance_across_outcomes():
    with pytest.raises(mf.InputError, match="Wishart relates outcomes"):
        mf.SharedFactors(mf.RandomWalk(volatility=mf.Wishart()))


def test_auto_shares_factors_within_groups_only_if_outcomes_move_together(rng):
    names = [f"{state} {sex}" for state in "ABCDEF" for sex in ("female", "male")]
    walks = rng.normal(size=(14, 50, 1)).cumsum(1) * np.sin(3 * TAU)

    def chosen(curves):
        data = mf.Curves.from_arrays(
            {name: x + 0.2 * rng.normal(size=x.shape) for name, x in zip(names, curves, strict=False)}, TAU
        )
        return mf.auto(data, quiet=True).dynamics

    together = chosen([3 * walks[0] + 0.5 * walks[1 + at % 2] for at in range(12)])
    assert isinstance(together, mf.SharedFactors) and together.grouping == "last"
    assert not isinstance(chosen(walks), mf.SharedFactors)


def test_a_few_outcomes_share_factors_only_if_they_have_one_trend(rng):
    def chosen(drift, own):
        common = (drift + rng.normal(size=(50, 1))).cumsum(0)
        paths = common + own * rng.normal(size=(3, 50, 1)).cumsum(1)
        values = paths * np.sin(3 * TAU) + 0.3 * rng.normal(size=(3, 50, len(TAU)))
        return type(
            mf.auto(mf.Curves.from_arrays(dict(zip("abc", values, strict=True)), TAU), quiet=True).dynamics
        )

    assert chosen(drift=1, own=0.1) is mf.SharedFactors
    assert mf.SharedFactors not in (chosen(drift=0, own=0.1), chosen(drift=1, own=4))


def test_life_expectancy_under_a_constant_force_is_its_inverse():
    life_expectancy = runpy.run_path(str(Path(__file__).parents[2] / "models" / "mortality.py"))[
        "life_expectancy"
    ]
    assert_allclose(life_expectancy(xr.DataArray([0.02] * 4, {"tau": [0, 1, 5, 10]})), 50)
    assert_allclose(life_expectancy(xr.DataArray([0.0, 0.5], {"tau": [0, 10]})), [12, 2], rtol=1e-4)


@pytest.mark.slow
@pytest.mark.ci
@pytest.mark.xdist_group("counts_with_shared_factors")
def test_a_fit_of_counts_is_stored_reported_and_updated(tmp_path):
    model, data, _ = CASES["counts_with_shared_factors"]()
    mf.fit(model, data.head(37), chains=2, warmup=200, draws=100, progress=False).save(tmp_path / "fit.nc")
    fit = mf.load(tmp_path / "fit.nc")
    fit.report(tmp_path / "fit.html")
    assert np.isfinite(fit.dic()["dic"])
    truth, exposures = data.to_xarray()[-1], data.beside["exposures"]
    updated = (
        fit.update(data.select(37, 38), draws=200).forecast(1, exposures=exposures, draws=200).isel(time=0)
    )
    stale = fit.forecast(3, draws=200).isel(time=-1)
    errors = [float(abs(np.log(own["median"] / truth)).mean()) for own in (updated, stale)]
    assert errors[0] < errors[1] and ((updated["lower"] <= truth) & (truth <= updated["upper"])).mean() > 0.85
