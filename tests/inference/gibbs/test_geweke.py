"""Geweke's joint-distribution test of the paper's model: a common trend with stochastic volatility."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest

import mfdlm_jax as mf
from mfdlm_jax.blocks.loadings.smoothness import FLOOR
from mfdlm_jax.blocks.loadings.splines import SplineLoadings
from mfdlm_jax.inference.driver.setup import prepare
from mfdlm_jax.inference.settings import Settings
from mfdlm_jax.kernels import sphere, volatility
from mfdlm_jax.runtime import backend
from tests.support.geweke import all_moved, replicator, smallest_p_value, uniform_curves
from tests.support.simulators import small_data

pytestmark = pytest.mark.xdist_group("geweke")
FAULTS = ("none", "normalised_curves", "no_jacobian_in_rotation", "wrong_mixture_correction")


def prior_curves(penalty, random, count, proposals=300_000):
    """Two orthonormal curves and their ordered smoothing parameters, by importance resampling."""
    curves = uniform_curves(random, proposals, len(penalty), 2)
    rate, shape = (penalty[:, None] * curves**2).sum(1) / 2, (np.count_nonzero(penalty) - 1) / 2
    smoothing = random.gamma(shape, 1 / rate)
    weight = (rate**-shape * (smoothing > FLOOR)).prod(1)
    chosen = random.choice(proposals, count, p=weight / weight.sum())
    order = np.argsort(-smoothing[chosen], axis=1)
    return {
        "loading_coefficients": np.take_along_axis(curves[chosen], order[:, None], 2)[:, None],
        "smoothing": np.take_along_axis(smoothing[chosen], order, 1)[:, None],
    }


@pytest.fixture(scope="module", params=["cpu", pytest.param("gpu", marks=pytest.mark.slow)])
def replicate(request):
    dynamics = mf.CommonTrend(linked=1, mean=dist.Normal(0.0, 0.5), volatility=mf.StochasticVolatility())
    model = mf.MFDLM(
        mf.SplineLoadings(2, knots=0), dynamics, mf.GaussianNoise(dist.LogNormal(0.3, 0.7)), scale=1.0
    )
    data, active = small_data(n_times=10, tau=np.array([0.0, 0.2, 0.7, 1.0])), {}
    follow, weight, correction = SplineLoadings.follow, sphere._log_weight, volatility.log_correction

    def follow_wrongly(*arguments):
        new, log_density = follow(*arguments)
        return new, log_density - (active["fault"] == 2) * jnp.log(new["smoothing"]).sum()

    with jax.enable_x64(True), backend.targeting(request.param), pytest.MonkeyPatch.context() as patch:
        patch.setattr(sphere, "_log_weight", lambda *arguments: (active["fault"] != 1) * weight(*arguments))
        patch.setattr(SplineLoadings, "follow", follow_wrongly)
        patch.setattr(
            volatility,
            "log_correction",
            lambda squares, *rest: correction(squares * (1 + (active["fault"] == 3)), *rest),
        )
        setup = prepare(model.bind(data), Settings())
        problem, design = setup.bound.problem, setup.bound.basis(data.grid)
        orthonormal = np.linalg.qr(design)[0]

        def observe(key, params):
            curves = params["factors"] @ (design @ params["loading_coefficients"][0]).T
            curves += params["noise_sd"][:, None] * jax.random.normal(key, curves.shape)
            new = {
                "coordinates": curves @ orthonormal,
                "linear": curves @ design,
                "squares": (curves**2).sum(-1),
            }
            return problem.observations._replace(**new)

        def tune(tuning):
            return tuning._replace(log_step=jnp.log(0.6))

        return replicator(setup, partial(prior_curves, setup.bound.basis.constants), observe, tune, active)


def features(params):
    """Each parameter, and some quantities that tie parameters together."""
    values = {name: value[:, 0, [0, 1, 5, 9]] if value.ndim == 5 else value for name, value in params.items()}
    values["standardised"] = params["factors"][:, 0, 5:] ** 2 * np.exp(-params["log_variance"][:, 0, 5:])
    values["path_steps"] = (
        np.abs(np.diff(params["log_variance"][:, 0], axis=1)).mean(1) / params["volatility_sd"]
    )
    values["penalty"] = params["smoothing"][:, :, None] * params["loading_coefficients"][:, :, 2:] ** 2
    return values


@pytest.mark.parametrize(("count", "sweeps"), [(1500, 24), pytest.param(10_000, 30, marks=pytest.mark.slow)])
def test_the_sweep_keeps_the_joint_distribution(replicate, count, sweeps):
    first, last = replicate(count, sweeps, 0)
    assert all_moved(first, last)
    assert smallest_p_value(first, last, features) > 0.01


@pytest.mark.parametrize("fault", FAULTS[1:])
def test_a_wrong_kernel_is_detected(replicate, fault):
    assert smallest_p_value(*replicate(2000, 24, FAULTS.index(fault)), features) < 1e-4
