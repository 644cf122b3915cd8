"""Inputs that break libraries of this kind, through `mf.fit`."""

from dataclasses import replace

import jax
import numpy as np
import pytest
import xarray as xr
from numpyro.infer.util import log_density

import mfdlm_jax as mf
from mfdlm_jax.inference.alignment import align
from mfdlm_jax.inference.driver import run, setup
from mfdlm_jax.inference.settings import Settings
from mfdlm_jax.model import relabelling, sites
from tests.support.catalogue import CASES
from tests.support.simulators import TAU, autoregression, observe, small_data, small_model, waves

SHORT = {"chains": 2, "warmup": 100, "draws": 100, "progress": False}
small = pytest.mark.xdist_group("small")


def rebuilt(data, values, tau=None):
    return mf.Curves.from_arrays(
        dict(zip(data.outcomes, values, strict=True)), data.grid if tau is None else tau, data.time
    )


def test_a_long_series_with_almost_no_noise_gives_finite_and_accurate_draws():
    random = np.random.default_rng(0)
    factors = np.cumsum(np.array([1.0, 1e-6]) * random.normal(size=(2000, 1, 2)), axis=0) + np.array(
        [400.0, 1.0]
    )
    loadings = np.column_stack([np.ones_like(TAU), np.sqrt(180) * (TAU**2 - TAU + 1 / 6)])
    fit = mf.fit(
        mf.MFDLM(mf.SplineLoadings(2, knots=4)), observe(random, factors, loadings, noise=1e-5), **SHORT
    )
    assert all(np.isfinite(variable).all() for variable in fit.posterior.values())
    np.testing.assert_allclose(fit["noise_sd"].mean(), 1e-5, rtol=0.03)


@small
def test_a_failed_chain_is_reported_with_its_step_and_sweep(monkeypatch):
    start = run.Job.start

    def spoiled(job):
        start(job)
        job.states[1].params["innovation_sd"] = np.full((2, 2), np.nan)

    monkeypatch.setattr(run.Job, "start", spoiled)
    with pytest.raises(mf.SamplingError, match=r"Chain 1 .* step for the (rotation|factors), at sweep 1\."):
        mf.fit(small_model(), small_data(), **SHORT)


@pytest.mark.xdist_group("gaps")
def test_what_masked_cells_hold_does_not_matter():
    data = small_data(missing=0.3)
    masked = [
        [np.ma.masked_array(np.nan_to_num(v[0], nan=filler), np.isnan(v[0])) for v in data.values]
        for filler in (0.0, 1e9)
    ]
    first, second = (mf.fit(small_model(), rebuilt(data, values), **SHORT) for values in masked)
    xr.testing.assert_equal(first.posterior, second.posterior)


@pytest.mark.xdist_group("gaps")
def test_gaps_of_every_kind_fit_and_only_observed_cells_count():
    data, whole = small_data(missing=0.3), small_data(noise=0.0)
    values = [v[0].copy() for v in data.values]
    for array in values:
        array[np.arange(40), np.arange(40) % 14] = array[17] = np.nan
    values[1][:4] = np.nan
    fit = mf.fit(small_model(), rebuilt(data, values), **SHORT)
    curves = xr.dot(fit["factors"], fit["loadings"], dim="factor").transpose(
        "chain", "draw", "outcome", "time", "tau"
    )
    truth = np.stack([v[0] for v in whole.values])
    assert (
        np.abs(curves.mean(("chain", "draw")) - truth) < 3 * curves.std(("chain", "draw")) + 0.02
    ).mean() > 0.98
    assert (
        np.abs(fit["noise_sd"].mean(("chain", "draw")) - 0.1) < 4 * fit["noise_sd"].std(("chain", "draw"))
    ).all()
    sd = fit["noise_sd"].to_numpy()[..., None, None]
    by_hand = np.nansum(
        -0.5 * np.log(2 * np.pi * sd**2) - 0.5 * ((np.stack(values) - curves.to_numpy()) / sd) ** 2,
        axis=(2, 3, 4),
    )
    np.testing.assert_allclose(fit.sample_stats["total_log_likelihood"], by_hand, rtol=1e-9)


@pytest.mark.xdist_group("volatile")
@pytest.mark.parametrize("factor", [0.01, 100.0])
def test_other_units_give_the_same_fit_rescaled(factor):
    model = mf.MFDLM(mf.SplineLoadings(2, knots=4), mf.CommonTrend(volatility=mf.StochasticVolatility()))
    data, order = small_data(), np.random.default_rng(0).permutation(14)
    other = rebuilt(data, [factor * v[0][:, order] for v in data.values], 10950 * data.grid[order] + 30)
    first, second = (mf.fit(model, each, **SHORT | {"warmup": 5, "draws": 10}) for each in (data, other))
    for name, scale in {
        "loadings": 1,
        "gamma": 1,
        "smoothing": 1,
        "factors": factor,
        "noise_sd": factor,
    }.items():
        np.testing.assert_allclose(
            second[name].to_numpy() / scale, first[name], atol=1e-3, rtol=1e-3, err_msg=name
        )
    np.testing.assert_allclose(second["log_variance"] - 2 * np.log(factor), first["log_variance"], atol=1e-2)


@small
def test_levels_far_from_zero_fit_as_well():
    random = np.random.default_rng(1)
    factors = autoregression(np.array([1.0, 0.5]) * random.normal(size=(40, 2, 2)), 0.6) + np.array(
        [400.0, 0.0]
    )
    loadings = np.column_stack([np.ones_like(TAU), waves()[:, 1]])
    fit = mf.fit(small_model(), observe(random, factors, loadings), **SHORT)
    np.testing.assert_allclose(fit["noise_sd"].mean(), 0.1, rtol=0.15)


