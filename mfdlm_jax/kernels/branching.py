"""Work that is seldom needed, and is skipped under `vmap` too. There a plain branch would compute both sides."""

from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jax.custom_batching import custom_vmap
from jaxtyping import Array, ArrayLike

Arrays = TypeVar("Arrays")


@custom_vmap
def _in_any_lane(condition: Array) -> Array:
    return condition


_in_any_lane.def_vmap(lambda size, batched, condition: (_in_any_lane(condition.any()), False))


def when(condition: ArrayLike, compute: Callable[[], Arrays], otherwise: Arrays) -> Arrays:
    """What `compute` returns if the condition holds. It is not called unless that is so in some lane."""

    def chosen() -> Arrays:
        return jax.tree.map(lambda new, old: jnp.where(condition, new, old), compute(), otherwise)

    return lax.cond(_in_any_lane(jnp.asarray(condition)), chosen, lambda: otherwise)
