"""LAPACK's threads, and large batched calls to it, hold nothing up when the cores are busy."""

import os
import subprocess
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from threadpoolctl import ThreadpoolController

import mfdlm_jax as mf
from mfdlm_jax.analysis import draws
from mfdlm_jax.inference.starts.principal import first_guesses
from mfdlm_jax.runtime import tailoring
from mfdlm_jax.runtime.rewriting import rewritten
from tests.support.handmade import handmade
from tests.support.simulators import small_data, small_model

CODE = """
import jax, jax.numpy as jnp, numpy as np
from mfdlm_jax.runtime.threads import in_threads
from mfdlm_jax.runtime.compiler import cached, compile_program
from mfdlm_jax.runtime.threads import cores

def work(matrices):
    return jax.lax.fori_loop(0, 300, lambda _, total: total + jnp.linalg.inv(matrices + total * 0).mean(), 0.0)

matrices = np.tile(np.eye(24), (64, 1, 1))
with jax.enable_x64(True):
    program = cached("work", lambda: compile_program(work, matrices))
print(*{round(total, 6) for total in in_threads(lambda _: float(program(matrices)), range(4 * cores()))})
"""


@pytest.mark.parametrize("pool", [{}, {"PJRT_NPROC": "6"}], ids=["default", "larger"])
def test_concurrent_programs_do_not_deadlock(pool):
    options = {"env": os.environ | pool, "capture_output": True, "text": True, "timeout": 300}
    assert subprocess.run([sys.executable, "-c", CODE], check=True, **options).stdout.strip() == "12.5"


@pytest.mark.parametrize(("shape", "cut"), [((300, 300), False), ((6, 24, 24), False), ((65, 24, 24), True)])
def test_only_large_batches_are_cut_and_the_result_is_the_same(shape, cut, rng, x64):
    matrices = np.eye(shape[-1]) + 0.02 * rng.normal(size=shape)
    pieces = rewritten(jnp.linalg.inv, tailoring._on_one_thread)
    assert ("scan" in str(jax.make_jaxpr(pieces)(matrices)).split("lu_pivots_to_permutation")[0]) == cut
    np.testing.assert_allclose(pieces(matrices), np.linalg.inv(matrices), atol=1e-10)


@pytest.mark.slow
@pytest.mark.ci
def test_large_batches_finish_on_two_cpu_devices(real_data):
    code = """
import numpyro; numpyro.set_host_device_count(2)
import mfdlm_jax as mf
from benchmarks.cases import case
fit = mf.fit(*case("economies", "paper"), method="paper", smoother="parallel", warmup=20, draws=20)
print(fit["noise_sd"].shape)
"""
    options = {"capture_output": True, "text": True, "timeout": 400, "cwd": Path(__file__).parents[2]}
    assert subprocess.run([sys.executable, "-c", code], check=True, **options).stdout.strip() == "(4, 20, 4)"


def test_the_preparation_of_a_fit_starts_no_threads_in_lapack(monkeypatch):
    """On a busy machine they would wait for each other, and a second's work would take ten."""
    blas, svd, seen = ThreadpoolController().select(user_api="blas"), np.linalg.svd, []

    def watched(*arguments, **options):
        seen.append({library["num_threads"] for library in blas.info()})
        return svd(*arguments, **options)

    data = small_data()
    monkeypatch.setattr(np.linalg, "svd", watched)
    with blas.limit(limits=2), jax.enable_x64(True):
        first_guesses(mf.auto(data, quiet=True).bind(data), "svd", 0, 1)
        np.linalg.svd(np.eye(2))
    assert len(seen) > 3 and seen == [{1}] * (len(seen) - 1) + [{2}]


def test_the_programs_of_updates_and_forecasts_start_no_threads_in_lapack(monkeypatch):
    """Beside another process, a backtest's updates would take a hundred times as long."""
    blas, compiled, seen = ThreadpoolController().select(user_api="blas"), draws._program, []

    def watched(*arguments):
        def run(*values):
            seen.append({library["num_threads"] for library in blas.info()})
            return compiled(*arguments)(*values)

        return run

    data = small_data(n_times=42)
    fit = handmade(small_model(), data.select(end=data.time[39]))
    monkeypatch.setattr(draws, "_program", watched)
    with blas.limit(limits=2):
        fit.update(data.select(start=data.time[40]), draws=8).forecast(1, draws=8)
    assert len(seen) > 1 and seen == [{1}] * len(seen)
