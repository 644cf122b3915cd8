"""Blocks from outside the package, with updates of their own, get all that built-in ones do."""

import numpy as np
import pytest
import xarray as xr

import mfdlm_jax as mf
from mfdlm_jax.analysis.forecast.recent import Recent
from mfdlm_jax.inference.driver import setup
from mfdlm_jax.inference.driver.buckets import pad_to_buckets
from mfdlm_jax.inference.settings import Settings
from models.own_kernels import MEMORY, Reverting
from tests.support.catalogue import CASES

pytestmark = pytest.mark.xdist_group("own_kernels")
MODEL, DATA, TRUTH = CASES["own_kernels"]()


@pytest.fixture(scope="module")
def fit():
    return mf.fit(MODEL, DATA, chains=4, warmup=400, draws=600, init="random", progress=False)


def test_their_updates_replace_nuts_and_the_collapsed_move_shifts_their_parameters(fit, x64):
    assert set(fit.sample_stats) == {"total_log_likelihood", "acceptance_rate"}
    assert setup.prepare(fit.bound, fit.settings).sampler.collapsed.shifted == ["variance"]
    assert fit.sample_stats["acceptance_rate"].mean() > 0.5


def test_chains_from_random_rotations_are_aligned(fit):
    assert fit.converged, fit.verdict
    assert fit["variance"].attrs["judged"] == "leniently"
    # The centre is large, so a draw whose sign did not follow its curve would stand out.
    assert (np.abs(fit["centre"] - fit["factors"].mean("time")) < 1.0).all()


def test_forecasts_follow_their_law_from_the_latest_steps_alone(fit):
    assert Recent.of(fit, 8).held
    factors = fit.forecast(2, draws=2400)["factors"].isel(time=1)
    expected = fit["centre"] + MEMORY**2 * (fit["factors"].isel(time=-1) - fit["centre"])
    z = ((factors - expected) / np.sqrt((1 + MEMORY**2) * fit["variance"])).stack(all=("chain", "draw"))
    assert (np.abs(z.mean("all")) < 4 / np.sqrt(2400)).all()
    assert (np.abs(z.std("all") - 1) < 4 / np.sqrt(4800)).all()


def test_they_are_stored_and_extended(fit, tmp_path):
    fit.save(tmp_path / "fit.nc")
    loaded = mf.load(tmp_path / "fit.nc", model=MODEL)
    assert loaded.verdict == fit.verdict
    xr.testing.assert_equal(
        loaded.extend(5, progress=False).posterior, fit.extend(5, progress=False).posterior
    )


def test_a_batch_pads_them_only_if_they_say_so(fit, x64):
    class Silent(Reverting):
        """It inherits no promise."""

    datasets = {"long": DATA, "short": DATA.head(140)}
    for dynamics, count in ((Reverting(), 1), (Silent(), 2)):
        model = mf.MFDLM(MODEL.loadings, dynamics, MODEL.noise)
        assert (
            len(pad_to_buckets({name: model.bind(data) for name, data in datasets.items()}, Settings()))
            == count
        )
    short = mf.fit_batch(MODEL, datasets, chains=1, warmup=200, draws=200, progress=False)["short"]
    assert short["factors"].sizes["time"] == 140
    assert (
        abs(short["noise_variance"].mean() - fit["noise_variance"].mean()) < 2 * fit["noise_variance"].std()
    )
