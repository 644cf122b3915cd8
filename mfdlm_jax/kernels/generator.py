"""The random generator of the samplers, and normal draws that are cheap on a CPU.

A sweep draws in some forty places, and XLA copies a generator's rounds into every one. With JAX's Threefry
compiling takes 1.7 times as long. SplitMix64 (Steele, Lea and Flood 2014), which passes BigCrush, takes two
multiplications. It is an ordinary JAX key type here, and every kernel accepts any other.
"""

import functools
import math

import jax
import jax.extend
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, PRNGKeyArray

from mfdlm_jax.runtime.hints import once

_INCREMENT = np.uint64(0x9E3779B97F4A7C15)
_SINE = np.array([(-1) ** n / math.factorial(2 * n + 1) for n in range(11)])[::-1]
_AREA_TANGENT = 1 / np.arange(21, 0, -2)
_ROOT_HALF, _ONE, _TWO_TO_52 = (np.float64(value).view(np.uint64) for value in (0.5**0.5, 1.0, 2.0**52))


def _mix(state: Array) -> Array:
    state = (state ^ (state >> 30)) * np.uint64(0xBF58476D1CE4E5B9)
    state = (state ^ (state >> 27)) * np.uint64(0x94D049BB133111EB)
    return state ^ (state >> 31)


def _stream(key: Array, shape: tuple[int, ...]) -> Array:
    counter = 1 + lax.iota(np.uint64, math.prod(shape)).reshape(shape)
    return _mix(lax.bitcast_convert_type(key, np.uint64) + _INCREMENT * counter)


def _as_key(state: Array) -> Array:
    return lax.bitcast_convert_type(state, np.uint32)


SPLITMIX = jax.extend.random.define_prng_impl(
    key_shape=(2,),
    seed=lambda seed: _as_key(_mix(seed.astype(np.uint64) + _INCREMENT)),
    split=lambda key, shape: _as_key(_stream(key, shape)),
    random_bits=lambda key, width, shape: _stream(key, shape).astype(f"uint{width}"),
    fold_in=lambda key, data: _as_key(
        _mix(lax.bitcast_convert_type(key, np.uint64) ^ _mix(~jnp.asarray(data, np.uint64)))
    ),
    name="splitmix64",
    tag="mix",
)


def random_key(seed: ArrayLike) -> PRNGKeyArray:
    """The key of a seed. Call it with 64-bit types enabled."""
    return jax.random.key(seed, impl=SPLITMIX)


def split(key: PRNGKeyArray, count: int = 2) -> list[PRNGKeyArray]:
    """Independent keys, computed once and not again wherever each is used."""
    return list(once(jax.random.split(key, count)))


def _log(x: Array) -> Array:
    """The logarithm of positive numbers, from x = 2^e m with m near one."""
    if x.dtype != np.float64:
        return jnp.log(x)
    bits = lax.bitcast_convert_type(x, np.uint64) + (_ONE - _ROOT_HALF)
    exponent = lax.bitcast_convert_type((bits >> 52) | _TWO_TO_52, np.float64) - (2.0**52 + 1023)
    mantissa = lax.bitcast_convert_type((bits & np.uint64(2**52 - 1)) + _ROOT_HALF, np.float64)
    ratio = (mantissa - 1) / (mantissa + 1)
    return exponent * math.log(2) + 2 * ratio * _polynomial(_AREA_TANGENT, ratio**2)


def _polynomial(coefficients: np.ndarray, x: Array) -> Array:
    return functools.reduce(
        lambda value, term: value * x + term, coefficients[1:].tolist(), coefficients[0].item()
    )


def _pairs(key: PRNGKeyArray, count: int) -> Array:
    uniform = once(jax.random.uniform(key, (2, count)))
    radius = once(jnp.sqrt(-2 * _log(1 - uniform[0])))
    turns = uniform[1][None] + np.array([[0.25], [0.5]], uniform.dtype)
    # cos(2 pi t) is the sine of this angle, which lies within a quarter turn of zero.
    angle = 2 * math.pi * (0.25 - jnp.abs(turns - (turns > 0.5)))
    return once(radius[None] * angle * _polynomial(_SINE, angle**2))


def normal(key: PRNGKeyArray, shape: tuple[int, ...]) -> Array:
    """Standard normals by Box and Muller's method.

    XLA calls the C library for each sine and logarithm. Their series, exact to rounding, run on vectors instead.
    With JAX's own normals a sweep takes 1.65 times as long.
    """
    size = math.prod(shape)
    return _pairs(key, (size + 1) // 2).ravel()[:size].reshape(shape)
