"""Which kind of device a program is traced for. Everything that differs between devices follows from `current()`."""

from collections.abc import Callable
from contextlib import AbstractContextManager
from typing import Any, NamedTuple

import jax


class Backend(NamedTuple):
    """A JAX platform: "cpu", "gpu" or "tpu"."""

    platform: str

    @property
    def serial(self) -> bool:
        """Whether one core works through a chain step by step. An accelerator wants few, wide operations."""
        return self.platform == "cpu"


#: JAX traces a function anew when this changes.
_target = jax.make_user_context(None)


def current() -> Backend:
    """The back end of `targeting`, and otherwise that of JAX's default device."""
    return Backend(_target.value or jax.default_backend())


def targeting(platform: str) -> AbstractContextManager:
    """A context in which programs are traced for this platform, whatever devices there are."""
    return _target(platform)


def in_any_thread(function: Callable[..., Any]) -> Callable[..., Any]:
    """`function` with 64-bit types and this thread's target, which other threads do not inherit."""
    target = _target.value

    def call(*arguments: Any) -> Any:
        with jax.enable_x64(True), _target(target):
            return function(*arguments)

    return call
