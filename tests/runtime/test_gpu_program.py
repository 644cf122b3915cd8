"""What XLA makes of the sweep for an A100. These run where its compiler is installed: `make gpu-program`."""

import importlib.util

import pytest

from benchmarks import cases
from benchmarks.gpu_program import compiled_sweep, count
from tests.support.catalogue import CASES

pytestmark = [
    pytest.mark.slow,
    pytest.mark.skipif(
        not importlib.util.find_spec("jax_cuda13_plugin"), reason="needs the extra gpu-compiler"
    ),
]


def test_the_four_economies_make_few_launches_and_never_wait_for_the_host(real_data):
    counts = count(compiled_sweep(*cases.case("economies"), 256).as_text())
    assert counts.fusions <= 700 and counts.library_calls <= 30
    assert counts.library_calls_in_loops == counts.open_ended_loops == counts.unordered_sums == 0


@pytest.mark.parametrize("name", CASES)
def test_every_block_compiles_and_sums_in_a_fixed_order(name):
    assert count(compiled_sweep(*CASES[name]()[:2], 8).as_text()).unordered_sums == 0
