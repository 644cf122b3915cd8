"""Forecasts against dense Gaussians and closed forms, on fits whose parameters are fixed."""

import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
import pytest
from scipy.linalg import block_diag

import mfdlm_jax as mf
from tests.support.handmade import handmade
from tests.support.simulators import TAU, observe, small_data

N, T, H, P = 4000, 40, 3, len(TAU)
SPLINES = mf.SplineLoadings(2, knots=4)
AR, GAMMA, SD, NOISE = 0.6, np.array([0.8, -0.5]), np.array([[1.0, 0.5], [0.6, 0.3]]), 0.4
TREND = {"ar": [AR], "gamma": [[0.0, 0.0], GAMMA]}
LAST = np.array([[1.5, -1.0], [0.5, 2.0]])


def assert_moments(draws, mean, variance, kurtosis=3.0):
    """Within 4.5 Monte Carlo standard errors. For the variance, a mirrored pair counts as one draw."""
    draws = np.asarray(draws).reshape(-1, *np.shape(mean))
    variance = np.maximum(variance, 0)
    np.testing.assert_array_less(np.abs(draws.mean(0) - mean), 4.5 * np.sqrt(variance / len(draws)) + 1e-7)
    error = variance * np.sqrt((kurtosis - 1) / (len(draws) / 2))
    np.testing.assert_array_less(np.abs(draws.var(0) - variance), 4.5 * error + 1e-9)


def curves_of(fit):
    return fit["loadings"].to_numpy()[0, 0]


def trend_model(noise=None):
    return mf.MFDLM(
        SPLINES,
        mf.CommonTrend(**TREND, volatility=mf.ConstantVolatility(SD)),
        noise or mf.GaussianNoise(NOISE),
    )


def trend_law(fit, n_times, last=None, correlation=None):
    """The mean and covariance of cells (time, outcome, point): after the factors `last`, or from the stationary law."""
    mix = np.eye(4) + np.diag(GAMMA, -2)
    steps = np.arange(n_times)
    memory = AR ** np.abs(steps[:, None] - steps)
    if last is not None:
        memory = memory - AR ** (steps[:, None] + steps + 2)
    design = np.kron(np.eye(n_times), block_diag(curves_of(fit), curves_of(fit)))
    factors = np.kron(memory / (1 - AR**2), mix @ np.diag(SD.ravel() ** 2) @ mix.T)
    noise = NOISE**2 * np.kron(np.eye(2 * n_times), np.eye(P) if correlation is None else correlation)
    mean = np.kron(AR ** (steps + 1), np.zeros(4) if last is None else last.ravel())
    return design @ mean, design @ factors @ design.T + noise


def condition(mean, covariance, values):
    """The law of a Gaussian vector given its `values` that are not NaN."""
    known = ~np.isnan(values)
    gain = np.linalg.solve(covariance[np.ix_(known, known)], covariance[known]).T
    return mean + gain @ (values - mean)[known], covariance - gain @ covariance[known]


