"""Gaussians with a block-tridiagonal precision: the Kalman filter and smoother in information form.

The density is proportional to exp(-x'Px/2 + g'x). Eliminating x_1, x_2, ... in turn is the information
filter; substituting back is the smoother, and with noise added it is the simulation smoother. Batch axes
come last, so that the arithmetic on small blocks runs along contiguous memory.

This solves step 2 of the appendix, which cites the covariance form. Below, D[t] = P[t, t] and L[t] = P[t, t-1].
"""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from mfdlm_jax.kernels.matrices import SMALL_BLOCK, invert
from mfdlm_jax.runtime.hints import native, once, short_sum

#: The numbers that a common processor multiplies at once.
_REGISTER = 4


class Tridiagonal(NamedTuple):
    """A batch of Gaussians. Those along `shared` have one precision and differ in their linear terms.

    `lower[t]` is the block P[t, t-1], and `lower[0]` is zero. Where those blocks are diagonal matrices it
    may hold the diagonals only, and then has one axis fewer.
    """

    diagonal: Float[Array, "time n n batch"]
    lower: Float[Array, "time n *n batch"]
    linear: Float[Array, "time n batch shared"]


def times(matrix: Array, vectors: Array) -> Array:
    """(n, n, batch) or diagonal (n, batch), times (n, batch, shared)."""
    if matrix.ndim == 2:
        return matrix[..., None] * vectors
    if matrix.shape[0] > SMALL_BLOCK:
        return (jnp.moveaxis(matrix, 2, 0) @ vectors.swapaxes(0, 1)).swapaxes(0, 1)
    return short_sum(matrix[..., None] * vectors[None], 1)


def product(left: Array, right: Array) -> Array:
    """The product of two blocks, either of which may be diagonal."""
    if left.ndim == 2:
        return left[:, None] * right
    if right.ndim == 2:
        return left * right[None]
    if left.shape[0] > SMALL_BLOCK:
        return jnp.einsum("ijb,jkb->ikb", left, right)
    return short_sum(left[:, :, None] * right[None], 1)


def _transpose(block: Array) -> Array:
    return block if block.ndim == 2 else block.swapaxes(0, 1)


class _Filtered(NamedTuple):
    """Given x[t+1] = 0, x[t] has covariance `covariance[t]`, and `value[t]` is its mean or a draw.

    The product of the `pivots` is det P, and the sum of `quadratic` is g'P^-1 g.
    """

    covariance: Array
    value: Array
    pivots: Array
    quadratic: Array


def _filter(gaussian: Tridiagonal, noise: Array | None) -> _Filtered:
    """The forward pass: C[t] = (D[t] - L[t] C[t-1] L[t]')^-1 and m[t] = C[t] (g[t] - L[t] m[t-1])."""

    def step(carry: tuple[Array, Array, Array], inputs: tuple[Tridiagonal, Array | None]) -> tuple:
        covariance, mean, quadratic = carry
        (diagonal, lower, linear), normal = inputs
        linear = linear - times(lower, mean)
        covariance, root, pivots = invert(diagonal - product(product(lower, covariance), _transpose(lower)))
        mean = times(covariance, linear)
        value = mean if normal is None else mean + times(_transpose(root), normal)
        return (covariance, mean, quadratic + linear * mean), (covariance, value, pivots)

    zeros = jnp.zeros_like(gaussian.linear[0])
    start = (jnp.zeros_like(gaussian.diagonal[0]), zeros, zeros)
    by_time: tuple[Array, Array, Array]
    (_, _, quadratic), by_time = lax.scan(step, start, (gaussian, noise))
    return _Filtered(*by_time, quadratic)


def _substitute_back(filtered: _Filtered, lower: Array) -> Array:
    """The backward pass: x[t] = value[t] - C[t] L[t+1]' x[t+1]."""

    def step(from_later: Array, inputs: tuple[Array, Array, Array]) -> tuple[Array, Array]:
        covariance, value, block = inputs
        state = value - times(covariance, from_later)
        return times(_transpose(block), state), state

    inputs = (filtered.covariance, filtered.value, lower)
    return lax.scan(step, jnp.zeros_like(filtered.value[0]), inputs, reverse=True)[1]


