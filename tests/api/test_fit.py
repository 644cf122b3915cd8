"""`mf.fit` as a user calls it. Most tests share one small model, so that it compiles once."""

import subprocess
import sys

import arviz
import jax
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
import xarray as xr

import mfdlm_jax as mf
from mfdlm_jax.api import fitting
from mfdlm_jax.inference.driver import draws as storage_plan
from mfdlm_jax.runtime import compiler
from tests.support.simulators import small_data, small_model

pytestmark = pytest.mark.xdist_group("small")
SHORT = {"chains": 2, "warmup": 30, "draws": 20, "progress": False}


@pytest.fixture(scope="module")
def fit():
    return mf.fit(small_model(), small_data(), chains=4, warmup=400, draws=1500, progress=False)


@pytest.fixture
def no_compiling(monkeypatch):
    def refuse(*_, **__):
        pytest.fail("something was compiled")

    monkeypatch.setattr(jax.stages.Lowered, "compile", refuse)


def test_the_posterior_has_the_documented_layout(fit):
    data, posterior = small_data(), fit.posterior
    dims = {name: variable.dims[2:] for name, variable in posterior.items()}
    assert dims["loadings"] == ("tau", "factor")
    assert dims["factors"] == ("time", "outcome", "factor")
    assert dims["smoothing"] == ("factor",)
    assert dims["noise_sd"] == ("outcome",)
    assert list(posterior["outcome"]) == ["a", "b"]
    assert posterior.indexes["time"].equals(data.time)
    np.testing.assert_array_equal(posterior["tau"], data.grid)
    assert posterior.attrs["sampling_time"] > 0


def test_every_draw_is_orthonormal_as_a_function(fit):
    nodes, weights = np.polynomial.legendre.leggauss(4)
    breaks = np.unique(fit.basis.knots)
    tau = (breaks[:-1, None] + np.diff(breaks)[:, None] * (nodes + 1) / 2).ravel()
    curves = fit.basis(tau) @ fit["loading_coefficients"].to_numpy()
    gram = (curves.mT * (np.diff(breaks)[:, None] * weights / 2).ravel()) @ curves
    assert np.abs(gram - np.eye(2)).max() < 1e-10


def test_a_converged_fit_says_so_and_agrees_with_arviz(fit):
    assert fit.converged
    assert "Converged" in repr(fit)
    ours, idata = fit.summary("noise_sd"), fit.to_arviz()
    np.testing.assert_allclose(ours["r_hat"], arviz.rhat(idata, var_names="noise_sd")["noise_sd"], atol=1e-6)
    np.testing.assert_allclose(
        ours["ess_bulk"], arviz.ess(idata, var_names="noise_sd")["noise_sd"], rtol=0.05
    )


def test_a_short_run_warns_names_variables_and_advises():
    with pytest.warns(mf.ConvergenceWarning, match=r"Not converged: .*loadings \(R-hat.*(--draws|--warmup)"):
        assert not mf.fit(small_model(), small_data(), **SHORT).converged


def test_the_seed_fixes_the_draws_and_nothing_compiles_twice(fit, no_compiling):
    first, again, other = (mf.fit(small_model(), small_data(1), seed=seed, **SHORT) for seed in (3, 3, 4))
    xr.testing.assert_equal(first.posterior, again.posterior)
    assert not np.isclose(first["noise_sd"], other["noise_sd"], rtol=1e-9).any()
    assert not np.isclose(first["noise_sd"][0], first["noise_sd"][1], rtol=1e-9).any()


def test_thinning_keeps_every_nth_sweep(fit):
    every = mf.fit(small_model(), small_data(), **SHORT)
    thinned = mf.fit(small_model(), small_data(), **SHORT | {"draws": 5, "thin": 4})
    np.testing.assert_array_equal(thinned["noise_sd"], every["noise_sd"][:, 3::4])


