"""The spline basis against adaptive quadrature, and the curve updates against their stated laws."""

import jax
import numpy as np
import pytest
from scipy import integrate, stats
from scipy.interpolate import BSpline

from mfdlm_jax.blocks.loadings.basis import osullivan, spline_basis
from mfdlm_jax.kernels import curves, sphere
from mfdlm_jax.kernels.generator import random_key
from mfdlm_jax.kernels.matrices import inverse_root
from tests.kernels.reference import affine_law, close, largest_z, run

KNOTS = {
    "none": np.array([]),
    "one": np.array([0.4]),
    "even": np.linspace(0, 1, 8)[1:-1],
    "crowded": np.geomspace(1e-4, 0.7, 20),
}


def products(spline, interior, derivative=0):
    def outer(x):
        return np.outer(spline(x, derivative), spline(x, derivative))

    return integrate.quad_vec(outer, 0, 1, points=interior, epsrel=1e-12, epsabs=1e-13, limit=60)[0]


@pytest.mark.parametrize("periodic", [False, True])
@pytest.mark.parametrize("name", KNOTS)
def test_basis_is_orthonormal_with_a_diagonal_penalty(name, periodic):
    basis = spline_basis(KNOTS[name], (0, 1), periodic)
    spline, size = BSpline(basis.knots, basis.transform, 3), len(KNOTS[name]) + (1 if periodic else 4)
    close(products(spline, KNOTS[name]), np.eye(size), rtol=0, atol=1e-10)
    assert (basis.constants == 0).sum() == (1 if periodic else 2)
    # Crowded knots spread the penalty over fourteen orders of magnitude, so each entry has its own scale.
    scale = np.sqrt(np.maximum(basis.constants, 100))
    penalty = products(spline, KNOTS[name], 2)
    close(penalty / np.outer(scale, scale), np.diag(basis.constants / scale**2), atol=1e-6)


@pytest.mark.parametrize("name", KNOTS)
def test_the_papers_basis_is_a_line_and_functions_of_unit_roughness(name):
    basis, gram_root, n_free = osullivan(KNOTS[name])
    tau = np.linspace(0, 1, 17)
    assert n_free == 2
    close(basis(tau)[:, :2], np.column_stack([np.ones(17), tau]))
    close(products(basis, KNOTS[name], 2), np.diag([0, 0] + [1] * (len(KNOTS[name]) + 2)), atol=1e-7)
    close(gram_root.T @ gram_root, products(basis, KNOTS[name]), atol=1e-12)


def test_periodic_curves_join_smoothly():
    basis = spline_basis(np.array([0.1, 0.3, 0.35, 0.8]), (0, 24), periodic=True)
    spline = BSpline(basis.knots, basis.transform, 3)
    for derivative in range(3):
        close(spline(0, derivative), spline(1, derivative))
    close(basis(np.array([-5.0, 43.0])), spline(np.array([19, 19]) / 24))


def test_curves_continue_linearly_in_the_users_units():
    basis = spline_basis(KNOTS["even"], (10, 30))
    spline = BSpline(basis.knots, basis.transform, 3)
    expected = [spline(0) - spline(0, 1) / 2, spline(0.25), spline(1) + spline(1, 1)]
    close(basis(np.array([0.0, 15.0, 50.0])), expected)


@pytest.mark.parametrize("used", [[0, 0, 0], [1, 0, 1]])
def test_projected_draw_has_the_papers_mean_and_covariance(rng, used):
    root, linear = rng.normal(size=(7, 9)), rng.normal(size=7)
    others = np.linalg.qr(rng.normal(size=(7, 3)))[0] * used

    def law(precision, linear, others):
        root = inverse_root(precision)
        return affine_law(lambda noise: curves.projector(root, others)(linear, noise), 7)

    mean, covariance = run(law, root @ root.T, linear, others)
    free, constraints = np.linalg.inv(root @ root.T), others[:, np.flatnonzero(used)]
    expected = free - free @ constraints @ np.linalg.solve(
        constraints.T @ free @ constraints, constraints.T @ free
    )
    close(mean, expected @ linear)
    close(covariance, expected)


def chain(update, key, start, statistics, prior, n_steps):
    def step(current, key):
        return (update(key, current, statistics, prior)[0],) * 2

    return jax.lax.scan(step, start, jax.random.split(key, n_steps))[1]


def spline_chains(rng, update, tau, precisions, smoothing=(10, 1, 0.01, 0.001)):
    """Draws of four curves with 24 coefficients from data at `tau`: a chain for each noise precision."""
    basis = spline_basis(KNOTS["crowded"], (0, 1))
    phi, factors, start = basis(tau), rng.normal(size=(50, 4)) * [100, 10, 1, 0.1], np.eye(24, 4)
    products, gram = (factors.T @ factors)[None], (phi.T @ phi)[None]
    linear = factors.T @ factors @ (phi @ start).T @ phi
    prior = np.array(smoothing)[:, None] * basis.constants

    def chains(key, precisions, gram, linear, prior):
        def one(precision):
            statistics = curves.CurveStatistics(precision * products, gram, precision * linear)
            return chain(update, key, start, statistics, prior, 100)

        return jax.lax.map(one, precisions)

    return run(chains, random_key(0), np.array(precisions), gram, linear, prior)


def least_share_moved(draws):
    return (np.abs(np.diff(draws, axis=1)) > 1e-13).any(2).mean(1).min()


