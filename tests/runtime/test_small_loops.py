"""Loops over small arrays that are compiled as one function."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import mfdlm_jax as mf
from mfdlm_jax.kernels.curves import orthonormalise
from mfdlm_jax.kernels.matrices import inverse_root
from mfdlm_jax.runtime import compiler, small_loops
from mfdlm_jax.runtime.hints import once
from tests.support.simulators import small_data

pytestmark = pytest.mark.usefixtures("x64")


def looping(step):
    """`step` in a loop of unknown length, with an argument that XLA finds it does not need."""

    def function(matrix, spare, count):
        def body(_, matrix):
            return lax.select(np.ones(matrix.shape, bool), step(once(matrix)), spare)

        return lax.fori_loop(0, count, body, matrix)

    return function


def whitened(matrix):
    return jnp.tanh(matrix @ inverse_root(matrix.T @ matrix).T)


@pytest.mark.parametrize(
    ("step", "shape", "gathered"),
    [
        (whitened, (5, 3), True),
        (lambda matrix: jnp.sin(orthonormalise(matrix)[0] + 1), (5, 3), True),
        (lambda matrix: jnp.sin(jnp.linalg.qr(matrix)[0] + 1), (5, 3), False),
        (whitened, (5, 4), False),
        (whitened, (500, 3), False),
        (lambda matrix: jnp.sin(jnp.sort(matrix, axis=0)), (5, 3), False),
    ],
    ids=["small", "signs fixed", "signs left to LAPACK", "wide", "long", "sorting"],
)
def test_only_suitable_loops_become_one_function_and_none_changes(monkeypatch, rng, step, shape, gathered):
    monkeypatch.setattr(small_loops, "_FEWEST_OPERATIONS", 1)
    arguments = rng.normal(size=shape), rng.normal(size=shape), np.int32(3)
    program = compiler.compile_program(looping(step), *arguments)
    entry = program.as_text().split("ENTRY")[1]
    assert (" while(" not in entry) == gathered
    np.testing.assert_allclose(program(*arguments), jax.jit(looping(step))(*arguments), atol=1e-12)


@pytest.mark.parametrize("barriers", [True, False], ids=["barriers kept", "barriers dropped"])
def test_a_loop_may_start_from_a_large_constant_and_carry_an_empty_array(monkeypatch, rng, barriers):
    if not barriers:
        monkeypatch.setitem(compiler._CPU_OPTIONS, "xla_disable_hlo_passes", compiler._SKIPPED_PASSES)
    monkeypatch.setattr(small_loops, "_FEWEST_OPERATIONS", 1)
    monkeypatch.setattr(small_loops, "_SMALL_RESULT", 10_000)
    start = rng.normal(size=(60, 60))

    def function(empty, count):
        return lax.fori_loop(0, count, lambda _, carry: jax.tree.map(jnp.sin, carry), (start, empty))[0]

    arguments = np.zeros(0), np.int32(2)
    program = compiler.compile_program(function, *arguments)
    assert " while(" not in program.as_text().split("ENTRY")[1]
    np.testing.assert_allclose(program(*arguments), np.sin(np.sin(start)), atol=1e-12)


@pytest.mark.parametrize("method", ["gibbs", "nuts"])
def test_a_small_model_has_the_same_draws_either_way(monkeypatch, method):
    monkeypatch.setenv("MFDLM_CACHE", "")
    model, data = mf.MFDLM(mf.SplineLoadings(2, knots=2), mf.AR()), small_data()
    suits, verdicts = small_loops._suits, []

    def draws(decide):
        monkeypatch.setattr(small_loops, "_suits", decide)
        monkeypatch.setattr(compiler, "_kept", type(compiler._kept)())
        options = {"chains": 1, "warmup": 0, "draws": 4, "init": "svd", "progress": False}
        return mf.fit(model, data, method=method, **options)["factors"]

    gathered = draws(lambda params: verdicts.append(suits(params)) or verdicts[-1])
    assert any(verdicts)
    np.testing.assert_allclose(gathered, draws(lambda params: False), atol=1e-6)
