"""The Hamiltonian move on SO(3) x R against a law that can be sampled by rejection."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats
from scipy.spatial.transform import Rotation

from mfdlm_jax.kernels import adaptation, hamiltonian
from mfdlm_jax.kernels.generator import random_key
from tests.kernels.reference import SIGNIFICANCE, close, run

PULL = np.array([[1.5, 0.5, 0.0], [0.0, 0.7, -0.4], [0.3, 0.0, 0.2]])


def exact_draws(rng, limit):
    """Rotations R weighted by exp(sum(PULL * R)), and x ~ N(R[0, 1], 1/4) with x below `limit`."""
    rotations = Rotation.from_quat(rng.normal(size=(200_000, 4))).as_matrix()
    shifts = rotations[:, 0, 1] + 0.5 * rng.normal(size=len(rotations))
    log_weight = (PULL * rotations).sum((1, 2)) - np.linalg.norm(PULL, "nuc")
    kept = (np.log(rng.random(len(rotations))) < log_weight) & (shifts < limit)
    return rotations[kept], shifts[kept]


def features(rotations, shifts):
    extra = [shifts, shifts - rotations[:, 0, 1], (PULL * rotations).sum((1, 2))]
    return np.column_stack([rotations.reshape(-1, 9), *extra])


@pytest.mark.parametrize("limit", [np.inf, 0.5])
def test_chains_from_one_point_reach_the_law(rng, limit):
    root = adaptation.Metric(np.array([[1.0, 0, 0], [0.5, 0.8, 0], [-0.4, 0.3, 1.2]]), np.array([0.6]))
    tuning = adaptation.Tuning(np.log(0.5), root, *[None] * 4)

    def ends(keys, tuning, limit):
        def step(position, key):
            def log_density(turn, shift, waves):
                rotation, x = position[0] @ turn[0], position[1] + shift[0]
                return (PULL * rotation).sum() - 2 * (x - rotation[0, 1]) ** 2, x < limit

            end = hamiltonian.move(key, log_density, 1, 3, tuning, 2, position[2], 0.85)
            return (position[0] @ end.rotation[0], position[1] + end.shift[0], end.momentum), end.acceptance

        return jax.lax.map(
            lambda keys: jax.lax.scan(step, (jnp.eye(3), jnp.zeros(()), jnp.zeros(4)), keys), keys
        )

    (rotations, shifts, momenta), acceptance = run(
        ends, jax.random.split(random_key(0), (3000, 30)), tuning, limit
    )
    assert stats.kstest(momenta, "norm").pvalue.min() > SIGNIFICANCE
    assert np.abs(rotations.mT @ rotations - np.eye(3)).max() < 1e-12
    assert shifts.max() < limit
    # Enough trajectories are refused that a wrong acceptance ratio would show.
    assert 0.5 < acceptance.mean() < 0.95
    tests = stats.ks_2samp(features(rotations, shifts), features(*exact_draws(rng, limit)))
    assert tests.pvalue.min() > SIGNIFICANCE


def test_a_standard_normal_is_integrated_without_error():
    root = adaptation.Metric(np.eye(2), np.ones(500))
    tuning = adaptation.Tuning(np.log(0.7), root, *[None] * 4)

    def trajectory(key, tuning):
        def log_density(turn, shift, waves):
            return -0.5 * ((jnp.append(shift, waves) - 1) ** 2).sum(), jnp.array(True)

        return hamiltonian.move(key, log_density, 1, 1, tuning, 2, jnp.zeros(502), 0.6, n_waves=300)

    end = run(trajectory, random_key(0), tuning)
    close(end.acceptance, 1.0)
    assert min(end.shift.mean(), end.waves.mean()) > 0.5


@pytest.mark.parametrize("settling", [False, True])
def test_an_incredible_gain_is_refused_once_a_chain_has_settled(settling):
    tuning = adaptation.Tuning(np.log(0.7), adaptation.Metric(np.eye(1), np.ones(0)), *[None] * 4)

    def trajectory(key, tuning):
        def log_density(turn, shift, waves):
            return -0.5 * shift[0] ** 2 + 1e6 * (shift[0] != 0), jnp.array(True)

        return hamiltonian.move(key, log_density, 1, 1, tuning, 2, jnp.zeros(1), 0.6, settling=settling)

    end = run(trajectory, random_key(0), tuning)
    assert end.acceptance == end.shift.any() == settling