def exact_fit(data, model=None, correlation=None):
    """Factors whose last values are draws from their exact posterior, so that the fit is a true one."""
    model, random = model or trend_model(), np.random.default_rng(1)
    loadings, values = curves_of(handmade(model, data)), data.to_xarray().to_numpy().ravel()
    mix, steps, known = np.eye(4) + np.diag(GAMMA, -2), np.arange(len(data.time)), ~np.isnan(values)
    prior = np.kron(
        AR ** np.abs(steps[:, None] - steps) / (1 - AR**2), mix @ np.diag(SD.ravel() ** 2) @ mix.T
    )
    design = np.kron(np.eye(2 * len(steps)), loadings)[known]
    noise = NOISE**2 * np.kron(np.eye(2 * len(steps)), np.eye(P) if correlation is None else correlation)
    gain = np.linalg.solve(design @ prior @ design.T + noise[np.ix_(known, known)], design @ prior).T
    factors = random.multivariate_normal(
        gain @ values[known], prior - gain @ design @ prior, N, method="eigh"
    )
    return handmade(model, data, 2, N // 2, factors=factors.reshape(N, 1, len(steps), 2, 2))


def future_law(fit, future, correlation=None):
    """The mean and variance of `future` cells (time, outcome, point), given the data and those that are not NaN."""
    values = np.concatenate([fit.data.to_xarray().to_numpy(), future])
    mean, covariance = condition(*trend_law(fit, len(values), None, correlation), values.ravel())
    return mean[-future.size :].reshape(future.shape), np.diag(covariance)[-future.size :].reshape(
        future.shape
    )


def cells(fit, future):
    step, outcome, point = np.nonzero(~np.isnan(future))
    return pd.DataFrame(
        {
            "outcome": np.array(fit.data.outcomes)[outcome],
            "time": fit.data.future_times(len(future))[step],
            "tau": TAU[point],
            "value": future[step, outcome, point],
        }
    )


@pytest.fixture(scope="module")
def trend():
    return exact_fit(small_data())


@pytest.fixture(scope="module")
def changes():
    """A fit on differences in which one point of "a" and all of "b" lack their last levels."""
    levels = np.cumsum(small_data(n_times=T + 1).to_xarray(), axis=0)
    levels[-2:, 0, 3] = levels[-1, 1] = np.nan
    return exact_fit(mf.Curves.from_xarray(levels).diff())


def level_law(fit, future):
    """As `future_law`, for levels. As in the fit, levels seen before the last known ones count as changes only."""
    past, levels = fit.data.to_xarray().to_numpy(), fit.data.levels.to_xarray().to_numpy()
    values = np.concatenate([past, np.full(future.shape, np.nan)])
    mean, covariance = condition(*trend_law(fit, len(values)), values.ravel())
    unseen = np.isnan(values).reshape(len(values), -1)
    sums = np.kron(np.tri(len(values))[T:], np.eye(2 * P)) * unseen.ravel()
    last = pd.DataFrame(levels.reshape(T + 1, -1)).ffill().to_numpy()[-1]
    mean, covariance = condition(np.tile(last, H) + sums @ mean, sums @ covariance @ sums.T, future.ravel())
    return mean.reshape(future.shape), np.diag(covariance).reshape(future.shape)


@pytest.mark.xdist_group("forecast")
class TestGaussian:
    def test_moments_and_intervals_equal_the_dense_gaussian(self, trend):
        forecast = trend.forecast(H, draws=N)
        mean, variance = future_law(trend, np.full((H, 2, P), np.nan))
        assert_moments(forecast["curves"], mean, variance)
        np.testing.assert_allclose(forecast["mean"], forecast["curves"].mean(("chain", "draw")))
        np.testing.assert_allclose(forecast["sd"], forecast["curves"].std(("chain", "draw"), ddof=1))
        for name, z in (("lower", -1.96), ("upper", 1.96)):
            np.testing.assert_allclose((forecast[name] - mean) / variance**0.5, z, atol=4.5 * 2.67 / N**0.5)

    def test_labels_continue_the_calendar_and_seeds_repeat(self, trend, tmp_path):
        forecast = trend.forecast(H, draws=10)
        assert forecast["mean"].dims == ("time", "outcome", "tau")
        assert forecast["factors"].dims == ("chain", "draw", "time", "outcome", "factor")
        assert list(forecast.indexes["time"]) == list(pd.date_range("2020-10-09", periods=H, freq="W-FRI"))
        assert forecast["step"].to_numpy().tolist() == [1, 2, 3]
        trend.save(tmp_path / "fit.nc")
        assert forecast.identical(mf.load(tmp_path / "fit.nc").forecast(H, draws=10))
        assert not forecast.equals(trend.forecast(H, draws=10, seed=1))
        backwards = trend.forecast(H, tau=TAU[::-1], draws=10)
        np.testing.assert_array_equal(backwards["curves"], forecast["curves"][..., ::-1])

    def test_given_part_of_a_curve_and_another_outcome(self, trend):
        future = np.full((H, 2, P), np.nan)
        future[0, 1, :5], future[1, 0] = -1.0, 3 * np.sin(np.pi * TAU)
        forecast = trend.forecast(H, given=cells(trend, future), draws=N)
        assert_moments(forecast["curves"], *future_law(trend, future))

    def test_updates_equal_conditioning_on_the_new_curves(self, trend):
        new = small_data(seed=3, n_times=T + 2, missing=0.6).select(start="2020-10-09")
        first, second = new.head(1), new.select(start="2020-10-16", outcomes="a")
        future = np.full((2 + H, 2, P), np.nan)
        future[:2] = new.to_xarray()
        future[1, 1] = np.nan
        forecast = trend.update(first, draws=N).update(second).forecast(H, draws=N)
        assert forecast.indexes["time"][0] == pd.Timestamp("2020-10-23")
        assert_moments(forecast["curves"], *(part[2:] for part in future_law(trend, future)))

    def test_levels_accumulate_changes_and_noise_since_the_last_known_level(self, changes):
        nothing = np.full((H, 2, P), np.nan)
        assert_moments(changes.forecast(H, draws=N)["curves"], *level_law(changes, nothing))
        assert_moments(changes.forecast(H, levels=False, draws=N)["curves"], *future_law(changes, nothing))

    def test_given_levels_fix_sums_of_changes(self, changes):
        future, last = np.full((H, 2, P), np.nan), changes.data.levels.to_xarray().to_numpy()[-3]
        future[0, 0, :6], future[2, 0, 2:] = last[0, :6] + 1, last[0, 2:] + 4 * np.sin(np.pi * TAU[2:])
        forecast = changes.forecast(H, given=cells(changes, future), draws=N)
        assert_moments(forecast["curves"], *level_law(changes, future))

    def test_new_levels_update_a_fit_on_changes(self, changes):
        new = small_data(n_times=T + 2).select(start=changes.data.future_times(1)[0])
        updated = changes.update(new, draws=50)
        levels, steps = (updated.forecast(H, levels=kind, draws=50)["curves"] for kind in (True, False))
        np.testing.assert_allclose(levels, new.to_xarray().to_numpy() + steps.cumsum("time"), atol=1e-12)

    @pytest.mark.parametrize(
        ("options", "message"),
        [
            ({"horizon": 0}, "horizon"),
            ({"draws": 0}, "draws"),
            ({"draws": 10**12}, "memory"),
            ({"seed": -1}, "seed"),
            ({"tau": "long"}, "tau must be"),
            ({"probability": 95}, "between 0 and 1"),
            ({"levels": False}, "not differences"),
            ({"covariates": pd.DataFrame()}, "no regression"),
            ({"given": [1.0]}, "given must be"),
            ({"given": small_data()}, "2020-01-03, which is not among those forecast"),
            ({"given": mf.Curves.from_arrays([[1.0, 2.0]], [0, 1], ["2020-10-09"])}, "outcome 'y'"),
        ],
    )
    def test_mistakes_are_named(self, trend, options, message):
        with pytest.raises(mf.InputError, match=message):
            trend.forecast(**{"horizon": H} | options)


def test_correlated_noise_is_conditioned_along_the_curve():
    correlation = np.exp(-np.abs(TAU[:, None] - TAU) / 0.3)
    fit = exact_fit(small_data(), trend_model(mf.CorrelatedNoise(NOISE, 0.3)), correlation)
    future = np.full((1, 2, P), np.nan)
    future[0, 0, [0, 1, 2, 8]] = [1.0, 0.5, 2.0, -1.0]
    forecast = fit.forecast(1, given=cells(fit, future), draws=N)
    assert_moments(forecast["curves"], *future_law(fit, future, correlation))


def test_own_points_series_covariates_and_parameter_uncertainty():
    random = np.random.default_rng(0)
    data = mf.Curves.from_arrays(
        {"a": random.normal(size=(3, T, P)), "b": random.normal(size=(3, T, 7))}, {"a": TAU, "b": TAU[::2]}
    )
    table = pd.DataFrame({"x": random.normal(size=T + 1)})
    dynamics = mf.AR(0, mean=False, volatility=mf.ConstantVolatility(SD))
    model = mf.MFDLM(SPLINES, dynamics, mf.StudentNoise(NOISE, 10.0), mf.Regression(table, intercept=False))
    slopes = np.array([0.5, 1.5])
    fit = handmade(model, data, 2, 1, coefficients=slopes.reshape(2, 1, 1, 1) * LAST)
    with pytest.raises(mf.InputError, match=f"no row for {T + 1}"):
        fit.forecast(2)
    forecast = fit.forecast(2, covariates=pd.DataFrame({"x": [9.0, 2.0]}, [T - 1, T + 1]), draws=N)
    assert forecast["mean"].dims == ("series", "time", "outcome", "tau")
    assert forecast["mean"].isnull().sum(("series", "time")).to_numpy().tolist() == [[0] * P, [0, 6] * 7]
    effect = np.array([table["x"][T], 2.0])[:, None] * (curves_of(fit) @ LAST[0])
    variance = slopes.var() * effect**2 + curves_of(fit) ** 2 @ SD[0] ** 2 + NOISE**2 * 10 / 8
    assert_moments(forecast["curves"].sel(outcome="a"), effect, variance, kurtosis=4)


def lognormal_variance(start, level, persistence, sd):
    """E exp(h) at each future step."""
    decay = persistence ** np.arange(1, H + 1)
    return np.exp(level + decay * (start - level) + sd**2 * (1 - decay**2) / (1 - persistence**2) / 2)


def test_volatilities_and_regimes_continue_from_their_last_values():
    dynamics = mf.RegimeSwitching(
        0,
        gamma=TREND["gamma"],
        switch_on=0.1,
        switch_off=0.3,
        volatility=mf.StochasticVolatility(-1.0, 0.8, 0.4),
    )
    model = mf.MFDLM(SPLINES, dynamics, mf.VolatileNoise(-3.0, 0.5, 0.3))
    fit = handmade(
        model, small_data(), log_variance=np.array([[1.0], [-2.0]]), regime=1.0, noise_log_variance=-1.0
    )
    forecast = fit.forecast(H, draws=N)
    reference, own = (
        lognormal_variance(start, -1.0, 0.8, 0.4)[:, None] + np.zeros(2) for start in (1.0, -2.0)
    )
    linked = 0.25 + 0.75 * 0.6 ** np.arange(1, H + 1)[:, None]
    variance = np.stack([reference, own + linked * GAMMA**2 * reference], axis=1)
    assert_moments(forecast["factors"], 0 * variance, variance, kurtosis=8)
    noise = forecast["curves"].to_numpy() - forecast["factors"].to_numpy() @ curves_of(fit).T
    assert_moments(
        np.moveaxis(noise, 2, -1), np.zeros(H), lognormal_variance(-1.0, -3.0, 0.5, 0.3), kurtosis=16
    )


def filtered_variance(squares, count, level, persistence, sd):
    """E exp(h) one step after observations with these sums of squares, by a filter on a grid."""
    grid = level + np.linspace(-7, 7, 700)
    step = np.exp(-0.5 * ((grid[:, None] - level - persistence * (grid - level)) / sd) ** 2)
    law = np.exp(-0.5 * (grid - level) ** 2 * (1 - persistence**2) / sd**2)
    for square in squares:
        law = step @ (law * np.exp(-0.5 * (count * grid + square * np.exp(-grid))))
        law /= law.sum()
    return law @ np.exp(grid)


def test_volatilities_and_regimes_respond_to_new_curves():
    random = np.random.default_rng(2)
    shocks = random.normal(size=(T + 6, 2, 2)) * np.array([[1.0], [0.3]])
    shocks[T:, 0, 0] = [3, -4, 5, -3, 4, -5]
    factors = shocks.copy()
    factors[T:, 1, 0] += GAMMA[0] * shocks[T:, 0, 0]
    levels = np.log([[1.0], [0.09]])
    volatility = mf.StochasticVolatility(levels, 0.9, 0.3)
    dynamics = mf.RegimeSwitching(
        0, gamma=TREND["gamma"], switch_on=0.05, switch_off=0.1, volatility=volatility
    )
    model = mf.MFDLM(SPLINES, dynamics, mf.VolatileNoise(-10.0, 0.8, 0.4))
    loadings = curves_of(handmade(model, small_data()))
    errors = (
        random.normal(size=(T + 6, 2, P)) * np.exp(-5.0) * np.where(np.arange(T + 6) < T, 1, 3)[:, None, None]
    )
    data = observe(random, factors, loadings, errors)
    fit = handmade(model, data.head(T), factors=factors[:T], log_variance=levels, noise_log_variance=-10.0)
    forecast = fit.update(data.select(start=T), draws=500).forecast(H, draws=N).isel(time=0)
    future = forecast["factors"].to_numpy()[0]
    # Futures that share one of the 500 paths are dependent, which about doubles the standard errors.
    expected = [filtered_variance(shocks[:, 0, k] ** 2, 1, 0.0, 0.9, 0.3) for k in range(2)]
    np.testing.assert_allclose(future[:, 0].var(0), expected, rtol=0.15)
    assert np.polyfit(future[:, 0, 0], future[:, 1, 0], 1)[0] == pytest.approx(0.9 * GAMMA[0], abs=0.04)
    left = errors[:, 0] - errors[:, 0] @ loadings @ np.linalg.pinv(loadings)
    noise = forecast["curves"].to_numpy()[0, :, 0] - future[:, 0] @ loadings.T
    assert noise.var() == pytest.approx(filtered_variance((left**2).sum(1), P - 2, -10.0, 0.8, 0.4), rel=0.1)


def test_time_varying_coefficients_drift_and_respond():
    table = pd.DataFrame({"x": np.full(T + 1 + H, 2.0)})
    regression = mf.Regression(table, False, mf.RandomWalk(volatility=mf.ConstantVolatility(0.25)))
    dynamics = mf.AR(0, mean=False, volatility=mf.ConstantVolatility(0.5))
    model = mf.MFDLM(SPLINES, dynamics, mf.GaussianNoise(1e-3), regression)
    factors = np.concatenate([np.broadcast_to(2 * LAST, (T, 2, 2)), 2 * LAST[None] + 3])
    loadings = curves_of(handmade(model, observe(np.random.default_rng(0), factors).head(T)))
    data = observe(np.random.default_rng(0), factors, loadings, 1e-6)
    fit = handmade(model, data.head(T), factors=factors[:T], coefficients=LAST)
    drift = 0.25 * np.arange(1, H + 1)[:, None, None] + np.zeros((2, 2))
    assert_moments(fit.forecast(H, draws=N)["factors"], 2 * LAST + 0 * drift, drift + 0.25)
    # A local level whose two variances are equal has the golden ratio as its steady gain.
    gain = (5**0.5 - 1) / 2
    forecast = fit.update(data.select(start=T), draws=500).forecast(H, draws=500)
    assert_moments(forecast["factors"], 2 * LAST + 3 * gain + 0 * drift, 0.25 * gain + drift + 0.25)


class Wandering(mf.Dynamics):
    """A clock, a random walk and independent jumps, with no `extend`."""

    def __call__(self, frame):
        walk = numpyro.sample("walk", dist.GaussianRandomWalk(0.5, frame.n_times))
        with numpyro.plate("time", frame.n_times):
            jumps = numpyro.sample("jumps", dist.Normal(1.0, 2.0))
        return self.system(frame, sd=0.1, mean=(np.arange(frame.n_times) + walk + jumps)[:, None, None])


class Entangled(mf.Dynamics):
    def __call__(self, frame):
        path = numpyro.sample("path", dist.MultivariateNormal(0.0, np.eye(frame.n_times) + 1))
        return self.system(frame, mean=path[:, None, None])


def test_sites_of_a_users_block_continue_from_their_priors():
    forecast = handmade(mf.MFDLM(SPLINES, Wandering()), small_data(), walk=7.0).forecast(H, draws=N)
    steps = np.arange(H)
    assert_moments(forecast["factors"][..., 0, 0], T + steps + 7 + 1, 0.25 * (steps + 1) + 4 + 0.01)
    with pytest.raises(mf.InputError, match="'path' is dependent over time"):
        handmade(mf.MFDLM(SPLINES, Entangled()), small_data()).forecast(H)


def test_mirrored_shocks_cancel_in_the_mean():
    factors = np.broadcast_to(LAST, (20, 1, T, 2, 2))
    futures = handmade(trend_model(), small_data(), 2, 10, factors=factors).forecast(H, draws=20)["factors"]
    expected = AR ** np.arange(1, H + 1)[:, None, None] * LAST
    np.testing.assert_allclose(futures.mean(("chain", "draw")), expected, atol=1e-10)
    assert (futures.std(("chain", "draw")) > SD / 3).all()
