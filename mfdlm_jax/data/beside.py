"""What is known of each cell beside its value: its exposure or its weight. These are curves too, matched by label."""

from dataclasses import replace
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from mfdlm_jax.data.arrays import as_floats
from mfdlm_jax.data.calendar import show_time
from mfdlm_jax.data.fields import CurveFields
from mfdlm_jax.errors import InputError

EXPOSURES, WEIGHTS = "exposures", "weights"
#: A count has this added before its log is taken, for start values and pictures. The likelihood has the count itself.
HALF_COUNT = 0.5

Some = TypeVar("Some", bound=CurveFields)
Arrays = tuple[np.ndarray, ...]


def look_up(source: CurveFields, name: str, like: CurveFields, tau: np.ndarray) -> np.ndarray:
    """An outcome of `source` at the series and times of `like` and at `tau`; NaN where it has no such cell."""
    shape = (len(like.values[0]), len(like.time), len(tau))
    if name not in source.outcomes:
        return np.full(shape, np.nan)
    place = source.outcomes.index(name)
    by_label = source.series is not None and like.series is not None
    layers = source.series.get_indexer(like.series) if by_label else np.zeros(shape[0], int)  # type: ignore[union-attr]
    steps, points = source.time.get_indexer(like.time), pd.Index(source.tau[place]).get_indexer(tau)
    found = (layers >= 0)[:, None, None] & (steps >= 0)[:, None] & (points >= 0)
    return np.where(found, source.values[place][np.ix_(layers, steps, points)], np.nan)


def cells_of(source: CurveFields, like: CurveFields) -> Arrays:
    """`look_up` at every cell of `like`."""
    return tuple(look_up(source, name, like, tau) for name, tau in zip(like.outcomes, like.tau, strict=True))


def attached(data: Some, **arrays: Arrays) -> Some:
    """`data` with these arrays beside its values."""
    plain = replace(data, beside={}, levels=None, series_info=None, attrs={})
    return replace(
        data, beside=data.beside | {key: replace(plain, values=own) for key, own in arrays.items()}
    )


def realigned(data: Some, *sources: CurveFields) -> Some:
    """`data` with what the first source that has a cell knows of it."""
    arrays = {}
    for key in sources[0].beside.keys() & {EXPOSURES, WEIGHTS}:
        found = zip(*(cells_of(source.beside[key], data) for source in sources), strict=True)
        arrays[key] = tuple(np.where(np.isnan(parts[0]), parts[-1], parts[0]) for parts in found)
    return attached(data, **arrays)


def matched(given: Any, data: CurveFields, what: str) -> Arrays:
    """The user's curves, or arrays that broadcast against the values, at every cell of `data`."""
    if isinstance(given, CurveFields):
        if not set(data.outcomes) <= set(given.outcomes):
            if len(given.outcomes) != len(data.outcomes) or set(data.outcomes) & set(given.outcomes):
                raise InputError(
                    f"The {what} have the outcomes {list(given.outcomes[:8])}, and the data {list(data.outcomes[:8])}. "
                    "Give one for each, under the same name or in the same order."
                )
            given = replace(given, outcomes=data.outcomes)
        arrays = cells_of(given, data)
        for name, own, values in zip(data.outcomes, arrays, data.values, strict=True):
            if np.isnan(own + values).all() and not np.isnan(values).all():
                raise InputError(
                    f"The {what} of {name!r} share no cell with its values. Check their times and points."
                )
        return arrays
    try:
        each = [given[name] if isinstance(given, dict) else given for name in data.outcomes]
        return tuple(
            np.broadcast_to(as_floats(own, what), x.shape) for own, x in zip(each, data.values, strict=True)
        )
    except (KeyError, ValueError):
        raise InputError(
            f"The {what} must be mf.Curves, an array (time, point) like the values, or a dict of them by outcome."
        ) from None


