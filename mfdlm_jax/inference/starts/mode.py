"""The posterior mode with the factors integrated out, by L-BFGS."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import lax
from jax.flatten_util import ravel_pytree
from jaxtyping import Array

from mfdlm_jax.blocks.base import FACTORS, Params
from mfdlm_jax.inference.target import Target
from mfdlm_jax.model.composition import Model
from mfdlm_jax.model.problem import Problem
from mfdlm_jax.model.sites import Sites

_ROUNDS, _STEPS, _BACKTRACKS = 4, 150, 20
_TOLERANCE = 1e-3


class Mode(NamedTuple):
    """The sites, with the factors at their mean; the log density there; and its largest gradient."""

    params: Params
    log_density: Array
    gradient: Array


def find_mode(model: Model, layout: Sites, params: Params, problem: Problem) -> Mode:
    """The mode on the unconstrained scale. The coordinates are centred and scaled again in each round."""
    held = tuple(name for name, site in layout.items() if site.governs_path)
    target = Target(model, layout, integrate=True, held=held)
    backtracking = optax.scale_by_backtracking_linesearch(
        _BACKTRACKS, decrease_factor=0.3, increase_factor=jnp.inf
    )
    optimiser = optax.lbfgs(memory_size=20, linesearch=backtracking)

    def search(params: Params, _: None) -> tuple[Params, tuple[Array, Array]]:
        chart = target.chart(params, problem)
        start, unravel = ravel_pytree(chart.zeros())

        def loss(vector: Array) -> Array:
            log_density, params = target.evaluate(unravel(vector), chart, problem)
            return model.loadings.mode_penalty(params) - log_density

        def descend(carry: tuple[Array, Any, Array, Array]) -> tuple[Array, Any, Array, Array]:
            vector, memory, _, _ = carry
            value, gradient = jax.value_and_grad(loss)(vector)
            step, memory = optimiser.update(
                gradient, memory, vector, value=value, grad=gradient, value_fn=loss
            )
            return vector + jnp.nan_to_num(step), memory, value, jnp.abs(gradient).max()

        def unfinished(carry: tuple[Array, Any, Array, Array]) -> Array:
            _, memory, _, steepest = carry
            return (optax.tree_utils.tree_get(memory, "count") < _STEPS) & (steepest > _TOLERANCE)

        first = start, optimiser.init(start), jnp.zeros(()), jnp.ones(())
        end, _, value, steepest = lax.while_loop(unfinished, descend, first)
        params = target.values(unravel(end), chart, problem)
        params |= model.loadings.report(params, problem.frame)
        return params | {FACTORS: model.redraw_factors(None, params, problem)}, (-value, steepest)

    params, (log_densities, gradients) = lax.scan(search, params, length=_ROUNDS)
    return Mode(params, log_densities[-1], gradients[-1])
