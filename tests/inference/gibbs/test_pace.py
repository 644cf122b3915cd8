"""The collapsed move runs less often only where the angles mix well."""

import jax
import numpy as np
import pytest

from mfdlm_jax.inference.gibbs import pace
from tests.support.simulators import autoregression


@pytest.mark.parametrize(("correlation", "warmup", "period"), [(0.0, 400, 4), (0.95, 400, 1), (0.0, 100, 1)])
def test_the_period_follows_the_autocorrelation_in_warm_up(rng, x64, correlation, warmup, period):
    angles = autoregression(0.01 * rng.normal(size=200), correlation)
    turns = np.array([[np.cos(angles), -np.sin(angles)], [np.sin(angles), np.cos(angles)]]).T[:, None]
    curves = np.eye(5, 2) @ turns
    learnt, _ = jax.lax.scan(
        lambda known, step: (pace.learn(known, *step, warmup), None),
        pace.first_pace(curves[0]),
        (curves, np.arange(200)),
    )
    assert learnt.period == period
