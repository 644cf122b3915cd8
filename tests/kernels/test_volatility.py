"""The stochastic volatility kernels against the log chi-squared density and dense Gaussians."""

import jax
import numpy as np
import pytest
from scipy import integrate, linalg, special, stats

from mfdlm_jax.kernels import cyclic, tridiagonal, volatility
from mfdlm_jax.kernels.generator import random_key
from mfdlm_jax.kernels.volatility import MEANS, VARIANCES, WEIGHTS, Process, Pseudodata
from tests.kernels.reference import SIGNIFICANCE, affine_law, close, run

SHAPE = (2, 5, 1, 2)
PROCESS = Process(np.array([[-1.0, 2.0]]), np.array([[0.95, -0.4]]), np.array([[0.3, 1.2]]))


def log_components(residual):
    return np.log(WEIGHTS) + stats.norm.logpdf(np.asarray(residual)[..., None], MEANS, np.sqrt(VARIANCES))


def log_chi_squared(residual):
    return stats.chi2.logpdf(np.exp(residual), 1) + residual


def stationary_covariance(process, k):
    persistence, sd = process.persistence[0, k], process.sd[0, k]
    return sd**2 / (1 - persistence**2) * linalg.toeplitz(persistence ** np.arange(SHAPE[1]))


@pytest.fixture
def data(rng):
    precision = rng.choice(1 / VARIANCES, SHAPE)
    precision[:, 0], precision[1, 3] = 0, 0
    return Pseudodata(rng.normal(size=SHAPE), precision)


def test_mixture_is_close_to_log_chi_squared():
    grid = np.linspace(-40, 5, 9001)
    error = np.abs(np.exp(log_components(grid)).sum(1) - np.exp(log_chi_squared(grid)))
    mean = WEIGHTS @ MEANS
    close(WEIGHTS.sum(), 1)
    close(mean, special.digamma(0.5) + np.log(2), atol=2e-4)
    close(WEIGHTS @ (VARIANCES + MEANS**2) - mean**2, np.pi**2 / 2, atol=2e-3)
    assert error.max() < 5e-4
    assert integrate.trapezoid(error, grid) < 2.5e-3


def test_components_follow_their_posterior():
    residuals, n = np.array([-200.0, -12.0, -3.0, 0.0, 2.5, 30.0]), 20_000
    log_squares, observed = np.tile(residuals + 1, (n + 1, 1)), np.arange(n + 1)[:, None] < n
    data = run(volatility.draw_components, random_key(0), log_squares, np.ones_like(log_squares), observed)
    component = np.abs((log_squares - data.value)[:n, :, None] - MEANS).argmin(2)
    # The tables of the mixture are held in single precision.
    np.testing.assert_allclose(data.precision, np.vstack([1 / VARIANCES[component], np.zeros(6)]), rtol=1e-7)
    counts = (component[..., None] == np.arange(10)).sum(0)
    law = stats.binom(n, special.softmax(log_components(residuals), axis=1))
    assert np.minimum(law.cdf(counts), law.sf(counts - 1)).min() > SIGNIFICANCE / counts.size


def test_correction_is_the_ratio_of_the_true_density_to_the_mixture(rng):
    squares, (new, old), observed = (
        rng.chisquare(1, SHAPE),
        rng.normal(size=(2, *SHAPE)),
        rng.random(SHAPE) < 0.8,
    )

    def ratio(path):
        residual = np.log(squares) - path
        return log_chi_squared(residual) - special.logsumexp(log_components(residual), axis=-1)

    correction = run(volatility.log_correction, squares, np.log(squares), new, old, observed)
    close(correction, (observed * (ratio(new) - ratio(old))).sum(1), atol=1e-5)


@pytest.mark.parametrize("backend", ["cpu", "gpu"])
def test_the_derivative_of_a_path_equals_its_differences(rng, monkeypatch, backend):
    monkeypatch.setattr(jax, "default_backend", lambda: backend)
    shocks, weights, direction = rng.normal(size=(3, *SHAPE))

    def value(size):
        process = PROCESS._replace(persistence=PROCESS.persistence + 0.1 * size, sd=PROCESS.sd + size)
        return (weights * process.path(shocks + size * direction)).sum()

    def answers(size):
        return jax.grad(value)(0 * size), jax.jacfwd(value)(0 * size), value(size), value(-size)

    reverse, forward, above, below = run(answers, np.float64(1e-6))
    close([reverse, forward], (above - below) / 2e-6, rtol=1e-6)


def test_the_informed_process_adds_a_constant_to_the_precision():
    informed = run(volatility.Process.informed, PROCESS)
    for k in range(2):
        gained = np.linalg.inv(stationary_covariance(informed, k)) - np.linalg.inv(
            stationary_covariance(PROCESS, k)
        )
        close(gained[1:-1], volatility._INFORMATION * np.eye(5)[1:-1], atol=1e-9)


@pytest.mark.parametrize("n_times", [1, 2, 5])
def test_informed_shocks_have_the_density_of_their_path(rng, n_times):
    shocks = rng.normal(size=(2, n_times, 1, 2))
    path, log_density = run(Process.from_informed, PROCESS, shocks)
    informed, expected = run(Process.informed, PROCESS), 0.5 * shocks.size * np.log(2 * np.pi)
    for k in range(2):
        level, own = PROCESS.level[0, k], stationary_covariance(PROCESS, k)[:n_times, :n_times]
        root = np.linalg.cholesky(stationary_covariance(informed, k)[:n_times, :n_times])
        close(path[:, :, 0, k], level + shocks[:, :, 0, k] @ root.T)
        expected += stats.multivariate_normal(np.full(n_times, level), own).logpdf(path[:, :, 0, k]).sum()
        expected += len(shocks) * np.log(np.diag(root)).sum()
    close(log_density, expected)


