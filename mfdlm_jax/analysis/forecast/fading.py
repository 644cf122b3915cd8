"""A trend whose differences along tau fade in a forecast, like the rotation of Li, Lee and Gerland (2013).

If the trend moves the curve by g(tau) at the h-th step after the last known one, the forecast moves by

    mean(g) + fading^h (g(tau) - mean(g)),

with the mean over the outcome's points. The loadings need not span a flat curve, so the factors cannot hold this.
"""

from typing import NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray

from mfdlm_jax.analysis.draws import chunks
from mfdlm_jax.analysis.forecast.recent import Recent
from mfdlm_jax.blocks.base import Params
from mfdlm_jax.blocks.frame import Frame
from mfdlm_jax.model.composition import Model


def _faded(
    model: Model, key: PRNGKeyArray, params: Params, frame: Frame, shares: Array
) -> tuple[Array, Array]:
    steps = jnp.broadcast_to(model.dynamics.trend_steps(params, frame), frame.shape)
    loadings = model.loadings.replay(params, frame)
    loadings = jnp.broadcast_to(loadings, (frame.n_outcomes, *loadings.shape[1:]))
    return (shares[None, :, None, None] * steps).cumsum(1), loadings


class Fading(NamedTuple):
    """Each draw's `factors` summed over the steps that faded, its `loadings`, and each outcome's `mean_basis`."""

    factors: np.ndarray
    loadings: np.ndarray
    mean_basis: np.ndarray

    @classmethod
    def of(cls, recent: Recent, n_known: int, random: np.random.Generator) -> Self | None:
        model, data, basis, problem, *_ = recent.bound
        if model.dynamics.fading is None:
            return None
        ahead = np.maximum(np.arange(len(data.time)) + 1 - n_known, 0)
        shares = 1 - model.dynamics.fading**ahead
        parts = [part for _, part in chunks(_faded, model, random, recent.states, problem.frame, shares)]
        factors, loadings = map(np.concatenate, zip(*parts, strict=True))
        return cls(factors, loadings, np.array([np.mean(basis(tau), 0) for tau in data.tau]))

    def lost(self, draws: slice, steps: np.ndarray, design: np.ndarray) -> np.ndarray:
        """What to take off the curves (draw, series, step, outcome, point), at the points with this `design`."""
        departures = (np.asarray(design) - self.mean_basis[:, None]) @ self.loadings[draws]
        return np.einsum("dstck,dcpk->dstcp", self.factors[draws][:, :, steps], departures, optimize=True)
