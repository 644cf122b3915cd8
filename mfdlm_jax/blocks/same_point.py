"""The effect of covariate curves at the same point of tau: y[t](tau) gains effect(tau) x[t](tau), for each curve x."""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jaxtyping import Array, Float

from mfdlm_jax.blocks.base import SAME_POINT, Block, Parameter
from mfdlm_jax.blocks.frame import Frame

WAVES = "same_point_waves"
#: The effect is a sum of cosines, whose prior sds are these shares of the curves' spread for each sd of the covariate.
_WAVE_SDS = np.array([1.0, 0.2, 0.1, 0.05])


def _waves(frame: Frame) -> np.ndarray:
    """(wave, point of the grid)."""
    size = len(frame.points.grid)
    return np.cos(np.pi * np.outer(np.arange(min(len(_WAVE_SDS), size)), np.arange(size) + 0.5) / size)


def at_points(values: Float[Array, "... outcome grid"], tau: Array, frame: Frame) -> Array:
    """From the grid to the points (outcome or 1, point): linear between, and level beyond."""
    size = len(frame.points.grid)
    place = jnp.interp(tau, frame.points.grid, jnp.arange(size, dtype=float))
    hats = jnp.maximum(1 - jnp.abs(place[:, None] - np.arange(size)[None, :, None]), 0.0)
    return jnp.einsum("...cg,cgp->...cp", values, hats)


@dataclass(frozen=True, eq=False)
class SamePoint(Block):
    """A model gets this block from a regression on curves. It returns (time, outcome, point of the grid)."""

    timeless = True
    reads_points = True

    def parameters(self, frame: Frame) -> dict[str, Parameter]:
        shape = (frame.covariates.curves.shape[1], frame.n_outcomes, len(_waves(frame)))
        prior = dist.Normal(0.0, frame.spread[:, None] * _WAVE_SDS[None, : shape[2]])
        return {
            WAVES: Parameter(("curve", "outcome", "same_point_wave"), shape, prior, judged="hidden"),
            SAME_POINT: Parameter(
                ("tau", "curve", "outcome"), (len(frame.points.grid), *shape[:2]), judged="leniently"
            ),
        }

    def __call__(self, frame: Frame) -> Array:
        effect = self.sample_parameters(frame)[WAVES] @ _waves(frame)
        numpyro.deterministic(
            SAME_POINT, jnp.moveaxis(effect, 2, 0) / frame.covariates.centres["sd"][None, :, None]
        )
        return (frame.covariates.curves[:, :, None] * effect[None]).sum(1)

    def design(self, tau: Array, frame: Frame) -> Float[Array, "term time outcome point"]:
        """What each amplitude adds to the cells of its outcome."""
        terms = jax.vmap(lambda curve: curve[None] * _waves(frame)[:, None], 1)(frame.covariates.curves)
        return at_points(terms.reshape(-1, frame.n_times, 1, terms.shape[3]), tau, frame)
