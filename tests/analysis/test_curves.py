"""Fitted curves, predictive draws and filled cells, on fits with known values."""

import numpy as np
import pytest
import xarray as xr

import mfdlm_jax as mf
from tests.support.catalogue import MATURITIES, nelson_siegel_curves
from tests.support.handmade import handmade
from tests.support.simulators import TAU, observe, small_data, waves

pytestmark = pytest.mark.xdist_group("curves")
N, NOISE, LENGTH = 1000, np.array([0.1, 0.4]), 0.3
FACTORS = np.random.default_rng(0).normal(size=(1, 40, 2, 2))


@pytest.fixture(scope="module")
def fit():
    model = mf.MFDLM(mf.SplineLoadings(2, common=False, knots=4), mf.AR(), mf.CorrelatedNoise(NOISE, LENGTH))
    loadings = np.stack([waves(), waves(n_factors=3)[:, ::2]])
    return handmade(model, small_data(missing=0.2), 2, N // 2, loadings, factors=FACTORS)


def test_curves_at_any_points_are_those_of_the_formula():
    random = np.random.default_rng(1)
    data = observe(random, random.normal(size=(2, 12, 1, 3)), np.ones((11, 3)), tau=MATURITIES)
    factors, tau = random.normal(size=(4, 2, 12, 1, 3)), [200.0, 2.5, 48.0]
    fit = handmade(mf.MFDLM(mf.NelsonSiegel(0.06)), data, 1, 4, factors=factors)
    expected = nelson_siegel_curves(tau, [0.06])
    np.testing.assert_allclose(fit.loadings(tau)[0, 0], expected, atol=1e-8)
    np.testing.assert_allclose(fit.curves(tau)[0], factors @ expected.T, atol=1e-8)
    assert (
        fit.curves(tau).dims
        == fit.predictive(tau=tau).dims
        == ("chain", "draw", "series", "time", "outcome", "tau")
    )


def test_selections_are_parts_of_the_whole(fit):
    whole = (fit["factors"] * fit.loadings()).sum("factor")
    xr.testing.assert_allclose(fit.loadings(TAU), fit.loadings())
    for labels in ({}, {"outcome": "b", "time": "2020-02"}, {"outcome": ["b", "a"], "time": "2020-01-10"}):
        part = fit.curves(draws=10, **labels)
        assert part["draw"].to_numpy().tolist() == [0, 125, 250, 374, 499]
        xr.testing.assert_allclose(part, whole.sel(draw=part["draw"], **labels))


def test_predictive_draws_add_the_models_noise(fit):
    options = {"time": "2020-02", "outcome": ["b", "a"], "tau": [0.5, 0.2]}
    errors = (
        ((fit.predictive(**options) - fit.curves(**options)) / NOISE[::-1, None]).to_numpy().reshape(-1, 2)
    )
    np.testing.assert_allclose(errors.mean(0), 0, atol=4.5 / len(errors) ** 0.5)
    expected = np.exp(-(1 - np.eye(2)) * 0.3 / LENGTH)
    np.testing.assert_allclose(np.cov(errors.T), expected, atol=4.5 * (2 / len(errors)) ** 0.5)
    assert fit.predictive(1, **options).equals(fit.predictive(1, **options))
    assert not fit.predictive(1, **options).equals(fit.predictive(2, **options))


def test_missing_cells_are_filled_from_their_conditional_gaussian(fit):
    filled, values = fit.fill_missing(), fit.data.to_xarray().to_numpy()
    curves, correlation = fit.curves()[0, 0].to_numpy(), np.exp(-np.abs(TAU[:, None] - TAU) / LENGTH)
    np.testing.assert_array_equal(filled["observed"], ~np.isnan(values))
    for row in np.ndindex(values.shape[:2]):
        known = ~np.isnan(values[row])
        gain = np.linalg.solve(correlation[np.ix_(known, known)], correlation[known]).T
        mean = curves[row] + gain @ (values[row] - curves[row])[known]
        sd = NOISE[row[1]] * np.sqrt(np.abs(np.diag(correlation - gain @ correlation[known])))
        for name, expected in (("mean", mean), ("sd", sd)):
            np.testing.assert_array_less(
                np.abs(filled[name].to_numpy()[row] - expected), 4.5 * sd / N**0.5 + 1e-7
            )


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"time": "1999"}, "2020-01-03 to 2020-10-02"),
        ({"time": slice("1998", "1999")}, "no time"),
        ({"outcome": "c"}, r"\['a', 'b'\]"),
        ({"series": 0}, "single series"),
        ({"tau": [np.nan]}, "finite"),
        ({"draws": 0}, "draws"),
    ],
)
def test_mistakes_are_named(fit, options, message):
    for method in (fit.curves, fit.predictive):
        with pytest.raises(mf.InputError, match=message):
            method(**options)
