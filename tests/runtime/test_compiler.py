"""Programs on which XLA's options have gone wrong."""

import subprocess
import sys

# In a process of its own, which ends itself before a runaway compiler has taken the machine's memory.
PRODUCT = """
import os, threading, time
import jax, numpy as np, psutil
from mfdlm_jax.runtime.compiler import compile_program

def watch():
    while psutil.Process().memory_info().rss < 1.5e9:
        time.sleep(0.05)
    os._exit(1)

threading.Thread(target=watch, daemon=True).start()
left, right = np.ones((20, 17)), np.ones((17, 12))
with jax.enable_x64(True):
    print(compile_program(lambda a, b: a @ b, left, right)(left, right).sum())
"""


def test_a_product_of_the_size_that_hangs_with_512_bit_vectors_compiles():
    """20 points, 17 splines, and 6 factors of 2 outcomes. Only a processor with AVX-512 can fail this."""
    output = subprocess.check_output([sys.executable, "-c", PRODUCT], timeout=300)
    assert float(output) == 20 * 17 * 12
