"""Future cells that a forecast is conditioned on.

A given value fixes one cell of what the model describes or, if it is a level and the model describes changes, the
sum of the changes since the level before it. Both are kept as totals over a span of steps.
"""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from mfdlm_jax.analysis.curves import spread_along
from mfdlm_jax.analysis.forecast.levels import Anchors
from mfdlm_jax.analysis.forecast.recent import Recent, with_empty_steps
from mfdlm_jax.analysis.forecast.update import Sums, refreshed
from mfdlm_jax.data import Curves
from mfdlm_jax.data.calendar import show_time
from mfdlm_jax.data.times import as_times
from mfdlm_jax.data.transforms import Transform
from mfdlm_jax.errors import InputError

#: Totals (series, outcome, point), NaN where unknown, by their first and last step. Step 0 is the first in the future.
Totals = dict[tuple[int, int], np.ndarray]


class Given(NamedTuple):
    """The known cells, by position, in order of time. `changes` says that they came from `diff`."""

    series: np.ndarray
    step: np.ndarray
    outcome: np.ndarray
    tau: np.ndarray
    value: np.ndarray
    changes: bool


def read_given(given: Any, data: Curves, times: pd.Index, transform: Transform) -> Given:
    """Check the user's cells against the data and the times of the forecast, and put them on the fitted scale."""
    changes = isinstance(given, Curves) and given.levels is not None
    if changes and transform.name is not None:
        raise InputError("With a transform, given must hold levels. Leave out diff().")
    cells = given.to_frame() if isinstance(given, Curves) else given
    columns = ["series"] * (data.series is not None) + ["outcome", "time", "tau", "value"]
    if not isinstance(cells, pd.DataFrame) or not set(columns) <= set(cells.columns):
        raise InputError(
            f"given must be mf.Curves like the data, or a table with the columns {', '.join(columns)}."
        )
    if changes and data.levels is None:
        raise InputError("given holds changes, but the fit is on levels. Leave out diff().")
    cells = cells.dropna(subset="value")
    numbers = cells[["tau", "value"]].apply(pd.to_numeric, errors="coerce").to_numpy(float)
    if not len(cells) or not np.isfinite(numbers).all():
        raise InputError("given needs at least one cell, and a finite number for each tau and value.")
    time = as_times(cells["time"], "given")
    steps = _steps(time, times)
    if (steps < 0).any():
        raise InputError(
            f"given has the time {show_time(time[steps.argmin()])}, which is not among those forecast, "
            f"{show_time(times[0])} to {show_time(times[-1])}. Leave it out, or raise the horizon."
        )
    if (transform.running or transform.carry_over) and steps.any():
        raise InputError(
            f"With carry_over or the transform running, given can hold only the next time, "
            f"{show_time(times[0])}, as the scale of a curve depends on those before it. Pass whole curves to "
            "update (--new), or fit without them."
        )
    series = np.zeros(len(cells), int) if data.series is None else _places(cells["series"], data.series)
    # A point that was printed with fewer digits is still the data's own.
    nearest = data.grid[pd.Index(data.grid).get_indexer(numbers[:, 0], method="nearest")]
    tau = np.where(np.abs(nearest - numbers[:, 0]) <= 1e-9 * np.ptp(data.grid), nearest, numbers[:, 0])
    parts = series, steps, _places(cells["outcome"], pd.Index(data.outcomes)), tau
    if pd.MultiIndex.from_arrays(parts).has_duplicates:
        raise InputError("given has two values for one cell. Keep one.")
    values = transform.forward(numbers[:, 1], parts[2], (series, -1))
    values = values - transform.offset(times, series, steps, parts[2], tau)
    if not np.isfinite(values).all():
        raise transform.refusal(numbers[np.isfinite(values).argmin(), 1], "A given value")
    order = np.argsort(steps, kind="stable")
    return Given._make([*(part[order] for part in (*parts, values)), changes])


def _steps(time: pd.Index, times: pd.Index) -> np.ndarray:
    if isinstance(time, pd.DatetimeIndex) or isinstance(times, pd.DatetimeIndex):
        return times.get_indexer(time)
    rounding = 1e-12 * np.abs(times.to_numpy()).max()
    return times.astype(float).get_indexer(time.astype(float), method="nearest", tolerance=rounding)


