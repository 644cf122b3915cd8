"""Every block, in a model with data simulated from known parameters. List a new block here to have it checked.

A case returns the model, its data, and true values of stored variables.
"""

from dataclasses import replace

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd

import mfdlm_jax as mf
from models.own_kernels import MEMORY
from models.own_kernels import model as OWN_KERNELS
from tests.support.simulators import TAU, autoregression, log_variances, observe, waves

CASES = {}
#: Cases whose outcomes are drawn one group after another, as those of a large model are.
CONDITIONAL = {"common_trend", "var_by_outcome", "lagged_var_by_turns", "spare_factors_by_turns"}
#: Variants of other cases, which are left to `make test-slow`.
VARIANTS = {
    "covariate_curves_with_a_walk",
    "lagged_var_with_mean_and_correlated_noise",
    "linked_counts_with_own_curves",
    "shared_factors_with_weights",
    "spare_factors_by_turns",
    "walk_with_a_given_persistence",
    "weights_with_persistent_noise",
}
#: Cases that take long, and so are left to `make test-ci`.
SLOW = {
    "ar2_with_student_noise_and_own_priors",
    "counts_from_none_to_thousands",
    "counts_with_shared_factors",
    "covariate_curves_with_a_lagged_var",
    "shared_factors_with_a_transient_part",
    "common_drift_with_all_properties_of_noise",
    "common_drift_with_momentum",
    "lagged_var_around_a_wandering_level",
    "lagged_var_by_turns",
    "local_slope_with_persistent_noise",
    "periodic_var_with_correlated_noise",
    "regime_switching",
    "shared_volatility",
    "spare_factors",
}
T = 150
SD = np.array([[1.0, 0.3], [0.8, 0.25]])
SPLINES = mf.SplineLoadings(2, knots=5)


def case(function):
    CASES[function.__name__] = lambda: function(np.random.default_rng(list(function.__name__.encode())))
    return function


def correlated(random, covariance, n_times=T):
    """Innovations (time, outcome, factor) from a covariance (factor, outcome, outcome)."""
    return np.einsum(
        "kab,tbk->tak",
        np.linalg.cholesky(covariance),
        random.normal(size=(n_times, *covariance.shape[1::-1])),
    )


COVARIANCE = np.array([[[1.0, 0.5], [0.5, 0.8]], [[0.09, -0.04], [-0.04, 0.06]]])


@case
def random_walk_in_trials(random):
    factors = np.cumsum(SD * random.normal(size=(10, 15, 2, 2)), axis=1)
    model = mf.MFDLM(SPLINES, mf.RandomWalk(), priors="paper")
    return (
        model,
        observe(random, factors, noise=0.3),
        {"innovation_sd": SD, "noise_sd": 0.3, "loadings": waves()},
    )


@case
def separate_curves_with_wishart(random):
    loadings = np.stack([waves(), waves(n_factors=3)[:, ::2]])
    data = observe(
        random, np.cumsum(correlated(random, COVARIANCE), axis=0), loadings, noise=0.3, missing=0.2
    )
    model = mf.MFDLM(mf.SplineLoadings(2, common=False, knots=6), mf.RandomWalk(volatility=mf.Wishart()))
    return model, data, {"innovation_covariance": COVARIANCE, "loadings": loadings.transpose(1, 0, 2)}


@case
def ar2_with_student_noise_and_own_priors(random):
    mean = np.array([[2.0, -1.0], [0.5, 1.0]])
    factors = mean + autoregression(SD * random.normal(size=(T, 2, 2)), 0.5, -0.3)
    data = observe(random, factors, noise=0.1 * random.standard_t(4, size=(T, 2, len(TAU))), missing=0.1)
    dynamics = mf.AR(
        2,
        ar=dist.TruncatedNormal(0.0, 0.4, low=-1, high=1),
        volatility=mf.ConstantVolatility(dist.LogNormal(-0.7, 0.7)),
    )
    model = mf.MFDLM(
        mf.SplineLoadings(2, knots=5, placement="even", smoothing=dist.LogNormal(-3.0, 2.0)),
        dynamics,
        mf.StudentNoise(),
    )
    return (
        model,
        data,
        {"ar": np.array([0.5, -0.3])[:, None, None], "mean": mean, "noise_sd": 0.1, "noise_dof": 4.0},
    )


