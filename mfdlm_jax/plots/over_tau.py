"""Plots of curves: the data and the loadings."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib import colormaps, dates
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Normalize

from mfdlm_jax.analysis import curves as fitted_curves
from mfdlm_jax.analysis.bands import band
from mfdlm_jax.data import Curves
from mfdlm_jax.data.calendar import show_time
from mfdlm_jax.data.components import representative
from mfdlm_jax.errors import InputError
from mfdlm_jax.plots import canvas
from mfdlm_jax.plots.canvas import GREY, Where
from mfdlm_jax.posterior.posterior import Posterior

_MOST_CURVES, _POINTS = 250, 200


def _all_times(ax: Axes, tau: np.ndarray, values: np.ndarray, colours: np.ndarray) -> None:
    for step in representative(np.flatnonzero(~np.isnan(values).all(1)), _MOST_CURVES):
        seen = ~np.isnan(values[step])
        marker = "." if seen.sum() == 1 else ""
        ax.plot(tau[seen], values[step, seen], color=colours[step], linewidth=0.7, alpha=0.7, marker=marker)


def _some_times(ax: Axes, source: Curves | Posterior, name: str, layer: int, steps: list[int]) -> list[Any]:
    curves = source.data if isinstance(source, Posterior) else source
    tau, values = (part[curves.outcomes.index(name)] for part in (curves.tau, curves.values))
    handles = []
    for place, step in enumerate(steps):
        seen, look = ~np.isnan(values[layer, step]), canvas.style(place)
        if isinstance(source, Posterior):
            grid = np.linspace(tau[0], tau[-1], _POINTS)
            look = look | {"linestyle": ""}
            series = None if curves.series is None else [curves.series[layer]]
            fitted = fitted_curves.curves(
                source,
                np.unique(grid),
                time=[curves.time[step]],
                outcome=[name],
                series=series,
                draws=canvas.MOST_DRAWS,
            )
            summary = band(fitted).squeeze([dim for dim in fitted.dims[2:] if dim != "tau"])
            canvas.ribbon(ax, summary["tau"], summary, place)
        size = 3.5 if seen.sum() < 60 else 1.5
        handles += ax.plot(tau[seen], values[layer, step, seen], marker="o", markersize=size, **look)
    return handles


def data(
    source: Curves | Posterior,
    times: Any = None,
    *,
    outcome: Any = None,
    series: Any = None,
    ax: Where = None,
) -> np.ndarray:
    """The observed curves, with a panel for each outcome.

    Args:
        source: Curves, or a fit, which adds the fitted curves of `times` and their 95% bands.
        times: A time or a few to draw. By default up to 250 curves are drawn, coloured by time.
        outcome: The outcome or outcomes to draw; by default all, or six of many.
        series: The label of the series to draw; the first by default.
        ax: Axes, one for each panel, or an empty figure; a new figure by default.

    Example:
        >>> axes = mf.plots.data(data, times=["2020-01-03", "2020-06-05"])
        >>> [panel.get_title() for panel in axes]
        ['a', 'b']
        >>> axes[0].figure.savefig("curves.png")
    """
    curves = source.data if isinstance(source, Posterior) else source
    if not isinstance(curves, Curves):
        raise InputError(f"This plot needs mf.Curves or a fit, not {type(source).__name__}.")
    names = canvas.labels(curves.outcomes, outcome, "outcome")
    layer = canvas.series_place(curves, series)
    windows = [] if times is None else [canvas.window(curves.time, t, t) for t in np.ravel(times)]
    steps = [window.stop - 1 for window in windows]
    axes = canvas.wrapped(ax, len(names), (3.9, 2.9), 2 if len(names) == 4 else 3)
    clock = (
        dates.date2num(curves.time) if isinstance(curves.time, pd.DatetimeIndex) else curves.time.to_numpy()
    )
    scale = ScalarMappable(Normalize(clock[0], clock[-1]), colormaps["viridis"])
    for panel, name in zip(axes, names, strict=True):
        place = curves.outcomes.index(name)
        if not steps:
            _all_times(panel, curves.tau[place], curves.values[place][layer], scale.to_rgba(clock))
        else:
            handles = _some_times(panel, source, name, layer, steps)
        panel.set_title(canvas.literal(name))
        panel.set_xlabel(canvas.tau_label(curves))
        canvas.value_axis(
            panel, curves, name, source.transform.name if isinstance(source, Posterior) else None
        )
    if steps:
        words = [show_time(curves.time[step]) for step in steps]
        canvas.side_legend(axes, handles, words, canvas.time_label(curves))
    else:
        bar = axes[0].figure.colorbar(scale, ax=list(axes), label=canvas.time_label(curves), aspect=30)
        canvas.time_ticks(bar.ax.yaxis, curves)
        bar.ax.tick_params(labelsize="small")
        bar.outline.set_visible(False)
    return axes


def loadings(
    fit: Posterior,
    *,
    outcome: Any = None,
    factor: Any = None,
    probability: float = 0.95,
    simultaneous: bool = False,
    ax: Where = None,
) -> np.ndarray:
    """The loading curves with their bands: one panel, or one for each outcome that has curves of its own.

    Args:
        fit: Any fit with draws.
        outcome, factor: A label or a list of those to draw; all by default. Factors count from 1.
        probability: The posterior probability of each band.
        simultaneous: Make each band hold the whole curve with that probability, not each point.
        ax: Axes, one for each panel, or an empty figure; a new figure by default.
    """
    canvas.check_fit(fit)
    tau = canvas.fine_grid(fit.data)
    canvas.labels(fit.data.outcomes, outcome, "outcome")
    summary = band(
        canvas.select(fitted_curves.loadings(fit, tau), fit.data, outcome, factor),
        probability,
        "tau" if simultaneous else None,
    )
    axes = canvas.wrapped(ax, summary.sizes.get("outcome", 1), (4.2, 3.2))
    for place, panel in enumerate(axes):
        own = summary.isel(outcome=place, missing_dims="ignore")
        numbers = summary["factor"].to_numpy()
        panel.axhline(0, color=GREY, linewidth=0.6)
        lines = [canvas.ribbon(panel, tau, own.sel(factor=k), k - 1, 1.6) for k in numbers]
        panel.set(xlabel=canvas.tau_label(fit.data), ylabel="Loading")
        if "outcome" in own.coords:
            panel.set_title(canvas.literal(own["outcome"].item()))
    canvas.side_legend(axes, lines, numbers.tolist(), "Factor")
    return axes
