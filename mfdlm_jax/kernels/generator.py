"""The random generator of the samplers, and normal draws that are cheap on a CPU.

A sweep draws in some forty places, and XLA copies a generator's rounds into every one. With Threefry or Philox
that doubles the time to compile. SplitMix64 (Steele, Lea and Flood 2014), which passes BigCrush, takes two
multiplications. It is an ordinary JAX key type here, and every kernel accepts any other.
"""

import math

import jax
import jax.extend
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, PRNGKeyArray

_INCREMENT = np.uint64(0x9E3779B97F4A7C15)
_SINE = np.array([(-1) ** n / math.factorial(2 * n + 1) for n in range(12)])[::-1]
_COSINE = np.array([(-1) ** n / math.factorial(2 * n) for n in range(12)])[::-1]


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


def split(key: PRNGKeyArray, count: int = 2) -> list[PRNGKeyArray]:
    """Independent keys, computed once and not again wherever each is used."""
    return list(lax.optimization_barrier(jax.random.split(key, count)))


def normal(key: PRNGKeyArray, shape: tuple[int, ...]) -> Array:
    """Standard normals by Box and Muller's method.

    XLA calls the C library for each sine, so the half angle goes through Taylor series, exact to rounding.
    """
    size = math.prod(shape)
    uniform = jax.random.uniform(key, (2, (size + 1) // 2))
    radius, angle = lax.optimization_barrier(
        (jnp.sqrt(-2 * jnp.log(1 - uniform[0])), jnp.pi * (uniform[1] - 0.5))
    )
    sine, cosine = angle * jnp.polyval(_SINE, angle**2), jnp.polyval(_COSINE, angle**2)
    first = (jnp.arange(2) == 0)[:, None]
    pairs = radius[None] * jnp.where(first, (2 * sine * cosine)[None], (cosine**2 - sine**2)[None])
    return lax.optimization_barrier(pairs).ravel()[:size].reshape(shape)
