"""The constrained spline update (appendix, step 1), as published and with an exact unit norm.

The basis is orthonormal, so curves are orthonormal exactly when their coefficient vectors are.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from mfdlm_jax.kernels import generator
from mfdlm_jax.kernels.native import native
from mfdlm_jax.kernels.tridiagonal import sweep_inverse

Coefficients = Float[Array, "basis factor"]

#: The paper's prior precision of the constant and linear terms.
_DIFFUSE = 1e-8
#: On the unit sphere a multiple of the identity in the precision changes nothing. In the proposal it keeps
#: the radius near one in directions that neither the data nor the penalty determine.
_SHIFT = 2.0


class CurveStatistics(NamedTuple):
    """The log likelihood of coefficients d given the factors: sum_k d_k'linear_k - sum_jk d_j'quadratic_jk d_k / 2."""

    quadratic: Float[Array, "*set factor factor basis basis"]
    linear: Float[Array, "*set factor basis"]


def inverse_root(precision: Array) -> Array:
    """The inverse of the lower Cholesky factor."""
    factor = jnp.linalg.cholesky(precision)
    return solve_triangular(factor, jnp.broadcast_to(jnp.eye(factor.shape[-1]), factor.shape), lower=True)


def projected_draw(
    root: Float[Array, "basis basis"], linear: Array, others: Coefficients, noise: Array
) -> Array:
    """Draw from N(B linear, B), B = root'root, conditioned on orthogonality to the columns of `others`.

    The columns are orthonormal or zero. These are steps (b) to (d) of the appendix, in whitened coordinates.
    """
    free = root @ linear + noise
    constraints = root @ others
    gram = constraints.T @ constraints + jnp.diag(1.0 - (others != 0).any(0))
    multipliers = sweep_inverse(gram[..., None])[0][..., 0] @ (constraints.T @ free)
    return root.T @ (free - constraints @ multipliers)


def _diagonal_blocks(statistics: CurveStatistics, prior: Float[Array, "factor basis"]) -> Array:
    own = jnp.stack([statistics.quadratic[k, k] for k in range(prior.shape[0])])
    return own + prior[:, :, None] * jnp.eye(prior.shape[1])[None]


def _propose(k: Array, curves: Coefficients, root: Array, gradient: Array, noise: Array) -> Array:
    """The unnormalised draw of curve k. Drawing its change keeps the digits when the data are precise."""
    others = jnp.where(jnp.arange(curves.shape[1])[None] == k, 0.0, curves)
    draw = curves[:, k] + projected_draw(root, gradient, others, noise)
    return draw - others @ (others.T @ draw)


def _with_column(array: Array, k: Array, column: Array) -> Array:
    return lax.dynamic_update_index_in_dim(array, column, k, array.ndim - 1)


def _data_gradient(statistics: CurveStatistics, k: Array, curves: Coefficients) -> Array:
    return statistics.linear[k] - curves.T.ravel() @ statistics.quadratic[k].reshape(-1, len(curves))


def published_update(
    key: PRNGKeyArray, curves: Coefficients, statistics: CurveStatistics, prior: Float[Array, "factor basis"]
) -> tuple[Coefficients, Float[Array, " factor"]]:
    """Draw each curve in random order and normalise it. Returns the curves and the multipliers of the factors.

    `prior` is the diagonal prior precision of each curve: its smoothing parameter times the penalty.
    """
    size, n_factors = curves.shape
    prior = jnp.where(prior == 0, _DIFFUSE, prior)
    roots = inverse_root(_diagonal_blocks(statistics, prior))
    noise = generator.normal(key, (n_factors, size + 1))
    order = jnp.argsort(noise[:, -1])

    def visit(place: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        (curves, norms), k = carry, order[place]
        gradient = _data_gradient(statistics, k, curves * norms[None]) - prior[k] * curves[:, k]
        draw = _propose(k, curves, roots[k], gradient, noise[k, :-1])
        norm = jnp.linalg.norm(draw)
        return _with_column(curves, k, draw / norm), _with_column(norms, k, norm)

    return native(lambda start: lax.fori_loop(0, n_factors, visit, start), products=True)(
        (curves, jnp.ones(n_factors))
    )


def _radius_law(a: Array, excess: Array, dimension: int) -> tuple[Array, Array]:
    """Mode and scale of log r under r^n exp(-a r^2 / 2 + b r), where b = a + excess."""
    b = a + excess
    root = jnp.sqrt(b**2 + 4 * a * dimension)
    mode = jnp.where(b > 0, (b + root) / (2 * a), 2 * dimension / (root - b))
    return jnp.log(mode), lax.rsqrt(a * mode**2 + dimension)


def _log_weight(log_radius: Array, a: Array, excess: Array, dimension: int) -> Array:
    """Target over proposal for a direction u and a radius, where a = u'Qu and excess = u'(l - Qu)."""
    mode, scale = _radius_law(a, excess, dimension)
    stretch = jnp.expm1(log_radius)
    auxiliary = -0.5 * ((log_radius - mode) / scale) ** 2 - jnp.log(scale)
    return stretch * (0.5 * a * stretch - excess) - dimension * log_radius + auxiliary


def exact_update(
    key: PRNGKeyArray,
    curves: Coefficients,
    statistics: CurveStatistics,
    prior: Float[Array, "factor basis"],
    warming: ArrayLike = False,
) -> tuple[Coefficients, Array]:
    """Update each curve on the unit sphere orthogonal to the others. Returns them and the share accepted.

    The published draw is the proposal. It has a direction and a radius; the target is given a radius too,
    log-normal around where the proposal would put it, so that the two densities can be compared. Far from the
    posterior that ratio refuses even great gains, so while `warming` these are taken regardless.
    """
    size, n_factors = curves.shape
    dimension = size - n_factors + 1
    prior = prior + _SHIFT
    precisions = _diagonal_blocks(statistics, prior)
    roots = inverse_root(precisions)
    noise = generator.normal(key, (n_factors, size + 3))

    def visit(k: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        curves, accepted = carry
        old, precision = curves[:, k], precisions[k]
        gradient = _data_gradient(statistics, k, curves) - prior[k] * old
        draw = _propose(k, curves, roots[k], gradient, noise[k, :size])
        radius = jnp.linalg.norm(draw)
        new = draw / radius
        new_gradient = gradient - precision @ (new - old)

        a, excess = old @ precision @ old, old @ gradient
        mode, scale = _radius_law(a, excess, dimension)
        ratio = _log_weight(jnp.log(radius), new @ precision @ new, new @ new_gradient, dimension)
        ratio -= _log_weight(mode + scale * noise[k, size], a, excess, dimension)
        gain = 0.5 * (new - old) @ (gradient + new_gradient)
        # Half the sum of two squared normals is exponential: minus the log of a uniform.
        take = (ratio > -0.5 * (noise[k, -2:] ** 2).sum()) | (warming & (gain > 20 + dimension))
        return _with_column(
            curves, k, jnp.where(take | jnp.isnan(radius), new, old)
        ), accepted + take / n_factors

    return native(lambda start: lax.fori_loop(0, n_factors, visit, start), products=True)(
        (curves, jnp.zeros(()))
    )


def orthonormalise(matrix: Array) -> tuple[Array, Array]:
    """The QR decomposition with a positive diagonal."""
    basis, triangle = jnp.linalg.qr(matrix)
    signs = jnp.where(jnp.diagonal(triangle, axis1=-2, axis2=-1) < 0, -1.0, 1.0)
    return basis * signs[..., None, :], triangle * signs[..., None]
