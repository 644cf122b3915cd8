"""Curves that start where the last one ended: in the data, in fitted curves, in forecasts and in `mf.auto`."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.signal import lfilter
from statsmodels.tsa.holtwinters import SimpleExpSmoothing

import mfdlm_jax as mf
from mfdlm_jax.data.transforms import Transform
from tests.support.handmade import handmade, motionless
from tests.support.simulators import small_data

MONTHS = np.arange(1.0, 13)
SEASON = np.sin(MONTHS / 12 * 2 * np.pi)
WEIGHT = 0.3


def folded(n_years, seed=0, noise=0.0):
    """A monthly random walk with drift and seasons."""
    random = np.random.default_rng(seed)
    walk = np.cumsum(0.2 + random.normal(size=12 * n_years)).reshape(n_years, 12)
    return 200 + walk + 5 * SEASON + noise * random.normal(size=walk.shape)


def levels(values, n_fitted):
    """The level before each curve and after the last, by statsmodels' smoothing of the series less its trend."""
    fitted = values[:n_fitted]
    shape, growth = fitted.mean(0) - fitted.mean(), np.diff(fitted.mean(1)).mean()
    trend = growth * np.arange(-1, len(values))
    series = (values - shape - trend[1:, None]).ravel()
    smoother = SimpleExpSmoothing(series, initialization_method="known", initial_level=fitted[0].mean())
    return np.r_[fitted[0].mean(), smoother.fit(WEIGHT, optimized=False).level[11::12]] + trend


def changing_shapes(values, n_fitted, weights):
    """What is taken off each curve and the next, by Holt and Winters' recursion one month at a time."""
    fitted, discount = values[:n_fitted], (1 - weights[1]) ** np.arange(n_fitted)
    first = shape = np.average(fitted - fitted.mean(1, keepdims=True), 0, discount)
    growth, carried = np.diff(fitted.mean(1)).mean(), []
    level = fitted[0].mean() - growth
    for curve in values:
        carried.append(level + shape - first)
        level += growth
        for value, season in zip(curve, shape, strict=True):
            level += weights[0] * (value - season - level)
        shape = shape + weights[1] * (curve - curve.mean() - shape)
    return np.array([*carried, level + shape - first])


def carry_of(values, weights):
    return Transform.of(None, mf.Curves.from_arrays(values, MONTHS), weights).carry_over


def test_each_curve_is_fitted_less_the_smoothed_level_before_it():
    """Stored fits hold factors on this scale, so it can never change."""
    data = mf.Curves.from_arrays(folded(20), MONTHS)
    logs = np.log(data.values[0][0])
    fitted = Transform.of("log", data, WEIGHT).apply(data).values[0][0]
    assert_allclose(fitted, logs - levels(logs, 20)[:-1, None])


@pytest.mark.parametrize("weights", [WEIGHT, (WEIGHT, 0.2)])
def test_missing_points_and_curves_leave_a_steady_series_on_its_line(weights):
    values = np.arange(120.0).reshape(10, 12) + SEASON
    expected = carry_of(values, weights).carried
    values[0], values[4], values[6, 3], values[9, 5:] = np.nan, np.nan, np.nan, np.nan
    assert_allclose(carry_of(values, weights).carried, expected, atol=1e-3)


@pytest.fixture(scope="module")
def steady():
    """Two series whose logs lie 0.02 + 0.1 SEASON above the last level, now and for ever."""
    values = folded(25)
    data = mf.Curves.from_arrays({"a": np.stack([values, 3 * values])}, MONTHS)
    model = motionless(transform="log", carry_over=WEIGHT)
    return handmade(model, data.head(20), mean_values=0.02 + 0.1 * SEASON), data


