"""Plots over time, with a row for each factor and a column for each outcome."""

from typing import Any

import numpy as np
import xarray as xr

from mfdlm_jax.analysis import residuals as innovations
from mfdlm_jax.analysis.bands import band
from mfdlm_jax.errors import InputError
from mfdlm_jax.plots import canvas
from mfdlm_jax.plots.canvas import COLOURS, GREY, Where
from mfdlm_jax.posterior.posterior import Posterior

_NORMAL_QUANTILE = 1.96


def _panels(ax: Where, fit: Posterior, values: Any, what: str, **sharing: Any) -> np.ndarray:
    rows = [f"{what} {k}" for k in values["factor"].to_numpy()] if "factor" in values.dims else [what]
    return canvas.time_panels(ax, fit.data, rows, values["outcome"].to_numpy(), **sharing)


def _ribbons(ax: Where, fit: Posterior, summary: xr.Dataset, what: str, **sharing: Any) -> np.ndarray:
    axes = _panels(ax, fit, summary, what, **sharing)
    for panel, part in canvas.cells(axes, summary, "factor"):
        canvas.ribbon(panel, part["time"], part, width=0.8)
    return axes


def _probabilities(ax: Any, values: xr.DataArray, place: int = 0) -> None:
    ax.fill_between(values["time"], 0, values, step="mid", color=COLOURS[place], linewidth=0.4)
    ax.set(ylim=(0, 1.04), yticks=(0, 0.5, 1))


def factors(
    fit: Posterior,
    *,
    outcome: Any = None,
    factor: Any = None,
    series: Any = None,
    start: Any = None,
    end: Any = None,
    probability: float = 0.95,
    ax: Where = None,
) -> np.ndarray:
    """The factors' posterior means and HPD intervals.

    Args:
        fit: Any fit with draws.
        outcome, factor: A label or a list of those to draw; all by default. Factors count from 1.
        series: The label of the series to draw; the first by default.
        start, end: The first and last time to draw.
        probability: The posterior probability of each interval.
        ax: Axes, one for each panel, or an empty figure; a new figure by default.
    """
    draws = canvas.select(canvas.draws_of(fit, "factors"), fit.data, outcome, factor, series, start, end)
    return _ribbons(ax, fit, band(draws, probability), "Factor")


def all_outcomes(fit: Posterior, *, factor: Any = None, series: Any = None, ax: Where = None) -> np.ndarray:
    """The posterior mean of every outcome's factors, in a panel for each factor, under any paths that they share.

    Args:
        fit: Any fit with draws.
        factor: A factor or a list of those to draw; all by default. They count from 1.
        series: The label of the series to draw; the first by default.
        ax: Axes, one for each panel, or an empty figure; a new figure by default.
    """

    def mean(name: str) -> xr.DataArray:
        draws = canvas.draws_of(fit, name).mean(("chain", "draw"))
        return canvas.select(draws, fit.data, list(fit.data.outcomes), factor, series)

    own, shared = mean("factors"), {}
    if "common_factors" in fit:
        shared["Common"] = mean("common_factors")
    if "group_factors" in fit and fit["group_factors"].sizes["group"] < len(COLOURS) - 1:
        groups = mean("group_factors")
        shared |= {name: shared["Common"] + groups.sel(group=name) for name in groups["group"].to_numpy()}
    axes = canvas.wrapped(ax, own.sizes["factor"], (3.6, 2.4))
    for panel, k in zip(axes, own["factor"].to_numpy(), strict=True):
        lines = panel.plot(own["time"], own.sel(factor=k), color=GREY, linewidth=0.5, alpha=0.4)[:1]
        for place, path in enumerate(shared.values()):
            lines += panel.plot(path["time"], path.sel(factor=k), linewidth=1.8, **canvas.style(place))
        panel.set(xlabel=canvas.time_label(fit.data), ylabel=f"Factor {k}")
        canvas.time_ticks(panel.xaxis, fit.data)
    canvas.side_legend(axes, lines, [f"{own.sizes['outcome']} outcomes", *shared])
    return axes


