"""Fitted curves and forecasts, as methods of a fit."""

from typing import Any

import xarray as xr

from mfdlm_jax.posterior import Posterior


class Predictions(Posterior):
    """Fitted curves and forecasts."""

    def loadings(self, tau: Any = None) -> xr.DataArray:
        """Draws of the loading curves (chain, draw, tau, [outcome,] factor), at the data's points or at `tau`."""
        from mfdlm_jax.analysis.curves import loadings

        return loadings(self, tau)

    def curves(
        self,
        tau: Any = None,
        *,
        time: Any = None,
        outcome: Any = None,
        series: Any = None,
        draws: int | None = None,
    ) -> xr.DataArray:
        """Draws of the fitted curves, without noise: (chain, draw, [series,] time, outcome, tau).

        Args:
            tau: Any points; by default those of the selected outcomes.
            time, outcome, series: Labels, lists or slices, as `xarray.DataArray.sel` takes them.
            draws: The most draws of all chains together, evenly spread. By default as many as fit in 256 MB.
        """
        from mfdlm_jax.analysis.curves import curves

        return curves(self, tau, {"series": series, "time": time, "outcome": outcome}, draws)

    def predictive(
        self,
        seed: int = 0,
        *,
        tau: Any = None,
        time: Any = None,
        outcome: Any = None,
        series: Any = None,
        draws: int | None = None,
    ) -> xr.DataArray:
        """Posterior predictive draws: `curves`, which takes the same arguments, with new noise."""
        from mfdlm_jax.analysis.curves import predictive

        return predictive(self, seed, tau, {"series": series, "time": time, "outcome": outcome}, draws)

    def fill_missing(self, *, probability: float = 0.95, draws: int = 1000, seed: int = 0) -> xr.Dataset:
        """The data with each missing cell's predictive `mean`, `sd` and HPD interval, `lower` to `upper`.

        Cells that are `observed` keep their values. Points that an outcome never has stay NaN.
        """
        from mfdlm_jax.analysis.curves import fill_missing

        return fill_missing(self, probability, draws, seed)
