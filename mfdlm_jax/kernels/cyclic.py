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
    """A draw and the log partition, with axes (time, batch, n, n or shared)."""
    length, size = diagonal.shape[0], diagonal.shape[-1]
    odd = slice(1, None, 2) if length > 1 else slice(None)
    factor = jnp.sqrt(diagonal[odd]) if size == 1 else jnp.linalg.cholesky(diagonal[odd])
    sides = [linear[odd]] if length == 1 else [linear[odd], lower[1::2], _pad(lower, 0, 1)[2::2].mT]
    solved = _solve(factor, jnp.concatenate(sides, axis=3))
    whitened = solved[..., : linear.shape[-1]]
    log_determinant = jnp.log(diagonals(factor)).sum((0, 2))
    total = 0.5 * (whitened**2).sum((0, 2, 3)) - linear.shape[-1] * log_determinant
    if length == 1:
        return _solve(factor, whitened + noise, transpose=True), total

    n_odd, n_even = length // 2, (length + 1) // 2
    left, right = solved[..., -2 * size : -size], solved[..., -size:]

    def onto_even(from_left: Array, from_right: Array) -> Array:
        return (_pad(from_left, 0, 1) + _pad(from_right, 1, 0))[:n_even]

    even, rest = _reduce(
        diagonal[::2] - onto_even(left.mT @ left, right.mT @ right),
        -_pad(right.mT @ left, 1, 0)[:n_even],
        linear[::2] - onto_even(left.mT @ whitened, right.mT @ whitened),
        noise[::2],
    )
    pull = left @ even[:n_odd] + right @ _pad(even, 0, 1)[1 : n_odd + 1]
    between = _solve(factor, whitened + noise[1::2] - pull, transpose=True)
    woven = jnp.stack([even, _pad(between, 0, n_even - n_odd)], axis=1)
    return woven.reshape(-1, *even.shape[1:])[:length], total + rest


def _run(gaussian: Tridiagonal, noise: Array) -> tuple[Array, Array]:
    diagonal, lower, linear = gaussian
    if lower.ndim == 3:
        lower = lower[:, :, None] * jnp.eye(lower.shape[1])[None, :, :, None]
    states, total = _reduce(
        jnp.moveaxis(diagonal, 3, 1), jnp.moveaxis(lower, 3, 1), linear.swapaxes(1, 2), noise.swapaxes(1, 2)
    )
    return states.swapaxes(1, 2), total


def draw(gaussian: Tridiagonal, noise: Float[Array, "time n batch shared"]) -> Array:
    """Turn standard normal `noise` into a draw. Zero noise gives the mean."""
    return _run(gaussian, noise)[0]


def log_partition(gaussian: Tridiagonal) -> Float[Array, " batch"]:
    """(g'P^-1 g - log det P) / 2, summed along `shared`."""
    return _run(gaussian, jnp.zeros_like(gaussian.linear))[1]
