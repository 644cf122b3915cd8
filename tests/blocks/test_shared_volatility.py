"""The updates of `SharedVolatility` on a few innovations, against importance sampling from its prior."""

import jax
import numpy as np
import pytest
from scipy import stats

import mfdlm_jax as mf
from mfdlm_jax.blocks.volatility import shared
from mfdlm_jax.kernels.generator import random_key

PERSISTENCE, SD, FIRST, CHAINS = 0.9, 0.3, 0.8, 2000
#: (time, factor). The first time has no innovation, and the fourth is wild.
INNOVATIONS = np.array([[9.0, 9.0], [0.5, -0.3], [-1.0, 0.2], [4.0, -3.0], [0.1, 0.6], [-0.4, 0.3]])
T = len(INNOVATIONS)


def expected(held):
    """The means of h, the bursts and their sd, with standard errors. If `held`, h[0] and that sd are fixed."""
    random, count = np.random.default_rng(0), 400_000
    path = [np.full(count, FIRST) if held else random.normal(0, SD / np.sqrt(1 - PERSISTENCE**2), count)]
    for _ in range(T - 1):
        path.append(random.normal(PERSISTENCE * path[-1], SD))
    burst_sd = np.full(count, 0.5) if held else random.lognormal(np.log(0.5), 0.5, count)
    burst = random.normal(0, burst_sd, (T, count))
    logs = stats.norm.logpdf(INNOVATIONS[1:, :, None], 0, np.exp((path + burst) / 2)[1:, None]).sum((0, 1))
    weights, values = np.exp(logs) / np.exp(logs).sum(), np.vstack([path, burst, burst_sd])
    mean = values @ weights
    return mean, np.sqrt((values - mean[:, None]) ** 2 @ weights**2)


def largest_z_score(held):
    block = mf.SharedVolatility(persistence=PERSISTENCE, sd=SD, innovation_sd=1.0)
    data = mf.Curves.from_arrays(np.random.default_rng(0).normal(size=(T, 8)), np.arange(8))
    frame = mf.MFDLM(mf.SplineLoadings(2), mf.RandomWalk(volatility=block)).bind(data).problem.frame
    start = {"shared_log_variance": np.full((1, T, 1), FIRST), "burst": np.zeros((1, T, 1))}
    start["burst_sd"] = np.full(1, 0.5)

    def chain(number):
        def step(sweep, params):
            key = jax.random.fold_in(random_key(number), sweep)
            arguments = key, params, INNOVATIONS[None, :, None], 1
            return params | (
                block.refresh(*arguments, np.True_, frame) if held else block.update(*arguments, frame)
            )

        return jax.lax.fori_loop(0, 100, step, start)

    last = jax.jit(jax.vmap(chain))(np.arange(CHAINS))
    draws = np.hstack([np.reshape(last[name], (CHAINS, -1)) for name in start])
    mean, error = expected(held)
    return np.max(np.abs(draws.mean(0) - mean) / np.sqrt(draws.var(0) / CHAINS + error**2 + 1e-12))


@pytest.mark.parametrize("held", [False, True], ids=["in a fit", "after new curves"])
def test_the_paths_have_their_posterior(held, x64):
    assert largest_z_score(held) < 4


def test_steps_that_forget_the_bursts_are_detected(monkeypatch, x64):
    right = shared._local_steps
    monkeypatch.setattr(
        shared,
        "_local_steps",
        lambda key, process, path, burst, *rest, **held: right(key, process, path, 0 * burst, *rest, **held),
    )
    assert largest_z_score(held=False) > 6