def test_chains_from_random_rotations_agree(fit):
    turned = mf.fit(
        small_model(), small_data(), init="random", chains=4, warmup=400, draws=1500, seed=5, progress=False
    )
    assert turned.converged
    ours, theirs = (each.summary("loadings") for each in (fit, turned))
    error = np.sqrt(sum(table["sd"] ** 2 / table["ess_bulk"] for table in (ours, theirs)))
    # The second wave is as large at its trough as at its crest, so its sign is arbitrary.
    assert (np.abs(ours["mean"].abs() - theirs["mean"].abs()) < 4.5 * error).all()


def test_large_paths_are_thinned_or_single_by_default(monkeypatch):
    everything = mf.fit(small_model(), small_data(), **SHORT)
    monkeypatch.setattr(storage_plan, "_ALL_PATHS", 0)
    single = mf.fit(small_model(), small_data(), **SHORT)
    np.testing.assert_array_equal(single.posterior["factors"], everything["factors"].astype(np.float32))
    monkeypatch.setattr(storage_plan, "_THINNED_DRAWS", 10)
    thinned = mf.fit(small_model(), small_data(), store="thinned", **SHORT)
    assert "factors" not in thinned.posterior
    xr.testing.assert_equal(thinned["factors"], everything["factors"].sel(draw=[0, 4, 8, 12, 16]))
    longer = mf.fit(small_model(), small_data(), store="thinned", **SHORT | {"draws": 40})
    xr.testing.assert_equal(thinned.extend(20, progress=False)["factors"], longer["factors"])


def covariates(n=40):
    return pd.DataFrame({"x": np.arange(n) % 3.0}, index=small_data(n_times=n).time)


@pytest.mark.parametrize(
    ("build", "settings", "message"),
    [
        (small_model, {"chains": 0}, "chains .* at least 1"),
        (small_model, {"draws": 2.5}, "draws .* whole number"),
        (small_model, {"warmup": -1}, "warmup"),
        (small_model, {"seed": -1}, "seed"),
        (small_model, {"method": "vi"}, "'gibbs', 'paper', 'nuts'"),
        (small_model, {"store": ["nothing"]}, "nothing.*factors"),
        (small_model, {"dtype": "float32"}, "Use float64"),
        (small_model, {"draws": 10**9, "store": "all"}, "GB.*--draws"),
        (small_model, {"checkpoint": "no/such/folder/fit.nc"}, "does not exist"),
        (small_model, {"resume": True}, "checkpoint=path"),
        (lambda: mf.SplineLoadings(2), {}, "must be a MFDLM"),
        (lambda: mf.MFDLM(mf.SplineLoadings(15)), {}, "14 distinct points.*at most 14"),
        (lambda: mf.MFDLM(mf.SplineLoadings(6, knots=1)), {}, "basis of 5"),
        (lambda: mf.MFDLM(mf.SplineLoadings(2, knots=[0.5, 3.0])), {}, "strictly between 0 and 1"),
        (lambda: mf.MFDLM(mf.SplineLoadings(2), mf.CommonTrend(reference="z")), {}, "'z' is not among"),
        (lambda: mf.MFDLM(mf.SplineLoadings(2), mf.AR(40)), {}, "too few for dynamics of order 40"),
        (
            lambda: mf.MFDLM(mf.SplineLoadings(2), noise=mf.GaussianNoise([1, 2, 3])),
            {},
            r"shape \(3,\).*\(2,\)",
        ),
        (
            lambda: mf.MFDLM(mf.SplineLoadings(2), noise=mf.StudentNoise()),
            {"init": "map"},
            "cannot be integrated",
        ),
        (lambda: mf.MFDLM(mf.SplineLoadings(2), regression=mf.Regression(covariates(30))), {}, "no row for"),
    ],
)
def test_impossible_settings_are_refused_before_anything_compiles(build, settings, message, no_compiling):
    with pytest.raises(mf.InputError, match=message):
        mf.fit(build(), small_data(), **SHORT | settings)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: mf.SplineLoadings(0), "at least 1"),
        (lambda: mf.SplineLoadings(2, smoothing=[1.0, 2.0]), "must decrease"),
        (lambda: mf.MFDLM(dynamics=mf.AR), "the class AR, not an instance"),
        (lambda: mf.MFDLM(mf.SplineLoadings(2), mf.CommonTrend(linked=3)), "cannot be linked"),
        (lambda: mf.AR(volatility=mf.Wishart()), "VAR"),
        (lambda: mf.AR(ar=dist.Normal(0, 1)), "Truncate"),
        (lambda: mf.GaussianNoise(sd=-1.0), "strictly between 0"),
        (lambda: mf.Wishart(covariance=[[1, 2], [2, 1]]), "positive definite"),
        (lambda: mf.NelsonSiegel(decay=dist.Exponential(1.0)), "bounded"),
        (lambda: mf.Svensson(decay=0.1), "two different decays"),
        (lambda: mf.MFDLM(dynamics=mf.AR(), regression=mf.Regression(covariates())), "same parameter"),
        (lambda: mf.MFDLM(regression=mf.Regression(covariates(), dynamics=mf.RandomWalk())), "white"),
    ],
)
def test_blocks_that_cannot_work_are_refused_at_construction(build, message):
    with pytest.raises(mf.InputError, match=message):
        build()


