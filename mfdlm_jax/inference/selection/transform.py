"""The scale on which curves vary about equally, wherever they lie."""

import numpy as np

from mfdlm_jax.data import Curves, components
from mfdlm_jax.data.beside import EXPOSURES, WEIGHTS
from mfdlm_jax.data.transforms import Transform
from mfdlm_jax.inference.selection import spread
from mfdlm_jax.inference.selection.ages import like_death_rates
from mfdlm_jax.inference.selection.completion import completed

#: Positive curves are logged if their mean spans this factor, and their spread grows at least as this power of it.
_WIDE_RANGE, _PROPORTIONAL = 30.0, 0.6
#: Rounded values may come to zero if the least is within this many of their smallest steps.
_STEPS_FROM_ZERO = 3.5
#: Curves grow if their level rises by this factor over this many steps or more, with this correlation with time.
_GROWTH, _FEWEST_STEPS, _STEADY = 1.5, 10, 0.9
#: A spread that goes as level^p is evened out by level^(1 - p). From this p on, the root does better than nothing.
_NEARER_ROOT = 0.25
#: Curves have spikes if a value lies this many robust standard deviations from their median.
_SPIKE = 8.0
FOR_SPIKES = ("spikes", "running")
#: These are compared by a regression on this many components at these lags. The second must gain this share.
_COMPONENTS, _LAGS, _LEAST_GAIN = 6, (1, 2, 7), 0.005


def _spreads_with_size(size: np.ndarray, width: np.ndarray) -> bool:
    if not (size.max() > _WIDE_RANGE * size.min() > 0 and width.min() > 0):
        return False
    return bool(np.polyfit(np.log(size), np.log(width), 1)[0] > _PROPORTIONAL)


def _is_wide(values: np.ndarray) -> bool:
    """By the points' means and sds, or by their quartiles, as a few events can swamp the sd of a quiet hour."""
    if np.nanmin(values) < 0:
        return False
    mean, sd = np.nanmean(values, axis=(0, 1)), np.nanstd(values, axis=(0, 1))
    low, median, high = np.nanquantile(values, [0.25, 0.5, 0.75], axis=(0, 1))
    return _spreads_with_size(mean, sd) or _spreads_with_size(median, high - low)


def _nears_zero(values: np.ndarray) -> bool:
    """Whether a value is zero, or the next might be rounded to it."""
    distinct = np.unique(values[np.isfinite(values)].astype(np.float32))
    return bool(distinct[0] <= _STEPS_FROM_ZERO * np.diff(distinct).min())


def _power_of_growth(curves: np.ndarray) -> float:
    """The power of their level that the spread of curves (series, time, point) follows; 0 unless they grow."""
    level = curves.mean((0, 2))
    if len(level) < _FEWEST_STEPS or level.min() <= 0 or level[-1] < _GROWTH * level[0]:
        return 0.0
    # Second differences leave out the growth itself.
    size = np.abs(np.diff(curves, 2, axis=1)).mean((0, 2))
    if size.min() == 0 or np.corrcoef(np.log(level), np.arange(len(level)))[0, 1] < _STEADY:
        return 0.0
    return float(np.polyfit(np.log(level[1:-1]), np.log(size), 1)[0])


def _errors(name: str, data: Curves) -> np.ndarray:
    """Each outcome's mean absolute error, in its own units, of a regression on the past on the scale `name`."""
    transform = Transform.of(name, data)
    fitted = transform.apply(data)
    filled = completed(fitted)
    first, errors = max(_LAGS), []
    for outcome, values in enumerate(fitted.values):
        curves = filled[:, :, outcome] - filled[:, :, outcome].mean((0, 1))
        scores = curves @ np.linalg.svd(components.stacked(curves), full_matrices=False)[2][:_COMPONENTS].T
        design = np.concatenate([np.roll(scores, lag, 1) for lag in _LAGS], 2)
        mean = np.nan_to_num(components.observed_mean(values, (0, 1)))
        rows, targets = (np.vstack([*own[:, first:]]) for own in (design, np.nan_to_num(values - mean)))
        forecasts = mean + design @ np.linalg.lstsq(rows, targets)[0]
        missed = transform.inverse(forecasts, outcome, transform.place(data)) - data.values[outcome]
        errors.append(np.nanmean(np.abs(missed[:, first:])))
    return np.array(errors)


def choose_transform(data: Curves) -> tuple[str | None, str]:
    """The transform, and its reason."""
    if data.levels is not None or data.beside.keys() & {EXPOSURES, WEIGHTS}:
        return None, ""
    least = min(map(np.nanmin, data.values))
    if all(map(_is_wide, data.values)):
        reason = "the values span orders of magnitude, and vary in proportion to their size"
        if not any(map(_nears_zero, data.values)):
            return "log", reason
        # Death rates fall by a steady share, which is worth the risk of a zero.
        if least > 0 and like_death_rates(Transform.of("log", data).apply(data)):
            return "log", reason
        return "sqrt", f"{reason}; values at or next to zero rule out the log"
    # In a longer series a volatility follows the spread.
    if least >= 0 and len(data.time) < spread.STEPS_FOR_VOLATILITY:
        curves = completed(data)
        if (power := min(map(_power_of_growth, np.moveaxis(curves, 2, 0)))) > _NEARER_ROOT:
            # The log would carry growth on at a compound rate, which seldom holds.
            return "sqrt", f"the curves grow, and their changes with the power {power:.1f} of their level"
    furthest = min(map(spread.furthest_spike, data.values))
    if furthest <= _SPIKE:
        return None, ""
    reason = f"spikes reach {furthest:.0f} robust sds from the median"
    if (gain := 1 - (_errors("running", data) / _errors("spikes", data)).mean()) > _LEAST_GAIN:
        return "running", f"{reason}; a running centre and scale cut the absolute error by {gain:.1%}"
    return "spikes", reason
