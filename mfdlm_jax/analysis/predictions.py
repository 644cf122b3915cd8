"""Fitted curves and forecasts, as methods of a fit."""

from typing import TYPE_CHECKING, Any

import pandas as pd
import xarray as xr

from mfdlm_jax.data import Curves
from mfdlm_jax.posterior.posterior import Posterior

if TYPE_CHECKING:
    from mfdlm_jax.analysis.forecast.forecaster import Forecaster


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

    def forecast(
        self,
        horizon: int,
        *,
        tau: Any = None,
        levels: bool | None = None,
        given: Curves | pd.DataFrame | None = None,
        covariates: pd.DataFrame | None = None,
        probability: float = 0.95,
        draws: int = 1000,
        seed: int = 0,
    ) -> xr.Dataset:
        """The predictive distribution of the next `horizon` curves, noise included.

        Returns `mean`, `sd` and the central interval `lower` to `upper`, ([series,] time, outcome, tau), and draws of
        `curves` and `factors`. After `diff()` the factors are those of the changes.

        Args:
            tau: Points for all outcomes. By default each has its own, and is NaN at the others.
            levels: After `diff()`, forecasts are of levels unless this is False.
            given: Future cells to condition on, in the same terms as the forecast: `Curves`, or a table with the
                columns [series,] outcome, time, tau and value.
            covariates: Rows for the future times, where the regression's own table lacks them or to replace them.
            draws: How many futures to simulate. Posterior draws are thinned or repeated to that number.
        """
        from mfdlm_jax.analysis.forecast.forecaster import Forecaster

        return Forecaster._of(self, draws).forecast(
            horizon,
            tau=tau,
            levels=levels,
            given=given,
            covariates=covariates,
            probability=probability,
            draws=draws,
            seed=seed,
        )

    def update(
        self, new: Curves, *, covariates: pd.DataFrame | None = None, draws: int = 1000, seed: int = 0
    ) -> "Forecaster":
        """Take in later curves without a refit. The result has `forecast` and `update`; this fit is unchanged.

        Factors, volatilities, regimes and time-varying coefficients respond, while parameters keep their draws.
        After `diff()`, `new` may be the new levels.
        """
        from mfdlm_jax.analysis.forecast.forecaster import Forecaster

        start = Forecaster._of(self, draws)
        return Forecaster(start.data, start._recent.resampled(draws)).update(
            new, covariates=covariates, seed=seed
        )
