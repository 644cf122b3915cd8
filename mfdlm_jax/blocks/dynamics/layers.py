"""Paths that the factors of several outcomes hold in common."""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from mfdlm_jax.blocks.base import FACTORS, Params
from mfdlm_jax.kernels.system import Factors, LinearSystem

#: Up to this many units, a product with a matrix of zeros and ones is far faster than a scatter.
_FEW_UNITS = 16


@dataclass(frozen=True, eq=False)
class Units:
    """Outcome c belongs to the unit `member[c]`."""

    member: np.ndarray

    def summed(self, array: Array, axis: int = 2) -> Array:
        """Over the outcomes of each unit."""
        count, rows = int(self.member.max()) + 1, jnp.moveaxis(array, axis, 0)
        if np.array_equal(self.member, np.arange(len(rows))):
            return array
        if count > _FEW_UNITS:
            return jnp.moveaxis(jax.ops.segment_sum(rows, self.member, count), 0, axis)
        return jnp.moveaxis(jnp.tensordot(np.eye(count)[:, self.member], rows, 1), 0, axis)

    def held(self, paths: Array) -> Factors:
        """Each outcome's path."""
        if paths.shape[2] > _FEW_UNITS:
            return paths[:, :, self.member]
        return jnp.einsum("stuk,uc->stck", paths, np.eye(paths.shape[2])[:, self.member])


@dataclass(frozen=True, eq=False)
class Layer(Units):
    """A site of paths (series, time, unit, factor) with the law `system`. An outcome's factors hold its unit's."""

    name: str
    system: LinearSystem

    def moved(self, params: Params, change: Array) -> Params:
        """The paths, and the factors with them."""
        return {self.name: params[self.name] + change} | {FACTORS: params[FACTORS] + self.held(change)}
