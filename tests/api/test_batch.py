"""Batches: here, on several devices, and on a Dask cluster that loses a worker."""

import os
import signal
import subprocess
import sys
import threading
import time
from dataclasses import replace
from pathlib import Path

import jax
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import mfdlm_jax as mf
from mfdlm_jax.api.batch import cluster, work
from mfdlm_jax.cli import main
from mfdlm_jax.inference.diagnostics import rhat_and_ess
from mfdlm_jax.inference.driver import lanes, run, setup
from mfdlm_jax.inference.driver.buckets import pad_to_buckets
from mfdlm_jax.inference.settings import Settings
from mfdlm_jax.inference.starts.principal import first_guesses
from mfdlm_jax.model import sites
from tests.support.catalogue import CASES
from tests.support.simulators import small_data, small_model

SETTINGS = {"chains": 2, "warmup": 200, "draws": 300, "progress": False}
grouped = pytest.mark.xdist_group("small")


def uneven():
    lengths = {"full": 40, "a/b": 37, "gappy": 40, "shortest": 33}
    return {
        name: small_data(seed, n, missing=0.05 * (name == "gappy"))
        for seed, (name, n) in enumerate(lengths.items())
    }


def assert_same_posterior(first, second, names=("noise_sd", "ar", "innovation_sd")):
    for name in names:
        both = [fit[name].to_numpy().reshape(*fit[name].shape[:2], -1) for fit in (first, second)]
        error = np.sqrt(sum(draws.var((0, 1)) / rhat_and_ess(draws)[1] for draws in both))
        assert (np.abs(both[0].mean((0, 1)) - both[1].mean((0, 1))) <= 4.5 * error).all(), name


@pytest.fixture(scope="module")
def fitted():
    return mf.fit_batch(small_model(), uneven(), **SETTINGS)


@grouped
def test_each_data_set_gets_its_own_fit(fitted):
    assert list(fitted) == list(uneven())
    for name, data in uneven().items():
        assert fitted[name]["factors"].indexes["time"].equals(data.time)
    assert len({fit.settings.seed for fit in fitted.values()}) == 4
    assert_same_posterior(fitted["full"], mf.fit(small_model(), uneven()["full"], **SETTINGS))


@pytest.mark.parametrize(
    "name", ["covariates_with_full_covariance", "periodic_var_with_correlated_noise", "lagged_var_by_turns"]
)
def test_padding_leaves_the_likelihood_unchanged(name, x64):
    model, data, _ = CASES[name]()
    bounds = {"long": model.bind(data), "short": model.bind(data.head(130))}
    (bucket,) = pad_to_buckets(bounds, Settings())
    assert bucket["short"].problem.frame.n_times == (150 if model.dynamics.alternates else 160)

    @jax.jit
    def likelihood(problem):
        def choose(message):
            return sites.feasible(message, lambda shape: np.random.default_rng(0).normal(size=shape))

        trace = sites.run(lambda problem: bounds["long"].model(problem, integrate=True), problem, choose)[1]
        return sites.log_probability(trace)

    np.testing.assert_allclose(
        likelihood(bucket["short"].problem), likelihood(bounds["short"].problem), rtol=1e-9
    )


@pytest.mark.slow
@pytest.mark.ci
def test_a_padded_fit_with_a_mean_a_trend_and_persistent_noise_is_the_same_as_alone():
    noise = mf.ComposedNoise(along_tau=True, persistent=True)
    dynamics = mf.RandomWalk(trend=mf.LocalSlope())
    model = mf.MFDLM(mf.ShrunkLoadings(2, knots=4), dynamics, noise, mean=mf.MeanCurve())
    data = {name: uneven()[name] for name in ("full", "a/b")}
    names = ("noise_profile", "noise_persistence", "innovation_sd", "slope_ratio")
    padded, alone = mf.fit_batch(model, data, **SETTINGS)["a/b"], mf.fit(model, data["a/b"], **SETTINGS)
    assert_same_posterior(padded, alone, names)


@grouped
def test_models_that_differ_in_what_is_done_to_the_data_share_a_program_and_keep_their_own():
    data = small_data()
    models = {"plain": small_model(), "other": replace(small_model(), transform="asinh", carry_over=0.5)}
    assert len(pad_to_buckets({name: model.bind(data) for name, model in models.items()}, Settings())) == 1
    waiting = iter(models.values())
    batch = mf.fit_batch(lambda _: next(waiting), dict.fromkeys(models, data), **SETTINGS)
    for name, model in models.items():
        assert (batch[name].model.transform, batch[name].model.carry_over) == (
            model.transform,
            model.carry_over,
        )
        assert_same_posterior(batch[name], mf.fit(model, data, **SETTINGS), ["noise_sd"])
    assert abs(np.log(batch["other"]["noise_sd"] / batch["plain"]["noise_sd"]).mean()) > 0.2


