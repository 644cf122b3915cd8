"""The sufficient statistics of means, AR coefficients and transitions against explicit regressions."""

import numpy as np
import pytest
from statsmodels.tsa.arima_process import arma_pacf

from mfdlm_jax.kernels import regression
from tests.kernels.reference import close, dense_prior, random_system, run

SHAPE = (2, 6, 2, 2)


@pytest.mark.parametrize(("width", "order", "varying"), [(1, 0, (1, 1)), (2, 2, (1, 1)), (4, 1, (2, 6))])
def test_mean_statistics_are_generalised_least_squares(rng, width, order, varying):
    system = random_system(rng, SHAPE, width, order, varying)
    factors, covariates = rng.normal(size=SHAPE), rng.normal(size=(6, 3))
    precision, linear = run(regression.mean_statistics, system, factors, covariates)
    _, score, prior = dense_prior(system, factors)
    for group in range(4 // width):
        design = np.tile(np.kron(covariates, np.eye(4)[:, group :: 4 // width]), (2, 1))
        close(precision[group], design.T @ prior @ design)
        close(linear[group], -design.T @ score)


def test_each_partial_autocorrelation_has_the_likelihood_of_its_ar_process(rng):
    x, weight, partial = rng.normal(size=SHAPE), rng.random(SHAPE), rng.uniform(-0.9, 0.9, (3, 2, 2))
    weight[:, :3] = 0
    moved = partial + 0.05 * (np.arange(3) == 1)[:, None, None]

    def answers(x, weight, partial, moved):
        statistics = regression.partial_statistics(partial, 1, regression.lag_moments(x, weight, 3))
        return regression.ar_coefficients(partial), regression.ar_coefficients(moved), *statistics

    def log_likelihood(coefficients):
        errors = x - sum(value * np.roll(x, lag + 1, axis=1) for lag, value in enumerate(coefficients))
        return -0.5 * (weight * errors**2).sum((0, 1))

    old, new, precision, linear = run(answers, x, weight, partial, moved)
    close(arma_pacf(np.r_[1, -old[:, 0, 0]], [1], 4)[1:], partial[:, 0, 0])
    close(
        log_likelihood(new) - log_likelihood(old), 0.05 * (linear - precision * (partial[1] + moved[1]) / 2)
    )


@pytest.mark.parametrize("width", [1, 2, 4])
def test_transition_statistics_give_the_likelihood_of_a_matrix(rng, width):
    x, weight, root = rng.normal(size=SHAPE), rng.random(SHAPE), rng.normal(size=(4, 6))
    weight[:, 0] = 0
    blocks, groups = rng.normal(size=(width, width, 4 // width)), 4 // width
    matrix = np.einsum("ijg,gh->igjh", blocks, np.eye(groups)).reshape(4, 4)
    now, before = x[:, 1:].reshape(-1, 4), x[:, :-1].reshape(-1, 4)
    errors = now - before @ matrix.T

    def answers(x, weight, precision):
        coupled = regression.coupled_transition_statistics(x, precision, width)
        return regression.transition_statistics(x, weight, width), coupled

    (precision, linear), coupled = run(answers, x, weight, (root @ root.T)[None])
    rows = blocks.swapaxes(1, 2)
    gain = (rows * linear).sum() - np.einsum("agi,agij,agj", rows, precision, rows) / 2
    close(gain, (weight[:, 1:].reshape(-1, 4) * (now**2 - errors**2)).sum() / 2)
    free = matrix[regression.free_entries(width, 4)]
    gain = free @ coupled[1][0] - free @ coupled[0][0] @ free / 2
    close(gain, ((now @ root) ** 2 - (errors @ root) ** 2).sum() / 2)
