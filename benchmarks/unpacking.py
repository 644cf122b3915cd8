"""The host's work on each kept draw of a large pack, in this checkout or in the first release.

The device's program is replaced by one that returns at once, so the time that is left is the host's.
The draws take 12 GB.
"""

import time
from dataclasses import replace
from importlib import import_module
from typing import Any
from unittest import mock

import jax
import jax.numpy as jnp

N_SETS, CHAINS, DRAWS = 1024, 4, 1000
#: When a stand-in was called. The first release keeps its programs from one run to the next.
_moments: list[float] = []


def _timed(result: Any) -> Any:
    return lambda *_: _moments.append(time.perf_counter()) or result


def _idle_program(function: Any, *arguments: Any, **_: Any) -> Any:
    shapes = jax.eval_shape(function, *arguments)
    return _timed(jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), shapes))


def milliseconds(driver: str, model: Any, data: Any) -> float:
    """For one draw of all lanes: from the first call of the program until the chains' last states are asked for.

    Args:
        driver: The package that holds the modules `run` and `lanes`.
    """
    draws, lanes, run, setup = (
        import_module(f"{driver}.{name}") for name in ("draws", "lanes", "run", "setup")
    )
    _moments.clear()
    stand_ins = {"compile_program": _idle_program, "program_memory": lambda program: 0}
    with (
        jax.enable_x64(True),
        mock.patch.multiple(lanes, create=True, **stand_ins),
        mock.patch.object(lanes.Runner, "states", _timed([])),
    ):
        settings = run.Settings(chains=CHAINS, warmup=0, draws=DRAWS)
        prepared = setup.prepare(model.bind(data), settings)
        first = run.Job(prepared, settings, draws.plan_storage(prepared.layout, prepared.bound, settings))
        first.start()
        jobs = [replace(first) for _ in range(N_SETS)]
        if hasattr(run, "_Stage"):
            stage = run._Stage(jobs, run.packing_for("vectorized", N_SETS))
            while stage.done < DRAWS:
                stage.one_round()
            stage.catch_up()
        else:
            run.sample(jobs, N_SETS * CHAINS, False)
    assert jobs[-1].draws.count == DRAWS
    return 1e3 * (_moments[-1] - _moments[0]) / DRAWS
