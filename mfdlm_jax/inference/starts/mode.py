"""The posterior mode with the factors integrated out, by L-BFGS."""

import jax
import jax.numpy as jnp
import optax
from jax import lax
from jax.flatten_util import ravel_pytree
from jaxtyping import Array

from mfdlm_jax.blocks.base import Params
from mfdlm_jax.inference.target import Target
from mfdlm_jax.model.composition import MFDLM, Problem
from mfdlm_jax.model.sites import Sites

_ROUNDS, _STEPS = 4, 150
_TOLERANCE = 1e-3
#: The density has a spike where a curve is exactly linear. The search charges one nat for this much smoothing,
#: which is already indistinguishable from linear.
_LINEAR = 1e3


def _governs_a_path(name: str) -> bool:
    """The joint mode of a path and its own variance is degenerate, so such sites stay at their start values."""
    return name.endswith(("volatility_sd", "volatility_persistence")) or name.startswith("coefficient_")


def find_mode(model: MFDLM, layout: Sites, params: Params, problem: Problem) -> tuple[Params, Array, Array]:
    """The mode on the unconstrained scale with the factors at their mean; its log density; its largest gradient.

    The coordinates are centred and scaled again in each round.
    """
    target = Target(model, layout, integrate=True, held=tuple(filter(_governs_a_path, layout)))
    optimiser = optax.lbfgs(memory_size=20, linesearch=None)

    def search(params: Params, _: None) -> tuple[Params, tuple[Array, Array]]:
        chart = target.chart(params, problem)
        start, unravel = ravel_pytree(chart.zeros())

        def loss(vector: Array) -> tuple[Array, Params]:
            value, params = target.evaluate(unravel(vector), chart, problem)
            return jnp.sum(params.get("smoothing", 0.0)) / _LINEAR - value, params

        # One evaluation for each pass, accepted or backtracked, so that the gradient is compiled once.
        def attempt(carry: tuple) -> tuple:
            count, (vector, value, gradient, _, direction, memory), length = carry
            trial = vector + length * direction
            (new_value, new_params), new_gradient = jax.value_and_grad(loss, has_aux=True)(trial)
            better = (new_value <= value + 1e-4 * length * gradient @ direction) & jnp.isfinite(
                new_gradient
            ).all()
            new_direction, new_memory = optimiser.update(new_gradient, memory, trial)
            new_direction = jnp.where(new_direction @ new_gradient < 0, new_direction, -new_direction)
            new = (trial, new_value, new_gradient, new_params, new_direction, new_memory)
            kept = jax.tree.map(lambda a, b: jnp.where(better, a, b), new, carry[1])
            return count + 1, kept, jnp.where(better, 1.0, 0.3 * length)

        def unfinished(carry: tuple) -> Array:
            return (carry[0] < _STEPS) & (jnp.abs(carry[1][2]).max() > _TOLERANCE) & (carry[2] > 1e-10)

        first = (start, jnp.array(jnp.inf), jnp.ones_like(start), chart.params, start, optimiser.init(start))
        value, gradient, params = lax.while_loop(unfinished, attempt, (0, first, jnp.ones(())))[1][1:4]
        params |= model.loadings.report(params, problem.frame)
        return params | {"factors": model.redraw_factors(None, params, problem)}, (
            -value,
            jnp.abs(gradient).max(),
        )

    params, (values, gradients) = lax.scan(search, params, length=_ROUNDS)
    return params, values[-1], gradients[-1]
