"""`draws="auto"` as a user calls it."""

import sys
from dataclasses import replace

import pytest
import xarray as xr

import mfdlm_jax as mf
from mfdlm_jax import cli
from mfdlm_jax.cli.modelling import ModelOptions
from mfdlm_jax.inference import convergence
from mfdlm_jax.inference.driver import draws as storage_plan
from mfdlm_jax.inference.driver import run, stopping
from mfdlm_jax.inference.settings import CHECKS
from tests.support.simulators import small_data, small_model

pytestmark = [
    pytest.mark.xdist_group("small"),
    pytest.mark.filterwarnings("ignore::mfdlm_jax.ConvergenceWarning"),
]


@pytest.fixture(scope="module")
def fit():
    return mf.fit(small_model(reasons="Because."), small_data(), progress=False)


@pytest.fixture
def hard_and_short(monkeypatch):
    """Limits that cannot be met, on a scale at which two restarts, two thinnings and the cap come quickly."""
    monkeypatch.setitem(convergence.LIMITS, "strictly", convergence.Limits(1.01, 10**6))
    monkeypatch.setattr("mfdlm_jax.inference.settings.CHECKS", (10, 14, 20))
    monkeypatch.setattr("mfdlm_jax.inference.settings._FIRST_WARMUP", 10)
    monkeypatch.setattr("mfdlm_jax.inference.settings._PLAUSIBLE_DRAWS", 20)
    for name, value in {"CHECKS": (10, 14, 20), "CAP": 80, "_EXTRA_WARMUP": 0, "_PLAIN_EXCESS": -1}.items():
        monkeypatch.setattr(stopping, name, value)
    monkeypatch.setattr(storage_plan, "_THINNED_DRAWS", 15)


def test_a_chosen_model_is_sampled_until_converged(fit):
    assert fit.converged and fit.complete and fit.settings.stopped == "converged"
    assert fit.settings.draws == fit.posterior.sizes["draw"] and fit.settings.draws in CHECKS
    lengths = {name: getattr(fit.settings, name) for name in ("warmup", "draws", "thin")}
    fixed = mf.fit(small_model(reasons="Because."), small_data(), **lengths, progress=False)
    assert not fixed.settings.auto_draws
    xr.testing.assert_equal(fixed.posterior, fit.posterior)


def test_it_is_stored_resumed_and_extended(fit, tmp_path):
    fit.save(tmp_path / "fit.nc")
    again = {"checkpoint": tmp_path / "fit.nc", "resume": True, "progress": False}
    xr.testing.assert_equal(
        mf.fit(small_model(), small_data(), draws="auto", **again).posterior, fit.posterior
    )
    longer = mf.load(tmp_path / "fit.nc").extend(10, progress=False)
    resumed = mf.fit(small_model(), small_data(), draws=fit.settings.draws + 10, **again)
    assert longer.complete
    xr.testing.assert_equal(longer.posterior, resumed.posterior)


def test_a_fixed_run_goes_on_until_converged(fit):
    short = mf.fit(
        small_model(), small_data(), warmup=fit.settings.warmup, draws=CHECKS[0] - 50, progress=False
    )
    assert short.extend("auto", progress=False).converged


@pytest.mark.parametrize("store", ["all", "thinned"])
def test_interrupts_at_any_stage_change_no_draw(hard_and_short, store, tmp_path, monkeypatch):
    options = {"chains": 2, "draws": "auto", "store": store, "progress": False}
    whole = mf.fit(small_model(), small_data(), **options)
    assert (whole.settings.restarts, whole.settings.thin, whole.settings.stopped) == (2, 4, "cap")
    assert whole.complete and "stopped at the cap" in whole.verdict
    if store == "thinned":
        dense = mf.fit(small_model(), small_data(), **options | {"store": "all"})
        xr.testing.assert_equal(whole["factors"], dense["factors"].sel(draw=whole["factors"]["draw"]))
        assert whole["factors"].sizes["draw"] < 20
    review, calls = run.Job.review, []

    def interrupted(job):
        calls.append(None)
        if len(calls) != 3:
            review(job)
        if len(calls) in (1, 3, 5):
            raise KeyboardInterrupt

    monkeypatch.setattr(run.Job, "review", interrupted)
    options |= {"checkpoint": tmp_path / "run.nc", "resume": True}
    with pytest.raises(KeyboardInterrupt):
        mf.fit(small_model(), small_data(), **options)
    parts = [mf.fit(small_model(), small_data(), **options) for _ in range(3)]
    assert [part.complete for part in parts] == [False, False, True]
    assert parts[-1].settings == whole.settings
    for name in whole.variables:
        xr.testing.assert_equal(parts[-1][name], whole[name])


def test_a_batch_chooses_models_stops_each_and_knows_its_stored_fits(tmp_path, monkeypatch):
    def choose(data):
        if len(data.time) < 40:
            raise mf.InputError("Too short.")
        return small_model(reasons="Because.")

    datasets = {"a": small_data(1), "b": small_data(2), "short": small_data(n_times=9)}
    options = {"out": tmp_path, "chain_method": "threads", "progress": False}
    with pytest.warns(RuntimeWarning, match="Too short"):
        fits = mf.fit_batch(choose, datasets, **options)
    assert [(fit.converged, fit.complete) for fit in fits.values()] == [(True, True)] * 2
    monkeypatch.setattr(run, "sample", None)
    del datasets["short"]
    assert list(mf.fit_batch(choose, datasets, **options)) == ["a", "b"]


@pytest.mark.parametrize("quiet", [[], ["--quiet"]])
def test_the_command_prints_the_reasons(quiet, hard_and_short, tmp_path, monkeypatch, capsys):
    monkeypatch.setattr("mfdlm_jax.cli.reading.ReadingOptions.load", lambda *_: small_data())
    monkeypatch.setattr(
        ModelOptions, "build", lambda *_: lambda data: replace(small_model(), reasons="Because.")
    )
    monkeypatch.setattr(sys, "argv", ["mfdlm", "fit", "data.csv", "--out", str(tmp_path / "fit.nc"), *quiet])
    monkeypatch.setattr("signal.signal", lambda *_: None)
    cli.app(standalone_mode=False)
    out, err = capsys.readouterr()
    assert (out.count("Because."), err.count("Because.")) == (1, 0 if quiet else 1)
    assert mf.load(tmp_path / "fit.nc").settings.auto_draws


def test_mistakes_are_named():
    with pytest.raises(mf.InputError, match='whole number or "auto"'):
        mf.fit(small_model(), small_data(), draws="many")
    with pytest.raises(mf.InputError, match="function of the data returns"):
        mf.fit(lambda data: None, small_data())
    with pytest.raises(mf.InputError, match="no settings"):
        mf.fit_batch(small_model(), [small_data()], stopped="cap")