@pytest.mark.xdist_group("volatile")
def test_a_stuck_maturity_and_repeated_curves_give_finite_volatilities():
    model = mf.MFDLM(mf.SplineLoadings(2, knots=4), mf.CommonTrend(volatility=mf.StochasticVolatility()))
    levels = small_data(n_times=41)
    values = [np.cumsum(v[0], axis=0) for v in levels.values]
    for array in values:
        array[10:15], array[:, 0] = array[10], 0.0
    fit = mf.fit(model, rebuilt(levels, values).diff(), **SHORT)
    assert np.isfinite(fit["log_variance"]).all()


def test_a_shared_volatility_that_vanishes_counts_as_the_least_variance(x64):
    model = mf.MFDLM(mf.SplineLoadings(2, knots=4), mf.AR(volatility=mf.SharedVolatility()))
    problem = model.bind(small_data()).problem
    block, frame = model.dynamics.volatility, problem.frame
    params = block.start(np.ones(frame.shape), frame)
    params["shared_log_variance"] = params["shared_log_variance"].at[:, 10:20].set(-200.0)
    relative = np.exp(block.replay(params, frame)) / frame.change[:, None] ** 2
    np.testing.assert_allclose(relative[:, 10:20], 1e-11)
    assert relative[:, :10].min() > 0.01


@pytest.mark.xdist_group("least")
def test_the_smallest_fit_keeps_its_axes_and_five_points_carry_fewer_knots():
    dynamics = mf.AR(ar=0.5, mean=False, volatility=mf.ConstantVolatility(1.0))
    model = mf.MFDLM(mf.SplineLoadings(1, knots=20, smoothing=0.1), dynamics, mf.GaussianNoise(0.1))
    fit = mf.fit(
        model,
        small_data(n_outcomes=1, n_factors=1, tau=np.linspace(0, 1, 5)),
        chains=1,
        warmup=0,
        draws=1,
        progress=False,
    )
    assert dict(fit["factors"].sizes) == {"chain": 1, "draw": 1, "time": 40, "outcome": 1, "factor": 1}
    assert fit["noise_sd"].shape == (1, 1, 1)
    assert fit.posterior.sizes["basis"] == 5
    assert fit.summary().loc["noise_sd[a]", "mean"] == 0.1
    assert "cannot be judged" in repr(fit)


@pytest.mark.parametrize(
    "name",
    [
        "separate_curves_with_wishart",
        "full_var_with_volatile_noise",
        "common_trend",
        "time_varying_coefficients",
    ],
)
def test_alignment_undoes_signs_and_order_in_every_site_and_keeps_the_density(name, x64):
    model, data, _ = CASES[name]()
    if name == "common_trend":
        model = replace(model, loadings=replace(model.loadings, common=False))
    prepared = setup.prepare(model.bind(data), Settings())
    bound, layout, symmetry = prepared.bound, prepared.layout, prepared.symmetry
    random, n_sets = np.random.default_rng(0), bound.model.loadings.n_sets(bound.problem.frame)

    @jax.jit
    def scattered():
        trace = sites.run(
            bound.model,
            bound.problem,
            lambda m: sites.feasible(m, lambda shape: 0.3 * random.normal(size=shape)),
        )[1]
        return sites.reported_values(
            bound.model, bound.problem, {n: m["value"] for n, m in trace.items() if sites.is_latent(m)}
        )

    density = jax.jit(
        lambda values: log_density(
            bound.model, (bound.problem,), {}, {n: v for n, v in values.items() if layout[n].latent}
        )[0]
    )
    first = jax.tree.map(np.array, scattered())
    order = np.tile([1, 0] if symmetry.exchangeable else [0, 1], (n_sets, 1))
    signs = np.array([[-1.0, 1.0], [1.0, 1.0], [-1.0, -1.0]])[:n_sets]
    second = {site: relabelling.relabel(value, layout[site], order, signs) for site, value in first.items()}
    assert not np.allclose(first["factors"], second["factors"])
    np.testing.assert_allclose(density(second), density(first), rtol=1e-11)

    both = {site: np.stack([first[site], second[site]])[:, None] for site in first}
    align(both, {}, layout, symmetry, bound.basis(data.grid))
    for site, value in both.items():
        np.testing.assert_array_equal(value[0], value[1], err_msg=site)
    np.testing.assert_allclose(
        density({site: value[0, 0] for site, value in both.items()}), density(first), rtol=1e-11
    )


@pytest.mark.parametrize(
    ("name", "classes", "flips"),
    [
        ("regime_switching", (0, 0), (True, True)),
        ("common_trend", (0, 1), (True, True)),
        ("own_block", (0, 1), (False, True)),
    ],
)
def test_only_true_symmetries_of_the_model_are_used(name, classes, flips, x64):
    model, data, _ = CASES[name]()
    assert setup.prepare(model.bind(data), Settings()).symmetry == (classes, flips)


def test_nelson_siegel_without_short_maturities(rng):
    """A hump before the shortest maturity makes the slope and the curvature one curve, and their factors huge."""
    years = np.arange(1.0, 11)
    slope = (1 - np.exp(-0.45 * years)) / (0.45 * years)
    curves = np.stack([np.ones(10), slope, slope - np.exp(-0.45 * years)])
    factors = np.array([4, -2, 1]) + np.cumsum(0.1 * rng.normal(size=(100, 3)), axis=0)
    data = mf.Curves.from_arrays(factors @ curves + 0.005 * rng.normal(size=(100, 10)), years)
    model = mf.MFDLM(mf.NelsonSiegel(), mf.RandomWalk(), mf.ComposedNoise(persistent=True))
    decay = mf.fit(model, data, **SHORT | {"chains": 4})["decay"]
    assert abs(decay.mean() - 0.45) < 4 * decay.std() < 0.05
