"""Summaries that are computed from each draw while sampling, so that large arrays need not be kept."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple, Protocol

import jax
import numpy as np
import xarray as xr
from jaxtyping import Array, PRNGKeyArray

from mfdlm_jax.blocks.base import FACTORS, Params
from mfdlm_jax.errors import InputError
from mfdlm_jax.kernels.generator import random_key
from mfdlm_jax.model.composition import Bound

#: Keeps the keys of summaries apart from those of the chains.
_STREAM = 2**31


class Summary(NamedTuple):
    """`compute(key, values)` is a JAX function from the sites of one draw to an array with these labelled axes.

    Draws are not yet aligned, so it must not depend on the signs or the order of the factors.
    """

    compute: Callable[[PRNGKeyArray, Params], Array]
    coords: dict[str, Any]
    attrs: dict[str, Any]


class Tracked(Protocol):
    """Something that `mf.fit(track=...)` accumulates."""

    def summary(self, bound: Bound) -> Summary:
        """The summary for this model and data, or an `InputError`."""


class Tracking:
    """The summaries of one fit."""

    def __init__(self, track: Mapping[str, Tracked], bound: Bound, seed: int) -> None:
        for name in track:
            if not isinstance(name, str) or "/" in name:
                raise InputError(
                    f"The names in track become groups of the stored fit: use text without '/', not {name!r}."
                )
        self.summaries = {name: tracked.summary(bound) for name, tracked in track.items()}

        def one(values: Params, chain: Array, draw: Array) -> Params:
            key = jax.random.fold_in(jax.random.fold_in(random_key(seed), _STREAM + chain), draw)
            return {name: summary.compute(key, values) for name, summary in self.summaries.items()}

        self._one = jax.jit(one)

    def __call__(self, values: dict[str, np.ndarray], first: int) -> dict[str, np.ndarray]:
        """The summaries of consecutive draws (chain, draw, ...), of which the first has the number `first`."""
        leading = values[FACTORS].shape[:2]
        results = [
            self._one({name: value[chain, at] for name, value in values.items()}, chain, first + at)
            for chain, at in np.ndindex(leading)
        ]
        stacked = {name: np.stack([result[name] for result in results]) for name in self.summaries}
        return {name: value.reshape(*leading, *value.shape[1:]) for name, value in stacked.items()}

    def datasets(self, arrays: dict[str, np.ndarray]) -> dict[str, xr.Dataset]:
        """A group of the stored fit for each summary, holding the variable `value`."""
        groups = {}
        for name, array in arrays.items():
            summary = self.summaries[name]
            coords = {"chain": np.arange(array.shape[0]), "draw": np.arange(array.shape[1])} | summary.coords
            groups[f"tracked_{name}"] = xr.Dataset({"value": (list(coords), array)}, coords, summary.attrs)
        return groups