@pytest.mark.parametrize("backend", ["cpu", "gpu"])
def test_paths_from_shocks_are_stationary(rng, monkeypatch, backend):
    monkeypatch.setattr(jax, "default_backend", lambda: backend)

    def answers(process, shocks, last):
        law = affine_law(lambda noise: process.path(noise.reshape(SHAPE)), shocks.size)
        return (
            *law,
            process.shocks(process.path(shocks)),
            process.path(shocks, last),
            process.log_jacobian(2, 5),
        )

    shocks, last = rng.normal(size=SHAPE), rng.normal(size=(2, 1, 2))
    mean, covariance, recovered, continued, log_jacobian = run(answers, PROCESS, shocks, last)
    close(mean.reshape(SHAPE), np.broadcast_to(PROCESS.level, SHAPE))
    close(recovered, shocks)
    centred = np.concatenate([last[:, None], continued], axis=1) - PROCESS.level
    close(centred[:, 1:] - PROCESS.persistence * centred[:, :-1], PROCESS.sd * shocks)
    for k in range(2):
        close(covariance[k::2, k::2], np.kron(np.eye(2), stationary_covariance(PROCESS, k)))
        close(log_jacobian[0, k], np.linalg.slogdet(covariance[k::2, k::2])[1] / 2)


@pytest.mark.parametrize("solver", [tridiagonal, cyclic])
def test_path_and_marginal_equal_the_dense_gaussian(data, solver, noise_as_key):
    other = PROCESS._replace(persistence=np.array([[0.2, 0.99]]), sd=np.array([[1.0, 0.01]]))

    def answers(process, other, data):
        law = affine_law(lambda noise: volatility.draw_path(noise, process, data, solver), data.value.size)
        return *law, volatility.log_marginal(process, data, solver) - volatility.log_marginal(
            other, data, solver
        )

    mean, covariance, change = run(answers, PROCESS, other, data)
    for k in range(2):
        value, precision = (part[..., k].ravel() for part in data)
        level, seen = PROCESS.level[0, k], precision > 0
        priors = [np.kron(np.eye(2), stationary_covariance(process, k)) for process in (PROCESS, other)]
        expected = np.linalg.inv(np.linalg.inv(priors[0]) + np.diag(precision))
        close(covariance[k::2, k::2], expected)
        close(mean[k::2], level + expected @ (precision * (value - level)))
        marginals = [prior[np.ix_(seen, seen)] + np.diag(1 / precision[seen]) for prior in priors]
        first, second = (stats.multivariate_normal.logpdf(value[seen] - level, cov=cov) for cov in marginals)
        close(change[0, k], first - second)


def test_interweaving_is_a_regression_on_the_standardised_path(rng, data, noise_as_key):
    path, level_prior, sd_scale = rng.normal(size=SHAPE), (0.5, 2.0), 0.7

    def answers(process, path, data):
        def draw(noise):
            return volatility.interweave(noise, process, path, data, level_prior, sd_scale)

        return *affine_law(lambda noise: draw(noise)[1], 4), draw(np.array([-9.0, 9.0, 1.0, 1.0]))

    mean, covariance, (process, moved) = run(answers, PROCESS, path, data)
    standard = (path - PROCESS.level) / PROCESS.sd
    close((moved - process.level) / process.sd, standard * [-1, 1])
    close(process.persistence, PROCESS.persistence)
    for k in range(2):
        value, precision = (part[..., k].ravel() for part in data)
        design = np.column_stack([np.ones(10), standard[..., k].ravel()])
        prior = np.diag([level_prior[1] ** -2, sd_scale**-2])
        spread = np.linalg.inv(design.T * precision @ design + prior)
        close(mean[k::2], design @ spread @ (design.T @ (precision * value) + prior @ [level_prior[0], 0]))
        close(covariance[k::2, k::2], design @ spread @ design.T)


@pytest.mark.parametrize("n_times", [1, 5, 32, 64, 70, 496])
def test_waves_reach_every_path(n_times):
    count = volatility.count_waves(n_times, most=1000)
    waves = np.asarray(volatility.cosine_waves(np.eye(count), n_times))
    close(waves @ waves.T, np.eye(n_times))


def test_the_derivative_of_the_waves_is_their_transpose(rng):
    count, pull = volatility.count_waves(70, most=30), rng.normal(size=(70, 2))
    waves = np.asarray(volatility.cosine_waves(np.eye(count), 70))
    gradient = jax.grad(lambda amplitudes: (pull * volatility.cosine_waves(amplitudes, 70)).sum())
    close(gradient(np.zeros((count, 2))), waves.T @ pull)


def test_too_few_waves_are_the_slowest_of_each_stretch():
    assert volatility.count_waves(64, most=5) == 4
    waves = np.asarray(volatility.cosine_waves(np.eye(4), 64))
    slowest = [np.full(32, 32**-0.5), np.cos(np.pi * (np.arange(32) + 0.5) / 32) / 4]
    close(waves, np.kron(np.eye(2), np.transpose(slowest)))