def _refuse(data: CurveFields, arrays: Arrays, bad: list[np.ndarray], what: str, remedy: str) -> None:
    for name, tau, array, wrong in zip(data.outcomes, data.tau, arrays, bad, strict=True):
        for series, step, point in np.argwhere(wrong)[:1]:
            where = "" if data.series is None else f"series {data.series[series]}, "
            raise InputError(
                f"The {what} of outcome {name!r} at {where}{show_time(data.time[step])}, tau = {tau[point]:g}, is "
                f"{array[series, step, point]:g}. {remedy}"
            )


def _check_plain(data: CurveFields) -> None:
    if data.beside.keys() & {EXPOSURES, WEIGHTS}:
        raise InputError(
            "These curves already have exposures or weights, and counts take none. Give only one."
        )


def with_exposures(counts: Some, given: Any) -> Some:
    """See `Curves.with_exposures`."""
    _check_plain(counts)
    if counts.levels is not None:
        raise InputError(
            "Changes are not counts. Leave out diff (--diff): a random walk describes the changes."
        )
    exposures = matched(given, counts, EXPOSURES)
    remedy = "It cannot be negative or infinite. Correct it, or mark it as missing (--missing)."
    for what, arrays in (("count", counts.values), ("exposure", exposures)):
        _refuse(counts, arrays, [(own < 0) | np.isinf(own) for own in arrays], what, remedy)
    exposures = tuple(np.where(own > 0, own, np.nan) for own in exposures)
    rates = tuple(count / exposure for count, exposure in zip(counts.values, exposures, strict=True))
    return attached(
        replace(counts, values=rates, attrs=counts.attrs | {"value_name": "rate"}), exposures=exposures
    )


def with_weights(data: Some, weights: Any, standard_errors: Any) -> Some:
    """See `Curves.with_weights`."""
    _check_plain(data)
    if (weights is None) == (standard_errors is None):
        raise InputError("Give either weights or standard errors.")
    what, given = ("standard error", standard_errors) if weights is None else ("weight", weights)
    arrays = matched(given, data, f"{what}s")
    with np.errstate(divide="ignore"):
        precisions = tuple(own**-2.0 if weights is None else own for own in arrays)
    pairs = zip(arrays, precisions, data.values, strict=True)
    bad = [((own < 0) | ~np.isfinite(weight)) & ~np.isnan(x) for own, weight, x in pairs]
    _refuse(
        data, arrays, bad, what, "Every value needs a positive one. Correct it, or leave the value missing."
    )
    precisions = tuple(np.where(own > 0, own, np.nan) for own in precisions)
    values = tuple(x + 0 * own for x, own in zip(data.values, precisions, strict=True))
    return attached(replace(data, values=values), weights=precisions)


def weights_at(data: CurveFields, steps: np.ndarray, tau: np.ndarray) -> np.ndarray | None:
    """Weights (series, step, outcome, point) for any cells. One that has none takes the latest at its point, and
    between points their logs are interpolated.
    """
    if WEIGHTS not in data.beside:
        return None
    each = []
    for own, known in zip(data.tau, cells_of(data.beside[WEIGHTS], data), strict=True):
        tables = (pd.DataFrame(np.log(series), columns=own).ffill().bfill().iloc[steps] for series in known)
        on_points = (
            table.reindex(columns=np.union1d(own, tau)).T.interpolate("index", limit_direction="both")
            for table in tables
        )
        each.append([table.loc[tau].fillna(0.0).T for table in on_points])
    return np.exp(np.array(each, float)).transpose(1, 2, 0, 3)


def with_poisson_noise(rates: np.ndarray, exposures: np.ndarray, random: np.random.Generator) -> np.ndarray:
    """The rates that counts would show. Where the exposure is NaN or zero they stay as they are."""
    known = (exposures > 0) & np.isfinite(rates)
    exposures = np.where(exposures > 0, exposures, 1.0)
    return np.where(
        known, random.poisson(np.where(known, np.minimum(rates * exposures, 1e18), 0.0)) / exposures, rates
    )


def on_grid(source: CurveFields, like: CurveFields, tau: np.ndarray) -> np.ndarray:
    """`look_up` for all outcomes of `like`: (series, time, outcome, point)."""
    return np.stack([look_up(source, name, like, tau) for name in like.outcomes], axis=2)
