"""Forecasts with a mean curve, a trend, chosen lags and a residual that persists, against closed forms."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from statsmodels.tsa.arima.model import ARIMA

import mfdlm_jax as mf
from tests.analysis.forecast.test_forecast import assert_moments, condition, curves_of
from tests.support.handmade import handmade
from tests.support.simulators import TAU, small_data

N, T, H, P = 4000, 40, 4, len(TAU)
SPLINES = mf.SplineLoadings(2, knots=4)
SD, DRIFT, NOISE = np.array([0.5, 0.2]), np.array([0.3, -0.1]), 0.3
CONSTANT = mf.ConstantVolatility(SD)
FACTORS = np.random.default_rng(0).normal(size=(T, 1, 2))
MEAN = 5.0 * (TAU == 0) + TAU
STEPS = np.arange(1, H + 1)


@pytest.fixture(scope="module")
def walk():
    """A drifting walk around a mean curve, whose noise has a scale and a persistence that vary along tau."""
    dynamics = mf.RandomWalk(volatility=CONSTANT, trend=mf.Drift(DRIFT))
    noise = mf.ComposedNoise(NOISE, along_tau=True, persistent=True)
    return handmade(
        mf.MFDLM(SPLINES, dynamics, noise, mean=mf.MeanCurve()),
        small_data(n_outcomes=1),
        2,
        N // 2,
        factors=FACTORS,
        mean_values=MEAN,
        noise_profile_waves=np.eye(P - 1)[0] * 2,
        noise_persistence_waves=[2.0, 1.0, 0, 0, 0, 0, 0, 0],
    )


def noise_of(fit):
    """The sd of what is new, the persistence, and the residuals (time, point)."""
    sd, persistence = (fit[name].to_numpy()[0, 0, :, 0] for name in ("noise_profile", "noise_persistence"))
    return sd, persistence, fit.data.values[0][0] - MEAN - FACTORS[:, 0] @ curves_of(fit).T


def future_law(fit, future):
    """The mean and variance of `future` cells (step, point), given the data and those that are not NaN."""
    loadings, (sd, persistence, _) = curves_of(fit), noise_of(fit)
    steps = np.arange(T + len(future))
    mean = MEAN + steps[:, None] * DRIFT @ loadings.T
    # The walk starts from a vague prior, which is forgotten long before the end.
    covariance = np.kron(100 + np.minimum(steps[:, None], steps), loadings * SD**2 @ loadings.T)
    for point, (s, rho) in enumerate(zip(sd, persistence, strict=True)):
        covariance[point::P, point::P] += s**2 * rho ** np.abs(steps[:, None] - steps) / (1 - rho**2)
    mean, covariance = condition(mean.ravel(), covariance, np.r_[fit.data.values[0].ravel(), future.ravel()])
    return mean[-H * P :], np.diag(covariance)[-H * P :]


@pytest.mark.xdist_group("persistent")
class TestWalk:
    def test_the_last_residual_fades_while_the_factors_drift(self, walk):
        sd, persistence, residuals = noise_of(walk)
        assert sd.max() > 3 * sd.min()
        assert np.ptp(persistence) > 0.3
        loadings, kept = curves_of(walk), persistence ** STEPS[:, None]
        mean = MEAN + (FACTORS[-1] + STEPS[:, None] * DRIFT) @ loadings.T + kept * residuals[-1]
        variance = STEPS[:, None] * (loadings**2 @ SD**2) + sd**2 * (1 - kept**2) / (1 - persistence**2)
        assert_moments(walk.forecast(H, draws=N)["curves"], mean, variance)

    def test_given_part_of_the_next_curve(self, walk):
        future = np.full((H, P), np.nan)
        future[0, :6] = 2.0
        given = pd.DataFrame(
            {"outcome": "a", "time": walk.data.future_times(1)[0], "tau": TAU[:6], "value": 2.0}
        )
        assert_moments(walk.forecast(H, given=given, draws=N)["curves"], *future_law(walk, future))

    def test_an_update_conditions_on_the_new_curves(self, walk):
        new = small_data(seed=3, n_times=T + 2, n_outcomes=1).select(start=walk.data.future_times(1)[0])
        future = np.vstack([new.values[0][0], np.full((H, P), np.nan)])
        assert_moments(walk.update(new, draws=N).forecast(H, draws=N)["curves"], *future_law(walk, future))

    def test_a_stored_fit_forecasts_the_same(self, walk, tmp_path):
        walk.save(tmp_path / "fit.nc")
        assert mf.load(tmp_path / "fit.nc").forecast(H, draws=N).identical(walk.forecast(H, draws=N))

    def test_the_likelihood_is_that_of_an_autoregression_at_each_point(self, walk, x64):
        sd, persistence, residuals = noise_of(walk)
        distance = np.abs(np.arange(T)[:, None] - np.arange(T))
        expected = sum(
            stats.multivariate_normal(cov=s**2 * rho**distance / (1 - rho**2)).logpdf(path)
            for s, rho, path in zip(sd, persistence, residuals.T, strict=True)
        )
        bound = walk.model.bind(walk.data)
        state = {name: value[0] for name, value in walk.states_at(np.array([0])).items()}
        assert bound.model.log_likelihood(state, bound.problem) == pytest.approx(expected)


def test_a_given_persistence_is_stored_and_carries_the_last_residual(tmp_path):
    noise = mf.ComposedNoise(NOISE, persistent=0.8)
    model = mf.MFDLM(SPLINES, mf.RandomWalk(volatility=CONSTANT), noise)
    handmade(model, small_data(n_outcomes=1), 2, N // 2, factors=FACTORS).save(tmp_path / "fit.nc")
    fit = mf.load(tmp_path / "fit.nc")
    loadings, kept = curves_of(fit), 0.8 ** STEPS[:, None]
    mean = (1 - kept) * (FACTORS[-1] @ loadings.T) + kept * fit.data.values[0][0, -1]
    variance = STEPS[:, None] * (loadings**2 @ SD**2) + NOISE**2 * (1 - kept**2) / (1 - 0.8**2)
    assert_moments(fit.forecast(H, draws=N)["curves"], mean, variance)


def test_a_damped_slope_returns_to_the_drift():
    damping, ratio, path = 0.8, 0.5, np.array([4.0, -3.0])
    dynamics = mf.RandomWalk(volatility=CONSTANT, trend=mf.LocalSlope(DRIFT, damping=damping, ratio=ratio))
    model = mf.MFDLM(SPLINES, dynamics, mf.GaussianNoise(NOISE))
    fit = handmade(model, small_data(n_outcomes=1), 2, N // 2, factors=FACTORS, standard_slope=path)
    kept = np.cumsum(damping**STEPS)[:, None]
    mean = FACTORS[-1] + STEPS[:, None] * DRIFT + kept * ratio * SD * path
    # A shock to the slope j steps before the end has added up to 1 + damping + ... + damping^j.
    responses = np.cumsum(damping ** np.arange(H))
    variance = (STEPS + ratio**2 * np.cumsum(responses**2))[:, None] * SD**2
    assert_moments(fit.forecast(H, draws=N)["factors"], mean, variance)


def test_chosen_lags_follow_the_companion_form():
    first, third = np.array([[0.5, 0.2], [0.0, 0.3]]), np.array([[0.2, 0.0], [-0.4, 0.1]])
    model = mf.MFDLM(SPLINES, mf.LaggedVAR((1, 3), mean=False, volatility=CONSTANT), mf.GaussianNoise(NOISE))
    fit = handmade(
        model, small_data(n_outcomes=1), 2, N // 2, factors=FACTORS, lagged_transition=[first, third]
    )
    companion = np.eye(6, k=-2)
    companion[:2] = np.hstack([first, np.zeros((2, 2)), third])
    powers = np.array([np.linalg.matrix_power(companion, step)[:2] for step in range(H + 1)])
    mean = powers[1:] @ FACTORS[:-4:-1].ravel()
    variance = np.cumsum(powers[:-1, :, :2] ** 2 @ SD**2, axis=0)
    assert_moments(fit.forecast(H, draws=N)["factors"], mean, variance)


@pytest.mark.parametrize(("name", "inverse"), [("log", np.exp), ("logit", lambda x: 1 / (1 + np.exp(-x)))])
def test_a_transformed_fit_answers_in_the_units_of_the_data(name, inverse):
    data = small_data(n_outcomes=1)
    raw = mf.Curves.from_xarray(inverse(data.to_xarray()))
    blocks = SPLINES, mf.RandomWalk(volatility=CONSTANT), mf.GaussianNoise(NOISE)
    plain = handmade(mf.MFDLM(*blocks), data, 2, 10, factors=FACTORS)
    fit = handmade(mf.MFDLM(*blocks, transform=name), raw, 2, 10, factors=FACTORS)
    given = pd.DataFrame({"outcome": "a", "time": data.future_times(1)[0], "tau": TAU[:3], "value": 0.7})
    np.testing.assert_allclose(
        fit.forecast(H, given=given.assign(value=inverse(0.7)))["curves"],
        inverse(plain.forecast(H, given=given)["curves"]),
    )
    np.testing.assert_allclose(fit.curves(), inverse(plain.curves()))


def test_heavy_tails_in_the_logs_leave_a_usable_mean_and_the_exact_interval():
    data = small_data(n_outcomes=1)
    blocks = SPLINES, mf.RandomWalk(volatility=CONSTANT), mf.StudentNoise(NOISE, dof=2.0)
    logs = handmade(mf.MFDLM(*blocks), data, 2, 10, factors=FACTORS).forecast(1, draws=N)
    raw = mf.Curves.from_xarray(np.exp(data.to_xarray()))
    forecast = handmade(mf.MFDLM(*blocks, transform="log"), raw, 2, 10, factors=FACTORS).forecast(1, draws=N)
    assert (np.exp(logs["curves"]).mean(("chain", "draw")) > 100 * forecast["upper"]).any()
    assert (forecast["mean"] < forecast["upper"]).all()
    for name in ("lower", "median", "upper"):
        np.testing.assert_allclose(forecast[name], np.exp(logs[name]), rtol=1e-3)


def test_a_walk_with_momentum_forecasts_as_an_arima():
    momentum = np.array([-0.5, 0.6])
    dynamics = mf.RandomWalk(volatility=CONSTANT, trend=mf.Drift(DRIFT, momentum=momentum))
    fit = handmade(mf.MFDLM(SPLINES, dynamics), small_data(n_outcomes=1), 2, N // 2, factors=FACTORS)
    futures = fit.forecast(H, draws=N)["factors"]
    for factor, parameters in enumerate(zip(DRIFT, momentum, SD**2, strict=True)):
        exact = ARIMA(FACTORS[:, 0, factor], order=(1, 1, 0), trend="t").filter(parameters).get_forecast(H)
        assert_moments(futures[..., 0, factor], exact.predicted_mean, exact.var_pred_mean)


@pytest.mark.parametrize("block", ["shared factors", "regression"])
def test_a_shared_volatility_goes_on_inside_another_block(block):
    """From h = 0, the log of the next step's variance is normal, with the variance of h's shock and of a burst."""
    walk = mf.RandomWalk(volatility=mf.SharedVolatility(0.9, 0.4, innovation_sd=SD, burst_sd=0.8))
    if block == "regression":
        still = mf.AR(0, mean=False, volatility=mf.ConstantVolatility(1e-6))
        model, values = mf.MFDLM(SPLINES, still, regression=mf.Regression(dynamics=walk)), {"coefficients": 0}
    else:
        model, values = mf.MFDLM(SPLINES, mf.SharedFactors(walk, sd=1e-6)), {"common_factors": 0}
    fit = handmade(model, small_data(), 2, N // 2, **values)
    spread = 0.4**2 + 0.8**2
    steps = fit.forecast(1, draws=N)["factors"].isel(outcome=0)
    assert_moments(steps, np.zeros(2), SD**2 * np.exp(spread / 2), kurtosis=3 * np.exp(spread))
