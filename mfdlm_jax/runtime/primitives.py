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

    def repeat(
        self, attempt: Callable[[Any], Any], unfinished: Callable[[Any], Array], start: Any, most: int
    ) -> Any:
        """Apply `attempt`, which changes nothing once all is finished. An accelerator stops after `most` times."""
        return lax.while_loop(unfinished, attempt, start)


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
        """Within runs of about sqrt(T) times, and then from run to run, as sums weighted by powers."""

        def summed(gain: Array, terms: Array) -> Array:
            """Along the first axis."""
            gaps = jnp.arange(len(terms)).reshape(-1, 1, *(1,) * (terms.ndim - 1))
            gaps -= gaps.swapaxes(0, 1)
            powers = jnp.where(
                gaps >= 0, jnp.expand_dims(gain, range(gaps.ndim - gain.ndim)) ** jnp.abs(gaps), 0.0
            )
            return (lax.optimization_barrier(powers) * terms[None]).sum(1)

        steps = jnp.moveaxis(steps[:, ::-1] if reverse else steps, 1, 0)
        n_times, width = len(steps), math.isqrt(len(steps))
        padded = jnp.pad(steps, [(0, -n_times % width)] + [(0, 0)] * (steps.ndim - 1))
        within = summed(coefficient, padded.reshape(-1, width, *steps.shape[1:]).swapaxes(0, 1))
        ends = summed(coefficient**width, within[-1])
        carried = jnp.concatenate([jnp.zeros_like(ends[:1]), ends[:-1]])
        decay = coefficient[None, None, None] ** jnp.arange(1, width + 1).reshape(-1, *(1,) * ends.ndim)
        values = (within + decay * carried[None]).swapaxes(0, 1).reshape(padded.shape)[:n_times]
        return jnp.moveaxis(values[::-1] if reverse else values, 0, 1)

    def repeat(
        self, attempt: Callable[[Any], Any], unfinished: Callable[[Any], Array], start: Any, most: int
    ) -> Any:
        """A fixed number of times: otherwise all lanes would wait for the unluckiest, and the device for the host."""
        return lax.fori_loop(0, most, lambda _, carry: attempt(carry), start)


def primitives() -> Serial:
    """The operations for the current back end."""
    return Serial() if backend.current().serial else Wide()
