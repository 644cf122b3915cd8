"""Plots of what the fitted curves leave out, and of what each loading curve explains."""

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.axes import Axes
from scipy.stats import norm

from mfdlm_jax.analysis import curves as fitted_curves
from mfdlm_jax.analysis.bands import band
from mfdlm_jax.plots import canvas
from mfdlm_jax.plots.canvas import COLOURS, GREY, Where
from mfdlm_jax.posterior.fitted import factor_variances, known_spread, residual_curves
from mfdlm_jax.posterior.posterior import Posterior

#: The share of the residuals inside a band.
_SHARE = 0.9
#: The colours of the map end at this quantile of the absolute residuals.
_SATURATION = 0.99
#: The variables along tau that a model may have beside its loadings, with their titles.
_PROFILES = {
    "mean_curve": "Mean curve",
    "noise_profile": "Noise sd",
    "noise_persistence": "Noise persistence",
}


def _residuals(fit: Posterior) -> list[np.ndarray]:
    canvas.draws_of(fit, "factors", "stored factors")
    return residual_curves(fit.groups, fit.fitted_data, fit.basis)


def _spread(ax: Axes, residuals: pd.DataFrame) -> list[Any]:
    """Draw the mean of each row, inside the central share of the row."""
    lower, upper = residuals.quantile([(1 - _SHARE) / 2, (1 + _SHARE) / 2], axis=1).to_numpy()
    ax.axhline(0, color=GREY, linewidth=0.6)
    shade = ax.fill_between(residuals.index, lower, upper, color=COLOURS[0], alpha=0.25, linewidth=0)
    mean = residuals.mean(axis=1)
    return [*ax.plot(mean.index, mean, color=COLOURS[0], linewidth=1, marker=".", markersize=2), shade]


def _noise_limits(ax: Axes, fit: Posterior, name: str, tau: np.ndarray) -> list[Any]:
    """Draw the limits that normal noise of the fitted sd would keep."""
    variable = next((each for each in ("noise_profile", "noise_sd") if each in fit), None)
    if variable is None:
        return []
    sd = fit[variable].sel(outcome=name).mean(("chain", "draw"))
    sd = sd.sel(tau=tau, method="nearest") if "tau" in sd.dims else sd
    if fit.data.beside:
        spread = known_spread(fit.groups, fit.fitted_data)[fit.data.outcomes.index(name)]
        sd = np.asarray(sd) * pd.DataFrame(spread.reshape(-1, len(tau))).median().to_numpy()
    limits = np.outer(np.broadcast_to(sd, tau.shape), norm.interval(_SHARE))
    return ax.plot(tau, limits, color=COLOURS[1], linewidth=0.9, linestyle="--")[:1]


def _map(ax: Axes, residuals: pd.DataFrame, label: str) -> None:
    sizes = np.abs(residuals.to_numpy())
    limit = np.nanquantile(sizes, _SATURATION) if np.isfinite(sizes).any() else 1.0
    mesh = ax.pcolormesh(
        residuals.index,
        residuals.columns,
        residuals.T,
        cmap="RdBu_r",
        vmin=-limit,
        vmax=limit,
        rasterized=True,
    )
    if len(residuals.columns) > 1:
        ax.set_ylim(residuals.columns[0], residuals.columns[-1])
    ax.grid(False)
    ax.set_facecolor("#cccccc")
    bar = ax.figure.colorbar(mesh, ax=ax, location="bottom", label=label, aspect=35, pad=0.02)
    bar.ax.tick_params(labelsize="small")
    bar.outline.set_visible(False)


def misfit(
    fit: Posterior,
    *,
    outcome: Any = None,
    series: Any = None,
    start: Any = None,
    end: Any = None,
    ax: Where = None,
) -> np.ndarray:
    """The observed curves less the fitted ones, on the scale of the fit: against tau, against time, and as a map.

    There is a column for each outcome. A mean away from zero is a shape that the model cannot draw, a band unlike
    the dashed limits is noise of another size than the model's, and streaks in the map are residuals that persist.

    Args:
        fit: Any fit with draws.
        outcome: The outcome or outcomes to draw; by default all, or six of many.
        series: The label of the series to draw; the first by default.
        start, end: The first and last time to draw.
        ax: Axes, three for each outcome, or an empty figure; a new figure by default.
    """
    canvas.check_fit(fit)
    data = fit.data
    names = canvas.labels(data.outcomes, outcome, "outcome")
    layer = canvas.series_place(data, series)
    steps = canvas.window(data.time, start, end)
    residuals = _residuals(fit)
    axes = canvas.panels(ax, 3, len(names), (4.2, 2.5), height_ratios=(1, 1, 1.3))
    for (by_tau, by_time, by_both), name in zip(axes.T, names, strict=True):
        place = data.outcomes.index(name)
        table = pd.DataFrame(residuals[place][layer, steps], data.time[steps], data.tau[place])
        label = f"Residual of\n{canvas.fitted_label(fit, name)}"
        handles = _spread(by_tau, table.T) + _noise_limits(by_tau, fit, name, data.tau[place])
        by_tau.set(title=canvas.literal(name), xlabel=canvas.tau_label(data), ylabel=label)
        _spread(by_time, table)
        by_time.set(xlabel=canvas.time_label(data), ylabel=label)
        _map(by_both, table, "Residual")
        by_both.set(xlabel=canvas.time_label(data), ylabel=canvas.tau_label(data))
        by_time.set_xlim(by_both.get_xlim())
        for panel in (by_time, by_both):
            canvas.time_ticks(panel.xaxis, data)
    words = ["Mean", f"Central {_SHARE:.0%}", f"{_SHARE:.0%} of the noise"]
    canvas.side_legend(axes, handles, words[: len(handles)])
    return axes


