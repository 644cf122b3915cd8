"""Sums over series and time. A CPU adds row after row in one native loop; other devices reduce in parallel."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Int

from mfdlm_jax.kernels.native import native, on_cpu, stored


def total(array: Array) -> Array:
    """The sum over series and time. Unlike the sums below, it has a cheap derivative."""
    return stored(array).sum((0, 1))


def _rows(arrays: tuple[Array, ...]) -> list[Array]:
    leading = jnp.broadcast_shapes(*(array.shape[:2] for array in arrays))
    return [jnp.broadcast_to(x, (*leading, *x.shape[2:])).reshape(-1, *x.shape[2:]) for x in arrays]


def total_of(terms: Callable[..., Any], *arrays: Array) -> Any:
    """The sums over series and time of `terms(*rows)`, an elementwise function that returns one array or several."""
    if not on_cpu():
        return jax.tree.map(lambda term: term.sum(0), jax.vmap(terms)(*_rows(arrays)))

    def add(sums: Any, row: list[Array]) -> tuple[Any, None]:
        return jax.tree.map(jnp.add, sums, terms(*row)), None

    def loop(rows: list[Array]) -> Any:
        zeros = jax.tree.map(jnp.zeros_like, terms(*(array[0] for array in rows)))
        return lax.scan(add, zeros, rows)[0]

    return native(loop)(_rows(arrays))


def outer_by_label(labels: Int[Array, " row"], n_labels: int, left: Array, right: Array) -> Array:
    """For each label, the sum of the outer products of the rows of `left` and `right` that carry it."""
    zeros = jnp.zeros((n_labels, left.shape[1], right.shape[1]))
    if not on_cpu():
        return zeros.at[labels].add(left[:, :, None] * right[:, None])

    def add(sums: Array, row: tuple[Array, Array, Array]) -> tuple[Array, None]:
        label, one, other = row
        before = lax.dynamic_index_in_dim(sums, label, keepdims=False)
        return lax.dynamic_update_index_in_dim(sums, before + one[:, None] * other[None], label, 0), None

    return native(lambda *arrays: lax.scan(add, arrays[0], arrays[1:])[0])(
        zeros, labels.astype(jnp.uint32), left, right
    )