@pytest.mark.xdist_group("carry_over")
def test_fitted_curves_come_back_by_their_own_level_after_storage_too(steady, tmp_path):
    fit, data = steady
    fit.save(tmp_path / "fit.nc")
    expected = levels(np.log(data.values[0][1, :20]), 20)[:-1, None] + 0.02 + 0.1 * SEASON
    for model in (None, fit.model):
        curves = mf.load(tmp_path / "fit.nc", model).curves().sel(series=data.series[1])
        assert_allclose(np.log(curves.squeeze()), expected, atol=1e-5)


@pytest.mark.xdist_group("carry_over")
def test_new_and_simulated_curves_move_the_level(steady):
    fit, data = steady
    updated = fit.update(data.select(start=data.time[20]), draws=2)
    for start, length in ((fit, 20), (updated, 25)):
        forecast = start.forecast(3, tau=MONTHS[2:4], draws=2)["mean"]
        for series in range(2):
            logs = np.log(data.values[0][series, :length])
            for _ in range(3):
                logs = np.vstack([logs, levels(logs, 20)[-1] + 0.02 + 0.1 * SEASON])
            assert_allclose(np.log(forecast[series, :, 0]), logs[-3:, 2:4], atol=1e-5)


def test_a_shape_that_changes_is_carried_through_storage_updates_and_futures(tmp_path):
    weights, values = (WEIGHT, 0.2), folded(25) + np.outer(np.arange(25), SEASON)
    data, departure = mf.Curves.from_arrays({"a": values}, MONTHS), 2 + 3 * SEASON
    handmade(motionless(carry_over=weights), data.head(20), mean_values=departure).save(tmp_path / "fit.nc")
    fit = mf.load(tmp_path / "fit.nc")
    assert_allclose(
        fit.curves().squeeze(), changing_shapes(values[:20], 20, weights)[:-1] + departure, atol=1e-4
    )
    updated = fit.update(data.select(start=data.time[20]), draws=2)
    for _ in range(3):
        values = np.vstack([values, changing_shapes(values, 20, weights)[-1] + departure])
    assert_allclose(updated.forecast(3, draws=2)["mean"].squeeze(), values[-3:], atol=1e-4)
    cell = {"outcome": "a", "time": data.time[20], "tau": 3.0}
    assert_allclose(
        fit.forecast(1, given=pd.DataFrame([cell | {"value": 70.0}]), draws=2)["mean"].sel(cell), 70.0
    )


def test_between_points_the_carry_over_is_interpolated():
    carry = carry_of(folded(20), (WEIGHT, 0.4))
    tau = np.array([1.0, 2.25, 12.0])
    assert_allclose(carry.at(carry.time, 0, 7, 0, tau), np.interp(tau, MONTHS, carry.carried[0, 7, 0]))


def test_an_unfinished_last_curve_widens_the_forecast_by_what_its_end_may_be():
    """With white departures of sd 1 and all weight on the last point, the variance is 1, or 2 if that is missing."""
    dynamics = mf.AR(0, mean=False, volatility=mf.ConstantVolatility(1e-8))
    model = mf.MFDLM(mf.SplineLoadings(1, knots=2), dynamics, mf.GaussianNoise(1.0), carry_over=1)
    values = folded(10)
    for variance, december in ((1, values[-1, -1]), (2, np.nan)):
        values[-1, -1] = december
        sd = handmade(model, mf.Curves.from_arrays(values, MONTHS)).forecast(1, draws=4000)["sd"]
        assert_allclose(sd**2, variance, rtol=4 * (2 / 4000) ** 0.5)


@pytest.mark.xdist_group("carry_over")
def test_only_the_next_curve_can_be_given(steady):
    fit, data = steady
    cell = {"series": data.series[1], "outcome": "a", "time": data.time[20], "tau": 3.0}
    forecast = fit.forecast(2, given=pd.DataFrame([cell | {"value": 700.0}]), draws=2)
    assert_allclose(forecast["mean"].sel(cell), 700.0)
    with pytest.raises(mf.InputError, match=r"carry_over.*only the next time.*update"):
        fit.forecast(2, given=pd.DataFrame([cell | {"time": data.time[21], "value": 700.0}]), draws=2)


