"""The decisions of `draws="auto"`, on chains whose mixing is known."""

import numpy as np
import pytest
import xarray as xr
from scipy import signal

from mfdlm_jax.inference.driver.stopping import decide
from mfdlm_jax.inference.settings import CAP, settle


def run_until_stopped(sweeps, **arguments):
    """The last settings and the draws kept, for chains (chain, sweep, value)."""
    settings = settle({"draws": "auto"} | arguments)
    while not settings.stopped:
        draws = sweeps[:, settings.warmup : settings.sweeps : settings.thin]
        settings = decide(settings, {"x": xr.DataArray(draws, dims=("chain", "draw", "value"))})
    return settings, draws


def autoregressive(rng, persistence, values=3, length=40_000):
    shocks = np.sqrt(1 - persistence**2) * rng.normal(size=(4, length, values))
    return signal.lfilter([1], [1, -persistence], shocks, axis=1)


def test_independent_draws_stop_at_once(rng):
    settings, _ = run_until_stopped(autoregressive(rng, 0.0))
    assert (settings.warmup, settings.draws, settings.stopped) == (400, 300, "converged")


def test_slow_chains_run_for_as_long_as_theory_says_and_are_thinned(rng):
    settings, _ = run_until_stopped(autoregressive(rng, 0.97), warmup=500)
    needed = 400 * (1 + 0.97) / (1 - 0.97) / 4
    assert settings.stopped == "converged" and settings.warmup == 500
    assert needed <= settings.draws * settings.thin <= 4 * needed
    assert settings.draws <= 2000


def test_a_long_transient_is_warmed_away(rng):
    transient = 30 * np.exp(-np.arange(40_000) / 300)[:, None]
    settings, draws = run_until_stopped(autoregressive(rng, 0.0) + transient)
    assert (settings.restarts, settings.stopped) == (1, "converged")
    assert abs(draws.mean()) < 0.05


def test_chains_that_leave_their_start_one_by_one_are_waited_for(rng):
    left = np.arange(40_000) > np.array([750, 1500, 5000, 7000])[:, None]
    settings, draws = run_until_stopped(autoregressive(rng, 0.8) + 5 * left[..., None])
    assert (settings.restarts, settings.stopped) == (1, "converged")
    assert abs(draws.mean() - 5) < 0.2


@pytest.mark.parametrize(
    ("name", "judged", "restarts"),
    [("volatility_sd", "leniently", 0), ("gamma", "strictly", 1), ("log_likelihood", "leniently", 1)],
)
def test_an_excursion_of_a_hyperparameter_alone_lengthens_the_run(rng, name, judged, restarts):
    settings = settle({"draws": "auto"})
    draws = rng.normal(size=(4, settings.draws))
    draws[0, : settings.draws // 2] += 10
    decided = decide(settings, {name: xr.DataArray(draws, dims=("chain", "draw"), attrs={"judged": judged})})
    assert decided.restarts == restarts and decided.draws > settings.draws


def test_chains_stuck_apart_are_given_up_early(rng):
    settings, _ = run_until_stopped(autoregressive(rng, 0.0) + 3 * np.arange(4)[:, None, None])
    assert (settings.restarts, settings.stopped) == (2, "hopeless")
    assert settings.draws * settings.thin <= CAP / 8


def test_stopping_leaves_the_mean_as_precise_as_promised(rng):
    means = [run_until_stopped(autoregressive(rng, 0.7, 1, 8000))[1].mean() for _ in range(60)]
    assert np.sqrt(np.mean(np.square(means))) < 1.2 / np.sqrt(400)
