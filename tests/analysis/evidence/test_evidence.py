"""The marginal likelihood, against quadrature and brute force."""

import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import special, stats

import mfdlm_jax as mf
from mfdlm_jax.analysis.evidence import bridge, curve_prior
from mfdlm_jax.analysis.evidence.stiefel import StiefelChart
from mfdlm_jax.blocks.loadings.basis import spline_basis
from tests.support.handmade import handmade
from tests.support.simulators import observe, small_data


def uniform_curves(random, count, size, n_factors):
    basis, triangle = np.linalg.qr(random.normal(size=(count, size, n_factors)))
    return basis * np.sign(np.einsum("nkk->nk", triangle))[:, None]


def log_mean(logs):
    """The log of a mean of exponentials, and its standard error."""
    value = special.logsumexp(logs) - np.log(len(logs))
    return value, np.exp(logs - value).std() / np.sqrt(len(logs))


def test_the_bridge_finds_a_known_constant_with_an_honest_error():
    random, scores = np.random.default_rng(0), []
    for _ in range(40):
        draws = np.log(random.gamma(2.0, size=(2, 300, 5)))
        found = bridge.log_integral(lambda x: 7 + (2 * x - np.exp(x)).sum(1), draws, random)
        assert found.reliable
        scores.append((found.value - 7) / found.error)
    assert abs(np.mean(scores)) < 0.6
    assert 0.6 < np.std(scores) < 1.5


def test_a_bridge_without_overlap_is_not_reliable():
    random = np.random.default_rng(0)
    directions = random.normal(size=(2, 200, 3))
    shell = directions / np.linalg.norm(directions, axis=2, keepdims=True)
    found = bridge.log_integral(lambda x: -1e12 * ((x**2).sum(1) - 1) ** 2, shell, random)
    assert not found.reliable


@pytest.mark.parametrize(("size", "n_factors"), [(3, 1), (4, 2), (3, 3), (5, 3)])
def test_the_chart_inverts_and_carries_the_uniform_law(size, n_factors):
    random = np.random.default_rng(size)
    chart, curves = (
        StiefelChart(random.normal(size=(size, n_factors))),
        uniform_curves(random, 30000, size, n_factors),
    )
    inside = chart.covers(curves)
    points = chart.coordinates(curves[inside])
    again, log_density = chart.curves(points)
    np.testing.assert_allclose(again, curves[inside], atol=1e-6)
    # A normal density over the uniform one has the mean one under the uniform law.
    ratios = np.full(len(curves), -np.inf)
    ratios[inside] = stats.norm(0, 0.6).logpdf(points).sum(1) - log_density
    value, error = log_mean(ratios)
    assert abs(value) < 4 * error < 0.3


@pytest.mark.parametrize("fixed", [True, False])
def test_the_constant_of_the_prior_matches_brute_force(fixed):
    random, penalty = np.random.default_rng(1), spline_basis(np.array([0.5]), (0, 1)).constants
    roughness = np.einsum("b,nbk->nk", penalty, uniform_curves(random, 200000, 5, 3) ** 2)
    if fixed:
        given = np.array([3e-3, 1e-3, 1e-4])
        smoothings, logs = given.tolist(), 1.5 * np.log(given) - given * roughness / 2
    else:
        smoothings = [stats.gamma(2.0, scale=1e-3).logpdf] * 3
        logs = 2 * np.log(1e3) + special.gammaln(3.5) - 3.5 * np.log(1e3 + roughness / 2)
    expected, error = log_mean(logs.sum(1))
    found = curve_prior.log_constant(penalty, 3, smoothings, random)
    assert found.reliable
    assert abs(found.value - expected) < 4 * np.hypot(error, found.error) < 0.25


