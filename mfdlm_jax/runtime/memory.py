"""How much memory there is, and giving it back."""

import ctypes
import os
import sys
from typing import Any

import jax
import psutil

from mfdlm_jax.errors import InputError


def available_memory() -> int:
    """Free memory, within the limit of a container if there is one."""
    free = psutil.virtual_memory().available
    try:
        with open("/sys/fs/cgroup/memory.max") as limit:
            return min(free, int(limit.read()))
    except (OSError, ValueError):
        return free


def device_memory() -> float:
    """The bytes that one device may use, which `MFDLM_DEVICE_MB` can lower. CPU devices share the host's."""
    stats = jax.local_devices()[0].memory_stats() or {}
    own = stats.get("bytes_limit") or available_memory() / jax.local_device_count()
    given = os.environ.get("MFDLM_DEVICE_MB") or "inf"
    try:
        if float(given) > 0:
            return min(own, 1e6 * float(given))
    except ValueError:
        pass
    raise InputError(f"MFDLM_DEVICE_MB is {given!r}. Set it to a positive number of megabytes, or unset it.")


def program_memory(program: Any) -> int:
    """The bytes that a compiled program needs on each device. Its last results are fetched while it runs again."""
    analysis = program.memory_analysis()
    return analysis.argument_size_in_bytes + analysis.temp_size_in_bytes + 2 * analysis.output_size_in_bytes


def release_freed_memory() -> None:
    """The GNU C library keeps what the compiler has freed, which can be as much as a fit's draws take."""
    if sys.platform == "linux" and (trim := getattr(ctypes.CDLL(None), "malloc_trim", None)):
        trim(0)


def is_exhaustion(error: Exception) -> bool:
    """Whether a device ran out of memory."""
    return "RESOURCE_EXHAUSTED" in str(error) or isinstance(error, MemoryError)
