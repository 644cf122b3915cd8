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
from mfdlm_jax.inference.driver.draws import Draws, Slot
from mfdlm_jax.inference.driver.lanes import Lane, Records, Runner, arrangement
from mfdlm_jax.inference.driver.setup import Setup
from mfdlm_jax.inference.driver.tracking import Tracking
from mfdlm_jax.inference.settings import Settings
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
            padding = [(0, 0), (0, bound.problem.frame.n_times - guess.factors.shape[1]), (0, 0), (0, 0)]
            guess = guess._replace(factors=np.pad(guess.factors, padding, mode="reflect"))
            return jax.tree.map(np.asarray, self.setup.first_state(guess, bound.problem))

        self.states = in_threads(first, guesses) if self.setup.polish else [first(guess) for guess in guesses]

    def warm_up_from(self, last: list[Params], sweeps_done: int) -> None:
        """Adapt anew from a draw of each chain, and then go on as if `sweeps_done` sweeps had been made."""
        # Another seed, or the warm-up would use the random numbers of the first one again.
        settings = replace(self.settings, draws=1, thin=1, seed=self.settings.seed ^ 1)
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
        if records is not None and self.error is None:
            for chain, (values, _) in enumerate(records if self.tracking is not None else ()):
                self.draws.put(self.draws.tracked, chain, self.tracking(values, chain, self.draws.count))  # type: ignore[misc]
            self.draws.append(records)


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
    """Run jobs that share a setup and settings to their end, or until all have failed.

    `pause` is called after each round with a function that brings the jobs' states up to date. They are also up to
    date when this returns or is interrupted: a round is never left half done.
    """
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
        # Interrupts reach the main thread only, and leaving the pool waits for the round in progress.
        with _bar(settings, done, progress) as bar, single_threaded_lapack(), ThreadPoolExecutor(1) as pool:
            while done < settings.sweeps and not all(job.error for job in jobs):
                pool.submit(one_round).result()
                bar.set_postfix_str("warm-up" if done < settings.warmup else "sampling", refresh=False)
                bar.update(done - bar.n)
                if pause is not None and done < settings.sweeps and not any(job.error for job in jobs):
                    pause(update_states)
    finally:
        update_states()
