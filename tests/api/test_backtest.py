"""Scores and baselines against known answers, and backtests that must not see the future."""

import sys
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy.integrate import quad
from scipy.stats import lognorm, norm

import mfdlm_jax as mf
from mfdlm_jax.analysis.forecast import baselines, scores
from mfdlm_jax.api import backtesting
from mfdlm_jax.cli import main
from tests.support.catalogue import MATURITIES, nelson_siegel_curves
from tests.support.handmade import handmade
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
    shocks = np.random.default_rng(0).normal(0, 2, size=(2, 40_000, 1)).repeat(2, axis=0)
    mirrored = scores.of_draws(1 + shocks * np.reshape([1, -1, 1, -1], (4, 1, 1)), observed)
    np.testing.assert_allclose(mirrored.crps.mean(0), expected, atol=4.5 / 200)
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


def test_a_transformed_normal_is_scored_as_the_lognormal():
    law = lognorm(0.6, scale=np.exp(1))
    observed = np.array([0.5, 3.0, 12.0])
    expected = [
        quad(lambda x: law.cdf(x) ** 2, 0, y)[0] + quad(lambda x: law.sf(x) ** 2, y, 200)[0] for y in observed
    ]
    found = scores.of_transformed_normal(np.ones(3), np.full(3, 0.6), np.exp, observed)
    np.testing.assert_allclose(found.crps, expected, rtol=2e-3)
    np.testing.assert_allclose(found.squared_error, (law.mean() - observed) ** 2)
    assert found.covered.tolist() == [False, True, False]


def test_lee_carter_starts_from_the_fitted_curve():
    curves = np.random.default_rng(3).normal(size=(30, 6)).cumsum(0)
    left, singular, right = np.linalg.svd(curves - curves.mean(0))
    index = singular[0] * left[:, 0]
    expected = curves.mean(0) + (index[-1] + 20 * (index[-1] - index[0]) / 29) * right[0]
    window = baselines.Window(np.arange(6.0), curves[None], False, 3)
    np.testing.assert_allclose(baselines.predict("lee-carter", window, 20)[0][0], expected)


@pytest.mark.parametrize(
    ("name", "n_times", "differenced"),
    [
        *((name, 20, False) for name in baselines.BASELINES),
        *((name, n_times, False) for name in ("drift", "mean", "lee-carter") for n_times in (37, 400)),
        ("pca-ar", 20, True),
    ],
)
def test_a_baseline_knows_its_error_twenty_steps_ahead(name, n_times, differenced):
    """On its own process, the stated variance is that of the errors. Only an AR(1) leaves out its estimation."""
    random = np.random.default_rng(4)
    shocks = random.normal(size=(600, n_times + 20, 1))
    paths = {
        "random-walk": shocks.cumsum(1),
        "drift": (shocks + 1).cumsum(1),
        "lee-carter": (shocks + 1).cumsum(1),
    }
    curves = paths.get(name, shocks.cumsum(1) if differenced else shocks) * np.ones(5)
    errors, variances = [], []
    for curve in curves:
        window = baselines.Window(np.arange(1.0, 6), curve[None, :n_times], differenced, 1)
        mean, sd = baselines.predict(name, window, 20)
        errors.append(curve[-1] - mean[0])
        variances.append(sd**2)
    ratio = np.mean(np.square(errors)) / np.mean(variances)
    assert 0.75 < ratio < (2.6 if differenced else 1.3)


@pytest.fixture
def unsampled(monkeypatch):
    """Fits are handmade."""

    class Batch(dict):
        errors = property(lambda _: {})

    def fit_batch(model, windows, **_):
        return Batch({name: handmade(model, window) for name, window in windows.items()})

    monkeypatch.setattr(backtesting, "fit_batch", fit_batch)


def test_a_function_chooses_from_each_window_and_scores_are_in_the_users_units(unsampled, capsys):
    logs = small_data(n_times=42)
    data = replace(logs, values=tuple(np.exp(values / 10) for values in logs.values))
    windows = []

    def choose(window):
        windows.append(window.time)
        return replace(small_model(), transform="log", reasons="# A reason.")

    result = mf.backtest(choose, data, horizons=20, origins=2, refit_every=1, forecast_draws=10)
    assert [list(time) for time in windows] == [list(data.time[:21]), list(data.time[1:22])]
    assert capsys.readouterr().out.count("# A reason.") == 1
    assert list(result.summary([]).index) == ["model", "random-walk", "pca-ar", "drift", "mean", "lee-carter"]
    assert repr(result).count("The fit up to") == 2 and result.refits["verdict"].iloc[0][:30] in repr(result)

    past = logs.values[0][0, :21] / 10
    variance = past.var(0, ddof=1) * (1 + 1 / 21)
    errors = np.exp(past.mean(0) + variance / 2) - data.values[0][0, 40]
    thirds = result.summary(["origin", "outcome", "third"]).xs("mean", level="method")
    expected = [np.sqrt(np.mean(part**2)) for part in np.array_split(errors, 3)]
    np.testing.assert_allclose(thirds.loc[(data.time[20], "a"), "rmse"], expected)
    whole = result.scores.query("outcome == 'a' and method == 'mean'").iloc[0]
    assert whole["squared_error"] == pytest.approx(np.mean(errors**2)) and whole["cells"] == len(errors)


def test_the_updates_of_a_short_window_have_one_length_and_so_one_program(unsampled, monkeypatch):
    steps = []

    def refreshed(recent, *_):
        steps.append(list(recent.bound.data.time))
        return recent

    monkeypatch.setattr(backtesting, "refreshed", refreshed)
    data = small_data(n_times=25)
    mf.backtest(small_model(), data, origins=4, forecast_draws=10, progress=False)
    assert steps == [list(data.time[start : start + 22]) for start in range(3)]


@pytest.mark.parametrize(
    ("n_times", "horizon", "window", "expected"),
    [(111, 1, None, (100, 11)), (60, 1, None, (20, 40)), (57, 20, None, (1, 37)), (60, 1, 50, (10, 50))],
)
def test_short_data_get_fewer_origins(n_times, horizon, window, expected):
    ends, length = backtesting._plan(n_times, horizon, 100, 1, window)
    assert (len(ends), length) == expected and ends[-1] == n_times - horizon


@pytest.mark.parametrize("model", [mf.AR(), mf.MFDLM, "auto", lambda window: None])
def test_what_is_no_model_is_refused(model):
    with pytest.raises(mf.InputError, match="MFDLM"):
        mf.backtest(model, small_data(), progress=False)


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
        ({"origins": 99}, "need 109 time steps, and the data have 40"),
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
    assert list(table) == ["outcome", "horizon", "method", "rmse", "crps", "coverage", "origins", "mae"]
    np.testing.assert_allclose(table.iloc[:, 3:], expected)


def test_diebold_mariano_is_a_t_test_with_newey_and_wests_variance():
    import statsmodels.api as sm

    differences = 0.2 + autoregression(np.random.default_rng(0).normal(size=(300, 1)), 0.4)[:, 0]
    theirs = sm.OLS(differences, np.ones(300)).fit(
        cov_type="HAC", cov_kwds={"maxlags": 6, "use_correction": True}, use_t=True
    )
    np.testing.assert_allclose(scores.diebold_mariano(differences, 1), (theirs.tvalues[0], theirs.pvalues[0]))
