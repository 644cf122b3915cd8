"""Programs with large batched LAPACK calls finish when several run at once."""

import os
import subprocess
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from mfdlm_jax.runtime import tailoring
from mfdlm_jax.runtime.rewriting import rewritten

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
