"""Criteria, residuals and the report, as methods of a fit."""

from collections.abc import Sequence

import pandas as pd
import xarray as xr

from mfdlm_jax.files import FilePath
from mfdlm_jax.posterior.posterior import Posterior


class Assessment(Posterior):
    """Criteria, residuals and the report. Where a method takes `draws`, it uses about that many, evenly spread."""

    def dic(self) -> pd.Series:
        """The deviance information criterion given the factors, as in the paper. Lower is better.

        The result has `dic`, its `mc_error`, the `mean_deviance` and the `effective_parameters`: the mean deviance
        less the deviance at the posterior means of the fitted curves and of the noise's parameters.
        """
        from mfdlm_jax.analysis.evidence.criteria import dic

        return dic(self)

    def loo(self, draws: int = 1000) -> xr.Dataset:
        """How well each curve is predicted from all others, with the factors integrated out: ArviZ's PSIS-LOO.

        The result has the total `elpd` (higher is better), its `se`, the `effective_parameters` and the number of
        `unreliable_curves`, whose `pareto_k` is above 0.7; each curve's `elpd_curve`; and the `log_likelihood` of each
        curve given the others at each draw.
        """
        from mfdlm_jax.analysis.evidence.criteria import loo

        return loo(self, draws)

    def marginal_likelihood(self, draws: int = 4000, seed: int = 0) -> pd.Series:
        """The `log_marginal_likelihood` by bridge sampling, its `mc_error`, and whether that error is `reliable`.

        It is refused for models with a latent path other than the factors, for Student-t noise and for the paper's
        sweep.
        """
        from mfdlm_jax.analysis.evidence.marginal import marginal_likelihood

        return marginal_likelihood(self, draws, seed)

    def residuals(self, draws: int = 1000) -> xr.DataArray:
        """Draws of the factors' innovations over their standard deviations: independent N(0, 1) if the model holds.

        The first times of a series, which have no innovation, are NaN.
        """
        from mfdlm_jax.analysis.residuals import residuals

        return residuals(self, draws)

    def outliers(
        self, level: float = 0.95, factors: Sequence[int] | None = None, draws: int = 1000
    ) -> xr.Dataset:
        """The probability that a squared residual passes the `level` quantile of its chi-squared law.

        `by_factor` has it for each of `factors` (all by default), and `aggregate` for the sum over them.
        """
        from mfdlm_jax.analysis.residuals import outliers

        return outliers(self, level, factors, draws)

    def report(self, path: FilePath) -> None:
        """Write one self-contained HTML page: the verdict on convergence, then figures and tables."""
        from mfdlm_jax.report.page import write

        write(self, path)

    def _repr_html_(self) -> str:
        from mfdlm_jax.report.markup import card

        return card(self)
