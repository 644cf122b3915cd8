"""The model as NumPyro sees it, and the sampler inside NumPyro's and BlackJAX's drivers."""

import subprocess
import sys
from pathlib import Path

import arviz
import blackjax
import jax
import numpy as np
import numpyro.distributions as dist
import pytest
from numpyro.infer import MCMC, Predictive
from numpyro.infer.util import log_density
from scipy import stats

import mfdlm_jax as mf
from mfdlm_jax.inference.diagnostics import rhat_and_ess
from tests.support.simulators import small_data, small_model

small = pytest.mark.xdist_group("small")


def assert_like_a_fit(noise_sd):
    theirs = mf.fit(small_model(), small_data(), chains=2, warmup=200, draws=500, progress=False)[
        "noise_sd"
    ].to_numpy()
    error = np.sqrt(sum(draws.var((0, 1)) / rhat_and_ess(draws)[1] for draws in (theirs, noise_sd)))
    assert (np.abs(noise_sd.mean((0, 1)) - theirs.mean((0, 1))) < 4 * error).all()


@small
@pytest.mark.parametrize("chain_method", ["sequential", pytest.param("vectorized", marks=pytest.mark.slow)])
def test_numpyro_drives_the_kernel_and_arviz_reads_the_result(chain_method, x64):
    kernel = mf.GibbsKernel(small_model(), small_data())
    mcmc = MCMC(
        kernel, num_warmup=200, num_samples=300, num_chains=2, chain_method=chain_method, progress_bar=False
    )
    mcmc.run(jax.random.key(0))
    samples = kernel.align(mcmc.get_samples(group_by_chain=True))
    assert_like_a_fit(samples["noise_sd"])
    assert rhat_and_ess(samples["loading_coefficients"].reshape(2, 300, -1))[0].max() < 1.1
    np.testing.assert_array_equal(
        arviz.from_numpyro(mcmc, log_likelihood=False).posterior["noise_sd"], samples["noise_sd"]
    )


@pytest.mark.slow
@pytest.mark.ci
def test_numpyro_runs_chains_in_parallel():
    code = """
import jax, numpyro, mfdlm_jax as mf
numpyro.set_host_device_count(2), numpyro.enable_x64()
from tests.support.simulators import small_data, small_model
kernel = mf.GibbsKernel(small_model(), small_data())
mcmc = numpyro.infer.MCMC(kernel, num_warmup=100, num_samples=100, num_chains=2, chain_method="parallel")
mcmc.run(jax.random.key(0))
noise = mcmc.get_samples(group_by_chain=True)["noise_sd"]
assert jax.local_device_count() == 2 and (noise[0] != noise[1]).all() and abs(noise.mean() - 0.1) < 0.01
"""
    subprocess.run([sys.executable, "-c", code], check=True, cwd=Path(__file__).parents[2])


@small
@pytest.mark.slow
def test_blackjax_drives_the_algorithm(x64):
    algorithm = mf.GibbsAlgorithm(small_model(), small_data(), warmup=200)
    start = jax.jit(algorithm.init)({"noise_sd": np.array([0.5, 0.5])}, jax.random.key(0))
    np.testing.assert_array_equal(start.position["noise_sd"], 0.5)
    _, (states, info) = blackjax.util.run_inference_algorithm(
        jax.random.key(1), algorithm, 700, initial_state=start
    )
    assert_like_a_fit(np.asarray(states.position["noise_sd"])[None, 200:])
    assert 0.5 < info["acceptance_rate"][200:].mean() <= 1


def test_the_kernel_asks_for_double_precision():
    with pytest.raises(mf.InputError, match="enable_x64"):
        mf.GibbsKernel(small_model(), small_data())