def _shares(fit: Posterior, names: list[str]) -> np.ndarray:
    """Each factor's part of the variance of factors and residuals together, averaged over these outcomes."""
    places = [fit.data.outcomes.index(name) for name in names]
    residuals = _residuals(fit)
    unexplained = np.array([np.nanvar(residuals[place]) for place in places])
    explained = factor_variances(fit.groups, fit.fitted_data, fit.basis).mean(0)[places]
    return (explained / (explained.sum(1) + unexplained)[:, None]).mean(0)


def _ribbons(ax: Axes, fit: Posterior, summary: xr.Dataset, names: list[str]) -> list[Any]:
    """Draw a curve that outcomes share, or each one's own over its points. Returns the lines of the latter."""
    if "outcome" not in summary.dims:
        canvas.ribbon(ax, summary["tau"], summary, len(COLOURS) - 1 if len(names) > 1 else 0, 1.4)
        return []
    lines = []
    for place, name in enumerate(names):
        tau = fit.data.tau[fit.data.outcomes.index(name)]
        own = summary.sel(outcome=name, tau=slice(tau[0], tau[-1])).dropna("tau")
        lines.append(canvas.ribbon(ax, own["tau"], own, place, 1.4))
    return lines


def loading_panels(
    fit: Posterior, *, outcome: Any = None, factor: Any = None, probability: float = 0.95, ax: Where = None
) -> np.ndarray:
    """Each loading curve in a panel of its own, titled with its factor's share of the variance over time.

    The mean curve, the noise sd and the noise's persistence along tau follow, where the model has them. All are on
    the scale of the fit. The shares are averaged over the outcomes drawn, and leave that of the residuals over.

    Args:
        fit: Any fit with draws.
        outcome, factor: A label or a list of those to draw; all by default. Factors count from 1.
        probability: The posterior probability of each band.
        ax: Axes, one for each panel, or an empty figure; a new figure by default.
    """
    canvas.check_fit(fit)
    names = canvas.labels(fit.data.outcomes, outcome, "outcome")
    draws = fitted_curves.loadings(fit, canvas.fine_grid(fit.data))
    loadings = band(canvas.select(draws, fit.data, names, factor), probability)
    numbers = loadings["factor"].to_numpy()
    profiles = [name for name in _PROFILES if name in fit]
    shares = _shares(fit, names)
    axes = canvas.wrapped(ax, len(numbers) + len(profiles), (2.9, 2.1), 4)
    lines: list[Any] = []
    for panel, k in zip(axes, numbers, strict=False):
        panel.axhline(0, color=GREY, linewidth=0.6)
        lines = _ribbons(panel, fit, loadings.sel(factor=k), names)
        share = f"{shares[k - 1]:.1%}" if shares[k - 1] >= 0.001 else "under 0.1%"
        panel.set_title(f"Factor {k}: {share} of variance", fontsize="medium")
        panel.set_ylabel("Loading")
    for panel, name in zip(axes[len(numbers) :], profiles, strict=True):
        lines = _ribbons(panel, fit, band(canvas.draws_of(fit, name), probability), names)
        panel.set_title(_PROFILES[name], fontsize="medium")
        if name == "noise_persistence":
            panel.set(ylabel="Correlation", ylim=(min(panel.get_ylim()[0], 0.0), 1.0))
        else:
            panel.set_ylabel(canvas.fitted_label(fit, *names))
    for panel in axes:
        panel.set_xlabel(canvas.tau_label(fit.data))
    if len(lines) > 1:
        canvas.side_legend(axes, lines, names)
    return axes
