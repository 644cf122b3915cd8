"""The paper's table, and convergence on real data. These need MFDLM_DATA."""

from pathlib import Path

import numpy as np
import pytest

import mfdlm_jax as mf
from mfdlm_jax.cli.modelling import read_model

MODELS = Path(__file__).parents[2] / "models"
#: Table 1 of the paper: 95% intervals of the slopes of the BOE, the ECB and the BOC on four factors.
TABLE = np.array(
    [
        [(0.57, 0.67), (0.56, 0.89), (0.27, 0.46), (-0.03, 0.09)],
        [(0.34, 0.45), (0.11, 0.42), (0.35, 0.52), (0.00, 0.15)],
        [(0.57, 0.65), (0.47, 0.65), (0.41, 0.58), (0.08, 0.25)],
    ]
)
#: The same slopes from an independent NumPy version of the paper's sweep on these data.
REPRODUCED = np.array([[0.63, 0.64, 0.38, 0.03], [0.53, 0.36, 0.43, 0.03], [0.62, 0.58, 0.51, 0.13]])


@pytest.fixture(scope="module")
def changes(real_data):
    return mf.read_curves(
        [real_data / "yields" / f"{name}.csv" for name in ("fed", "boe", "ecb", "boc")]
    ).diff()


@pytest.fixture(scope="module")
def published(changes):
    model = mf.MFDLM(
        mf.SplineLoadings(6), mf.CommonTrend(linked=4, volatility=mf.StochasticVolatility()), priors="paper"
    )
    return mf.fit(model, changes, method="paper", chains=1, warmup=1000, draws=1500, progress=False)


@pytest.mark.xdist_group("published")
def test_the_papers_sweep_reproduces_its_table(published):
    slopes = published["gamma"].mean(("chain", "draw")).to_numpy()[1:, :4]
    assert ((TABLE[..., 0] <= slopes) & (slopes <= TABLE[..., 1])).sum() >= 11
    np.testing.assert_allclose(slopes, REPRODUCED, atol=0.06)
    assert (published["smoothing"].diff("factor") < 0).all()
    assert "too narrow" in published.verdict


@pytest.mark.xdist_group("published")
def test_the_dic_is_within_two_percent_of_the_papers(published):
    assert published.dic()["dic"] == pytest.approx(-2_393_266, rel=0.02)


@pytest.mark.xdist_group("published")
def test_each_economy_has_an_outlier_in_late_2008(published):
    chances = published.outliers(factors=[1, 2, 3, 4])["aggregate"].sel(outcome=["boe", "ecb", "boc"])
    assert (chances.sel(time=slice("2008-10", "2008-12")).max("time") > 0.7).all()
    assert 0.03 < chances.mean() < 0.1


def converged_fit(model, data, **options):
    """A fit that must converge. `pytest -s` shows the figures of docs/sampler.md."""
    fit = mf.fit(model, data, progress=False, **options)
    print(fit.diagnostics().to_string())
    assert fit.converged, fit.verdict
    return fit


@pytest.mark.slow
@pytest.mark.parametrize("linked", [None, 4])
def test_the_four_economies_converge_from_random_rotations(changes, linked):
    dynamics = mf.CommonTrend(linked=linked, volatility=mf.StochasticVolatility())
    converged_fit(mf.MFDLM(mf.SplineLoadings(6), dynamics), changes, init="random")


@pytest.mark.slow
def test_the_regime_switching_model_converges(changes):
    converged_fit(read_model(MODELS / "regime_switching.py"), changes, draws=2000)


@pytest.mark.slow
def test_electricity_converges_from_random_rotations(real_data):
    data = mf.read_curves([real_data / "electricity" / f"{name}.csv" for name in ("demand", "temperature")])
    converged_fit(mf.MFDLM(mf.SplineLoadings(4), mf.AR()), data, init="random")


@pytest.mark.slow
@pytest.mark.parametrize("names", [["boe"], ["fed", "boe"]], ids="+".join)
def test_levels_converge_from_random_rotations(real_data, names):
    data = mf.read_curves([real_data / "yields" / f"{name}.csv" for name in names])
    converged_fit(mf.MFDLM(mf.SplineLoadings(4), mf.RandomWalk()), data, init="random")


@pytest.mark.slow
def test_demand_with_holidays_and_weekdays_converges(real_data):
    model = read_model(
        MODELS / "electricity.py", mf.read_covariates(real_data / "electricity" / "holidays.csv")
    )
    fit = converged_fit(model, mf.read_curves(real_data / "electricity" / "demand.csv"))
    effect = (fit["coefficients"].sel(covariate="holiday") * fit["loadings"]).sum("factor").sel(tau=12.0)
    assert (effect < 0).all(), "holidays lower the demand at noon"


@pytest.mark.slow
def test_ten_factors_converge_on_37_years_of_death_rates(real_data):
    rates = mf.read_curves(real_data / "mortality" / "ew_male_rates.csv", start=1960, end=1996)
    data = mf.Curves.from_xarray(rates.to_xarray().sel(tau=slice(0, 95)))
    fit = converged_fit(mf.auto(data, n_factors=10), data)
    assert fit.model.transform == "log"
    assert 1 < fit.factors_in_use < 10


@pytest.mark.slow
@pytest.mark.parametrize("n_factors", [3, 4])
def test_the_fed_alone_converges(real_data, n_factors):
    data = mf.read_curves(real_data / "yields" / "fed.csv").diff()
    converged_fit(mf.MFDLM(mf.SplineLoadings(n_factors), mf.AR()), data, draws="auto")
