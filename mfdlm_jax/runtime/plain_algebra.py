"""Linear algebra and sums in plain array operations. Each function stands in for one of JAX's primitives.

On an accelerator these fuse with their neighbours, where a library would be launched for a few numbers.
"""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

#: A sum of this few terms is written out.
_SHORT = 8
#: Jacobi's method converges quadratically, and this many passes reach the last digit at the sizes it is used for.
_JACOBI_PASSES = 8
#: Up to this many pairs of a term and a total, every pair is compared.
_FEW_PAIRS = 2**20


def _column(matrices: Array, index: Any) -> Array:
    return lax.dynamic_index_in_dim(matrices, index, matrices.ndim - 1)


def _row(matrices: Array, index: Any) -> Array:
    return lax.dynamic_index_in_dim(matrices, index, matrices.ndim - 2)


def _places(matrices: Array) -> tuple[Array, Array]:
    rows, columns = (lax.broadcasted_iota(int, matrices.shape, matrices.ndim - back) for back in (2, 1))
    return rows, columns


def _times(left: Array, right: Array) -> Array:
    """The product of two stacks of matrices."""
    if not 0 < left.shape[-1] <= _SHORT:
        return (left[..., None] * right[..., None, :, :]).sum(-2)
    terms = [left[..., j : j + 1] * right[..., j : j + 1, :] for j in range(left.shape[-1])]
    return sum(terms[1:], terms[0])


def product_shapes(left: tuple[int, ...], right: tuple[int, ...], dimension_numbers: Any) -> tuple[list, ...]:
    """The sizes of the batch, row, summed and column axes of a general product."""
    (summed, other_summed), (batch, other_batch) = dimension_numbers
    rows = [size for axis, size in enumerate(left) if axis not in (*summed, *batch)]
    columns = [size for axis, size in enumerate(right) if axis not in (*other_summed, *other_batch)]
    return [left[axis] for axis in batch], rows, [left[axis] for axis in summed], columns


def dot_general(
    left: Array, right: Array, *, dimension_numbers: Any, preferred_element_type: Any, **_: Any
) -> Array:
    batch, rows, summed, columns = product_shapes(left.shape, right.shape, dimension_numbers)
    kind = preferred_element_type or jnp.result_type(left, right)

    def stacked(array: Array, side: int, free: list[int]) -> Array:
        inner, outer = (tuple(axes[side]) for axes in dimension_numbers)
        order = (*outer, *(axis for axis in range(array.ndim) if axis not in inner + outer), *inner)
        return jnp.transpose(array, order).reshape(*batch, math.prod(free), math.prod(summed)).astype(kind)

    return _times(stacked(left, 0, rows), stacked(right, 1, columns).mT).reshape(batch + rows + columns)


def cholesky(matrices: Array) -> Array:
    rows, columns = _places(matrices)

    def eliminate(j: Array, work: Array) -> Array:
        column = _column(work, j)
        column *= lax.rsqrt(_row(column, j))
        return jnp.where(columns > j, work - column * column.mT, jnp.where(columns == j, column, work))

    return jnp.where(
        rows >= columns, lax.fori_loop(0, matrices.shape[-1], eliminate, jnp.asarray(matrices)), 0.0
    )


def triangular_solve(
    a: Array, b: Array, *, left_side: bool, lower: bool, transpose_a: bool, unit_diagonal: bool, **_: Any
) -> Array:
    size = a.shape[-1]
    if transpose_a == left_side:
        a, lower = a.mT, not lower
    b = jnp.asarray(b if left_side else b.mT)
    rows, _columns = _places(b)

    def substitute(step: Array, x: Array) -> Array:
        j = step if lower else size - 1 - step
        column = _column(a, j)
        solved = _row(x, j) if unit_diagonal else _row(x, j) / _row(column, j)
        return jnp.where(rows == j, solved, jnp.where((rows > j) == lower, x - column * solved, x))

    x = lax.fori_loop(0, size, substitute, b)
    return x if left_side else x.mT


