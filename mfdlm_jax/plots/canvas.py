"""What all plots share: panels, colours, labels, and the selection of what to show."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib import dates, ticker
from matplotlib.axes import Axes
from matplotlib.figure import Figure, FigureBase

from mfdlm_jax.data import Curves
from mfdlm_jax.data.axis_names import tau_name
from mfdlm_jax.data.components import representative
from mfdlm_jax.data.times import between, nothing_between
from mfdlm_jax.errors import InputError
from mfdlm_jax.posterior.posterior import Posterior

#: Okabe and Ito's colours, which stay apart under the common kinds of colour blindness, without their pale yellow.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#333333")
GREY = "#777777"
_DASHES = ("-", "--", ":", "-.")
#: Bands are made from about this many draws.
MOST_DRAWS = 1000
_FINE_POINTS = 100
_MANY_OUTCOMES, _SOME_OUTCOMES = 12, 6

#: Where to draw: None for a new pyplot figure, an empty figure or subfigure, or axes, one for each panel.
Where = Axes | Sequence[Any] | np.ndarray | FigureBase | None


class Sheet(Figure):
    """A figure that takes the size of the panels that are put on it."""


def style(place: int) -> dict[str, Any]:
    """The colour and dashes of a line."""
    return {
        "color": COLOURS[place % len(COLOURS)],
        "linestyle": _DASHES[place // len(COLOURS) % len(_DASHES)],
    }


def literal(text: Any) -> str:
    """Text that matplotlib will not read as mathematics."""
    return str(text).replace("$", r"\$")


def panels(ax: Where, rows: int, columns: int, size: tuple[float, float], **sharing: Any) -> np.ndarray:
    """Axes (row, column). `size` is that of a panel in inches, on a `Sheet`."""
    if ax is not None and not isinstance(ax, FigureBase):
        axes = np.array(ax, object)
        if axes.size != rows * columns or not all(isinstance(each, Axes) for each in axes.flat):
            raise InputError(
                f"This plot has {rows} x {columns} panels, so ax must be {rows * columns} matplotlib axes. "
                "Leave it out, or select fewer outcomes or factors."
            )
        return axes.reshape(rows, columns)
    if ax is None:
        from matplotlib import pyplot

        ax = pyplot.figure(FigureClass=Sheet, layout="constrained")
    if isinstance(ax, Sheet):
        ax.set_size_inches(max(columns * size[0], 7.0), rows * size[1] + 0.7)
    axes = ax.subplots(rows, columns, squeeze=False, **sharing)
    for each in axes.flat:
        each.spines[["top", "right"]].set_visible(False)
        each.grid(color="#e6e6e6", linewidth=0.6)
        each.set_axisbelow(True)
        each.tick_params(labelsize="small")
    return axes


def wrapped(ax: Where, count: int, size: tuple[float, float], most: int = 3) -> np.ndarray:
    """`count` panels in rows of about `most`, as a flat array."""
    if ax is not None and not isinstance(ax, FigureBase):
        return panels(ax, 1, count, size).ravel()
    rows = -(-count // most)
    axes = panels(ax, rows, -(-count // rows), size).ravel()
    for spare in axes[count:]:
        spare.remove()
    return axes[:count]


def legend(ax: Axes, handles: Sequence[Any], labels: Sequence[Any], **options: Any) -> Any:
    """The labels are set afterwards, since matplotlib leaves out those that begin with an underscore."""
    box = ax.legend(handles, ["label"] * len(handles), frameon=False, fontsize="small", **options)
    for text, label in zip(box.get_texts(), labels, strict=True):
        text.set_text(literal(label))
    return box


def side_legend(
    axes: np.ndarray, handles: Sequence[Any], labels: Sequence[Any], title: str | None = None
) -> Any:
    """A legend to the right of the top right panel."""
    corner = max(axes.flat, key=lambda ax: (ax.get_position().x1, ax.get_position().y1))
    return legend(corner, handles, labels, title=title, loc="upper left", bbox_to_anchor=(1, 1))


def ribbon(ax: Axes, x: Any, summary: xr.Dataset, place: int = 0, width: float = 1.0) -> Any:
    """Draw a mean inside its band, and return the line."""
    look = style(place)
    ax.fill_between(x, summary["lower"], summary["upper"], color=look["color"], alpha=0.25, linewidth=0)
    return ax.plot(x, summary["mean"], linewidth=width, **look)[0]


def _capitalised(name: str) -> str:
    """A name with capitals of its own, such as pH, stays as it is."""
    return name[:1].upper() + name[1:] if name.islower() else name


def tau_label(data: Curves) -> str:
    name = _capitalised(tau_name(data.attrs, data.tau_unit))
    if name and data.tau_unit:
        return literal(f"{name} ({data.tau_unit})")
    return literal(name or data.tau_unit or "Point on the curve")


def point_label(data: Curves, point: float) -> str:
    """Such as "maturity 3 months"."""
    name = tau_name(data.attrs, data.tau_unit) or "at"
    return f"{name} {point:g} {data.tau_unit or ''}".strip()


def time_label(data: Curves) -> str:
    usual = "Date" if isinstance(data.time, pd.DatetimeIndex) else "Time"
    return literal(_capitalised(str(data.attrs.get("time_name", usual))))


def _quantity(data: Curves, outcomes: Sequence[str]) -> str:
    return str(data.attrs.get("value_name") or (outcomes[0] if len(outcomes) == 1 else "value"))


def value_label(data: Curves, outcome: str) -> str:
    """The name of the values, or else of the outcome."""
    name = _quantity(data, [outcome])
    return literal(name if data.levels is None else f"Change in {name}")


def fitted_label(fit: Posterior, *outcomes: str) -> str:
    """The name of the values on the scale of the fit."""
    name = _quantity(fit.data, outcomes)
    if fit.transform.name is not None:
        name = f"{fit.transform.name}({name})"
    if fit.transform.carry_over is not None:
        name += " less carry-over"
    if fit.transform.cohorts is not None:
        name += " less cohort"
    return literal(name if fit.data.levels is None else f"change in {name}")


def value_axis(ax: Axes, data: Curves, outcome: str, transform: str | None) -> None:
    """Label what has been drawn. Levels that were fitted as logs get a log axis if they span a factor of ten."""
    ax.set_ylabel(value_label(data, outcome))
    # A count of zero falls off the axis.
    lowest, highest = ax.dataLim.minposy, ax.dataLim.y1
    if transform == "log" and data.levels is None and 0 < 10 * lowest < highest:
        ax.set_yscale("log", nonpositive="mask")


def fine_grid(data: Curves) -> np.ndarray:
    """Points on which a loading curve looks smooth: evenly spread, and more where the data have theirs."""
    grid = data.grid
    return np.union1d(np.linspace(grid[0], grid[-1], _FINE_POINTS), representative(grid, _FINE_POINTS))


def time_ticks(axis: Any, data: Curves) -> None:
    if isinstance(data.time, pd.DatetimeIndex):
        locator = dates.AutoDateLocator(minticks=3, maxticks=7)
        axis.set_major_locator(locator)
        axis.set_major_formatter(dates.ConciseDateFormatter(locator))
    else:
        axis.set_major_locator(
            ticker.MaxNLocator(5, steps=[1, 2, 5, 10], integer=data.time.dtype.kind in "iu")
        )


def time_panels(
    ax: Where,
    data: Curves,
    rows: Sequence[str],
    outcomes: Sequence[Any],
    height: float = 1.45,
    **sharing: Any,
) -> np.ndarray:
    """Panels over time, with these labels for the rows and a column for each outcome."""
    axes = panels(ax, len(rows), len(outcomes), (3.3, height), sharex=True, **sharing)
    for each in axes.flat:
        time_ticks(each.xaxis, data)
        each.margins(x=0.01)
    for column, outcome in zip(axes.T, outcomes, strict=True):
        column[0].set_title(literal(outcome))
        column[-1].set_xlabel(time_label(data))
    for row, label in zip(axes, rows, strict=True):
        row[0].set_ylabel(label)
    return axes


def cells(axes: np.ndarray, values: Any, rows: str) -> Iterator[tuple[Axes, Any]]:
    """Each panel of `time_panels` with its part of `values`."""
    for (row, column), ax in np.ndenumerate(axes):
        yield ax, values.isel({rows: row, "outcome": column}, missing_dims="ignore")


def check_fit(fit: Any) -> None:
    if not isinstance(fit, Posterior):
        raise InputError(f"This plot needs a fit, from mf.fit or mf.load, not {type(fit).__name__}.")
    fit.require_draws()


def draws_of(fit: Posterior, name: str, needs: str = "") -> xr.DataArray:
    """Enough draws of a variable for a band. `needs` names the block that has it."""
    check_fit(fit)
    if name not in fit:
        raise InputError(f"The fit has no {name}. This plot is for a model with {needs}.")
    values = fit[name]
    kept = representative(np.arange(values.sizes["draw"]), max(MOST_DRAWS // values.sizes["chain"], 1))
    return values.isel(draw=kept)


def spread_of(outcomes: Sequence[Any]) -> list[Any]:
    """As many as fit side by side, with the first and the last."""
    return [outcomes[place] for place in representative(np.arange(len(outcomes)), _SOME_OUTCOMES)]


def labels(known: Sequence[Any], wanted: Any, name: str) -> list[Any]:
    """One label or several as a list, checked; all by default, but a spread of many outcomes."""
    if wanted is None and name == "outcome" and len(known) > _MANY_OUTCOMES:
        return spread_of(known)
    chosen = list(known) if wanted is None else list(wanted) if np.ndim(wanted) else [wanted]
    if not chosen or any(label not in known for label in chosen):
        shown = ", ".join(map(repr, known[:12])) + ", ..." * (len(known) > 12)
        raise InputError(f"{name} must be among {shown}; got {wanted!r}.")
    return chosen


def series_place(data: Curves, series: Any) -> int:
    """The position of the one series to show: the first by default."""
    if series is None:
        return 0
    if data.series is None:
        raise InputError("These curves are a single series. Leave out `series`.")
    known = data.series.tolist()
    return known.index(labels(known, [series], "series")[0])


def window(time: pd.Index, start: Any, end: Any) -> slice:
    steps = between(time, start, end)
    if steps.start >= steps.stop:
        raise nothing_between("The plot", time, start, end)
    return steps


def select(
    values: Any,
    data: Curves,
    outcome: Any,
    factor: Any,
    series: Any = None,
    start: Any = None,
    end: Any = None,
) -> Any:
    """Part of an array or a dataset, which keeps its outcome and factor axes and loses that of the series."""
    for name, wanted in (("outcome", outcome), ("factor", factor)):
        if name in values.dims:
            values = values.sel({name: labels(values[name].to_numpy().tolist(), wanted, name)})
    places = {"series": series_place(data, series), "time": window(data.time, start, end)}
    return values.isel(places, missing_dims="ignore")
