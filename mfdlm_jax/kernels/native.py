"""Compile a loop of tiny operations as one CPU function."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar, cast

import jax
from jax.experimental.xla_metadata import set_xla_metadata

Function = TypeVar("Function", bound=Callable[..., Any])


def native(function: Function) -> Function:
    """Ask XLA's CPU backend to emit `function` as a single kernel.

    The CPU runtime otherwise dispatches each operation of each iteration by itself, which costs several
    times the arithmetic of a 6 x 6 block. XLA sets the same attribute on loops that it judges small. The
    result does not depend on it. The function may not call LAPACK, sort or scatter, and takes arrays only.
    """
    compiled = jax.jit(function)

    @functools.wraps(function)
    def marked(*arrays: Any) -> Any:
        result = compiled(*arrays)
        if jax.default_backend() != "cpu":
            return result
        return set_xla_metadata(result, xla_cpu_small_call="true", inlineable="false")

    return cast(Function, marked)
