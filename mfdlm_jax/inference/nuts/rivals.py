"""BlackJAX's and nutpie's NUTS on the density, the coordinates and the start that NumPyro's is given."""

import importlib
import inspect
import time
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, ArrayLike, PRNGKeyArray

from mfdlm_jax.blocks.base import Params
from mfdlm_jax.inference.nuts.sampler import DRAWS_PER_DIMENSION, TARGET_ACCEPTANCE
from mfdlm_jax.inference.settings import Settings
from mfdlm_jax.inference.state import ChainState, first_state
from mfdlm_jax.inference.target import Chart, Target
from mfdlm_jax.model.composition import Model
from mfdlm_jax.model.problem import Problem
from mfdlm_jax.runtime.compiler import compile_program
from mfdlm_jax.runtime.threads import cores


def _evaluate(target: Target, vector: Array, chart: Chart, problem: Problem) -> tuple[Array, Params]:
    return target.evaluate(ravel_pytree(chart.zeros())[1](vector), chart, problem)


@dataclass(frozen=True, eq=False)
class BlackjaxNuts:
    """With Stan's windows of adaptation. Sites that are integrated out keep their start values."""

    target: Target
    settings: Settings

    @property
    def model(self) -> Model:
        return self.target.model

    def _adaptation(self, size: int) -> Any:
        from blackjax.adaptation.window_adaptation import base

        return base(DRAWS_PER_DIMENSION * size > self.settings.warmup, TARGET_ACCEPTANCE)

    def init(self, params: Params, problem: Problem) -> ChainState:
        from blackjax.mcmc import nuts

        chart = self.target.chart(params, problem)
        origin = ravel_pytree(chart.zeros())[0]
        point = nuts.init(origin, lambda z: _evaluate(self.target, z, chart, problem)[0])
        learnt = jax.tree.map(
            lambda leaf: jnp.asarray(leaf, jnp.result_type(leaf)),
            self._adaptation(len(origin))[0](origin, 0.1),
        )
        return first_state(params, (chart, point, learnt), ("diverging",))

    def step(self, key: PRNGKeyArray, state: ChainState, problem: Problem, warmup: ArrayLike) -> ChainState:
        from blackjax.adaptation.window_adaptation import build_schedule
        from blackjax.mcmc import nuts

        chart, point, learnt = state.tuning
        _, adapt, finish = self._adaptation(len(point.position))
        warming, (size, mass) = state.sweep < warmup, finish(learnt)
        point, info = nuts.build_kernel()(
            jax.random.wrap_key_data(jax.random.bits(key, (2,), np.uint32)),
            point,
            lambda z: _evaluate(self.target, z, chart, problem)[0],
            jnp.where(warming, learnt.step_size, size),
            mass,
            self.settings.max_tree_depth,
        )
        stage = jnp.asarray(build_schedule(max(self.settings.warmup, 1))).at[state.sweep].get(mode="clip")
        learnt = jax.lax.cond(
            warming, lambda: adapt(learnt, tuple(stage), point.position, info.acceptance_rate), lambda: learnt
        )
        state = state.updated(
            "NUTS", self.target.values(ravel_pytree(chart.zeros())[1](point.position), chart, problem)
        )
        stats = state.stats | {"diverging": info.is_divergent.astype(float)}
        return state._replace(sweep=state.sweep + 1, tuning=(chart, point, learnt), stats=stats)


class NutpieRun(NamedTuple):
    """Positions (chain, draw, coordinate) and divergences after warm-up, and all transitions of all chains."""

    positions: np.ndarray
    diverging: np.ndarray
    transitions: int
    seconds: float


def run_nutpie(
    target: Target, chart: Chart, problem: Problem, settings: Settings, seconds: float
) -> NutpieRun:
    """With its low-rank metric, for at most about `seconds`. It calls the compiled gradient from Python."""
    import nutpie

    importlib.import_module("arviz")  # nutpie would import it while the clock runs.

    origin = np.asarray(ravel_pytree(chart.zeros())[0])
    arrays, structure = jax.tree.flatten(jax.device_put((chart, problem)))

    def value_and_gradient(vector: Array, *arrays: Array) -> Array:
        value, gradient = jax.value_and_grad(
            lambda z: _evaluate(target, z, *jax.tree.unflatten(structure, arrays))[0]
        )(vector)
        return jnp.append(gradient, value)

    program = compile_program(value_and_gradient, origin, *arrays)

    def log_density(vector: np.ndarray) -> tuple[float, np.ndarray]:
        with jax.enable_x64(True):
            both = np.array(program(vector, *arrays))
        return float(both[-1]), both[:-1]

    model = importlib.import_module("nutpie.compiled_pyfunc").from_pyfunc(
        len(origin),
        lambda: log_density,
        lambda *_: lambda vector: {"z": np.array(vector)},
        [np.dtype(float)],
        [origin.shape],
        ["z"],
        make_initial_point_fn=lambda seed: 0.1 * np.random.default_rng(seed).normal(size=origin.shape),
    )
    named = "adaptation" in inspect.signature(nutpie.sample).parameters
    metric: dict[str, Any] = {"adaptation": "low_rank"} if named else {"low_rank_modified_mass_matrix": True}
    began = time.perf_counter()
    sampler = nutpie.sample(
        model,
        draws=settings.draws,
        tune=settings.warmup,
        chains=settings.chains,
        cores=cores(),
        seed=settings.seed,
        maxdepth=settings.max_tree_depth,
        progress_bar=False,
        blocking=False,
        **metric,
    )
    try:
        trace = sampler.wait(timeout=seconds)
    except TimeoutError:
        trace = sampler.abort()
    spent = time.perf_counter() - began
    # Chains that were stopped have different lengths, and are filled with NaN.
    warm, kept = (
        np.isfinite(group["z"].to_numpy()[..., 0]) for group in (trace.warmup_posterior, trace.posterior)
    )
    count = int(kept.sum(1).min()) if len(kept) == settings.chains else 0
    diverging = trace.sample_stats["diverging"].to_numpy()[:, :count]
    return NutpieRun(
        trace.posterior["z"].to_numpy()[:, :count], diverging, int(warm.sum() + kept.sum()), spent
    )
