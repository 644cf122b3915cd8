"""The cost of a sweep: beside the peers, by block, and as the problem grows."""

import math
import os
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from functools import cache, partial
from multiprocessing import get_context
from typing import Any

import jax

import mfdlm_jax as mf
from benchmarks import cases, peers
from benchmarks.timing import Chains, interleaved, seconds
from mfdlm_jax.inference.gibbs.curves import update_loadings
from mfdlm_jax.inference.gibbs.factors import draw_factors
from mfdlm_jax.kernels.generator import random_key
from mfdlm_jax.runtime import threads
from mfdlm_jax.runtime.compiler import compile_program

_SWEEPS = {"small": (100, 30), "boe": (100, 20), "economies": (40, 5), "lfp": (10, 4)}


def beside_peers(name: str) -> dict[str, float]:
    """Milliseconds for a whole sweep of each method, and for the peers' draws of the factors alone."""
    counts = dict(zip(("paper", "gibbs"), _SWEEPS[name], strict=True))
    chains = {method: Chains(*cases.case(name, method), warmup=200, method=method) for method in counts}
    shape = chains["paper"].setup.bound.problem.frame.shape
    functions: dict[str, Callable[[], Any]] = {
        method: partial(chains[method].sweep, count) for method, count in counts.items()
    }
    with threads.single_threaded_lapack():
        times = interleaved(
            functions
            | {
                "cfa": peers.statsmodels_draw(shape, name != "boe", "cfa"),
                "kfs": peers.statsmodels_draw(shape, name != "boe", "kfs"),
                "dynamax": peers.dynamax_draw(shape, name != "boe"),
            }
        )
    times["statsmodels"] = min(times.pop("cfa"), times.pop("kfs"))
    compiling = {f"compile_{method}": each.compile_seconds for method, each in chains.items()}
    return {key: 1e3 * value / counts.get(key, 1) for key, value in times.items()} | compiling


def by_block() -> dict[str, float]:
    """Milliseconds for each step of the exact sweep on the four economies, each compiled by itself."""
    chains = Chains(*cases.case("economies"), warmup=200)
    gibbs: Any = chains.setup.sampler
    state, problem = jax.device_put((chains.runner.states()[0], chains.setup.bound.problem))

    def with_moments(step: Callable[..., Any]) -> Callable[..., Any]:
        return lambda key, state, problem: step(
            key, state, problem, gibbs.model.moments(key, state.params, problem)
        )

    steps = {
        "curves and smoothing": with_moments(
            lambda key, s, p, moments: update_loadings(key, gibbs.model, s.params, p, moments)
        ),
        "collapsed move": with_moments(
            lambda key, s, p, moments: gibbs._collapse(key, s, p, moments, 0).params
        ),
        "factors": with_moments(
            lambda key, s, p, moments: draw_factors(
                key, gibbs.model, gibbs.schedule, s.params, p.frame, moments
            )
        ),
    }
    for name, update in gibbs._block_updates():
        if name != "regression":
            steps[name] = lambda key, state, problem, update=update: update(key, state.params, problem)
    arguments = random_key(0), state, problem
    with threads.single_threaded_lapack():
        times = interleaved(
            {name: partial(compile_program(step, *arguments), *arguments) for name, step in steps.items()}, 30
        )
    return {name: 1e3 * value for name, value in times.items()}


def growth() -> dict[str, dict[str, float]]:
    """Time and working memory of the paper's sweep when one size is ten times the base, relative to the base."""
    model = mf.MFDLM(mf.SplineLoadings(4), mf.AR(volatility=mf.StochasticVolatility()))
    base = {"n_times": 500, "n_outcomes": 2, "n_factors": 4, "n_points": 40}
    chains = {"base": Chains(model, cases.simulated(**base), method="paper")}
    for name, size in {"times": "n_times", "points": "n_points", "outcomes": "n_outcomes"}.items():
        chains[name] = Chains(model, cases.simulated(**base | {size: 10 * base[size]}), method="paper")
    chains["chains"] = Chains(model, cases.simulated(**base), method="paper", chains=10)
    times = interleaved({name: partial(each.sweep, 40) for name, each in chains.items()}, 5)
    return {
        name: {
            "time": times[name] / times["base"],
            "memory": each.working_megabytes() / chains["base"].working_megabytes(),
        }
        for name, each in chains.items()
        if name != "base"
    }


@cache
def _boe_chains() -> Chains:
    return Chains(*cases.case("boe"), method="paper", chains=4)


def _sweep_four_chains() -> None:
    _boe_chains().sweep(2000)


def four_chains() -> dict[str, float]:
    """Seconds for four chains on the BOE levels, in turns with a process that is held to one core. Linux only."""
    if not hasattr(os, "sched_setaffinity"):
        return {"one": math.nan, "all": math.nan}
    first_core = {min(os.sched_getaffinity(0))}
    with ProcessPoolExecutor(1, get_context("spawn"), os.sched_setaffinity, (0, first_core)) as held:
        return interleaved(
            {"one": lambda: held.submit(_sweep_four_chains).result(), "all": _sweep_four_chains}, 15
        )


def batch() -> dict[str, float]:
    """Seconds for 64 small data sets as a batch and in a loop, both already compiled."""
    model, options = (
        mf.MFDLM(mf.SplineLoadings(2), mf.AR()),
        {"chains": 2, "warmup": 300, "draws": 300, "progress": False},
    )
    datasets = [cases.simulated(50, 1, 2, 12, seed=seed) for seed in range(64)]
    mf.fit_batch(model, datasets, **options | {"warmup": 0, "draws": 1})
    mf.fit(model, datasets[0], **options)
    return {
        "loop": seconds(lambda: [mf.fit(model, data, **options).complete for data in datasets]),
        "batch": seconds(lambda: len(mf.fit_batch(model, datasets, **options))),
    }
