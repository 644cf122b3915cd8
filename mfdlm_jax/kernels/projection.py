"""The likelihood of curves from their projections on the basis, at a cost that ignores the number of points."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from mfdlm_jax.kernels.curves import CurveStatistics
from mfdlm_jax.kernels.smoother import Evidence
from mfdlm_jax.kernels.system import Factors, stored

#: Curve coefficients: one set for all outcomes, or one for each.
Loadings = Float[Array, "set basis factor"]
PerCurve = Float[Array, "series time outcome"]

#: With more patterns than this, a scatter is cheaper than a product with indicator columns.
_FEW_PATTERNS = 32
_FEW_OUTCOMES = 6
_CANCELLATION = 1e-9


class Projection(NamedTuple):
    """Curves y reduced by Phi = QR, the basis at their observed points: one R for each pattern of points.

    `coordinates` is Q'y, `linear` is Phi'y and `remainder` is |y - QQ'y|^2; `gram` is Phi'Phi and `squares` is y'y.
    The series and time axes of `pattern` have length one
    if the pattern does not vary along them.
    """

    root: Float[Array, "outcome pattern basis basis"]
    pattern: Int[Array, "series time outcome"]
    coordinates: Float[Array, "series time outcome basis"]
    linear: Float[Array, "series time outcome basis"]
    remainder: PerCurve
    gram: Float[Array, "outcome pattern basis basis"]
    squares: PerCurve
    count: PerCurve  # type: ignore[assignment]


class Moments(NamedTuple):
    """Gaussian curves by their Phi'Phi for each pattern and Phi'y, both to be multiplied by `weight`."""

    gram: Float[Array, "outcome pattern basis basis"]
    pattern: Int[Array, "series time outcome"]
    linear: Float[Array, "series time outcome basis"]
    weight: PerCurve


def per_curve(table: Array, pattern: Array, smooth: bool = False) -> Array:
    """Look up (outcome, pattern, ...) for each curve. Say `smooth` if the table will be differentiated."""
    n_outcomes, n_patterns = table.shape[:2]
    if n_patterns == 1:
        return table[None, None, :, 0]
    if smooth and n_patterns <= _FEW_PATTERNS:
        chosen = jax.nn.one_hot(pattern.reshape(-1, n_outcomes), n_patterns)
        rows = jnp.einsum("ncp,cpq->ncq", chosen, table.reshape(n_outcomes, n_patterns, -1))
        return rows.reshape(*pattern.shape, *table.shape[2:])
    flat = jnp.asarray(table).reshape(n_outcomes * n_patterns, *table.shape[2:])
    return flat.at[pattern + n_patterns * jnp.arange(n_outcomes, dtype=pattern.dtype)[None, None]].get(
        mode="promise_in_bounds"
    )


def by_outcome(vectors: Array, matrices: Array) -> Array:
    """(series, time, outcome, i) times (set, i, j), with one matrix for all outcomes or one for each."""
    if len(matrices) == 1:
        return (vectors.reshape(-1, vectors.shape[-1]) @ matrices[0]).reshape(*vectors.shape[:-1], -1)
    return jnp.einsum("stci,cij->stcj", vectors, matrices)


def times(matrices: Array, vectors: Array) -> Array:
    """(series, time, outcome, i, j) times (series, time, outcome, j); the first two axes broadcast."""
    if matrices.shape[:2] == (1, 1):
        n_outcomes, rows, columns = matrices.shape[2:]
        if n_outcomes > _FEW_OUTCOMES:
            return by_outcome(vectors, matrices[0, 0].mT)
        # One product with a block-diagonal matrix needs no transposed copies.
        blocks = matrices[0, 0].mT[:, :, None] * jnp.eye(n_outcomes)[:, None, :, None]
        flat = vectors.reshape(-1, n_outcomes * columns) @ blocks.reshape(n_outcomes * columns, -1)
        return flat.reshape(*vectors.shape[:-1], rows)
    matrices, vectors = stored((matrices, vectors))
    terms = [matrices[..., j] * vectors[..., j, None] for j in range(vectors.shape[-1])]
    return stored(sum(terms[1:], terms[0]))


def _factor_gram(gram: Array, pattern: Array, loadings: Loadings) -> Array:
    return per_curve(loadings.mT[:, None] @ gram @ loadings[:, None], pattern)


def residual_squares(projection: Projection, loadings: Loadings, factors: Factors) -> PerCurve:
    """|y - Phi loadings factors|^2 of each curve.

    Expanding the square is several times cheaper, and is used unless it would cancel more than nine digits.
    """

    def summed() -> Array:
        design = per_curve(projection.root @ loadings[:, None], projection.pattern)
        return projection.remainder + (stored(projection.coordinates - times(design, factors)) ** 2).sum(-1)

    gram = _factor_gram(projection.gram, projection.pattern, loadings)
    explained = stored(factors * (2 * by_outcome(projection.linear, loadings) - times(gram, factors)))
    expanded = projection.squares - explained @ jnp.ones(factors.shape[-1])
    return lax.cond((expanded >= _CANCELLATION * projection.squares).all(), lambda: expanded, summed)


def evidence(moments: Moments, loadings: Loadings, factors: Factors) -> Evidence:
    """What the curves say about the factors, given the loadings."""
    gram = _factor_gram(moments.gram, moments.pattern, loadings)
    residual = by_outcome(moments.linear, loadings) - times(gram, factors)
    return Evidence(gram * moments.weight[..., None, None], residual * moments.weight[..., None])


def _batched_product(left: Array, right: Array) -> Array:
    """left @ right. XLA's CPU backend is several times faster on a few plain products of contiguous matrices."""
    if len(left) > _FEW_OUTCOMES:
        return left @ right
    return jnp.stack([stored(one) @ stored(other) for one, other in zip(left, right, strict=True)])