def test_the_log_density_is_that_of_the_written_model(x64):
    """Two points are compared, as the curves' prior is known up to a constant."""
    data = small_data(n_times=6, missing=0.2)
    dynamics = mf.CommonTrend(volatility=mf.ConstantVolatility(dist.LogNormal(0.0, 1.0)))
    bound = mf.MFDLM(mf.SplineLoadings(2, knots=4), dynamics, priors="paper").bind(data)
    y, random = np.stack([values[0] for values in data.values], axis=1), np.random.default_rng(0)

    def point():
        curves = np.linalg.qr(random.normal(size=(8, 2)))[0]
        smoothing, noise, sd = (
            np.sort(random.uniform(1e-5, 1e-3, 2))[::-1],
            random.uniform(0.5, 1, 2),
            random.uniform(0.5, 1, (2, 2)),
        )
        ar, slope, factors = (
            random.uniform(-1, 1, (2, 2)),
            random.normal(size=2),
            random.normal(size=(6, 2, 2)),
        )
        gamma = np.array([[0.0, 0.0], slope])
        errors = factors - gamma * factors[:, :1]
        by_hand = (
            np.nansum(stats.norm.logpdf(y, factors @ (bound.basis(data.grid) @ curves).T, noise[:, None]))
            + stats.norm.logpdf(factors[0], 0, 100).sum()
            + stats.norm.logpdf(errors[1:], ar * errors[:-1], sd).sum()
            + stats.norm.logpdf(slope, 0, 1e4).sum()
            + stats.lognorm.logpdf(sd, 1).sum()
            + (stats.gamma.logpdf(noise**-2, 0.001, scale=1000) + np.log(2 * noise**-3)).sum()
            + stats.norm.logpdf(
                np.sqrt(bound.basis.constants[2:, None]) * curves[2:], 0, smoothing**-0.5
            ).sum()
            - 1.5 * np.log(smoothing).sum()
        )
        values = {
            "loading_coefficients": curves[None],
            "smoothing": smoothing[None],
            "noise_sd": noise,
            "innovation_sd": sd,
        }
        return by_hand, values | {
            "partial_autocorrelation": ar[None],
            "gamma": gamma,
            "factors": factors[None],
        }

    density = jax.jit(lambda values: log_density(bound.model, (bound,), {}, values)[0])
    (first, here), (second, there) = point(), point()
    np.testing.assert_allclose(density(here) - density(there), first - second, rtol=1e-10)


def test_the_model_simulates_data_with_the_stated_law(x64):
    dynamics = mf.AR(ar=0.6, mean=False, volatility=mf.ConstantVolatility([1.0, 0.5]))
    model = mf.MFDLM(mf.SplineLoadings(2, knots=4), dynamics, mf.GaussianNoise(0.2))
    data, truth = model.simulate(np.linspace(0, 30, 201), 2000, ["a", "b"], seed=1)
    again, other = (
        model.simulate(np.linspace(0, 30, 201), 2000, ["a", "b"], seed=seed)[0] for seed in (1, 2)
    )
    assert np.array_equal(data.values[0], again.values[0])
    assert not np.array_equal(data.values[0], other.values[0])
    loadings, factors = truth["loadings"].to_numpy(), truth["factors"].to_numpy()
    np.testing.assert_allclose(
        np.trapezoid(loadings[:, :, None] * loadings[:, None], dx=1 / 200, axis=0), np.eye(2), atol=0.01
    )
    shocks = (factors[1:] - 0.6 * factors[:-1]) / [1.0, 0.5]
    errors = (data.values[1][0] - factors[:, 1] @ loadings.T) / 0.2
    assert min(stats.kstest(values.ravel(), "norm").pvalue for values in (shocks, errors)) > 0.001


def test_predictive_draws_curves_from_given_parameters(x64):
    data = small_data()
    bound = small_model().bind(data)
    curves = np.linalg.qr(np.random.default_rng(0).normal(size=(8, 2)))[0]
    given = {
        "loading_coefficients": curves[None],
        "smoothing": np.array([[2.0, 1.0]]),
        "noise_sd": np.array([0.1, 0.3]),
    }
    predictive = Predictive(bound.model, {name: np.stack([value] * 5) for name, value in given.items()})
    draws = jax.jit(lambda key: predictive(key, bound, predict=True))(jax.random.key(0))
    errors = draws["curves"] - draws["factors"] @ (bound.basis(data.grid) @ curves).T
    np.testing.assert_allclose(
        np.std(errors, axis=(0, 1, 2, 4)), [0.1, 0.3], rtol=4 / np.sqrt(2 * 5 * 40 * 14)
    )
