"""A contrast that was averaged over bands, time windows or both."""

import itertools

import numpy as np
import xarray as xr
from matplotlib.axes import Axes

from mfdlm_jax.plots.canvas import Where, panels

_ROW_INCHES = 0.19


def _intervals(cell: xr.Dataset, ax: Axes) -> None:
    rows = np.arange(cell.sizes["outcome"])
    found = ((cell["simultaneous_lower"] > 0) | (cell["simultaneous_upper"] < 0)).to_numpy()
    colours = np.where(found, "C3", "0.35").tolist()
    ax.hlines(rows, cell["simultaneous_lower"], cell["simultaneous_upper"], colours, linewidth=0.8)
    ax.hlines(rows, cell["lower"], cell["upper"], colours, linewidth=2.5)
    ax.scatter(cell["mean"], rows, s=18, c="white", edgecolors=colours, zorder=3)
    ax.axvline(0, color="black", linewidth=0.6)
    ax.set_yticks(rows, cell["outcome"].to_numpy().tolist(), parse_math=False, fontsize="small")
    ax.set(ylim=(len(rows) - 0.5, -0.5), xlabel="Difference")


def _curve(line: xr.Dataset, along: str, ax: Axes) -> None:
    for prefix, alpha in (("simultaneous_", 0.15), ("", 0.3)):
        ax.fill_between(
            line[along], line[f"{prefix}lower"], line[f"{prefix}upper"], color="C0", alpha=alpha, lw=0
        )
    ax.plot(line[along], line["mean"], color="C0")
    ax.axhline(0, color="black", linewidth=0.6)


def draw(result: xr.Dataset, ax: Where) -> np.ndarray:
    """With both, an interval for each outcome. With one, curves along the axis that is left."""
    if {"window", "band"} <= set(result.dims):
        windows, bands = result["window"].to_numpy(), result["band"].to_numpy()
        size = (3.4, 1.3 + _ROW_INCHES * result.sizes["outcome"])
        axes = panels(ax, len(windows), len(bands), size, sharey=True)
        for (window, band), own in zip(itertools.product(windows, bands), axes.flat, strict=True):
            _intervals(result.sel(window=window, band=band), own)
            own.set_title(f"{band}, {window}", parse_math=False, fontsize="medium")
        return axes
    named, along = ("band", "time") if "band" in result.dims else ("window", "tau")
    outcomes, names = result["outcome"].to_numpy(), result[named].to_numpy()
    axes = panels(ax, len(outcomes), len(names), (3.9, 2.2), sharex=True, sharey="row")
    for (outcome, name), own in zip(itertools.product(outcomes, names), axes.flat, strict=True):
        _curve(result.sel({"outcome": outcome, named: name}), along, own)
        own.set_title(f"{outcome}, {name}", parse_math=False, fontsize="medium")
    unit = result.attrs.get("time_unit") if along == "time" else result["tau"].attrs.get("units")
    for own in axes[-1]:
        own.set_xlabel(("Frequency" if unit == "Hz" else along.capitalize()) + f" ({unit})" * bool(unit))
    for own in axes[:, 0]:
        own.set_ylabel("Difference")
    return axes
