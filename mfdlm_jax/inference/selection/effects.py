"""Which calendar effects and covariate curves help to forecast the curves."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from mfdlm_jax.data import Curves, terms
from mfdlm_jax.inference.selection.completion import completed
from mfdlm_jax.inference.selection.dynamics import is_fleeting

_COMPONENTS = 8
#: An effect must cut the squared error of a forecast by this share, and pass an information criterion.
_LEAST_GAIN = 0.01
#: A calendar effect is looked for in data of this many days, with steps no longer than this many.
_SPAN_AND_STEP = {"weekday": (56, 1), "year": (730, 93)}
_ROWS_PER_COLUMN = 3
_YEAR = ("calendar", "year")


class Effects(NamedTuple):
    calendar: tuple[str, ...]
    curves: tuple[str, ...]
    bends: tuple[str, ...]
    relative: tuple[str, ...]
    reason: str


def _possible(time: pd.Index) -> list[str]:
    if not isinstance(time, pd.DatetimeIndex):
        return []
    days = (time[-1] - time[0]).days
    step = np.median((time[1:] - time[:-1]).days)
    return [name for name, (span, longest) in _SPAN_AND_STEP.items() if days >= span and step <= longest]


def _curve_groups(name: str, values: np.ndarray) -> dict[tuple[str, str], list[np.ndarray]]:
    linear = list(terms.shape_terms(name, values).values())
    bent = list(terms.shape_terms(name, values, (values.mean(), values.std() or 1.0)).values())
    return {("curves", name): linear, ("bends", name): bent[len(linear) :]}


def _error_across_halves(design: np.ndarray, target: np.ndarray) -> float:
    """The squared error of a regression in each half of the rows, with the coefficients from the other half."""
    designs, targets = np.array_split(np.c_[np.ones(len(design)), design], 2), np.array_split(target, 2)
    fits = [np.linalg.lstsq(x, y, rcond=1e-6)[0] for x, y in zip(designs, targets, strict=True)]
    return sum(((y - x @ fit) ** 2).sum() for x, y, fit in zip(designs, targets, fits[::-1], strict=True))


def choose_effects(
    data: Curves,
    curves: dict[str, np.ndarray],
    relative: dict[str, np.ndarray],
    known: np.ndarray,
    calendar: bool,
) -> Effects:
    """Regress the leading components on their past, the `known` columns and all effects; drop the weakest in turn.

    An effect enters with its last values too, as it does in a regression whose errors are an autoregression.
    `relative` has the curves over their running means, each of which is tried in place of its own.
    """
    groups: dict[tuple[str, str], list[np.ndarray]] = {
        ("calendar", name): list(terms.calendar_terms(data.time, [name]).values())
        for name in _possible(data.time) * calendar
    }
    for name, values in curves.items():
        groups |= _curve_groups(name, values)
    if not groups:
        return Effects((), (), (), (), "")
    filled = completed(data).mean(0)
    filled = (filled - filled.mean(0)) / (np.diff(filled, axis=0).std((0, 2))[:, None] + 1e-300)
    left, singular, _ = np.linalg.svd(filled.reshape(len(filled), -1), full_matrices=False)
    scores = (left * singular)[:, : min(_COMPONENTS, max(len(filled) // 20, 1))]
    lags = (1, 2) if len(scores) > 200 else (1,)
    now, count = slice(lags[-1], None), len(scores) - lags[-1]

    def design(kept: list[tuple[str, str]]) -> np.ndarray:
        columns = [known, *(np.transpose(groups[key]) for key in kept)]
        earlier = [np.roll(np.transpose(groups[key]), 1, 0) for key in kept if key[0] != "calendar"]
        table = np.hstack([*columns, *earlier, *(np.roll(scores, lag, 0) for lag in lags)])[now]
        return (table - table.mean(0)) / (table.std(0) + 1e-9 * np.abs(table).max(0) + 1e-300)

    def error(kept: list[tuple[str, str]]) -> float:
        table, target = design(kept), scores[now] - scores[now].mean(0)
        return float(((target - table @ np.linalg.lstsq(table, target, rcond=1e-6)[0]) ** 2).sum()) + 1e-300

    kept = list(groups)
    if count < _ROWS_PER_COLUMN * design(kept).shape[1]:
        kept = [key for key in kept if key[0] != "bends" and key != _YEAR]
    if _YEAR in kept and not is_fleeting(scores[None]):
        # Two or three long swings of a walk pass for seasons. True ones repeat from one half of the data to the other.
        others = [key for key in kept if key != _YEAR]
        changes, without_past = np.diff(scores, axis=0)[-count:], slice(-len(lags) * scores.shape[1])
        kept = min(
            others, kept, key=lambda keys: _error_across_halves(design(keys)[:, without_past], changes)
        )
    rescaled = {}
    for name, values in relative.items():
        before = error(kept)
        groups |= _curve_groups(name, values)
        if (gain := np.log(before / error(kept))) > max(_LEAST_GAIN, np.log(count) / count):
            rescaled[name] = gain
        else:
            groups |= _curve_groups(name, curves[name])
    gains: dict[tuple[str, str], float] = {}
    while kept and count >= _ROWS_PER_COLUMN * design(kept).shape[1]:
        # A bend goes with its curve.
        without = {
            key: [
                other for other in kept if other != key and (key[0], other) != ("curves", ("bends", key[1]))
            ]
            for key in kept
        }
        gains = {key: np.log(error(rest) / error(kept)) for key, rest in without.items()}
        costs = {
            key: 2 * (design(kept).shape[1] - design(rest).shape[1]) + np.log(count)
            for key, rest in without.items()
        }
        margins = {key: gains[key] - max(costs[key] / count, _LEAST_GAIN) for key in kept}
        weakest = min(margins, key=margins.__getitem__)
        if margins[weakest] > 0:
            break
        kept = without[weakest]
    # Where the data are too few to tell, what the user gave stays.
    kept = kept if gains else [key for key in kept if key[0] == "curves"]
    words = {"calendar": "the {}", "curves": "{}", "bends": "a bend in {}"}
    reasons = [
        f"{words[key[0]].format(key[1])} cuts the squared error by {-np.expm1(-gains[key]):.0%}"
        for key in kept
        if gains
    ]
    reasons += [f"{name} does not help, and is left out" for name in curves if ("curves", name) not in kept]
    dated, kept_curves, bends = (tuple(name for kind, name in kept if kind == field) for field in words)
    drifting = tuple(name for name in kept_curves if name in rescaled)
    reasons += [
        f"{name} does {-np.expm1(-rescaled[name]):.0%} better over its running mean" for name in drifting
    ]
    return Effects(dated, kept_curves, bends, drifting, "; ".join(reasons))