def test_very_different_lengths_and_own_blocks_are_not_padded():
    assert (
        len(
            pad_to_buckets(
                {str(n): small_model().bind(small_data(n_times=n)) for n in (20, 22, 40, 100)}, Settings()
            )
        )
        == 3
    )
    model, data, _ = CASES["own_block"]()
    assert (
        len(pad_to_buckets({"long": model.bind(data), "short": model.bind(data.head(149))}, Settings())) == 2
    )


@grouped
def test_bad_data_sets_fail_alone_and_a_rerun_does_only_what_is_missing(fitted, tmp_path, monkeypatch):
    flat, start = mf.Curves.from_arrays(np.ones((40, 14)), np.arange(14)), run.Job.start

    def spoiled(job):
        start(job)
        if len(job.setup.bound.data.time) == 37:
            job.states[0].params["noise_sd"] = np.full(2, np.nan)

    with monkeypatch.context() as patch, pytest.warns(RuntimeWarning, match="2 of 5 data sets failed"):
        patch.setattr(run.Job, "start", spoiled)
        patch.setattr(work, "_MEMORY_SHARE", 0.0)  # One data set at a time.
        first = mf.fit_batch(small_model(), uneven() | {"flat": flat}, out=tmp_path, **SETTINGS)
    assert {name: type(error) for name, error in first.errors.items()} == {
        "flat": mf.InputError,
        "a/b": mf.SamplingError,
    }
    written = {path: path.stat().st_mtime_ns for path in tmp_path.iterdir()}
    assert len(written) == 3

    second = mf.fit_batch(small_model(), uneven(), out=tmp_path, **SETTINGS)
    assert all(path.stat().st_mtime_ns == stamp for path, stamp in written.items())
    for name in uneven():
        xr.testing.assert_equal(second[name].posterior, fitted[name].posterior)
    with pytest.warns(RuntimeWarning, match="warmup was 200 and is 5.*delete that file"):
        assert len(mf.fit_batch(small_model(), uneven(), out=tmp_path, **SETTINGS | {"warmup": 5})) == 0


@grouped
def test_summaries_are_the_moments_of_the_draws_and_are_not_repeated(fitted, tmp_path):
    summaries = mf.fit_batch(small_model(), uneven(), summaries=True, out=tmp_path, **SETTINGS)
    for name, fit in fitted.items():
        summary = summaries[name]
        assert "draw" not in summary.dims and summary.indexes["time"].equals(fit.data.time)
        for variable in ("factors", "loadings", "noise_sd"):
            mean, sd = fit[variable].mean(("chain", "draw")), fit[variable].std(("chain", "draw"))
            # The two programs round differently, so their chains may part: allow for two Monte Carlo errors.
            error = 5 * np.sqrt(2 / fit.diagnostics()["ess_bulk"].min()) * sd
            assert (abs(summary[variable].sel(statistic="mean") - mean) <= error).all()
            assert (abs(summary[variable].sel(statistic="sd") - sd) <= error).all()
    again = mf.fit_batch(small_model(), uneven(), summaries=True, out=tmp_path, **SETTINGS)
    assert again["full"].sampling_time == summaries["full"].sampling_time and len(again.summary()) == 4
    with pytest.warns(RuntimeWarning, match="summarises other data"):
        mf.fit_batch(small_model(), {"full": small_data(9)}, summaries=True, out=tmp_path, **SETTINGS)


