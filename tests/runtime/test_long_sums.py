"""On a CPU, long sums of wide rows become products, and nothing else does."""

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