def _places(labels: pd.Series, known: pd.Index) -> np.ndarray:
    places = known.get_indexer(labels)
    if (places < 0).any():
        raise InputError(
            f"given has the {labels.name} {labels.tolist()[places.argmin()]!r}, but the fit has "
            f"{known[:10].tolist()}. Use those names (NAME=FILE on the command line)."
        )
    return places


def find_totals(given: Given, points: np.ndarray, shape: tuple[int, ...], anchors: Anchors | None) -> Totals:
    """With `anchors`, the given values are levels."""
    totals: Totals = {}
    level, age = (np.zeros(shape), np.zeros(shape, int)) if anchors is None else anchors
    level, first = level.copy(), -age
    cells = zip(given.series, given.outcome, np.searchsorted(points, given.tau), strict=True)
    for cell, step, value in zip(cells, given.step, given.value, strict=True):
        span = (int(step if anchors is None else first[cell]), int(step))
        if span not in totals:
            totals[span] = np.full(shape, np.nan)
        totals[span][cell] = value - level[cell]
        if anchors is not None:
            level[cell], first[cell] = value, step + 1
    return totals


def conditioned(
    recent: Recent, totals: Totals, points: np.ndarray, times: pd.Index, random: np.random.Generator
) -> Recent:
    """The draws, continued to the last step of which something is known, and given all that."""
    n_past = len(recent.bound.data.time)
    data = with_empty_steps(recent.bound.data, times[: 1 + max(last for _, last in totals)])
    taus, values = [], []
    for outcome, (own, past) in enumerate(zip(data.tau, data.values, strict=True)):
        known = np.any([~np.isnan(total[:, outcome]) for total in totals.values()], axis=(0, 1))
        tau = np.union1d(own, points[known])
        cells = np.full((*past.shape[:2], len(tau)), np.nan)
        cells[..., np.searchsorted(tau, own)] = past
        for (first, last), total in totals.items():
            if first == last:
                cells[:, n_past + last, np.searchsorted(tau, points[known])] = total[:, outcome, known]
        taus.append(tau)
        values.append(cells)
    data = replace(data, tau=tuple(taus), values=tuple(values))
    return refreshed(recent.continued(data, random), random, _sums(recent, totals, points, len(data.time)))


def _sums(recent: Recent, totals: Totals, points: np.ndarray, n_times: int) -> Sums | None:
    model, data, basis, *_ = recent.bound
    spans = [(first, last) for first, last in totals if first < last]
    if not spans:
        return None
    if not model.noise.adds_up:
        raise InputError(
            "Under this noise a level cannot be given several steps after the last known one, as the changes "
            "between have no simple sum. Give the steps between too, or fit the levels."
        )
    steps = np.arange(n_times) - len(data.time)
    weights = np.array(
        [((steps >= first) & (steps <= last)) / np.sqrt(last - first + 1) for first, last in spans]
    )
    scaled = np.stack([totals[span] for span in spans], axis=1) * weights.max(1)[:, None, None]
    curves = replace(
        data,
        tau=(points,) * len(data.outcomes),
        values=tuple(np.moveaxis(scaled, 2, 0)),
        time=pd.RangeIndex(len(spans)),
        levels=None,
    )
    return Sums(weights, model.observations(curves, basis))


def match_totals(
    curves: np.ndarray,
    scale: np.ndarray,
    n_past: int,
    totals: Totals,
    points: np.ndarray,
    lengths: np.ndarray | None,
) -> None:
    """Condition the noise in `curves` (draw, series, time, outcome, point) on the totals, in place.

    Each step takes a share of what is lacking in proportion to its variance. Noise with correlation `lengths`
    (draw, outcome) first passes that on to the points nearby.
    """
    for correlation in ([] if lengths is None else [lengths]) + [None]:
        for (first, last), total in totals.items():
            steps = slice(n_past + first, n_past + last + 1)
            for series, outcome in np.argwhere(~np.isnan(total).all(2)):
                path = curves[:, series, steps, outcome]
                known = ~np.isnan(total[series, outcome])
                variance = scale[:, series, steps, outcome, None] ** 2
                lack = np.nan_to_num(total[series, outcome] - path.sum(1))
                if correlation is not None:
                    lack = spread_along(lack[:, known], known, points, correlation[:, outcome])
                path += variance / variance.sum(1, keepdims=True) * lack[:, None]
