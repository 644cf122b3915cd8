"""An effect of the year of birth: its estimate, and its way through counts, curves, forecasts and `mf.auto`."""

import itertools
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import null_space
from scipy.ndimage import gaussian_filter1d

import mfdlm_jax as mf
from mfdlm_jax.data import cohort
from mfdlm_jax.data.transforms import Transform
from tests.support.handmade import handmade, motionless

YEARS, AGES = np.arange(1980, 2005), np.arange(40.0, 80)


def wave(born):
    return 0.1 * np.sin(born / 3)


def log_rates(size=1.0, seed=0, years=YEARS, ages=AGES):
    random = np.random.default_rng(seed)
    period = np.cumsum(random.normal(-0.02, 0.02, len(years)))[:, None]
    noise = 0.02 * random.normal(size=(len(years), len(ages)))
    return 0.09 * ages - 10 + period + size * wave(years[:, None] - ages) + noise


def curves(values, years=YEARS):
    return mf.Curves.from_arrays(values, AGES, years)


def test_the_estimate_is_the_posterior_mean_of_a_dense_gaussian_at_the_best_sizes():
    """Stored fits hold factors less this estimate, so it can never change."""
    years, ages = YEARS[:10], AGES[:8]
    values, time = log_rates(years=years, ages=ages), np.arange(10)
    squares = np.diff(values, 2, axis=0).var(0) / 6
    noise = np.array([squares[max(age - 2, 0) : age + 3].mean() for age in range(8)])
    sums = np.tri(10)
    in_time = np.outer(time, time) + sums @ sums.T + 0.17 * sums @ 0.95 ** abs(time[:, None] - time) @ sums.T
    trend = np.kron(in_time, 0.5 + 0.5 * np.exp(-((ages[:, None] - ages) ** 2) / 800))
    born = (years[:, None] - ages).ravel()
    gaps, unit = abs(born[:, None] - born) / 15, np.median(noise**0.5) ** 2
    contrasts = null_space(np.tile(np.eye(8), 10)).T
    target = contrasts @ values.ravel()

    def solved(powers):
        steps, smooth, single = unit * 4.0 ** np.array(powers)
        effect = smooth * (1 + gaps) * np.exp(-gaps) + single * (gaps == 0)
        total = contrasts @ (steps * trend + effect + np.diag(np.tile(noise, 10))) @ contrasts.T
        weights = np.linalg.solve(total, target)
        return len(target) * np.log(target @ weights) + np.linalg.slogdet(total)[
            1
        ], effect @ contrasts.T @ weights

    grid = itertools.product(np.arange(-2, 2.1, 0.5), np.arange(0, 6.1, 0.5), np.arange(-6, 1.1, 0.5))
    found = cohort.estimate(values[None], pd.Index(years), ages)
    best = min(map(solved, grid), key=lambda result: result[0])[1]
    assert_allclose(np.interp(born, found.births, found.effect), best, atol=1e-6)


def test_a_known_wave_is_found_despite_gaps_and_dies_out_for_the_unborn():
    """A cohort of 20 cells or more has a standard error below 0.005. A line in the year of birth is not identified."""
    values = log_rates()
    values[5, 10:20], values[:, 3] = np.nan, np.nan
    found = cohort.estimate(values[None], pd.Index(YEARS), AGES)
    born = np.arange(1922, 1945)
    error = np.interp(born, found.births, found.effect) - wave(born)
    assert (error - np.polyval(np.polyfit(born, error, 1), born)).std() < 0.01
    assert abs(found.effect[-1]) < 0.01


def test_counts_stay_as_they_are():
    deaths = np.random.default_rng(0).poisson(1e5 * np.exp(log_rates()))
    data = curves(deaths).with_exposures(1e5)
    fitted = Transform.of(None, data, cohort=True).apply(data)
    exposures = fitted.beside["exposures"].values[0]
    assert np.ptp(np.log(exposures)) > 0.1
    assert_allclose(exposures * np.exp(fitted.values[0]) - 0.5, deaths[None])


@pytest.fixture(scope="module")
def steady():
    """Two outcomes whose log rates are -5 but for the cohort effect, now and for ever."""
    values = {"a": np.exp(log_rates()), "b": np.exp(log_rates(-2, seed=1))}
    values["b"][3, 4] = np.nan
    model = motionless(transform="log", cohort=True)
    data = curves(values)
    return handmade(model, data.head(22), mean_values=-5.0), data


def expected(fit, years, ages):
    effect = fit.cohort_effect().sel(outcome="b").to_series()
    return np.array([effect[year - ages] for year in years]) - 5


@pytest.mark.xdist_group("cohort")
def test_fitted_curves_have_the_effect_after_storage_too(steady, tmp_path):
    fit, _ = steady
    fit.save(tmp_path / "fit.nc")
    logs = expected(fit, YEARS[:22], AGES)
    assert np.corrcoef(np.diff(logs[10]), np.diff(wave(YEARS[10] - AGES)))[0, 1] < -0.9
    for model in (None, fit.model):
        stored = mf.load(tmp_path / "fit.nc", model)
        assert_allclose(np.log(stored.curves(outcome="b").squeeze()), logs, atol=1e-5)
    assert_allclose(np.log(fit.predictive(outcome="b").squeeze()), logs, atol=1e-5)
    assert_allclose(np.log(fit.fill_missing()["mean"].sel(outcome="b")[3, 4]), logs[3, 4], atol=1e-5)


@pytest.mark.xdist_group("cohort")
def test_the_effect_ages_with_its_cohort_in_forecasts_and_updates(steady):
    fit, data = steady
    for start, first in ((fit, 2002), (fit.update(data.select(start=2002), draws=2), 2005)):
        forecast = start.forecast(4, tau=AGES[10:], draws=2)["mean"].sel(outcome="b")
        assert_allclose(np.log(forecast), expected(fit, range(first, first + 4), AGES[10:]), atol=1e-5)
    cell = {"outcome": "b", "time": 2004, "tau": 60.0}
    forecast = fit.forecast(4, given=pd.DataFrame([cell | {"value": 0.01}]), draws=2)
    assert_allclose(forecast["mean"].sel(cell), 0.01)


@pytest.mark.xdist_group("cohort")
def test_what_a_cohort_effect_cannot_do_is_refused_with_a_remedy(steady):
    fit, data = steady
    with pytest.raises(mf.InputError, match="neither diff"):
        fit.model.bind(data.diff())
    for unfit in (data.head(5), curves(np.exp(log_rates()), pd.date_range("2000", periods=25, freq="MS"))):
        with pytest.raises(mf.InputError, match="10 curves or more, at most one a year"):
            fit.model.bind(unfit)
    other = handmade(replace(fit.model, cohort=False), fit.data)
    with pytest.raises(mf.InputError, match="cohort=True"):
        other.cohort_effect()
    with pytest.raises(mf.InputError, match="different transforms"):
        mf.compare({"with": fit, "without": other})


@pytest.mark.parametrize(
    ("data", "chosen"),
    [
        (curves(log_rates()), True),
        (curves(log_rates(), pd.date_range("1980", periods=25, freq="YS")), True),
        (curves(log_rates(0)), None),
        (curves(log_rates(), YEARS - 1980), None),
        (curves(gaussian_filter1d(log_rates(), 2)), None),
        (curves(log_rates() - 0.01 * (AGES - 50) ** 2), None),
    ],
    ids=["a wave", "dates", "no wave", "no calendar years", "smoothed", "rates that peak and fade"],
)
def test_auto_takes_it_where_it_is_plain(data, chosen):
    assert mf.auto(data, quiet=True).cohort is chosen
