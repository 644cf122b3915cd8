"""Fitting a model to one data set."""

import sys
import time
import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np
import xarray as xr

from mfdlm_jax.api.result import Fit, load
from mfdlm_jax.blocks import checks
from mfdlm_jax.data import Curves, mixed_scales
from mfdlm_jax.errors import ConvergenceWarning, DataWarning, InputError
from mfdlm_jax.files import FilePath, check_writable
from mfdlm_jax.inference.alignment import align
from mfdlm_jax.inference.driver import draws as storage_plan
from mfdlm_jax.inference.driver import lanes, run, setup
from mfdlm_jax.inference.driver.tracking import Tracked, Tracking
from mfdlm_jax.inference.settings import Settings
from mfdlm_jax.inference.starts.principal import rough_starts, start_values
from mfdlm_jax.model import coordinates, sites
from mfdlm_jax.model.composition import MFDLM, Bound
from mfdlm_jax.posterior import collecting
from mfdlm_jax.runtime.compiler import cached, compile_program

#: A checkpoint is written no sooner than this many times the duration of writing the last one.
_CHECKPOINT_PATIENCE = 10
#: A search for the mode has ended if no coordinate is further from it than about this many posterior sd.
_MODE_GRADIENT = 0.5


class Checkpoints(NamedTuple):
    """An unfinished run is written to `path` about every `seconds` of sampling, and the finished fit to `final`."""

    path: FilePath
    seconds: float
    final: FilePath


def fit(
    model: MFDLM,
    data: Curves,
    *,
    method: str = "gibbs",
    chains: int = 4,
    warmup: int = 1000,
    draws: int = 1000,
    thin: int = 1,
    seed: int = 0,
    init: str = "svd",
    store: str | Sequence[str] = "auto",
    track: Mapping[str, Tracked] | None = None,
    progress: bool = True,
    checkpoint: FilePath | None = None,
    checkpoint_seconds: float = 30.0,
    resume: bool = False,
    smoother: str = "auto",
    chain_method: str = "auto",
    integrate: bool | None = None,
    max_tree_depth: int = 10,
    dtype: str = "float64",
) -> Fit:
    """Sample the posterior. The same seed gives the same draws. An interrupt returns the draws so far.

    Args:
        method: "gibbs" targets the model's posterior; "paper" is the published sweep, which does not; "nuts" is
            NumPyro's NUTS.
        chains, warmup, draws, thin: Each chain makes `warmup + draws * thin` sweeps and keeps `draws`.
        init: "svd" starts near the principal curves, apart except for the paper's method; "random" turns them by a
            uniformly random rotation; "map" starts at the mode.
        store: Which per-time variables are kept at every draw: "all", none ("thinned"), a list of names, or what
            fits a modest budget ("auto"). The others are kept at up to 1,000 evenly spaced draws.
        track: Summaries to compute from every draw while sampling, by name.
        checkpoint: A file for the run so far, written every `checkpoint_seconds`, on an interrupt and at the end.
        resume: Continue from `checkpoint` if it exists. `draws` may be larger than before.
        smoother: "sequential" or "parallel" in time; "auto" is sequential on a CPU only.
        chain_method: "threads", or "vectorized" (vmapped, and sharded over devices); "auto" is threads on a CPU.
        integrate: For NUTS, whether the factors are integrated out; by default where possible.
        max_tree_depth: For NUTS, the most doublings of a trajectory.
        dtype: Only "float64" is accurate enough.
    """
    checks.instance(model, "The first argument", MFDLM, "mf.MFDLM(loadings=mf.SplineLoadings(4))")
    settings = Settings(
        method,
        chains,
        warmup,
        draws,
        thin,
        seed,
        init,
        store,
        smoother,
        chain_method,
        integrate,
        max_tree_depth,
        dtype,
    )
    if resume and checkpoint is None:
        raise InputError("resume=True needs the checkpoint to resume from: pass checkpoint=path.")
    checkpoints = (
        None if checkpoint is None else Checkpoints(checkpoint, checkpoint_seconds, final=checkpoint)
    )
    source = checkpoint if resume and Path(checkpoint or "").exists() else None
    return run_fit(model, data, settings, track, progress, checkpoints, source)


def run_fit(
    model: MFDLM,
    data: Curves,
    settings: Settings,
    track: Mapping[str, Tracked] | None,
    progress: bool,
    checkpoints: Checkpoints | None = None,
    source: FilePath | None = None,
) -> Fit:
    """`fit`, continuing from the stored fit `source` if one is given."""
    if checkpoints is not None:
        check_writable(checkpoints.path)
    with jax.enable_x64(True):
        bound = bind(model, data, progress)
        earlier = None if source is None else load(source)
        if earlier is not None:
            collecting.check_same_run(earlier, bound, settings, str(source))
        return _sample(bound, settings, track, progress, earlier, checkpoints)


