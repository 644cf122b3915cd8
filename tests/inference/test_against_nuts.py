"""Gibbs and NUTS agree in means and spreads on problems so small that the priors matter; and the MAP estimate."""

import numpy as np
import numpyro.distributions as dist
import pytest
import xarray as xr
from scipy import stats

import mfdlm_jax as mf
from mfdlm_jax.inference.diagnostics import rhat_and_ess
from tests.support.simulators import autoregression, observe, small_data, small_model

slow = [pytest.mark.slow, pytest.mark.ci]
TAU = np.array([0.0, 0.15, 0.3, 0.5, 0.7, 0.85])
POSITIVE = ("smoothing", "noise_sd", "innovation_sd", "volatility_sd")


def short_series():
    random = np.random.default_rng(2)
    errors = autoregression(np.array([1.5, 0.4]) * random.normal(size=(14, 2, 2)), 0.4)
    loadings = np.column_stack([1 + TAU - TAU**2, 2 * np.sin(2 * np.pi * TAU) * (1.2 - TAU)])
    return observe(
        random, errors + [[0.0], [0.7]] * errors[:, :1], loadings, noise=0.25, tau=TAU, missing=0.1
    )


def comparable(fit):
    """Draws (chain, draw, value) of the parameters and of some fitted curves, with light tails."""
    curves = xr.dot(fit["factors"][:, :, ::6], fit["loadings"], dim="factor")
    kept = [
        curves,
        *(np.log(v) if name in POSITIVE else v for name, v in fit.posterior.items() if "time" not in v.dims),
    ]
    names = [f"{v.name}[{place}]" for v in kept for place in range(v[0, 0].size)]
    draws = np.concatenate([v.to_numpy().reshape(*v.shape[:2], -1) for v in kept], axis=2)
    return draws, np.array(names)


def z_of_difference(first, second):
    variance = sum(draws.var((0, 1)) / rhat_and_ess(draws)[1] for draws in (first, second))
    return (first.mean((0, 1)) - second.mean((0, 1))) / np.sqrt(variance)


@pytest.mark.parametrize(
    ("dynamics", "integrate"),
    [
        pytest.param(
            mf.CommonTrend(volatility=mf.StochasticVolatility()), None, id="common-trend", marks=slow
        ),
        pytest.param(mf.RandomWalk(), None, id="random-walk"),
        pytest.param(mf.AR(), False, id="ar-with-sampled-factors", marks=slow),
        pytest.param(mf.VAR(mean=False, volatility=mf.Wishart()), None, id="var", marks=pytest.mark.slow),
        pytest.param(mf.RegimeSwitching(), None, id="regime-switching", marks=pytest.mark.slow),
    ],
)
def test_gibbs_and_nuts_agree(dynamics, integrate):
    # With the factors sampled, NUTS seldom enters the funnel at a unit root, where the mean has its tails.
    draws = 4000 if integrate is False else 700
    assert_agreement(mf.MFDLM(mf.SplineLoadings(2, knots=2), dynamics), short_series(), integrate, draws)


@pytest.mark.slow
def test_they_agree_on_counts_from_none_to_thousands():
    logs, exposures = short_series().to_xarray(), np.geomspace(0.5, 3000, len(TAU))
    counts = logs.copy(data=np.random.default_rng(0).poisson(exposures * np.exp(logs.fillna(0)))) + 0 * logs
    model = mf.MFDLM(mf.SplineLoadings(2, knots=2), mf.AR(), mf.GaussianNoise(dist.LogNormal(-1.5, 0.3)))
    assert_agreement(
        model, mf.Curves.from_xarray(counts).with_exposures(exposures), None, draws=2000, least_ess=100
    )


@pytest.mark.slow
@pytest.mark.parametrize(
    ("dynamics", "noise"),
    [
        (mf.CommonTrend(trend=mf.Drift(fading=0.9)), mf.ComposedNoise(persistent=True)),
        (
            mf.LaggedVAR((1, 2), mean=False, volatility=mf.Wishart()),
            mf.ComposedNoise(along_tau=True),
        ),
    ],
    ids=["trend", "lagged-var"],
)
def test_they_agree_on_the_blocks_that_auto_chooses(dynamics, noise):
    model = mf.MFDLM(mf.ShrunkLoadings(2, knots=2), dynamics, noise, mean=mf.MeanCurve())
    assert_agreement(model, short_series(), None, draws=1500)


def assert_agreement(model, data, integrate, draws=700, least_ess=0):
    gibbs = mf.fit(model, data, chains=2, warmup=500, draws=3000, progress=False)
    nuts = mf.fit(
        model, data, method="nuts", integrate=integrate, chains=2, warmup=500, draws=draws, progress=False
    )
    assert {name: v.dims for name, v in nuts.posterior.items()} == {
        name: v.dims for name, v in gibbs.posterior.items()
    }
    (ours, names), (theirs, _) = comparable(gibbs), comparable(nuts)
    varies = ours.std((0, 1)) > 0
    ours, theirs, names = ours[..., varies], theirs[..., varies], names[varies]
    assert np.median(rhat_and_ess(theirs)[1]) > 300, "too few effective draws to compare"
    assert rhat_and_ess(ours)[1].min() > least_ess
    centre = np.median(ours, axis=(0, 1))
    # One in a hundred over all comparisons, with a tenth more for the error in the effective sample sizes.
    limit = 1.1 * stats.norm.isf(0.0025 / len(names))
    for transform in (lambda draws: draws, lambda draws: np.abs(draws - centre)):
        z = z_of_difference(transform(ours), transform(theirs))
        assert list(names[np.abs(z) > limit]) == []


@pytest.mark.xdist_group("small")
def test_the_map_estimate_lies_in_the_bulk_of_the_posterior(recwarn):
    estimate = mf.find_map(small_model(), small_data())
    assert not [warning for warning in recwarn if issubclass(warning.category, mf.ConvergenceWarning)]
    posterior = mf.fit(
        small_model(), small_data(), chains=2, warmup=300, draws=1000, progress=False
    ).posterior
    for name in ("loadings", "factors", "noise_sd", "innovation_sd", "ar"):
        draws = np.abs(posterior[name])
        assert (
            np.abs(np.abs(estimate[name]) - draws.mean(("chain", "draw")))
            < 1.5 * draws.std(("chain", "draw"))
        ).all(), name


@pytest.mark.slow
@pytest.mark.xdist_group("small")
def test_chains_can_start_from_the_map_estimate():
    fits = [
        mf.fit(small_model(), small_data(), init=init, chains=1, warmup=0, draws=1, progress=False)
        for init in ("map", "random")
    ]
    typical = mf.fit(small_model(), small_data(), chains=1, warmup=200, draws=200, progress=False)["loadings"]
    distance = [float(np.abs(np.abs(fit["loadings"]) - np.abs(typical).mean("draw")).max()) for fit in fits]
    assert distance[0] < 4 * typical.std("draw").max()
