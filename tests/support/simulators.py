"""Data from the model's equations, written out in NumPy."""

import numpy as np
import pandas as pd

import mfdlm_jax as mf

TAU = np.linspace(0, 1, 14)


def waves(tau=TAU, n_factors=2):
    """Orthonormal curves on [0, 1], the smoothest first."""
    return np.sqrt(2) * np.sin(np.pi * np.outer(tau, np.arange(1, n_factors + 1)))


def autoregression(shocks, *lags):
    """x[t] = sum_l lags[l] x[t-1-l] + shocks[t]. A lag is elementwise, or a function of (time, state)."""
    x = np.array(shocks, float)
    for t in range(1, len(x)):
        for lag, coefficient in enumerate(lags[:t]):
            x[t] += coefficient(t, x[t - 1 - lag]) if callable(coefficient) else coefficient * x[t - 1 - lag]
    return x


def log_variances(random, shape, level, persistence, sd):
    shocks = sd * random.normal(size=shape)
    shocks[0] /= np.sqrt(1 - persistence**2)
    return level + autoregression(shocks, persistence)


def observe(random, factors, loadings=None, noise=0.1, tau=TAU, missing=0.0, time=None):
    """Curves from factors ([series,] time, outcome, factor). `noise` is an sd, or the errors themselves."""
    loadings = waves(tau, factors.shape[-1]) if loadings is None else loadings
    curves = np.einsum(
        "...ck,cpk->...cp", factors, np.broadcast_to(loadings, (factors.shape[-2], *loadings.shape[-2:]))
    )
    curves += noise if np.ndim(noise) > 1 else noise * random.normal(size=curves.shape)
    curves[random.random(curves.shape) < missing] = np.nan
    return mf.Curves.from_arrays({"abcdef"[c]: curves[..., c, :] for c in range(curves.shape[-2])}, tau, time)


def small_data(seed=0, n_times=40, n_outcomes=2, n_factors=2, **options):
    """Weekly AR(1) curves, at the size that most tests of the interface share so that they compile once."""
    random = np.random.default_rng(seed)
    sd = 0.5 ** np.arange(n_factors)
    factors = autoregression(sd * random.normal(size=(n_times, n_outcomes, n_factors)), 0.6)
    return observe(
        random, factors, time=pd.date_range("2020-01-03", periods=n_times, freq="W-FRI"), **options
    )


def small_model(**settings):
    return mf.MFDLM(mf.SplineLoadings(2, knots=4), mf.AR(), **settings)