def extend(earlier: Fit, draws: int, track: Mapping[str, Tracked], progress: bool) -> Fit:
    """See `Fit.extend`."""
    checks.whole(draws, "draws", 1)
    settings = replace(earlier.settings, draws=earlier.posterior.sizes["draw"] + draws)
    with jax.enable_x64(True):
        return _sample(earlier._bound, settings, track, progress, earlier)


def bind(model: MFDLM, data: Curves, announce: bool) -> Bound:
    """Bind the model, and tell the user what was chosen for them and what deserves a look."""
    bound = model.bind(data)
    if model.loadings.n_factors is None and announce:
        from mfdlm_jax.data.components import factor_range

        low, high = factor_range(bound.data)
        print(
            f"Using {bound.model.loadings.n_factors} factors: {low} to {high} explain 80% to 99% of the variance. "
            "Choose with n_factors (--factors).",
            file=sys.stderr,
        )
    one_scale = model.priors == "paper" or model.scale is not None or hasattr(model.dynamics, "linked")
    if one_scale and (message := mixed_scales(data)):
        warnings.warn(message, DataWarning, stacklevel=4)
    return bound


def _sample(
    bound: Bound,
    settings: Settings,
    track: Mapping[str, Tracked] | None,
    progress: bool,
    earlier: Fit | None,
    checkpoints: Checkpoints | None = None,
) -> Fit:
    slots = storage_plan.plan_storage(setup.check(bound, settings), bound, settings)
    if earlier is not None:
        # What was thinned before cannot be kept more densely now.
        for name in map(str, earlier.groups.get("paths", ())):
            stride = max(slot.stride for slot in slots.values())
            slots[name] = slots[name]._replace(
                stride=max(stride, int(earlier.groups["paths"].attrs["stride"]))
            )
    storage_plan.check_memory(slots, bound, settings)
    tracking = Tracking(track, bound, settings.seed) if track else None
    began = time.perf_counter()
    if progress and sys.stderr.isatty():
        print("Compiling...", end="\r", file=sys.stderr, flush=True)
    job = run.Job(setup.prepare(bound, settings), settings, slots, tracking)
    job.start()
    if earlier is not None:
        collecting.restore(job, earlier)
    job.compile_time, saved_at, saving = time.perf_counter() - began, job.sampling_time, 0.0

    def pause(update_states: Callable[[], None]) -> None:
        nonlocal saved_at, saving
        if checkpoints and job.sampling_time - saved_at >= max(
            checkpoints.seconds, _CHECKPOINT_PATIENCE * saving
        ):
            began = time.perf_counter()
            update_states()
            collecting.collect(job, bound).save(checkpoints.path)
            saved_at, saving = job.sampling_time, time.perf_counter() - began

    try:
        run.sample([job], *lanes.arrangement(settings.chain_method, settings.chains), progress, pause)
    except KeyboardInterrupt:
        if job.draws.count == 0:
            if checkpoints and job.sampling_time and job.error is None:
                collecting.collect(job, bound).save(checkpoints.path)
            raise
    if job.error is not None:
        raise job.error
    result = collecting.collect(job, bound, track)
    if checkpoints:
        result.save(checkpoints.final if result.complete else checkpoints.path)
    if not result.complete:
        message = (
            f"Interrupted: the fit has {job.draws.count} of {settings.draws} draws. Extend or resume it."
        )
        warnings.warn(message, ConvergenceWarning, stacklevel=4)
    elif not result.converged:
        warnings.warn(result.verdict, ConvergenceWarning, stacklevel=4)
    return result


def find_map(model: MFDLM, data: Curves) -> xr.Dataset:
    """A quick estimate: the posterior mode with the factors integrated out, and the factors' mean given it.

    The mode is that of the unconstrained parameters. The persistence and sd of a stochastic volatility, and the
    parameters of time-varying coefficients, stay at their start values. The attribute `log_density` is up to a
    constant.
    """
    from mfdlm_jax.inference.starts.mode import find_mode

    with jax.enable_x64(True):
        prepared = setup.prepare(bind(model, data, announce=True), Settings(init="map"))
        bound, layout = prepared.bound, prepared.layout

        def estimate(rough: Any, problem: Any) -> tuple:
            params, *rest = find_mode(bound.model, layout, start_values(bound.model, problem, rough), problem)
            return sites.stored_values(bound.model, problem, params), *rest

        arguments = rough_starts(bound, "svd", 0, 1)[0], bound.problem
        values, log_density, gradient = cached(
            (prepared.identity, "mode"), lambda: compile_program(estimate, *arguments)
        )(*arguments)
    values = {name: np.array(value)[None, None] for name, value in values.items()}
    align(values, {}, layout, prepared.symmetry, bound.basis(coordinates.stored_grid(bound)))
    if not gradient < _MODE_GRADIENT:
        warnings.warn(
            f"The search for the mode stopped at a gradient of {gradient:.2g}: take it as rough.",
            ConvergenceWarning,
            stacklevel=2,
        )
    result = coordinates.to_dataset({name: value[0, 0] for name, value in values.items()}, layout, bound, {})
    return result.assign_attrs(log_density=float(log_density))
