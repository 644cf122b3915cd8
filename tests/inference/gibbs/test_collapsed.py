"""The density that the collapsed move follows, against a dense Gaussian; and that its moves can be undone."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import stats
from scipy.linalg import expm
from scipy.special import expit

import mfdlm_jax as mf
from mfdlm_jax.inference.driver.setup import describe, prepare
from mfdlm_jax.inference.gibbs.collapsed import CollapsedMove, weak_shape
from mfdlm_jax.inference.settings import Settings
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


def test_moves_along_axes_add_up_so_that_each_can_be_undone(rng, x64, monkeypatch):
    data = observe(rng, rng.normal(size=(12, 1, 3)), nelson_siegel_curves(MATURITIES, [0.06]), tau=MATURITIES)
    setup = prepare(mf.MFDLM(mf.ShrunkLoadings(3, knots=12), mf.RandomWalk()).bind(data), Settings())
    model, problem = setup.bound.model, setup.bound.problem
    layout = {name: site for name, site in setup.layout.items() if site.latent}
    start = {name: jnp.asarray(rng.uniform(1, 2, site.shape)) for name, site in layout.items()}
    curves, axes = np.linalg.qr(rng.normal(size=(2, *start["loading_coefficients"].shape)))[0]
    start["loading_coefficients"] = jnp.asarray(curves)
    tuning, n_weak = setup.sampler.init(start, problem).tuning, np.prod(weak_shape(problem.frame))
    assert n_weak and tuning.axes is not None

    def moved(params, rotation, weak):
        shift = np.pad(weak, (0, len(tuning.momentum) - 3 - n_weak))
        end = hamiltonian.Trajectory(rotation, shift, jnp.zeros(0), None, None, None)
        monkeypatch.setattr(hamiltonian, "move", lambda *_: end)
        own = model.moments(None, params, problem), tuning.identity, tuning.collapsed, tuning.momentum
        return setup.sampler.collapsed(jax.random.key(0), params, problem, *own, axes=axes)[0]

    first, second = (expm(angles - angles.mT) for angles in rng.normal(size=(2, 1, 3, 3)))
    one, other = 0.02 * rng.normal(size=(2, n_weak))
    in_turn, at_once = (
        moved(moved(start, first, one), second, other),
        moved(start, first @ second, one + other),
    )
    assert np.abs(at_once["loading_coefficients"] - curves).max() > 0.1
    for name, value in at_once.items():
        np.testing.assert_allclose(in_turn[name], value, atol=1e-9, err_msg=name)
