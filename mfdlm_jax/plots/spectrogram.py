"""The paper's three-panel spectrogram of a contrast."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.figure import FigureBase

from mfdlm_jax.errors import InputError
from mfdlm_jax.plots import averages
from mfdlm_jax.plots.canvas import Where, panels

#: Red against blue, which the common kinds of colour blindness keep apart; grey where there is no value.
_COLOURS = colormaps["RdBu_r"].with_extremes(bad="0.6")
_PANEL_INCHES = (3.9, 2.8)


def contrast(
    result: xr.Dataset,
    outcome: Sequence[str] | str | None = None,
    *,
    simultaneous: bool = False,
    ax: Where = None,
) -> np.ndarray:
    """The lower limit, mean and upper limit of a contrast over time and frequency, a row for each outcome.

    Red in the lower limit is a rise, and blue in the upper limit a fall. An outline on the mean surrounds the cells
    where the simultaneous band excludes zero, and a dashed line marks the event. Averages over bands or windows
    are drawn as curves or intervals, with both kinds of limit.

    Args:
        result: What `fit.contrast` returns.
        outcome: The outcome or outcomes to draw; all by default.
        simultaneous: Show the limits of the simultaneous band, not the pointwise ones.
        ax: Three axes for each outcome, or an empty figure; a new figure by default.

    Returns:
        The axes, (outcome, 3).
    """
    if not isinstance(result, xr.Dataset) or "simultaneous_lower" not in result:
        raise InputError("This plot needs the result of fit.contrast(...). Pass that.")
    result = result if "outcome" in result.dims else result.expand_dims("outcome")
    known = result["outcome"].to_numpy().tolist()
    names = known if outcome is None else [outcome] if isinstance(outcome, str) else list(outcome)
    if not names or not set(names) <= set(known):
        raise InputError(f"The contrast has no outcomes {names}. Choose from {known}.")
    averaged = bool({"band", "window"} & set(result.dims))
    if averaged:
        axes = averages.draw(result.sel(outcome=names), ax)
    else:
        axes = panels(ax, len(names), 3, _PANEL_INCHES, sharex=True, sharey=True)
    if ax is None or isinstance(ax, FigureBase):
        axes[0, 0].figure.suptitle(_title(result, averaged), parse_math=False, fontsize="medium", wrap=True)
    if averaged:
        return axes
    for name, row in zip(names, axes, strict=True):
        _row(result.sel(outcome=name).transpose("tau", "time"), name, row, simultaneous)
    for bottom in axes[-1]:
        bottom.set_xlabel(f"Time ({result.attrs['time_unit']})" if "time_unit" in result.attrs else "Time")
    return axes


def _title(result: xr.Dataset, averaged: bool) -> str:
    attrs = result.attrs
    level = f"{100 * attrs.get('probability', 0.95):g}%"
    key = (
        f"{level} limits: pointwise (inner) and simultaneous (outer)"
        if averaged
        else f"Outlined: the simultaneous {level} band excludes zero"
    )
    return f"{attrs.get('contrast', 'Contrast')}. {attrs.get('question', '')}\n{key}"


def _row(surface: xr.Dataset, name: str, axes: Sequence[Axes], simultaneous: bool) -> None:
    prefix, kind = ("simultaneous_", "simultaneous") if simultaneous else ("", "pointwise")
    level = f"{100 * surface.attrs.get('probability', 0.95):g}% {kind}"
    titles = {
        f"{prefix}lower": f"Lower limit, {level}",
        "mean": name,
        f"{prefix}upper": f"Upper limit, {level}",
    }
    limit = float(np.nan_to_num(np.abs(surface[list(titles)].to_dataarray().to_numpy())).max()) or 1.0
    times = _edges(surface["time"].to_numpy())
    points = _edges(surface["tau"].to_numpy())
    for ax, (variable, title) in zip(axes, titles.items(), strict=True):
        mesh = ax.pcolormesh(times, points, surface[variable], cmap=_COLOURS, vmin=-limit, vmax=limit)
        ax.set_title(
            title, parse_math=False, fontsize="medium", weight="bold" if variable == "mean" else None
        )
        ax.grid(False)
        event = surface.attrs.get("event_time")
        if event is not None and times[0] <= event <= times[-1]:
            ax.axvline(event, color="black", linestyle="--", linewidth=1)
    found = (surface["simultaneous_lower"] > 0) | (surface["simultaneous_upper"] < 0)
    borders = _borders(found.to_numpy(), np.asarray(axes[1].convert_xunits(times)), points)
    axes[1].add_collection(LineCollection(borders, colors="black", linewidths=0.9), autolim=False)
    unit = surface["tau"].attrs.get("units")
    axes[0].set_ylabel(
        "Frequency (Hz)" if unit == "Hz" else f"tau ({unit})" if unit else "tau", parse_math=False
    )
    axes[0].figure.colorbar(mesh, ax=list(axes), label=_scale(name), pad=0.015)


def _scale(outcome: str) -> str:
    scales = {"power": "log power", "coherence": "squared coherence", "cross-spectrum": "log cross-spectrum"}
    kind = outcome.partition(" ")[0]
    return f"Difference in {scales[kind]}" if kind in scales else "Difference"


def _edges(centres: np.ndarray) -> np.ndarray:
    if len(centres) < 2:
        raise InputError("A spectrogram needs at least two times and two frequencies. Select more.")
    half = np.diff(centres) / 2
    return np.concatenate([centres[:1] - half[0], centres[:-1] + half, centres[-1:] + half[-1]])


def _borders(found: np.ndarray, x: np.ndarray, y: np.ndarray) -> list[Any]:
    """The cell edges between found and other cells."""
    upright = np.diff(np.pad(found, [(0, 0), (1, 1)]), axis=1)
    level = np.diff(np.pad(found, [(1, 1), (0, 0)]), axis=0)
    return [[(x[j], y[i]), (x[j], y[i + 1])] for i, j in np.argwhere(upright)] + [
        [(x[j], y[i]), (x[j + 1], y[i])] for i, j in np.argwhere(level)
    ]