@pytest.mark.xdist_group("carry_over")
def test_what_a_carry_cannot_do_is_refused_with_a_remedy(steady):
    fit, data = steady
    with pytest.raises(mf.InputError, match="neither changes nor counts"):
        fit.model.bind(data.diff())
    with pytest.raises(mf.InputError, match="Simulate without it"):
        fit.model.simulate(tau=MONTHS, n_times=10)
    for wrong in (1.5, (0.5, -0.1), (0.1, 0.2, 0.3), "0.5"):
        with pytest.raises(mf.InputError, match="from 0 to 1"):
            replace(fit.model, carry_over=wrong)
    other = handmade(replace(fit.model, carry_over=None), fit.data)
    with pytest.raises(mf.InputError, match=r"different transforms.*mf\.backtest"):
        mf.compare({"with": fit, "without": other})


def test_auto_takes_it_for_a_folded_walk_and_prints_it():
    data = mf.Curves.from_arrays(folded(90), MONTHS)
    chosen = mf.auto(data, quiet=True)
    assert chosen.carry_over == (1, 0.1) and isinstance(chosen.dynamics, mf.AR | mf.LaggedVAR)
    assert "carry_over=(1.0, 0.1)" in chosen.reasons
    assert mf.auto(data, quiet=True, carry_over=0).carry_over is None


def test_it_comes_with_a_volatility_unless_that_is_refused():
    data = mf.Curves.from_arrays(folded(30), MONTHS)
    assert isinstance(mf.auto(data, quiet=True).dynamics.volatility, mf.SharedVolatility)
    assert isinstance(mf.auto(data, quiet=True, volatility=False).dynamics.volatility, mf.ConstantVolatility)


def test_a_long_series_can_show_that_it_needs_no_volatility():
    chosen = mf.auto(mf.Curves.from_arrays(folded(200), MONTHS), carry_over=1, quiet=True)
    assert isinstance(chosen.dynamics.volatility, mf.ConstantVolatility)


def test_auto_takes_it_though_each_january_brings_a_jump():
    jumps = 3 * np.random.default_rng(1).normal(size=(90, 1)).cumsum(0)
    assert mf.auto(mf.Curves.from_arrays(folded(90) + jumps, MONTHS), quiet=True).carry_over[0] >= 0.7


def test_auto_lets_seasons_change_that_do():
    seasons = 3 * np.random.default_rng(1).normal(size=(90, 1)).cumsum(0) * np.cos(np.pi * MONTHS / 2 - 0.8)
    chosen = mf.auto(mf.Curves.from_arrays(folded(90, noise=1) + seasons, MONTHS), quiet=True)
    assert chosen.carry_over[1] > 0.1 and f"carry_over={chosen.carry_over}" in chosen.reasons


def shifted_whole(seed=0):
    """Noisy curves that wander all at once, as death rates do. They seem to join, and are far from a line."""
    random = np.random.default_rng(seed)
    return random.normal(size=(90, 1)).cumsum(0) + 2 * random.normal(size=(90, 12))


@pytest.mark.parametrize(
    "values",
    [
        folded(90)[:, ::-1],
        folded(90, noise=10),
        np.random.default_rng(0).normal(size=(90, 12)) + SEASON,
        shifted_whole(),
        lfilter([1], [1, -0.9], np.random.default_rng(1).normal(size=90 * 12)).reshape(90, 12),
    ],
    ids=[
        "curves that do not join",
        "mostly noise",
        "no wandering",
        "curves that wander whole",
        "a level that returns",
    ],
)
def test_auto_leaves_it_out_otherwise(values):
    assert mf.auto(mf.Curves.from_arrays(values, MONTHS), quiet=True).carry_over is None


def test_auto_seldom_takes_an_autoregression_of_whole_curves_for_one():
    assert sum(bool(mf.auto(small_data(seed), quiet=True).carry_over) for seed in range(12)) <= 1
