"""Programs on disk: found again when all is the same, and never when anything differs or is damaged."""

import os
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import jax.numpy as jnp
import numpy as np
import pytest

import mfdlm_jax as mf
from mfdlm_jax.inference.driver import buckets, setup
from mfdlm_jax.inference.settings import Settings
from mfdlm_jax.model.specification import fingerprint
from mfdlm_jax.runtime import cache, compiler
from tests.support.simulators import small_data

X = np.array([[4.0, 2.0], [2.0, 10.0]], np.float32)


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.setenv("MFDLM_CACHE", str(tmp_path))
    return tmp_path


def in_new_process(function, *arguments, identity=None):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(compiler, "_kept", type(compiler._kept)())
        return np.asarray(compiler.compile_program(function, *arguments, identity=identity)(*arguments))


def untraceable(_):
    raise LookupError("traced")


def test_a_program_is_found_without_tracing():
    in_new_process(jnp.linalg.cholesky, X, identity="root")
    np.testing.assert_allclose(in_new_process(untraceable, X, identity="root"), [[2, 0], [1, 3]])


@pytest.mark.parametrize("change", ["source", "flags", "cut", "flipped", "swapped", "off", "shared"])
def test_a_stale_or_damaged_entry_is_not_used(change, folder, monkeypatch):
    in_new_process(jnp.negative, X, identity="one")
    (path,) = folder.iterdir()
    whole = path.read_bytes()
    if change == "source":
        monkeypatch.setattr(cache, "_SOURCE_AT_IMPORT", b"another version")
    elif change == "flags":
        monkeypatch.setenv("XLA_FLAGS", "--xla_cpu_enable_fast_math=false")
    elif change == "off":
        monkeypatch.setenv("MFDLM_CACHE", "")
    elif change == "shared":
        folder.chmod(0o777)
    elif change == "swapped":
        in_new_process(jnp.square, X, identity="other")
        (other,) = set(folder.iterdir()) - {path}
        other.replace(path)
    else:
        path.write_bytes(
            whole[:-50] if change == "cut" else whole[:900] + bytes([whole[900] ^ 1]) + whole[901:]
        )
    with pytest.raises(LookupError):
        in_new_process(untraceable, X, identity="one")
    np.testing.assert_array_equal(in_new_process(jnp.negative, X, identity="one"), -X)


def test_a_users_block_is_known_by_what_it_computes(folder):
    class Own(mf.Dynamics):
        pass

    identity = fingerprint(mf.MFDLM(dynamics=Own()))
    for factor in (2.0, 3.0, 2.0):
        result = in_new_process(lambda x, factor=factor: factor * x, X, identity=identity)
        np.testing.assert_array_equal(result, factor * X)
    assert len(list(folder.iterdir())) == 2


def test_programs_that_read_different_arguments_are_told_apart():
    np.testing.assert_array_equal(in_new_process(lambda a, b: -a, X, 2 * X), -X)
    np.testing.assert_array_equal(in_new_process(lambda a, b: -b, X, 2 * X), -2 * X)


def test_readers_see_whole_entries_while_others_write():
    def visit(number):
        cache.write("same", bytes([number]) * 300_000)
        return cache.read("same")

    with ThreadPoolExecutor(4) as pool:
        assert all(value == value[:1] * 300_000 for value in pool.map(visit, range(24)))


def test_the_least_recently_used_go_at_the_limit(folder, monkeypatch):
    monkeypatch.setenv("MFDLM_CACHE_MB", "1")
    (folder / "notes.txt").write_text("not ours")
    for age, name in enumerate("abc"):
        cache.write(name, bytes(300_000))
        os.utime(cache._path(name), (age, age))
    cache.read("a")
    cache.write("d", bytes(300_000))
    assert [name for name in "abcd" if cache.read(name)] == ["a", "c", "d"]
    assert (folder / "notes.txt").exists()


def test_a_few_more_rows_share_a_program(x64):
    def identity(n_times):
        bound = mf.MFDLM(mf.NelsonSiegel()).bind(small_data(n_times=n_times))
        padded = buckets.pad_to(bound, buckets.standard_length(bound, Settings()))
        return setup.prepare(padded, Settings()).identity

    assert identity(180) == identity(183) == identity(192) != identity(193)


def test_new_processes_can_run_it_beside_jaxs_own_cache(folder):
    script = (
        "import jax.numpy as jnp, numpy as np; from mfdlm_jax.runtime.compiler import compile_program as build;"
        "x = np.eye(2); print(build(lambda x: jnp.linalg.cholesky(4 * x @ x), x, identity='root')(x).sum())"
    )
    theirs = {
        "JAX_COMPILATION_CACHE_DIR": str(folder / "jax"),
        "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0",
    }
    for ours in "abba":
        environment = os.environ | theirs | {"MFDLM_CACHE": str(folder / ours)}
        assert float(subprocess.check_output([sys.executable, "-c", script], env=environment)) == 4