def qr(matrices: Array, **_: Any) -> list[Array]:
    """Of tall matrices of full rank, by Gram and Schmidt's method. Each column is cleared twice, for accuracy."""
    _rows, columns = _places(matrices)

    def clear(step: Array, work: Array) -> Array:
        j = step // 2
        column = _column(work, j)
        along = work * (work * column).sum(-2, keepdims=True)
        column -= jnp.where(columns < j, along, 0.0).sum(-1, keepdims=True)
        return jnp.where(columns == j, column * lax.rsqrt((column**2).sum(-2, keepdims=True)), work)

    basis = lax.fori_loop(0, 2 * matrices.shape[-1], clear, jnp.asarray(matrices))
    return [basis, jnp.triu(_times(basis.mT, matrices))]


def eigh(matrices: Array, **_: Any) -> list[Array]:
    """Of symmetric matrices, by Jacobi's rotations. Step s turns all pairs i, j with i + j = s modulo the size."""
    size = matrices.shape[-1]
    rows, columns = _places(matrices)

    def diagonal_of(work: Array) -> Array:
        return jnp.where(rows == columns, work, 0.0).sum(-1, keepdims=True)

    def turn(step: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        work, vectors = carry
        gap, off = diagonal_of(work).mT - diagonal_of(work), work + work.mT
        paired = ((rows + columns) % size == step % size) & (rows != columns) & (off != 0)
        sign = jnp.where((gap > 0) | ((gap == 0) & (rows < columns)), 1.0, -1.0)
        tangent = jnp.where(paired, sign * off / (jnp.abs(gap) + jnp.hypot(gap, off)), 0.0)
        rotation = ((rows == columns) + tangent) * lax.rsqrt(1 + (tangent**2).sum(-1, keepdims=True))
        return _times(rotation.mT, _times(work, rotation)), _times(vectors, rotation)

    start = jnp.asarray(matrices), (rows == columns).astype(matrices.dtype)
    work, vectors = lax.fori_loop(0, size * (1 if size <= 2 else _JACOBI_PASSES), turn, start)
    values = diagonal_of(work)
    rank = ((values.mT < values) | ((values.mT == values) & (columns < rows))).sum(-1, keepdims=True)
    in_order = (rank == columns).astype(matrices.dtype)
    return [_times(vectors, in_order), (values * in_order).sum(-2)]


def lgamma(x: Array) -> Array:
    """Of positive numbers: Stirling's series at x + 12, and Gamma(x) = Gamma(x + 12) / (x (x + 1) ... (x + 11))."""
    near = jnp.minimum(x, 12.0)
    z = jnp.where(x < 12, x + 12, x)
    series = sum(
        c * z ** (-1 - 2 * n) for n, c in enumerate((1 / 12, -1 / 360, 1 / 1260, -1 / 1680, 1 / 1188))
    )
    rising = jnp.where(x < 12, jnp.log(math.prod(near + step for step in range(12))), 0.0)
    return (z - 0.5) * jnp.log(z) - z + 0.5 * math.log(2 * math.pi) + series - rising


def _totals(terms: Array, places: Array, count: int) -> Array:
    """The sum of the terms at each of the places 1 to `count`, always in the same order."""
    wanted = jnp.arange(1, count + 1)
    if len(terms) * count <= _FEW_PAIRS:
        return jnp.where(places[None] == wanted[:, None], terms[None], 0).sum(1)
    places, terms = lax.sort_key_val(places, terms)
    index = jnp.arange(len(terms))

    def double(step: Array, sums: Array) -> Array:
        before = index - (1 << step)
        return sums + jnp.where((before >= 0) & (places[before] == places), sums[before], 0)

    sums = lax.fori_loop(0, (len(terms) - 1).bit_length(), double, terms)
    last = jnp.searchsorted(places, wanted, side="right") - 1
    return jnp.where(places[last] == wanted, sums[last], 0)


def ordered_scatter_add(
    scatter: Callable[..., Array], operand: Array, indices: Array, updates: Array
) -> Array:
    """A GPU adds scattered terms in whatever order they arrive, so its rounding would differ from run to run."""
    numbers = jnp.arange(1.0, operand.size + 1, dtype=operand.dtype).reshape(operand.shape)
    gather = jax.linear_transpose(lambda terms: scatter(jnp.zeros_like(operand), indices, terms), updates)
    places = gather(numbers)[0].ravel().astype(int)
    return operand + _totals(jnp.ravel(updates), places, operand.size).reshape(operand.shape)
