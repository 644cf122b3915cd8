"""NumPyro's and BlackJAX's NUTS on the same target: projected data, whitened, and started at the mode."""

import time
from typing import Any

import blackjax
import jax
import jax.numpy as jnp
import numpy as np
from blackjax.adaptation.window_adaptation import base, build_schedule
from jax.flatten_util import ravel_pytree

from benchmarks import cases
from benchmarks.timing import Chains
from mfdlm_jax.inference.alignment import align
from mfdlm_jax.inference.diagnostics import rhat_and_ess
from mfdlm_jax.inference.driver.setup import Setup
from mfdlm_jax.model import sites
from mfdlm_jax.runtime import threads
from mfdlm_jax.runtime.compiler import compile_program

_FEWEST_STEPS = 20


def _blackjax_steps(chains: Chains, warmup: int) -> Any:
    """A function that makes one BlackJAX transition of every chain, adapting in Stan's windows."""
    target, problem = chains.setup.sampler.target, jax.device_put(chains.setup.bound.problem)  # type: ignore[attr-defined]
    charts = [jax.device_put(state.tuning[0]) for state in chains.runner.states()]
    origin, unravel = ravel_pytree(charts[0].zeros())
    begin, adapt, finish = base(is_mass_matrix_diagonal=True, target_acceptance_rate=0.85)
    schedule, kernel = jnp.asarray(build_schedule(warmup)), blackjax.nuts.build_kernel()

    def step(carry: tuple, chart: Any, problem: Any, number: Any, chain: Any) -> tuple:
        def log_density(z: Any) -> Any:
            return target.evaluate(unravel(z), chart, problem)[0]

        position, adaptation = carry
        size, mass = finish(adaptation)
        size = jnp.where(number < warmup, adaptation.step_size, size)
        key = jax.random.fold_in(jax.random.key(chain), number)
        state, info = kernel(key, blackjax.nuts.init(position, log_density), log_density, size, mass)
        adapted = adapt(
            adaptation, tuple(schedule[jnp.minimum(number, warmup - 1)]), state.position, info.acceptance_rate
        )
        adaptation = jax.tree.map(lambda new, old: jnp.where(number < warmup, new, old), adapted, adaptation)
        values = sites.reported_values(
            target.model, problem, target.evaluate(unravel(state.position), chart, problem)[1]
        )
        return (state.position, adaptation), values

    carries = [
        jax.tree.map(lambda x: jnp.asarray(x, jnp.result_type(x)), (origin, begin(origin, 0.1)))
        for _ in charts
    ]
    program = compile_program(step, carries[0], charts[0], problem, 0, 0)

    def advance(number: int) -> list[dict]:
        def one(chain: int) -> dict:
            carries[chain], values = program(carries[chain], charts[chain], problem, number, chain)
            return jax.tree.map(np.asarray, values)

        return threads.in_threads(one, range(len(charts)))

    return advance


def _mixing(setup: Setup, steps: list[list[dict]]) -> dict[str, float]:
    """The worst ESS and R-hat of loadings and slopes, from the sites' values at each step of each chain."""
    values = {
        site: np.array([[each[site] for each in step] for step in steps]).swapaxes(0, 1)
        for site in steps[0][0]
    }
    design = setup.bound.basis(setup.bound.data.grid)
    align(values, {}, setup.layout, setup.symmetry, design)
    watched = [design @ values["loading_coefficients"], values["gamma"][:, :, 1:]]
    r_hat, ess = rhat_and_ess(np.concatenate([part.reshape(*part.shape[:2], -1) for part in watched], axis=2))
    return {"ess": float(ess.min()), "r_hat": float(r_hat.max())}


def effective_draws(name: str, integrate: bool, warmup: int, budget: float) -> dict[str, dict[str, Any]]:
    """What two chains of each library achieve in `budget` seconds.

    Their draws are those after warm-up or, if that leaves fewer, the later half of all they made.
    """
    chains = Chains(*cases.case(name), warmup=warmup, method="nuts", chains=2, integrate=integrate)
    setup, blackjax_step = chains.setup, _blackjax_steps(chains, warmup)
    static = [site for site, described in setup.layout.items() if not described.per_time]

    def numpyro_step(_: int) -> list[dict]:
        return [jax.tree.map(lambda x: x[0], values) for values, _ in chains.runner.advance(1, 1, warmup)]

    results = {}
    for library, advance in {"NumPyro": numpyro_step, "BlackJAX": blackjax_step}.items():
        began = time.perf_counter()
        steps: list[list[dict]] = []
        with threads.single_threaded_lapack():
            while time.perf_counter() - began < budget or len(steps) < _FEWEST_STEPS:
                steps.append(
                    [{site: np.array(each[site]) for site in static} for each in advance(len(steps))]
                )
        spent = {
            "sampling": time.perf_counter() - began,
            "steps": 2 * len(steps),
            "warm": len(steps) > warmup,
        }
        results[library] = spent | _mixing(setup, steps[min(warmup, len(steps) // 2) :])
    return results
