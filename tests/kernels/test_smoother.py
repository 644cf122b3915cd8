"""The simulation smoother and the Kalman likelihood against dense Gaussians and statsmodels."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import linalg, stats
from statsmodels.tsa.statespace.kalman_smoother import KalmanSmoother

from mfdlm_jax.blocks.loadings.basis import spline_basis
from mfdlm_jax.blocks.noise.observations import project
from mfdlm_jax.data import Curves
from mfdlm_jax.kernels import cyclic, projection, tridiagonal
from mfdlm_jax.kernels.smoother import Evidence, Smoother
from mfdlm_jax.kernels.system import log_density_and_score, simulate
from mfdlm_jax.runtime.hints import Marking, marking
from tests.kernels.reference import affine_law, close, dense_prior, lag_matrix, random_system, run, whitening

pytestmark = pytest.mark.usefixtures("noise_as_key")

#: shape, width, order, (series, time) axes of the lags, series axis of the evidence, group
CASES = {
    "one state": ((1, 4, 1, 1), 1, 1, (1, 1), 1, (0,)),
    "independent times": ((1, 3, 2, 2), 1, 0, (1, 1), 1, (0, 1)),
    "shared factorisation": ((2, 5, 3, 2), 1, 1, (1, 1), 1, (0, 2)),
    "outcomes in another order": ((1, 3, 2, 2), 1, 1, (1, 1), 1, (1, 0)),
    "third order, distinct patterns": ((2, 7, 2, 2), 1, 3, (1, 7), 2, (0, 1)),
    "uncoupled, joint": ((1, 3, 2, 2), 1, 1, (1, 1), 1, None),
    "followers of a trend": ((1, 5, 3, 2), 3, 1, (1, 1), 1, (1, 2)),
    "switching trend": ((2, 5, 4, 2), 4, 2, (2, 5), 1, (1, 3)),
    "coupled outcomes, traced": ((1, 4, 3, 2), 3, 1, (1, 1), 1, np.array([1])),
    "coupled outcomes, joint": ((2, 5, 2, 2), 2, 2, (1, 5), 1, None),
    "coupled states, traced": ((2, 5, 2, 2), 4, 1, (1, 5), 2, np.array([1])),
    "coupled states, no lags": ((1, 2, 2, 2), 4, 0, (1, 1), 1, None),
    "large blocks, joint": ((2, 5, 2, 3), 6, 3, (1, 1), 1, None),
    "large blocks, diagonal lags": ((1, 3, 1, tridiagonal.SMALL_BLOCK + 1), 1, 1, (1, 1), 1, (0,)),
}
ALSO_PARALLEL = ["one state", "shared factorisation", "third order, distinct patterns", "large blocks, joint"]


def problem(rng, name):
    shape, width, order, varying, n_patterns, group = CASES[name]
    system = random_system(rng, shape, width, order, varying, reference_only=isinstance(group, tuple))
    # Each curve has one point, so its precision is singular; one date has none.
    points = rng.normal(size=(n_patterns, *shape[1:], 1))
    points[:, 1] = 0
    evidence = Evidence(points @ points.mT, points[..., 0] * rng.normal(size=(*shape[:3], 1)))
    return system, evidence, rng.normal(size=shape), group


@pytest.mark.parametrize(
    ("name", "parallel"), [(name, False) for name in CASES] + [(name, True) for name in ALSO_PARALLEL]
)
def test_draws_and_integral_equal_the_dense_gaussian(rng, name, parallel):
    system, evidence, factors, group = problem(rng, name)
    smoother, shape = Smoother(parallel), factors.shape

    def answers(system, evidence, factors, traced):
        chosen = group if traced is None else traced
        law = affine_law(
            lambda noise: smoother.draw(noise, system, evidence, factors, chosen), 2 * factors.size
        )
        return *law, smoother.log_integral(system, evidence.of(chosen), factors, chosen)

    traced = group if isinstance(group, np.ndarray) else None
    mean, covariance, log_integral = run(answers, system, evidence, factors, traced)

    prior, score, precision = dense_prior(system, factors)
    blocks = np.broadcast_to(evidence.precision, (*shape, shape[3])).reshape(-1, shape[3], shape[3])
    free = np.full(factors.size, True) if group is None else np.isin(np.indices(shape)[2].ravel(), group)
    expected = np.zeros_like(precision)
    expected[np.ix_(free, free)] = np.linalg.inv((precision + linalg.block_diag(*blocks))[np.ix_(free, free)])
    linear = score + evidence.score.ravel()
    volume = np.linalg.slogdet(2 * np.pi * expected[np.ix_(free, free)])[1]
    close(mean, factors.ravel() + expected @ linear)
    close(covariance, expected)
    close(log_integral, prior + (linear @ expected @ linear + volume) / 2)


def test_a_correlated_draw_keeps_the_conditional_law(rng):
    system, evidence, factors, group = problem(rng, next(iter(CASES)))

    def laws(system, evidence, factors):
        def law(correlation):
            return affine_law(
                lambda noise: Smoother().draw(noise, system, evidence, factors, group, correlation),
                2 * factors.size,
            )

        return law(None), law(-0.4)

    (mean, covariance), (shifted, narrowed) = run(laws, system, evidence, factors)
    close(shifted, mean - 0.4 * (factors.ravel() - mean))
    close(narrowed + 0.4**2 * covariance, covariance)


@pytest.mark.parametrize("parallel", [False, True])
def test_curves_with_few_points_equal_the_dense_gaussian_and_statsmodels(rng, parallel):
    shape, n_points, noise_sd = (1, 7, 2, 3), 6, np.array([0.3, 0.1])
    tau, values = np.linspace(1, 30, n_points), 3 + rng.normal(size=(2, 7, n_points))
    values[:, 1], values[0, 2, 1:], values[1, 3, 2:], values[1, 0] = np.nan, np.nan, np.nan, np.nan
    basis = spline_basis(np.array([0.3, 0.6]), (1, 30))
    data = project(Curves.from_arrays({"a": values[0], "b": values[1]}, tau), basis)
    loadings = np.linalg.qr(rng.normal(size=(1, 6, 3)))[0]
    system, factors, smoother = random_system(rng, shape, 2, 1), rng.normal(size=shape), Smoother(parallel)

    def answers(data, system, factors):
        weight = noise_sd[None, None] ** -2
        moments = projection.Moments(data.gram, data.pattern, data.linear, weight)
        evidence = projection.evidence(moments, loadings, factors)
        squares = projection.residual_squares(data, loadings, factors)
        fit = -0.5 * (weight * squares + data.count * np.log(2 * np.pi / weight)).sum()
        covariance = affine_law(lambda noise: smoother.draw(noise, system, evidence, factors), factors.size)[
            1
        ]
        mean = smoother.mean(system, evidence, factors)
        return mean, covariance, fit + smoother.log_integral(system, evidence, factors)

    mean, covariance, log_likelihood = run(answers, data, system, factors)

    design = np.kron(np.eye(2), basis(tau) @ loadings[0])
    variances = np.repeat(noise_sd**2, n_points)
    centred = values.swapaxes(0, 1).reshape(7, -1) - system.mean.reshape(7, -1) @ design.T
    seen = ~np.isnan(centred.ravel())
    rows, prior = np.kron(np.eye(7), design)[seen], np.linalg.inv(dense_prior(system, factors)[2])
    marginal = rows @ prior @ rows.T + np.diag(np.tile(variances, 7)[seen])
    gain = np.linalg.solve(marginal, rows @ prior).T
    close((mean - system.mean).ravel(), gain @ centred.ravel()[seen])
    close(covariance, prior - gain @ rows @ prior)
    close(log_likelihood, stats.multivariate_normal.logpdf(centred.ravel()[seen], cov=marginal))

    kalman = KalmanSmoother(k_endog=2 * n_points, k_states=6)
    kalman.bind(np.ascontiguousarray(centred))
    mix = np.linalg.inv(lag_matrix(system.lags[0], 0, 0))
    kalman["design"], kalman["obs_cov"] = design, np.diag(variances)
    kalman["transition"], kalman["selection"] = -mix @ lag_matrix(system.lags[1], 0, 0), mix
    following = np.roll(np.exp(system.log_variance).reshape(7, 6), -1, axis=0)
    kalman["state_cov"] = np.stack([np.diag(variance) for variance in following], axis=-1)
    kalman.initialize_known(np.zeros(6), np.diag(system.initial_sd.ravel() ** 2))
    smoothed = kalman.smooth()
    close((mean - system.mean).reshape(7, 6), smoothed.smoothed_state.T)
    close(np.einsum("titj->ijt", covariance.reshape(7, 6, 7, 6)), smoothed.smoothed_state_cov)
    close(log_likelihood, smoothed.llf_obs.sum())


@pytest.mark.parametrize("parallel", [False, True])
def test_long_series_with_tiny_variances_keep_their_digits(rng, parallel):
    shape, variances = (1, 2000 if not parallel else 64, 1, 2), np.array([1.0, 1e-12])
    truth = 400 + np.cumsum(np.sqrt(variances) * rng.normal(size=shape), axis=1)
    lags = (np.ones((1, 1, 1, 1, 2)), -np.ones((1, 1, 1, 1, 2)))
    system = random_system(rng, shape, 1, 1)._replace(
        lags=lags, log_variance=np.log(variances).reshape(1, 1, 1, 2), mean=np.full((1, 1, 1, 1), 400.0)
    )
    evidence = Evidence(1e10 * np.eye(2)[None, None, None], 1e5 * rng.normal(size=shape))
    noise = rng.normal(size=truth.size)
    drawn = run(lambda *arguments: Smoother(parallel).draw(*arguments, (0,)), noise, system, evidence, truth)
    assert np.abs(drawn - truth).max() < 1e-4
    np.testing.assert_allclose(
        np.diff(drawn, axis=1).std(1)[0, 0], np.sqrt(variances), rtol=5 / shape[1] ** 0.5
    )


def random_gaussian(rng, size, diagonal_lags, shared, batch=2):
    root = rng.normal(size=(5, batch, size, size))
    lower = 0.5 * rng.normal(size=(5, size, batch) if diagonal_lags else (5, size, size, batch))
    lower[0] = 0
    diagonal = np.moveaxis(root @ root.mT + 5 * np.eye(size), 1, 3)
    return tridiagonal.Tridiagonal(diagonal, lower, rng.normal(size=(5, size, batch, shared)))


@pytest.mark.parametrize(
    ("solver", "size", "diagonal_lags", "shared", "count"),
    [
        (tridiagonal, 1, True, 1, 2),
        (tridiagonal, 3, True, 2, 2),
        (tridiagonal, 3, False, 1, 2),
        (tridiagonal, 5, False, 2, 1),
        (tridiagonal, 6, True, 1, 1),
        (tridiagonal, tridiagonal.SMALL_BLOCK, True, 1, 2),
        (tridiagonal, tridiagonal.SMALL_BLOCK + 1, False, 2, 2),
        (cyclic, 2, False, 2, 2),
    ],
)
def test_gradient_of_the_log_partition_equals_the_dense_one(rng, solver, size, diagonal_lags, shared, count):
    gaussian = random_gaussian(rng, size, diagonal_lags, shared, count)
    weights = np.array([0.7, -2.0])[:count]
    value, gradient = run(jax.value_and_grad(lambda g: jnp.dot(solver.log_partition(g), weights)), gaussian)
    total = 0.0
    for batch, weight in enumerate(weights):
        precision = linalg.block_diag(*gaussian.diagonal[..., batch]).reshape(5, size, 5, size)
        for t in range(1, 5):
            block = np.diag(gaussian.lower[t, :, batch]) if diagonal_lags else gaussian.lower[t, ..., batch]
            precision[t, :, t - 1], precision[t - 1, :, t] = block, block.T
        covariance = np.linalg.inv(precision.reshape(5 * size, -1))
        linear = gaussian.linear[:, :, batch].reshape(-1, shared)
        mean = covariance @ linear
        total += weight * ((linear * mean).sum() + shared * np.linalg.slogdet(covariance)[1]) / 2
        second = -weight * (shared * covariance + mean @ mean.T).reshape(5, size, 5, size)
        close(gradient.linear[:, :, batch].reshape(-1, shared), weight * mean)
        close(gradient.diagonal[..., batch], np.einsum("titj->tij", second) / 2)
        below = np.einsum("titi->ti" if diagonal_lags else "titj->tij", second[1:, :, :-1])
        close(gradient.lower[1:, ..., batch], below)
    close(value, total)


def test_native_marking_changes_no_number(rng):
    gaussian, results = random_gaussian(rng, 3, False, 2), []
    for level in (Marking.NONE, Marking.ELEMENTWISE):
        with marking(level):
            lowered = jax.jit(lambda g: (tridiagonal.draw(g, g.linear), tridiagonal.log_partition(g))).lower(
                gaussian
            )
        marked = level > Marking.NONE and jax.default_backend() == "cpu"
        assert ("xla_cpu_small_call" in lowered.as_text()) == marked
        results.append(lowered.compile()(gaussian))
    for plain, native in zip(*results, strict=True):
        close(plain, native, rtol=1e-13, atol=1e-13)


@pytest.mark.parametrize(
    ("width", "order", "varying"),
    [(1, 0, (1, 1)), (1, 3, (1, 6)), (2, 1, (1, 1)), (2, 2, (2, 6)), (4, 1, (2, 1))],
)
def test_simulation_inverts_the_equations_of_the_density(rng, width, order, varying):
    shape, known = (2, 6, 2, 2), order + 1
    system = random_system(rng, shape, width, order, varying)
    noise, past = rng.normal(size=shape), rng.normal(size=(2, known, 2, 2))

    def answers(system, noise, past):
        factors = simulate(system, noise)
        return factors, simulate(system, noise, past), log_density_and_score(system, factors)

    factors, continued, (log_density, score) = run(answers, system, noise, past)
    white = whitening(system, shape)
    close(white @ (factors - system.mean).ravel(), noise.ravel())
    close(continued[:, :known], past)
    close((white @ (continued - system.mean).ravel()).reshape(shape)[:, known:], noise[:, known:])
    close(log_density, dense_prior(system, factors)[0])
    close(score.ravel(), dense_prior(system, factors)[1])


def test_cyclic_reduction_of_a_long_series_equals_the_filter(rng, monkeypatch):
    monkeypatch.setattr(cyclic, "_SHORT", 2)
    gaussian = random_gaussian(rng, 2, False, 2)

    def results(solver):
        gradient = jax.value_and_grad(lambda g: solver.log_partition(g).sum())(gaussian)
        return solver.draw(gaussian, 0 * gaussian.linear), gradient[0], gradient[1].diagonal

    for own, other in zip(run(lambda: results(cyclic)), run(lambda: results(tridiagonal)), strict=True):
        close(own, other)
