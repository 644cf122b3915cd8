"""Pausing Python's collector of cycles."""

import gc
from collections.abc import Iterator
from contextlib import contextmanager

#: Only the first import of a large library makes this many objects.
_MANY = 20_000


@contextmanager
def uncollected() -> Iterator[None]:
    """A context, or a decorator, for importing and tracing.

    They make a great many objects that last, and a fifth of their time would go on searching those for cycles.
    """
    collecting = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if collecting:
            gc.enable()


@contextmanager
def importing() -> Iterator[None]:
    """`uncollected`, after which the new objects count as old. They would be searched twice on their way there."""
    with uncollected():
        before = gc.get_count()[0]
        yield
        # Unfreezing puts everything among the oldest objects. It would also undo a user's own freeze.
        if gc.get_count()[0] - before > _MANY and not gc.get_freeze_count():
            gc.freeze()
            gc.unfreeze()
