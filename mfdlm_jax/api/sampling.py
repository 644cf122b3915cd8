"""Running the chains of one data set to a posterior, with checkpoints."""

import sys
import time
import warnings
from collections.abc import Callable, Mapping
from typing import NamedTuple

from mfdlm_jax.errors import ConvergenceWarning
from mfdlm_jax.files import FilePath
from mfdlm_jax.inference.driver import buckets, run, setup
from mfdlm_jax.inference.driver import draws as storage_plan
from mfdlm_jax.inference.driver.tracking import Tracked, Tracking
from mfdlm_jax.inference.settings import Settings
from mfdlm_jax.model.composition import Bound
from mfdlm_jax.posterior import runs
from mfdlm_jax.posterior.posterior import Kind, Posterior

#: A checkpoint is written no sooner than this many times the duration of writing the last one.
_CHECKPOINT_PATIENCE = 10


class Checkpoints(NamedTuple):
    """An unfinished run is written to `path` about every `seconds` of sampling, and the finished fit to `final`."""

    path: FilePath
    seconds: float
    final: FilePath


def sample_posterior(
    kind: type[Kind],
    bound: Bound,
    settings: Settings,
    track: Mapping[str, Tracked] | None,
    progress: bool,
    earlier: Posterior | None,
    checkpoints: Checkpoints | None = None,
) -> Kind:
    """Sample, going on from `earlier` if that is given. Call it with 64-bit types enabled."""
    layout = setup.check(bound, settings)
    storage_plan.check_memory(storage_plan.plan_storage(layout, bound, settings.largest), bound, settings)
    slots = storage_plan.plan_storage(layout, bound, settings)
    if earlier is not None:
        slots = storage_plan.no_denser(slots, runs.stored_slots(earlier))
    tracking = Tracking(track, bound, settings.seed) if track else None
    began = time.perf_counter()
    if progress and sys.stderr.isatty():
        print("Compiling...", end="\r", file=sys.stderr, flush=True)
    length = buckets.standard_length(bound, settings) if earlier is None else runs.padded_length(earlier)
    job = run.Job(setup.prepare(buckets.pad_to(bound, length), settings), settings, slots, tracking)
    job.start()
    if earlier is not None:
        runs.restore(job, earlier)
    job.compile_time, saved_at, saving = time.perf_counter() - began, job.sampling_time, 0.0

    def pause(update_states: Callable[[], None]) -> None:
        nonlocal saved_at, saving
        if checkpoints and job.sampling_time - saved_at >= max(
            checkpoints.seconds, _CHECKPOINT_PATIENCE * saving
        ):
            began = time.perf_counter()
            update_states()
            runs.collect(kind, job, bound).save(checkpoints.path)
            saved_at, saving = job.sampling_time, time.perf_counter() - began

    try:
        run.sample(job, progress, pause)
    except KeyboardInterrupt:
        if job.draws.count == 0:
            if checkpoints and job.sampling_time and job.error is None:
                runs.collect(kind, job, bound).save(checkpoints.path)
            raise
    if job.error is not None:
        raise job.error
    result = runs.collect(kind, job, bound, track)
    if checkpoints:
        result.save(checkpoints.final if result.complete else checkpoints.path)
    if not result.complete:
        planned = "" if settings.auto_draws else f" of {settings.draws}"
        message = f"Interrupted: the fit has {job.draws.count}{planned} draws. Extend or resume it."
        warnings.warn(message, ConvergenceWarning, stacklevel=4)
    elif result.settings.stopped != "forecasts" and not result.converged:
        warnings.warn(result.verdict, ConvergenceWarning, stacklevel=4)
    return result
