"""Plots of parameters: the slopes of a common trend, and traces."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from mfdlm_jax.analysis.bands import band
from mfdlm_jax.data.calendar import show_time
from mfdlm_jax.data.components import representative
from mfdlm_jax.errors import InputError
from mfdlm_jax.inference.diagnostics import rhat_and_ess
from mfdlm_jax.plots import canvas
from mfdlm_jax.plots.canvas import GREY, Where
from mfdlm_jax.posterior.posterior import Posterior

_MARKERS = "osD^v"
_PANELS, _CANDIDATES = 6, 150


def slopes(
    fit: Posterior, *, outcome: Any = None, factor: Any = None, probability: float = 0.95, ax: Where = None
) -> np.ndarray:
    """The slopes on the reference outcome's factors: posterior means and HPD intervals, in one panel.

    Args:
        fit: A fit with `CommonTrend` or `RegimeSwitching`.
        outcome, factor: A label or a list of those to draw; all linked ones by default. Factors count from 1.
        probability: The posterior probability of each interval.
        ax: One axes, or an empty figure; a new figure by default.
    """
    canvas.draws_of(fit, "gamma", "mf.CommonTrend or mf.RegimeSwitching")
    draws = canvas.select(fit["gamma"], fit.data, outcome, factor)
    linked = (draws != 0).any(("chain", "draw"))
    if not linked.any():
        raise InputError("None of these outcomes and factors has a slope. Choose linked ones.")
    summary = band(draws, probability).where(linked, drop=True)
    axes = canvas.wrapped(ax, 1, (7.0, 2.8))
    names = summary["outcome"].to_numpy().tolist()
    places, handles = np.arange(summary.sizes["factor"]), []
    for place, name in enumerate(names):
        own, colour = summary.sel(outcome=name), canvas.style(place)["color"]
        x = places + 0.6 * ((place + 0.5) / len(names) - 0.5)
        axes[0].vlines(x, own["lower"], own["upper"], color=colour, linewidth=1.8)
        handles += axes[0].plot(x, own["mean"], _MARKERS[place % len(_MARKERS)], color=colour)
    axes[0].axhline(0, color=GREY, linewidth=0.8)
    axes[0].set_xticks(places, [str(k) for k in summary["factor"].to_numpy()])
    axes[0].set(xlabel="Factor", ylabel="Slope", xlim=(-0.5, len(places) - 0.5))
    axes[0].grid(False, axis="x")
    canvas.side_legend(axes, handles, names)
    return axes


def _least_mixed(variable: xr.DataArray, count: int) -> list[xr.DataArray]:
    """Of a spread of the variable's values, those with the largest R-hat. Fixed ones come last."""
    variable = variable.transpose("chain", "draw", ...)
    shape = variable.shape[2:]
    places = representative(np.arange(np.prod(shape, dtype=int)), _CANDIDATES)
    draws = variable.to_numpy().reshape(*variable.shape[:2], -1)[:, :, places].astype(float)
    varies = np.ptp(draws, axis=(0, 1)) > 0
    if varies.any():
        places, draws = places[varies], draws[:, :, varies]
    worst = np.sort(places[np.argsort(-np.nan_to_num(rhat_and_ess(draws)[0]), kind="stable")[:count]])
    return [variable[:, :, *np.unravel_index(place, shape)] for place in worst]


def _title(trace: xr.DataArray) -> str:
    def show(name: Any, value: Any) -> str:
        if value.dtype.kind == "M":
            return show_time(pd.Timestamp(value[()]))
        return f"{name} {value:g}" if value.dtype.kind in "iuf" else str(value)

    place = ", ".join(show(name, label.to_numpy()) for name, label in trace.coords.items() if not label.ndim)
    return canvas.literal(f"{trace.name or ''}\n{place}".strip())


def traces(
    fit: Posterior, variables: str | Sequence[str] | xr.DataArray | None = None, *, ax: Where = None
) -> np.ndarray:
    """The draws of each chain, for the values that mix worst.

    Args:
        fit: Any fit with draws.
        variables: A name or names, which share about six panels, or draws of your own, such as
            `fit["factors"].sel(time="2008-11-21", factor=1)`. By default, one value of each main variable.
        ax: Axes, one for each panel, or an empty figure; a new figure by default.
    """
    canvas.check_fit(fit)
    if isinstance(variables, xr.DataArray):
        if not {"chain", "draw"} <= set(variables.dims) or not variables.size:
            raise InputError(
                'Draws to trace need the dimensions "chain" and "draw". Select with lists to keep them.'
            )
        chosen = _least_mixed(variables, _PANELS)
    elif variables is None:
        chosen = [trace for name in (*fit.watched, "factors") for trace in _least_mixed(fit[name], 1)]
        chosen += [fit.sample_stats[name] for name in ("total_log_likelihood",) if name in fit.sample_stats]
    else:
        names = canvas.labels(fit.variables, variables, "variables")
        chosen = [trace for name in names for trace in _least_mixed(fit[name], max(_PANELS // len(names), 1))]
    axes = canvas.wrapped(ax, len(chosen), (4.0, 1.9))
    for panel, trace in zip(axes, chosen, strict=True):
        look = {"linewidth": 0.5, "alpha": 0.75, "marker": "o" if trace.sizes["draw"] == 1 else ""}
        lines = [
            panel.plot(trace["draw"], chain, **look, **canvas.style(place))[0]
            for place, chain in enumerate(trace)
        ]
        panel.set_title(_title(trace), fontsize="medium")
        panel.set(xlabel="Draw", ylabel="Sampled value")
        panel.margins(x=0.01)
    if 1 < len(lines) <= len(canvas.COLOURS):
        chains = trace["chain"].to_numpy().tolist()
        box = canvas.side_legend(axes, lines, chains, "Chain")
        for handle in box.legend_handles:
            handle.set_linewidth(2)
    return axes
