"""Clocks, and chains that are ready to be timed."""

import time
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

import mfdlm_jax as mf
from mfdlm_jax.inference.driver import draws, lanes, run, setup
from mfdlm_jax.inference.driver.packing import packing_for
from mfdlm_jax.inference.settings import Settings
from mfdlm_jax.runtime import threads


def seconds(function: Callable[[], Any]) -> float:
    began = time.perf_counter()
    jax.block_until_ready(function())
    return time.perf_counter() - began


def interleaved(functions: dict[str, Callable[[], Any]], rounds: int = 9) -> dict[str, float]:
    """Median seconds of each function. Taking turns exposes all of them to the same disturbances."""
    times = [[seconds(function) for function in functions.values()] for _ in range(rounds + 1)]
    return dict(zip(functions, np.median(times[1:], axis=0).tolist(), strict=True))


class Chains:
    """Compiled chains, past a short warm-up. `compile_seconds` includes tracing and start values."""

    def __init__(self, model: mf.MFDLM, data: mf.Curves, warmup: int = 0, **options: Any) -> None:
        began, self.settings = (
            time.perf_counter(),
            Settings(**{"chains": 1, "draws": 1, "warmup": warmup} | options),
        )
        self.setup = setup.prepare(model.bind(data), self.settings)
        job = run.Job(
            self.setup, self.settings, draws.plan_storage(self.setup.layout, self.setup.bound, self.settings)
        )
        job.start()
        self.runner = lanes.Runner(self.setup, job.lanes(), self.settings.chains, packing_for("auto"))
        self.compile_seconds = time.perf_counter() - began
        if self.settings.method != "nuts":
            self.sweep(max(warmup, 1))

    def sweep(self, count: int) -> None:
        with threads.single_threaded_lapack():
            self.runner.advance(1, count, self.settings.warmup)
        if any(step for step, _ in self.runner.failures()):
            raise RuntimeError("a chain failed")

    def working_megabytes(self) -> float:
        """The compiled program's arguments and scratch space."""
        analysis = self.runner.program.memory_analysis()
        return (analysis.argument_size_in_bytes + analysis.temp_size_in_bytes) * len(self.runner.packs) / 1e6
