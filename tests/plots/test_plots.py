"""Plots show the fit's own numbers, on labelled axes, whatever its shape and names."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from matplotlib import dates, pyplot
from matplotlib.text import Text

import mfdlm_jax as mf
from tests.support.handmade import handmade
from tests.support.simulators import observe, small_data

NAMES = ("$x_$", "=1+1 <b>x</b> a/b Zürich", "_a")
pytestmark = pytest.mark.xdist_group("plots")


@pytest.fixture(autouse=True)
def close_figures():
    yield
    pyplot.close("all")


@pytest.fixture(scope="module")
def rich():
    """Every kind of variable, on changes, with names that matplotlib would take for markup."""
    random, per_time = np.random.default_rng(0), (20, 1, 19, 3, 2)
    data = replace(small_data(n_times=20, n_outcomes=3), outcomes=NAMES, tau_unit="$^$").diff()
    dynamics = mf.RegimeSwitching(linked=1, volatility=mf.StochasticVolatility())
    return handmade(
        mf.MFDLM(mf.SplineLoadings(2, knots=4), dynamics, mf.VolatileNoise()),
        data,
        2,
        10,
        factors=random.normal(size=per_time),
        log_variance=random.normal(size=per_time),
        regime=random.random(per_time) < 0.3,
        gamma=random.normal(size=(20, 3, 2)),
    )


@pytest.fixture(scope="module")
def bare():
    """One factor, outcome, chain and draw, with fixed hyperparameters, separate loadings and several series."""
    random = np.random.default_rng(1)
    factors = random.normal(size=(3, 8, 1, 1))
    loadings = mf.SplineLoadings(1, common=False, knots=2, smoothing=0.1)
    model = mf.MFDLM(loadings, mf.RandomWalk(volatility=mf.ConstantVolatility(1.0)), mf.GaussianNoise(0.1))
    return handmade(model, observe(random, factors, missing=0.2), factors=factors)


def shown(axes):
    """Every text as it is drawn. Drawing fails on a name that is read as a broken formula."""
    figure = axes.flat[0].figure
    figure.draw_without_rendering()
    texts = [text.get_text() for text in figure.findobj(Text)]
    assert not any("$" in text.replace(r"\$", "") for text in texts)
    return {text.replace(r"\$", "$") for text in texts}


def heights(collection):
    return collection.get_paths()[0].vertices[:, 1]


def mean(draws):
    return draws.mean(("chain", "draw"))


def test_factors_are_drawn_on_their_dates_with_their_intervals(rich):
    axes = mf.plots.factors(rich, start="2020-02", end="2020-03")
    assert axes.shape == (2, 3) and {*NAMES, "Date", "Factor 2"} <= shown(axes)
    draws = rich["factors"].sel(time=slice("2020-02", "2020-03"), outcome="_a", factor=2)
    np.testing.assert_allclose(
        axes[1, 2].lines[0].get_xydata().T, [dates.date2num(draws["time"]), mean(draws)]
    )
    assert heights(axes[1, 2].collections[0]).max() == draws.max(), "95% of 20 draws span them all"


def test_volatilities_are_standard_deviations(rich):
    (axes,) = mf.plots.volatilities(rich, outcome="_a", factor=2)
    expected = mean(np.exp(rich["log_variance"] / 2)).sel(outcome="_a", factor=2)
    np.testing.assert_allclose(axes[0].lines[0].get_ydata(), expected)
    assert "Noise sd" in shown(mf.plots.volatilities(rich, noise=True))


def test_slopes_and_regimes_leave_out_what_is_not_linked(rich):
    axes = mf.plots.slopes(rich)
    assert set(NAMES) & shown(axes) == set(NAMES[1:])
    np.testing.assert_allclose([line.get_ydata() for line in axes[0].lines[:2]], mean(rich["gamma"])[1:, :1])
    axes = mf.plots.regimes(rich)
    assert axes.shape == (1, 2)
    assert set(heights(axes[0, 1].collections[0])) == {0, *mean(rich["regime"])[:, 2, 0].to_numpy()}


def test_residuals_and_outliers_are_those_of_the_fit(rich):
    axes = mf.plots.residuals(rich, outcome=["_a"])
    np.testing.assert_allclose(axes[1, 0].lines[0].get_ydata(), mean(rich.residuals())[:, 2, 1])
    axes = mf.plots.outliers(rich, outcome="_a", level=0.9)
    assert axes.shape == (3, 1)
    assert set(heights(axes[2, 0].collections[0])) == {0, *rich.outliers(0.9)["aggregate"][1:, 2].to_numpy()}


def test_curves_are_drawn_over_tau(rich):
    axes = mf.plots.data(rich.data)
    assert {*NAMES, "$^$", "Change in _a", "Date"} <= shown(axes)
    np.testing.assert_array_equal([line.get_ydata() for line in axes[1].lines], rich.data.values[1][0])
    axes = mf.plots.data(rich, ["2020-01-17"], outcome="_a")
    assert "2020-01-17" in shown(axes)
    fitted, points = (line.get_ydata() for line in axes[0].lines)
    np.testing.assert_array_equal(points, rich.data.values[2][0, 1])
    expected = mean((rich["loadings"] * rich["factors"]).sum("factor")).isel(time=1, outcome=2)
    np.testing.assert_allclose(fitted[[0, -1]], expected[[0, -1]], atol=1e-6)
    tau, curve = mf.plots.loadings(rich, simultaneous=True)[0].lines[2].get_data()
    np.testing.assert_allclose(np.interp(rich.data.grid, tau, curve), mean(rich["loadings"])[:, 1], atol=1e-9)


def test_a_fan_continues_the_levels(rich):
    future = rich.forecast(3, draws=100)
    axes = mf.plots.forecast(rich, future, tau=[0.99], history=5)
    assert "$x_$, at 1 $^$" in shown(axes)
    past, ahead = axes[0, 1].lines
    levels = rich.data.levels.values[1][0, -5:, -1]
    np.testing.assert_array_equal(past.get_ydata(), levels)
    np.testing.assert_allclose(ahead.get_ydata(), [levels[-1], *future["mean"][:, 1, -1]])
    assert pd.Timestamp(ahead.get_xdata()[-1]) == rich.data.time[-1] + pd.Timedelta(weeks=3)


def test_forecast_curves_stand_beside_the_last_levels(rich):
    future = rich.forecast(3, draws=100)
    axes = mf.plots.forecast_curves(rich, future, steps=2, history=2)
    earlier, last, ahead = (line.get_ydata() for line in axes[1].lines)
    np.testing.assert_array_equal([earlier, last], rich.data.levels.values[1][0, -2:])
    np.testing.assert_allclose(ahead, future["mean"][1, 1])
    assert set(heights(axes[1].collections[0])) == {*future["lower"][1, 1].data, *future["upper"][1, 1].data}
    assert f"Forecast for {rich.data.time[-1] + pd.Timedelta(weeks=2):%Y-%m-%d}" in shown(axes)


def residuals_of(fit, outcome):
    fitted = mean((fit["loadings"] * fit["factors"]).sum("factor")).isel(outcome=outcome)
    return fit.data.values[outcome][0] - fitted.transpose("time", "tau").to_numpy()


def test_the_misfit_is_the_data_less_the_fitted_curves(rich):
    axes = mf.plots.misfit(rich)
    expected = residuals_of(rich, 1)
    by_tau, by_time, by_both = axes[:, 1]
    np.testing.assert_allclose(by_tau.lines[1].get_ydata(), expected.mean(0), atol=1e-6)
    np.testing.assert_allclose(by_time.lines[1].get_ydata(), expected.mean(1), atol=1e-6)
    np.testing.assert_allclose(by_both.collections[0].get_array(), expected.T, atol=1e-6)
    assert set(NAMES) <= shown(axes)


def test_a_panel_states_its_share_of_variance(rich):
    parts = (rich["loadings"] * rich["factors"]).isel(outcome=2).var("time")
    variances = mean(parts.mean("tau"))
    share = float(variances[1] / (variances.sum() + residuals_of(rich, 2).var()))
    axes = mf.plots.loading_panels(rich, outcome="_a", factor=2)
    assert f"Factor 2: {share:.1%} of variance" in shown(axes)


def test_a_mean_curve_and_a_noise_profile_get_panels(rich):
    profile = (1 + rich["loadings"].isel(factor=0, drop=True) ** 2) * rich["noise_sd"]
    posterior = rich.posterior.assign(mean_curve=-profile, noise_profile=profile)
    fit = replace(rich, groups=rich.groups | {"posterior": posterior})
    axes = mf.plots.loading_panels(fit)
    assert [ax.get_title() for ax in axes[2:]] == ["Mean curve", "Noise sd"] and set(NAMES) <= shown(axes)
    np.testing.assert_allclose(axes[3].lines[1].get_ydata(), mean(profile)[:, 1])
    upper = mf.plots.misfit(fit)[0, 1].lines[-1].get_ydata()
    np.testing.assert_allclose(upper, 1.6449 * mean(profile)[:, 1], rtol=1e-4)


def test_a_constant_persistence_is_shown_between_zero_and_one(rich):
    posterior = rich.posterior.assign(
        noise_persistence=0.9 + 0 * rich["loadings"].isel(factor=0, drop=True) * rich["noise_sd"]
    )
    axes = mf.plots.loading_panels(replace(rich, groups=rich.groups | {"posterior": posterior}))
    assert axes[-1].get_ylim() == (0, 1)


def test_axes_carry_the_users_names():
    attrs = {"time_name": "week ending", "value_name": "pH"}
    axes = mf.plots.data(replace(small_data(), tau_unit="hours", attrs=attrs))
    assert {"Time of day (hours)", "pH", "Week ending"} <= shown(axes)


def test_traces_show_the_chains_that_disagree(rich):
    draws = rich["factors"].copy()
    draws[1, :, 7, 0, 1] += 50
    axes = mf.plots.traces(rich, draws)
    (panel,) = [ax for ax in axes if ax.lines[1].get_ydata().mean() > 40]
    assert all(part in panel.get_title() for part in ("2020-02-28", "factor 2", r"\$x_\$"))
    assert {"Draw", "Chain"} <= shown(axes)


@pytest.mark.parametrize(
    "name",
    [
        "data",
        "loadings",
        "factors",
        "residuals",
        "outliers",
        "traces",
        "forecast",
        "forecast_curves",
        "loading_panels",
        "misfit",
    ],
)
def test_the_smallest_fit_is_drawn_on_the_users_axes(bare, name):
    arguments = (bare, 2) if "forecast" in name else (bare, [3]) if name == "data" else (bare,)
    count = getattr(mf.plots, name)(*arguments).size
    pyplot.close("all")
    given = pyplot.subplots(count)[1]
    axes = getattr(mf.plots, name)(*arguments, ax=given)
    assert axes.ravel().tolist() == np.ravel(given).tolist() and len(pyplot.get_fignums()) == 1
    assert shown(axes) and axes.flat[-1].get_xlabel()
    assert all(ax.has_data() and ax.get_ylabel() for ax in axes.flat)


def test_a_series_is_chosen_by_its_label(bare):
    axes = mf.plots.factors(bare, series=bare.data.series[2])
    np.testing.assert_array_equal(axes[0, 0].lines[0].get_ydata(), bare["factors"][0, 0, 2, :, 0, 0])


@pytest.mark.parametrize(
    ("name", "options", "message"),
    [
        ("factors", {"outcome": "z"}, "among 'a'"),
        ("loadings", {"factor": 0}, "among 1"),
        ("factors", {"series": 9}, "series must be"),
        ("factors", {"start": 99}, "nothing is left"),
        ("outliers", {"ax": [None]}, "2 x 1 panels"),
        ("volatilities", {}, "StochasticVolatility"),
        ("slopes", {}, "CommonTrend"),
        ("regimes", {}, "RegimeSwitching"),
        ("traces", {"variables": "nothing"}, "variables must be"),
        ("forecast", {"future": 0}, "horizon"),
        ("forecast_curves", {"future": 2, "steps": 3}, "steps must be among 1, 2"),
    ],
)
def test_mistakes_are_named(bare, name, options, message):
    with pytest.raises(mf.InputError, match=message):
        getattr(mf.plots, name)(bare, **options)
