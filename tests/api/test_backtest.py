"""Scores and baselines against known answers, and backtests that must not see the future."""

import sys
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy.integrate import quad
from scipy.stats import norm

import mfdlm_jax as mf
from mfdlm_jax.analysis.forecast import baselines, scores
from mfdlm_jax.cli import main
from tests.support.catalogue import MATURITIES, nelson_siegel_curves
from tests.support.simulators import TAU, autoregression, small_data, small_model, waves

small = pytest.mark.xdist_group("small")
#: With 48 steps, each window has the 40 of the shared small fit.
PLAN = {"horizons": (1, 2), "origins": 7, "refit_every": 4, "forecast_draws": 200}
SHORT = {"chains": 1, "warmup": 100, "draws": 100, "progress": False}


def test_crps_is_its_defining_integral():
    observed = np.array([-1.0, 2.5, 6.0])
    expected = [
        quad(lambda x: norm.cdf(x, 1, 2) ** 2, -30, y)[0] + quad(lambda x: norm.sf(x, 1, 2) ** 2, y, 30)[0]
        for y in observed
    ]
    exact = scores.of_normal(np.ones(3), np.full(3, 2.0), observed)
    np.testing.assert_allclose(exact.crps, expected)
    assert exact.covered.tolist() == [True, True, False]
    few = scores.of_draws(np.random.default_rng(0).normal(1, 2, size=(4, 40_000, 1)), observed)
    np.testing.assert_allclose(few.crps.mean(0), expected, atol=4.5 / 200)
    assert scores.of_normal(np.ones(1), np.zeros(1), np.array([3.0])).crps == 2


def test_intervals_from_few_draws_cover_at_their_rate():
    draws = np.random.default_rng(1).exponential(size=(80, 50_000))
    assert scores.of_draws(draws[1:], draws[0]).covered.mean() == pytest.approx(0.95, abs=0.0045)


@pytest.mark.parametrize(
    ("name", "differenced"),
    [("random-walk", False), ("pca-ar", False), ("pca-ar", True), ("nelson-siegel", False)],
)
def test_a_baseline_recovers_the_process_that_it_assumes(name, differenced):
    tau, loadings = (
        (MATURITIES, nelson_siegel_curves(MATURITIES, [0.06])) if "nelson" in name else (TAU, waves())
    )
    memory, size = 1.0 if name == "random-walk" else 0.7, loadings.shape[1]
    factors = autoregression(np.random.default_rng(2).normal(size=(20_000, size)), memory)
    curves = factors @ loadings.T
    if differenced:
        curves = curves.cumsum(0)
        mean, variance = curves[-1] + (memory + memory**2) * loadings @ factors[-1], 1 + (1 + memory) ** 2
    else:
        mean, variance = memory**2 * curves[-1], 1 + memory**2
    curves[:3] = curves[100] = curves[200, 4] = np.nan
    sd = np.sqrt(variance * (loadings**2).sum(1))
    found = baselines.predict(name, baselines.Window(tau, curves[None], differenced, size), 2)
    np.testing.assert_allclose(found[0][0], mean, atol=0.06 * sd.max())
    np.testing.assert_allclose(found[1], sd, atol=0.03 * sd.max())


def recorded(data, monkeypatch):
    """The backtest, and every forecast that it scored."""
    forecasts = []
    with monkeypatch.context() as patch:
        for score in (scores.of_draws, scores.of_normal):

            def spy(*arguments, score=score):
                forecasts.append(np.concatenate([part.ravel() for part in arguments[:-1]]))
                return score(*arguments)

            patch.setattr(scores, score.__name__, spy)
        return mf.backtest(small_model(), data, **PLAN, **SHORT), forecasts


@small
@pytest.mark.parametrize("differenced", [False, True])
def test_later_data_change_no_forecast(differenced, monkeypatch):
    levels = small_data(n_times=48 + differenced)
    # The six origins before the change include both refits, and updates after each.
    later = (np.arange(len(levels.time)) >= len(levels.time) - 3)[:, None]
    changed = replace(
        levels, values=tuple(np.where(later, 50 * values + 400, values) for values in levels.values)
    )
    (result, first), (_, second) = (
        recorded(data.diff() if differenced else data, monkeypatch) for data in (levels, changed)
    )
    same = np.reshape([np.array_equal(a, b) for a, b in zip(first, second, strict=True)], (7, -1))
    assert same[:6].all() and not same[6].any()

    assert list(result.refits.index) == list(levels.time[[-9, -5]])
    summary, values = result.summary(), levels.values[1][0]
    assert summary.loc[("b", 2, "random-walk"), "rmse"] == pytest.approx(
        np.sqrt(((values[-7:] - values[-9:-2]) ** 2).mean())
    )
    assert summary["origins"].eq(7).all() and len(summary) == 2 * 2 * 3
    pooled = result.summary([])
    assert (
        pooled.loc["model", "crps"] < 1.15 * pooled["crps"].min() and pooled.loc["model", "coverage"] > 0.85
    )


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"origins": 100}, "need 111 time steps, and the data have 40"),
        ({"window": 39}, "window of 39"),
        ({"horizons": []}, "horizons"),
        ({"refit_every": 0}, "refit_every"),
        ({"baselines": ["arima"]}, "'random-walk'"),
        ({"sweeps": 3}, "no settings"),
    ],
)
def test_mistakes_are_named(options, message):
    with pytest.raises(mf.InputError, match=message):
        mf.backtest(small_model(), small_data(), **{"origins": 5, "progress": False} | options)


@small
def test_the_command_prints_and_writes_the_table(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    small_data(n_times=48).to_frame().to_csv("data.csv", index=False)
    (tmp_path / "small.py").write_text(
        "from tests.support.simulators import small_model\nmodel = small_model()\n"
    )
    command = (
        "mfdlm backtest data.csv --model small.py --horizons 1,2 --origins 7 --refit-every 4 --forecast-draws 200 "
        "--chains 1 --warmup 100 --draws 100 --out table.csv"
    )
    monkeypatch.setattr(sys, "argv", command.split())
    monkeypatch.setattr("warnings.showwarning", None)
    with pytest.raises(SystemExit) as stopped:
        main()
    assert stopped.value.code == 0 and "pca-ar" in capsys.readouterr().out
    expected = mf.backtest(small_model(), mf.read_curves("data.csv"), **PLAN, **SHORT).summary()
    table = pd.read_csv("table.csv")
    assert list(table) == ["outcome", "horizon", "method", "rmse", "crps", "coverage", "origins"]
    np.testing.assert_allclose(table.iloc[:, 3:], expected)
