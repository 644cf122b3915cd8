"""Compile a loop of tiny operations as one CPU function."""

import functools
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from enum import IntEnum
from typing import Any, TypeVar, cast

import jax
from jax.experimental.xla_metadata import set_xla_metadata

Function = TypeVar("Function", bound=Callable[..., Any])

#: XLA hands products and sums to a library that a native function cannot call. This compiler option stops that.
NO_LIBRARY_FUSION = {"xla_cpu_experimental_ynn_fusion_type": ""}


class Marking(IntEnum):
    """Which loops are made native. `ALL` is for programs compiled with `NO_LIBRARY_FUSION`."""

    NONE = 0
    ELEMENTWISE = 1
    ALL = 2


_marking = ContextVar("marking", default=Marking.ELEMENTWISE)


@contextmanager
def marking(level: Marking) -> Iterator[None]:
    """Trace with this level."""
    token = _marking.set(level)
    try:
        yield
    finally:
        _marking.reset(token)


def native(function: Function, products: bool = False) -> Function:
    """Ask XLA's CPU backend to emit `function`, a loop, as a single kernel.

    The CPU runtime otherwise dispatches each operation of each iteration by itself, which costs several times the
    arithmetic of a 6 x 6 block. XLA sets the same attribute on loops that it judges small. The result does not
    depend on it. The function takes arrays only, may not call LAPACK, sort or scatter, and must declare whether
    it has `products` or sums.
    """
    compiled = jax.jit(function)

    @functools.wraps(function)
    def marked(*arrays: Any) -> Any:
        result = compiled(*arrays)
        if jax.default_backend() != "cpu" or _marking.get() < (
            Marking.ALL if products else Marking.ELEMENTWISE
        ):
            return result
        return set_xla_metadata(result, xla_cpu_small_call="true", inlineable="false")

    return cast(Function, marked)
