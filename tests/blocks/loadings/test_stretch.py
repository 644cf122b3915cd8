"""Splines on a log scale of tau, against plain splines of data whose tau was logged beforehand."""

import numpy as np
import numpyro.distributions as dist
import pytest

import mfdlm_jax as mf
from mfdlm_jax.errors import InputError
from tests.support.catalogue import MATURITIES
from tests.support.simulators import small_data

DATA = small_data(tau=np.asarray(MATURITIES, float))
FIRST, LAST = DATA.grid[[0, -1]]
BETWEEN = np.geomspace(FIRST, LAST, 50)


def at(tau):
    return mf.Curves.from_arrays(dict(zip(DATA.outcomes, (own[0] for own in DATA.values), strict=True)), tau)


@pytest.mark.parametrize("placement", ["quantile", "even", "curvature"])
def test_the_ratio_of_the_ends_gives_splines_of_the_log(placement):
    ours = mf.SplineLoadings(2, knots=4, placement=placement, stretch=LAST / FIRST).basis(DATA)
    plain = mf.SplineLoadings(2, knots=4, placement=placement).basis(at(np.log(DATA.grid)))
    np.testing.assert_allclose(ours(BETWEEN), plain(np.log(BETWEEN)), atol=1e-8)
    np.testing.assert_allclose(ours.constants, plain.constants)


def test_knots_are_given_in_tau():
    ours = mf.SplineLoadings(2, knots=[10, 50], stretch=LAST / FIRST).basis(DATA)
    plain = mf.SplineLoadings(2, knots=np.log([10, 50])).basis(at(np.log(DATA.grid)))
    np.testing.assert_allclose(ours(BETWEEN), plain(np.log(BETWEEN)), atol=1e-8)
    with pytest.raises(InputError, match=f"strictly between {FIRST:g} and {LAST:g}"):
        mf.SplineLoadings(2, knots=[-5, 50], stretch=30).basis(DATA)


def test_a_stretch_of_one_changes_nothing():
    ours, plain = (mf.SplineLoadings(2, knots=[50], stretch=stretch).basis(DATA) for stretch in (1, None))
    np.testing.assert_allclose(ours(BETWEEN), plain(BETWEEN), atol=1e-8)


@pytest.mark.parametrize("stretch", [0.01, 30])
def test_past_the_ends_curves_go_on_along_their_tangents(stretch):
    basis = mf.SplineLoadings(2, knots=[50], stretch=stretch).basis(DATA)
    for end, outward in (FIRST, -1), (LAST, 1):
        inside, edge, far = basis(end + outward * np.array([-1e-6, 0, 100]))
        np.testing.assert_allclose((far - edge) / 100, (edge - inside) / 1e-6, rtol=1e-3, atol=1e-8)


@pytest.mark.parametrize(
    "settings",
    [{"stretch": 0}, {"stretch": [2, 3]}, {"stretch": dist.LogNormal()}, {"stretch": 10, "period": 24}],
)
def test_a_stretch_that_makes_no_sense_is_refused(settings):
    with pytest.raises(InputError, match="stretch"):
        mf.ShrunkLoadings(2, **settings)


def test_a_stored_fit_keeps_its_stretch(tmp_path):
    model = mf.MFDLM(mf.SplineLoadings(2, knots=2, stretch=30), mf.AR())
    fit = mf.fit(model, DATA, chains=1, warmup=20, draws=20, progress=False)
    fit.save(tmp_path / "fit.nc")
    again = mf.load(tmp_path / "fit.nc")
    assert again.model.loadings.stretch == 30
    np.testing.assert_array_equal(again.basis(BETWEEN), model.loadings.basis(DATA)(BETWEEN))
