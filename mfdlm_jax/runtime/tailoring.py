"""What is replaced in a program for each kind of device. Results change only by rounding."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from mfdlm_jax.runtime import backend, plain_algebra, small_loops
from mfdlm_jax.runtime.hints import added_in_turn, once
from mfdlm_jax.runtime.rewriting import rewritten

Shapes = list[tuple[int, ...]]

#: On an accelerator, libraries get only matrices larger than this; eigenvalues, larger than the second.
_SMALL, _SMALL_SPECTRUM = 32, 12
#: From this much work, jaxlib before 0.12 hands a batch of matrices to its threads.
_SPLIT_WORK = 200_000
#: XLA cuts up a sum of more terms than the first. A product is faster for rows of at least the second.
_LONG, _WIDE = 32, 16
#: A product or a sum is written out from this many rows, of at most this length.
_TALL, _NARROW = 1000, 8
#: LAPACK's routines, and at most the work that jaxlib expects of an n x n matrix, in multiples of n^3.
_LAPACK = {
    "cholesky": (lax.linalg.cholesky_p, 1),
    "triangular_solve": (lax.linalg.triangular_solve_p, 1),
    "lu": (lax.linalg.lu_p, 1),
    "qr": (lax.linalg.qr_p, 4),
    "eigh": (lax.linalg.eigh_p, 10),
    "svd": (lax.linalg.svd_p, 20),
}


def _for_accelerator(name: str, shapes: Shapes, params: dict[str, Any]) -> Callable[..., Any] | None:
    if name == "scatter-add" and not params["unique_indices"]:
        scatter = partial(lax.scatter_add, dimension_numbers=params["dimension_numbers"], mode=params["mode"])
        return partial(plain_algebra.ordered_scatter_add, scatter)
    if name == "lgamma":
        return plain_algebra.lgamma
    if name == "dot_general":
        _, *sides = plain_algebra.product_shapes(shapes[0], shapes[1], params["dimension_numbers"])
        small = min(map(math.prod, sides)) <= _SMALL
    elif name == "qr":
        rows, columns = shapes[0][-2:]
        small = columns <= min(rows, _SMALL) and not (params["full_matrices"] or params["pivoting"])
    elif name in ("cholesky", "triangular_solve", "eigh"):
        small = 0 < shapes[0][-1] <= (_SMALL_SPECTRUM if name == "eigh" else _SMALL)
    else:
        return None
    return partial(getattr(plain_algebra, name), **params) if small else None


def _on_one_thread(name: str, shapes: Shapes, params: dict[str, Any]) -> Callable[..., Any] | None:
    """Cut a LAPACK call on a large batch into calls that stay on their thread.

    XLA runs programs on a pool with a thread for each core. Such a call would hand its matrices to that same pool and
    wait, so if every thread made one, for several chains or several CPU devices, none would be left to do the work.
    """
    if name not in _LAPACK:
        return None
    (primitive, multiple), (*batch, rows, columns) = _LAPACK[name], shapes[0]
    third = max(shapes[1][-2:]) if name == "triangular_solve" else min(rows, columns)
    count, most = math.prod(batch), max((_SPLIT_WORK - 1) // max(multiple * rows * columns * third, 1), 1)

    def in_pieces(*arrays: Any) -> Any:
        flat = [array.reshape(count, *array.shape[-2:]) for array in arrays]
        results = lax.map(lambda each: primitive.bind(*each, **params), flat, batch_size=most)
        return jax.tree.map(lambda result: result.reshape(*batch, *result.shape[1:]), results)

    return in_pieces if count > most else None


def _long_sum(shape: tuple[int, ...], params: dict[str, Any]) -> Callable[..., Any] | None:
    """Write a sum over time of wide rows as a product with ones. XLA's own long sums check bounds at every term."""
    axes = params["axes"]
    n_leading = 1 + max((axis for axis in axes if shape[axis] > _LONG), default=-1)
    leading, row = shape[:n_leading], shape[n_leading:]
    if (
        not leading
        or math.prod(row) < _WIDE
        or any(size > 1 and axis not in axes for axis, size in enumerate(leading))
    ):
        return None

    def by_product(array: Any) -> Any:
        rows = once(array).reshape(math.prod(leading), -1)
        total = jnp.ones(len(rows), rows.dtype) @ rows
        return lax.reduce_sum_p.bind(total.reshape((1,) * n_leading + row), **params)

    return by_product


def _short_sums(shape: tuple[int, ...], params: dict[str, Any]) -> Callable[..., Any] | None:
    """Write out many sums of a few terms each. From JAX 0.12 on, XLA's own take up to eight times as long."""
    axes = params["axes"]
    if len(axes) != 1 or not 1 < shape[axes[0]] <= _NARROW or math.prod(shape) < _TALL * shape[axes[0]]:
        return None
    return partial(added_in_turn, axis=axes[0])


def _tall_product(shapes: Shapes, params: dict[str, Any]) -> Callable[..., Any] | None:
    """Write out the product of many short rows with one small matrix. That takes a third of the library's time."""
    plain = params["dimension_numbers"] in ((((1,), (side,)), ((), ())) for side in (0, 1))
    if not (plain and len(shapes[0]) == len(shapes[1]) == 2 and shapes[0][0] >= _TALL):
        return None
    if not all(1 < size <= _NARROW for size in shapes[1]):
        return None
    return lambda *factors: once(plain_algebra.dot_general(*once(factors), **params))


def _for_cpu(name: str, shapes: Shapes, params: dict[str, Any]) -> Callable[..., Any] | None:
    if name == "reduce_sum":
        return _long_sum(shapes[0], params) or _short_sums(shapes[0], params)
    if name == "dot_general":
        return _tall_product(shapes, params)
    if name == "while":
        return small_loops.as_one_function(params)
    return _on_one_thread(name, shapes, params) if jax.__version_info__ < (0, 12) else None


def tailored(function: Callable[..., Any]) -> Callable[..., Any]:
    """`function`, of trees of arrays, for the current back end. It does not reach inside a `shard_map`."""
    return rewritten(function, _for_cpu if backend.current().serial else _for_accelerator)