@case
def periodic_var_with_correlated_noise(random):
    tau = np.arange(16) / 16
    loadings = np.sqrt(2) * np.column_stack([np.sin(2 * np.pi * tau), np.cos(4 * np.pi * tau)])
    transition = np.array([[[0.6, 0.3], [0.0, 0.4]], [[0.2, 0.0], [-0.4, 0.5]]])
    factors = autoregression(
        correlated(random, COVARIANCE), lambda t, x: np.einsum("kab,bk->ak", transition, x)
    )
    errors = random.multivariate_normal(
        np.zeros(16), 0.01 * np.exp(-np.abs(tau[:, None] - tau) / 0.1), size=(T, 2)
    )
    data = observe(random, factors, loadings, errors, tau, missing=0.1)
    model = mf.MFDLM(
        mf.SplineLoadings(2, knots=11, period=1.0),
        mf.VAR(mean=False, volatility=mf.Wishart()),
        mf.CorrelatedNoise(),
    )
    return model, data, {"transition": transition, "noise_sd": 0.1, "noise_length": 0.1, "loadings": loadings}


@case
def full_var_with_volatile_noise(random):
    transition = np.diag([0.6, 0.3, 0.5, 0.2]) + 0.3 * np.eye(4, k=2)
    factors = autoregression(
        SD * random.normal(size=(T, 2, 2)), lambda t, x: (transition @ x.ravel()).reshape(2, 2)
    )
    path = log_variances(random, (T, 2), -4.0, 0.8, 0.4)
    data = observe(random, factors, noise=np.exp(path / 2)[..., None] * random.normal(size=(T, 2, len(TAU))))
    truth = {
        "transition": transition,
        "noise_volatility_level": -4.0,
        "noise_volatility_sd": 0.4,
        "noise_volatility_persistence": 0.8,
    }
    return mf.MFDLM(SPLINES, mf.VAR("full"), mf.VolatileNoise()), data, truth


@case
def covariates_with_full_covariance(random):
    covariates = pd.DataFrame(
        {"price": 50 * random.normal(size=T), "holiday": random.random(T) < 0.2}
    ).astype(float)
    coefficients = random.normal(size=(3, 2, 2)) * np.array([2.0, 0.02, 1.0])[:, None, None]
    design = np.column_stack([np.ones(T), covariates])
    factors = np.einsum("tj,jck->tck", design, coefficients) + autoregression(
        correlated(random, COVARIANCE), np.array([0.7, 0.2])
    )
    dynamics = mf.VAR("diagonal", mean=False, volatility=mf.Wishart("full", dof=6, sd=[1.0, 0.3]))
    model = mf.MFDLM(SPLINES, dynamics, regression=mf.Regression(covariates))
    return model, observe(random, factors), {"coefficients": coefficients, "transition": [0.7, 0.2]}


@case
def common_trend(random):
    gamma = np.array([[0.8, 0.0], [0.0, 0.0], [-0.5, 0.0]])
    path = log_variances(random, (T, 3, 2), np.array([-0.5, -3.0]), 0.9, 0.4)
    errors = autoregression(np.exp(path / 2) * random.normal(size=path.shape), 0.4, 0.2)
    dynamics = mf.CommonTrend(2, linked=1, reference="b", volatility=mf.StochasticVolatility())
    truth = {
        "gamma": gamma,
        "volatility_level": [-0.5, -3.0],
        "volatility_sd": 0.4,
        "ar": np.array([0.4, 0.2])[:, None, None],
    }
    return mf.MFDLM(SPLINES, dynamics), observe(random, errors + gamma * errors[:, 1:2], noise=0.15), truth


@case
def var_by_outcome(random):
    transition = np.stack([0.5 * np.eye(3) + 0.3 * np.eye(3, k=-1), 0.2 * np.eye(3)])
    factors = autoregression(
        SD[0] * random.normal(size=(T, 3, 2)), lambda t, x: np.einsum("kab,bk->ak", transition, x)
    )
    # The gap in tau leaves part of each curve unseen.
    tau, dynamics = np.r_[np.linspace(0, 0.55, 11), 1.0], mf.VAR(transition=dist.Laplace(0.0, 0.5))
    data = observe(random, factors + np.array([1.0, 0.3]), noise=0.2, tau=tau)
    return (
        mf.MFDLM(mf.SplineLoadings(2, knots=[0.15, 0.3, 0.45, 0.6]), dynamics),
        data,
        {"transition": transition},
    )


