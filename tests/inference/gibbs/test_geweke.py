"""Geweke's (2004) joint-distribution test, on many independent replicates.

Start from the prior. Simulating data and then making a sweep must leave the parameters distributed as the prior,
however often it is repeated. The curves' prior is drawn here by importance resampling, apart from any kernel.
"""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from numpyro import handlers
from scipy import stats

import mfdlm_jax as mf
from mfdlm_jax.blocks.loadings.smoothness import FLOOR
from mfdlm_jax.blocks.loadings.splines import SplineLoadings
from mfdlm_jax.inference.driver.setup import prepare
from mfdlm_jax.inference.settings import Settings
from mfdlm_jax.kernels import sphere, volatility
from mfdlm_jax.kernels.generator import random_key
from mfdlm_jax.model import sites
from mfdlm_jax.runtime import backend
from mfdlm_jax.runtime.compiler import compile_program
from tests.support.simulators import small_data

pytestmark = pytest.mark.xdist_group("geweke")
WIDTH = 100
FAULTS = ("none", "normalised_curves", "no_jacobian_in_rotation", "wrong_mixture_correction")


def prior_curves(random, penalty, count, proposals=300_000):
    """Two orthonormal curves and their ordered smoothing parameters."""
    curves = np.linalg.qr(random.normal(size=(proposals, len(penalty), 2)))[0] * random.choice(
        [-1, 1], (proposals, 1, 2)
    )
    rate, shape = (penalty[:, None] * curves**2).sum(1) / 2, (np.count_nonzero(penalty) - 1) / 2
    smoothing = random.gamma(shape, 1 / rate)
    weight = (rate**-shape * (smoothing > FLOOR)).prod(1)
    chosen = random.choice(proposals, count, p=weight / weight.sum())
    order = np.argsort(-smoothing[chosen], axis=1)
    return np.take_along_axis(curves[chosen], order[:, None], 2), np.take_along_axis(
        smoothing[chosen], order, 1
    )


@pytest.fixture(scope="module", params=["cpu", pytest.param("gpu", marks=pytest.mark.slow)])
def replicate(request):
    """A function of (replicates, sweeps, fault) that returns the first and last parameters. It compiles once."""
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

        def with_new_data(key, params):
            curves = params["factors"] @ (design @ params["loading_coefficients"][0]).T
            curves += params["noise_sd"][:, None] * jax.random.normal(key, curves.shape)
            new = {
                "coordinates": curves @ orthonormal,
                "linear": curves @ design,
                "squares": (curves**2).sum(-1),
            }
            return problem._replace(observations=problem.observations._replace(**new))

        def chain(index, curves, smoothing, sweeps, fault):
            active["fault"], key = fault, jax.random.fold_in(random_key(0), index)
            given = {"loading_coefficients": curves[None], "smoothing": smoothing[None]}
            trace = handlers.trace(
                handlers.seed(handlers.substitute(setup.bound.model, given), key)
            ).get_trace(problem)
            first = {name: message["value"] for name, message in trace.items() if sites.is_latent(message)}
            state = setup.sampler.init(first, problem)
            state = state._replace(
                tuning=state.tuning._replace(collapsed=state.tuning.collapsed._replace(log_step=jnp.log(0.6)))
            )

            def sweep(number, state):
                data_key, step_key = jax.random.split(jax.random.fold_in(key, 1000 + number))
                return setup.sampler.step(step_key, state, with_new_data(data_key, state.params), 0)

            return first, jax.lax.fori_loop(0, sweeps, sweep, state).params

        example = (
            np.arange(WIDTH),
            *prior_curves(np.random.default_rng(0), setup.bound.basis.constants, WIDTH, 1000),
            1,
            0,
        )
        program = compile_program(jax.vmap(chain, in_axes=(0, 0, 0, None, None)), *example)

    def run(count, sweeps, fault):
        starts = np.arange(count), *prior_curves(np.random.default_rng(1), setup.bound.basis.constants, count)
        with jax.enable_x64(True):
            results = [
                program(*(part[at : at + WIDTH] for part in starts), sweeps, FAULTS.index(fault))
                for at in range(0, count, WIDTH)
            ]
        return jax.tree.map(lambda *parts: np.concatenate(parts), *results)

    return run


def features(params):
    """Each parameter, its size, and some quantities that tie parameters together."""
    values = {name: value[:, 0, [0, 1, 5, 9]] if value.ndim == 5 else value for name, value in params.items()}
    values["standardised"] = params["factors"][:, 0, 5:] ** 2 * np.exp(-params["log_variance"][:, 0, 5:])
    values["path_steps"] = (
        np.abs(np.diff(params["log_variance"][:, 0], axis=1)).mean(1) / params["volatility_sd"]
    )
    values["penalty"] = params["smoothing"][:, :, None] * params["loading_coefficients"][:, :, 2:] ** 2
    flat = np.hstack([value.reshape(len(value), -1) for value in values.values()])
    return np.hstack([flat, np.abs(flat - np.median(flat, axis=0))])


def smallest_p_value(first, last):
    """Paired comparisons of ranks, with Bonferroni's correction."""
    ranks = stats.rankdata(features(jax.tree.map(lambda *both: np.concatenate(both), first, last)), axis=0)
    before, after = np.split(ranks, 2)
    return stats.ttest_rel(before, after).pvalue.min() * ranks.shape[1]


@pytest.mark.parametrize(("count", "sweeps"), [(1500, 24), pytest.param(10_000, 30, marks=pytest.mark.slow)])
def test_the_sweep_keeps_the_joint_distribution(replicate, count, sweeps):
    first, last = replicate(count, sweeps, "none")
    assert all(
        np.isfinite(value).all() and (value != first[name]).mean() > 0.95 for name, value in last.items()
    )
    assert smallest_p_value(first, last) > 0.01


@pytest.mark.parametrize("fault", FAULTS[1:])
def test_a_wrong_kernel_is_detected(replicate, fault):
    assert smallest_p_value(*replicate(2000, 24, fault)) < 1e-4
