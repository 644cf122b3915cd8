"""Running several compiled programs at once on a CPU without a deadlock.

XLA runs programs on a pool with a thread for each core. A LAPACK call on a large batch hands its matrices to that
same pool and waits, so if every thread makes such a call, none is left to do the work. Programs with such calls
therefore never take more than a third of it. Few programs have them, as `factorise` cuts its batches small.
"""

import functools
import math
import os
import re
import threading
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any, TypeVar

import jax
from threadpoolctl import ThreadpoolController

Item = TypeVar("Item")
Result = TypeVar("Result")

#: From this much work, in multiples of n^3, jaxlib hands a batch of matrices to its threads.
SPLIT_WORK = 200_000
_THREADS_PER_PROGRAM = 3

#: The work of an n x n matrix, as jaxlib estimates it, in multiples of n^3.
WORK = {"syevd": 10, "geqrf": 2, "orgqr": 4}


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


@functools.cache
def _permits() -> threading.Semaphore:
    return threading.Semaphore(max(_pool_size() // _THREADS_PER_PROGRAM, 1))


def _pool_size() -> int:
    """Where the threads cannot be counted, the size that JAX chooses by itself."""
    try:
        return (
            sum(path.read_text().startswith("tf_XLAEigen") for path in Path("/proc/self/task").glob("*/comm"))
            or cores()
        )
    except OSError:
        return cores()


def waits_on_pool(program: str) -> bool:
    """Whether a program, as StableHLO text, has a LAPACK call on a batch large enough to be split."""
    for routine, operands in re.findall(r"@lapack_\w(\w+?)_ffi\(.*: \((.*?)\) ->", program):
        shapes = [
            [int(size) for size in shape.split("x")[:-1]] for shape in re.findall(r"tensor<(\w+)>", operands)
        ]
        *batch, rows, columns = shapes[0]
        right = max(shapes[-1][-2:]) if routine == "trsm" else min(rows, columns)
        if (
            math.prod(batch) > 1
            and math.prod(batch) * rows * columns * right * WORK.get(routine, 1) >= SPLIT_WORK
        ):
            return True
    return False


class Guarded:
    """A compiled program that holds a permit while it runs."""

    def __init__(self, compiled: Any) -> None:
        self._compiled, self._permits = compiled, _permits()

    def __call__(self, *arguments: Any) -> Any:
        with self._permits:
            return jax.block_until_ready(self._compiled(*arguments))

    def __getattr__(self, name: str) -> Any:
        return getattr(self._compiled, name)


def single_threaded_lapack() -> Any:
    """A context in which LAPACK starts no threads: on small matrices they only spin, on the other chains' cores."""
    return _thread_pools().limit(limits=1, user_api="blas")


@functools.cache
def _thread_pools() -> ThreadpoolController:
    return ThreadpoolController()


def in_threads(function: Callable[[Item], Result], items: Sequence[Item]) -> list[Result]:
    """Map on all cores; compiled programs release the interpreter lock. An uneven few items all run at once."""

    def call(item: Item) -> Result:
        with jax.enable_x64(True):
            return function(item)

    workers = len(items) if len(items) < 3 * cores() and len(items) % cores() else cores()
    if min(workers, len(items)) == 1:
        return [call(item) for item in items]
    with ThreadPoolExecutor(workers) as pool:
        return list(pool.map(call, items))
