"""Covariates that are curves, from the choice of a model to its forecasts and backtests."""

import sys
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import mfdlm_jax as mf
from mfdlm_jax.cli import main
from tests.support.handmade import handmade
from tests.support.simulators import autoregression

HOURS = np.arange(0.0, 24, 2)


def market(n_days=300):
    """Prices that fall with the wind at the same hour, are low on Sundays and bend with the heat; and a
    useless curve.
    """
    random, days = np.random.default_rng(0), pd.date_range("2021-01-01", periods=n_days)
    known = {
        name: random.normal(size=(n_days, 1)) + 0.5 * random.normal(size=(n_days, 12))
        for name in ("wind", "heat", "moon")
    }
    level = autoregression(0.3 * random.normal(size=(n_days, 1)), 0.7) - (days.day_of_week == 6)[:, None]
    price = (
        level
        - known["wind"]
        + abs(known["heat"].mean(1, keepdims=True))
        + 0.1 * random.normal(size=(n_days, 12))
    )
    return tuple(
        mf.Curves.from_arrays(values, HOURS, days, tau_unit="hours") for values in ({"price": price}, known)
    )


def test_auto_keeps_the_effects_that_there_are():
    data, known = market()
    chosen = mf.auto(data, covariates=known, quiet=True)
    regression = chosen.regression
    assert (regression.calendar, regression.curves, regression.bends) == (
        ("weekday",),
        ("wind", "heat"),
        ("heat",),
    )
    names = {"mf": mf, "covariates": known}
    exec(chosen.reasons, names)
    assert names["model"].regression.names == regression.names and chosen.transform is None


def test_only_a_curve_whose_scale_drifts_is_taken_over_its_running_mean():
    data, known = market(900)
    wind = known.select(outcomes="wind")
    steady = wind.values[0] - wind.values[0].min()
    chosen = [
        mf.auto(data, covariates=replace(wind, values=(values,)), quiet=True).regression.relative
        for values in (steady, steady * np.geomspace(1, 20, 900)[:, None])
    ]
    assert chosen == [None, ("wind",)]


def test_a_running_mean_looks_at_no_later_row_and_is_the_same_after_storage(tmp_path):
    data, known = market(41)
    wind = known.select(outcomes="wind")
    values = np.exp(wind.values[0][0])
    wind = replace(wind, values=(values[None],))
    weights = np.tril(0.5 ** (np.subtract.outer(np.arange(41), np.arange(41)) / 100))
    divided = replace(wind, values=((values / (weights @ values.mean(1) / weights.sum(1))[:, None])[None],))
    fits = []
    for regression in (mf.Regression(wind.head(40), False, relative="wind"), mf.Regression(divided, False)):
        model = mf.MFDLM(mf.SplineLoadings(1, knots=2), mf.AR(0, mean=False), regression=regression)
        effects = {"same_point_waves": [0.5, 0, 0, 0], "coefficients": np.ones((5, 1, 1))}
        fits.append(handmade(model, data.select(start=data.time[10]).head(30), **effects))
    fits[0].save(tmp_path / "fit.nc")
    assert_allclose(
        mf.load(tmp_path / "fit.nc").forecast(1, covariates=wind.select(start=wind.time[40]), draws=4)[
            "curves"
        ],
        fits[1].forecast(1, draws=4)["curves"],
    )


def test_auto_finds_spikes():
    data, _ = market()
    spiky = data.values[0] + 30 * (np.arange(300) % 97 == 50)[:, None]
    chosen = mf.auto(replace(data, values=(spiky,)), quiet=True)
    assert chosen.transform == "spikes" and isinstance(chosen.dynamics.volatility, mf.SharedVolatility)


