"""The likelihood of curves from their projections on the basis, at a cost that ignores the number of points."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from mfdlm_jax.kernels.branching import when
from mfdlm_jax.kernels.curves import CurveStatistics
from mfdlm_jax.kernels.smoother import Evidence
from mfdlm_jax.kernels.system import Factors, delay
from mfdlm_jax.runtime.hints import once
from mfdlm_jax.runtime.primitives import primitives

#: Curve coefficients: one set for all outcomes, or one for each.
Loadings = Float[Array, "set basis factor"]
PerCurve = Float[Array, "series time outcome"]

_CANCELLATION = 1e-9


class Projection(NamedTuple):
    """Curves y reduced by Phi = QR, the basis at their observed points: one R for each pattern of points.

    `coordinates` is Q'y, `linear` is Phi'y and `remainder` is |y - QQ'y|^2; `gram` is Phi'Phi and `squares` is y'y.
    The series and time axes of `pattern` have length one if the pattern does not vary along them.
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
    """Gaussian curves by their Phi'Phi for each pattern and Phi'y, both to be multiplied by `weight`.

    If the noise persists, the curve u[t-1] before enters the likelihood at time t too. With `lagged` = (B, C) that
    adds weight[t] (u[t]' C u[t-1] - u[t-1]' B u[t-1] / 2), where B and C are symmetric and have the patterns of `gram`.
    """

    gram: Float[Array, "outcome pattern basis basis"]
    pattern: Int[Array, "series time outcome"]
    linear: Float[Array, "series time outcome basis"]
    weight: PerCurve
    lagged: tuple[Array, Array] | None = None


def per_curve(table: Array, pattern: Array) -> Array:
    """Look up (outcome, pattern, ...) for each curve."""
    return table[None, None, :, 0] if table.shape[1] == 1 else primitives().look_up(table, pattern)


def by_outcome(vectors: Array, matrices: Array) -> Array:
    """(series, time, outcome, i) times (set, i, j), with one matrix for all outcomes or one for each."""
    if len(matrices) == 1:
        return (vectors.reshape(-1, vectors.shape[-1]) @ matrices[0]).reshape(*vectors.shape[:-1], -1)
    return jnp.einsum("stci,cij->stcj", vectors, matrices)


def _times(table: Array, pattern: Array, factors: Factors) -> Array:
    """Each curve's matrix in the table (outcome, pattern, row, factor), times its factors."""
    return (per_curve(once(table), pattern) * factors[..., None, :]).sum(-1)


def sandwich(gram: Array, left: Loadings, right: Loadings) -> Float[Array, "outcome pattern factor factor"]:
    """left' gram right, for each outcome and pattern."""
    n_sets, size, n_factors = right.shape
    half = (gram.reshape(n_sets, -1, size) @ right).reshape(n_sets, -1, size, n_factors)
    return jnp.einsum("nbj,npbk->npjk", left, half).reshape(*gram.shape[:2], -1, n_factors)


def restricted(moments: Moments, span: Loadings) -> Moments:
    """The moments in the smaller basis `span`, for loadings that are known to lie in it."""
    gram, lagged = jax.tree.map(lambda gram: sandwich(gram, span, span), (moments.gram, moments.lagged))
    return moments._replace(gram=gram, lagged=lagged, linear=by_outcome(moments.linear, span))


def residual_squares(projection: Projection, loadings: Loadings, factors: Factors) -> PerCurve:
    """|y - Phi loadings factors|^2 of each curve.

    Expanding the square is several times cheaper, and is used unless it would cancel more than nine digits.
    """

    def summed() -> Array:
        fitted = _times(projection.root @ loadings[:, None], projection.pattern, factors)
        return projection.remainder + ((projection.coordinates - fitted) ** 2).sum(-1)

    fitted = _times(sandwich(projection.gram, loadings, loadings), projection.pattern, factors)
    explained = once(factors * (2 * by_outcome(projection.linear, loadings) - fitted))
    expanded = once(projection.squares - explained.sum(-1))
    return when(~(expanded >= _CANCELLATION * projection.squares).all(), summed, expanded)


def _lagged_terms(moments: Moments, left: Loadings, right: Loadings, factors: Factors) -> tuple[Array, ...]:
    """The weighted left' B right and left' C right of each curve, and what they add to the score."""
    weight = jnp.broadcast_to(moments.weight, (len(moments.weight), *factors.shape[1:3]))[..., None, None]
    tables = (once(sandwich(gram, left, right)) for gram in moments.lagged or ())
    before, cross = (once(per_curve(table, moments.pattern) * weight) for table in tables)
    now, previous = factors[..., None, :], once(delay(factors, 1))[..., None, :]
    return before, cross, (cross * previous).sum(-1) + delay((cross * now - before * previous).sum(-1), -1)


def evidence(moments: Moments, loadings: Loadings, factors: Factors) -> Evidence:
    """What the curves say about the factors, given the loadings."""
    table = once(sandwich(moments.gram, loadings, loadings))
    residual = by_outcome(moments.linear, loadings) - _times(table, moments.pattern, factors)
    weight = once(moments.weight)[..., None]
    precision = per_curve(table, moments.pattern) * weight[..., None]
    if moments.lagged is None:
        return Evidence(precision, once(residual * weight))
    before, cross, score = _lagged_terms(moments, loadings, loadings, factors)
    return Evidence(precision + delay(before, -1), once(residual * weight + score), -cross)


def _pattern_products(moments: Moments, weighted: Factors, factors: Factors) -> Array:
    """The weighted sums of squares and products of the factors, for each outcome and pattern."""
    n_patterns = moments.gram.shape[1]
    if n_patterns == 1:
        return jnp.einsum("stcj,stck->cjk", weighted, factors)
    pattern = jnp.broadcast_to(moments.pattern, factors.shape[:3])
    return primitives().products_by_pattern(pattern, n_patterns, weighted, factors)


def curve_statistics(moments: Moments, factors: Factors, n_sets: int) -> CurveStatistics:
    """What the curves say about each set of loadings, given the factors: B_k and b_k of the paper."""
    size = moments.gram.shape[-1]
    n_factors = factors.shape[-1]
    weighted = once(factors * once(moments.weight)[..., None])
    products = _pattern_products(moments, weighted, factors).reshape(n_sets, -1, n_factors, n_factors)
    if n_sets == 1:
        linear = (weighted.reshape(-1, n_factors).T @ moments.linear.reshape(-1, size))[None]
    else:
        linear = jnp.einsum("stck,stcb->ckb", weighted, moments.linear)
    statistics = CurveStatistics(products, moments.gram.reshape(n_sets, -1, size, size), linear)
    if moments.lagged is None:
        return statistics
    previous = once(delay(factors, 1))
    before = _pattern_products(moments, previous * moments.weight[..., None], previous).reshape(
        products.shape
    )
    cross = _pattern_products(moments, weighted, previous).reshape(products.shape)
    for own, gram in zip((before, -cross - cross.mT), moments.lagged, strict=True):
        statistics = joined(
            statistics, CurveStatistics(own, gram.reshape(n_sets, -1, size, size), 0 * linear)
        )
    return statistics


def joined(first: CurveStatistics, second: CurveStatistics) -> CurveStatistics:
    """The statistics of the sum of two log likelihoods."""
    products, gram = (jnp.concatenate(pair, axis=1) for pair in zip(first[:2], second[:2], strict=True))
    return CurveStatistics(products, gram, first.linear + second.linear)
