"""Packs waste few lanes, fit their devices, and lose nothing when a device runs out of memory."""

import subprocess
import sys
from pathlib import Path

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from mfdlm_jax.inference.driver.packing import Shape, plan


@settings(derandomize=True, max_examples=500, deadline=None)
@given(st.integers(1, 3000), st.integers(1, 12), st.integers(1, 4096), st.integers(1, 8))
def test_a_plan_fits_and_pads_little(n_sets, chains, most, devices):
    shape, lanes = plan(n_sets, chains, most, devices), n_sets * chains
    assert shape.rows * shape.columns <= most and shape.devices <= devices and chains % shape.columns == 0
    assert -(-lanes // shape.lanes) * shape.lanes <= 1.25 * lanes


def test_packs_are_large_and_chains_share_their_data():
    assert plan(1000, 4, 4096, 1) == Shape(1000, 4, 1)
    assert plan(1000, 4, 1500, 2) == Shape(250, 4, 2)
    assert plan(1, 4, 4096, 2) == Shape(1, 2, 2)


CODE = """
import os, jax, xarray as xr, mfdlm_jax as mf
jax.config.update("jax_num_cpu_devices", 2)
from mfdlm_jax.inference.driver import lanes
from mfdlm_jax.runtime.memory import program_memory
from tests.support.simulators import small_data, small_model

call, calls, fail_at = lanes.Runner._call, [], None

def watched(runner, pack, counts):
    calls.append((runner.shape, program_memory(runner.program)))
    if len(calls) == fail_at:
        raise jax.errors.JaxRuntimeError("RESOURCE_EXHAUSTED: Out of memory while trying to allocate")
    return call(runner, pack, counts)

def fits():
    calls.clear()
    data = [small_data(seed, missing=0.1) for seed in range(4)]
    return mf.fit_batch(small_model(), data, method="paper", chains=2, warmup=4, draws=20, progress=False)

lanes.Runner._call = watched
whole = fits()
((shape, needed),) = set(calls)
assert shape == (2, 2, 2)

fail_at = 3
halved = fits()
assert calls[2][0] == shape and calls[-1][0] == (1, 2, 2)

fail_at, os.environ["MFDLM_DEVICE_MB"] = None, str(0.9 * needed / 1e6)
limited = fits()
assert all(own.lanes < shape.lanes and size <= 0.9 * needed for own, size in calls)
for name in whole:
    for other in (halved, limited):
        xr.testing.assert_allclose(other[name].posterior, whole[name].posterior, rtol=1e-6, atol=1e-7)
"""


@pytest.mark.slow
@pytest.mark.ci
def test_packs_shrink_to_a_limit_and_after_running_out_with_the_same_draws():
    subprocess.run([sys.executable, "-W", "ignore", "-c", CODE], check=True, cwd=Path(__file__).parents[3])
