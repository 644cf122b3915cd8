"""Angles and slopes take longer steps where their posterior is wider than the metric says, and nothing else does."""

import jax
import numpy as np
import pytest
from scipy.linalg import expm

import mfdlm_jax as mf
from mfdlm_jax.inference.driver.setup import prepare
from mfdlm_jax.inference.settings import Settings
from mfdlm_jax.inference.starts.principal import first_guesses
from mfdlm_jax.kernels.adaptation import Metric
from mfdlm_jax.model.relabelling import relabelled
from tests.support.simulators import small_data

SD = 0.01


@pytest.mark.parametrize("order", [[0, 1, 2], [2, 0, 1]])
def test_the_haste_is_the_root_of_the_ratio_of_sds(rng, x64, order):
    """With `order`, the curves have changed places since the metric was begun."""
    dynamics = mf.CommonTrend(linked=2, volatility=mf.StochasticVolatility())
    setup = prepare(
        mf.MFDLM(mf.SplineLoadings(3, knots=2), dynamics).bind(small_data(n_factors=3)), Settings()
    )
    frame, move, identity = setup.bound.problem.frame, setup.sampler.collapsed, np.array([order])
    state = setup.first_state(first_guesses(setup.bound, "svd", 0, 1)[0], setup.bound.problem)
    start, tuning = state.params, state.tuning.collapsed
    size, unit = len(tuning.root.dense), move.model.layout(frame)["gamma"].unit
    tuning = tuning._replace(root=Metric(SD * np.eye(size), tuning.root.diagonal))

    # The posterior sds over the metric's: of the three angles, of one slope, and of the volatilities' levels.
    count, wide_slope = 4000, np.array([[0, 0, 0], [3.0, 0, 0]])
    skews = np.zeros((count, 3, 3))
    skews[:, *np.triu_indices(3, 1)] = SD * np.array([0.5, 2.25, 30.0]) * rng.normal(size=(count, 3))
    draws = {
        "loading_coefficients": np.asarray(start["loading_coefficients"]) @ expm(skews - skews.mT)[:, None],
        "gamma": start["gamma"] + (SD * unit * wide_slope)[None] * rng.normal(size=(count, 2, 3)),
        "volatility_level": start["volatility_level"][None] + 5 * SD * rng.normal(size=(count, 2, 3)),
    }

    def learn(ridges, step):
        params = relabelled(start | step[1], setup.layout, identity)
        return ridges.learn(move, params, frame, identity, tuning._replace(count=step[0])), None

    ridges = jax.lax.scan(learn, state.tuning.ridges, (np.arange(count), draws))[0]
    root = ridges.hastened(tuning).root
    haste = np.diag(root.dense) / SD
    # About 1,200 draws count, so a fourth root of their variance errs by 1%.
    assert haste[:3] == pytest.approx([1.0, 1.5, 2.0], rel=0.04)
    assert haste[3:][haste[3:] > 1] == pytest.approx([3**0.5], rel=0.04)
    assert np.array_equal(root.diagonal, tuning.root.diagonal)
