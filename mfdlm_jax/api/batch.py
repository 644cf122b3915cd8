"""Fitting one model to many data sets: vmapped in one compiled program, here or on a Dask cluster."""

import hashlib
import warnings
from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple
from urllib.parse import quote

import jax
import numpy as np
import pandas as pd
from tqdm.auto import tqdm

from mfdlm_jax.api.fitting import ModelSource, is_chooser, model_for
from mfdlm_jax.api.result import Fit, load
from mfdlm_jax.blocks import checks
from mfdlm_jax.data import Curves
from mfdlm_jax.errors import InputError, SamplingError
from mfdlm_jax.files import FilePath, check_writable
from mfdlm_jax.inference.driver import draws, lanes, run, setup
from mfdlm_jax.inference.driver.buckets import pad_to_buckets
from mfdlm_jax.inference.settings import ARGUMENTS, Settings, settle
from mfdlm_jax.model.composition import Bound
from mfdlm_jax.model.mfdlm import MFDLM
from mfdlm_jax.posterior import runs
from mfdlm_jax.runtime import memory
from mfdlm_jax.runtime.threads import cores

#: On a CPU, lanes are vmapped until their factors have about this many values; more would leave the cache.
_CPU_PACK_VALUES, _MOST_CPU_LANES, _MOST_LANES = 16_384, 64, 4096
_FEWEST_LANES = 4
#: The share of free memory that the data sets sampled at one time may take.
_MEMORY_SHARE = 0.5

Outcome = Fit | Exception


class Batch(Mapping[str, Fit]):
    """The fits of a batch by name; stored ones are read when asked for. `errors` has the data sets that failed."""

    def __init__(
        self, fits: dict[str, Fit | Path], errors: dict[str, Exception], models: dict[str, MFDLM]
    ) -> None:
        self._fits, self.errors, self._models = fits, errors, models

    def __getitem__(self, name: str) -> Fit:
        if name in self.errors:
            raise KeyError(f"{name} failed: {self.errors[name]}")
        fit = self._fits[name]
        return load(fit, self._models[name]) if isinstance(fit, Path) else fit

    def __iter__(self) -> Iterator[str]:
        return iter(self._fits)

    def __len__(self) -> int:
        return len(self._fits)

    def summary(self) -> pd.DataFrame:
        """A row for each data set: whether it converged, its worst R-hat and ESS, or its error."""
        rows = {name: (False, np.nan, np.nan, str(error)) for name, error in self.errors.items()}
        for name, fit in self.items():
            table = fit.diagnostics()
            rows[name] = (fit.converged, table["r_hat"].max(), table["ess_bulk"].min(), "")
        return pd.DataFrame.from_dict(
            rows, orient="index", columns=["converged", "r_hat", "ess_bulk", "error"]
        )

    def __repr__(self) -> str:
        return f"<Batch of {len(self)} fits; {len(self.errors)} failed>"


class _Task(NamedTuple):
    """One data set: as it is, as it is sampled, and with its own seed."""

    name: str
    bound: Bound
    padded: Bound
    settings: Settings


def _own_seed(seed: int, name: str) -> int:
    return int.from_bytes(hashlib.sha256(f"{seed} {name}".encode()).digest()[:7])