def _smooth_covariances(filtered: _Filtered, lower: Array) -> tuple[Array, Array]:
    """Cov(x[t], x[t]) and Cov(x[t+1], x[t]) in the form of `lower`, by Takahashi's recursion.

    With the gain J = C[t] L[t+1]', the second is X = -S[t+1] J' and the first is S[t] = C[t] - J X.
    """
    size, batch = filtered.covariance.shape[2:]
    # With no batch the arithmetic runs along the rows, and twice as fast if zeros fill them up to whole registers.
    filled = batch == 1 and _REGISTER < size <= SMALL_BLOCK
    width = _REGISTER * math.ceil(size / _REGISTER) if filled else size

    def step(carry: tuple[Array, Array], inputs: tuple[Array, Array]) -> tuple:
        later, later_block = carry
        covariance, block = inputs
        covariance = jnp.pad(covariance, [(0, 0), (0, width - size), (0, 0)])
        transposed_gain = product(later_block, covariance)
        cross = -product(later[:, :size], transposed_gain)
        smoothed = covariance - product(_transpose(transposed_gain[:, :size]), cross)
        kept = cross[:, :size] if block.ndim == 3 else cross.reshape(-1, batch)[:: width + 1]
        return (smoothed, block), (smoothed[:, :size], kept)

    start = (jnp.zeros((size, width, batch)), jnp.zeros_like(lower[0]))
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


_NATIVE: dict[Callable, Callable] = {function: native(function) for function in (_draw, _summarise, _moments)}


def _run(function: Callable[..., Any], gaussian: Tridiagonal, *arrays: Array) -> Any:
    """Call `function`, as one native loop if the blocks are small enough to need no LAPACK."""
    small = gaussian.diagonal.shape[1] <= SMALL_BLOCK
    return (_NATIVE[function] if small else function)(gaussian, *arrays)


def draw(gaussian: Tridiagonal, noise: Float[Array, "time n batch shared"]) -> Array:
    """Turn standard normal `noise` into a draw. Zero noise gives the mean."""
    return _run(_draw, gaussian, noise)


def _log_partition(quadratic: Array, pivots: Array) -> Float[Array, " batch"]:
    # Logarithms are dear, and a product of four pivots cannot overflow.
    padded = jnp.pad(pivots, [(0, -len(pivots) % 4), (0, 0), (0, 0)], constant_values=1.0)
    fours = padded.reshape(4, -1, pivots.shape[2])
    logs = jnp.log(once(jnp.where(fours.min(0) > 0, fours[0] * fours[1] * fours[2] * fours[3], jnp.nan)))
    return 0.5 * (quadratic.sum((0, 2)) - quadratic.shape[-1] * logs.sum(0))


def _forward(moments: Callable[[Tridiagonal], Any], gaussian: Tridiagonal) -> tuple[Array, Tridiagonal]:
    """`log_partition` and its gradient, which is the expected gradient of the exponent (Fisher's identity).

    That is -E[x[t] x[t]'] / 2 in D[t], -E[x[t] x[t-1]'] in L[t], and E[x[t]] in g[t].
    """
    quadratic, pivots, mean, covariance, cross = moments(gaussian)
    shared = mean.shape[-1]
    later = jnp.concatenate([mean[1:], jnp.zeros_like(mean[:1])])

    def outer(left: Array, right: Array) -> Array:
        if shared == 1:
            return left[:, :, None, :, 0] * right[:, None, :, :, 0]
        return jnp.einsum("tibs,tjbs->tijb", left, right)

    cross_of_means = (later * mean).sum(-1) if gaussian.lower.ndim == 3 else outer(later, mean)
    cross_moment = shared * cross + cross_of_means
    lower = -jnp.concatenate([jnp.zeros_like(cross_moment[:1]), cross_moment[:-1]])
    gradient = Tridiagonal(-0.5 * (shared * covariance + outer(mean, mean)), lower, mean)
    return _log_partition(quadratic, pivots), gradient


def _backward(gradient: Tridiagonal, weight: Array) -> tuple[Tridiagonal]:
    along = weight[None, None]
    lower = gradient.lower * (along if gradient.lower.ndim == 3 else along[None])
    return (Tridiagonal(gradient.diagonal * along[None], lower, gradient.linear * along[..., None]),)


def log_partition_by(summarise: Callable[[Tridiagonal], Any], moments: Callable[[Tridiagonal], Any]) -> Any:
    """`log_partition`, from a solver's counterparts of `_summarise` and `_moments`."""

    @jax.custom_vjp
    def log_partition(gaussian: Tridiagonal) -> Float[Array, " batch"]:
        """(g'P^-1 g - log det P) / 2, summed along `shared`: the log integral of the density, less 2 pi's."""
        return _log_partition(*summarise(gaussian))

    log_partition.defvjp(partial(_forward, moments), _backward)
    return log_partition


log_partition = log_partition_by(partial(_run, _summarise), partial(_run, _moments))
