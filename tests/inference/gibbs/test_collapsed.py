"""The density that the collapsed move follows, against a dense Gaussian."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import stats
from scipy.special import expit

import mfdlm_jax as mf
from mfdlm_jax.inference.driver.setup import describe
from mfdlm_jax.inference.gibbs.collapsed import CollapsedMove
from mfdlm_jax.kernels import adaptation, hamiltonian
from tests.support.catalogue import MATURITIES, nelson_siegel_curves
from tests.support.simulators import observe


class Followed(Exception):
    """Carries the density out of the move."""


def test_a_new_decay_is_judged_with_the_factors_integrated_out(rng, x64, monkeypatch):
    factors = rng.normal(size=(12, 1, 3))
    data = observe(rng, factors, nelson_siegel_curves(MATURITIES, [0.06]), tau=MATURITIES)
    dynamics = mf.AR(0, mean=False, volatility=mf.ConstantVolatility(1.0))
    loadings = mf.NelsonSiegel(decay=dist.Uniform(0.02, 0.1))
    bound = mf.MFDLM(loadings, dynamics, mf.GaussianNoise(0.1)).bind(data)
    model, problem, layout = bound.model, bound.problem, describe(bound)
    params = {"decay": jnp.full(layout["decay"].shape, 0.06), "factors": jnp.asarray(factors[None])}

    def intercept(key, log_density, *_):
        raise Followed(log_density)

    monkeypatch.setattr(hamiltonian, "move", intercept)
    moments, tuning = model.moments(None, params, problem), adaptation.initial_tuning(1, 0, 12.0)
    with pytest.raises(Followed) as followed:
        CollapsedMove(model, layout, (0,))(
            jax.random.key(0), params, problem, moments, jnp.arange(3)[None], tuning, jnp.zeros(1)
        )
    unit = model.layout(problem.frame)["decay"].unit

    def dense(logit):
        share = expit(logit)
        curves = nelson_siegel_curves(MATURITIES, [0.02 + 0.08 * share])
        law = stats.multivariate_normal(cov=curves @ curves.T + 0.01 * np.eye(len(curves)))
        return law.logpdf(data.values[0]).sum() + np.log(share * (1 - share))

    here, there = (
        followed.value.args[0](jnp.ones((1, 1, 1)), jnp.array([x / unit]), jnp.zeros(0))[0]
        for x in (0.0, 0.3)
    )
    assert there - here == pytest.approx(dense(0.3) - dense(0.0), abs=1e-3)
