"""NUTS on the same model, through NumPyro."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, PRNGKeyArray
from numpyro.infer.hmc import hmc

from mfdlm_jax.blocks.base import FACTORS, Params
from mfdlm_jax.inference.state import ChainState, first_state
from mfdlm_jax.inference.target import Chart, Target
from mfdlm_jax.kernels import generator
from mfdlm_jax.model.problem import Problem

#: The mass matrix is dense over the static sites if warm-up gives this many draws for each of their dimensions.
DRAWS_PER_DIMENSION = 8
TARGET_ACCEPTANCE = 0.85


class Nuts:
    """NumPyro's NUTS with its windowed adaptation. Sites that it integrates or sums out are drawn after each step."""

    def __init__(self, target: Target, warmup: int, max_tree_depth: int) -> None:
        self.model = target.model
        self.target = target
        self.warmup = warmup
        self.max_tree_depth = max_tree_depth
        self._init, self._sample = hmc(potential_fn_gen=self._potential, algo="NUTS")

    def _potential(self, chart: Chart, problem: Problem) -> Callable[[Params], Array]:
        return lambda z: -self.target.evaluate(z, chart, problem)[0]

    def init(self, params: Params, problem: Problem) -> ChainState:
        chart = self.target.chart(params, problem)
        static = tuple(sorted(name for name in chart.origin if not self.target.layout[name].per_time))
        dense = DRAWS_PER_DIMENSION * sum(chart.origin[name].size for name in static) <= self.warmup
        state = self._init(
            chart.zeros(),
            self.warmup,
            step_size=0.1,
            dense_mass=[static] if dense else [],
            target_accept_prob=TARGET_ACCEPTANCE,
            max_tree_depth=self.max_tree_depth,
            model_args=(chart, problem),
            rng_key=jax.random.PRNGKey(0),
        )
        state = jax.tree.map(
            lambda leaf: jnp.asarray(leaf, jnp.result_type(leaf)), state._replace(trajectory_length=None)
        )
        return first_state(
            params, (chart, state), ("acceptance_rate", "diverging", "n_steps", "step_size", "energy")
        )

    def step(self, key: PRNGKeyArray, state: ChainState, problem: Problem, warmup: ArrayLike) -> ChainState:
        nuts_key, factor_key, discrete_key = generator.split(key, 3)
        model, frame, (chart, inner) = self.model, problem.frame, state.tuning
        inner = inner._replace(rng_key=jax.random.bits(nuts_key, (2,), np.uint32))
        inner: Any = self._sample(inner, model_args=(chart, problem))  # type: ignore[no-redef]
        params = self.target.values(inner.z, chart, problem)
        state = state.updated("NUTS", params)
        if self.target.integrate:
            state = state.updated("factors", {FACTORS: model.redraw_factors(factor_key, params, problem)})
        discrete = model.dynamics.draw_discrete(discrete_key, params, model.unexplained(params, frame), frame)
        state = state.updated("dynamics", discrete)
        stats = {
            "log_likelihood": model.log_likelihood(state.params, problem),
            "acceptance_rate": inner.accept_prob,
            "diverging": inner.diverging.astype(float),
            "n_steps": inner.num_steps.astype(float),
            "step_size": inner.adapt_state.step_size,
            "energy": inner.energy,
        }
        return state._replace(sweep=state.sweep + 1, tuning=(chart, inner), stats=stats)
