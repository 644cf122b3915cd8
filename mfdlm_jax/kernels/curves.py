"""The constrained spline update (appendix, step 1) as published, and the pieces that the exact one shares.

The basis is orthonormal, so curves are orthonormal exactly when their coefficient vectors are.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from mfdlm_jax.kernels import generator
from mfdlm_jax.kernels.matrices import as_matrices, diagonals, inverse_root, sweep_inverse
from mfdlm_jax.kernels.sums import total_of
from mfdlm_jax.runtime.hints import native

Coefficients = Float[Array, "basis factor"]

#: The paper's prior precision of the constant and linear terms.
_DIFFUSE = 1e-8


class CurveStatistics(NamedTuple):
    """The log likelihood of coefficients d given the factors, with a term for each pattern p of observed points:

    sum_k d_k'linear[k] - sum_pjk products[p, j, k] d_j'gram[p] d_k / 2
    """

    products: Float[Array, "*set pattern factor factor"]
    gram: Float[Array, "*set pattern basis basis"]
    linear: Float[Array, "*set factor basis"]


def projector(root: Float[Array, "basis basis"], others: Coefficients) -> Callable[[Array, ArrayLike], Array]:
    """A function of (linear, noise) that draws from N(B linear, B), B = root'root, given orthogonality to `others`.

    The columns of `others` are orthonormal or zero. These are steps (b) to (d) of the appendix, whitened.
    """
    constraints = root @ others
    gram = constraints.T @ constraints + as_matrices(1.0 - (others != 0).any(0))
    removed = constraints @ sweep_inverse(gram[..., None])[0][..., 0]

    def draw(linear: Array, noise: ArrayLike) -> Array:
        free = root @ linear + noise
        return (free - removed @ (free @ constraints)) @ root

    return draw


def diagonal_blocks(statistics: CurveStatistics, prior: Float[Array, "factor basis"]) -> Array:
    """The precision of each curve given the others."""
    size = prior.shape[1]
    weights, grams = diagonals(statistics.products)[None], statistics.gram.reshape(1, -1, size**2)
    own = total_of(lambda weight, gram: weight[:, None] * gram[None], weights, grams)
    return own.reshape(-1, size, size) + as_matrices(prior)


def other_curves(curves: Coefficients, k: Array) -> Coefficients:
    """The curves with column k set to zero."""
    return jnp.where(jnp.arange(curves.shape[1])[None] == k, 0.0, curves)


def with_column(array: Array, k: Array, column: Array) -> Array:
    return lax.dynamic_update_index_in_dim(array, column, k, array.ndim - 1)


def data_gradient(statistics: CurveStatistics, k: Array, curves: Coefficients) -> Array:
    mixed = (statistics.products[:, k, None] * curves[None]).sum(2)
    return statistics.linear[k] - mixed.ravel() @ statistics.gram.reshape(-1, len(curves))


def published_update(
    key: PRNGKeyArray, curves: Coefficients, statistics: CurveStatistics, prior: Float[Array, "factor basis"]
) -> tuple[Coefficients, Float[Array, " factor"]]:
    """Draw each curve in random order and normalise it. Returns the curves and the multipliers of the factors.

    `prior` is the diagonal prior precision of each curve: its smoothing parameter times the penalty.
    """
    size, n_factors = curves.shape
    prior = jnp.where(prior == 0, _DIFFUSE, prior)
    roots = inverse_root(diagonal_blocks(statistics, prior))
    noise = generator.normal(key, (n_factors, size + 1))
    order = jnp.argsort(noise[:, -1])

    def visit(place: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        (curves, norms), k = carry, order[place]
        gradient = data_gradient(statistics, k, curves * norms[None]) - prior[k] * curves[:, k]
        others = other_curves(curves, k)
        # Drawing the change of the curve keeps the digits when the data are precise.
        draw = curves[:, k] + projector(roots[k], others)(gradient, noise[k, :-1])
        draw -= others @ (draw @ others)
        norm = jnp.linalg.norm(draw)
        return with_column(curves, k, draw / norm), with_column(norms, k, norm)

    return native(lambda start: lax.fori_loop(0, n_factors, visit, start), products=True)(
        (curves, jnp.ones(n_factors))
    )


def orthonormalise(matrix: Array) -> tuple[Array, Array]:
    """The QR decomposition with a positive diagonal."""
    basis, triangle = jnp.linalg.qr(matrix)
    signs = jnp.where(diagonals(triangle) < 0, -1.0, 1.0)
    return basis * signs[..., None, :], triangle * signs[..., None]
