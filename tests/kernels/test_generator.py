"""SplitMix64 against its reference output, and the normals made from it."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

from mfdlm_jax.kernels import generator
from mfdlm_jax.kernels.generator import random_key
from tests.kernels.reference import SIGNIFICANCE, assert_uniform, close, run


def test_splitmix_gives_the_reference_sequence():
    key = jax.random.wrap_key_data(np.array([1234567, 0], np.uint32), impl=generator.SPLITMIX)
    expected = [
        6457827717110365317,
        3203168211198807973,
        9817491932198370423,
        4593380528125082431,
        16408922859458223821,
    ]
    assert run(lambda key: jax.random.bits(key, (5,), jnp.uint64), key).tolist() == expected


def test_related_keys_give_independent_uniforms():
    def relatives(seed):
        key, fold = jax.random.key(seed, impl=generator.SPLITMIX), jax.random.fold_in
        left, right = generator.split(key)
        keys = [key, left, right, fold(key, 0), fold(key, 1), fold(left, 0), generator.split(fold(key, 0))[0]]
        keys += [fold(fold(key, 0), 1), fold(fold(key, 1), 0), fold(fold(key, 1), 1)]
        keys += [jax.random.key(seed + 2**32, impl=generator.SPLITMIX)]
        return jnp.concatenate([jax.random.uniform(key, (2,)) for key in keys])

    draws = run(jax.vmap(relatives), np.arange(10_000))
    assert len(np.unique(draws)) == draws.size
    assert_uniform(draws.ravel())
    # Every pair of streams, and each stream with that of the next seed, fills an 8 x 8 table evenly.
    cells = (8 * draws).astype(int).T
    pairs = [(cells[i], cells[j]) for i in range(len(cells)) for j in range(i)]
    pairs += [(row[::2], row[1::2]) for row in cells]
    least = min(stats.chisquare(np.bincount(8 * a + b, minlength=64)).pvalue for a, b in pairs)
    assert least > SIGNIFICANCE / len(pairs)


@pytest.mark.parametrize("impl", [generator.SPLITMIX, "threefry2x32"], ids=["splitmix", "threefry"])
def test_normals_are_standard_and_independent(impl):
    draws = run(lambda key: generator.normal(key, (3, 66_667)), jax.random.key(0, impl=impl)).ravel()
    assert_uniform(stats.norm.cdf(draws))
    assert_uniform(2 * stats.norm.sf(np.abs(draws[np.abs(draws) > 3])) / (2 * stats.norm.sf(3)))
    first, second = draws[:100_000], draws[100_001:]
    assert_uniform(stats.chi2.cdf(first**2 + second**2, 2))
    assert_uniform(np.arctan2(first, second) / (2 * np.pi) + 0.5)


def test_the_series_for_sine_and_logarithm_are_exact_to_rounding():
    draws, uniform = run(
        lambda key: (generator.normal(key, (2, 1000)), jax.random.uniform(key, (2, 1000))), random_key(0)
    )
    angle = 2 * np.pi * (uniform[1] - 0.5)
    expected = np.sqrt(-2 * np.log1p(-uniform[0])) * np.stack([np.sin(angle), np.cos(angle)])
    close(draws, expected, rtol=0, atol=1e-14)
