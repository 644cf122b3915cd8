"""Stored fits, checkpoints and interrupts."""

import os
import signal
import subprocess
import sys
import time
from dataclasses import replace
from pathlib import Path

import arviz
import h5py
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
import xarray as xr

import mfdlm_jax as mf
from mfdlm_jax.inference.driver import run
from mfdlm_jax.model import specification
from mfdlm_jax.posterior import storage
from tests.support.catalogue import CASES
from tests.support.disk import full_beyond
from tests.support.handmade import handmade
from tests.support.simulators import small_data, small_model

pytestmark = pytest.mark.xdist_group("small")
SHORT = {"chains": 2, "warmup": 30, "draws": 20, "progress": False}
NAMES = ("=1+1", "<b>x</b>", "a/b", "$x_$", "Zürich")


def assert_same_draws(first, second):
    assert first.groups.keys() == second.groups.keys()
    for name, group in first.groups.items():
        xr.testing.assert_equal(group, second.groups[name])


@pytest.fixture(scope="module")
def fit():
    return mf.fit(small_model(), small_data(), **SHORT)


@pytest.fixture
def stored(fit, tmp_path):
    fit.save(tmp_path / "fit.nc")
    return tmp_path / "fit.nc"


def test_a_stored_fit_comes_back_whole_and_arviz_opens_it(fit, stored):
    loaded = mf.load(stored)
    assert_same_draws(loaded, fit)
    assert loaded.settings == fit.settings
    assert specification.encode(loaded.model) == specification.encode(fit.model)
    assert loaded.data.to_frame().equals(fit.data.to_frame())
    assert repr(loaded) == repr(fit)
    xr.testing.assert_equal(arviz.from_netcdf(stored).posterior["loadings"], fit["loadings"])


@pytest.mark.parametrize(
    "path", sorted((Path(__file__).parent / "stored").glob("format_*.nc")), ids=lambda path: path.stem
)
def test_fits_of_every_format_version_open(path):
    """Each was made by `stored/make.py` when its version was current."""
    fit, data = mf.load(path), small_data(n_times=12)
    np.testing.assert_allclose(fit.data.values[1], data.values[1])
    assert isinstance(fit.model.dynamics.volatility, mf.StochasticVolatility)
    assert fit.settings.seed == 7
    np.testing.assert_allclose(
        fit.basis(data.grid) @ fit["loading_coefficients"].to_numpy(), fit["loadings"], atol=1e-12
    )
    assert fit.states()[0].keys() == {name for name, site in fit.layout.items() if site.latent}
    assert abs(fit.summary().loc["noise_sd[a]", "mean"] - 0.1) < 0.03
    assert list(fit.diagnostics().index[:2]) == ["loadings", "smoothing"]
    assert fit["volatility_sd"].attrs["judged"] == "leniently"
    longer = fit.extend(10, progress=False)
    xr.testing.assert_allclose(longer.posterior.isel(draw=slice(10)), fit.posterior)
    assert abs(longer["noise_sd"].isel(draw=slice(10, None)).mean() - 0.1) < 0.03


def test_a_fit_whose_sampler_state_is_of_no_use_warms_up_again(fit):
    groups = {name: group for name, group in fit.groups.items() if name != "sampler_state"}
    longer = replace(fit, groups=groups).extend(20, progress=False)
    assert longer.complete
    xr.testing.assert_allclose(longer.posterior.isel(draw=slice(20)), fit.posterior)
    assert (
        abs(longer["noise_sd"].isel(draw=slice(20, None)).mean() - fit["noise_sd"].mean())
        < fit["noise_sd"].std()
    )


def test_there_is_a_stored_fit_of_each_version():
    names = {path.name for path in (Path(__file__).parent / "stored").glob("*.nc")}
    assert names == {f"format_{version}.nc" for version in range(1, storage.FORMAT_VERSION + 1)}


@pytest.mark.parametrize("names", [NAMES[:2], NAMES[2:4], NAMES[3:]])
def test_awkward_outcome_names_stay_as_they_are(names, tmp_path):
    mf.fit(small_model(), replace(small_data(), outcomes=names), **SHORT).save(tmp_path / "fit.nc")
    loaded = mf.load(tmp_path / "fit.nc")
    assert tuple(loaded["noise_sd"]["outcome"].values) == loaded.data.outcomes == names
    assert f"noise_sd[{names[1]}]" in loaded.summary().index


@pytest.mark.parametrize("name", CASES)
def test_every_model_survives_its_description(name):
    model = CASES[name]()[0]
    assert specification.encode(specification.decode(specification.encode(model))) == specification.encode(
        model
    )


def test_a_description_can_name_no_code():
    for description in ({"block": "os:system", "settings": {}}, {"prior": "biject_to", "settings": {}}):
        with pytest.raises(specification.UnknownPart):
            specification.decode(description)


