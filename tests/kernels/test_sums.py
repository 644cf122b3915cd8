"""Native sums and entrywise inverses against NumPy, and the compiler hints that they rest on."""

import jax
import numpy as np
import pytest

from mfdlm_jax.kernels import matrices, sums
from mfdlm_jax.runtime.compiler import compile_program
from mfdlm_jax.runtime.hints import once
from tests.kernels.reference import close, run


@pytest.mark.parametrize("backend", ["cpu", "gpu"])
def test_sums_broadcast_over_series_and_time(rng, monkeypatch, backend):
    monkeypatch.setattr(jax, "default_backend", lambda: backend)
    weight, x = rng.normal(size=(1, 5, 3)), rng.normal(size=(2, 5, 3))
    first, second = run(lambda *arrays: sums.total_of(lambda w, x: (w * x, w), *arrays), weight, x)
    close(first, (weight * x).sum((0, 1)))
    close(second, 2 * weight.sum((0, 1)))


@pytest.mark.parametrize("size", [1, 2, 6, 8, 9, 13])
def test_every_way_to_invert_agrees_with_lapack(rng, size):
    half = rng.normal(size=(3, size, size + 2))
    blocks = half @ half.mT
    inverse, root, pivots = (
        np.moveaxis(part, -1, 0) for part in run(matrices.invert, np.moveaxis(blocks, 0, -1))
    )
    factor = np.linalg.cholesky(blocks)
    close(inverse, np.linalg.inv(blocks), atol=1e-10)
    close(root, np.linalg.inv(factor), atol=1e-10)
    close(pivots, np.diagonal(factor, axis1=1, axis2=2) ** 2)


def test_a_stored_array_is_computed_once():
    def two_uses(x):
        shared = once(x * x)
        return shared + 1, shared - x

    assert compile_program(two_uses, np.ones(100)).as_text().count(" multiply(") == 1


def test_a_tiny_loop_may_store_arrays():
    def grow(x):
        return jax.lax.while_loop(lambda value: value < 100, lambda value: once(value * value) + value, x)

    assert compile_program(grow, np.float32(2))(np.float32(2)) == 1806