@pytest.fixture(scope="module")
def known_fit():
    """Half the wind at the same point, a known effect of its level, and next to no noise."""
    data, known = market(41)
    wind = known.select(outcomes="wind")
    dynamics = mf.AR(0, mean=False, volatility=mf.ConstantVolatility(1e-6))
    model = mf.MFDLM(
        mf.SplineLoadings(1, knots=2), dynamics, mf.GaussianNoise(1e-6), mf.Regression(wind.head(40), False)
    )
    departures = wind.values[0][0] - wind.values[0][0, :40].mean(0)
    values = {
        "same_point_waves": [0.5 * departures[:40].std(), 0, 0, 0],
        "coefficients": np.eye(5)[0, :, None, None] * 2,
    }
    values["factors"] = 2 * departures[:40].mean(1)[:, None, None]
    fit = handmade(model, data.head(40), loadings=np.ones((12, 1)), **values)
    return fit, wind, 0.5 * departures + 2 * departures.mean(1, keepdims=True)


@pytest.mark.xdist_group("known wind")
def test_curves_and_forecasts_hold_both_effects_after_storage_too(known_fit, tmp_path):
    fit, wind, expected = known_fit
    fit.save(tmp_path / "fit.nc")
    for own in (fit, mf.load(tmp_path / "fit.nc")):
        assert_allclose(own.curves().squeeze(), expected[:40], atol=1e-4)
        assert_allclose(own.predictive().squeeze(), expected[:40], atol=1e-4)
        assert_allclose(
            own.forecast(1, covariates=wind, draws=4)["median"].squeeze(), expected[40], atol=1e-4
        )
    lines = mf.plots.effects(fit)[0, 0].lines
    assert_allclose(
        [line.get_ydata() for line in lines[:2]],
        np.outer([2.5, 0.5], np.full(12, wind.values[0][0, :40].std())),
        rtol=1e-4,
    )


@pytest.mark.xdist_group("known wind")
def test_a_missing_future_value_is_named_by_its_date(known_fit):
    fit, wind, _ = known_fit
    gap = wind.values[0].copy()
    gap[0, 40, 5] = np.nan
    for given in (None, replace(wind, values=(gap,))):
        with pytest.raises(mf.InputError, match="2021-02-10"):
            fit.forecast(1, covariates=given)


@pytest.mark.slow
@pytest.mark.ci
def test_the_command_beats_the_baselines_and_no_forecast_sees_later_data(tmp_path, monkeypatch, capsys):
    data, known = market(160)
    stamps = data.time.repeat(12) + pd.to_timedelta(np.tile(HOURS, 160), "h")
    columns = {
        name: x.ravel() for own in (data, known) for name, x in zip(own.outcomes, own.values, strict=True)
    }
    table = pd.DataFrame(columns, stamps.rename("time"))
    monkeypatch.chdir(tmp_path)
    (table[["price"]] + 0.01).to_csv("oracle.csv")

    def backtest(table):
        table.to_csv("a.csv")
        options = "--fold day --value-column price --covariate-columns wind,heat --auto --transform running"
        sampling = (
            "--origins 12 --refit-every 12 --chains 1 --warmup 100 --draws 100 --forecast-draws 100 --quiet"
        )
        monkeypatch.setattr(
            sys,
            "argv",
            f"mfdlm backtest a.csv {options} {sampling} --against oracle.csv --forecasts f.csv --out s.csv".split(),
        )
        with pytest.raises(SystemExit, match="0"):
            main()
        return pd.read_csv("f.csv", parse_dates=["origin"]), pd.read_csv("s.csv", index_col="method")

    forecasts, scores = backtest(table)
    assert (
        ",".join(forecasts) == "outcome,origin,step,time,tau,mean,median,lower,upper"
        and len(forecasts) == 144
    )
    assert scores["mae"]["model"] == pytest.approx(
        abs(forecasts["median"].to_numpy() - columns["price"][-144:]).mean()
    )
    assert (
        scores["mae"]["oracle"] == pytest.approx(0.01)
        and scores["mae"]["model"] < 0.5 * scores["mae"]["pca-ar"]
    )
    assert "Diebold-Mariano" in capsys.readouterr().out
    # Prices change after the sixth origin, and covariates after the day that it forecasts.
    table.iloc[-7 * 12 :, 0] *= 5
    table.iloc[-6 * 12 :, 1:] += 3
    changed = backtest(table)[0]
    pd.testing.assert_frame_equal(changed[:72], forecasts[:72])
    assert (changed["median"] != forecasts["median"])[72:].all()