def _arrangement(bound: Bound, settings: Settings, n_lanes: int) -> tuple[int | None, bool]:
    """How many lanes are vmapped together. On a CPU this does not depend on the machine, so neither do the draws."""
    if settings.chain_method == "threads" or settings.method == "nuts":
        return None, False
    size = int(np.prod(bound.problem.frame.shape))
    if lanes.arrangement("auto", n_lanes)[0] is None:
        width = min(1 << max(_CPU_PACK_VALUES // size, 1).bit_length() - 1, _MOST_CPU_LANES, -(-n_lanes // 2))
        return (width if width >= _FEWEST_LANES or settings.chain_method == "vectorized" else None), False
    limit = (jax.local_devices()[0].memory_stats() or {}).get("bytes_limit", memory.available_memory())
    each = draws.memory_needed({}, bound, replace(settings, chains=1, draws=1))[1]
    return lanes.arrangement(
        "vectorized", int(np.clip(_MEMORY_SHARE * limit // each, 1, min(n_lanes, _MOST_LANES)))
    )


def _sample_together(tasks: Sequence[_Task], width: int | None, sharded: bool) -> dict[str, Outcome]:
    """Fit data sets of one bucket. This is also what a Dask worker runs."""
    outcomes: dict[str, Outcome] = {}
    jobs = defaultdict(list)
    with jax.enable_x64(True):
        for task in tasks:
            try:
                slots = draws.plan_storage(setup.check(task.bound, task.settings), task.bound, task.settings)
                job = run.Job(setup.prepare(task.padded, task.settings), task.settings, slots)
                job.start()
                jobs[job.setup.identity].append((task, job))
            except (InputError, np.linalg.LinAlgError) as error:
                outcomes[task.name] = error
        for pairs in jobs.values():
            run.sample([job for _, job in pairs], width, sharded)
            outcomes |= {task.name: job.error or runs.collect(Fit, job, task.bound) for task, job in pairs}
    return outcomes


def _on_cluster(client: Any, groups: list[tuple]) -> Iterator[dict[str, Outcome]]:
    """Dask runs again whatever a lost worker had, and the draws depend only on the seeds."""
    try:
        import distributed
    except ImportError:
        raise InputError('A cluster needs Dask: in a clone of the project, pip install ".[dask]".') from None
    with ExitStack() as stack:
        if isinstance(client, str):
            try:
                client = stack.enter_context(distributed.Client(client, set_as_default=False))
            except (OSError, ValueError) as error:
                raise InputError(
                    f"No Dask scheduler answers at {client} ({error}). Check the address."
                ) from None
        names = {
            client.submit(_sample_together, *group, pure=False): [task.name for task in group[0]]
            for group in groups
        }
        stack.callback(lambda: client.cancel(list(names)))
        while names:
            for future in distributed.wait(list(names), return_when="FIRST_COMPLETED").done:
                try:
                    yield future.result()
                except Exception as error:
                    yield dict.fromkeys(
                        names[future], SamplingError(f"The cluster could not run it: {error!r}")
                    )
                del names[future]


def _groups(bucket: dict[str, Bound], tasks: dict[str, _Task], packs: int) -> Iterator[tuple]:
    """Cut what remains of a bucket into groups that fill `packs` packs and fit in memory."""
    remaining = [tasks[name]._replace(padded=padded) for name, padded in bucket.items() if name in tasks]
    if not remaining:
        return
    padded, settings = remaining[0].padded, remaining[0].settings.largest
    width, sharded = _arrangement(padded, settings, len(bucket) * settings.chains)
    each = sum(
        draws.memory_needed(draws.plan_storage(setup.describe(padded), padded, settings), padded, settings)
    )
    wanted = -(-(width or 1) * (1 if sharded else packs) // settings.chains)
    size = int(np.clip(_MEMORY_SHARE * memory.available_memory() // each, 1, wanted))
    for at in range(0, len(remaining), size):
        yield remaining[at : at + size], width, sharded


def fit_batch(
    model: ModelSource,
    datasets: Mapping[str, Curves | Callable[[], Curves]] | Sequence[Curves],
    *,
    out: FilePath | None = None,
    client: Any = None,
    progress: bool = True,
    **options: Any,
) -> Batch:
    """Fit `model` to each data set. One that is unusable, or whose chain fails, fails alone.

    Each gets its own seed, from `seed` and its name. Data sets of similar length are padded to one shape.

    Args:
        model: An `mf.MFDLM`, or a function such as `mf.auto` that returns one for each data set. Data sets with
            the same model share a program.
        datasets: Curves, or functions that read them, by name. A list is named "0", "1", ...
        out: A folder in which each fit is stored as it finishes. Fits already there are not repeated.
        client: A `dask.distributed.Client`, or the address of a scheduler, to run on a cluster.
        progress: Whether to show a bar.
        options: The settings of `mf.fit`: method, chains, warmup, draws, thin, seed, init, store, ...
            With `draws="auto"`, each data set leaves as soon as it has converged.
    """
    if not is_chooser(model):
        checks.instance(model, "The first argument", MFDLM, "mf.MFDLM(loadings=mf.SplineLoadings(4))")
    if unknown := options.keys() - set(ARGUMENTS):
        raise InputError(f"fit_batch has no settings {sorted(unknown)}. It takes {list(ARGUMENTS)}.")
    if isinstance(datasets, Curves):
        raise InputError("fit_batch takes a dict or list of data sets. For one, use mf.fit.")
    seed = settle(options).seed
    named = {
        str(name): data
        for name, data in (datasets.items() if isinstance(datasets, Mapping) else enumerate(datasets))
    }
    paths = {} if out is None else _paths(Path(out), list(named))
    done: dict[str, Fit | Path] = {}
    errors: dict[str, Exception] = {}
    models, bounds, tasks = {}, {}, {}
    with jax.enable_x64(True):
        for name, data in named.items():
            arguments = options | {"seed": _own_seed(seed, name)}
            try:
                curves = data() if callable(data) else data
                models[name] = model_for(model, curves)
                bound = models[name].bind(curves)
                own = settle(arguments, bool(models[name].reasons))
                draws.check_memory(setup.check(bound, own), bound, own)
                bounds[name] = bound
                if name in paths and paths[name].exists():
                    _check_stored(paths[name], bound, arguments)
                    done[name] = paths[name]
                else:
                    tasks[name] = _Task(name, bound, bound, own)
            except InputError as error:
                errors[name] = error
        packs = cores() if client is None else 1
        groups = [
            group
            for bucket in pad_to_buckets(bounds, settle(options))
            for group in _groups(bucket, tasks, packs)
        ]
    results = (
        (_sample_together(*group) for group in groups) if client is None else _on_cluster(client, groups)
    )
    with tqdm(total=len(named), initial=len(named) - len(tasks), unit=" fits", disable=not progress) as bar:
        for outcomes in results:
            for name, outcome in outcomes.items():
                if isinstance(outcome, Exception):
                    errors[name] = outcome
                    continue
                if name in paths:
                    outcome.save(paths[name])
                done[name] = paths.get(name, outcome)
            bar.update(len(outcomes))
    if errors:
        name, first = next(iter(errors.items()))
        warnings.warn(
            f"{len(errors)} of {len(named)} data sets failed; see `errors`. {name}: {first}",
            RuntimeWarning,
            stacklevel=2,
        )
    return Batch({name: done[name] for name in named if name in done}, errors, models)


def _paths(folder: Path, names: list[str]) -> dict[str, Path]:
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(
            f"Cannot make the folder {folder}: {error.strerror}. Choose another place."
        ) from None
    check_writable(folder / "fit.nc")
    return {name: folder / f"{quote(name, safe=' ')}.nc" for name in names}


def _check_stored(path: Path, bound: Bound, arguments: dict[str, Any]) -> None:
    """A stored fit stands for its data set only if it answers the same request. Any other is left untouched."""
    try:
        earlier = load(path)
        settings = settle(arguments, bool(bound.model.reasons), earlier.settings)
        runs.check_same_run(earlier, bound, settings, str(path))
        if settings.open_ended:
            raise InputError(f'{path} is not a finished run of draws="auto".')
        if earlier.posterior.sizes["draw"] != settings.draws:
            raise InputError(f"{path} has {earlier.posterior.sizes['draw']} draws, not {settings.draws}.")
    except InputError as error:
        raise InputError(f"{error} To fit it anew, delete that file or choose another folder.") from None
