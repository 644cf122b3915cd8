"""The regime filter and its path draws against enumeration of all paths."""

import itertools

import numpy as np
import pytest
from scipy import special, stats

from mfdlm_jax.kernels import regimes
from mfdlm_jax.kernels.generator import random_key
from tests.kernels.reference import SIGNIFICANCE, close, run

N, N_TIMES, ON, OFF = 20_000, 5, 0.2, 0.35
PATHS = np.array(list(itertools.product([0, 1], repeat=N_TIMES)))
TRANSITION = np.array([[1 - ON, ON], [OFF, 1 - OFF]])
LOG_STEPS = np.log(TRANSITION[PATHS[:, :-1], PATHS[:, 1:]]).sum(1)


def assert_paths_follow(draws, log_weights):
    counts = np.bincount((2 ** np.arange(N_TIMES)[::-1] @ draws).astype(int), minlength=len(PATHS))
    law = stats.binom(N, special.softmax(log_weights))
    assert np.minimum(law.cdf(counts), law.sf(counts - 1)).min() > SIGNIFICANCE / len(PATHS)


@pytest.mark.parametrize("order", [0, 1, 2])
@pytest.mark.parametrize("strength", [1, 50])
def test_filter_and_draws_equal_enumeration(rng, order, strength):
    evidence = strength * rng.normal(size=(N_TIMES, 2 ** (order + 1))) - 1000
    padded = np.pad(PATHS, [(0, 0), (order, 0)])
    histories = sum(padded[:, order - lag : order - lag + N_TIMES] << lag for lag in range(order + 1))
    joint = np.log(0.5) + LOG_STEPS + evidence[np.arange(N_TIMES), histories].sum(1)
    likelihood, draws = run(
        lambda key, *arguments: (regimes.log_likelihood(*arguments), regimes.draw_states(key, *arguments)),
        random_key(0),
        np.repeat(evidence[..., None], N, axis=2),
        np.full(N, ON),
        np.full(N, OFF),
    )
    close(likelihood, special.logsumexp(joint))
    assert_paths_follow(draws, joint)


@pytest.mark.parametrize("last", [None, 0, 1])
def test_simulated_paths_follow_the_chain(rng, last):
    state = None if last is None else np.full(N, float(last))
    draws = run(regimes.simulate, rng.random((N_TIMES, N)), ON, OFF, state)
    assert_paths_follow(draws, LOG_STEPS + (0 if last is None else np.log(TRANSITION[last, PATHS[:, 0]])))
