"""Plots of data and fits.

Each returns its matplotlib axes as an array, and draws on `ax` if given: one axes for each panel, or an empty figure
or subfigure. `outcome` and `factor` take one label or a list, and `start` and `end` limit the times. Of several
series the first is shown, or the one named by `series`. Of more than 12 outcomes, six are shown by default.
"""

from mfdlm_jax.plots.covariates import effects
from mfdlm_jax.plots.fans import forecast, forecast_curves
from mfdlm_jax.plots.misfits import loading_panels, misfit
from mfdlm_jax.plots.over_tau import data, loadings
from mfdlm_jax.plots.over_time import all_outcomes, factors, outliers, regimes, residuals, volatilities
from mfdlm_jax.plots.parameters import slopes, traces
from mfdlm_jax.plots.spectrogram import contrast

__all__ = [
    "all_outcomes",
    "contrast",
    "data",
    "effects",
    "factors",
    "forecast",
    "forecast_curves",
    "loading_panels",
    "loadings",
    "misfit",
    "outliers",
    "regimes",
    "residuals",
    "slopes",
    "traces",
    "volatilities",
]
