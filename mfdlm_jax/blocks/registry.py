"""Finding the class of a block or a basis by the name under which a fit stored it."""

import functools
import importlib
import pkgutil
from collections.abc import Iterator
from pathlib import Path


def stored_name(kind: type) -> str:
    """A built-in class goes by its name alone, so that it can move between files."""
    if kind.__module__.startswith("mfdlm_jax."):
        return kind.__name__
    return f"{kind.__module__}:{kind.__qualname__}"


@functools.cache
def _define_built_in_classes() -> None:
    for module in pkgutil.walk_packages([str(Path(__file__).parent)], f"{__package__}."):
        importlib.import_module(module.name)


def _subclasses(kind: type) -> Iterator[type]:
    subclass: type
    for subclass in kind.__subclasses__():
        yield subclass
        yield from _subclasses(subclass)


def find(name: str, base: type) -> type | None:
    """The subclass of `base` with this stored name, if one is defined. Nothing outside the package is imported."""
    _define_built_in_classes()
    return {stored_name(kind): kind for kind in _subclasses(base)}.get(name)