def test_a_model_of_the_users_own_is_asked_for_when_needed(fit, tmp_path):
    prior = dist.TransformedDistribution(dist.Normal(), dist.transforms.ExpTransform())
    own = replace(fit.model, noise=mf.GaussianNoise(prior))
    replace(fit, description=specification.encode(own)).save(tmp_path / "fit.nc")
    loaded = mf.load(tmp_path / "fit.nc")
    assert len(loaded.summary()) > 0
    with pytest.raises(mf.InputError, match=r"TransformedDistribution.*model=model"):
        loaded.extend(1)
    assert mf.load(tmp_path / "fit.nc", model=own).model.noise.sd is prior
    with pytest.raises(mf.InputError, match="not the one"):
        mf.load(tmp_path / "fit.nc", model=small_model())


def test_truncated_foreign_missing_and_newer_files_get_clear_errors(stored, tmp_path):
    (tmp_path / "cut.nc").write_bytes(stored.read_bytes()[:-3000])
    (tmp_path / "text.nc").write_text("date,1,2\n")
    xr.Dataset({"x": 1}).to_netcdf(tmp_path / "other.nc", engine="h5netcdf")
    with h5py.File(stored, "r+") as file:
        file.attrs["mfdlm_format_version"] = storage.FORMAT_VERSION + 1
    messages = {
        "cut": "truncated",
        "text": "not NetCDF",
        "other": "not a fit",
        "none": "no file",
        "fit": "Upgrade",
    }
    for name, message in messages.items():
        with pytest.raises(mf.InputError, match=message):
            mf.load(tmp_path / f"{name}.nc")


@pytest.mark.parametrize("share", [0.0, 0.001, 0.5, 0.999])
def test_a_disk_that_fills_up_leaves_the_old_file(fit, stored, share):
    before = stored.read_bytes()
    with (
        pytest.raises(mf.InputError, match=r"File too large\. Free some space"),
        full_beyond(int(share * len(before))),
    ):
        fit.save(stored)
    assert stored.read_bytes() == before
    assert list(stored.parent.iterdir()) == [stored]


def test_ten_draws_and_ten_more_in_a_new_process_are_twenty(fit, tmp_path):
    path = tmp_path / "fit.nc"
    mf.fit(small_model(), small_data(), **SHORT | {"draws": 10}).save(path)
    code = "import sys, mfdlm_jax as mf; mf.load(sys.argv[1]).extend(10).save(sys.argv[1])"
    subprocess.run([sys.executable, "-W", "ignore", "-c", code, path], check=True)
    assert_same_draws(mf.load(path), fit)


def interrupt_after(monkeypatch, sweeps):
    """Send this process a real Ctrl-C in the middle of a round."""
    advance, done = run.Runner.advance, [0]

    def interrupted(runner, records, thin, warmup):
        done.append(done[-1] + records * thin)
        if done[-2] < sweeps <= done[-1]:
            os.kill(os.getpid(), signal.SIGINT)
            time.sleep(0.2)
        return advance(runner, records, thin, warmup)

    monkeypatch.setattr(run, "_ROUND_SECONDS", 1e-9)
    monkeypatch.setattr(run.Runner, "advance", interrupted)


def test_an_interrupt_keeps_the_draws_so_far(fit, monkeypatch, ctrl_c):
    interrupt_after(monkeypatch, 37)
    with pytest.warns(mf.ConvergenceWarning, match="7 of 20 draws"):
        partial = mf.fit(small_model(), small_data(), **SHORT)
    assert not partial.complete
    assert_same_draws(partial.extend(13, progress=False), fit)


def test_a_run_interrupted_in_warm_up_resumes_and_refuses_changes(fit, tmp_path, monkeypatch, ctrl_c):
    settings = SHORT | {"checkpoint": tmp_path / "run.nc", "resume": True}
    interrupt_after(monkeypatch, 11)
    with pytest.raises(KeyboardInterrupt):
        mf.fit(small_model(), small_data(), **settings)
    with pytest.raises(mf.InputError, match="the data have changed"):
        mf.fit(small_model(), small_data(seed=1), **settings)
    with pytest.raises(mf.InputError, match="the model has changed"):
        mf.fit(small_model(priors="paper"), small_data(), **settings)
    with pytest.raises(mf.InputError, match="seed was 0 and is 1"):
        mf.fit(small_model(), small_data(), seed=1, **settings)
    assert mf.load(tmp_path / "run.nc").posterior.sizes["draw"] == 0
    assert_same_draws(mf.fit(small_model(), small_data(), **settings), fit)


@pytest.mark.parametrize("start", ["1500-01-01", "2400-01-01"])
def test_a_fit_on_distant_dates_opens_again(start, tmp_path):
    time = pd.DatetimeIndex((np.datetime64(start) + np.arange(40).astype("m8[D]")).astype("M8[us]"))
    handmade(small_model(), replace(small_data(), time=time, _calendar=None)).save(tmp_path / "fit.nc")
    fit = mf.load(tmp_path / "fit.nc")
    assert fit["factors"].indexes["time"].equals(time) and fit.data.time.equals(time)