def test_unusable_data_are_refused_before_anything_compiles(no_compiling):
    flat = mf.Curves.from_arrays(
        {"a": small_data().values[0][0], "flat": np.ones((40, 14))}, small_data().grid
    )
    with pytest.raises(mf.InputError, match="flat"):
        mf.fit(small_model(), flat)
    with pytest.raises(mf.InputError, match=r"must be mf\.Curves"):
        mf.fit(small_model(), np.ones((40, 14)))
    with pytest.raises(mf.InputError, match="only one"):
        mf.fit(mf.MFDLM(mf.SplineLoadings(2), mf.CommonTrend()), small_data(n_outcomes=1))


def test_mixed_scales_warn_only_where_the_model_assumes_one(recwarn):
    data = small_data()
    mixed = mf.Curves.from_arrays(
        {"percent": data.values[0][0] + 4, "decimal": (data.values[1][0] + 4) / 100}, data.grid
    )
    fitting.bind(small_model(), mixed, announce=False)
    assert not recwarn
    with pytest.warns(mf.DataWarning, match="decimal"):
        fitting.bind(small_model(priors="paper"), mixed, announce=False)


def test_without_a_number_of_factors_the_svd_chooses_and_says_so(capsys):
    data = small_data(n_times=200, n_factors=3, noise=0.01)
    assert mf.factor_range(data) == (3, 4)  # Shares of 76%, 19% and 5%, and one more for the mean.
    assert fitting.bind(mf.MFDLM(), data, announce=True).model.loadings.n_factors == 4
    assert "Using 4 factors: 3 to 4 explain" in capsys.readouterr().err


def test_the_work_of_a_sweep_does_not_depend_on_the_number_of_points():
    few, many = (small_model().bind(small_data(tau=np.linspace(0, 1, n))) for n in (14, 140))
    assert compiler.signature(few.problem) == compiler.signature(many.problem)


def test_importing_and_fitting_change_no_global_setting(fit):
    assert not jax.config.jax_enable_x64
    code = (
        "import sys, mfdlm_jax as mf; assert 'jax' not in sys.modules\n"
        "[getattr(mf, name) for name in mf.__all__]\n"
        "mf.MFDLM(dynamics=mf.CommonTrend(volatility=mf.StochasticVolatility()))\n"
        "import jax; from jax._src import xla_bridge\n"
        "assert not jax.config.jax_enable_x64 and not xla_bridge.backends_are_initialized()"
    )
    subprocess.run([sys.executable, "-c", code], check=True)
