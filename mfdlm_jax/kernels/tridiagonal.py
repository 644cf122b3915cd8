"""Gaussians with a block-tridiagonal precision: the Kalman filter and smoother in information form.

The density is proportional to exp(-x'Px/2 + g'x). Eliminating x_1, x_2, ... in turn is the information
filter; substituting back is the smoother, and with noise added it is the simulation smoother. Batch axes
come last, so that the arithmetic on small blocks runs along contiguous memory.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Float

from mfdlm_jax.kernels.native import native

#: Up to this block size plain array operations beat a LAPACK call per step.
SMALL_BLOCK = 12


class Tridiagonal(NamedTuple):
    """A batch of Gaussians. Those along `shared` have one precision and differ in their linear terms.

    `lower[t]` is the block P[t, t-1], and `lower[0]` is zero. Where those blocks are diagonal matrices it
    may hold the diagonals only, and then has one axis fewer.
    """

    diagonal: Float[Array, "time n n batch"]
    lower: Float[Array, "time n *n batch"]
    linear: Float[Array, "time n batch shared"]


def _times(matrix: Array, vectors: Array) -> Array:
    """(n, n, batch) or diagonal (n, batch), times (n, batch, shared)."""
    if matrix.ndim == 2:
        return matrix[..., None] * vectors
    if matrix.shape[0] > SMALL_BLOCK:
        return jnp.einsum("ijb,jbs->ibs", matrix, vectors)
    return sum((matrix[:, j, :, None] * vectors[j][None] for j in range(len(vectors))), jnp.zeros(()))


def _product(left: Array, right: Array) -> Array:
    """The product of two blocks, either of which may be diagonal."""
    if left.ndim == 2:
        return left[:, None] * right
    if right.ndim == 2:
        return left * right[None]
    if left.shape[0] > SMALL_BLOCK:
        return jnp.einsum("ijb,jkb->ikb", left, right)
    return sum((left[:, j, None] * right[j][None] for j in range(len(right))), jnp.zeros(()))


def _transpose(block: Array) -> Array:
    return block if block.ndim == 2 else block.swapaxes(0, 1)


def invert(block: Array) -> tuple[Array, Array, Array]:
    """For S = LL': the inverse of S, the inverse of L, and the squared diagonal of L."""
    size = block.shape[0]
    if size == 1:
        return 1 / block, lax.rsqrt(block), block[0]
    if size > SMALL_BLOCK:
        factor = lax.linalg.cholesky(jnp.moveaxis(block, 2, 0), symmetrize_input=False)
        root = solve_triangular(factor, jnp.broadcast_to(jnp.eye(size), factor.shape), lower=True)
        pivots = jnp.diagonal(factor, axis1=1, axis2=2).T ** 2
        return jnp.moveaxis(root.mT @ root, 0, 2), jnp.moveaxis(root, 0, 2), pivots
    return sweep_inverse(block)


