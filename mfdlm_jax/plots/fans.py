"""Forecasts: fans over time, and curves over tau."""

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.axes import Axes

from mfdlm_jax.analysis.forecast import forecaster
from mfdlm_jax.blocks import checks
from mfdlm_jax.data import Curves
from mfdlm_jax.data.calendar import show_time
from mfdlm_jax.data.components import representative
from mfdlm_jax.errors import InputError
from mfdlm_jax.plots import canvas
from mfdlm_jax.plots.canvas import COLOURS, GREY, Where
from mfdlm_jax.posterior.posterior import Posterior

#: The probability of each central interval, and its opacity.
_SHADES = {0.95: 0.16, 0.8: 0.22, 0.5: 0.3}
_POINTS, _LEAST_HISTORY = 3, 30


def _fan(ax: Axes, future: xr.Dataset, past: xr.DataArray) -> list[Any]:
    """Draw one point's past and forecast. The fan opens from the last value, where that is known."""
    joined = past[-1:].dropna("time")

    def path(values: Any) -> tuple[np.ndarray, np.ndarray]:
        return np.concatenate([joined["time"], future["time"]]), np.concatenate([joined, values])

    draws = future["curves"].to_numpy().reshape(-1, future.sizes["time"])
    shades = []
    for probability, alpha in _SHADES.items():
        lower, upper = np.quantile(draws, [(1 - probability) / 2, (1 + probability) / 2], axis=0)
        shades.append(
            ax.fill_between(*path(lower), path(upper)[1], color=COLOURS[0], alpha=alpha, linewidth=0)
        )
    observed = ax.plot(past["time"], past, color=COLOURS[-1], linewidth=1, marker=".", markersize=2)
    return [*observed, *ax.plot(*path(future["mean"]), color=COLOURS[0], linewidth=1.5), *shades[::-1]]


def _points(future: xr.Dataset, tau: Any, name: str, data: Curves, layer: int) -> np.ndarray:
    """The points of an outcome's forecast that are nearest to `tau`, or a spread of those seen last."""
    own = future["mean"].sel(outcome=name).dropna("tau", how="all")["tau"].to_numpy()
    place = data.outcomes.index(name)
    last = np.intersect1d(own, data.tau[place][~np.isnan(data.values[place][layer, -1])])
    wanted = (
        representative(last if len(last) else own, _POINTS) if tau is None else np.ravel(tau).astype(float)
    )
    return own[np.abs(own[:, None] - wanted).argmin(0)]


def _past(data: Curves, name: str, point: float, layer: int, steps: int) -> xr.DataArray:
    """The last observations at a point; none if the outcome is not observed there."""
    place = data.outcomes.index(name)
    there = np.flatnonzero(np.isclose(data.tau[place], point, rtol=1e-9, atol=0))
    values = data.values[place][layer, -steps:, there[0]] if len(there) else np.nan
    return xr.DataArray(values, [("time", data.time[-steps:].to_numpy())])


def _future(
    fit: Posterior, future: int | xr.Dataset, names: list[str], layer: int
) -> tuple[xr.Dataset, Curves]:
    """The forecast of one series, and the levels or changes that it continues."""
    result = future if isinstance(future, xr.Dataset) else forecaster.forecast(fit, future)
    if not {"mean", "curves"} <= set(result) or not {"time", "outcome", "tau"} <= set(result.dims):
        raise InputError(
            "future must be a horizon, or the whole result of fit.forecast. Select with this plot's options."
        )
    result = result[["mean", "curves"]].isel(series=layer, missing_dims="ignore")
    changes = result.attrs.get("quantity") == "changes"
    data = fit.data if changes or fit.data.levels is None else fit.data.levels
    canvas.labels(result["outcome"].to_numpy().tolist(), names, "outcome")
    return result, data