@case
def regime_switching(random):
    regime = np.zeros((T, 2, 2))
    regime[:, 1] = np.cumsum(random.random((T, 2)) < 0.08, axis=0) % 2
    errors = autoregression(np.array([[1.0, 0.4], [0.4, 0.15]]) * random.normal(size=(T, 2, 2)), 0.3)
    gamma = np.array([[0.0, 0.0], [1.2, -1.0]])
    truth = {"gamma": gamma, "switch_on": [[0.5], [0.08]], "switch_off": [[0.5], [0.08]]}
    return (
        mf.MFDLM(SPLINES, mf.RegimeSwitching(switch_off=dist.Beta(2.0, 18.0))),
        observe(random, errors + regime * gamma * errors[:, :1]),
        truth,
    )


@case
def time_varying_coefficients(random):
    covariates = pd.DataFrame({"price": random.normal(size=T)})
    steps = np.array([[0.3, 0.1], [0.25, 0.1], [0.2, 0.08], [0.2, 0.06]])
    coefficients = np.cumsum(steps * random.normal(size=(T, 4, 2)), axis=0).reshape(T, 2, 2, 2)
    factors = (
        coefficients[:, 0]
        + covariates.to_numpy()[..., None] * coefficients[:, 1]
        + 0.5 * correlated(random, COVARIANCE)
    )
    regression = mf.Regression(covariates, dynamics=mf.RandomWalk())
    model = mf.MFDLM(SPLINES, mf.AR(0, mean=False, volatility=mf.Wishart()), regression=regression)
    return (
        model,
        observe(random, factors),
        {"coefficient_innovation_sd": steps, "innovation_covariance": COVARIANCE / 4},
    )


def nelson_siegel_curves(tau, decays):
    x = np.outer(tau, decays)
    slope = (1 - np.exp(-x)) / x
    return np.column_stack([np.ones(len(tau)), slope[:, 0], slope - np.exp(-x)])


MATURITIES = np.array([1.0, 3, 6, 12, 24, 36, 60, 84, 120, 240, 360])


@case
def nelson_siegel(random):
    factors = autoregression(0.5 * random.normal(size=(T, 1, 3)), 0.8)
    data = observe(random, factors, nelson_siegel_curves(MATURITIES, [0.06]), tau=MATURITIES)
    dynamics = mf.AR(mean=False, volatility=mf.StochasticVolatility(persistence=0.9, sd=dist.HalfNormal(0.1)))
    return (
        mf.MFDLM(mf.NelsonSiegel(), dynamics),
        data,
        {"decay": 0.06, "ar": 0.8, "volatility_level": np.log(0.25)},
    )


@case
def svensson_with_known_transitions(random):
    known, loadings = 0.8 * np.cos(np.arange(T) / 10), nelson_siegel_curves(MATURITIES, [0.1, 0.01])
    factors = autoregression(0.5 * random.normal(size=(T, 1, 4)), lambda t, x: known[t] * x)
    model = mf.MFDLM(mf.Svensson(decay=[0.1, 0.01]), mf.VAR("diagonal", transitions=known, mean=False))
    return (
        model,
        observe(random, factors, loadings, 0.05, MATURITIES),
        {"innovation_sd": 0.5, "noise_sd": 0.05, "loadings": loadings},
    )


class Seasonal(mf.Dynamics):
    """Plain NumPyro with no kernel. The fixed drift tells the factors, and their signs, apart."""

    signed = ("amplitude",)

    def __call__(self, frame):
        with (
            numpyro.plate("outcome", frame.n_outcomes, dim=-2),
            numpyro.plate("factor", frame.n_factors, dim=-1),
        ):
            amplitude = numpyro.sample("amplitude", dist.Normal(0.0, 2.0))
            sd = numpyro.sample("sd", dist.HalfNormal(1.0))
        memory = numpyro.sample("memory", dist.Beta(2.0, 2.0))
        season = jnp.sin(2 * jnp.pi * jnp.arange(frame.n_times) / 12)[:, None, None]
        return self.system(frame, ar=[memory], sd=sd, mean=amplitude * season + jnp.array([0.1, 0.0]))


@case
def own_block(random):
    amplitude = np.array([[2.0, 0.5], [-1.0, 1.0]])
    season = np.sin(2 * np.pi * np.arange(T) / 12)[:, None, None]
    factors = amplitude * season + [0.1, 0.0] + autoregression(SD * random.normal(size=(T, 2, 2)), 0.5)
    model = mf.MFDLM(mf.SplineLoadings(2, knots=[0.2, 0.4, 0.6, 0.8], smoothing=[0.05, 0.005]), Seasonal())
    return model, observe(random, factors), {"sd": SD, "memory": 0.5}


