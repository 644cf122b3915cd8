"""Small symmetric matrices, whose arithmetic may cost less than a call to LAPACK."""

from collections.abc import Callable

import jax.numpy as jnp
from jax import lax
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Float

#: Up to this size plain array operations beat LAPACK,
SMALL_BLOCK = 12
#: and up to this one it pays to compile a formula for every entry, which then stays in a register.
_TINY_BLOCK = 8


def diagonals(matrices: Array) -> Array:
    """(..., n, n) to (..., n). Unlike with `jnp.diagonal`, XLA recognises a repeated use and all that follows it."""
    size = matrices.shape[-1]
    flat = matrices.reshape(*matrices.shape[:-2], size * size)
    return lax.slice_in_dim(flat, 0, None, size + 1, axis=flat.ndim - 1)


def as_matrices(diagonals: Array) -> Array:
    """(..., n) to diagonal matrices (..., n, n)."""
    size = diagonals.shape[-1]
    return diagonals[..., None] * jnp.eye(size).reshape((1,) * (diagonals.ndim - 1) + (size, size))


def _factor_and_root(matrices: Array) -> tuple[Array, Array]:
    factor = lax.linalg.cholesky(matrices, symmetrize_input=False)
    identity = jnp.broadcast_to(jnp.eye(factor.shape[-1]), factor.shape)
    return factor, solve_triangular(factor, identity, lower=True)


def inverse_root(precision: Float[Array, "*batch n n"]) -> Array:
    """The inverse of the lower Cholesky factor."""
    return _factor_and_root(precision)[1]


def invert(block: Float[Array, "n n batch"]) -> tuple[Array, Array, Array]:
    """For S = LL': the inverse of S, the inverse of L, and the squared diagonal of L."""
    size = block.shape[0]
    if size == 1:
        return 1 / block, jnp.sqrt(1 / block), block[0]
    if size <= _TINY_BLOCK:
        return _entrywise_inverse(block)
    if size <= SMALL_BLOCK:
        return sweep_inverse(block)
    factor, root = _factor_and_root(jnp.moveaxis(block, 2, 0))
    return jnp.moveaxis(root.mT @ root, 0, 2), jnp.moveaxis(root, 0, 2), diagonals(factor).T ** 2


def _entrywise_inverse(block: Array) -> tuple[Array, Array, Array]:
    """Gaussian elimination on the lower triangle, which turns the identity beside it into the inverse factor."""
    size = len(block)

    def entry(matrix: Array, row: int, column: int) -> Array:
        return lax.slice(matrix, (row, column, 0), (row + 1, column + 1, matrix.shape[2]))

    def assemble(value: Callable[[int, int], Array]) -> Array:
        entries = [value(row, column) for row in range(size) for column in range(size)]
        return lax.concatenate(entries, 0).reshape(block.shape)

    left = {(i, k): entry(block, i, k) for i in range(size) for k in range(i + 1)}
    unit: dict[tuple[int, int], Array] = {}
    reciprocals = []
    for j in range(size):
        reciprocals.append(lax.reciprocal(left[j, j]))
        for i in range(j + 1, size):
            unit[i, j] = multiplier = lax.mul(lax.neg(left[i, j]), reciprocals[j])
            for k in range(j + 1, i + 1):
                left[i, k] = lax.add(left[i, k], lax.mul(multiplier, left[k, j]))
            for k in range(j):
                unit[i, k] = lax.add(unit[i, k], lax.mul(multiplier, unit[j, k]))
    scales = [lax.sqrt(reciprocal) for reciprocal in reciprocals]
    zero = jnp.zeros_like(left[0, 0])
    root = assemble(lambda i, k: lax.mul(scales[i], unit[i, k]) if k < i else scales[i] if k == i else zero)
    # The inverse is unit' diag(reciprocals) unit, so the filter need not wait for a square root.
    weighted = {(i, k): lax.mul(reciprocals[i], unit[i, k]) if k < i else reciprocals[i] for i, k in left}
    inverse = dict(weighted)
    for i, k in left:
        for m in range(i + 1, size):
            inverse[i, k] = lax.add(inverse[i, k], lax.mul(unit[m, i], weighted[m, k]))
    pivots = lax.concatenate([left[j, j] for j in range(size)], 0)[:, 0]
    return assemble(lambda i, k: inverse[max(i, k), min(i, k)]), root, pivots


def sweep_inverse(block: Float[Array, "n n batch"]) -> tuple[Array, Array, Array]:
    """The results of `invert` by the sweep operator, in a loop that compiles quickly at any size.

    Left of the pivot, row j holds the regression of x_j on x_0, ..., x_{j-1}, which is row j of the inverse
    Cholesky factor up to scale; so one pass gives all three.
    """
    size = block.shape[0]
    index = jnp.arange(size)[:, None]

    def sweep(j: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        swept, rows = carry
        row = lax.dynamic_index_in_dim(swept, j, keepdims=False)
        rows = lax.dynamic_update_index_in_dim(rows, row, j, 0)
        pivot = lax.dynamic_index_in_dim(row, j)
        here = index == j
        row = jnp.where(here, -1.0, row)
        return jnp.where(here[:, None] | here[None], 0.0, swept) - row[:, None] * (row / pivot)[None], rows

    swept, rows = lax.fori_loop(0, size, sweep, (block, jnp.zeros_like(block)))
    pivots = jnp.stack([rows[j, j] for j in range(size)])
    unit = jnp.where(index[:, None] > index[None], -rows, index[:, None] == index[None])
    return -swept, unit * lax.rsqrt(pivots)[:, None], pivots