def test_a_slope_is_integrated_out_as_by_quadrature():
    random, tau, noise = np.random.default_rng(2), np.array([3.0, 12, 24, 60, 120]), 0.3
    slope = -np.expm1(-0.06 * tau) / (0.06 * tau)
    curves = np.column_stack([np.ones(5), slope, slope - np.exp(-0.06 * tau)])
    factors = random.normal(size=(12, 2, 3))
    factors[:, 1, 0] += 0.8 * factors[:, 0, 0]
    data = observe(random, factors, curves, noise, tau)
    prior = dist.LogNormal(0.0, 0.7)
    dynamics = mf.CommonTrend(0, linked=1, gamma=prior, volatility=mf.ConstantVolatility(1.0))
    model = mf.MFDLM(mf.NelsonSiegel(0.06), dynamics, mf.GaussianNoise(noise))

    def log_joint(gamma):
        mix = np.eye(6)
        mix[3, 0] = gamma
        design = np.kron(np.eye(2), curves) @ mix
        law = stats.multivariate_normal(cov=design @ design.T + noise**2 * np.eye(10))
        return law.logpdf(np.hstack([values[0] for values in data.values])).sum() + stats.lognorm(0.7).logpdf(
            gamma
        )

    grid, width = np.linspace(0.005, 4, 800, retstep=True)
    logs = np.array([log_joint(gamma) for gamma in grid])
    slopes = random.choice(grid, 1000, p=special.softmax(logs)) + width * (random.random(1000) - 0.5)
    found = handmade(model, data, 2, 500, gamma=slopes[:, None, None]).marginal_likelihood()
    assert found["reliable"]
    expected = special.logsumexp(logs) + np.log(width)
    assert abs(found["log_marginal_likelihood"] - expected) < 4 * found["mc_error"] < 0.15


@pytest.mark.parametrize(
    "case",
    [
        "exchangeable",
        *(pytest.param(case, marks=pytest.mark.slow) for case in ("ordered", "fixed", "separate")),
    ],
)
def test_unknown_curves_are_integrated_out_as_by_brute_force(case):
    """Two curves in a cubic basis; the answer is the mean likelihood over the prior, whose weight is normalised."""
    random, tau, noise, count = np.random.default_rng(3), np.linspace(0, 1, 5), 0.7, 400_000
    n_outcomes = 2 if case == "separate" else 1
    data = observe(random, random.normal(size=(6, n_outcomes, 2)) * [1.0, 0.5], noise=noise, tau=tau)
    fixed_sd, smoothing = np.array([1.0, 0.5]), np.array([2e-3, 5e-4])
    volatility = mf.ConstantVolatility(fixed_sd if case == "ordered" else dist.LogNormal(-0.3, 0.5))
    loadings = mf.SplineLoadings(2, case != "separate", 0, smoothing=smoothing if case == "fixed" else None)
    model = mf.MFDLM(loadings, mf.AR(0, mean=False, volatility=volatility), mf.GaussianNoise(noise))
    fit = mf.fit(model, data, chains=2, warmup=300, draws=3000, progress=False)

    basis, curves = model.bind(data).basis, uniform_curves(random, count, 4, 2)
    roughness = np.einsum("b,nbk->nk", basis.constants, curves**2)
    # With rank two the default smoothing is Gamma(1/2, roughness / 2), and integrates to roughness^(-1/2).
    weight = (-smoothing * roughness / 2 if case == "fixed" else -0.5 * np.log(roughness)).sum(1)
    sd = np.exp(random.normal(-0.3, 0.5, (count, 2)))
    if case == "ordered":
        sd, drawn = np.broadcast_to(fixed_sd, (count, 2)), random.gamma(0.5, 2 / roughness)
        weight = np.where(drawn[:, 0] > drawn[:, 1], weight, -np.inf)
    design = basis(tau) @ curves * sd[:, None]
    covariance = design @ design.mT + noise**2 * np.eye(5)
    precision, log_determinant = np.linalg.inv(covariance), np.linalg.slogdet(2 * np.pi * covariance)[1]
    expected = variance = 0.0
    for (values,) in data.values:
        likelihood = -0.5 * ((precision * (values.T @ values)).sum((1, 2)) + len(values) * log_determinant)
        (top, top_error), (bottom, bottom_error) = log_mean(likelihood + weight), log_mean(weight)
        expected, variance = expected + top - bottom, variance + top_error**2 + bottom_error**2

    found = fit.marginal_likelihood(6000)
    assert found["reliable"]
    assert (
        abs(found["log_marginal_likelihood"] - expected)
        < 4 * np.sqrt(found["mc_error"] ** 2 + variance)
        < 0.5
    )


@pytest.mark.parametrize(
    ("parts", "message"),
    [
        ({"dynamics": mf.AR(volatility=mf.StochasticVolatility())}, "log_variance.*fit.loo"),
        ({"noise": mf.StudentNoise()}, "StudentNoise.*fit.dic"),
    ],
)
def test_what_cannot_be_trusted_is_refused_with_the_alternative(parts, message):
    fit = handmade(mf.MFDLM(mf.SplineLoadings(2, knots=4), **parts), small_data())
    with pytest.raises(mf.InputError, match=message):
        fit.marginal_likelihood()