@case
def own_kernels(random):
    centre = np.array([[4.0, -2.0], [-3.0, 2.0]])
    data = observe(random, centre + autoregression(SD * random.normal(size=(T, 2, 2)), MEMORY))
    return OWN_KERNELS, data, {"variance": SD**2, "noise_variance": 0.01}


#: A mean curve with a sharp bend, and a noise sd that grows tenfold along tau.
BENT = 5.0 + np.array([[3.0], [-2.0]]) * (TAU == 0) + TAU
PROFILE = 0.04 * 10**TAU


@case
def local_slope_with_persistent_noise(random):
    slopes = np.array([0.5, 0.1]) + autoregression(0.15 * SD * random.normal(size=(T, 2, 2)), 0.9)
    factors = np.cumsum(slopes + SD * random.normal(size=slopes.shape), axis=0)
    errors = autoregression(PROFILE * random.normal(size=(T, 2, len(TAU))), 0.7)
    noise = mf.ComposedNoise(along_tau=True, persistent=True)
    model = mf.MFDLM(SPLINES, mf.RandomWalk(trend=mf.LocalSlope(damping=0.9)), noise, mean=mf.MeanCurve())
    truth = {"innovation_sd": SD, "noise_profile": PROFILE[:, None], "noise_persistence": 0.7}
    return model, observe(random, factors, noise=BENT + errors, missing=0.03), truth


@case
def walk_with_a_given_persistence(random):
    factors = np.cumsum(SD * random.normal(size=(T, 2, 2)), axis=0)
    errors = autoregression(PROFILE * random.normal(size=(T, 2, len(TAU))), 0.9)
    noise = mf.ComposedNoise(along_tau=True, persistent=0.9)
    model = mf.MFDLM(SPLINES, mf.RandomWalk(), noise, mean=mf.MeanCurve())
    truth = {"innovation_sd": SD, "noise_profile": PROFILE[:, None], "noise_persistence": 0.9}
    return model, observe(random, factors, noise=BENT + errors, missing=0.03), truth


@case
def common_drift_with_all_properties_of_noise(random):
    gamma = np.array([[0.0, 0.0], [0.7, -0.4]])
    walks = np.cumsum(np.array([0.5, 0.1]) + SD * random.normal(size=(T, 2, 2)), axis=0)
    scale = np.exp(log_variances(random, (T, 2), 0.0, 0.8, 0.4) / 2)[..., None] * PROFILE
    errors = autoregression(scale * random.standard_t(4, size=scale.shape), 0.5)
    noise = mf.ComposedNoise(along_tau=True, persistent=True, volatile=True, heavy_tails=True)
    truth = {
        "gamma": gamma,
        "drift": [0.5, 0.1],
        "noise_dof": 4.0,
        "noise_persistence": 0.5,
        "noise_volatility_sd": 0.4,
    }
    model = mf.MFDLM(SPLINES, mf.CommonTrend(trend=mf.Drift()), noise)
    return model, observe(random, walks + gamma * walks[:, :1], noise=errors), truth


@case
def common_drift_with_momentum(random):
    gamma, momentum, drift = np.array([[0.0, 0.0], [0.7, -0.4]]), np.array([-0.5, 0.4]), np.array([0.5, 0.1])
    walks = np.cumsum(drift + autoregression(SD * random.normal(size=(T, 2, 2)), momentum), axis=0)
    model = mf.MFDLM(SPLINES, mf.CommonTrend(trend=mf.Drift(momentum=True)))
    truth = {"gamma": gamma, "drift": drift, "momentum": momentum, "innovation_sd": SD}
    return model, observe(random, walks + gamma * walks[:, :1]), truth


def weekly_var(random, shocks):
    """Factors whose first outcome leads the second, and that repeat after four steps."""
    first, fourth = 0.4 * np.eye(4) + 0.3 * np.eye(4, k=-2), 0.3 * np.eye(4)
    lags = [lambda t, x, matrix=matrix: (matrix @ x.ravel()).reshape(2, 2) for matrix in (first, fourth)]
    return autoregression(shocks, lags[0], 0.0, 0.0, lags[1]), np.stack([first, fourth])


