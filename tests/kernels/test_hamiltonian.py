"""The Hamiltonian move on SO(3) x R against a law that can be sampled by rejection."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats
from scipy.spatial.transform import Rotation

from mfdlm_jax.kernels import hamiltonian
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
    root = hamiltonian.Metric(np.array([[1.0, 0, 0], [0.5, 0.8, 0], [-0.4, 0.3, 1.2]]), np.array([0.6]))
    tuning = hamiltonian.Tuning(np.log(0.7), root, root, np.zeros(4))

    def ends(keys, tuning, limit):
        def step(position, key):
            def log_density(turn, shift):
                rotation, x = position[0] @ turn[0], position[1] + shift[0]
                return (PULL * rotation).sum() - 2 * (x - rotation[0, 1]) ** 2, x < limit

            end = hamiltonian.move(key, log_density, 1, 3, tuning, 3, position[2])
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
    root = hamiltonian.Metric(np.eye(2), np.ones(500))
    tuning = hamiltonian.Tuning(np.log(0.7), root, root, np.zeros(502))

    def trajectory(key, tuning):
        def log_density(turn, shift):
            return -0.5 * ((shift - 1) ** 2).sum(), jnp.array(True)

        return hamiltonian.move(key, log_density, 1, 1, tuning, 3, jnp.zeros(502))

    end = run(trajectory, random_key(0), tuning)
    close(end.acceptance, 1.0)
    assert end.shift.mean() > 0.5


def test_adaptation_learns_the_curvature_and_stops_after_warm_up(rng):
    covariance = np.array([[400.0, 150, 0], [150, 100, 0], [0, 0, 2500]])
    gradients = rng.multivariate_normal(np.full(3, 50.0), covariance, 6010)

    def history(gradients):
        def step(tuning, inputs):
            acceptance = jnp.exp(-jnp.exp(tuning.log_step))
            return (hamiltonian.adapt(tuning, inputs[0], acceptance, inputs[1], 6000),) * 2

        return jax.lax.scan(step, hamiltonian.initial_tuning(2, 1, 10.0), (gradients, jnp.arange(6010)))[1]

    tunings = run(history, gradients)
    root = tunings.root.dense[-1]
    # The forgetting leaves about 1,000 effective gradients, so a variance is known to 5%.
    close(root @ covariance[:2, :2] @ root.T, np.eye(2), atol=0.2)
    close(tunings.root.diagonal[-1] ** 2 * covariance[2, 2], 1, atol=0.2)
    close(np.exp(-np.exp(tunings.log_step[-1])), hamiltonian._TARGET_ACCEPTANCE)
    assert all((leaf[5999:] == leaf[-1]).all() for leaf in jax.tree.leaves(tunings))


@pytest.mark.parametrize("n_tied", [2, 0])
def test_tied_coordinates_may_be_nearly_collinear(rng, n_tied):
    covariance = 100 * np.eye(60)
    covariance[:2, :2] += 1e6
    gradients = rng.multivariate_normal(np.zeros(60), covariance, 500)

    def last(gradients):
        def step(tuning, inputs):
            return hamiltonian.adapt(tuning, inputs[0], 0.8, inputs[1], 500, n_tied), None

        return jax.lax.scan(step, hamiltonian.initial_tuning(60, 0, 10.0), (gradients, jnp.arange(500)))[0]

    root = run(last, gradients).root.dense
    curvatures = np.linalg.eigvalsh(root @ covariance @ root.T)
    assert curvatures.max() < 10
    assert curvatures.min() > 0.2 if n_tied else curvatures.min() < 0.01
