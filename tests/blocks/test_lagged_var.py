"""`LaggedVAR` under innovations that go together across outcomes."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from numpyro import handlers
from scipy import stats

import mfdlm_jax as mf
from mfdlm_jax.kernels.generator import random_key
from mfdlm_jax.model.sites import latent_values
from tests.support.geweke import all_moved, smallest_p_value
from tests.support.simulators import autoregression

T, CHAINS, PASSES, SHRINKAGE = 200, 2000, 10, 0.2
UNITS = np.array([1.0, 30.0])
COVARIANCE = np.outer(UNITS, UNITS) * [[1.0, 0.99], [0.99, 1.0]]


def posterior(states, spread):
    """The mean and covariance of the matrix, row by row. It lies far from the wall."""
    before, now, precision = states[:-1], states[1:], np.linalg.inv(COVARIANCE)
    prior = np.where(np.eye(2), 0.5, SHRINKAGE * np.outer(spread, 1 / spread)).ravel() ** -2.0
    covariance = np.linalg.inv(np.kron(precision, before.T @ before) + np.diag(prior))
    return covariance @ ((precision @ now.T @ before).ravel() + prior * 0.5 * np.eye(2).ravel()), covariance


def test_a_few_passes_reach_the_posterior_though_the_errors_are_nearly_the_same(rng, x64):
    states = autoregression(rng.multivariate_normal([0, 0], COVARIANCE, T)[..., None], 0.3)[..., 0]
    block = mf.LaggedVAR(mean=False, shrinkage=SHRINKAGE, volatility=mf.Wishart(covariance=COVARIANCE[None]))
    curves = {name: np.outer(own, np.linspace(1, 2, 8)) for name, own in zip("ab", states.T, strict=True)}
    model = mf.MFDLM(mf.SplineLoadings(1), block)
    frame = model.bind(mf.Curves.from_arrays(curves, np.arange(8))).problem.frame

    def one_pass(params, key):
        return block.update(key, params, states[None, :, :, None], frame), None

    def chain(key):
        start = {"lagged_transition": np.zeros((1, 2, 2))}
        return jax.lax.scan(one_pass, start, jax.random.split(key, PASSES))[0]["lagged_transition"]

    draws = np.reshape(jax.jit(jax.vmap(chain))(jax.random.split(random_key(0), CHAINS)), (CHAINS, 4))
    mean, covariance = posterior(states, np.asarray(frame.spread))
    whitened = np.linalg.solve(np.linalg.cholesky(covariance), (draws - mean).T)
    assert stats.kstest(whitened, "norm", axis=1).pvalue.min() > 0.01 / 4


def test_three_outcomes_slopes_keep_their_prior_when_innovations_are_drawn_again_and_again(x64):
    """Geweke's test of `CorrelatedVolatility`, on so few innovations that the prior matters."""
    block, shape = mf.CorrelatedVolatility(innovation_sd=dist.LogNormal(0.0, 0.5)), (1, 5, 3, 2)
    random = np.random.default_rng(0)
    curves = {name: unit * random.normal(size=(5, 8)) for name, unit in zip("abc", (1, 2, 0.5), strict=True)}
    model = mf.MFDLM(mf.SplineLoadings(2), mf.LaggedVAR(volatility=block))
    frame = model.bind(mf.Curves.from_arrays(curves, np.arange(8))).problem.frame

    def sweep(params, key, noise):
        path = (params["shared_log_variance"] + params["burst"])[..., None]
        a, b, c = jnp.unstack(params["innovation_sd"][None, None] * jnp.exp(path / 2) * noise, axis=2)
        slope = params["innovation_slope"][None, None]
        b += slope[..., 1, 0] * a
        c += slope[..., 2, 0] * a + slope[..., 2, 1] * b
        return params | block.update(key, params, jnp.stack([a, b, c], 2), 1, frame)

    def chain(key, noises):
        first_key, key = jax.random.split(key)
        first = latent_values(handlers.trace(handlers.seed(block, first_key)).get_trace(frame))
        steps = jax.random.split(key, PASSES), noises
        return first, jax.lax.scan(lambda params, step: (sweep(params, *step), None), first, steps)[0]

    noises = random.normal(size=(CHAINS, PASSES, *shape))
    first, last = jax.jit(jax.vmap(chain))(jax.random.split(random_key(0), CHAINS), noises)
    assert all_moved(first, last)
    assert smallest_p_value(first, last, dict) > 0.01


@pytest.mark.parametrize("kind", [mf.AR, mf.VAR, mf.RandomWalk, mf.CommonTrend])
def test_other_dynamics_refuse_a_correlated_volatility(kind):
    with pytest.raises(mf.InputError, match=r"Use mf\.LaggedVAR"):
        kind(volatility=mf.CorrelatedVolatility())
