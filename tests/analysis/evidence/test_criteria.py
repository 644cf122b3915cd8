"""DIC, leave-one-out, residuals and comparisons, against dense Gaussians and the equations written out."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy import linalg, special, stats
from typer.testing import CliRunner

import mfdlm_jax as mf
from mfdlm_jax.analysis.evidence import pointwise
from mfdlm_jax.cli import app
from tests.support.handmade import handmade
from tests.support.simulators import TAU, autoregression, log_variances, observe, small_data, small_model

small = pytest.mark.xdist_group("small")
SAMPLING = {"chains": 2, "warmup": 300, "draws": 600, "progress": False}


@pytest.fixture(scope="module")
def fit():
    return mf.fit(small_model(), small_data(), **SAMPLING)


def dense_left_out(fit, ar, gamma, sd, noise):
    """log p(curve | the other curves) from the joint normal of all cells of a series. `noise` is a covariance."""
    values, loadings = fit.data.to_xarray().to_numpy(), fit["loadings"][0, 0].to_numpy()
    values = values.reshape(-1, *values.shape[-3:])
    n_times = values.shape[1]
    scales = np.broadcast_to(sd, (n_times, 2, 2)).copy()
    scales[: len(ar)] = np.asarray(fit.bound.problem.frame.level)[:, None] * 3
    later = np.diag(np.arange(n_times) >= len(ar))
    whiten = np.eye(n_times) - sum(a * later @ np.eye(n_times, k=-1 - lag) for lag, a in enumerate(ar))
    unlink = np.eye(4) - gamma * np.eye(4, k=-2)
    operator = np.kron(later @ whiten, unlink) + np.kron(np.eye(n_times) - later, np.eye(4))
    design = np.kron(np.eye(2 * n_times), loadings) @ np.linalg.inv(operator) * scales.ravel()
    covariance = design @ design.T + linalg.block_diag(*[noise] * (2 * n_times))
    result, curve = np.full(values.shape[:3], np.nan), np.repeat(np.arange(2 * n_times), len(loadings))

    def log_density(cells, seen):
        return stats.multivariate_normal(cov=covariance[np.ix_(seen, seen)]).logpdf(cells[seen])

    for series, cells in enumerate(values.reshape(len(values), -1)):
        seen = ~np.isnan(cells)
        for index in np.unique(curve[seen]):
            result[series].flat[index] = log_density(cells, seen) - log_density(
                cells, seen & (curve != index)
            )
    return result


@pytest.mark.parametrize("case", ["gaps", "series"])
def test_leaving_a_curve_out_equals_the_dense_gaussian(case):
    random, tau = np.random.default_rng(0), TAU[::3]
    if case == "gaps":
        ar, gamma, noise = [0.5], 0.7, 0.04 * np.exp(-np.abs(tau[:, None] - tau) / 0.2)
        errors = 0.2 * random.normal(size=(7, 2, 5))
        errors[2], errors[4, 0, 1:], errors[5, 1, 2] = np.nan, np.nan, np.nan
        data, path = (
            observe(random, random.normal(size=(7, 2, 2)), noise=errors, tau=tau),
            random.normal(size=(7, 2, 2)),
        )
        dynamics = mf.CommonTrend(ar=ar, gamma=gamma, volatility=mf.StochasticVolatility())
        model = mf.MFDLM(mf.SplineLoadings(2), dynamics, mf.CorrelatedNoise(0.2, 0.2))
        fit, sd = handmade(model, data, log_variance=path), np.exp(path / 2)
    else:
        ar, gamma, noise, sd = [0.5, -0.3], 0.0, 0.04 * np.eye(5), 0.8
        data = observe(random, random.normal(size=(3, 7, 2, 2)), noise=0.2, tau=tau)
        dynamics = mf.AR(2, ar=ar, mean=False, volatility=mf.ConstantVolatility(sd))
        model = mf.MFDLM(mf.SplineLoadings(2), dynamics, mf.GaussianNoise(0.2))
        fit = handmade(model, data, factors=random.normal(size=(3, 7, 2, 2)))
    found, expected = pointwise.log_likelihood(fit, 1), dense_left_out(fit, ar, gamma, sd, noise)
    assert found.dims[-2:] == ("time", "outcome")
    np.testing.assert_allclose(found.to_numpy().reshape(expected.shape), expected, atol=1e-7)


@small
def test_dic_is_its_definition(fit):
    curves = (fit["loadings"] * fit["factors"].astype(float)).sum("factor")
    data, sd = fit.data.to_xarray(), fit["noise_sd"]

    def deviance(curves, sd):
        return (((data - curves) / sd) ** 2 + np.log(2 * np.pi * sd**2)).sum(data.dims)

    mean = deviance(curves, sd).mean().item()
    effective = mean - deviance(curves.mean(("chain", "draw")), sd.mean(("chain", "draw"))).item()
    found = fit.dic()
    expected = [mean + effective, mean, effective]
    np.testing.assert_allclose(found[["dic", "mean_deviance", "effective_parameters"]], expected, atol=1e-2)
    assert 160 < effective < 180, "160 factors, all well seen, and a few curve coefficients"
    assert 0 < found["mc_error"] < 5


@small
def test_loo_is_importance_sampling_of_its_pointwise_densities(fit):
    found = fit.loo()
    densities = found["log_likelihood"].to_numpy()
    plain = np.log(densities[..., 0, 0].size) - special.logsumexp(-densities, axis=(0, 1))
    easy = found["pareto_k"].to_numpy() < 0.5
    assert easy.mean() > 0.8
    np.testing.assert_allclose(found["elpd_curve"].to_numpy()[easy], plain[easy], atol=0.05)
    assert found["elpd"] == pytest.approx(plain.sum(), abs=1.0)
    assert found["se"] == pytest.approx(np.sqrt(80) * plain.std(), rel=0.02)
    assert 10 < found["effective_parameters"] < 45
    assert found["elpd_curve"].indexes["time"].equals(fit.data.time)


@small
def test_the_marginal_likelihood_repeats_within_its_error(fit):
    first, second = fit.marginal_likelihood(), fit.marginal_likelihood(seed=1, draws=1000)
    error = np.hypot(first["mc_error"], second["mc_error"])
    assert abs(first["log_marginal_likelihood"] - second["log_marginal_likelihood"]) < 4 * error < 2
    paper = replace(fit, settings=replace(fit.settings, method="paper"))
    with pytest.raises(mf.InputError, match="paper's sweep"):
        paper.marginal_likelihood()


def test_residuals_and_outliers_recover_the_shocks():
    random = np.random.default_rng(1)
    shocks, path = random.normal(size=(8, 30, 2, 2)), log_variances(random, (30, 2, 2), -1.0, 0.9, 0.3)
    shocks[:6, 10, 1, 0] = 5.0
    factors = np.array([autoregression(each * np.exp(path / 2), 0.6) for each in shocks])
    factors[:, :, 1] += 0.7 * factors[:, :, 0]
    dynamics = mf.CommonTrend(ar=[0.6], gamma=0.7, volatility=mf.StochasticVolatility())
    model = mf.MFDLM(mf.SplineLoadings(2, knots=4), dynamics)
    fit = handmade(model, small_data(n_times=30), 2, 4, factors=factors[:, None], log_variance=path)
    residuals, outliers, shocks = fit.residuals(), fit.outliers(), shocks[:, 1:]
    assert residuals.dims == ("chain", "draw", "time", "outcome", "factor")
    assert residuals.isel(time=0).isnull().all() and outliers["aggregate"][0].isnull().all()
    np.testing.assert_allclose(residuals[:, :, 1:].to_numpy().reshape(shocks.shape), shocks, atol=1e-10)
    np.testing.assert_array_equal(outliers["by_factor"][1:], (shocks**2 > 3.8415).mean(0))
    np.testing.assert_array_equal(outliers["aggregate"][1:], ((shocks**2).sum(3) > 5.9915).mean(0))
    np.testing.assert_array_equal(
        fit.outliers(0.99, [2])["aggregate"][1:], (shocks[..., 1] ** 2 > 6.6349).mean(0)
    )


@small
def test_compare_prefers_the_true_number_of_factors():
    table = mf.compare(small_model(), small_data(), [1, 2], **SAMPLING)
    assert table.index.name == "n_factors" and not table.attrs["notes"]
    assert table["dic"].idxmin() == table["elpd"].idxmax() == table["log_marginal_likelihood"].idxmax() == 2
    assert table.loc[2, "elpd_diff"] == 0
    assert table.loc[1, "elpd_diff"] == pytest.approx(table.loc[1, "elpd"] - table.loc[2, "elpd"])
    assert table.loc[1, "elpd_diff"] < -4 * table.loc[1, "elpd_diff_se"]


@small
def test_the_command_compares_stored_fits_and_says_what_it_cannot(fit, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    fit.save("gibbs.nc")
    replace(fit, settings=replace(fit.settings, method="paper")).save("=paper.nc")
    result = CliRunner().invoke(app, ["compare", "gibbs.nc", "=paper.nc", "--out", "table.csv"])
    assert "Note: The marginal likelihood needs draws from the posterior" in result.stdout
    table = pd.read_csv("table.csv", index_col="fit")
    assert table.index.tolist() == ["gibbs.nc", "'=paper.nc"]
    assert table["dic"].tolist() == pytest.approx([fit.dic()["dic"]] * 2)
    assert table["log_marginal_likelihood"].isna().tolist() == [False, True]


@small
def test_the_command_fits_each_number_of_factors(fit, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name, values in zip(fit.data.outcomes, fit.data.values, strict=True):
        pd.DataFrame(values[0], fit.data.time.rename("date"), fit.data.grid).to_csv(f"{name}.csv")
    (tmp_path / "m.py").write_text(
        "import mfdlm_jax as mf\nmodel = mf.MFDLM(mf.SplineLoadings(2, knots=4), mf.AR())"
    )
    command = "compare a.csv b.csv --model m.py --chains 2 --warmup 300 --draws 600 --criteria dic --factors"
    assert "Best by dic: 2" in CliRunner().invoke(app, [*command.split(), "1-2"]).stdout
    for bad in ("3-2", "two", "0", "1,99"):
        assert isinstance(CliRunner().invoke(app, [*command.split(), bad]).exception, mf.InputError)


@small
@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda fit: fit.loo(10), "at least 50 draws"),
        (lambda fit: fit.marginal_likelihood(20), "needs at least .* draws"),
        (lambda fit: fit.residuals(0), "draws must be"),
        (lambda fit: fit.outliers(95), "level must"),
        (lambda fit: fit.outliers(factors=[0]), r"factors \[1, 2\]"),
        (lambda fit: mf.compare([fit, replace(fit, data=small_data(1))]), "different data"),
        (lambda fit: mf.compare([fit], criteria="aic"), "criteria"),
        (lambda fit: mf.compare(fit), "Give a model and data"),
        (lambda fit: mf.compare(small_model()), "must be mf.Curves"),
        (lambda fit: mf.compare(mf.MFDLM(mf.NelsonSiegel()), fit.data), "fixed number of factors"),
    ],
)
def test_mistakes_are_named(fit, call, message):
    with pytest.raises(mf.InputError, match=message):
        call(fit)
