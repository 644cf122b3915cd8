"""Aligning chains changes no answer."""

import numpy as np
import pytest

from mfdlm_jax.inference.alignment import align
from mfdlm_jax.inference.symmetry import Symmetry
from tests.support.handmade import handmade
from tests.support.simulators import small_data, small_model, waves


@pytest.mark.xdist_group("small")
def test_chains_with_opposite_signs_of_a_curve_forecast_alike_before_and_after():
    """Without shocks or noise, a forecast is the mean's curve plus a decaying departure from it."""
    random, data, signs = np.random.default_rng(0), small_data(), np.array([[1.0, 1.0], [-1.0, 1.0]])
    factors, mean = random.normal(size=(1, 40, 2, 2)), random.normal(size=(2, 2))
    still = {"partial_autocorrelation": 0.5, "innovation_sd": 1e-9, "noise_sd": 1e-9, "smoothing": [2.0, 1.0]}
    before = handmade(
        small_model(),
        data,
        chains=2,
        loadings=waves() * signs[:, None, None],
        factors=factors * signs[:, None, None, None],
        mean=mean * signs[:, None],
        **still,
    )
    values = {name: value[:, None].copy() for name, value in before.states()[0].items()}
    align(values, {}, before.layout, Symmetry((0, 0), (True, True)), before.basis(data.grid))
    after = handmade(small_model(), data, chains=2, **{name: value[:, 0] for name, value in values.items()})
    np.testing.assert_allclose(after["loadings"][0], after["loadings"][1], atol=1e-12)

    ahead = mean + 0.5 ** np.arange(1, 5)[:, None, None] * (factors[0, -1] - mean)
    expected = ahead @ before["loadings"][0, 0].to_numpy().T
    for fit in (before, after):
        curves = fit.forecast(4, draws=2)["curves"]
        np.testing.assert_allclose(curves, np.broadcast_to(expected, curves.shape), atol=1e-6)
