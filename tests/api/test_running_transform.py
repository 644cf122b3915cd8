"""A centre and a scale that follow the curves: in the data, in fitted curves, in forecasts and in `mf.auto`."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import mfdlm_jax as mf
from mfdlm_jax.data.transforms import Transform
from tests.support.handmade import handmade, motionless
from tests.support.simulators import autoregression

HOURS = np.arange(0.0, 24, 3)
SHAPE = np.sin(HOURS / 24 * 2 * np.pi)


def prices(n_days, size=1.0, seed=0):
    random = np.random.default_rng(seed)
    swing = 2 + autoregression(0.4 * random.normal(size=(n_days, 1)), 0.7)
    return 30 + size * (swing * SHAPE + 0.3 * random.normal(size=(n_days, 8)))


def width(curve):
    return 2.5 * np.nanmean(abs(curve - np.nanmean(curve)))


def moved(centre, scale, curve):
    """A step of the manual's recursion, by hand."""
    shift = np.nanmean(np.arcsinh((curve - centre) / scale))
    return centre + 0.05 * scale * shift, scale * np.clip(width(curve) / scale, *np.exp([-1.5, 1.5])) ** 0.05


def located(values):
    """The centre and scale of each curve, and of the next."""
    path = [(np.nanmedian(values[:20]), np.median([width(curve) for curve in values[:20]]))]
    for curve in values:
        path.append(moved(*path[-1], curve))
    return np.array(path).T[..., None]


def test_each_curve_is_standardised_by_those_before_it():
    """Stored fits hold factors on this scale, so it can never change."""
    values = prices(60)
    values[30] *= 40
    values[40, 2] = np.nan
    data = mf.Curves.from_arrays(values, HOURS)
    centre, scale = located(values)
    fitted = Transform.of("running", data).apply(data).values[0][0]
    assert_allclose(fitted, np.arcsinh((values - centre[:-1]) / scale[:-1]))


def test_empty_and_flat_curves_leave_the_scale_alone():
    values = prices(40)
    values[25], values[26] = np.nan, 31.0
    running = Transform.of("running", mf.Curves.from_arrays(values, HOURS)).running
    assert np.ptp(running.scale[0, 25:28]) == 0 and running.centre[0, 25] == running.centre[0, 26]


def test_futures_that_are_too_wide_do_not_grow_without_end():
    """With a width of k scales, x = log(scale / last) follows 0.95 x + 0.05 (log k + 0.05 x), and settles."""
    transform = Transform.of("running", mf.Curves.from_arrays(prices(60), HOURS))
    k = 1.2
    standard = k * SHAPE / (2.5 * np.mean(abs(SHAPE)))
    futures = np.tile(np.arcsinh(standard), (1, 1, 400, 1, 1))
    curve = transform.inverse_ahead(futures, np.ones((1, 8), bool))[0, 0, -1, 0]
    scale = np.ptp(curve) / np.ptp(standard)
    assert_allclose(scale, transform.running.scale[0, -1, 0] * k ** (1 / 0.95), rtol=1e-6)


def test_futures_that_are_too_high_do_not_rise_without_end():
    """Flat curves u scales above the centre keep the scale.

    The centre settles d scales higher, where d = 0.95 d + 0.05 asinh(u + 0.05 d).
    """
    transform = Transform.of("running", mf.Curves.from_arrays(prices(60), HOURS))
    u = 0.3
    futures = np.full((1, 1, 400, 1, 8), np.arcsinh(u))
    value = transform.inverse_ahead(futures, np.ones((1, 8), bool))[0, 0, -1, 0, 0]
    d = (value - transform.running.centre[0, -1, 0]) / transform.running.scale[0, -1, 0] - u
    assert_allclose(d, np.arcsinh(u + 0.05 * d), rtol=1e-6)


