"""The updates of `SharedVolatility` on a few innovations, against importance sampling from its prior."""

import jax
import numpy as np
import pytest
from scipy import stats

import mfdlm_jax as mf
from mfdlm_jax.blocks.volatility import shared
from mfdlm_jax.kernels.generator import random_key
from mfdlm_jax.kernels.volatility import Process

PERSISTENCE, SD, FIRST, CHAINS = 0.9, 0.3, 0.8, 2000
#: (time, factor). The first time has no innovation, and the fourth is wild.
INNOVATIONS = np.array([[9.0, 9.0], [0.5, -0.3], [-1.0, 0.2], [4.0, -3.0], [0.1, 0.6], [-0.4, 0.3]])
T = len(INNOVATIONS)


def prior(count, held=False):
    """h and the bursts (time, draw), and the three parameters. If `held`, those and h[0] are fixed."""
    random = np.random.default_rng(0)
    persistence = 2 * random.beta(20, 1.5, count) - 1
    spread, burst_sd = np.abs(random.normal(size=count)), random.lognormal(np.log(0.5), 0.5, count)
    sd, path = spread * np.sqrt(1 - persistence**2), [random.normal(0, spread)]
    if held:
        persistence, sd, burst_sd, path[0] = np.outer([PERSISTENCE, SD, 0.5, FIRST], np.ones(count))
    for _ in range(T - 1):
        path.append(random.normal(persistence * path[-1], sd))
    return np.array(path), random.normal(0, burst_sd, (T, count)), persistence, sd, burst_sd


def block_and_frame():
    block = mf.SharedVolatility(innovation_sd=1.0)
    data = mf.Curves.from_arrays(np.random.default_rng(0).normal(size=(T, 8)), np.arange(8))
    return block, mf.MFDLM(mf.SplineLoadings(2), mf.RandomWalk(volatility=block)).bind(data).problem.frame


def expected(held):
    """The posterior means of all that, with their standard errors."""
    path, burst, persistence, sd, burst_sd = prior(400_000, held)
    logs = stats.norm.logpdf(INNOVATIONS[1:, :, None], 0, np.exp((path + burst) / 2)[1:, None]).sum((0, 1))
    weights, values = np.exp(logs) / np.exp(logs).sum(), np.vstack([path, burst, persistence, sd, burst_sd])
    mean = values @ weights
    return mean, np.sqrt((values - mean[:, None]) ** 2 @ weights**2)


def largest_z_score(held):
    block, frame = block_and_frame()
    start = {"shared_log_variance": np.full((1, T, 1), FIRST), "burst": np.zeros((1, T, 1))}
    parameters = {"shared_volatility_persistence": PERSISTENCE, "shared_volatility_sd": SD, "burst_sd": 0.5}
    start |= {name: np.full(1, value) for name, value in parameters.items()}

    def chain(number):
        def step(sweep, params):
            key = jax.random.fold_in(random_key(number), sweep)
            arguments = key, params, INNOVATIONS[None, :, None], 1
            return params | (
                block.refresh(*arguments, np.True_, frame) if held else block.update(*arguments, frame)
            )

        return jax.lax.fori_loop(0, 200, step, start)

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


@pytest.mark.parametrize("power", [1, 2], ids=["right", "with a likelihood that counts twice"])
def test_rescaling_the_paths_keeps_the_joint_distribution(x64, power):
    (block, frame), count = block_and_frame(), 40_000
    path, burst, *parameters = prior(count)
    names = "shared_volatility_persistence", "shared_volatility_sd", "burst_sd"
    old = {"shared_log_variance": path.T[:, None, :, None], "burst": burst.T[:, None, :, None]}
    old |= {name: value[:, None] for name, value in zip(names, parameters, strict=True)}
    totals = np.exp(old["shared_log_variance"] + old["burst"]) * np.random.default_rng(1).chisquare(
        2, (count, 1, T, 1)
    )

    def rescale(number, params, total):
        return block._rescale(random_key(number), params, shared._Squares(2 * power, total * power), frame)

    new = jax.jit(jax.vmap(rescale))(np.arange(count), old, totals)
    changes = np.log([new[name][:, 0] / old[name][:, 0] for name in names[1:]])
    np.testing.assert_allclose(new["burst"][:, 0, :, 0] / new["burst_sd"], burst.T / old["burst_sd"])
    assert (changes != 0).mean() > 0.5
    assert (stats.ttest_1samp(changes, 0.0, axis=1).pvalue.min() > 0.001) == (power == 1)


def test_the_split_of_the_variance_keeps_the_joint_distribution(x64):
    """By itself, since the other moves would hide a fault in it."""
    (block, frame), count = block_and_frame(), 40_000
    path, burst, *parameters = prior(count)

    def split(number, whole, persistence, sd, burst_sd):
        process = Process(0 * sd, persistence, sd)
        return block._split(random_key(number), process, burst_sd, whole[None, :, None], frame)[1]

    new = jax.jit(jax.vmap(split))(np.arange(count), (path + burst).T, *np.array(parameters)[..., None])
    change = np.log(new[:, 0] / parameters[2])
    assert (change != 0).mean() > 0.5
    assert stats.ttest_1samp(change, 0.0).pvalue > 0.001
