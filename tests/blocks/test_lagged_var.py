"""`LaggedVAR` under innovations that go together across outcomes."""

import jax
import numpy as np
from scipy import stats

import mfdlm_jax as mf
from mfdlm_jax.kernels.generator import random_key
from tests.support.simulators import autoregression, small_data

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


def test_among_spare_factors_the_prior_keeps_a_covariance_from_being_singular(x64):
    def log_odds(loadings):
        """Of two covariances that the data could not tell apart, if the noise were a tenth of the changes."""
        model = mf.MFDLM(loadings, mf.LaggedVAR(volatility=mf.Wishart()), scale=1.0)
        frame = model.bind(small_data()).problem.frame
        prior = model.dynamics.volatility.parameters(frame)["innovation_covariance"].prior
        matrices = (0.1 * np.array([[[1, 1 - gap], [1 - gap, 1]]]) for gap in (1e-4, 1e-2))
        return np.subtract(*map(prior.log_prob, matrices)).item()

    assert log_odds(mf.ShrunkLoadings(1)) < -100 < log_odds(mf.SplineLoadings(1))