@case
def lagged_var_by_turns(random):
    factors, matrices = weekly_var(random, correlated(random, COVARIANCE))
    errors = autoregression(0.1 * random.normal(size=(T, 2, len(TAU))), 0.5)
    dynamics = mf.LaggedVAR((1, 4), volatility=mf.Wishart())
    model = mf.MFDLM(SPLINES, dynamics, mf.ComposedNoise(persistent=True), mean=mf.MeanCurve())
    truth = {"lagged_transition": matrices, "mean_curve": BENT.T, "innovation_covariance": COVARIANCE}
    return model, observe(random, factors, noise=BENT + errors), truth


@case
def spare_factors_by_turns(random):
    factors, _ = weekly_var(random, correlated(random, COVARIANCE))
    model = mf.MFDLM(mf.ShrunkLoadings(3, knots=5), mf.LaggedVAR((1, 4), mean=False))
    return model, observe(random, factors), {"noise_sd": 0.1}


@case
def lagged_var_around_a_wandering_level(random):
    level, departures = np.outer([0.8, 0.6], [0.8, 0.6]), np.array([[0.3, -0.4], [-0.2, 0.2]])
    first = level + departures @ (np.eye(2) - level) - 0.2 * level
    lags = [lambda t, x, matrix=matrix: x @ matrix.T for matrix in (first, 0.2 * np.eye(2))]
    factors = autoregression(SD[:1] * random.normal(size=(T, 1, 2)), *lags)
    model = mf.MFDLM(SPLINES, mf.LaggedVAR((1, 2), wanders=True, mean=False))
    truth = {"lagged_transition": np.stack([first, 0.2 * np.eye(2)]), "innovation_sd": SD[:1]}
    return model, observe(random, factors), truth


@case
def lagged_var_with_mean_and_correlated_noise(random):
    factors, _ = weekly_var(random, SD * random.normal(size=(T, 2, 2)))
    errors = random.multivariate_normal(
        0 * TAU, 0.01 * np.exp(-np.abs(TAU[:, None] - TAU) / 0.1), size=(T, 2)
    )
    dynamics = mf.LaggedVAR((1, 2), volatility=mf.StochasticVolatility())
    model = mf.MFDLM(SPLINES, dynamics, mf.CorrelatedNoise(), mean=mf.MeanCurve())
    return model, observe(random, factors, noise=BENT + errors), {"mean_curve": BENT.T, "noise_length": 0.1}


@case
def spare_factors(random):
    factors = np.cumsum(SD * random.normal(size=(T, 2, 2)), axis=0)
    model = mf.MFDLM(
        mf.ShrunkLoadings(4, knots=5, placement="curvature"), mf.RandomWalk(), mean=mf.MeanCurve()
    )
    return (
        model,
        observe(random, factors, noise=BENT + 0.2 * random.normal(size=(T, 2, len(TAU)))),
        {"noise_sd": 0.2},
    )


@case
def shared_volatility(random):
    path = log_variances(random, (T, 2, 1), 0.0, 0.9, 0.4) + 0.7 * random.normal(size=(T, 2, 1))
    factors = autoregression(SD * np.exp(path / 2) * random.normal(size=(T, 2, 2)), 0.5)
    truth = {"innovation_sd": SD, "shared_volatility_sd": 0.4, "shared_volatility_persistence": 0.9}
    truth["burst_sd"] = 0.7
    model = mf.MFDLM(SPLINES, mf.AR(mean=False, volatility=mf.SharedVolatility()))
    return model, observe(random, factors), truth


def counted(random, factors, errors, exposures):
    """Poisson counts, of which some are missing, around the usual curves."""
    logs = observe(random, factors, noise=errors, missing=0.02)
    counts = {
        name: np.where(np.isnan(x[0]), np.nan, random.poisson(exposures * np.exp(np.nan_to_num(x[0]))))
        for name, x in zip(logs.outcomes, logs.values, strict=True)
    }
    return mf.Curves.from_arrays(counts, TAU).with_exposures(exposures)


EXPOSURES = np.geomspace(0.3, 1e4, len(TAU))


@case
def counts_from_none_to_thousands(random):
    factors = autoregression(0.3 * SD * random.normal(size=(110, 2, 2)), 0.5)
    errors = autoregression(0.1 * random.normal(size=(110, 2, len(TAU))), 0.6)
    noise = mf.ComposedNoise(along_tau=True, persistent=True)
    model = mf.MFDLM(SPLINES, mf.AR(), noise, mean=mf.MeanCurve())
    return model, counted(random, factors, errors, EXPOSURES), {"innovation_sd": 0.3 * SD}


