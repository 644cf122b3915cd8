"""The verdict's words, on draws whose faults are known."""

import re

import numpy as np
import pytest
import xarray as xr

from mfdlm_jax.inference import convergence, verdict
from mfdlm_jax.inference.settings import Settings


def judge(draws, smoothing=None, fitted=None, settings=None, **evidence):
    """The text for loadings (chain, draw, factor) at one point."""
    dims = ("chain", "draw", "factor")
    posterior = xr.Dataset({"loadings": (dims, draws)}, {"factor": 1 + np.arange(draws.shape[2])})
    if smoothing is not None:
        posterior["smoothing"] = dims, smoothing, {"judged": "leniently"}
    label_free = {} if fitted is None else {"fitted curves": xr.DataArray(fitted, dims=dims)}
    tables = convergence.watched(posterior)
    found = verdict.Evidence(posterior, tables, settings or Settings(), label_free, **evidence)
    return "\n".join(verdict.verdict(found))


@pytest.fixture
def draws(rng):
    return rng.normal(size=(4, 500, 2))


def slow(rng):
    """Each draw is repeated ten times, so 2,000 draws are worth about 200."""
    return np.repeat(rng.normal(size=(4, 50, 2)), 10, axis=1)


def test_each_figure_stands_beside_its_own_limit(rng, draws):
    text = judge(draws, smoothing=slow(rng))
    figures = re.findall(r"R-hat ([\d.]+), ESS (\d+) for \w+ \(limits ([\d.]+) and (\d+)\)", text)
    rhat, ess, most, least = np.array(figures, float).T
    assert text.startswith("Converged:") and list(least) == [400, 100]
    assert (rhat <= most).all() and (ess >= least).all() and ess[1] < 400


def test_slow_mixing_is_told_how_many_draws_would_do(rng):
    text = judge(slow(rng))
    assert text.startswith("Not converged:") and "ESS at least 400" in text
    assert 1000 <= int(re.search(r"Try (\d+) draws", text)[1]) <= 3000


def test_chains_that_sit_apart_have_several_modes(draws):
    fitted = draws.copy()
    draws[0, :, 1] += 3
    text = judge(draws, fitted=fitted)
    assert "several modes" in text and "Try" not in text and "link" not in text
    assert "forecasts can be trusted" in text and "except for factor 2" in text
    assert "linking" in judge(draws, partly_linked=True)
    assert "forecasts cannot be trusted" in judge(draws, fitted=draws)
    assert "stopped early" in judge(draws, settings=Settings(auto_draws=True, stopped="hopeless"))
    assert "did not wait" in judge(draws, settings=Settings(auto_draws=True, stopped="forecasts"))


def test_chains_that_drift_need_more_warm_up(draws):
    text = judge(draws + np.linspace(0, 6, 500)[:, None])
    assert "--warmup" in text and "modes" not in text


def test_fewer_factors_are_advised_only_if_those_that_fail_are_not_needed(rng, draws):
    draws[..., 1] = slow(rng)[..., 1]
    assert re.search(
        r"factor 2, which the data do not need.*--factors 1.*ShrunkLoadings", judge(draws, unused=(2,))
    )
    assert "Shrunk" not in judge(draws, unused=(2,), shrunk=True)
    assert "--factors" not in judge(draws, unused=(1,))


def test_stuck_failed_diverged_or_too_short_chains_have_not_converged(rng, draws):
    assert judge(np.repeat(rng.normal(size=(4, 1, 2)), 500, axis=1)).startswith("Not converged:")
    assert judge(draws, divergences=3).startswith("Not converged: 3 NUTS")
    for size in [(1, 1, 2), (2, 7, 2)]:
        assert "cannot be judged" in judge(rng.normal(size=size))
    draws[1, 7, 1] = np.nan
    assert re.match(r"(?s)Not converged:.*except for factor 2", judge(draws))
