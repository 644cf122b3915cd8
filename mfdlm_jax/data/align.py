"""Put outcomes on one calendar and one list of series."""

import warnings
from collections.abc import Sequence
from dataclasses import replace
from functools import reduce

import numpy as np
import pandas as pd

from mfdlm_jax.data.axis_names import shared_names
from mfdlm_jax.data.calendar import Calendar, infer_calendar, show_time
from mfdlm_jax.data.limits import check_cells
from mfdlm_jax.data.outcome import Outcome
from mfdlm_jax.errors import DataWarning, InputError


def align(outcomes: Sequence[Outcome], calendar: Calendar | None = None) -> tuple[list[Outcome], Calendar]:
    """The outcomes on shared times and series, skipped steps included, and the calendar they follow."""
    outcomes = outcomes if calendar else same_steps(outcomes)
    given = union_of_times(outcomes)
    calendar = calendar or infer_calendar(given, "Outcome " + ", ".join(repr(o.name) for o in outcomes))
    time = pd.Index(calendar.fill(given).to_numpy(), name="time")
    if len(time) > 2 * len(given) + 10:
        at = int(np.argmax(given[1:] - given[:-1]))
        warnings.warn(
            f"Only {len(given):,} of {len(time):,} steps ({calendar}) are in the data; the longest gap is "
            f"from {show_time(given[at])} to {show_time(given[at + 1])}. Look for a mistyped time. If there "
            f"is none, the "
            "calendar is probably misread: write the times like 2024-01-31, or number them 0, 1, 2, ...",
            DataWarning,
            stacklevel=2,
        )
    series = union_of_series(outcomes)
    return [spread(outcome, time, series) for outcome in outcomes], calendar


def same_steps(outcomes: Sequence[Outcome]) -> list[Outcome]:
    """Give the same date to curves of the same week or month, and refuse different frequencies."""
    dated = [isinstance(outcome.time, pd.DatetimeIndex) for outcome in outcomes]
    if any(dated) and not all(dated):
        raise InputError(
            f"{outcomes[dated.index(True)].name!r} has dates but {outcomes[dated.index(False)].name!r} has "
            "numbers for times. Give both the same kind of time."
        )
    if all(outcome.time.equals(outcomes[0].time) for outcome in outcomes):
        return list(outcomes)
    if not any(dated):
        return _without_rounding_noise(outcomes)
    own = [(o.name, infer_calendar(o.time, f"Outcome {o.name!r}")) for o in outcomes if len(o.time) > 2]
    if not own:
        return list(outcomes)
    first, reference = own[0]
    for name, calendar in own:
        if not calendar.same_frequency(reference):
            period = "month" if "month" in (calendar.kind, reference.kind) else "week"
            raise InputError(
                f"{first!r} is {reference} but {name!r} is {calendar}. Pass "
                f'resample="{period}" (--resample {period}) to keep the last curve of each {period}.'
            )
    if reference.kind not in ("week", "month"):
        return list(outcomes)
    same_step = all(calendar.step == reference.step for _, calendar in own)
    return _dated_like_the_first(outcomes, reference if same_step else replace(reference, step=1))


def _dated_like_the_first(outcomes: Sequence[Outcome], calendar: Calendar) -> list[Outcome]:
    first = outcomes[0].time
    known = pd.Series(first, index=calendar.count(first))
    step = int(calendar.step)
    moved = []
    for outcome in outcomes:
        counts = calendar.count(outcome.time) // step * step + known.index[0] % step
        if len(np.unique(counts)) < len(counts):
            return list(outcomes)
        usual = pd.Series(calendar.label(counts), index=counts)
        time = pd.DatetimeIndex(known.reindex(counts).fillna(usual), name="time")
        moved.append(replace(outcome, time=time))
    return moved


def _without_rounding_noise(outcomes: Sequence[Outcome]) -> list[Outcome]:
    """Let 0.1 + 0.2 in one outcome meet 0.3 in another."""
    times = union_of_times(outcomes).to_numpy()
    distinct = times[np.append(True, np.diff(times) > 1e-13 * np.abs(times).max())]
    return [
        replace(o, time=pd.Index(distinct[np.searchsorted(distinct, o.time, side="right") - 1]))
        for o in outcomes
    ]


def union_of_times(outcomes: Sequence[Outcome]) -> pd.Index:
    return reduce(pd.Index.union, (outcome.time for outcome in outcomes))


def union_of_series(outcomes: Sequence[Outcome]) -> pd.Index | None:
    labelled = [outcome for outcome in outcomes if outcome.series is not None]
    if not labelled:
        return None
    for outcome in outcomes:
        if outcome.series is None:
            raise InputError(
                f"Outcome {labelled[0].name!r} has several series but {outcome.name!r} has one. "
                "Give every outcome the same series."
            )
    return reduce(lambda a, b: a.union(b, sort=False), [pd.Index(o.series) for o in labelled]).rename(
        "series"
    )


def common_unit(outcomes: Sequence[Outcome]) -> str | None:
    """The unit of tau, where the outcomes that state one agree."""
    units = {outcome.tau_unit: outcome.name for outcome in outcomes if outcome.tau_unit}
    if len(units) > 1:
        stated = " and ".join(f"{name!r} in {unit}" for unit, name in units.items())
        raise InputError(f"Outcomes share one tau axis, but it is given for {stated}. Use one unit.")
    return next(iter(units), None)


def spread(
    outcome: Outcome, time: pd.Index, series: pd.Index | None, tau: np.ndarray | None = None
) -> Outcome:
    """The outcome on more times, series or points, missing on the new ones."""
    tau = outcome.tau if tau is None else tau
    shape = (1 if series is None else len(series), len(time), len(tau))
    layers = np.array([0]) if series is None else series.get_indexer(outcome.series)
    if shape == outcome.values.shape and np.all(np.diff(layers) > 0):
        return replace(outcome, time=time, series=series)
    check_cells(outcome.name, *shape)
    values = np.full(shape, np.nan)
    values[np.ix_(layers, time.get_indexer(outcome.time), np.searchsorted(tau, outcome.tau))] = outcome.values
    return replace(outcome, time=time, tau=tau, values=values, series=series)


def overlay(name: str, parts: Sequence[Outcome]) -> Outcome:
    """Different points or times of one outcome, joined. Where the parts overlap they must agree."""
    time, series = union_of_times(parts), union_of_series(parts)
    tau = np.unique(np.concatenate([part.tau for part in parts]))
    values = spread(parts[0], time, series, tau).values.copy()
    for part in parts[1:]:
        more = spread(part, time, series, tau).values
        clash = np.abs(more - values) > 1e-12 * np.abs(values)
        if clash.any():
            s, t, p = np.argwhere(clash)[0]
            raise InputError(
                f"Outcome {name!r} has two values at time {show_time(time[t])}, tau {tau[p]:g}: "
                f"{values[s, t, p]:g}, and {more[s, t, p]:g} in {part.name}. Join only files of one outcome."
            )
        np.copyto(values, more, where=np.isnan(values))
    names = shared_names([part.axis_names for part in parts])
    return Outcome(name, time, tau, values, series, common_unit(parts), names)