def forecast(
    fit: Posterior,
    future: int | xr.Dataset,
    *,
    tau: Any = None,
    outcome: Any = None,
    series: Any = None,
    history: int | None = None,
    ax: Where = None,
) -> np.ndarray:
    """The last observations, then the forecast's mean and central 50%, 80% and 95% intervals.

    There is a column for each outcome and a row for each point.

    Args:
        fit: The fit whose data the forecast continues.
        future: A horizon in steps, or the whole result of `fit.forecast`.
        tau: The points to draw, each moved to the nearest in the forecast; a spread of three by default.
        outcome: The outcome or outcomes to draw; by default all, or six of many.
        series: The label of the series to draw; the first by default.
        history: How many past steps to draw; by default three times the horizon, and at least 30.
        ax: Axes, one for each panel, or an empty figure; a new figure by default.
    """
    canvas.check_fit(fit)
    checks.within(tau, "tau")
    if history is not None:
        checks.whole(history, "history", 1)
    names = canvas.labels(fit.data.outcomes, outcome, "outcome")
    layer = canvas.series_place(fit.data, series)
    result, data = _future(fit, future, names, layer)
    points = [_points(result, tau, name, data, layer) for name in names]
    rows = [""] * max(map(len, points))
    axes = canvas.time_panels(ax, data, rows, names, 1.9)
    steps = history or max(_LEAST_HISTORY, 3 * result.sizes["time"])
    for column, name, own in zip(axes.T, names, points, strict=True):
        for panel, point in zip(column, own, strict=False):
            handles = _fan(panel, result.sel(outcome=name, tau=point), _past(data, name, point, layer, steps))
            panel.set_title(canvas.literal(f"{name}, {canvas.point_label(data, point)}"), fontsize="medium")
            canvas.value_axis(panel, data, name, fit.transform.name)
    words = ["Observed", "Mean", *(f"{probability:.0%}" for probability in reversed(_SHADES))]
    box = canvas.side_legend(axes, handles, words)
    for patch, alpha in zip(
        box.legend_handles[:1:-1], 1 - np.cumprod(1 - np.array([*_SHADES.values()])), strict=True
    ):
        patch.set_alpha(alpha)  # The shades lie on top of each other.
    return axes


def _last_curves(ax: Axes, data: Curves, name: str, layer: int, count: int) -> dict[str, Any]:
    """Draw an outcome's last observed curves, the latest darkest. Returns their entries in the legend."""
    place = data.outcomes.index(name)
    values = data.values[place][layer]
    steps = np.flatnonzero(~np.isnan(values).all(1))[-count:]
    entries = {}
    for step in steps:
        seen = ~np.isnan(values[step])
        curve = data.tau[place][seen], values[step, seen]
        if step == steps[-1]:
            lines = ax.plot(*curve, color=COLOURS[-1], linewidth=1, marker=".", markersize=3, zorder=3)
            entries["Last observed"] = lines[0]
        else:
            entries["Earlier"] = ax.plot(*curve, color=GREY, linewidth=0.7, alpha=0.5)[0]
    return entries


def forecast_curves(
    fit: Posterior,
    future: int | xr.Dataset,
    *,
    steps: Any = None,
    outcome: Any = None,
    series: Any = None,
    history: int = 5,
    ax: Where = None,
) -> np.ndarray:
    """Forecast curves over tau, with their central 95% intervals, beside the last observed curves.

    There is a panel for each outcome.

    Args:
        fit: The fit whose data the forecast continues.
        future: A horizon in steps, or the whole result of `fit.forecast`.
        steps: The step or steps ahead to draw, counted from 1; the first and the last by default.
        outcome: The outcome or outcomes to draw; by default all, or six of many.
        series: The label of the series to draw; the first by default.
        history: How many observed curves to draw.
        ax: Axes, one for each panel, or an empty figure; a new figure by default.
    """
    canvas.check_fit(fit)
    checks.whole(history, "history", 1)
    names = canvas.labels(fit.data.outcomes, outcome, "outcome")
    layer = canvas.series_place(fit.data, series)
    result, data = _future(fit, future, names, layer)
    times = pd.Index(result["time"].to_numpy())
    wanted = sorted({1, len(times)}) if steps is None else steps
    ahead = canvas.labels(range(1, len(times) + 1), wanted, "steps")
    axes = canvas.wrapped(ax, len(names), (4.6, 3.2), 2 if len(names) == 4 else 3)
    for panel, name in zip(axes, names, strict=True):
        entries = _last_curves(panel, data, name, layer, history)
        for place, step in enumerate(ahead):
            own = result.sel(outcome=name).isel(time=int(step) - 1).dropna("tau", subset=["mean"])
            draws = own["curves"].to_numpy().reshape(-1, own.sizes["tau"])
            lower, upper = forecaster.central_interval(draws, 0.95)
            summary = own.assign(lower=("tau", lower), upper=("tau", upper))
            label = f"Forecast for {show_time(times[int(step) - 1])}"
            entries[label] = canvas.ribbon(panel, own["tau"], summary, place, 1.5)
        panel.set(title=canvas.literal(name), xlabel=canvas.tau_label(data))
        canvas.value_axis(panel, data, name, fit.transform.name)
    canvas.side_legend(axes, list(entries.values()), list(entries))
    return axes
