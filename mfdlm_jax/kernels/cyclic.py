"""Block-tridiagonal Gaussians by cyclic reduction: parallel in time, for accelerators.

Given the even times the odd ones are independent, and integrating them out leaves a block-tridiagonal
Gaussian of half the length. So log2(T) batched steps replace T sequential ones, for about three times the
arithmetic. The functions have the meaning of those in `tridiagonal`.
"""

import jax.numpy as jnp
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Float

from mfdlm_jax.kernels.matrices import diagonals
from mfdlm_jax.kernels.tridiagonal import Tridiagonal


def _pad(array: Array, before: int, after: int) -> Array:
    return jnp.pad(array, [(before, after)] + [(0, 0)] * (array.ndim - 1))


def _solve(factor: Array, right: Array, transpose: bool = False) -> Array:
    if factor.shape[-1] == 1:
        return right / factor
    return solve_triangular(factor, right, lower=True, trans=int(transpose))


def _reduce(diagonal: Array, lower: Array, linear: Array, noise: Array) -> tuple[Array, Array]:
    """A draw and the log partition, with axes (time, batch, n, n or shared).

    At an odd time t let P[t, t] = FF', `whitened` w = F^-1 g[t], `left` = F^-1 P[t, t-1] and `right` = F^-1 P[t, t+1].
    Integrating x[t] out adds w'w / 2 - log det F to the log partition, and leaves the even times the Schur
    complement: [left right]' [left right] comes off their precision and [left right]' w off their linear term.
    Once they are drawn, x[t] = F'^-1 (w + noise - left x[t-1] - right x[t+1]).
    """
    length, _, size, n_shared = linear.shape
    odd = slice(1, None, 2) if length > 1 else slice(None)
    factor = jnp.sqrt(diagonal[odd]) if size == 1 else jnp.linalg.cholesky(diagonal[odd])
    couplings = [] if length == 1 else [lower[1::2], _pad(lower, 0, 1)[2::2].mT]
    solved = _solve(factor, jnp.concatenate([linear[odd], *couplings], axis=3))
    whitened = solved[..., :n_shared]
    log_determinant = jnp.log(diagonals(factor)).sum((0, 2))
    odd_partition = 0.5 * (whitened**2).sum((0, 2, 3)) - n_shared * log_determinant
    if length == 1:
        return _solve(factor, whitened + noise, transpose=True), odd_partition

    n_odd = length // 2
    n_even = length - n_odd
    left, right = jnp.split(solved[..., n_shared:], 2, axis=-1)

    def onto_even(from_left: Array, from_right: Array) -> Array:
        return (_pad(from_left, 0, 1) + _pad(from_right, 1, 0))[:n_even]

    even_diagonal = diagonal[::2] - onto_even(left.mT @ left, right.mT @ right)
    even_lower = -_pad(right.mT @ left, 1, 0)[:n_even]
    even_linear = linear[::2] - onto_even(left.mT @ whitened, right.mT @ whitened)
    even_states, even_partition = _reduce(even_diagonal, even_lower, even_linear, noise[::2])
    neighbours = left @ even_states[:n_odd] + right @ _pad(even_states, 0, 1)[1 : n_odd + 1]
    odd_states = _solve(factor, whitened + noise[1::2] - neighbours, transpose=True)
    interleaved = jnp.stack([even_states, _pad(odd_states, 0, n_even - n_odd)], axis=1)
    return interleaved.reshape(-1, *even_states.shape[1:])[:length], odd_partition + even_partition


def _run(gaussian: Tridiagonal, noise: Array) -> tuple[Array, Array]:
    diagonal, lower, linear = gaussian
    if lower.ndim == 3:
        lower = lower[:, :, None] * jnp.eye(lower.shape[1])[None, :, :, None]
    diagonal, lower = (jnp.moveaxis(blocks, 3, 1) for blocks in (diagonal, lower))
    states, partition = _reduce(diagonal, lower, linear.swapaxes(1, 2), noise.swapaxes(1, 2))
    return states.swapaxes(1, 2), partition


def draw(gaussian: Tridiagonal, noise: Float[Array, "time n batch shared"]) -> Array:
    """Turn standard normal `noise` into a draw. Zero noise gives the mean."""
    return _run(gaussian, noise)[0]


def log_partition(gaussian: Tridiagonal) -> Float[Array, " batch"]:
    """(g'P^-1 g - log det P) / 2, summed along `shared`."""
    return _run(gaussian, jnp.zeros_like(gaussian.linear))[1]
