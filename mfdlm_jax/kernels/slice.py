"""Slice sampling (Neal 2003) of many independent scalars at once."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, PRNGKeyArray

from mfdlm_jax.runtime.hints import native
from mfdlm_jax.runtime.primitives import primitives

#: A value that is not found in this many steps stays where it is, which is exact too. The second is an accelerator's.
_SHRINKAGES, _FIXED_SHRINKAGES = 100, 24


def slice_sample(
    key: PRNGKeyArray,
    log_density: Callable[[Array], Array],
    current: Array,
    width: ArrayLike,
    cheap: bool = False,
) -> Array:
    """Update each element of `current`, whose log density is that element of `log_density(values)`.

    A bracket of `width` is laid at random around the current value and shrunk, so a generous width costs only
    its logarithm in evaluations. The width may not depend on the current value. Say `cheap` if the
    density is a few elementwise operations on these values alone.
    """

    def attempt(carry: tuple[Array, ...]) -> tuple[Array, ...]:
        # The first pass evaluates the current value, so that the density is compiled once.
        count, level, low, high, value, done = carry
        uniform = jax.random.uniform(jax.random.fold_in(key, count), (2, *current.shape))
        first = count == 0
        proposal = jnp.where(first, current, low + uniform[0] * (high - low))
        height = log_density(proposal)
        accepted = ~first & ~done & (height >= level)
        left = current - uniform[0] * width
        return (
            count + 1,
            jnp.where(first, height + jnp.log1p(-uniform[1]), level),
            jnp.where(first, left, jnp.where(proposal < current, proposal, low)),
            jnp.where(first, left + width, jnp.where(proposal < current, high, proposal)),
            jnp.where(accepted, proposal, value),
            done | accepted,
        )

    def unfinished(carry: tuple[Array, ...]) -> Array:
        count, *_, done = carry
        return (count < _SHRINKAGES) & ~done.all()

    def loop(x: Array) -> Array:
        start: tuple[Array, ...] = (jnp.zeros((), jnp.uint32), x, x, x, x, jnp.zeros(x.shape, bool))
        *_, value, _ = primitives().repeat(attempt, unfinished, start, _FIXED_SHRINKAGES)
        return value

    return (native(loop, products=True) if cheap else loop)(current)
