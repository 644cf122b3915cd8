"""The metric against the known covariance of simulated gradients."""

import jax
import jax.numpy as jnp
import numpy as np

from mfdlm_jax.kernels import adaptation
from tests.kernels.reference import close, run


def test_adaptation_learns_the_curvature_and_stops_after_warm_up(rng):
    covariance = np.array([[400.0, 150, 0], [150, 100, 0], [0, 0, 2500]])
    gradients = rng.multivariate_normal(np.full(3, 50.0), covariance, 6010)

    def history(gradients):
        def step(tuning, inputs):
            acceptance = jnp.exp(-jnp.exp(tuning.log_step))
            return (adaptation.adapt(tuning, inputs[0], acceptance, inputs[1], 6000, target=0.9),) * 2

        return jax.lax.scan(step, adaptation.initial_tuning(2, 1, 10.0), (gradients, jnp.arange(6010)))[1]

    tunings = run(history, gradients)
    root = tunings.root.dense[-1]
    # The forgetting leaves about 1,000 effective gradients, so a variance is known to 5%.
    close(root @ covariance[:2, :2] @ root.T, np.eye(2), atol=0.2)
    close(tunings.root.diagonal[-1] ** 2 * covariance[2, 2], 1, atol=0.2)
    close(np.exp(-np.exp(tunings.log_step[-1])), 0.9)
    assert all((leaf[5999:] == leaf[-1]).all() for leaf in jax.tree.leaves(tunings))


def curvatures_after(gradients, covariance, n_tied):
    def last(gradients):
        def step(tuning, inputs):
            return adaptation.adapt(tuning, inputs[0], 0.8, inputs[1], 500, n_tied), None

        return jax.lax.scan(step, adaptation.initial_tuning(60, 0, 10.0), (gradients, jnp.arange(500)))[0]

    root = run(last, gradients).root.dense
    return np.linalg.eigvalsh(root @ covariance @ root.T)


def test_tied_coordinates_may_be_nearly_collinear(rng):
    covariance = 100 * np.eye(60)
    covariance[:2, :2] += 1e6
    curvatures = curvatures_after(rng.multivariate_normal(np.zeros(60), covariance, 500), covariance, 2)
    assert 0.2 < curvatures.min() < curvatures.max() < 5


def test_few_dependent_gradients_invent_no_stiff_direction(rng):
    gradients = rng.normal(size=(500, 60))
    for sweep in range(1, 500):
        gradients[sweep] = 0.6 * gradients[sweep - 1] + 0.8 * gradients[sweep]
    # The sample covariance of the same weighted gradients would give more than 15.
    assert curvatures_after(30 * gradients, 900 * np.eye(60), 0).max() < 4
