"""What all tests share: a cache of compiled programs for the session, and the real data."""

import gc
import os
import shutil
import signal
import tempfile
from pathlib import Path

import numpy as np
import pytest


def pytest_configure(config):
    # Workers and command-line subprocesses inherit the folder, so that each program compiles once.
    if "JAX_COMPILATION_CACHE_DIR" not in os.environ:
        folder = os.environ["JAX_COMPILATION_CACHE_DIR"] = tempfile.mkdtemp(prefix="mfdlm-tests-")
        config.add_cleanup(lambda: shutil.rmtree(folder, ignore_errors=True))
    os.environ.setdefault("MFDLM_CACHE", os.environ["JAX_COMPILATION_CACHE_DIR"])
    os.environ.setdefault("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0.3")
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    os.environ.setdefault("MPLBACKEND", "Agg")
    gc.set_threshold(100_000)  # Tracing makes many objects, and few cycles.


@pytest.fixture(scope="session")
def real_data():
    """The folder of real data sets."""
    if not os.environ.get("MFDLM_DATA"):
        pytest.skip("MFDLM_DATA does not name the folder of real data")
    return Path(os.environ["MFDLM_DATA"])


@pytest.fixture
def rng():
    return np.random.default_rng(0)


@pytest.fixture
def ctrl_c():
    """Let SIGINT interrupt this process and its children, even in a background job, which ignores it."""
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, before)


@pytest.fixture
def x64():
    """64-bit JAX, for tests that call kernels and blocks directly."""
    import jax

    with jax.enable_x64(True):
        yield
