"""The move of the factors' mean and of regression coefficients together with the factors."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
from numpyro.infer.util import log_density

import mfdlm_jax as mf
from mfdlm_jax.inference.diagnostics import rhat_and_ess
from mfdlm_jax.inference.driver.setup import prepare
from mfdlm_jax.inference.gibbs import factors
from mfdlm_jax.inference.settings import Settings
from mfdlm_jax.inference.starts.principal import first_guesses
from mfdlm_jax.kernels.generator import random_key
from tests.support.simulators import observe, small_data


@pytest.mark.parametrize(
    ("noise", "missing", "most"),
    [
        (mf.GaussianNoise(), 0.2, 200),
        (mf.ComposedNoise(persistent=True), 0.2, 200),
        (mf.GaussianNoise(), 0.0, 4),
    ],
    ids=["plain", "persistent", "complete, and too many covariates"],
)
def test_the_shifts_have_the_laws_that_the_density_gives_them(x64, rng, monkeypatch, noise, missing, most):
    monkeypatch.setattr(factors, "_MOST_SHIFTED", most)
    data, moved = small_data(n_times=12, missing=missing), min(most // 2, 3)
    covariates = pd.DataFrame(1 + rng.normal(size=(12, 3)), data.time, list("xyz"))
    regression = mf.Regression(covariates, intercept=False, coefficients=dist.Normal(-0.2, 0.05))
    dynamics = mf.AR(mean=dist.Normal(0.3, 0.03), volatility=mf.StochasticVolatility())
    model = mf.MFDLM(mf.SplineLoadings(2, knots=2), dynamics, noise, regression=regression)
    setup = prepare(model.bind(data), Settings())
    model, problem = setup.bound.model, setup.bound.problem
    params = setup.first_state(first_guesses(setup.bound, "svd", 0, 1)[0], problem).params

    def shifted(amounts):
        mean, coefficients = amounts[:4].reshape(2, 2), amounts[4:].reshape(3, 2, 2)
        path = mean[None] + jnp.einsum("tj,jck->tck", problem.frame.covariates.values, coefficients)
        changes = {"mean": mean, "coefficients": coefficients, "factors": path[None]}
        return params | {name: params[name] + change for name, change in changes.items()}

    def along(amounts):
        return log_density(model, (problem,), {}, shifted(amounts))[0]

    precision = -np.asarray(jax.jit(jax.hessian(along))(np.zeros(16)))
    gradient = np.asarray(jax.jit(jax.grad(along))(np.zeros(16)))
    count, moments = 4000, model.moments(random_key(1), params, problem)
    new = jax.jit(jax.vmap(lambda key: factors.shift_mean(key, model, params, problem.frame, moments)))(
        jax.random.split(random_key(0), count)
    )
    amounts = np.hstack(
        [(new[name] - params[name][None]).reshape(count, -1) for name in ("mean", "coefficients")]
    )
    assert np.allclose(new["factors"], jax.vmap(shifted)(amounts)["factors"])
    assert not amounts[:, 4 + 4 * moved :].any()
    for start, stop in ((0, 4), (4, 4 + 4 * moved)):
        own, pull = precision[start:stop, start:stop], gradient - amounts[:, :start] @ precision[:start]
        centre = np.linalg.solve(own, pull[:, start:stop].T).T
        whitened = (amounts[:, start:stop] - centre) @ np.linalg.cholesky(own)
        assert np.abs(whitened.mean(0)).max() < 4 / count**0.5
        assert np.abs(np.cov(whitened.T) - np.eye(stop - start)).max() < 4 * (2 / count) ** 0.5


def test_the_mean_and_coefficients_mix_though_a_factor_is_calm_for_long(rng):
    """Without the move their effective sample sizes are below 10."""
    sd = np.column_stack([np.ones(120), np.where(np.arange(120) < 50, 0.5, 1e-3)])
    data = observe(rng, (sd * rng.normal(size=(120, 2)))[:, None], noise=0.3)
    volatility = mf.StochasticVolatility(persistence=0.98, sd=1.0)
    regression = mf.Regression(pd.DataFrame({"x": rng.normal(size=120)}, data.time), intercept=False)
    model = mf.MFDLM(mf.SplineLoadings(2, knots=2), mf.AR(volatility=volatility), regression=regression)
    fit = mf.fit(model, data, chains=2, warmup=300, draws=600, progress=False)
    for name in ("mean", "coefficients"):
        assert rhat_and_ess(fit[name].to_numpy().reshape(2, 600, -1))[1].min() > 300


def test_a_subclass_that_changes_the_law_is_left_out(x64):
    class Doubled(mf.AR):
        def __call__(self, frame):
            system = super().__call__(frame)
            return system._replace(mean=2 * system.mean)

    frame = mf.MFDLM(mf.SplineLoadings(2, knots=2), mf.AR()).bind(small_data()).problem.frame
    assert mf.AR().mean_prior(frame) is not None
    assert Doubled().mean_prior(frame) is None


def test_a_regression_with_another_law_or_prior_is_left_out(x64):
    class Doubled(mf.Regression):
        def __call__(self, frame):
            return 2 * super().__call__(frame)

    def terms(regression):
        bound = mf.MFDLM(mf.SplineLoadings(2, knots=2), mf.AR(0, mean=False), regression=regression).bind(
            small_data()
        )
        return list(bound.model.mean_terms({}, bound.problem.frame))

    assert terms(mf.Regression()) == ["coefficients"]
    others = {"coefficients": dist.Laplace(0.0, 1.0)}, {"coefficients": 0.5}, {"dynamics": mf.RandomWalk()}
    assert not any(map(terms, [Doubled(), *(mf.Regression(**options) for options in others)]))
