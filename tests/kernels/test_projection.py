"""What is computed from projected curves against sums over their cells."""

import jax
import numpy as np
import pytest

from mfdlm_jax.blocks.loadings.basis import spline_basis
from mfdlm_jax.blocks.noise.observations import gather_cells, project
from mfdlm_jax.data import Curves
from mfdlm_jax.kernels import projection
from mfdlm_jax.kernels.curves import log_likelihood_change
from mfdlm_jax.runtime import primitives
from tests.kernels.reference import close, run

SHAPE = (2, 24, 2, 3)
TAU = np.linspace(0, 1, 12) ** 2
BASIS = spline_basis(np.array([0.2, 0.5]), (0, 1))


def masks(rng, kind):
    """Which cells (series, time, outcome, point) are observed."""
    seen = np.ones((*SHAPE[:3], len(TAU)), bool)
    if kind in ("shared", "few"):
        seen[:, 1], seen[:, 2, 0, 1:], seen[:, 3, 1, 2:] = False, False, False
    if kind == "few":
        seen[1, 5:, 0, ::2] = False
    return rng.random(seen.shape) < 0.6 if kind == "own" else seen


def curves(values):
    return Curves.from_arrays({"a": values[:, :, 0], "b": values[:, :, 1]}, TAU)


def fitted(loadings, factors):
    return np.einsum("cpk,stck->stcp", np.broadcast_to(BASIS(TAU) @ loadings, (2, len(TAU), 3)), factors)


@pytest.mark.parametrize(("n_sets", "cpu"), [(1, True), (2, True), (1, False)])
@pytest.mark.parametrize("kind", ["complete", "shared", "few", "own"])
def test_statistics_equal_sums_over_cells(rng, monkeypatch, kind, n_sets, cpu):
    monkeypatch.setattr(jax, "default_backend", lambda: "cpu" if cpu else "gpu")
    seen = masks(rng, kind)
    values = np.where(seen, rng.normal(size=seen.shape), 0.0)
    data = project(curves(np.where(seen, values, np.nan)), BASIS)
    assert (data.gram.shape[1] > primitives._FEW_PATTERNS) == (kind == "own")
    assert len(data.pattern) == (1 if kind in ("complete", "shared") else 2)
    (loadings, other), factors = rng.normal(size=(2, n_sets, 6, 3)), rng.normal(size=SHAPE)
    weight = rng.uniform(0.5, 2, SHAPE[:3] if n_sets == 2 else (1, 1, 2))

    def answers(data, weight, loadings, other, factors):
        moments = projection.Moments(data.gram, data.pattern, data.linear, weight)
        return (
            projection.residual_squares(data, loadings, factors),
            projection.evidence(moments, loadings, factors),
            projection.curve_statistics(moments, factors, n_sets),
            log_likelihood_change(projection.curve_statistics(moments, factors, n_sets), loadings, other),
        )

    squares, evidence, statistics, change = run(answers, data, weight, loadings, other, factors)
    phi, cell_weight = BASIS(TAU), seen * weight[..., None]
    design = np.broadcast_to(phi @ loadings, (2, len(TAU), 3))
    residual = values - fitted(loadings, factors)
    close(data.count, seen.sum(3))
    close(squares, (seen * residual**2).sum(3))
    close(evidence.score, np.einsum("stcp,cpk->stck", cell_weight * residual, design))
    precision = np.einsum("stcp,cpj,cpk->stcjk", cell_weight, design, design)
    close(np.broadcast_to(evidence.precision, precision.shape), precision)
    close(change, (cell_weight * (residual**2 - (values - fitted(other, factors)) ** 2)).sum() / 2)

    # The paper's B_k^-1, less its prior, and b_k, which regresses on the residual of the other curves.
    quadratic = np.einsum("npjk,npab->njkab", statistics.products, statistics.gram)
    for index, k in np.ndindex(n_sets, 3):
        own = cell_weight * ((np.arange(2) == index) | (n_sets == 1))[:, None]
        partial = values - fitted(loadings, factors * (np.arange(3) != k))
        close(
            quadratic[index, k, k],
            np.einsum("stcp,stc,pa,pb->ab", own, factors[..., k] ** 2, phi, phi),
        )
        others = sum(quadratic[index, k, j] @ loadings[index, :, j] for j in range(3) if j != k)
        close(
            statistics.linear[index, k] - others,
            np.einsum("stcp,stc,pa->a", own * partial, factors[..., k], phi),
        )


@pytest.mark.parametrize("kind", ["complete", "own"])
def test_residual_squares_survive_high_levels_with_tiny_noise(rng, kind):
    seen, loadings, factors = masks(rng, kind), rng.normal(size=(1, 6, 3)), 400 + rng.normal(size=SHAPE)
    noise = 1e-5 * rng.normal(size=seen.shape)
    data = project(curves(np.where(seen, fitted(loadings, factors) + noise, np.nan)), BASIS)
    squares = run(projection.residual_squares, data, loadings, factors)
    close(squares, (seen * noise**2).sum(3), rtol=1e-5, atol=0)


def test_cells_know_their_observed_neighbours():
    values = np.array([[1.0, np.nan, 3.0, 4.0], [np.nan, 2.0, np.nan, np.nan]])
    data = Curves.from_arrays({"a": values, "b": np.eye(2)}, {"a": [0, 0.1, 0.4, 1], "b": [0.2, 0.7]})
    cells = gather_cells(data, BASIS)
    first = cells.pattern[0, 0, 0]
    close(cells.values[0, :, 0], np.nan_to_num(values))
    close(cells.count[0], [[3, 2], [1, 2]])
    close(cells.seen[0, first], [1, 0, 1, 1])
    close(cells.gap[0, first], [0, 0, 0.4, 0.6])
    close(cells.previous[0, first, 2:], [0, 2])
    close(cells.following[0, first], [2, 4, 3, 4])
    close(cells.basis[1], np.vstack([BASIS(np.array([0.2, 0.7])), np.zeros((2, 6))]))
