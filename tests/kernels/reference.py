"""Dense Gaussians written from their defining equations, and the comparisons that the kernel tests share."""

import functools

import jax
import numpy as np
from scipy import integrate, stats

from mfdlm_jax.kernels.system import LinearSystem
from mfdlm_jax.runtime.compiler import compile_program

#: A correct sampler fails a statistical check for one seed in this many, or fewer.
SIGNIFICANCE = 1e-4

close = functools.partial(np.testing.assert_allclose, rtol=1e-8, atol=1e-8, equal_nan=False)


def run(function, *arguments):
    """Compile as the samplers do, call once, and return NumPy arrays."""
    return jax.tree.map(np.asarray, compile_program(function, *arguments, once=True)(*arguments))


def affine_law(draw, size):
    """The mean and covariance of `draw(noise)`, which is affine in at most `size` standard normals."""
    draws = jax.lax.map(lambda noise: draw(noise).ravel(), np.eye(size + 1, size, -1))
    root = draws[1:] - draws[:1]
    return draws[0], root.T @ root


def assert_uniform(values):
    assert np.isfinite(values).all()
    assert stats.kstest(values, "uniform").pvalue > SIGNIFICANCE


def assert_density(draws, log_density, grid):
    """Independent draws follow this unnormalised density, integrated on the grid."""
    height = log_density(grid)
    mass = integrate.cumulative_trapezoid(np.exp(height - height.max()), grid, initial=0)
    assert_uniform(np.interp(draws, grid, mass / mass[-1]))


def largest_z(values, expected):
    """How many standard errors the means of independent rows lie from what is expected."""
    return np.abs((values.mean(0) - expected) / stats.sem(values, axis=0)).max()


def random_system(rng, shape, width, order, varying=(1, 1), reference_only=False):
    """A system with non-zero means, whose innovation variance is 100 times larger on one date.

    `varying` is the series and time axes of the lag matrices. With `reference_only` outcomes depend on
    themselves and the first, so that the others are independent given it.
    """
    n_series, n_times, n_outcomes, n_factors = shape
    size = (*varying, width, width, n_outcomes * n_factors // width)
    outcome = np.arange(width) * n_outcomes // width
    linked = (outcome[:, None] == outcome) | (outcome == 0) | (not reference_only)
    lags = [0.6 * width**-0.5 * rng.normal(size=size) * linked[..., None] for _ in range(order + 1)]
    lags[0] = lags[0] * np.tri(width, k=-1)[..., None] + np.eye(width)[..., None]
    log_variance = 0.5 * rng.normal(size=(varying[0], *shape[1:]))
    log_variance[:, n_times - 2] += np.log(100)
    mean = 3 + rng.normal(size=(n_series, n_times, n_outcomes, n_factors))
    return LinearSystem(tuple(lags), log_variance, mean, rng.uniform(1, 3, (1, 1, n_outcomes, n_factors)))


def lag_matrix(lag, series, time):
    """One matrix over the state (outcome, factor)."""
    blocks = lag[min(series, len(lag) - 1), min(time, lag.shape[1] - 1)]
    groups = blocks.shape[2]
    matrix = np.zeros((len(blocks) * groups,) * 2)
    for group in range(groups):
        matrix[group::groups, group::groups] = blocks[:, :, group]
    return matrix


def whitening(system, shape):
    """The matrix that takes the flat factors less their mean to independent standard normals."""
    n_series, n_times, size = *shape[:2], shape[2] * shape[3]
    matrix = np.zeros((n_series, n_times, size) * 2)
    sd = np.broadcast_to(np.exp(system.log_variance / 2), shape).reshape(n_series, n_times, size, 1)
    for s, t in np.ndindex(n_series, n_times):
        if t < system.order:
            matrix[s, t, :, s, t] = np.diag(1 / system.initial_sd.ravel())
        else:
            for steps, lag in enumerate(system.lags):
                matrix[s, t, :, s, t - steps] = lag_matrix(lag, s, t) / sd[s, t]
    return matrix.reshape(np.prod(shape), -1)


def dense_prior(system, factors):
    """The log density of the factors, its gradient and its precision."""
    white = whitening(system, factors.shape)
    errors = white @ (factors - system.mean).ravel()
    return stats.norm.logpdf(errors).sum() + np.linalg.slogdet(white)[1], -white.T @ errors, white.T @ white
