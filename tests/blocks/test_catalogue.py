"""Every block in the catalogue samples its own NumPyro density, and recovers the parameters behind its data."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import stats

import mfdlm_jax as mf
from mfdlm_jax.blocks.base import Block
from mfdlm_jax.blocks.noise.profiles import Squares
from mfdlm_jax.inference.driver.buckets import pad_to, standard_length
from mfdlm_jax.inference.driver.draws import plan_storage
from mfdlm_jax.inference.driver.run import Job, sample
from mfdlm_jax.inference.driver.setup import prepare
from mfdlm_jax.inference.gibbs import factors, rates
from mfdlm_jax.inference.settings import Settings
from mfdlm_jax.runtime import backend
from tests.support.catalogue import CASES, CONDITIONAL, SLOW, VARIANTS
from tests.support.stein import z_scores

#: Batch means are t with 39 degrees of freedom; this is exceeded by one of 5,000 statistics once in 200 runs.
LIMIT = stats.t.isf(0.0025 / 5000, 39)


def marks(name):
    return [
        pytest.mark.xdist_group(name),
        *[pytest.mark.slow] * (name in SLOW | VARIANTS),
        *[pytest.mark.ci] * (name in SLOW),
    ]


@pytest.fixture(params=[pytest.param(name, marks=marks(name)) for name in CASES])
def case(request, monkeypatch):
    if request.param in CONDITIONAL:
        monkeypatch.setattr(factors, "_SMALL_STATE", 0)
        monkeypatch.setattr(factors, "_CHEAP_FACTORISATION", 0)
    return CASES[request.param]()


def density_scores(model, data, draws=4000):
    """The z scores of one chain's own states, before any alignment. It runs the padded program of `mf.fit`."""
    settings = Settings(chains=1, warmup=500, draws=draws, store="all")
    bound = model.bind(data)
    setup = prepare(pad_to(bound, standard_length(bound, settings)), settings)
    job = Job(setup, settings, plan_storage(setup.layout, setup.bound, settings))
    job.start()
    sample(job)
    assert job.error is None
    values = {name: value[0] for name, value in job.draws.values.items() if setup.layout[name].latent}
    discrete = [name for name in values if setup.layout[name].discrete]
    return z_scores(setup.bound.model, setup.bound.problem, values, discrete)


def test_the_sweep_samples_the_numpyro_density(case, x64):
    model, data, _ = case
    scores = density_scores(model, data)
    assert {name: score for name, score in scores.items() if not score < LIMIT} == {}


@pytest.mark.slow
@pytest.mark.parametrize(
    "name", [pytest.param(name, marks=[pytest.mark.ci] * (name == "var_by_outcome")) for name in CASES]
)
def test_so_does_an_accelerators_arithmetic(name, x64):
    with backend.targeting("gpu"):
        scores = density_scores(*CASES[name]()[:2], draws=2000)
    assert {name: score for name, score in scores.items() if not score < LIMIT} == {}


@pytest.mark.slow
@pytest.mark.ci
def test_a_sweep_that_misjudges_persistent_noise_is_detected(monkeypatch, x64):
    right = Squares.log_likelihood
    monkeypatch.setattr(Squares, "log_likelihood", lambda self, log_sd, rho: right(self, log_sd, 0.97 * rho))
    model, data, _ = CASES["local_slope_with_persistent_noise"]()
    # One knot more makes it a program of its own, so the sound one is not reused.
    model = replace(model, loadings=mf.SplineLoadings(2, knots=6))
    assert density_scores(model, data, draws=2000)["noise_persistence_waves"] > LIMIT


@pytest.mark.slow
def test_a_sweep_that_takes_the_normal_approximation_of_counts_is_detected(monkeypatch, x64):
    monkeypatch.setattr(rates, "_taken", lambda key, log_ratio, forced: log_ratio == log_ratio)
    model, data, _ = CASES["counts_from_none_to_thousands"]()
    model = replace(model, loadings=mf.SplineLoadings(2, knots=6), noise=mf.GaussianNoise(0.7))
    assert density_scores(model, data, draws=4000)["log_rate_shift"] > LIMIT


def test_known_parameters_are_recovered(case):
    model, data, truth = case
    fit = mf.fit(model, data, chains=2, warmup=400, draws=400, progress=False)
    if model.loadings.orthonormal and model.loadings.n_factors == 2 and "loadings" not in truth:
        waves = np.sqrt(2) * np.sin(np.pi * np.outer(data.grid, [1, 2]))
        truth = truth | {"loadings": waves[:, None] if "outcome" in fit["loadings"].dims else waves}
    mean, sd = (getattr(fit.posterior, moment)(("chain", "draw")) for moment in ("mean", "std"))
    # A fit makes each curve positive where it is largest, which for the second wave is a tie.
    signs = np.sign((mean["loadings"].to_numpy() * truth["loadings"]).sum(0)) if "loadings" in truth else 1.0
    for name, true in truth.items():
        estimate, spread = mean[name].to_numpy(), sd[name].to_numpy()
        if name in ("loadings", "mean", "coefficients", "drift"):
            estimate = estimate * signs
        elif name == "lagged_transition":
            by_state = np.tile(signs, len(data.outcomes))
            estimate = estimate * np.outer(by_state, by_state)
        elif name == "innovation_covariance" and np.ndim(signs) == 2:
            estimate = estimate * np.einsum("ak,bk->kab", signs, signs)
        slack = 0.02 if name == "loadings" else 1e-9  # Few knots cannot follow a sine exactly.
        if name.endswith("_sd"):  # The posterior of a scale is skewed, and that of its logarithm much less.
            logs = np.log(fit[name])
            assert (
                np.abs(logs.mean(("chain", "draw")) - np.log(true)) <= 4 * logs.std(("chain", "draw"))
            ).all(), name
        else:
            assert (np.abs(estimate - true) <= 4 * spread + slack).all(), name
        assert spread.mean() < 0.6 * np.abs(true).max(), name


def test_the_catalogue_lists_every_block():
    def kinds(block):
        return {type(block)}.union(*(kinds(part) for part in vars(block).values() if isinstance(part, Block)))

    listed = set().union(*(kinds(build()[0]) for build in CASES.values()))
    public = {getattr(mf, name) for name in mf.__all__}
    blocks = {kind for kind in public if isinstance(kind, type) and issubclass(kind, Block)}
    assert blocks - listed == {mf.Dynamics, mf.Volatility, mf.Noise}
