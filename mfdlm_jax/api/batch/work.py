"""The fits of like data sets, on the devices and in the memory of whichever process runs them."""

import hashlib
import json
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import asdict
from pathlib import Path
from typing import NamedTuple

import jax
import numpy as np
import xarray as xr

from mfdlm_jax.api.result import Fit
from mfdlm_jax.errors import InputError, SamplingError
from mfdlm_jax.inference.driver import draws, run, setup
from mfdlm_jax.inference.driver.packing import Packing, packing_for, side_by_side
from mfdlm_jax.inference.settings import Settings
from mfdlm_jax.model import specification
from mfdlm_jax.model.composition import Bound
from mfdlm_jax.posterior import runs, summaries
from mfdlm_jax.runtime.memory import available_memory
from mfdlm_jax.runtime.threads import cores

#: On a CPU, a data set's chains are vmapped if their factors have at most this many values; more would leave the
#: cache. Packs of several data sets are no faster.
_CPU_PACK_VALUES, _MOST_CPU_LANES = 16_384, 16
#: The share of free memory that the data sets sampled at one time may take.
_MEMORY_SHARE = 0.5

#: A result, the file that holds it, or why there is none.
Outcome = Fit | xr.Dataset | Path | Exception


class Task(NamedTuple):
    """One data set: as it is, as it is sampled, with its own seed, and where its result is stored."""

    name: str
    bound: Bound
    padded: Bound
    settings: Settings
    summary_only: bool
    path: Path | None

    @property
    def digest(self) -> str:
        """Of the data, the model and the settings."""
        data = self.bound.observed
        texts = [
            specification.encode(self.bound.model),
            asdict(self.settings),
            data.outcomes,
            list(map(str, data.time)),
        ]
        cells = [array for part in (data, *data.beside.values()) for array in (*part.tau, *part.values)]
        arrays = b"".join(np.ascontiguousarray(array).tobytes() for array in cells)
        return hashlib.sha256(json.dumps(texts, sort_keys=True).encode() + arrays).hexdigest()


def _slots(task: Task, settings: Settings) -> dict[str, draws.Slot]:
    layout = setup.describe(task.bound)
    kept = {name: site for name, site in layout.items() if not (task.summary_only and site.per_time)}
    return draws.plan_storage(kept, task.bound, settings)


def _packing(task: Task, n_sets: int, n_alike: int) -> Packing:
    """On a CPU this depends on neither the machine nor on what is left to do, so neither do the draws."""
    settings = task.settings
    if settings.chain_method == "threads" or settings.method == "nuts":
        return Packing()
    if not side_by_side():
        return packing_for("vectorized", n_sets)
    small = settings.chains * np.prod(task.padded.problem.frame.shape) <= _CPU_PACK_VALUES
    vmapped = settings.chain_method == "vectorized" or (small and settings.chains > 1 and n_alike > 2)
    return Packing(1, _MOST_CPU_LANES if vmapped else None)


def sets_at_once(chains: int) -> int:
    """How many data sets keep this process's devices busy."""
    if side_by_side():
        return 4 * cores()
    return max((packing_for("vectorized").most or 1) * jax.local_device_count() // chains, 1)


def stored(result: Outcome, path: Path | None) -> Outcome:
    """The file in place of a result, if there is to be one."""
    if path is None or isinstance(result, Path | Exception):
        return result
    if isinstance(result, Fit):
        result.save(path)
    else:
        summaries.write_summary(result, path)
    return path


def _result(task: Task, job: run.Job) -> Outcome:
    if job.error is not None:
        return job.error
    if not task.summary_only:
        return runs.collect(Fit, job, task.bound)
    return summaries.summarise(job, task.bound, setup.describe(task.bound)).assign_attrs(request=task.digest)


def _fit_alike(
    pairs: list[tuple[Task, setup.Setup]], n_alike: int, memory: float
) -> Iterator[tuple[str, Outcome]]:
    """Chains are started as there is room for them, and forgotten once their result is stored."""
    first, largest = pairs[0][0], pairs[0][0].settings.largest
    each = sum(draws.memory_needed(_slots(first, largest), first.bound, largest))
    most_held = max(int(_MEMORY_SHARE * memory // each), 1)
    together = min(len(pairs), most_held, sets_at_once(largest.chains))
    started: dict[int, Task] = {}
    failed: dict[str, Outcome] = {}

    def jobs() -> Iterator[run.Job]:
        for task, prepared in pairs:
            try:
                job = run.Job(prepared, task.settings, _slots(task, task.settings))
                job.start()
            except (InputError, np.linalg.LinAlgError) as error:
                failed[task.name] = error
                continue
            started[id(job)] = task
            yield job

    left = {task.name for task, _ in pairs}
    try:
        for job in run.sample_all(jobs(), _packing(first, together, n_alike), together, most_held):
            task = started.pop(id(job))
            left.remove(task.name)
            yield task.name, stored(_result(task, job), task.path)
    except SamplingError as error:
        failed = dict.fromkeys(left, error) | failed
    yield from failed.items()


def fit_tasks(
    tasks: Sequence[Task], n_alike: int, memory: float | None = None
) -> Iterator[tuple[str, Outcome]]:
    """Fit data sets of one bucket, which in all has `n_alike`. Call it with 64-bit types enabled.

    Args:
        memory: A limit in bytes on the host's memory.
    """
    memory = min(memory or np.inf, available_memory())
    by_program = defaultdict(list)
    for task in tasks:
        try:
            draws.check_memory(_slots(task, task.settings.largest), task.bound, task.settings, memory)
            prepared = setup.prepare(
                task.padded, task.settings, min(len(tasks), sets_at_once(task.settings.chains))
            )
            prepared = prepared.summarising() if task.summary_only else prepared
            by_program[prepared.identity].append((task, prepared))
        except InputError as error:
            yield task.name, error
    for pairs in by_program.values():
        yield from _fit_alike(pairs, n_alike, memory)