@pytest.fixture(scope="module")
def steady():
    """Two series and outcomes whose curves are 0.4 SHAPE on the fitted scale, now and for ever."""
    sizes = {"a": (1, 3), "b": (10, 20)}
    values = {name: np.stack([prices(45, size, size) for size in own]) for name, own in sizes.items()}
    values["b"][1, 33, 4] = np.nan
    data = mf.Curves.from_arrays(values, HOURS)
    model = motionless(transform="running")
    return handmade(model, data.head(40), mean_values=0.4 * SHAPE), data


def continued(values, steps):
    """The manual's futures, by hand: a step takes centre and scale 5% of the way back, and then moves them."""
    centre, scale = last_centre, last_scale = located(values)[:, -1]
    curves = []
    for _ in range(steps):
        curves.append(centre + scale * np.sinh(0.4 * SHAPE))
        centre, scale = 0.95 * centre + 0.05 * last_centre, scale**0.95 * last_scale**0.05
        centre, scale = moved(centre, scale, curves[-1])
    return np.array(curves)


@pytest.mark.xdist_group("running")
def test_fitted_curves_come_back_by_their_own_centre_and_scale_after_storage_too(steady, tmp_path):
    fit, data = steady
    fit.save(tmp_path / "fit.nc")
    fit = mf.load(tmp_path / "fit.nc")
    centre, scale = located(data.values[1][1, :40])[:, :-1]
    expected = centre + scale * np.sinh(0.4 * SHAPE)
    cell = {"series": data.series[1], "outcome": "b"}
    assert_allclose(fit.curves().sel(cell).squeeze(), expected, atol=1e-3)
    assert_allclose(fit.predictive(**cell, time=data.time[33]).squeeze(), expected[33], atol=1e-3)
    assert_allclose(fit.fill_missing()["mean"].sel(cell)[33, 4], expected[33, 4], atol=1e-3)


@pytest.mark.xdist_group("running")
def test_new_and_simulated_curves_move_the_centre_and_scale(steady):
    fit, data = steady
    updated = fit.update(data.select(start=data.time[40]), draws=2)
    for start, length in ((fit, 40), (updated, 45)):
        forecast = start.forecast(3, tau=HOURS[2:4], draws=2)["mean"]
        for series, outcome in np.ndindex(2, 2):
            expected = continued(data.values[outcome][series, :length], 3)
            assert_allclose(forecast[series, :, outcome], expected[:, 2:4], atol=1e-3)


@pytest.mark.xdist_group("running")
def test_only_the_next_curve_can_be_given(steady):
    fit, data = steady
    cell = {"series": data.series[1], "outcome": "a", "time": data.time[40], "tau": 3.0}
    forecast = fit.forecast(2, given=pd.DataFrame([cell | {"value": 33.0}]), draws=2)
    assert_allclose(forecast["mean"].sel(cell), 33.0)
    with pytest.raises(mf.InputError, match=r"only the next time.*update"):
        fit.forecast(2, given=pd.DataFrame([cell | {"time": data.time[41], "value": 33.0}]), draws=2)


@pytest.mark.xdist_group("running")
def test_what_the_transform_cannot_do_is_refused_with_a_remedy(steady):
    fit, data = steady
    with pytest.raises(mf.InputError, match="Leave out diff"):
        fit.model.bind(data.diff())
    with pytest.raises(mf.InputError, match="Simulate with spikes"):
        fit.model.simulate(tau=HOURS, n_times=10)
    other = handmade(replace(fit.model, transform="spikes"), fit.data)
    with pytest.raises(mf.InputError, match=r"different transforms.*mf\.backtest"):
        mf.compare({"running": fit, "spikes": other})


def test_auto_takes_it_for_spikes_on_a_level_that_moves():
    spikes = 60 * (np.arange(400) % 97 == 50)[:, None] * (HOURS == 18)
    data = mf.Curves.from_arrays(prices(400) + spikes + np.arange(400)[:, None] / 20, HOURS)
    chosen = mf.auto(data, quiet=True)
    assert chosen.transform == "running" and isinstance(chosen.dynamics.volatility, mf.SharedVolatility)