@grouped
def test_the_command_fits_folders_and_reports_a_bad_one(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    for folder in ("north", "broken"):
        Path(folder).mkdir()
        for name, values in zip("ab", small_data().values, strict=True):
            pd.DataFrame(values[0], small_data().time.rename("date"), small_data().grid).to_csv(
                f"{folder}/{name}.csv"
            )
    Path("broken/b.csv").write_text("")
    Path("small.py").write_text(
        "import mfdlm_jax as mf\nmodel = mf.MFDLM(mf.SplineLoadings(2, knots=4), mf.AR())\n"
    )
    monkeypatch.setattr(
        sys,
        "argv",
        [
            "mfdlm",
            "batch",
            "north",
            "broken",
            "--model",
            "small.py",
            "--chains",
            "2",
            "--draws",
            "50",
            "--warmup",
            "50",
            "--out",
            "fits",
        ],
    )
    monkeypatch.setattr("warnings.showwarning", None)
    with pytest.raises(SystemExit) as stopped:
        main()
    rows = capsys.readouterr().out.splitlines()
    assert stopped.value.code == 1
    assert (
        rows[0] == "data,converged,r_hat,ess_bulk,error"
        and "b.csv" in rows[1]
        and rows[2].startswith("north,")
    )
    assert mf.load("fits/north.nc").data.outcomes == ("a", "b")


@grouped
def test_a_cluster_that_loses_a_worker_gives_the_same_fits(fitted, tmp_path, monkeypatch):
    from dask.sizeof import sizeof
    from distributed import Client, LocalCluster

    assert sizeof(cluster.Outcomes(fitted)) > sum(fit["factors"].nbytes for fit in fitted.values())
    monkeypatch.setattr(mf.Fit, "save", None)  # The workers share the folder, so nothing is saved here.

    local = {
        "host": "127.0.0.1",
        "dashboard_address": None,
        "scheduler_kwargs": {"dashboard_address": "127.0.0.1:0"},
    }
    with (
        LocalCluster(n_workers=2, threads_per_worker=1, local_directory=tmp_path, **local) as workers,
        Client(workers) as client,
    ):
        processes, killed = client.run(os.getpid), []

        def kill_a_busy_worker():
            while not killed:
                time.sleep(1.0)
                for address in [address for address, tasks in client.processing().items() if tasks][:1]:
                    os.kill(processes[address], signal.SIGKILL)
                    killed.append(address)

        killer = threading.Thread(target=kill_a_busy_worker, daemon=True)
        killer.start()
        result = mf.fit_batch(
            small_model(), uneven(), client=workers.scheduler_address, out=tmp_path / "fits", **SETTINGS
        )
        killer.join(5)
        assert killed and killed[0] not in client.scheduler_info()["workers"]
    assert list(result) == list(fitted)
    for name in fitted:
        xr.testing.assert_equal(result[name].posterior, fitted[name].posterior)


@grouped
def test_chains_sharded_over_devices_give_the_same_draws(tmp_path):
    code = """
import sys, jax, mfdlm_jax as mf
jax.config.update("jax_num_cpu_devices", 2)
from tests.support.simulators import small_data, small_model
assert jax.local_device_count() == 2
mf.fit(small_model(), small_data(), chains=3, warmup=5, draws=10, progress=False).save(sys.argv[1])
"""
    subprocess.run(
        [sys.executable, "-W", "ignore", "-c", code, tmp_path / "fit.nc"],
        check=True,
        cwd=Path(__file__).parents[2],
    )
    threaded = mf.fit(small_model(), small_data(), chains=3, warmup=5, draws=10, progress=False)
    xr.testing.assert_allclose(
        mf.load(tmp_path / "fit.nc").posterior, threaded.posterior, rtol=1e-6, atol=1e-7
    )


@pytest.mark.xdist_group("volatile")
@pytest.mark.slow
def test_the_parallel_in_time_path_agrees_with_the_sequential_one():
    model = mf.MFDLM(mf.SplineLoadings(2, knots=4), mf.CommonTrend(volatility=mf.StochasticVolatility()))
    fits = [
        mf.fit(model, small_data(), smoother=smoother, **SETTINGS) for smoother in ("sequential", "parallel")
    ]
    assert_same_posterior(*fits, ("noise_sd", "gamma", "volatility_level"))


def test_the_whole_sweep_lowers_for_cuda(x64, monkeypatch):
    model, data, _ = CASES["regime_switching"]()
    model = mf.MFDLM(model.loadings, mf.RegimeSwitching(volatility=mf.StochasticVolatility()))
    prepared = setup.prepare(model.bind(data), Settings(smoother="parallel"))
    problem = prepared.bound.problem
    state = jax.eval_shape(prepared.begin, first_guesses(prepared.bound, "svd", 0, 1)[0], problem)
    pack = jax.tree.map(
        lambda x: jax.ShapeDtypeStruct((2, *np.shape(x)), x.dtype),
        lanes.Lane(state, problem, np.zeros(2, int)),
    )
    leaves, structure = jax.tree.flatten(pack)
    chunk = jax.vmap(lanes.chunk_function(prepared, 4), in_axes=(0, None))
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    program = jax.jit(lambda leaves, counts: jax.tree.leaves(chunk(structure.unflatten(leaves), counts)))
    text = jax.export.export(program, platforms=["cuda"])(leaves, np.zeros(3, np.int32)).mlir_module()
    assert "lapack" not in text and "callback" not in text
