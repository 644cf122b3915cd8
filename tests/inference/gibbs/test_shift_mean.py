"""The move of the factors' mean together with the factors."""

import jax
import numpy as np
import numpyro.distributions as dist
import pytest
from numpyro.infer.util import log_density

import mfdlm_jax as mf
from mfdlm_jax.inference.diagnostics import rhat_and_ess
from mfdlm_jax.inference.driver.setup import prepare
from mfdlm_jax.inference.gibbs.factors import shift_mean
from mfdlm_jax.inference.settings import Settings
from mfdlm_jax.inference.starts.principal import first_guesses
from mfdlm_jax.kernels.generator import random_key
from tests.support.simulators import observe, small_data


@pytest.mark.parametrize(
    "noise", [mf.GaussianNoise(), mf.ComposedNoise(persistent=True)], ids=["plain", "persistent"]
)
def test_the_shift_has_the_law_that_the_density_gives_it(x64, noise):
    dynamics = mf.AR(mean=dist.Normal(0.3, 0.03), volatility=mf.StochasticVolatility())
    model = mf.MFDLM(mf.SplineLoadings(2, knots=2), dynamics, noise)
    setup = prepare(model.bind(small_data(n_times=12, missing=0.2)), Settings())
    model, problem = setup.bound.model, setup.bound.problem
    params = setup.first_state(first_guesses(setup.bound, "svd", 0, 1)[0], problem).params

    def along(amount):
        amount = amount.reshape(2, 2)
        moved = {"mean": params["mean"] + amount, "factors": params["factors"] + amount[None, None]}
        return log_density(model, (problem,), {}, params | moved)[0]

    precision = -np.asarray(jax.jit(jax.hessian(along))(np.zeros(4)))
    centre = np.linalg.solve(precision, jax.jit(jax.grad(along))(np.zeros(4)))
    count, moments = 4000, model.moments(random_key(1), params, problem)
    new = jax.jit(jax.vmap(lambda key: shift_mean(key, model, params, problem.frame, moments)))(
        jax.random.split(random_key(0), count)
    )
    amounts = np.asarray(new["mean"]) - np.asarray(params["mean"])
    assert np.allclose(np.asarray(new["factors"]) - np.asarray(params["factors"]), amounts[:, None, None])
    whitened = (amounts.reshape(count, 4) - centre) @ np.linalg.cholesky(precision)
    assert np.abs(whitened.mean(0)).max() < 4 / count**0.5
    assert np.abs(np.cov(whitened.T) - np.eye(4)).max() < 4 * (2 / count) ** 0.5


def test_the_mean_mixes_though_a_factor_is_calm_for_long(rng):
    """Without the move the effective sample size is below 50."""
    sd = np.column_stack([np.ones(120), np.where(np.arange(120) < 50, 0.5, 1e-3)])
    data = observe(rng, (sd * rng.normal(size=(120, 2)))[:, None], noise=0.3)
    volatility = mf.StochasticVolatility(persistence=0.98, sd=1.0)
    model = mf.MFDLM(mf.SplineLoadings(2, knots=2), mf.AR(volatility=volatility))
    fit = mf.fit(model, data, chains=2, warmup=300, draws=600, progress=False)
    assert rhat_and_ess(fit["mean"].to_numpy().reshape(2, 600, -1))[1].min() > 300


def test_a_subclass_that_changes_the_law_is_left_out(x64):
    class Doubled(mf.AR):
        def __call__(self, frame):
            system = super().__call__(frame)
            return system._replace(mean=2 * system.mean)

    frame = mf.MFDLM(mf.SplineLoadings(2, knots=2), mf.AR()).bind(small_data()).problem.frame
    assert mf.AR().mean_prior(frame) is not None
    assert Doubled().mean_prior(frame) is None
