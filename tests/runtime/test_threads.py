"""Programs with large batched LAPACK calls finish when several run at once."""

import os
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from mfdlm_jax.kernels.matrices import inverse_root
from mfdlm_jax.runtime.threads import waits_on_pool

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


@pytest.mark.parametrize(
    ("shape", "waits"), [((300, 300), False), ((6, 24, 24), False), ((64, 24, 24), True)]
)
def test_only_large_batches_are_held_back(shape, waits):
    assert (
        waits_on_pool(jax.jit(jnp.linalg.inv).lower(jax.ShapeDtypeStruct(shape, "float32")).as_text())
        == waits
    )


def test_vmapped_factorisations_need_no_holding_back():
    half = np.random.default_rng(0).normal(size=(9, 5, 24, 48)).astype("float32")
    blocks = half @ half.mT
    lowered = jax.jit(jax.vmap(inverse_root)).lower(blocks)
    assert not waits_on_pool(lowered.as_text())
    np.testing.assert_allclose(
        lowered.compile()(blocks), np.linalg.inv(np.linalg.cholesky(blocks)), atol=1e-4
    )
