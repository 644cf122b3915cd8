"""Compiled programs, kept so that a second problem of the same shapes does not compile again."""

import functools
import threading
import warnings
from collections import OrderedDict
from collections.abc import Callable, Hashable
from typing import Any, TypeVar

import jax
import numpy as np
from jaxtyping import PRNGKeyArray

from mfdlm_jax.blocks import checks
from mfdlm_jax.kernels.generator import SPLITMIX
from mfdlm_jax.kernels.native import NO_LIBRARY_FUSION, Marking, marking

Value = TypeVar("Value")

_CPU_OPTIONS = {
    "xla_cpu_use_fusion_emitters": False,
    "xla_cpu_multi_thread_eigen": False,
    "xla_disable_hlo_passes": "cpu-parallel-task-assigner",
    "xla_cpu_enable_concurrency_optimized_scheduler": False,
}
_MOST_KEPT = 96
_kept: OrderedDict[Hashable, Any] = OrderedDict()
_lock = threading.RLock()


def cached(identity: Hashable, build: Callable[[], Value]) -> Value:
    """What `build` returned for this identity before, if it is among the recently used."""
    with _lock:
        if identity not in _kept:
            _kept[identity] = build()
            if len(_kept) > _MOST_KEPT:
                _kept.popitem(last=False)
        _kept.move_to_end(identity)
        return _kept[identity]


@functools.cache
def _accepted(name: str, value: Any) -> bool:
    try:
        jax.jit(lambda: 0).lower().compile({name: value})
    except jax.errors.JaxRuntimeError:
        return False
    return True


def compile_program(function: Callable[..., Any], *arguments: Any, once: bool = False) -> Any:
    """Compile for arguments like these. A program that runs only `once` is not optimised.

    On a CPU, the older code generator compiles the many small loops of a sweep faster and runs them as fast.
    Options that this version of XLA does not know are left out.
    """
    wanted = NO_LIBRARY_FUSION | _CPU_OPTIONS | ({"xla_backend_optimization_level": 0} if once else {})
    options = {
        name: value
        for name, value in wanted.items()
        if jax.default_backend() == "cpu" and _accepted(name, value)
    }

    def lowered(level: Marking) -> Any:
        # A new function each time, so that no trace made at another level is reused.
        with marking(level):
            return jax.jit(lambda *arguments: function(*arguments)).lower(*arguments)

    try:
        return lowered(
            Marking.ALL if NO_LIBRARY_FUSION.keys() <= options.keys() else Marking.ELEMENTWISE
        ).compile(options)
    except jax.errors.JaxRuntimeError as error:
        message = f"This version of XLA refused the tuned program, so a slower one runs: {str(error).splitlines()[0]}"
        warnings.warn(message, RuntimeWarning, stacklevel=2)
        return lowered(Marking.NONE).compile()


def signature(tree: Any) -> Hashable:
    """The structure, shapes and types of a tree of arrays."""
    leaves, structure = jax.tree.flatten(tree)
    return structure, tuple((np.shape(leaf), str(getattr(leaf, "dtype", type(leaf)))) for leaf in leaves)


def random_key(seed: int) -> PRNGKeyArray:
    """The key of a user's seed. Call it with 64-bit types enabled."""
    checks.whole(seed, "seed (--seed)", 0, 2**63 - 1)
    return jax.random.key(int(seed), impl=SPLITMIX)
