"""Compiled programs, kept in memory and on disk, so that a second problem of the same shapes does not compile again.

An identity names all that a value depends on. If it consists of plain values and this package's own functions, it means
the same in every process, and a program is found on disk without being traced. A user's block may depend on anything,
so its program is traced, and found by the text of what it computes.
"""

import functools
import threading
import warnings
from collections import OrderedDict
from collections.abc import Callable, Hashable
from types import FunctionType
from typing import Any, TypeVar

import jax
import numpy as np

from mfdlm_jax.runtime import backend, cache, executables
from mfdlm_jax.runtime.collection import uncollected
from mfdlm_jax.runtime.hints import BARRIER_PASS, NO_LIBRARY_FUSION, Marking, marking
from mfdlm_jax.runtime.memory import release_freed_memory
from mfdlm_jax.runtime.tailoring import tailored

Value = TypeVar("Value")

# Beside each option: how much longer a sweep takes without it, from `python -m benchmarks.own_code`.
#: A chain has one core (1.3 times), and hoisting hides from XLA that two blocks compute the same thing (1.4 times).
_SKIPPED_PASSES = "cpu-parallel-task-assigner,while-loop-invariant-code-motion"
#: Vectors keep XLA's width. With 512 bits a sweep gains up to 7%, but compiling a (20, 17) by (17, 12) product never
#: ends, and takes all the memory there is.
_CPU_OPTIONS = {
    "xla_cpu_multi_thread_eigen": False,  # 1.2 times
    "xla_cpu_enable_concurrency_optimized_scheduler": False,  # 1.2 times
    "xla_cpu_use_fusion_emitters": False,  # 1.15 times, and 1.5 times to compile
    "xla_disable_hlo_passes": f"{_SKIPPED_PASSES},{BARRIER_PASS}",  # 1.7 times for the barriers
}
_MOST_KEPT = 96
#: From this many characters on, compiling leaves enough memory behind to be worth giving back.
_LARGE_PROGRAM = 500_000
_kept: OrderedDict[Hashable, Any] = OrderedDict()
_lock = threading.RLock()


def _described(identity: Any) -> str | None:
    """The identity as text, if it means the same in another process."""
    if isinstance(identity, tuple):
        parts = list(map(_described, identity))
        return None if None in parts else repr(parts)
    if isinstance(identity, FunctionType):
        name = f"{identity.__module__}.{identity.__qualname__}"
        return name if name.startswith("mfdlm_jax.") and "<" not in name else None
    plain = identity is None or isinstance(identity, str | int | jax.tree_util.PyTreeDef)
    return repr(identity) if plain else None


def _lasting(identity: Hashable) -> str | None:
    return _described((identity, backend.current(), jax.dtypes.canonicalize_dtype(float).name))


def cached(identity: Hashable, build: Callable[[], Value]) -> Value:
    """What `build` returned for this identity before, if it is among the recently used."""
    identity = identity, backend.current()
    with _lock:
        if identity not in _kept:
            _kept[identity] = build()
            if len(_kept) > _MOST_KEPT:
                _kept.popitem(last=False)
        _kept.move_to_end(identity)
        return _kept[identity]


@uncollected()
def remembered(identity: Hashable, build: Callable[[], Value]) -> Value:
    """`cached`, and on disk too."""

    def recall() -> Value:
        description = _lasting(identity)
        value = cache.read(description) if description else None
        if value is None:
            value = build()
            if description:
                cache.write(description, value)
        return value

    return cached(identity, recall)


@functools.cache
def _accepted(name: str, value: Any) -> bool:
    try:
        jax.jit(lambda: 0).lower().compile({name: value})
    except jax.errors.JaxRuntimeError:
        return False
    return True


def compile_program(
    function: Callable[..., Any], *arguments: Any, identity: Hashable = None, once: bool = False
) -> Any:
    """Compile for arguments like these. A program that runs only `once` is not optimised.

    Args:
        identity: What the function and the arguments' shapes depend on, if the program is to be used again.
    """
    if identity is None:
        return _compile(function, arguments, once, None)
    description = _lasting(identity)
    return cached(
        identity,
        lambda: (
            (description and executables.load(description))
            or _compile(function, arguments, once, description)
        ),
    )


@uncollected()
def _compile(function: Callable[..., Any], arguments: tuple, once: bool, description: str | None) -> Any:
    """On a CPU each chain has a core to itself, so programs start no threads of their own.

    Options that this version of XLA does not know are left out.
    """
    wanted: dict[str, Any] = NO_LIBRARY_FUSION | _CPU_OPTIONS
    if once:
        wanted["xla_backend_optimization_level"] = 0
    options = {
        name: value for name, value in wanted.items() if backend.current().serial and _accepted(name, value)
    }

    def compiled(level: Marking, options: dict[str, Any]) -> Any:
        # A new function each time, so that no trace made at another level is reused.
        with marking(level):
            lowered = jax.jit(lambda *arguments: tailored(function)(*arguments), keep_unused=True).lower(
                *arguments
            )
        text = lowered.as_text()
        name = description or f"{options} {text}"
        # A call back to Python names an object of this process.
        storable = "callback" not in text
        if (
            storable
            and not description
            and (program := executables.load(name, (lowered.in_tree, lowered.out_tree)))
        ):
            return program
        hits = executables.jax_cache_hits()
        try:
            program = lowered.compile(options)
        except jax.errors.JaxRuntimeError as error:
            if "opt-barrier" not in str(error):
                raise
            # XLA made a loop over a few numbers native by itself, and native loops cannot hold barriers.
            program = lowered.compile(options | {"xla_disable_hlo_passes": _SKIPPED_PASSES})
        if storable and executables.jax_cache_hits() == hits:
            executables.store(name, program, whole=bool(description))
        if len(text) > _LARGE_PROGRAM:
            release_freed_memory()
        return program

    try:
        return compiled(
            Marking.ALL if NO_LIBRARY_FUSION.keys() <= options.keys() else Marking.ELEMENTWISE, options
        )
    except jax.errors.JaxRuntimeError as error:
        message = f"This version of XLA refused the tuned program, so a slower one runs: {str(error).splitlines()[0]}"
        warnings.warn(message, RuntimeWarning, stacklevel=2)
        return compiled(Marking.NONE, {})


def signature(tree: Any) -> Hashable:
    """The structure, shapes and types of a tree of arrays."""
    leaves, structure = jax.tree.flatten(tree)
    return structure, tuple((np.shape(leaf), str(getattr(leaf, "dtype", type(leaf)))) for leaf in leaves)
