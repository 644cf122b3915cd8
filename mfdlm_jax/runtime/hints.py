"""Hints to XLA's CPU backend: compute an array once, and compile a loop of tiny operations as one function.

No result depends on them.
"""

import functools
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from enum import IntEnum
from typing import Any, TypeVar, cast

import jax
from jax import lax
from jax.experimental.xla_metadata import set_xla_metadata
from jaxtyping import Array

from mfdlm_jax.runtime import backend

Function = TypeVar("Function", bound=Callable[..., Any])
Arrays = TypeVar("Arrays")

#: XLA hands products and sums to a library that a native function cannot call. Stopping it pays 1.9-fold.
NO_LIBRARY_FUSION = {"xla_cpu_experimental_ynn_fusion_type": ""}
#: This pass drops the barriers of `once` before loops are fused, so they take effect only where it is turned off.
BARRIER_PASS = "cse_barrier_expander"
#: The name of a call that `any_signs` has marked.
ANY_SIGNS = "any_signs"


class Marking(IntEnum):
    """Which loops are made native. `ALL` is for programs compiled with `NO_LIBRARY_FUSION`."""

    NONE = 0
    ELEMENTWISE = 1
    ALL = 2


_marking = ContextVar("marking", default=Marking.ELEMENTWISE)
_inside = ContextVar("inside", default=False)


@contextmanager
def _set(variable: ContextVar, value: Any) -> Iterator[None]:
    token = variable.set(value)
    try:
        yield
    finally:
        variable.reset(token)


def marking(level: Marking) -> Any:
    """A context in which to trace with this level."""
    return _set(_marking, level)


def all_native() -> bool:
    """Whether loops with products and sums may be made native."""
    return _marking.get() == Marking.ALL


def once(arrays: Arrays) -> Arrays:
    """The arrays, computed once. XLA would otherwise repeat their arithmetic inside every loop that uses them."""
    return arrays if _inside.get() or not backend.current().serial else lax.optimization_barrier(arrays)


def added_in_turn(array: Array, axis: int) -> Array:
    """The sum along an axis, term by term."""
    terms = [lax.index_in_dim(array, index, axis, keepdims=False) for index in range(array.shape[axis])]
    return sum(terms[1:], terms[0])


def short_sum(array: Array, axis: int) -> Array:
    """The sum along a short axis, in a form that any native function may use."""
    return added_in_turn(array, axis) if _marking.get() == Marking.ELEMENTWISE else array.sum(axis)


def native(function: Function, products: bool = False) -> Function:
    """Ask XLA's CPU backend to emit `function`, a loop, as a single kernel.

    The CPU runtime otherwise dispatches each operation of each iteration by itself, which costs several times the
    arithmetic of a 6 x 6 block. XLA sets the same attribute on loops that it judges small. The function takes arrays
    only, may not call LAPACK, sort or scatter, and must declare whether it has `products` or sums. It must make
    its loop's constant start values itself: XLA folds such an argument in, and then aborts on finding it unused.
    """

    @functools.partial(jax.jit, static_argnums=0)
    @functools.wraps(function, ("__name__",))
    def compiled(level: Marking, *arrays: Any) -> Any:
        with marking(level), _set(_inside, True):
            return function(*arrays)

    @functools.wraps(function)
    def marked(*arrays: Any) -> Any:
        result = compiled(_marking.get(), *arrays)
        if not backend.current().serial or _marking.get() < (
            Marking.ALL if products else Marking.ELEMENTWISE
        ):
            return result
        return set_xla_metadata(result, xla_cpu_small_call="true", inlineable="false")

    return cast(Function, marked)


def native_with_any_arguments(function: Function) -> Function:
    """`native`, with products, for a function that may be given constants, or may not need all of its arguments.

    XLA aborts if an argument of a native function is unused. So a barrier keeps it from folding constants in, and the
    function consists of one call, which stays and takes every argument.
    """

    def call(*arrays: Any) -> Any:
        return set_xla_metadata(jax.jit(function)(*arrays), inlineable="false")

    return cast(Function, lambda *arrays: native(call, products=True)(*once(arrays)))


def any_signs(function: Function) -> Function:
    """Declare that `function` gives the same whichever signs a QR or spectral decomposition picks for its vectors."""

    def call(*arrays: Any) -> Any:
        return function(*arrays)

    call.__name__, call.__doc__ = ANY_SIGNS, function.__doc__
    return cast(Function, jax.jit(call))