def volatilities(
    fit: Posterior,
    *,
    noise: bool = False,
    outcome: Any = None,
    factor: Any = None,
    series: Any = None,
    start: Any = None,
    end: Any = None,
    probability: float = 0.95,
    ax: Where = None,
) -> np.ndarray:
    """The standard deviations of the factors' innovations, or of the noise.

    Args:
        fit: A fit with `StochasticVolatility` or, for `noise`, with `VolatileNoise`.
        noise: Draw the noise, in one row, in place of the factors.
        outcome, factor: A label or a list of those to draw; all by default. Factors count from 1.
        series: The label of the series to draw; the first by default.
        start, end: The first and last time to draw.
        probability: The posterior probability of each interval.
        ax: Axes, one for each panel, or an empty figure; a new figure by default.
    """
    name, block = (
        ("noise_log_variance", "VolatileNoise") if noise else ("log_variance", "StochasticVolatility")
    )
    draws = canvas.select(
        canvas.draws_of(fit, name, f"mf.{block}"), fit.data, outcome, factor, series, start, end
    )
    axes = _ribbons(ax, fit, band(np.exp(draws / 2), probability), "Noise sd" if noise else "Sd of factor")
    for panel in axes.flat:
        panel.set_ylim(bottom=0)
    return axes


def residuals(
    fit: Posterior,
    *,
    outcome: Any = None,
    factor: Any = None,
    series: Any = None,
    start: Any = None,
    end: Any = None,
    probability: float = 0.95,
    ax: Where = None,
) -> np.ndarray:
    """The standardised residuals, between lines that should hold 95% of them.

    Args:
        fit: Any fit with draws.
        outcome, factor: A label or a list of those to draw; all by default. Factors count from 1.
        series: The label of the series to draw; the first by default.
        start, end: The first and last time to draw.
        probability: The posterior probability of each residual's interval. It does not move the lines.
        ax: Axes, one for each panel, or an empty figure; a new figure by default.
    """
    canvas.check_fit(fit)
    draws = canvas.select(innovations.residuals(fit), fit.data, outcome, factor, series, start, end)
    axes = _ribbons(ax, fit, band(draws, probability), "Residual", sharey=True)
    for panel in axes.flat:
        for limit in (-_NORMAL_QUANTILE, _NORMAL_QUANTILE):
            panel.axhline(limit, color=COLOURS[1], linewidth=0.8, linestyle="--")
    return axes


def outliers(
    fit: Posterior,
    *,
    outcome: Any = None,
    factor: Any = None,
    series: Any = None,
    start: Any = None,
    end: Any = None,
    level: float = 0.95,
    ax: Where = None,
) -> np.ndarray:
    """The probability of an outlier in each of the chosen factors and, in the last row, in them together.

    Args:
        fit: Any fit with draws.
        outcome, factor: A label or a list of those to draw; all by default. Factors count from 1.
        series: The label of the series to draw; the first by default.
        start, end: The first and last time to draw.
        level: A squared residual beyond this quantile of its chi-squared law is an outlier.
        ax: Axes, one for each panel, or an empty figure; a new figure by default.
    """
    canvas.check_fit(fit)
    chances = canvas.select(
        innovations.outliers(fit, level, factor), fit.data, outcome, None, series, start, end
    )
    rows = [*(f"P(outlier)\nfactor {k}" for k in chances["factor"].to_numpy()), "P(outlier)\ntogether"]
    axes = canvas.time_panels(ax, fit.data, rows, chances["outcome"].to_numpy(), 1.1, sharey=True)
    for panel, part in canvas.cells(axes[:-1], chances["by_factor"], "factor"):
        _probabilities(panel, part)
    for panel, part in canvas.cells(axes[-1:], chances["aggregate"], "factor"):
        _probabilities(panel, part, 1)
    for panel in axes.flat:
        panel.axhline(1 - level, color=GREY, linewidth=0.6, linestyle="--")
    return axes


def regimes(
    fit: Posterior,
    *,
    outcome: Any = None,
    factor: Any = None,
    series: Any = None,
    start: Any = None,
    end: Any = None,
    ax: Where = None,
) -> np.ndarray:
    """The probability that each linked factor follows the reference outcome's.

    Args:
        fit: A fit with `RegimeSwitching`.
        outcome, factor: A label or a list of those to draw; all linked ones by default. Factors count from 1.
        series: The label of the series to draw; the first by default.
        start, end: The first and last time to draw.
        ax: Axes, one for each panel, or an empty figure; a new figure by default.
    """
    draws = canvas.draws_of(fit, "regime", "mf.RegimeSwitching")
    linked = (fit["gamma"] != 0).any(("chain", "draw"))
    if not linked.any():
        raise InputError("The model links no factor, so it has no regimes to show. Raise linked (--linked).")
    draws = draws.isel(outcome=linked.any("factor"), factor=linked.any("outcome"))
    chances = canvas.select(draws, fit.data, outcome, factor, series, start, end).mean(("chain", "draw"))
    axes = _panels(ax, fit, chances, "P(linked)\nfactor", height=1.1, sharey=True)
    for panel, part in canvas.cells(axes, chances, "factor"):
        _probabilities(panel, part)
    return axes
