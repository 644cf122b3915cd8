"""Compiled programs to and from the cache on disk."""

import functools
from contextlib import suppress
from pickle import PicklingError
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.experimental import serialize_executable
from jaxlib import lapack

from mfdlm_jax.runtime import cache


class _Stored(NamedTuple):
    """A program as the disk holds it. The structures of its arguments and results may be left to a new trace."""

    executable: bytes
    devices: list[int]
    structures: tuple[Any, Any] | None


@functools.cache
def _link_lapack() -> None:
    """JAX finds LAPACK when it first lowers a call to it, which a stored program skips."""
    lapack.prepare_lapack_call("potrf_ffi", np.dtype(float))


def load(description: str, structures: tuple[Any, Any] | None = None) -> Any:
    stored = cache.read(description)
    if stored is None:
        return None
    _link_lapack()
    arguments, results = structures or stored.structures
    devices = [device for device in jax.local_devices() if device.id in stored.devices]
    try:
        return serialize_executable.deserialize_and_load(
            stored.executable, arguments, results, execution_devices=devices
        )
    except (jax.errors.JaxRuntimeError, KeyError):
        return None


def store(description: str, program: Any, whole: bool) -> None:
    # Not every program can be pickled: one that takes a key of our own generator cannot.
    with suppress(ValueError, TypeError, AttributeError, RuntimeError, PicklingError):
        executable, arguments, results = serialize_executable.serialize(program)
        devices = [device.id for device in program.runtime_executable().local_devices()]
        cache.write(description, _Stored(executable, devices, (arguments, results) if whole else None))


@functools.cache
def _hit_counter() -> list[int]:
    counter = [0]

    def listen(event: str, **_: Any) -> None:
        counter[0] += event == "/jax/compilation_cache/cache_hits"

    jax.monitoring.register_event_listener(listen)
    return counter


def jax_cache_hits() -> int:
    """How many programs have come from JAX's own cache. Such a one, stored again, would lack its machine code."""
    return _hit_counter()[0]
