"""Geweke's joint-distribution test of the blocks that `mf.auto` chooses."""

from dataclasses import replace
from functools import cache, partial

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from numpyro import handlers

import mfdlm_jax as mf
from mfdlm_jax.blocks.loadings.smoothness import FLOOR
from mfdlm_jax.inference.driver.setup import prepare
from mfdlm_jax.inference.gibbs import collapsed
from mfdlm_jax.inference.gibbs.factors import Schedule
from mfdlm_jax.inference.settings import Settings
from tests.support.geweke import all_moved, replicator, smallest_p_value, uniform_curves
from tests.support.simulators import small_data

pytestmark = [pytest.mark.slow, pytest.mark.xdist_group("geweke of auto")]
N_FACTORS, N_TIMES, SD = 3, 10, dist.LogNormal(-0.5, 0.4)
#: The dynamics; the noise; how the factors are drawn, by the smoother or by turns as in a large VAR; and the size of
#: the collapsed move along its coordinates. The three angles differ, or it would not matter which is which.
MODELS = {
    "trend": (
        mf.RandomWalk(trend=mf.LocalSlope()),
        mf.ComposedNoise(SD, along_tau=True, persistent=True),
        Schedule((0,)),
        [1.5, 0.1, 0.5] + 3 * [0.1] + 6 * [0.5],
    ),
    "lagged_var": (
        mf.LaggedVAR((1, 2), mean=False, volatility=mf.SharedVolatility()),
        mf.ComposedNoise(SD, along_tau=True, heavy_tails=True),
        Schedule(()),
        [0.5, 0.05, 0.15, 0.02] + 5 * [0.1],
    ),
}
FAULTS = ("none", "axes_that_follow_the_curves", "no_probability_of_the_ranking", "no_wall")


def prior_curves(penalty, random, count, steps=5000):
    """Curves and their one smoothing parameter. With that integrated out, their density is rate^-shape.

    Each draw ends a Metropolis chain of its own, whose steps turn two coefficients of all curves into one another.
    """
    shape, curves = (
        (N_FACTORS * np.count_nonzero(penalty) - 1) / 2,
        uniform_curves(random, count, len(penalty), N_FACTORS),
    )

    def rate(curves):
        return (curves**2).sum(2) @ penalty / 2

    for _ in range(steps):
        pair, angle = random.choice(len(penalty), 2, replace=False), random.normal(0, 0.5, (count, 1))
        turned, point = curves.copy(), (curves[:, pair[0]] + 1j * curves[:, pair[1]]) * np.exp(1j * angle)
        turned[:, pair[0]], turned[:, pair[1]] = point.real, point.imag
        taken = random.uniform(size=count) < (rate(curves) / rate(turned)) ** shape
        curves[taken] = turned[taken]
    smoothing = random.gamma(shape, 1 / rate(curves))
    assert smoothing.min() > FLOOR
    return {"loading_coefficients": curves[:, None], "shared_smoothing": smoothing[:, None, None]}


@cache
def replicate(name):
    dynamics, noise, schedule, sizes = MODELS[name]
    model = mf.MFDLM(
        mf.ShrunkLoadings(N_FACTORS, knots=[0.45]), dynamics, noise, mean=mf.MeanCurve(), scale=1.0
    )
    data, active = small_data(n_times=N_TIMES, n_outcomes=1, tau=np.array([0.0, 0.2, 0.7, 1.0])), {}
    attitude, ranking = collapsed.attitude, collapsed._log_ranking_probability
    within_wall = mf.LaggedVAR._within_wall

    def attitude_wrongly(axes, curves):
        by_last_coefficient = jnp.eye(N_FACTORS)[jnp.argsort(-(curves[:, -1] ** 2), axis=1)]
        return jnp.where(active["fault"] == 1, by_last_coefficient, attitude(axes, curves))

    def within_wall_wrongly(block, key, old, name, proposal, frame):
        return jnp.where(active["fault"] == 3, proposal, within_wall(block, key, old, name, proposal, frame))

    def tune(tuning):
        root = tuning.root._replace(dense=tuning.root.dense * np.array(sizes))
        return tuning._replace(log_step=jnp.log(0.5), root=root)

    with jax.enable_x64(True), pytest.MonkeyPatch.context() as patch:
        patch.setattr(collapsed, "attitude", attitude_wrongly)
        patch.setattr(mf.LaggedVAR, "_within_wall", within_wall_wrongly)
        patch.setattr(
            collapsed, "_log_ranking_probability", lambda *own: (active["fault"] != 2) * ranking(*own)
        )
        setup = prepare(model.bind(data), Settings())
        setup, bound = setup._replace(sampler=replace(setup.sampler, schedule=schedule)), setup.bound
        assert setup.sampler.collapsed.has_axes(bound.problem.frame)
        assert bound.problem.frame.domain.weak_directions.size

        def observe(key, params):
            given = handlers.seed(handlers.substitute(bound.model, params), key)
            curves = handlers.trace(given).get_trace(bound, predict=True)["curves"]["value"]
            return bound.problem.observations._replace(values=curves)

        return replicator(setup, partial(prior_curves, bound.basis.constants), observe, tune, active)


def features(params):
    """Each parameter, and quantities that do not depend on how the factors are numbered."""
    values = {
        name: value[:, 0, [0, 1, 5, 9]] if value.shape[2:3] == (N_TIMES,) else value
        for name, value in params.items()
    }
    squares = params["loading_coefficients"][:, 0] ** 2
    values["sorted_squares"] = np.sort(squares, axis=2)
    values["penalty"] = params["shared_smoothing"][:, 0] * squares[:, 2:].sum(2)
    return values


@pytest.mark.parametrize("name", MODELS)
def test_the_sweep_keeps_the_joint_distribution(name):
    first, last = replicate(name)(20_000, 24, 0)
    assert all_moved(first, last)
    assert smallest_p_value(first, last, features) > 0.01


@pytest.mark.parametrize(
    ("name", "fault"), list(zip(["trend", "trend", "lagged_var"], FAULTS[1:], strict=True))
)
def test_a_wrong_kernel_is_detected(name, fault):
    assert smallest_p_value(*replicate(name)(20_000, 24, FAULTS.index(fault)), features) < 1e-4
