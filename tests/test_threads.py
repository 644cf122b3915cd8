"""Programs with large batched LAPACK calls finish when several run at once."""

import subprocess
import sys

import jax
import jax.numpy as jnp
import pytest

from mfdlm_jax.threads import waits_on_pool

CODE = """
import sys, jax, jax.numpy as jnp, numpy as np
if sys.argv[1] == "started":
    jax.devices()
from mfdlm_jax.inference.lanes import in_threads
from mfdlm_jax.programs import cached, compile_program
from mfdlm_jax.threads import cores, start_with_spare_threads

start_with_spare_threads()

def work(matrices):
    return jax.lax.fori_loop(0, 300, lambda _, total: total + jnp.linalg.inv(matrices + total * 0).mean(), 0.0)

matrices = np.tile(np.eye(24), (64, 1, 1))
with jax.enable_x64(True):
    program = cached("work", lambda: compile_program(work, matrices))
print(*{round(total, 6) for total in in_threads(lambda _: float(program(matrices)), range(4 * cores()))})
"""


@pytest.mark.parametrize("backend", ["started", "fresh"])
def test_concurrent_programs_do_not_deadlock(backend):
    command = [sys.executable, "-c", CODE, backend]
    assert (
        subprocess.run(command, capture_output=True, text=True, check=True, timeout=300).stdout.strip()
        == "12.5"
    )


@pytest.mark.parametrize(
    ("shape", "waits"), [((300, 300), False), ((6, 24, 24), False), ((64, 24, 24), True)]
)
def test_only_large_batches_are_held_back(shape, waits):
    assert (
        waits_on_pool(jax.jit(jnp.linalg.inv).lower(jax.ShapeDtypeStruct(shape, "float32")).as_text())
        == waits
    )
