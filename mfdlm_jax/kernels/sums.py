"""Sums over series and time."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jaxtyping import Array

from mfdlm_jax.runtime.hints import once
from mfdlm_jax.runtime.primitives import primitives


def total(array: Array) -> Array:
    """The sum over series and time. Unlike the sums below, it has a cheap derivative."""
    return once(array).sum((0, 1))


def _rows(arrays: tuple[Array, ...]) -> list[Array]:
    leading = jnp.broadcast_shapes(*(array.shape[:2] for array in arrays))
    return [jnp.broadcast_to(x, (*leading, *x.shape[2:])).reshape(-1, *x.shape[2:]) for x in arrays]


def total_of(terms: Callable[..., Any], *arrays: Array) -> Any:
    """The sums over series and time of `terms(*rows)`, an elementwise function that returns one array or several."""
    return primitives().sum_rows(terms, _rows(arrays))
