"""The collapsed move runs less often only in a long warm-up, and where the angles mix well."""

import jax
import numpy as np
import pytest

import mfdlm_jax as mf
from mfdlm_jax.inference.gibbs import pace
from tests.support.catalogue import CASES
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


@pytest.mark.parametrize("warmup", [0, 400, 700, 1000, 5000])
def test_the_move_rests_only_in_the_middle_of_a_long_warm_up(warmup):
    rests = np.flatnonzero(pace.rests(np.arange(warmup + 1000), warmup))
    assert len(rests) == {700: 225, 1000: 450, 5000: 450}.get(warmup, 0)
    assert ((rests >= 200) & (rests < warmup - 200)).all()


@pytest.mark.xdist_group("random_walk_in_trials")
def test_between_moves_the_fitted_curves_overshoot():
    """So the catalogue's test of this case against its density covers such sweeps."""
    model, data, _ = CASES["random_walk_in_trials"]()
    fit = mf.fit(model, data, chains=2, warmup=400, draws=400, progress=False)
    fitted = fit["factors"].dot(fit["loadings"].isel(tau=3), dim="factor")
    centred = fitted - fitted.mean("draw")
    assert (centred * centred.shift(draw=1)).mean() < -0.1 * (centred**2).mean()
