"""Running chains in rounds, with progress, checkpoints and interruption between the rounds."""

import sys
import time
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass, field, replace
from itertools import islice
from typing import Any

import jax
import numpy as np
from tqdm.auto import tqdm

from mfdlm_jax.blocks.base import Params
from mfdlm_jax.errors import SamplingError
from mfdlm_jax.inference.driver import stopping
from mfdlm_jax.inference.driver.draws import Draws, Slot, no_denser, plan_storage
from mfdlm_jax.inference.driver.lanes import Lane, Records, Runner
from mfdlm_jax.inference.driver.packing import Packing, packing_for
from mfdlm_jax.inference.driver.setup import Setup
from mfdlm_jax.inference.driver.tracking import Tracking
from mfdlm_jax.inference.settings import CHECKS, Settings
from mfdlm_jax.inference.starts.principal import first_guesses
from mfdlm_jax.inference.state import STEPS, ChainState
from mfdlm_jax.runtime import backend
from mfdlm_jax.runtime.threads import cores, in_threads, single_threaded_lapack

_ROUND_SECONDS = 1.0


@dataclass
class Job:
    """The chains of one data set, and what they have produced."""

    setup: Setup
    settings: Settings
    slots: dict[str, Slot]
    tracking: Tracking | None = None
    states: list[ChainState] = field(default_factory=list)
    sampling_time: float = 0.0
    compile_time: float = 0.0
    error: SamplingError | None = None

    def __post_init__(self) -> None:
        self.draws = Draws(self.slots, self.settings.chains, self.settings.draws)

    def start(self) -> None:
        """Put every chain at its start values."""
        bound, settings = self.setup.bound, self.settings
        guesses = first_guesses(
            bound, settings.init, settings.seed, settings.chains, settings.method == "paper"
        )

        def first(guess: Any) -> ChainState:
            return jax.tree.map(np.asarray, self.setup.first_state(guess, bound.problem))

        self.states = in_threads(first, guesses) if self.setup.polish else [first(guess) for guess in guesses]

    def warm_up_from(self, last: list[Params], sweeps_done: int) -> None:
        """Adapt anew from a draw of each chain, and then go on as if `sweeps_done` sweeps had been made."""
        # Another seed, or the warm-up would use the random numbers of the first one again.
        settings = replace(self.settings, draws=1, thin=1, seed=self.settings.seed ^ 1, auto_draws=False)
        again = Job(self.setup, settings, self.slots, states=[self.setup.state_at(params) for params in last])
        sample(again)
        if again.error is not None:
            raise again.error
        self.states = [state._replace(sweep=state.sweep * 0 + sweeps_done) for state in again.states]

    def lanes(self) -> list[Lane]:
        problem = self.setup.bound.problem
        return [
            Lane(state, problem, np.array([self.settings.seed, chain]))
            for chain, state in enumerate(self.states)
        ]

    def fail(self, chain: int, step: int, sweep: int) -> None:
        self.error = self.error or SamplingError(
            f"Chain {chain} produced a value that is not finite in the step for the {STEPS[step - 1]}, "
            f"at sweep {sweep}. Look for curves without noise or with extreme values, and for fixed values "
            "or priors far from the scale of the data; or try fewer factors or the default priors. Under a noise "
            "whose scale varies, curves that are constant, copied or interpolated must be left missing."
        )

    def receive(self, records: Records, lanes: slice) -> None:
        """Take in the draws of these lanes, less any padding."""
        values = {
            name: records[0][name][lanes, :, *map(slice, slot.shape)] for name, slot in self.slots.items()
        }
        if self.tracking is not None:
            # Thinning frees the numbers of draws, but their random keys must not serve twice.
            first = self.draws.count + CHECKS[-1] * self.settings.doublings
            self.draws.put(self.draws.tracked, self.tracking(values, first))
        self.draws.append((values, {name: value[lanes] for name, value in records[1].items()}))

    @property
    def stage(self) -> tuple[int, int, int, int]:
        """The sweeps done and what is planned. Jobs at the same stage can run together."""
        return int(self.states[0].sweep), self.settings.warmup, self.settings.draws, self.settings.thin

    @property
    def unfinished(self) -> bool:
        return self.error is None and (self.settings.open_ended or self.stage[0] < self.settings.sweeps)

    def review(self) -> None:
        """At a check of `draws="auto"`: stop, or make room for the draws up to the next one."""
        began, before = time.perf_counter(), self.settings
        settings = stopping.review(self.setup, before, self.draws)
        if not settings.stopped:
            # A batch may have padded the series; the slots have their own length.
            layout = {
                name: self.setup.layout[name]._replace(shape=slot.shape) for name, slot in self.slots.items()
            }
            self.slots = no_denser(plan_storage(layout, self.setup.bound, settings), self.slots)
            draws = Draws(self.slots, settings.chains, settings.draws)
            if settings.restarts == before.restarts:
                draws.take_from(self.draws, settings.thin // before.thin)
            self.draws = draws
        self.settings = settings
        self.sampling_time += time.perf_counter() - began


def _bar(settings: Settings, done: int, shown: bool) -> tqdm:
    interval = 0.2 if sys.stderr.isatty() or "ipykernel" in sys.modules else 10.0
    chains = f"{settings.chains} chain{'s' * (settings.chains > 1)}"
    return tqdm(
        total=settings.sweeps,
        initial=done,
        desc=chains,
        unit=" sweeps",
        disable=not shown,
        mininterval=interval,
    )


#: Called after each round with a function that brings the jobs' states and draws up to date.
Pause = Callable[[Callable[[], None]], None]


def sample(job: Job, progress: bool = False, pause: Pause | None = None) -> None:
    """Run a job to its end. It is up to date even if this is interrupted: no round or check is left half done."""
    packing = packing_for(job.settings.chain_method)
    with _bar(job.settings, job.stage[0], progress) as bar:
        while job.unfinished:
            bar.total = job.settings.sweeps
            _run_stage([job], packing, bar, pause)


def sample_all(jobs: Iterable[Job], packing: Packing, together: int, most_held: int) -> Iterator[Job]:
    """Run jobs that share a setup and a number of chains, and yield each as it ends, converges or fails.

    They run `together` at a time. Those that have to go on wait for others at the same stage, so that packs stay full.
    """
    waiting, held = iter(jobs), list[Job]()
    while True:
        stages = Counter(job.stage for job in held)
        full = [stage for stage, count in stages.items() if count >= together]
        if not full and (new := list(islice(waiting, min(together, most_held - len(held))))):
            held += new
            continue
        if not held:
            return
        stage = min(full or stages)
        _run_stage([job for job in held if job.stage == stage][:together], packing, tqdm(disable=True), None)
        yield from (job for job in held if not job.unfinished)
        held = [job for job in held if job.unfinished]


def _run_stage(jobs: Sequence[Job], packing: Packing, bar: tqdm, pause: Pause | None) -> None:
    """Make the sweeps that the jobs' settings plan, unless all fail, and then any check."""
    # Interrupts reach the main thread only, and leaving a pool waits for the work in progress.
    with single_threaded_lapack(), ThreadPoolExecutor(1) as pool:
        stage = _Stage(jobs, packing)
        run = backend.in_any_thread
        try:
            while stage.done < stage.settings.sweeps and not all(job.error for job in jobs):
                pool.submit(run(stage.one_round)).result()
                sampling = "sampling to the next check" if stage.settings.open_ended else "sampling"
                bar.set_postfix_str(
                    "warm-up" if stage.done < stage.settings.warmup else sampling, refresh=False
                )
                bar.update(stage.done - bar.n)
                goes_on = stage.done < stage.settings.sweeps or stage.settings.open_ended
                if pause is not None and goes_on and not any(job.error for job in jobs):
                    pause(stage.catch_up)
        finally:
            pool.submit(run(stage.catch_up)).result()
            stage.host.shutdown()
        pool.submit(run(in_threads), Job.review, [job for job in jobs if job.unfinished]).result()


class _Stage:
    """Rounds of sweeps. The host takes in one round's draws while the device makes the next."""

    def __init__(self, jobs: Sequence[Job], packing: Packing) -> None:
        self.jobs, self.settings, began = jobs, jobs[0].settings, time.perf_counter()
        chains = self.settings.chains
        self.places = [slice(place * chains, (place + 1) * chains) for place in range(len(jobs))]
        self.runner = Runner(jobs[0].setup, [lane for job in jobs for lane in job.lanes()], chains, packing)
        self.done, self.size = jobs[0].stage[0], 1
        self.host = ThreadPoolExecutor(1)
        self.receiving: Future = self.host.submit(lambda: None)
        for job in jobs:
            job.compile_time += time.perf_counter() - began

    def _receive(self, fetch: Callable[[], Records]) -> None:
        records = fetch()
        healthy = [(job, own) for job, own in zip(self.jobs, self.places, strict=True) if job.error is None]

        def receive_share(first: int) -> None:
            for job, own in healthy[first :: cores()]:
                job.receive(records, own)

        # Most of this is copying into new memory, which releases the interpreter lock.
        in_threads(receive_share, range(min(cores(), len(healthy))))

    def one_round(self) -> None:
        settings, began = self.settings, time.perf_counter()
        warming = self.done < settings.warmup
        kept = min(max(self.size // settings.thin, 1), (settings.sweeps - self.done) // settings.thin)
        records, thin = (1, min(self.size, settings.warmup - self.done)) if warming else (kept, settings.thin)
        records, fetch = self.runner.advance(records, thin, settings.warmup)
        self.done += records * thin
        self.receiving.result()
        failures = self.runner.failures()
        for lane in np.flatnonzero(failures[:, 0]).tolist():
            self.jobs[lane // settings.chains].fail(lane % settings.chains, *failures[lane])
        if not warming:
            self.receiving = self.host.submit(backend.in_any_thread(self._receive), fetch)
        seconds = time.perf_counter() - began
        self.size = int(
            np.clip(records * thin * _ROUND_SECONDS / seconds, 1, 16 * records * thin + self.size)
        )
        for job in self.jobs:
            job.sampling_time += seconds / len(self.jobs)

    def catch_up(self) -> None:
        self.receiving.result()
        states = self.runner.states()
        for job, own in zip(self.jobs, self.places, strict=True):
            job.states = states[own]
