"""Running chains side by side on a CPU, each on one core."""

import functools
import os
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from typing import TypeVar

from threadpoolctl import ThreadpoolController

from mfdlm_jax.runtime import backend

Item = TypeVar("Item")
Result = TypeVar("Result")


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


@contextmanager
def single_threaded_lapack() -> Iterator[None]:
    """A context, or a decorator, in which LAPACK starts no threads.

    On matrices of our sizes they gain little, and they spin while they wait for one that has no free core.
    """
    with _thread_pools().limit(limits=1, user_api="blas"):
        yield


@functools.cache
def _thread_pools() -> ThreadpoolController:
    return ThreadpoolController()


def in_threads(function: Callable[[Item], Result], items: Sequence[Item]) -> list[Result]:
    """Map on all cores; compiled programs release the interpreter lock. An uneven few items all run at once."""

    call = backend.in_any_thread(function)
    workers = len(items) if len(items) < 3 * cores() and len(items) % cores() else cores()
    if min(workers, len(items)) <= 1:
        return [call(item) for item in items]
    with ThreadPoolExecutor(workers) as pool:
        return list(pool.map(call, items))