def curve_statistics(moments: Moments, factors: Factors, n_sets: int) -> CurveStatistics:
    """What the curves say about each set of loadings, given the factors: B_k and b_k of the paper."""
    n_outcomes, n_patterns, size, _ = moments.gram.shape
    n_factors = factors.shape[-1]
    weighted = factors * moments.weight[..., None]
    if n_patterns == 1:
        products = jnp.einsum("stcj,stck->cjk", weighted, factors)
    else:
        outer = (weighted[..., None] * factors[..., None, :]).reshape(-1, n_outcomes, n_factors**2)
        pattern = jnp.broadcast_to(moments.pattern, factors.shape[:3]).reshape(-1, n_outcomes)
        if n_patterns <= _FEW_PATTERNS:
            chosen = stored((pattern.T[:, None] == jnp.arange(n_patterns)[None, :, None]).astype(outer.dtype))
            products = _batched_product(chosen, outer.swapaxes(0, 1))
        else:
            products = jnp.zeros((n_outcomes, n_patterns, n_factors**2))
            products = products.at[jnp.arange(n_outcomes)[None], pattern].add(outer)
    quadratic = _batched_product(
        products.reshape(n_sets, -1, n_factors**2).mT, moments.gram.reshape(n_sets, -1, size**2)
    )
    if n_sets == 1:
        linear = (weighted.reshape(-1, n_factors).T @ moments.linear.reshape(-1, size))[None]
    else:
        linear = jnp.einsum("stck,stcb->ckb", weighted, moments.linear)
    return CurveStatistics(quadratic.reshape(n_sets, n_factors, n_factors, size, size), linear)


def log_likelihood_change(moments: Moments, old: Loadings, new: Loadings, factors: Factors) -> Array:
    """How much the log likelihood rises when the loadings change and the factors do not."""
    change = new - old
    cross = per_curve(change.mT[:, None] @ moments.gram @ (old + change / 2)[:, None], moments.pattern)
    pull = by_outcome(moments.linear, change) - times(cross, factors)
    return (moments.weight[..., None] * factors * pull).sum()
