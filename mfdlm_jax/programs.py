"""Compiled programs, kept so that a second problem of the same shapes does not compile again."""

import threading
from collections import OrderedDict
from collections.abc import Callable, Hashable
from typing import Any, TypeVar

import jax
import numpy as np
from jaxtyping import PRNGKeyArray

from mfdlm_jax.blocks import checks

Value = TypeVar("Value")

#: Philox is as sound as JAX's default generator and takes about half the time on a CPU.
GENERATOR = "philox4x32"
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


def signature(tree: Any) -> Hashable:
    """The structure, shapes and types of a tree of arrays."""
    leaves, structure = jax.tree.flatten(tree)
    return structure, tuple((np.shape(leaf), str(getattr(leaf, "dtype", type(leaf)))) for leaf in leaves)


def random_key(seed: int) -> PRNGKeyArray:
    """The key of a user's seed. Call it with 64-bit types enabled."""
    checks.whole(seed, "seed (--seed)", 0, 2**63 - 1)
    return jax.random.key(int(seed), impl=GENERATOR)
