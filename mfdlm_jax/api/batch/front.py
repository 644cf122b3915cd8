"""What a batch is asked, and what it returns."""

import hashlib
import warnings
from collections.abc import Callable, Container, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any
from urllib.parse import quote

import jax
import numpy as np
import pandas as pd
from tqdm.auto import tqdm

from mfdlm_jax.api.batch import cluster
from mfdlm_jax.api.batch.work import Outcome, Task, fit_tasks, sets_at_once
from mfdlm_jax.api.fitting import ModelSource, is_chooser, model_for
from mfdlm_jax.api.result import load
from mfdlm_jax.blocks import checks
from mfdlm_jax.data import Curves
from mfdlm_jax.errors import InputError
from mfdlm_jax.files import FilePath, check_writable
from mfdlm_jax.inference.driver import setup
from mfdlm_jax.inference.driver.buckets import pad_to_buckets
from mfdlm_jax.inference.settings import ARGUMENTS, settle
from mfdlm_jax.model.mfdlm import MFDLM
from mfdlm_jax.posterior import runs
from mfdlm_jax.posterior.summaries import read_summary

#: Data sets are read in waves, of this many or twice what the devices take at once, but of at most these bytes.
_WAVE, _WAVE_BYTES = 256, 2**30


class Batch(Mapping[str, Any]):
    """The fits or summaries of a batch by name; stored ones are read when asked for. `errors` has those that failed."""

    def __init__(
        self,
        fits: dict[str, Any],
        errors: dict[str, Exception],
        models: dict[str, MFDLM],
        summaries: bool = False,
    ) -> None:
        self._fits, self.errors, self._models, self._summaries = fits, errors, models, summaries

    def __getitem__(self, name: str) -> Any:
        if name in self.errors:
            raise KeyError(f"{name} failed: {self.errors[name]}")
        fit = self._fits[name]
        if not isinstance(fit, Path):
            return fit
        return read_summary(fit) if self._summaries else load(fit, self._models[name])

    def __iter__(self) -> Iterator[str]:
        return iter(self._fits)

    def __len__(self) -> int:
        return len(self._fits)

    def summary(self) -> pd.DataFrame:
        """A row for each data set: whether it converged, its worst R-hat and ESS, or its error."""
        rows = {name: (False, np.nan, np.nan, str(error)) for name, error in self.errors.items()}
        for name, fit in self.items():
            if self._summaries:
                rows[name] = (bool(fit.converged), fit.r_hat, fit.ess_bulk, "")
                continue
            table = fit.diagnostics()
            rows[name] = (fit.converged, table["r_hat"].max(), table["ess_bulk"].min(), "")
        return pd.DataFrame.from_dict(
            rows, orient="index", columns=["converged", "r_hat", "ess_bulk", "error"]
        )

    def __repr__(self) -> str:
        return f"<Batch of {len(self)} fits; {len(self.errors)} failed>"


def _own_seed(seed: int, name: str) -> int:
    return int.from_bytes(hashlib.sha256(f"{seed} {name}".encode()).digest()[:7])


def _waves(tasks: Iterator[Task], most: int) -> Iterator[list[Task]]:
    wave, size = [], 0
    for task in tasks:
        wave.append(task)
        size += sum(np.asarray(leaf).nbytes for leaf in jax.tree.leaves(task.bound.problem))
        if len(wave) == most or size > _WAVE_BYTES:
            yield wave
            wave, size = [], 0
    if wave:
        yield wave


def _fit_wave(wave: list[Task], done: Container[str], client: Any) -> Iterator[tuple[str, Outcome]]:
    """Those that are `done` count towards the shapes too, so that a rerun gives the others the same draws."""
    tasks, buckets = {task.name: task for task in wave}, []
    for bucket in pad_to_buckets({task.name: task.bound for task in wave}, wave[0].settings):
        if left := [
            tasks[name]._replace(padded=padded) for name, padded in bucket.items() if name not in done
        ]:
            buckets.append((left, len(bucket)))
    if client is None:
        for left, n_alike in buckets:
            yield from fit_tasks(left, n_alike)
    elif buckets:
        yield from cluster.fit_on_cluster(client, buckets)


def fit_batch(
    model: ModelSource,
    datasets: Mapping[str, Curves | Callable[[], Curves]] | Sequence[Curves],
    *,
    out: FilePath | None = None,
    summaries: bool = False,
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
        summaries: Keep no draws. Each result is then an `xarray.Dataset` with the mean and sd of every variable,
            and the attributes `converged`, `r_hat` and `ess_bulk`.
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
    settings = settle(options)
    named = {
        str(name): data
        for name, data in (datasets.items() if isinstance(datasets, Mapping) else enumerate(datasets))
    }
    paths = {} if out is None else _paths(Path(out).absolute(), list(named))
    outcomes: dict[str, Outcome] = {}
    models = {}

    def read() -> Iterator[Task]:
        for name, data in named.items():
            arguments = options | {"seed": _own_seed(settings.seed, name)}
            try:
                curves = data() if callable(data) else data
                models[name] = model_for(model, curves)
                bound = models[name].bind(curves)
                task = Task(
                    name,
                    bound,
                    bound,
                    settle(arguments, bool(models[name].reasons)),
                    summaries,
                    paths.get(name),
                )
                setup.check(bound, task.settings)
                if task.path is not None and task.path.exists():
                    _check_stored(task, task.path, arguments)
                    outcomes[name] = task.path
            except InputError as error:
                outcomes[name] = error
                continue
            yield task

    with (
        jax.enable_x64(True),
        cluster.connected(client) as client,
        tqdm(total=len(named), unit=" fits", disable=not progress) as bar,
    ):
        chains = settings.chains
        at_once = sets_at_once(chains) if client is None else sum(cluster.worker_capacities(client, chains))
        for wave in _waves(read(), max(_WAVE, 2 * at_once)):
            for name, outcome in _fit_wave(wave, outcomes, client):
                outcomes[name] = outcome
                bar.update(len(outcomes) - bar.n)
        bar.update(len(outcomes) - bar.n)
    errors = {name: error for name in named if isinstance(error := outcomes[name], Exception)}
    if errors:
        name, first = next(iter(errors.items()))
        warnings.warn(
            f"{len(errors)} of {len(named)} data sets failed; see `errors`. {name}: {first}",
            RuntimeWarning,
            stacklevel=2,
        )
    return Batch({name: outcomes[name] for name in named if name not in errors}, errors, models, summaries)


def _paths(folder: Path, names: list[str]) -> dict[str, Path]:
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(
            f"Cannot make the folder {folder}: {error.strerror}. Choose another place."
        ) from None
    check_writable(folder / "fit.nc")
    return {name: folder / f"{quote(name, safe=' ')}.nc" for name in names}


def _check_stored(task: Task, path: Path, arguments: dict[str, Any]) -> None:
    """A stored fit stands for its data set only if it answers the same request. Any other is left untouched."""
    try:
        if task.summary_only:
            if read_summary(path).attrs["request"] != task.digest:
                raise InputError(f"{path} summarises other data, another model or other settings.")
            return
        earlier, bound = load(path), task.bound
        settings = settle(arguments, bool(bound.model.reasons), earlier.settings)
        runs.check_same_run(earlier, bound, settings, str(path))
        if settings.open_ended:
            raise InputError(f'{path} is not a finished run of draws="auto".')
        if earlier.posterior.sizes["draw"] != settings.draws:
            raise InputError(f"{path} has {earlier.posterior.sizes['draw']} draws, not {settings.draws}.")
    except InputError as error:
        raise InputError(f"{error} To fit it anew, delete that file or choose another folder.") from None
