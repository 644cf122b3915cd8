"""The effects of covariates."""

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from mfdlm_jax.analysis.bands import band
from mfdlm_jax.blocks.base import SAME_POINT
from mfdlm_jax.data import terms
from mfdlm_jax.errors import InputError
from mfdlm_jax.plots import canvas
from mfdlm_jax.plots.canvas import GREY, Where
from mfdlm_jax.posterior.posterior import Posterior

_SEASONS = {"January": "2001-01-15", "April": "2001-04-15", "July": "2001-07-15", "October": "2001-10-15"}


def _responses(fit: Posterior) -> dict[str, dict[str, xr.DataArray]]:
    """For each covariate, labelled draws (chain, draw, tau, outcome) of what it adds to the curves."""
    regression = fit.model.regression
    if regression is None or regression.varies:
        raise InputError("This plot needs a fit with a regression whose coefficients are static.")
    draws = fit.posterior.isel(draw=slice(None, None, -(-fit.posterior.sizes["draw"] // 200)))
    each = xr.dot(draws["coefficients"], draws["loadings"], dim="factor")
    columns, centres = regression.columns, fit.bound.problem.frame.covariates.centres

    def combined(weights: dict[str, Any]) -> xr.DataArray:
        return sum(
            (each.sel(covariate=name, drop=True) * weight for name, weight in weights.items()),
            0 * each[:, :, 0].drop_vars("covariate"),
        )

    found = {str(name): {"One unit": combined({str(name): 1.0})} for name in columns.numbers.columns}
    if "weekday" in columns.calendar:
        days = terms.calendar_terms(pd.DatetimeIndex([]), ["weekday"])
        found["Weekday, against Monday"] = {day: combined({day: 1.0}) for day in days}
    if "year" in columns.calendar:
        waves = terms.calendar_terms(pd.DatetimeIndex(_SEASONS.values()), ["year"])
        found["Time of year"] = {
            month: combined({name: x[at] for name, x in waves.items()}) for at, month in enumerate(_SEASONS)
        }
    for (name, table), (centre, sd) in zip(
        columns.curves.items(), centres["overall"] if centres else (), strict=True
    ):
        usual = table.reindex(fit.data.time).mean().to_numpy()
        lines = found[name + " over its running mean" * (name in (regression.relative or ()))] = {}
        same = draws[SAME_POINT].sel(curve=name, drop=True) if SAME_POINT in draws else 0.0
        for change in (sd, -sd) if name in columns.bends else (sd,):
            shapes = terms.shape_terms(
                name, np.stack([usual, usual + change]), (centre, sd) if name in columns.bends else None
            )
            total = combined({term: x[1] - x[0] for term, x in shapes.items()}) + change * same
            lines[f"{float(f'{change:.3g}'):+g} at all points"] = total
        if SAME_POINT in draws:
            lines[f"{float(f'{sd:.3g}'):+g} at this point alone"] = sd * same  # type: ignore[assignment]
    return found


def effects(
    fit: Posterior, *, outcome: Any = None, probability: float = 0.95, ax: Where = None
) -> np.ndarray:
    """What each covariate adds to the curves, on the fitted scale: a row for each outcome, a column for each covariate.

    A covariate that is a curve is moved by one standard deviation from its mean curve.

    Args:
        fit: A fit with a `Regression`.
        outcome: The outcome or outcomes to draw; by default all, or six of many.
        probability: The posterior probability of each band.
        ax: Axes, one for each panel, or an empty figure; a new figure by default.
    """
    canvas.check_fit(fit)
    names, responses = canvas.labels(fit.data.outcomes, outcome, "outcome"), _responses(fit)
    if not responses:
        raise InputError("The regression has only an intercept, so there is no effect to draw.")
    axes = canvas.panels(ax, len(names), len(responses), (3.8, 3.6), sharex=True)
    for name, row in zip(names, axes, strict=True):
        for (title, lines), panel in zip(responses.items(), row, strict=True):
            summaries = [band(draws.sel(outcome=name), probability) for draws in lines.values()]
            handles = [
                canvas.ribbon(panel, own["tau"], own, place, 1.4) for place, own in enumerate(summaries)
            ]
            panel.axhline(0, color=GREY, linewidth=0.6)
            panel.set(title=canvas.literal(title), xlabel=canvas.tau_label(fit.data))
            canvas.legend(
                panel, handles, list(lines), loc="upper center", bbox_to_anchor=(0.5, -0.22), ncols=2
            )
        row[0].set_ylabel(
            f"Effect on {canvas.literal(name)}" + f" ({fit.transform.name})" * bool(fit.transform.name)
        )
    return axes