@case
def linked_counts_with_own_curves(random):
    factors = autoregression(0.3 * SD * random.normal(size=(60, 2, 2)), 0.5)
    model = mf.MFDLM(mf.SplineLoadings(2, common=False, knots=3), mf.CommonTrend())
    errors = 0.1 * random.normal(size=(60, 2, len(TAU)))
    return model, counted(random, factors, errors, 10 * EXPOSURES), {"noise_sd": 0.1}


def shared(random, n_times=40):
    """Six outcomes in two groups, on a common walk with a drift."""
    common = np.cumsum(0.1 * SD[0] * (0.5 + random.normal(size=(n_times, 1, 2))), axis=0)
    groups, own = (autoregression(0.1 * SD[0] * random.normal(size=(n_times, n, 2)), 0.7) for n in (2, 6))
    return common + np.tile(groups, (1, 3, 1)) + own


@case
def shared_factors_with_weights(random):
    weights = random.gamma(2, 200, (40, len(TAU)))
    data = observe(
        random, shared(random), noise=random.normal(size=(40, 6, len(TAU))) / np.sqrt(weights)[:, None]
    )
    model = mf.MFDLM(SPLINES, mf.SharedFactors(grouping=list("ababab")), mean=mf.MeanCurve())
    return model, data.with_weights(weights), {"noise_sd": 1.0, "departure_ar": 0.7, "group_sd": 0.1 * SD[0]}


@case
def shared_factors_with_a_transient_part(random):
    factors = shared(random) + 0.1 * SD[0] * random.normal(size=(40, 6, 2))
    model = mf.MFDLM(SPLINES, mf.SharedFactors(grouping=list("ababab"), transient=True), mean=mf.MeanCurve())
    return model, observe(random, factors, noise=0.02), {"transient_sd": 0.1 * SD[0], "departure_ar": 0.7}


@case
def counts_with_shared_factors(random):
    errors = 0.05 * random.normal(size=(40, 6, len(TAU)))
    model = mf.MFDLM(SPLINES, mf.SharedFactors(mf.RandomWalk(trend=mf.LocalSlope()), list("ababab")))
    return model, counted(random, shared(random), errors, 200.0 + EXPOSURES), {"noise_sd": 0.05}


@case
def weights_with_persistent_noise(random):
    weights = random.gamma(3, 1, (60, len(TAU)))
    errors = autoregression(PROFILE * random.normal(size=(60, 2, len(TAU))) / np.sqrt(weights)[:, None], 0.6)
    data = observe(
        random, autoregression(SD * random.normal(size=(60, 2, 2)), 0.5), noise=errors, missing=0.03
    )
    model = mf.MFDLM(SPLINES, mf.AR(), mf.ComposedNoise(along_tau=True, persistent=True))
    return model, data.with_weights(weights), {"noise_profile": PROFILE[:, None], "noise_persistence": 0.6}


def driven(random, factors):
    """Days whose curves gain half of a rough covariate curve, and whose first factor follows its level."""
    days = pd.date_range("2020-01-01", periods=len(factors))
    wind = random.normal(size=(len(days), 1)) + 0.5 * random.normal(size=(len(days), len(TAU)))
    factors = factors + wind.mean(1)[:, None, None] * [1.0, 0.0]
    errors = 0.5 * wind[:, None] + 0.1 * random.normal(size=(len(days), 2, len(TAU)))
    data = observe(random, factors, noise=errors, missing=0.02)
    return replace(data, time=days, _calendar=None), mf.Curves.from_arrays({"wind": wind}, TAU, days)


@case
def covariate_curves_with_a_lagged_var(random):
    data, wind = driven(random, autoregression(SD * random.normal(size=(90, 2, 2)), 0.5))
    dynamics = mf.LaggedVAR((1, 3), volatility=mf.SharedVolatility())
    regression = mf.Regression(wind, calendar="weekday", bends="wind")
    model = mf.MFDLM(SPLINES, dynamics, mf.ComposedNoise(persistent=True), regression, mean=mf.MeanCurve())
    return model, data, {"same_point_effect": 0.5, "noise_sd": 0.1}


@case
def covariate_curves_with_a_walk(random):
    data, wind = driven(random, np.cumsum(0.3 * SD * random.normal(size=(60, 2, 2)), axis=0))
    model = mf.MFDLM(SPLINES, regression=mf.Regression(wind, intercept=False))
    return model, data, {"same_point_effect": 0.5, "noise_sd": 0.1}
