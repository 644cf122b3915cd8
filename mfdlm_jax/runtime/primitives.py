"""The few operations whose best form depends on the device. Both forms give the same result, up to rounding."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from mfdlm_jax.runtime import backend
from mfdlm_jax.runtime.hints import native
from mfdlm_jax.runtime.threads import SPLIT_WORK, WORK

#: On an accelerator, a product with indicator columns is cheaper than a scatter up to this many patterns.
_FEW_PATTERNS = 32

#: Each curve's pattern of observed points.
Pattern = Int[Array, "series time outcome"]


def _table_row(pattern: Pattern, n_patterns: int) -> Array:
    """Each curve's row in a table whose outcome and pattern axes are merged."""
    return pattern + n_patterns * jnp.arange(pattern.shape[2], dtype=pattern.dtype)[None, None]


class Serial:
    """For a CPU: row after row, in one native loop."""

    def sum_rows(self, terms: Callable[..., Any], rows: list[Array]) -> Any:
        """The sums of `terms(*row)` over the first axis of the arrays in `rows`."""

        def add(sums: Any, row: list[Array]) -> tuple[Any, None]:
            return jax.tree.map(jnp.add, sums, terms(*row)), None

        def loop(rows: list[Array]) -> Any:
            zeros = jax.tree.map(jnp.zeros_like, terms(*(array[0] for array in rows)))
            return lax.scan(add, zeros, rows)[0]

        return native(loop)(rows)

    def products_by_pattern(self, pattern: Pattern, n_patterns: int, left: Array, right: Array) -> Array:
        """For each (outcome, pattern), the sum over its curves of the outer products of `left` and `right`."""

        def add(sums: Array, row: tuple[Array, Array, Array]) -> tuple[Array, None]:
            place, one, other = row
            before = lax.dynamic_index_in_dim(sums, place, keepdims=False)
            return lax.dynamic_update_index_in_dim(sums, before + one[:, None] * other[None], place, 0), None

        places = _table_row(pattern, n_patterns).ravel().astype(jnp.uint32)
        rows = places, left.reshape(len(places), -1), right.reshape(len(places), -1)
        shape = pattern.shape[2] * n_patterns, left.shape[-1], right.shape[-1]
        sums = native(lambda *rows: lax.scan(add, jnp.zeros(shape), rows)[0])(*rows)
        return sums.reshape(-1, n_patterns, *shape[1:])

    def look_up(self, table: Float[Array, "outcome pattern ..."], pattern: Pattern) -> Array:
        """Each curve's entry of the table."""
        flat = jnp.asarray(table).reshape(-1, *table.shape[2:])
        return flat.at[_table_row(pattern, table.shape[1])].get(mode="promise_in_bounds")

    def autoregress(self, coefficient: Array, steps: Array, reverse: bool) -> Array:
        """x[t] = coefficient x[t-1] + steps[t] along axis 1, or the same from the last time back."""

        def loop(coefficient: Array, steps: Array) -> Array:
            def advance(value: Array, step: Array) -> tuple[Array, Array]:
                return (coefficient[None] * value + step,) * 2

            return lax.scan(advance, jnp.zeros_like(steps[0]), steps, reverse=reverse)[1]

        return native(loop)(coefficient, steps.swapaxes(0, 1)).swapaxes(0, 1)

    def factorise(self, function: Callable[[Array], Array], matrices: Array, routine: str = "") -> Array:
        """A function of (..., n, n) that calls LAPACK, in batches so small that they stay on the calling thread."""
        flat = matrices.reshape(math.prod(matrices.shape[:-2]), *matrices.shape[-2:])
        most = max((SPLIT_WORK - 1) // (WORK.get(routine, 1) * max(matrices.shape[-1], 1) ** 3), 1)
        if len(flat) <= most:
            return function(matrices)
        return lax.map(function, flat, batch_size=most).reshape(matrices.shape)


class Wide(Serial):
    """For an accelerator: all rows at once."""

    def sum_rows(self, terms: Callable[..., Any], rows: list[Array]) -> Any:
        return jax.tree.map(lambda term: term.sum(0), jax.vmap(terms)(*rows))

    def products_by_pattern(self, pattern: Pattern, n_patterns: int, left: Array, right: Array) -> Array:
        if n_patterns <= _FEW_PATTERNS:
            return jnp.einsum("stcp,stcj,stck->cpjk", jax.nn.one_hot(pattern, n_patterns), left, right)
        zeros = jnp.zeros((pattern.shape[2], n_patterns, left.shape[-1], right.shape[-1]))
        outcome = jnp.arange(pattern.shape[2])[None, None]
        return zeros.at[outcome, pattern].add(left[..., None] * right[..., None, :])

    def look_up(self, table: Array, pattern: Pattern) -> Array:
        n_outcomes, n_patterns = table.shape[:2]
        if n_patterns > _FEW_PATTERNS:
            return super().look_up(table, pattern)
        chosen = jax.nn.one_hot(pattern.reshape(-1, n_outcomes), n_patterns)
        rows = jnp.einsum("ncp,cpq->ncq", chosen, table.reshape(n_outcomes, n_patterns, -1))
        return rows.reshape(*pattern.shape, *table.shape[2:])

    def autoregress(self, coefficient: Array, steps: Array, reverse: bool) -> Array:
        def chain(first: tuple[Array, Array], second: tuple[Array, Array]) -> tuple[Array, Array]:
            return first[0] * second[0], second[0] * first[1] + second[1]

        gains = jnp.broadcast_to(coefficient, steps.shape)
        return lax.associative_scan(chain, (gains, steps), reverse, axis=1)[1]

    def factorise(self, function: Callable[[Array], Array], matrices: Array, routine: str = "") -> Array:
        return function(matrices)


def primitives() -> Serial:
    """The operations for the current back end."""
    return Serial() if backend.current().serial else Wide()