def sweep_inverse(block: Float[Array, "n n batch"]) -> tuple[Array, Array, Array]:
    """The results of `invert` by the sweep operator, without LAPACK.

    Left of the pivot, row j holds the regression of x_j on x_0, ..., x_{j-1}, which is row j of the inverse
    Cholesky factor up to scale; so one pass gives all three.
    """
    size = block.shape[0]
    index = jnp.arange(size)[:, None]

    def sweep(j: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        swept, rows = carry
        row = lax.dynamic_index_in_dim(swept, j, keepdims=False)
        rows = lax.dynamic_update_index_in_dim(rows, row, j, 0)
        pivot = lax.dynamic_index_in_dim(row, j)
        here = index == j
        row = jnp.where(here, -1.0, row)
        return jnp.where(here[:, None] | here[None], 0.0, swept) - row[:, None] * (row / pivot)[None], rows

    swept, rows = lax.fori_loop(0, size, sweep, (block, jnp.zeros_like(block)))
    pivots = jnp.stack([rows[j, j] for j in range(size)])
    unit = jnp.where(index[:, None] > index[None], -rows, index[:, None] == index[None])
    return -swept, unit * lax.rsqrt(pivots)[:, None], pivots


class _Filtered(NamedTuple):
    """Given x[t+1] = 0, x[t] has covariance `covariance[t]`, and `value[t]` is its mean or a draw."""

    covariance: Array
    value: Array
    pivots: Array
    quadratic: Array


def _filter(gaussian: Tridiagonal, noise: Array | None) -> _Filtered:
    def step(carry: tuple[Array, Array, Array], inputs: tuple[Tridiagonal, Array | None]) -> tuple:
        covariance, mean, quadratic = carry
        (diagonal, lower, linear), normal = inputs
        linear = linear - _times(lower, mean)
        covariance, root, pivots = invert(diagonal - _product(_product(lower, covariance), _transpose(lower)))
        mean = _times(covariance, linear)
        value = mean if normal is None else mean + _times(_transpose(root), normal)
        return (covariance, mean, quadratic + linear * mean), (covariance, value, pivots)

    zeros = jnp.zeros_like(gaussian.linear[0])
    start = (jnp.zeros_like(gaussian.diagonal[0]), zeros, zeros)
    steps: tuple[Array, Array, Array]
    (_, _, quadratic), steps = lax.scan(step, start, (gaussian, noise))
    return _Filtered(*steps, quadratic)


def _substitute_back(filtered: _Filtered, lower: Array) -> Array:
    def step(pull: Array, inputs: tuple[Array, Array, Array]) -> tuple[Array, Array]:
        covariance, value, block = inputs
        state = value - _times(covariance, pull)
        return _times(_transpose(block), state), state

    inputs = (filtered.covariance, filtered.value, lower)
    return lax.scan(step, jnp.zeros_like(filtered.value[0]), inputs, reverse=True)[1]


def _smooth_covariances(filtered: _Filtered, lower: Array) -> tuple[Array, Array]:
    """Cov(x[t], x[t]) and Cov(x[t+1], x[t]), by Takahashi's recursion."""

    def step(carry: tuple[Array, Array], inputs: tuple[Array, Array]) -> tuple:
        (later, later_block), (covariance, block) = carry, inputs
        gain = _product(_transpose(covariance), _transpose(later_block))
        cross = -_product(later, _transpose(gain))
        smoothed = covariance - _product(gain, cross)
        return (smoothed, block), (smoothed, cross)

    start = (jnp.zeros_like(filtered.covariance[0]), jnp.zeros_like(lower[0]))
    return lax.scan(step, start, (filtered.covariance, lower), reverse=True)[1]


def _draw(gaussian: Tridiagonal, noise: Array) -> Array:
    return _substitute_back(_filter(gaussian, noise), gaussian.lower)


def _summarise(gaussian: Tridiagonal) -> tuple[Array, Array]:
    filtered = _filter(gaussian, None)
    return filtered.quadratic, filtered.pivots


def _moments(gaussian: Tridiagonal) -> tuple[Array, ...]:
    filtered = _filter(gaussian, None)
    mean = _substitute_back(filtered, gaussian.lower)
    return filtered.quadratic, filtered.pivots, mean, *_smooth_covariances(filtered, gaussian.lower)


_NATIVE = {function: native(function) for function in (_draw, _summarise, _moments)}


def _run(function: object, gaussian: Tridiagonal, *arrays: Array) -> tuple[Array, ...]:
    small = gaussian.diagonal.shape[1] <= SMALL_BLOCK
    return (_NATIVE[function] if small else function)(gaussian, *arrays)  # type: ignore[index, operator]


def draw(gaussian: Tridiagonal, noise: Float[Array, "time n batch shared"]) -> Array:
    """Turn standard normal `noise` into a draw. Zero noise gives the mean."""
    return jnp.asarray(_run(_draw, gaussian, noise))


def _log_partition(quadratic: Array, pivots: Array) -> Float[Array, " batch"]:
    # Logarithms are dear, and a product of four pivots cannot overflow.
    padded = jnp.pad(pivots, [(0, -len(pivots) % 4), (0, 0), (0, 0)], constant_values=1.0).reshape(
        4, -1, pivots.shape[2]
    )
    logs = jnp.log(
        lax.optimization_barrier(
            jnp.where(padded.min(0) > 0, padded[0] * padded[1] * padded[2] * padded[3], jnp.nan)
        )
    )
    return 0.5 * (quadratic.sum((0, 2)) - quadratic.shape[-1] * logs.sum(0))


@jax.custom_vjp
def log_partition(gaussian: Tridiagonal) -> Float[Array, " batch"]:
    """(g'P^-1 g - log det P) / 2, summed along `shared`: the log integral of the density, less 2 pi's."""
    return _log_partition(*_run(_summarise, gaussian))


def _forward(gaussian: Tridiagonal) -> tuple[Array, Tridiagonal]:
    # The derivative of a log integral is the expected derivative of the exponent: smoothed moments.
    quadratic, pivots, mean, covariance, cross = _run(_moments, gaussian)
    shared = mean.shape[-1]
    later = jnp.concatenate([mean[1:], jnp.zeros_like(mean[:1])])

    def outer(left: Array, right: Array) -> Array:
        if shared == 1:
            return left[:, :, None, :, 0] * right[:, None, :, :, 0]
        return jnp.einsum("tibs,tjbs->tijb", left, right)

    if gaussian.lower.ndim == 3:
        diagonals = jnp.stack([cross[:, j, j] for j in range(cross.shape[1])], axis=1)
        product = shared * diagonals + (later * mean).sum(-1)
    else:
        product = shared * cross + outer(later, mean)
    lower = -jnp.concatenate([jnp.zeros_like(product[:1]), product[:-1]])
    gradient = Tridiagonal(-0.5 * (shared * covariance + outer(mean, mean)), lower, mean)
    return _log_partition(quadratic, pivots), gradient


def _backward(gradient: Tridiagonal, weight: Array) -> tuple[Tridiagonal]:
    along = weight[None, None]
    lower = gradient.lower * (along if gradient.lower.ndim == 3 else along[None])
    return (Tridiagonal(gradient.diagonal * along[None], lower, gradient.linear * along[..., None]),)


log_partition.defvjp(_forward, _backward)