@pytest.mark.parametrize("update", [curves.published_update, sphere.exact_update])
@pytest.mark.parametrize(
    ("tau", "precisions"),
    [(np.linspace(0, 1, 80), [1e-4, 1.0, 1e6]), (np.geomspace(1e-4, 1, 11), [1e-8, 1e-6, 1e-4])],
    ids=["many points", "fewer points than coefficients"],
)
def test_every_draw_is_orthonormal(rng, update, tau, precisions):
    draws = spline_chains(rng, update, tau, precisions)
    assert np.abs(draws.mT @ draws - np.eye(4)).max() < 1e-10
    assert least_share_moved(draws) > 0, "a curve that never moves is orthonormal for free"


def test_exact_update_moves_when_precise_data_leave_coefficients_unseen(rng):
    draws = spline_chains(rng, sphere.exact_update, np.geomspace(1e-4, 1, 11), [1.0, 1e3, 1e6])
    assert least_share_moved(draws) > 0.1


def test_exact_update_moves_when_strong_smoothing_outweighs_the_data(rng):
    draws = spline_chains(rng, sphere.exact_update, np.linspace(0, 1, 80), [1e-8, 1e-6, 1e-4], [10, 1, 1, 1])
    assert least_share_moved(draws) > 0.1


@pytest.mark.parametrize(("between_factors", "overshoots"), [(0.1, True), (0.95, False)])
def test_curves_overshoot_only_if_their_factors_are_nearly_uncorrelated(between_factors, overshoots):
    products, start = 1e4 * np.array([[1, between_factors], [between_factors, 1]]), np.eye(5, 2)
    statistics = curves.CurveStatistics(products[None], np.eye(5)[None], products @ start.T)

    def draws(key, statistics):
        return chain(
            lambda *given: [sphere.decorrelated_update(*given)],
            key,
            start,
            statistics,
            np.zeros((2, 5)),
            2000,
        )

    outside = run(draws, random_key(0), statistics)[:, 2:]
    # So near the start the law is Gaussian, with the inverse of the products as its covariance.
    assert outside.var() == pytest.approx(np.linalg.inv(products)[0, 0], rel=0.1)
    assert ((outside[1:] * outside[:-1]).mean() < -0.2 * outside.var()) == overshoots


def features(points):
    """The coordinates of unit vectors and their squares."""
    return np.concatenate([points, points**2], axis=-1)


def frames(n_factors):
    """A quadrature rule for one or two orthonormal vectors in three dimensions, uniformly distributed."""
    heights, weights = np.polynomial.legendre.leggauss(24)
    angles = np.arange(40) * 2 * np.pi / 40
    height, around, spin = (part.ravel() for part in np.meshgrid(heights, angles, angles, indexing="ij"))
    radius = np.sqrt(1 - height**2)
    first = np.column_stack([radius * np.cos(around), radius * np.sin(around), height])
    east = np.column_stack([-np.sin(around), np.cos(around), 0 * around])
    second = np.cos(spin)[:, None] * east + np.sin(spin)[:, None] * np.cross(first, east)
    return np.stack([first, second], axis=2)[..., :n_factors], np.repeat(weights, 1600)


def over_relaxed_update(*arguments):
    return sphere.exact_update(*arguments, correlation=-0.6)


@pytest.mark.parametrize("n_factors", [1, 2])
@pytest.mark.parametrize(
    ("update", "exact"),
    [(sphere.exact_update, True), (over_relaxed_update, True), (curves.published_update, False)],
)
def test_only_the_exact_update_keeps_the_law_on_the_sphere(rng, update, exact, n_factors):
    phi, factors = rng.normal(size=(2, 2, 3)), rng.normal(size=(2, 2, n_factors))
    quadratic = np.einsum("ntj,ntk,npa,npb->jkab", factors, factors, phi, phi)
    statistics = curves.CurveStatistics(
        factors.mT @ factors, phi.mT @ phi, 2 * rng.normal(size=(n_factors, 3))
    )
    prior = np.array([[0.0, 1.0, 4.0], [0.0, 0.5, 2.0]])[:n_factors]
    nodes, weights = frames(n_factors)
    log_density = np.einsum("nak,ka->n", nodes, statistics.linear) - 0.5 * (
        np.einsum("naj,jkab,nbk->n", nodes, quadratic, nodes) + np.einsum("nak,ka->n", nodes**2, prior)
    )
    weights = weights * np.exp(log_density - log_density.max())
    weights /= weights.sum()

    # Two curves in three dimensions reach some frames slowly, so each chain starts from the law itself.
    def ends(keys, starts, statistics, prior):
        return jax.lax.map(lambda pair: chain(update, *pair, statistics, prior, 5)[-1], (keys, starts))

    starts = nodes[rng.choice(len(nodes), 10_000, p=weights)]
    draws = run(ends, jax.random.split(random_key(1), len(starts)), starts, statistics, prior)
    z = largest_z(features(draws), np.tensordot(weights, features(nodes), 1))
    assert (draws != starts).any(1).mean() > 0.8
    assert z < 4.5 if exact else z > 9


def test_orthonormalise_is_qr_with_a_positive_diagonal(rng):
    matrix = stats.norm.rvs(size=(2, 6, 3), random_state=rng)
    basis, triangle = run(curves.orthonormalise, matrix)
    close(triangle, np.linalg.cholesky(matrix.mT @ matrix).mT)
    close(basis @ triangle, matrix)
