"""Batches on a Dask cluster. It runs again whatever a lost worker had, and the draws depend only on the seeds."""

import sys
import uuid
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import jax
import xarray as xr

from mfdlm_jax.api.batch.work import Outcome, Task, fit_tasks, sets_at_once, stored
from mfdlm_jax.api.result import Fit
from mfdlm_jax.errors import InputError, SamplingError


class Outcomes(dict[str, Outcome]):
    """What a worker returns. Dask reads its size, to know when the worker's memory fills."""

    def __sizeof__(self) -> int:
        groups = [group for each in self.values() if isinstance(each, Fit) for group in each.groups.values()]
        groups += [each for each in self.values() if isinstance(each, xr.Dataset)]
        return sys.getsizeof(dict(self)) + sum(group.nbytes for group in groups)


def _work(tasks: Sequence[Task], n_alike: int, token: Path | None) -> Outcomes:
    """A worker that sees the client's `token` shares its folder, and stores the results itself."""
    from distributed import get_worker

    if token is not None and not token.exists():
        tasks = [task._replace(path=None) for task in tasks]
    worker = get_worker()
    limit = worker.memory_manager.memory_limit
    with jax.enable_x64(True):
        return Outcomes(fit_tasks(tasks, n_alike, limit and limit / worker.state.nthreads))


@contextmanager
def connected(client: Any) -> Iterator[Any]:
    """The client itself, or one for a scheduler's address."""
    if not isinstance(client, str):
        yield client
        return
    try:
        import distributed
    except ImportError:
        raise InputError('A cluster needs Dask: in a clone of the project, pip install ".[dask]".') from None
    try:
        own = distributed.Client(client, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(f"No Dask scheduler answers at {client} ({error}). Check the address.") from None
    with own:
        yield own


def worker_capacities(client: Any, chains: int) -> list[int]:
    """How many data sets each worker wants at once. A cluster that has yet to start its workers counts as one."""
    answers = client.run(sets_at_once, chains, on_error="ignore")
    return list(answers.values()) or [1]


def fit_on_cluster(client: Any, buckets: Sequence[tuple[list[Task], int]]) -> Iterator[tuple[str, Outcome]]:
    """As `fit_tasks` for each bucket. Every worker gets a share, which it packs to suit its own devices."""
    import distributed

    first = buckets[0][0][0]
    capacities = worker_capacities(client, first.settings.chains)
    token = None if first.path is None else first.path.with_name(f".{uuid.uuid4().hex}.tmp")
    sent: dict[Any, list[Task]] = {}
    try:
        if token is not None:
            token.touch()
        for tasks, n_alike in buckets:
            size = min(max(capacities), -(-len(tasks) // len(capacities)))
            for at in range(0, len(tasks), size):
                sent[client.submit(_work, tasks[at : at + size], n_alike, token, pure=False)] = tasks[
                    at : at + size
                ]
        while sent:
            for future in distributed.wait(list(sent), return_when="FIRST_COMPLETED").done:
                paths = {task.name: task.path for task in sent.pop(future)}
                try:
                    outcomes = future.result()
                except Exception as error:
                    outcomes = dict.fromkeys(paths, SamplingError(f"The cluster could not run it: {error!r}"))
                yield from ((name, stored(outcome, paths[name])) for name, outcome in outcomes.items())
    finally:
        client.cancel(list(sent))
        if token is not None:
            token.unlink(missing_ok=True)
