"""What stands in for library calls on an accelerator, against NumPy and SciPy."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import linalg, special

from mfdlm_jax.runtime import backend, plain_algebra
from mfdlm_jax.runtime.tailoring import tailored

pytestmark = pytest.mark.usefixtures("x64")


def plainly(function, *arrays):
    with backend.targeting("gpu"):
        lowered = jax.jit(tailored(function)).lower(*arrays)
    assert not any(name in lowered.as_text() for name in ("custom_call", "dot_general", "lgamma"))
    return lowered.compile()(*arrays)


def spread_out(rng, size):
    """Positive definite matrices whose eigenvalues span eight orders of magnitude."""
    vectors = np.linalg.qr(rng.normal(size=(3, size, size)))[0]
    return vectors * np.logspace(-4, 4, size) @ vectors.mT


@pytest.mark.parametrize("size", [1, 2, 7, 12])
def test_factorisations(rng, size):
    matrices, tall = spread_out(rng, size), rng.normal(size=(3, size + 4, size))
    np.testing.assert_allclose(
        plainly(jnp.linalg.cholesky, matrices), np.linalg.cholesky(matrices), atol=1e-8
    )
    values, vectors = plainly(jnp.linalg.eigh, matrices)
    np.testing.assert_allclose(values, np.linalg.eigvalsh(matrices), atol=1e-9)
    np.testing.assert_allclose(vectors * values[:, None] @ vectors.mT, matrices, atol=1e-9)
    basis, triangle = plainly(jnp.linalg.qr, tall)
    np.testing.assert_allclose(np.abs(triangle), np.abs(np.linalg.qr(tall)[1]), atol=1e-12)
    np.testing.assert_allclose(basis @ triangle, tall, atol=1e-12)


@pytest.mark.parametrize(("lower", "trans"), [(True, 0), (True, 1), (False, 0), (False, 1)])
def test_triangular_solves(rng, lower, trans):
    a, b = rng.normal(size=(5, 5)) + 4 * np.eye(5), rng.normal(size=(5, 3))
    solved = plainly(lambda a, b: jax.scipy.linalg.solve_triangular(a, b, trans, lower), a, b)
    np.testing.assert_allclose(solved, linalg.solve_triangular(a, b, trans, lower), atol=1e-12)


def test_products_and_log_gamma(rng):
    left, right, x = rng.normal(size=(3, 40, 5)), rng.normal(size=(40, 3, 2)), np.logspace(-6, 9, 200)
    product = plainly(lambda *pair: jnp.einsum("bij,ibk->kbj", *pair), left, right)
    np.testing.assert_allclose(product, np.einsum("bij,ibk->kbj", left, right), atol=1e-12)
    np.testing.assert_allclose(plainly(jax.lax.lgamma, x), special.gammaln(x), rtol=1e-13, atol=1e-13)


@pytest.mark.parametrize("few", [0, 10**9])
def test_scattered_sums(rng, few, monkeypatch):
    monkeypatch.setattr(plain_algebra, "_FEW_PAIRS", few)
    places, terms, expected = rng.integers(1, 9, 50), rng.normal(size=(50, 2)), np.ones((10, 2))
    np.add.at(expected, places, terms)
    total = plainly(lambda places, terms: jnp.ones((10, 2)).at[places].add(terms), places, terms)
    np.testing.assert_allclose(total, expected, atol=1e-12)
