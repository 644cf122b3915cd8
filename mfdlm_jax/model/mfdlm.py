"""The model as users build it."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr
from jaxtyping import ArrayLike

from mfdlm_jax.data import Curves
from mfdlm_jax.model.composition import Model
from mfdlm_jax.model.simulation import simulate


@dataclass(frozen=True, eq=False)
class MFDLM(Model):
    """The Multivariate Functional Dynamic Linear Model: curves = loadings @ factors + noise.

    Args:
        loadings: `SplineLoadings`, `NelsonSiegel` or `Svensson`.
        dynamics: `RandomWalk`, `AR`, `VAR`, `LaggedVAR`, `CommonTrend`, `RegimeSwitching`, or a `Dynamics` of your own.
        noise: `GaussianNoise`, `VolatileNoise`, `CorrelatedNoise`, `StudentNoise` or `ComposedNoise`.
        regression: Covariates, as a `Regression`.
        mean: A `MeanCurve`, to give each outcome one.
        priors: "default" priors scale with the data; "paper" gives the paper's constants.
        scale: One scale, or one for each outcome, for default priors that do not look at the data.
        transform: "log", "sqrt", "asinh", "spikes" (a wider asinh), "running" (an asinh whose centre and scale
            follow the curves) or "logit", to fit on that scale. Curves and forecasts come back in the data's units.
        carry_over: For one long series that was folded into curves: fit each curve less the level at which the last
            ended. That level is smoothed exponentially along the series, and this is the weight of its last point.
            A second number is the weight of the last curve in a shape that changes, which is then taken off too.
        cohort: For yearly curves over age: estimate an effect of the year of birth first, and fit what it leaves.
        counts, same_point: Leave them out: they are set from data with exposures, and from covariates that are curves.
        reasons: Why these blocks, if `mf.auto` chose them. Such a model is sampled until it has converged.

    >>> trend = mf.MFDLM(mf.SplineLoadings(3), mf.CommonTrend(volatility=mf.StochasticVolatility()))
    >>> trend.bind(data).problem.frame.n_factors
    3
    """

    timeless = True

    def simulate(
        self, tau: ArrayLike, n_times: int, outcomes: Any = 1, n_series: int = 1, seed: int = 0
    ) -> tuple[Curves, xr.Dataset]:
        """Draw parameters from the prior and curves given them. Returns the curves and the true parameters.

        Default priors are wide, with `scale` one unless it is given: fix the hyperparameters that you care about.

        Args:
            tau: The points of every curve.
            n_times: The length of each series. With a regression, the times are its first `n_times`.
            outcomes: A number, or a list of names.
            n_series: The number of independent series.
            seed: The same seed gives the same curves.
        """
        return simulate(self, np.asarray(tau, float), n_times, outcomes, n_series, seed)
