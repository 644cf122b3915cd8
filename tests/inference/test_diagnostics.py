"""R-hat, effective sample size and shortest intervals against ArviZ."""

import arviz as az
import numpy as np
import pytest
import xarray as xr
from scipy import signal

from mfdlm_jax.inference import diagnostics
from tests.kernels.reference import close


def chains(rng, n_chains, n_draws):
    """Independent, slow, antithetic, heavy-tailed, tied, shifted and unequally spread draws."""
    noise, chain = rng.normal(size=(7, n_chains, n_draws)), np.arange(n_chains)[:, None]
    slow, antithetic = signal.lfilter([1], [1, -0.9], noise[1]), signal.lfilter([1], [1, 0.7], noise[2])
    kinds = [
        noise[0],
        slow,
        antithetic,
        noise[3] / noise[0],
        noise[4].round(),
        noise[5] + chain,
        noise[6] * 3.0**chain,
    ]
    return np.stack(kinds, axis=2)


def by_arviz(function, draws, **options):
    return function(xr.Dataset({"x": (("chain", "draw", "value"), draws)}), **options)["x"].to_numpy()


@pytest.mark.parametrize("size", [(4, 500), (2, 101), (3, 20), (2, 8), (2, 11), (1, 400)])
def test_rhat_and_ess_are_those_of_arviz(rng, size):
    draws = chains(rng, *size)
    rhat, ess = diagnostics.rhat_and_ess(draws)
    close(ess, by_arviz(az.ess, draws, method="bulk"), rtol=1e-6)
    if size[0] > 1:
        close(rhat, by_arviz(az.rhat, draws))


def test_one_chain_that_drifts_has_a_large_rhat(rng):
    rhat, _ = diagnostics.rhat_and_ess(rng.normal(size=(1, 400, 2)) + np.linspace(0, [0, 4], 400))
    assert rhat[0] < 1.02 < 1.2 < rhat[1]


@pytest.mark.parametrize("probability", [0.5, 0.95])
def test_shortest_interval_is_that_of_arviz(rng, probability):
    draws = chains(rng, 2, 333)
    keyword = "hdi_prob" if az.__version__.startswith("0.") else "prob"
    interval = diagnostics.shortest_interval(draws.reshape(-1, 7).T, probability, axis=1)
    close(np.stack(interval, axis=1), by_arviz(az.hdi, draws, **{keyword: probability}))
