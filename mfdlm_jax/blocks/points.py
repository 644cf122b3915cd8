"""Each outcome's own points, for blocks that are functions of tau with a value at each of them."""

from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from mfdlm_jax.data import Curves
from mfdlm_jax.data.components import representative

#: Functions of tau are stored on the data's points, or on this many of them where every curve has its own.
_MOST_STORED_POINTS = 1000


def stored_grid(data: Curves) -> np.ndarray:
    return representative(data.grid, _MOST_STORED_POINTS)


class Points(NamedTuple):
    """The points of the data that a model was fitted to. Outcomes with fewer are padded past their end.

    Attributes:
        tau: (outcome, point).
        place: The number of each point; padding repeats the last.
        average: The mean of the values at each point, around which a mean curve's prior lies.
        grid: The points of all outcomes, on which functions of tau are stored.
    """

    tau: Any
    place: Any
    average: Any
    grid: Any

    @classmethod
    def of(cls, data: Curves) -> Self:
        counts = np.array([len(tau) for tau in data.tau])[:, None]
        numbers = np.arange(counts.max(), dtype=float)
        tau = np.tile(data.grid[-1] + np.ptp(data.grid) * numbers, (len(counts), 1))
        average = np.zeros(tau.shape)
        for outcome, (own, values) in enumerate(zip(data.tau, data.values, strict=True)):
            tau[outcome, : len(own)] = own
            average[outcome, : len(own)] = np.nanmean(values, axis=(0, 1))
        return cls(tau, np.minimum(numbers, counts - 1), average, stored_grid(data))

    @property
    def real(self) -> Array:
        """False for padding."""
        return self.place == jnp.arange(self.place.shape[1])[None]

    def locate(self, tau: Array) -> Float[Array, "outcome point"]:
        """Where these points (of each outcome, or of all) lie among the outcome's own, as fractional numbers."""
        return jax.vmap(jnp.interp)(
            jnp.broadcast_to(tau, (len(self.tau), tau.shape[-1])), self.tau, self.place
        )

    def interpolate(self, values: Float[Array, "outcome own"], tau: Array) -> Float[Array, "outcome point"]:
        """A function given at the own points: linear between them, and level beyond."""
        last = jnp.take_along_axis(values, self.place[:, -1:].astype(int), axis=1)
        values = jnp.where(self.real, values, last)
        return jax.vmap(jnp.interp)(jnp.broadcast_to(tau, (len(self.tau), tau.shape[-1])), self.tau, values)

    def hats(self, n_knots: int, tau: Array) -> Float[Array, "outcome point knot"]:
        """Linear splines on knots at quantiles of the own points."""
        position = self.locate(tau) * (n_knots - 1) / jnp.maximum(self.place[:, -1:], 1)
        return jnp.maximum(1 - jnp.abs(position[..., None] - jnp.arange(n_knots)[None, None]), 0.0)
