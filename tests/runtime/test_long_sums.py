"""On a CPU, long sums of wide rows become products, and products and sums of many short rows are written out."""

import jax
import numpy as np
import pytest

from mfdlm_jax.runtime.tailoring import tailored


@pytest.mark.parametrize(
    ("shape", "axes", "product"),
    [
        ((1, 50, 4, 6), (1,), True),
        ((3, 50, 4, 6), (0, 1, 3), True),
        ((3, 50, 4, 6), (1,), False),
        ((1, 50, 1, 3), (0, 1), False),
        ((1, 20, 4, 6), (0, 1), False),
    ],
)
@pytest.mark.parametrize("kind", [float, int])
def test_sums_agree_with_numpy(rng, x64, shape, axes, product, kind):
    terms = (100 * rng.normal(size=shape)).astype(kind)
    lowered = jax.jit(tailored(lambda array: array.sum(axes))).lower(terms)
    assert ("dot_general" in lowered.as_text()) == product
    np.testing.assert_allclose(lowered.compile()(terms), terms.sum(axes), atol=1e-9)


@pytest.mark.parametrize(
    ("shape", "axes", "written_out"),
    [((300, 3, 4), (1,), True), ((1200, 2), (1,), True), ((30, 3, 4), (1,), False), ((1200, 9), (1,), False)],
)
def test_short_sums_agree_with_numpy(rng, x64, shape, axes, written_out):
    terms = rng.normal(size=shape)
    lowered = jax.jit(tailored(lambda array: array.sum(axes))).lower(terms)
    assert ("reduce" not in lowered.as_text()) == written_out
    np.testing.assert_allclose(lowered.compile()(terms), terms.sum(axes), atol=1e-12)


@pytest.mark.parametrize(
    ("subscripts", "left", "right", "product"),
    [
        ("ij,jk->ik", (1200, 3), (3, 5), False),
        ("ij,kj->ik", (1200, 3), (5, 3), False),
        ("ij,jk->ik", (100, 3), (3, 5), True),
        ("ij,jk->ik", (1200, 20), (20, 5), True),
        ("ij,ik->jk", (1200, 3), (1200, 5), True),
    ],
)
def test_products_agree_with_numpy(rng, x64, subscripts, left, right, product):
    factors = rng.normal(size=left), rng.normal(size=right)
    lowered = jax.jit(tailored(lambda *factors: jax.numpy.einsum(subscripts, *factors))).lower(*factors)
    assert ("dot_general" in lowered.as_text()) == product
    np.testing.assert_allclose(lowered.compile()(*factors), np.einsum(subscripts, *factors), atol=1e-9)
