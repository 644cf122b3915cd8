"""Block-tridiagonal Gaussians by cyclic reduction: parallel in time, for accelerators.

Given the odd times the even ones are independent, and integrating them out leaves a block-tridiagonal
Gaussian of half the length. So log2(T) batched steps replace T sequential ones, for about three times the
arithmetic. The functions have the meaning of those in `tridiagonal`.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from mfdlm_jax.kernels import tridiagonal
from mfdlm_jax.kernels.matrices import invert
from mfdlm_jax.kernels.tridiagonal import Tridiagonal

#: Halvings go on at the true length until it is this short. The rest are one loop at a fixed length, compiled once.
_SHORT = 128

_product, _times, _invert = jax.vmap(tridiagonal.product), jax.vmap(tridiagonal.times), jax.vmap(invert)


class _Level(NamedTuple):
    """Given its neighbours, an even time t is N(value - left x[t-1] - right x[t+1], covariance).

    With noise, `value` includes the draw's departure from that mean. `pivots` and `quadratic` are as in the filter.
    """

    covariance: Array
    value: Array
    left: Array
    right: Array
    pivots: Array
    quadratic: Array


def _transpose(blocks: Array) -> Array:
    return blocks.swapaxes(1, 2)


def _shifted(array: Array, steps: int) -> Array:
    """result[i] = array[i - steps], filling with zeros."""
    return lax.pad(array, jnp.zeros((), array.dtype), [(steps, -steps, 0)] + [(0, 0, 0)] * (array.ndim - 1))


def _padded(array: Array, length: int) -> Array:
    return jnp.pad(array, [(0, length - len(array))] + [(0, 0)] * (array.ndim - 1))


def _lengthened(parts: Any, length: int) -> tuple[Tridiagonal, Array | None]:
    """A Gaussian and its noise, followed by independent standard normals."""
    added = (jnp.arange(length) >= len(parts[0].diagonal))[:, None, None, None]
    gaussian, noise = jax.tree.map(lambda array: _padded(array, length), parts)
    identity = jnp.eye(gaussian.diagonal.shape[1])[None, :, :, None]
    return gaussian._replace(diagonal=gaussian.diagonal + added * identity), noise


def _halve(parts: Any) -> tuple[Any, _Level]:
    """Integrate the even times out. The odd ones are left with the Schur complement."""
    length = len(parts[0].diagonal)
    (diagonal, lower, linear), noise = _lengthened(parts, length + length % 2)
    to_before, from_after = lower[::2], lower[1::2]
    covariance, root, pivots = _invert(diagonal[::2])
    mean = _times(covariance, linear[::2])
    left, right = _product(covariance, to_before), _product(covariance, _transpose(from_after))
    odd = Tridiagonal(
        diagonal[1::2] - _product(from_after, right) - _shifted(_product(_transpose(to_before), left), -1),
        -_product(from_after, left),
        linear[1::2] - _times(from_after, mean) - _shifted(_times(_transpose(to_before), mean), -1),
    )
    value = mean if noise is None else mean + _times(_transpose(root), noise[::2])
    level = _Level(covariance, value, left, right, pivots, linear[::2] * mean)
    return (odd, None if noise is None else noise[1::2]), level


def _interleaved(even: Array, odd: Array) -> Array:
    return jnp.stack([even, odd], axis=1).reshape(-1, *even.shape[1:])


def _fill_states(level: _Level, odd: Array) -> Array:
    return _interleaved(level.value - _times(level.left, _shifted(odd, 1)) - _times(level.right, odd), odd)


def _fill_moments(level: _Level, odd: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
    """The means, Cov(x[t], x[t]) and Cov(x[t], x[t-1]) of all times, from those of the odd times."""
    mean, own, cross = odd
    with_before = -_product(level.left, _shifted(own, 1)) - _product(level.right, cross)
    with_after = -_product(level.left, _transpose(cross)) - _product(level.right, own)
    explained = _product(with_before, _transpose(level.left)) + _product(with_after, _transpose(level.right))
    return (
        _fill_states(level, mean),
        _interleaved(level.covariance - explained, own),
        _interleaved(with_before, _transpose(with_after)),
    )


def _reduce(gaussian: Tridiagonal, noise: Array | None) -> tuple[list[_Level], _Level]:
    """The first levels, and the later ones stacked."""
    if gaussian.lower.ndim == 3:
        identity = jnp.eye(gaussian.lower.shape[1])[None, :, :, None]
        gaussian = gaussian._replace(lower=gaussian.lower[:, :, None] * identity)
    parts, levels = (gaussian, noise), []
    while (length := len(parts[0].diagonal)) > _SHORT:
        parts, level = _halve(parts)
        levels.append(level)

    def step(parts: Any, _: None) -> tuple[Any, _Level]:
        parts, level = _halve(parts)
        return _lengthened(parts, length), level

    return levels, lax.scan(step, parts, length=length.bit_length())[1]


def _expand(levels: list[_Level], later: _Level, fill: Callable[[_Level, Any], Any], like: Any) -> Any:
    """Fill in the even times of each level, from the last back. `like` has the shapes of one level's odd times."""

    def step(odd: Any, level: _Level) -> tuple[Any, None]:
        return fill(level, jax.tree.map(lambda array: array[: len(level.value)], odd)), None

    known = jax.tree.map(lambda array: jnp.zeros((2 * array.shape[1], *array.shape[2:])), like)
    known = lax.scan(step, known, later, reverse=True)[0]
    for level in levels[::-1]:
        known = step(known, level)[0]
    return known


def draw(gaussian: Tridiagonal, noise: Float[Array, "time n batch shared"]) -> Array:
    """Turn standard normal `noise` into a draw. Zero noise gives the mean."""
    levels, later = _reduce(gaussian, noise)
    return _expand(levels, later, _fill_states, later.value)[: len(noise)]


def _totals(levels: list[_Level], later: _Level) -> tuple[Array, Array]:
    every = [*levels, jax.tree.map(lambda array: array.reshape(-1, *array.shape[2:]), later)]
    quadratic = jnp.concatenate([level.quadratic for level in every]).sum(0)
    return quadratic, jnp.concatenate([level.pivots for level in every])


def _moments(gaussian: Tridiagonal) -> tuple[Array, ...]:
    levels, later = _reduce(gaussian, None)
    moments = _expand(levels, later, _fill_moments, (later.value, later.covariance, later.covariance))
    mean, covariance, cross = (array[: len(gaussian.linear)] for array in moments)
    if gaussian.lower.ndim == 3:
        cross = cross.reshape(len(cross), -1, cross.shape[3])[:, :: cross.shape[1] + 1]
    return *_totals(levels, later), mean, covariance, _shifted(cross, -1)


log_partition = tridiagonal.log_partition_by(lambda gaussian: _totals(*_reduce(gaussian, None)), _moments)
