"""The constrained spline update (appendix, step 1) as published, and the pieces that the exact one shares.

The basis is orthonormal, so curves are orthonormal exactly when their coefficient vectors are. In the paper's
symbols, column k of `curves` is d_k, its precision given the other curves is B_k^-1, and those others are L_[-k].
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from mfdlm_jax.kernels import generator
from mfdlm_jax.kernels.matrices import as_matrices, diagonals, inverse_root, sweep_inverse
from mfdlm_jax.kernels.sums import total_of
from mfdlm_jax.runtime.hints import any_signs, native

Coefficients = Float[Array, "basis factor"]
Projector = Callable[[Array, ArrayLike], Array]

#: The paper's prior precision of the constant and linear terms.
_DIFFUSE = 1e-8


class CurveStatistics(NamedTuple):
    """The log likelihood of coefficients d given the factors, with a term for each pattern p of observed points:

    sum_k d_k'linear[k] - sum_pjk products[p, j, k] d_j'gram[p] d_k / 2
    """

    products: Float[Array, "*set pattern factor factor"]
    gram: Float[Array, "*set pattern basis basis"]
    linear: Float[Array, "*set factor basis"]


def projector(root: Float[Array, "basis basis"], others: Coefficients) -> Projector:
    """A function of (linear, noise) that draws from N(B linear, B), B = root'root, given orthogonality to `others`.

    The columns of `others` are orthonormal or zero. These are steps 1(b) to 1(d) of the appendix, whitened: with
    L = root others (the paper's L-bar) and z = root linear + noise, the draw is root' (z - L (L'L)^-1 L'z).
    A zero column constrains nothing, and gets a one on the diagonal of L'L to keep that invertible.
    """
    constraints = root @ others
    gram = constraints.T @ constraints + as_matrices(1.0 - (others != 0).any(0))
    inverse_gram, _, _ = sweep_inverse(gram[..., None])
    correction = constraints @ inverse_gram[..., 0]

    def draw(linear: Array, noise: ArrayLike) -> Array:
        unconstrained = root @ linear + noise
        return (unconstrained - correction @ (unconstrained @ constraints)) @ root

    return draw


def diagonal_blocks(statistics: CurveStatistics, prior: Float[Array, "factor basis"]) -> Array:
    """The precision of each curve given the others: B_k^-1 = sum_p products[p, k, k] gram[p] + diag(prior[k])."""
    size = prior.shape[1]
    grams = statistics.gram.reshape(1, -1, size**2)
    weights = diagonals(statistics.products)[None]
    data = total_of(lambda weight, gram: weight[:, None] * gram[None], weights, grams)
    return data.reshape(-1, size, size) + as_matrices(prior)


def other_curves(curves: Coefficients, k: Array) -> Coefficients:
    """The curves with column k set to zero."""
    return jnp.where(jnp.arange(curves.shape[1])[None] == k, 0.0, curves)


def with_column(array: Array, k: Array, column: Array) -> Array:
    return lax.dynamic_update_index_in_dim(array, column, k, array.ndim - 1)


def data_gradient(statistics: CurveStatistics, k: Array, curves: Coefficients) -> Array:
    """The gradient of the log likelihood in d_k: linear[k] - sum_pj products[p, k, j] gram[p] d_j."""
    mixed = (statistics.products[:, k, None] * curves[None]).sum(2)
    return statistics.linear[k] - mixed.ravel() @ statistics.gram.reshape(-1, len(curves))


def log_likelihood_change(statistics: CurveStatistics, old: Array, new: Array) -> Array:
    """How much the log likelihood rises when sets of curves (set, basis, factor) change and the factors do not."""
    middle = (old + new)[:, None] / 2
    gradient = statistics.linear.mT - (statistics.gram @ middle @ statistics.products).sum(1)
    return ((new - old) * gradient).sum()


def published_update(
    key: PRNGKeyArray, curves: Coefficients, statistics: CurveStatistics, prior: Float[Array, "factor basis"]
) -> tuple[Coefficients, Float[Array, " factor"]]:
    """Draw each curve in random order and normalise it. Returns the curves and the multipliers of the factors.

    `prior` is the diagonal prior precision of each curve: its smoothing parameter times the penalty.
    Step 1(e) multiplies each factor by the norm of its curve's draw; later curves see that through `norms`.
    """
    size, n_factors = curves.shape
    prior = jnp.where(prior == 0, _DIFFUSE, prior)
    roots = inverse_root(diagonal_blocks(statistics, prior))
    noise = generator.normal(key, (n_factors, size + 1))
    order = jnp.argsort(noise[:, -1])

    def visit(place: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        curves, norms = carry
        k = order[place]
        gradient = data_gradient(statistics, k, curves * norms[None]) - prior[k] * curves[:, k]
        others = other_curves(curves, k)
        # Drawing the change of the curve keeps the digits when the data are precise.
        draw = curves[:, k] + projector(roots[k], others)(gradient, noise[k, :-1])
        draw -= others @ (draw @ others)
        norm = jnp.linalg.norm(draw)
        return with_column(curves, k, draw / norm), with_column(norms, k, norm)

    visit_all = native(
        lambda start: lax.fori_loop(0, n_factors, visit, (start, jnp.ones(n_factors))), products=True
    )
    return visit_all(curves)


def angles_between(origin: Array, curves: Array) -> Float[Array, "*set factor factor"]:
    """The skew matrix of the angles by which `origin` turns into `curves`, to first order."""
    products = origin.mT @ curves
    return (products - products.mT) / 2


@any_signs
def orthonormalise(matrix: Array) -> tuple[Array, Array]:
    """The QR decomposition with a positive diagonal."""
    basis, triangle = jnp.linalg.qr(matrix)
    signs = jnp.where(diagonals(triangle) < 0, -1.0, 1.0)
    return basis * signs[..., None, :], triangle * signs[..., None]
