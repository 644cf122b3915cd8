"""Scalar and matrix draws against quadrature, rejection sampling and SciPy."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import integrate, stats

from mfdlm_jax.blocks.conditionals import draw_location, draw_scale
from mfdlm_jax.blocks.distributions import PrecisionGamma
from mfdlm_jax.kernels import variates
from mfdlm_jax.kernels.generator import random_key
from mfdlm_jax.kernels.slice import slice_sample
from tests.kernels.reference import SIGNIFICANCE, affine_law, assert_density, assert_uniform, close, run

N = 20_000
INF = np.inf


def draw_each(sampler, cases):
    """N draws for each row of arguments."""
    return run(sampler, random_key(0), *np.repeat(np.array(cases, float).T[:, :, None], N, axis=2))


def iterate(step, key, start, n_steps):
    return jax.lax.fori_loop(0, n_steps, lambda i, value: step(jax.random.fold_in(key, i), value), start)


def test_gamma_from_tiny_to_huge_shapes():
    cases = [(0.02, 1), (0.5, 3), (1, 1e-8), (2.5, 1e8), (1e4, 1), (1e12, 2)]
    for draws, (shape, rate) in zip(draw_each(variates.gamma, cases), cases, strict=True):
        assert_uniform(stats.gamma.cdf(draws * rate, shape))


def test_truncated_gamma_follows_quadrature_in_both_tails():
    cases = [
        (10, 1, 1000, 2000),
        (10, 1, 1e-40, 1e-39),
        (10, 1, 7, 7 + 1e-9),
        (10, 1, 1000, 1000 + 1e-7),
        (10, 1, 8, 13),
        (10, 1, 0, 3),
        (10, 1, 30, INF),
        (10, 1, 0, INF),
        (10, 1e-30, 1e-8, 5),
        (0.5, 2, 0, INF),
        (0.5, 2, 1e-8, 0.01),
        (0.5, 2, 40, INF),
    ]
    for draws, (shape, rate, low, high) in zip(
        draw_each(variates.truncated_gamma, cases), cases, strict=True
    ):
        assert low <= draws.min() < draws.max() <= high
        grid = np.linspace(np.log(low or 1e-20), np.log(min(high, low + 100 / rate)), 100_001)
        assert_density(np.log(draws), lambda x, a=shape, b=rate: a * x - b * np.exp(x), grid)


def test_an_interval_of_one_point_gives_it_and_invalid_arguments_give_nan():
    draws = run(variates.truncated_gamma, random_key(0), 10.0, np.array([1, np.nan]), 3.0, 3.0)
    np.testing.assert_array_equal(draws, [3, np.nan])


def test_truncated_normal_far_in_the_tails():
    cases = [
        (0, 1, -INF, INF),
        (0, 1, -0.5, 2),
        (0, 1, 40, INF),
        (0, 1, -INF, -1000),
        (5, 1e6, -1, 1),
        (0, 1, 3, 3 + 1e-9),
        (0.3, 1e-6, -1, 1),
    ]
    for draws, (mean, precision, low, high) in zip(
        draw_each(variates.truncated_normal, cases), cases, strict=True
    ):
        assert low <= draws.min() < draws.max() <= high
        assert_uniform(stats.truncnorm.cdf(*((x - mean) * precision**0.5 for x in (draws, low, high))))


@pytest.mark.parametrize(("ordered", "tilt"), [(True, None), (False, None), (True, 0.3)])
def test_ordered_gamma_agrees_with_rejection_sampling(rng, ordered, tilt):
    shape, rate, floor = 3.0, np.array([1.0, 0.7, 1.5]), 0.8
    weight = None if tilt is None else lambda value: -tilt * value

    def draw(key, start, rates):
        return iterate(
            lambda k, x: variates.ordered_gamma(k, x, shape, rates, floor, ordered, weight), key, start, 30
        )

    draws = run(draw, random_key(0), np.tile([3.0, 2.0, 1.0], (3000, 1)), np.tile(rate, (3000, 1)))
    free = rng.gamma(shape, 1 / (rate + (tilt or 0)), (200_000, 3))
    kept = free[(free > floor).all(1) & ((np.diff(free) < 0).all(1) | (not ordered))]
    assert draws.min() >= floor
    assert (np.diff(draws) <= 0).all() == ordered
    assert stats.ks_2samp(draws, kept).pvalue.min() > SIGNIFICANCE


def test_gaussian_in_information_form(rng, noise_as_key):
    root, linear = rng.normal(size=(3, 5)), rng.normal(size=3)
    mean, covariance = run(
        lambda p, g: affine_law(lambda z: variates.gaussian(z, p, g), 3), root @ root.T, linear
    )
    close(covariance, np.linalg.inv(root @ root.T))
    close(mean, covariance @ linear)


def test_slice_sampler_reaches_a_bounded_target_with_two_modes():
    def log_density(x, xp=jnp):
        return xp.where(x > -2, xp.logaddexp(-2 * (x + 1.5) ** 2, -0.5 * (x - 2) ** 2), -INF)

    draws = run(
        lambda key, start: iterate(lambda k, x: slice_sample(k, log_density, x, 15.0), key, start, 30),
        random_key(0),
        np.zeros(4000),
    )
    assert_density(draws, lambda x: log_density(x, np), np.linspace(-2, 9, 20_001))


def assert_keeps_and_moves(rng, step, log_density, grid):
    """Started from the density, three steps still follow it and have forgotten much of the start."""
    height = log_density(grid)
    mass = integrate.cumulative_trapezoid(np.exp(height - height.max()), grid, initial=0)
    start = np.interp(rng.random(N // 2), mass / mass[-1], grid)
    draws = run(lambda key, start: iterate(step, key, start, 3), random_key(0), start)
    assert_density(draws, log_density, grid)
    assert abs(stats.spearmanr(start, draws).statistic) < 0.5


LOCATION_PRIORS = {
    "normal": (lambda: dist.Normal(1.0, 0.5), stats.norm(1, 0.5)),
    "two-sided": (lambda: dist.TruncatedNormal(0.0, 0.5, low=-1.0, high=0.5), stats.truncnorm(-2, 1, 0, 0.5)),
    "one-sided": (lambda: dist.TruncatedNormal(0.0, 0.5, low=0.25), stats.truncnorm(0.5, INF, 0, 0.5)),
    "uniform": (lambda: dist.Uniform(-1.0, 1.0), stats.uniform(-1, 2)),
    "student": (lambda: dist.StudentT(3.0, -1.0, 0.5), stats.t(3, -1, 0.5)),
    "beta": (lambda: dist.Beta(5.0, 2.0), stats.beta(5, 2)),
    "truncated cauchy": (lambda: dist.TruncatedCauchy(0.0, 0.5, low=0.0), stats.halfcauchy(0, 0.5)),
}


@pytest.mark.parametrize(
    ("name", "precision"), [(name, 3.0) for name in LOCATION_PRIORS] + [("uniform", 0.0), ("student", 0.0)]
)
def test_draw_location_keeps_the_posterior(rng, name, precision):
    prior, law = LOCATION_PRIORS[name]

    def step(key, x):
        return draw_location(key, prior(), jnp.full_like(x, precision), jnp.full_like(x, 0.7 * precision), x)

    grid = np.linspace(max(law.ppf(1e-9), -50), min(law.isf(1e-9), 50), 100_001)
    assert_keeps_and_moves(rng, step, lambda x: law.logpdf(x) - 0.5 * precision * (x - 0.7) ** 2, grid)


SCALE_PRIORS = {
    "precision gamma": (
        lambda: PrecisionGamma(2.0, 0.5),
        lambda sd: stats.invgamma.logpdf(sd**2, 2, 0, 0.5) + np.log(sd),
    ),
    "half-cauchy": (lambda: dist.HalfCauchy(0.7), stats.halfcauchy(0, 0.7).logpdf),
    "half-normal": (lambda: dist.HalfNormal(1.0), stats.halfnorm.logpdf),
    "log-normal": (lambda: dist.LogNormal(-1.0, 0.5), stats.lognorm(0.5, 0, np.exp(-1)).logpdf),
}


@pytest.mark.parametrize(
    ("name", "count", "squares"),
    [(name, 4.0, 3.0) for name in SCALE_PRIORS]
    + [("half-normal", 50.0, 5000.0), ("half-normal", 0.0, 0.0), ("half-cauchy", 50.0, 5000.0)],
)
def test_draw_scale_keeps_the_posterior(rng, name, count, squares):
    prior, log_prior = SCALE_PRIORS[name]

    def step(key, sd):
        return draw_scale(key, prior(), count, jnp.full_like(sd, squares), sd)

    def log_density(sd):
        return log_prior(sd) - count * np.log(sd) - 0.5 * squares / sd**2

    assert_keeps_and_moves(rng, step, log_density, np.geomspace(1e-5, 100, 100_001))


@pytest.mark.parametrize("name", ["half-cauchy", "half-normal"])
def test_draw_scale_finds_a_scale_far_below_the_current_one(name):
    prior, log_prior = SCALE_PRIORS[name]

    def step(key, sd):
        return draw_scale(key, prior(), 1000.0, jnp.full_like(sd, 1e-7), sd)

    draws = run(lambda key, start: iterate(step, key, start, 50), random_key(0), np.ones(1000))
    grid = np.geomspace(5e-6, 2e-5, 10_001)
    assert_density(draws, lambda sd: log_prior(sd) - 1000 * np.log(sd) - 0.5e-7 / sd**2, grid)
