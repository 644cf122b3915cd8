"""The Gibbs sampler beside three implementations of NUTS, on one model and data set."""

import importlib.util
import sys
import time
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any

import jax
import numpy as np
import pandas as pd
from jax.flatten_util import ravel_pytree

from mfdlm_jax.api.fitting import ModelSource, bind, model_for
from mfdlm_jax.blocks import checks
from mfdlm_jax.data import Curves
from mfdlm_jax.errors import InputError
from mfdlm_jax.inference import convergence
from mfdlm_jax.inference.driver import buckets, draws, run, setup
from mfdlm_jax.inference.nuts import rivals
from mfdlm_jax.inference.settings import Settings
from mfdlm_jax.model import sites
from mfdlm_jax.model.composition import Bound
from mfdlm_jax.posterior import runs
from mfdlm_jax.posterior.posterior import Posterior
from mfdlm_jax.runtime.compiler import compile_program
from mfdlm_jax.runtime.threads import single_threaded_lapack

SAMPLERS = ("gibbs", "numpyro", "blackjax", "nutpie")


class _OutOfTime(Exception):
    pass


def compare_samplers(
    model: ModelSource,
    data: Curves,
    *,
    samplers: Sequence[str] | None = None,
    variables: Sequence[str] | None = None,
    chains: int = 4,
    warmup: int = 1000,
    draws: int = 1000,
    seconds: float = 600.0,
    integrate: bool | None = None,
    seed: int = 0,
    progress: bool = True,
) -> pd.DataFrame:
    """Effective draws a second of `gibbs`, and of NUTS on the same density. Use an idle machine.

    Each NUTS gets projected data and whitened coordinates, and starts at the mode. `seconds` in the result counts
    warm-up but neither compiling nor the search for the mode. `ess` and `r_hat` are the worst among `variables`.
    `gibbs_ratio` is given only where both samplers have an R-hat of at most 1.01 and an ESS of at least 400.
    Where only `gibbs` has, `ratio_at_least` counts every transition of the other as an independent draw.

    Args:
        model, data, chains, warmup, draws, integrate, seed: As in `mf.fit`.
        samplers: Some of "gibbs", "numpyro", "blackjax" and "nutpie"; by default all that are installed.
        variables: By default all that the verdict judges strictly.
        seconds: Each sampler is stopped after about this long.
        progress: Whether to say which is running.
    """
    has_nutpie = importlib.util.find_spec("nutpie") is not None
    names = list(SAMPLERS[: 3 + has_nutpie] if samplers is None else np.atleast_1d(samplers).tolist())
    for name in names or [None]:
        checks.one_of(name, "Each of samplers", SAMPLERS)
    if "nutpie" in names and not has_nutpie:
        raise InputError("nutpie is not installed. Run pip install nutpie, or leave it out of samplers.")
    checks.within(seconds, "seconds", 0)
    gibbs = Settings(chains=chains, warmup=warmup, draws=draws, seed=seed, store="thinned")
    nuts = replace(gibbs, method="nuts", integrate=integrate)
    rows = {}
    with jax.enable_x64(True):
        bound = bind(model_for(model, data), data, progress)
        watched = _watched(setup.check(bound, nuts), variables)
        for name in names:
            if progress:
                print(f"Running {name}...", file=sys.stderr, flush=True)
            rows[name] = _row(name, bound, gibbs if name == "gibbs" else nuts, seconds, watched)
    table = pd.DataFrame.from_dict(rows, orient="index").rename_axis("sampler")
    rate = (table["ess"] / table["seconds"]).where(table["converged"])
    ours = rate.get("gibbs", np.nan)
    ceiling = (table["transitions"] / table["seconds"]).mask(table["converged"])
    return table.assign(ess_per_second=rate, gibbs_ratio=ours / rate, ratio_at_least=ours / ceiling)


def _watched(layout: sites.Sites, variables: Sequence[str] | None) -> list[str]:
    static = {name: site for name, site in layout.items() if not site.per_time and site.judged != "hidden"}
    if variables is None:
        return ["loadings", *(name for name, site in static.items() if site.judged == "strictly")]
    names = np.atleast_1d(variables).tolist()
    for name in names or [None]:
        checks.one_of(name, "Each of variables", ["loadings", *static])
    return list(names)


def _row(name: str, bound: Bound, settings: Settings, seconds: float, watched: list[str]) -> dict[str, Any]:
    began = time.perf_counter()
    prepared = setup.prepare(buckets.pad_to(bound, buckets.standard_length(bound, settings)), settings)
    if name in ("blackjax", "nutpie"):
        sampler = rivals.BlackjaxNuts(prepared.sampler.target, settings)  # type: ignore[attr-defined]
        prepared = prepared._replace(sampler=sampler, identity=(prepared.identity, "blackjax"))
    job = run.Job(prepared, settings, draws.plan_storage(setup.describe(bound), bound, settings))
    job.start()
    transitions = _sample_nutpie(job, seconds) if name == "nutpie" else _sample(job, seconds)
    preparing = time.perf_counter() - began - job.sampling_time
    r_hat = ess = np.nan
    if job.draws.count:
        table = runs.collect(Posterior, job, bound).diagnostics().filter(watched, axis=0)
        r_hat, ess = table["r_hat"].max(skipna=False), table["ess_bulk"].min(skipna=False)
    return {
        "compile_seconds": preparing,
        "seconds": job.sampling_time,
        "transitions": transitions,
        "divergences": int(job.draws.stats.get("diverging", np.zeros((1, 0)))[:, : job.draws.count].sum()),
        "r_hat": r_hat,
        "ess": ess,
        "converged": bool(convergence.shortfall(r_hat, ess, convergence.LIMITS["strictly"]) <= 1),
    }


def _sample(job: run.Job, seconds: float) -> int:
    def pause(_: Any) -> None:
        if job.sampling_time > seconds:
            raise _OutOfTime

    with suppress(_OutOfTime):
        run.sample(job, pause=pause)
    if job.error is not None:
        raise job.error
    return job.stage[0] * job.settings.chains


def _sample_nutpie(job: run.Job, seconds: float) -> int:
    target, problem = job.setup.sampler.target, job.setup.bound.problem  # type: ignore[attr-defined]
    chart = job.states[0].tuning[0]
    with single_threaded_lapack():
        result = rivals.run_nutpie(target, chart, problem, job.settings, seconds)
    origin, unravel = ravel_pytree(chart.zeros())

    def values(vector: Any, chart: Any, problem: Any) -> Any:
        return sites.reported_values(target.model, problem, target.values(unravel(vector), chart, problem))

    program, shared = compile_program(values, origin, chart, problem), jax.device_put((chart, problem))
    for draw in range(result.positions.shape[1]):
        records = [
            (
                {name: np.asarray(value)[None] for name, value in program(positions[draw], *shared).items()},
                {"log_likelihood": np.zeros(1), "diverging": diverging[draw, None]},
            )
            for positions, diverging in zip(result.positions, result.diverging, strict=True)
        ]
        job.receive(jax.tree.map(lambda *chains: np.stack(chains), *records), slice(None))
    job.sampling_time = result.seconds
    return result.transitions
