"""Running chains in rounds, with progress, checkpoints and interruption between the rounds."""

import sys
import time
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field, replace
from typing import Any

import jax
import numpy as np
from tqdm.auto import tqdm

from mfdlm_jax.blocks.base import Params
from mfdlm_jax.errors import SamplingError
from mfdlm_jax.inference.driver import stopping
from mfdlm_jax.inference.driver.draws import Draws, Slot, no_denser, plan_storage
from mfdlm_jax.inference.driver.lanes import Lane, Records, Runner, arrangement
from mfdlm_jax.inference.driver.setup import Setup
from mfdlm_jax.inference.driver.tracking import Tracking
from mfdlm_jax.inference.settings import CHECKS, Settings
from mfdlm_jax.inference.starts.principal import first_guesses
from mfdlm_jax.inference.state import STEPS, ChainState
from mfdlm_jax.runtime.threads import in_threads, single_threaded_lapack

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
        sample([again], *arrangement(settings.chain_method, settings.chains))
        if again.error is not None:
            raise again.error
        self.states = [state._replace(sweep=state.sweep * 0 + sweeps_done) for state in again.states]

    def lanes(self) -> list[Lane]:
        problem = self.setup.bound.problem
        return [
            Lane(state, problem, np.array([self.settings.seed, chain]))
            for chain, state in enumerate(self.states)
        ]

    def receive(self, records: list[Records] | None, failures: Sequence[np.ndarray]) -> None:
        """Take in a round's results."""
        for chain, (step, sweep) in enumerate(failures):
            if step and self.error is None:
                self.error = SamplingError(
                    f"Chain {chain} produced a value that is not finite in the step for the {STEPS[step - 1]}, "
                    f"at sweep {sweep}. Look for curves without noise or with extreme values, and for fixed values "
                    "or priors far from the scale of the data; or try fewer factors or the default priors."
                )
        if records is None or self.error is not None:
            return
        unpadded = {name: (slice(None), *map(slice, slot.shape)) for name, slot in self.slots.items()}
        records = [
            ({name: values[name][own] for name, own in unpadded.items()}, stats) for values, stats in records
        ]
        if self.tracking is not None:
            # Thinning frees the numbers of draws, but their random keys must not serve twice.
            first = self.draws.count + CHECKS[-1] * self.settings.doublings
            for chain, (values, _) in enumerate(records):
                self.draws.put(self.draws.tracked, chain, self.tracking(values, chain, first))
        self.draws.append(records)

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
                name: site._replace(shape=self.slots[name].shape) for name, site in self.setup.layout.items()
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


def sample(
    jobs: Sequence[Job],
    width: int | None,
    sharded: bool,
    progress: bool = False,
    pause: Callable[[Callable[[], None]], None] | None = None,
) -> None:
    """Run jobs that share a setup and a number of chains to their end. Those that converge or fail leave.

    `pause` is called after each round with a function that brings the jobs' states up to date. They are also up to
    date when this returns or is interrupted: a round or a check is never left half done.
    """
    with _bar(jobs[0].settings, jobs[0].stage[0], progress) as bar, single_threaded_lapack():
        while active := [job for job in jobs if job.unfinished]:
            stage = min(job.stage for job in active)
            together = [job for job in active if job.stage == stage]
            bar.total = together[0].settings.sweeps
            _run_stage(together, width, sharded, bar, pause)
            # Interrupts reach the main thread only, and leaving the pool waits for the work in progress.
            with ThreadPoolExecutor(1) as pool:
                for job in together:
                    if job.unfinished:
                        pool.submit(job.review).result()


def _run_stage(
    jobs: Sequence[Job],
    width: int | None,
    sharded: bool,
    bar: tqdm,
    pause: Callable[[Callable[[], None]], None] | None,
) -> None:
    """Make the sweeps that the jobs' settings plan, unless all fail."""
    settings, chains, began = jobs[0].settings, jobs[0].settings.chains, time.perf_counter()
    runner = Runner(jobs[0].setup, [lane for job in jobs for lane in job.lanes()], width, sharded)
    done, size = int(jobs[0].states[0].sweep), 1
    for job in jobs:
        job.compile_time += time.perf_counter() - began

    def update_states() -> None:
        states = runner.states()
        for place, job in enumerate(jobs):
            job.states = states[place * chains : (place + 1) * chains]

    def one_round() -> None:
        nonlocal done, size
        began, warming = time.perf_counter(), done < settings.warmup
        kept = min(max(size // settings.thin, 1), runner.capacity, (settings.sweeps - done) // settings.thin)
        records, thin = (1, min(size, settings.warmup - done)) if warming else (kept, settings.thin)
        with jax.enable_x64(True):
            results, failures = runner.advance(records, thin, settings.warmup), runner.failures()
            for place, job in enumerate(jobs):
                own = slice(place * chains, (place + 1) * chains)
                job.receive(None if warming else results[own], failures[own])
        seconds, done = time.perf_counter() - began, done + records * thin
        size = int(np.clip(records * thin * _ROUND_SECONDS / seconds, 1, 16 * records * thin + size))
        for job in jobs:
            job.sampling_time += seconds / len(jobs)

    try:
        with ThreadPoolExecutor(1) as pool:
            while done < settings.sweeps and not all(job.error for job in jobs):
                pool.submit(one_round).result()
                sampling = "sampling to the next check" if settings.open_ended else "sampling"
                bar.set_postfix_str("warm-up" if done < settings.warmup else sampling, refresh=False)
                bar.update(done - bar.n)
                goes_on = done < settings.sweeps or settings.open_ended
                if pause is not None and goes_on and not any(job.error for job in jobs):
                    pause(update_states)
    finally:
        update_states()
