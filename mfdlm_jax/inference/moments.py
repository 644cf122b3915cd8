"""Running means and variances of the per-time sites, kept on the device in place of their draws."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, PRNGKeyArray

from mfdlm_jax.blocks.base import COEFFICIENTS, Params
from mfdlm_jax.inference.state import ChainState, Sampler
from mfdlm_jax.inference.symmetry import Symmetry
from mfdlm_jax.model import sites
from mfdlm_jax.model.composition import Model
from mfdlm_jax.model.problem import Problem
from mfdlm_jax.model.relabelling import relabelled
from mfdlm_jax.model.sites import Sites


class Moments(NamedTuple):
    """Of the sweeps since warm-up, labelled like the mean of their curves; and the sampler's own `tuning`."""

    mean: Params
    squares: Params
    count: Array  # type: ignore[assignment]
    tuning: Any


def _match(curves: Array, reference: Array, symmetry: Symmetry) -> tuple[Array, Array]:
    """The order and signs that bring the curves (basis, factor) close to `reference`: the most alike pair first."""
    classes, flips = np.array(symmetry.classes), np.array(symmetry.flips)
    products, places = reference.T @ curves, jnp.arange(len(classes))
    scores = jnp.where(classes[:, None] == classes, jnp.where(flips[None], jnp.abs(products), products), -9.0)

    def pair(_: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        scores, order = carry
        row, column = jnp.divmod(scores.argmax(), len(classes))
        taken = (places == row)[:, None] | (places == column)[None]
        return jnp.where(taken, -jnp.inf, scores), jnp.where(places == row, column, order)

    order = lax.fori_loop(0, len(classes), pair, (scores, places))[1]
    return order, jnp.where(flips & (products[places, order] < 0), -1.0, 1.0)


@dataclass(frozen=True, eq=False)
class Summarising:
    """The `inner` sampler, with `Moments` as its tuning."""

    inner: Sampler
    layout: Sites
    symmetry: Symmetry

    @property
    def model(self) -> Model:
        return self.inner.model

    def _values(self, state: ChainState, problem: Problem) -> Params:
        values = sites.reported_values(self.model, problem, state.params)
        wanted = (name for name, site in self.layout.items() if site.per_time or name == COEFFICIENTS)
        return {name: values[name].astype(float) for name in wanted}

    def init(self, params: Params, problem: Problem) -> ChainState:
        state = self.inner.init(params, problem)
        values = self._values(state, problem)
        return state._replace(tuning=Moments(values, values, jnp.zeros(()), state.tuning))

    def step(self, key: PRNGKeyArray, state: ChainState, problem: Problem, warmup: ArrayLike) -> ChainState:
        mean, squares, count, tuning = state.tuning
        state = self.inner.step(key, state._replace(tuning=tuning), problem, warmup)
        values = self._values(state, problem)
        labels = jax.vmap(lambda own, mean: _match(own, mean, self.symmetry))(
            values[COEFFICIENTS], mean[COEFFICIENTS]
        )
        values = relabelled(values, self.layout, *labels)
        # Welford's updates. Until the first sweep after warm-up, each starts them afresh.
        count = jnp.where(state.sweep <= warmup + 1, 1.0, count + 1)
        new = {name: mean[name] + (value - mean[name]) / count for name, value in values.items()}
        squares = {
            name: (count > 1) * (squares[name] + (value - mean[name]) * (value - new[name]))
            for name, value in values.items()
        }
        return state._replace(tuning=Moments(new, squares, count, state.tuning))
