"""A fitted model and the questions it answers."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Literal

import jax

from mfdlm_jax.analysis import curves, exchange, residuals
from mfdlm_jax.analysis.contrast import summary as contrasts
from mfdlm_jax.analysis.evidence import criteria, marginal
from mfdlm_jax.analysis.forecast import forecaster
from mfdlm_jax.api.sampling import sample_posterior
from mfdlm_jax.blocks import checks
from mfdlm_jax.files import FilePath
from mfdlm_jax.inference.driver.tracking import Tracked
from mfdlm_jax.model.mfdlm import MFDLM
from mfdlm_jax.posterior.posterior import Posterior, read_posterior
from mfdlm_jax.report import markup


class Fit(Posterior):
    """What `mf.fit` and `mf.load` return. `fit["name"]` gives the labelled draws of a variable.

    >>> fit["loadings"].dims
    ('chain', 'draw', 'tau', 'factor')
    """

    loadings = curves.loadings
    predictive = curves.predictive
    fill_missing = curves.fill_missing
    cohort_effect = curves.cohort_effect
    curves = curves.curves
    forecast = forecaster.forecast
    update = forecaster.update
    contrast = contrasts.contrast
    dic = criteria.dic
    loo = criteria.loo
    marginal_likelihood = marginal.marginal_likelihood
    outliers = residuals.outliers
    residuals = residuals.residuals
    to_arviz = exchange.to_arviz
    _repr_html_ = markup.card

    def report(self, path: FilePath) -> None:
        """Write one self-contained HTML page: the verdict on convergence, then figures and tables.

        Args:
            path: The page. An existing one is replaced only by a whole one.
        """
        from mfdlm_jax.report import page  # It brings matplotlib, which is slow to import.

        page.write(self, path)

    def extend(
        self,
        draws: int | Literal["auto"],
        *,
        track: Mapping[str, Tracked] | None = None,
        progress: bool = True,
    ) -> "Fit":
        """A new fit with more draws: the same as if all had been asked for at once.

        A fit from another release first warms up again from its last draw.

        Args:
            draws: How many more in each chain, or "auto" to go on as `mf.fit(draws="auto")` does.
            track: For a fit that was loaded, the summaries that it began with.
            progress: Whether to show a bar.
        """
        if isinstance(draws, str) and draws == "auto":
            settings = replace(
                self.settings,
                auto_draws=True,
                for_forecasts=False,
                stopped=self.settings.stopped.replace("forecasts", ""),
            )
        else:
            checks.whole(draws, "draws", 1)
            total = self.posterior.sizes["draw"] + draws
            settings = replace(self.settings, draws=total, auto_draws=False, stopped="")
        with jax.enable_x64(True):
            return sample_posterior(
                Fit, self.bound, settings, self.track if track is None else track, progress, self
            )


def load(path: FilePath, model: MFDLM | None = None) -> Fit:
    """Read a stored fit, of this release or any earlier one. No code in the file is run.

    Args:
        path: A file from `fit.save` or `mfdlm fit`.
        model: The fit's model, if it has blocks of your own. The draws load without it.

    >>> fit.save("fit.nc")
    >>> mf.load("fit.nc").variables == fit.variables
    True
    """
    return read_posterior(Fit, path, model)
