"""Whether the curves are pieces of one wandering series, so that each starts where the last one ended."""

from functools import cache
from itertools import product

import numpy as np
import scipy

from mfdlm_jax.data import Curves
from mfdlm_jax.data.beside import EXPOSURES
from mfdlm_jax.data.carry_over import CarrySetting
from mfdlm_jax.data.transforms import Transform
from mfdlm_jax.inference.selection.completion import completed

#: In a long series, a VAR around a wandering level can learn the same and more.
_FEWEST_STEPS, _LONG_SERIES = 8, 100
#: The level may wander if its autocorrelation is above this. That of a short, noisy walk is often below a half.
_WANDERING = 0.25
_LEVEL_WEIGHTS, _SHAPE_WEIGHTS = (1.0, 0.7, 0.5, 0.3, 0.2, 0.1), (0.1, 0.2, 0.4)
#: The simple forecasts are the best of many, with hindsight. So a carry-over may leave this share more variance for
#: each weight above its least. Noisy curves that move all at once take the least of both.
_ALLOWANCE = 0.05
#: A level that plainly returns, as that of air pollution does, suits a VAR unless the carry-over gains this share.
_CLEAR_GAIN = 0.1
#: It does if in n steps its autocorrelation is further below 1 than this over n: Dickey and Fuller's 1% limit.
_RETURNING = 19.0


def _variance(curves: np.ndarray) -> np.ndarray:
    """Of each outcome's curves (series, time, outcome, point) around their mean curve."""
    return curves.var((0, 1)).mean(1)


def _wander(curves: np.ndarray, least: float) -> bool:
    """Whether each outcome's level has an autocorrelation above `least`."""
    level = curves.mean(3)
    return bool((np.diff(level, axis=1).var((0, 1)) < 2 * (1 - least) * level.var(1).mean(0)).all())


def _after_smoothing(curves: np.ndarray) -> np.ndarray:
    """The least variance that a mean, or exponential smoothing with a drift, leaves of the next curve."""
    steps = np.diff(curves, axis=1)
    steps -= steps.mean((0, 1))
    # With weight w, the errors follow e[t] = step[t] - drift + (1 - w) e[t-1].
    errors = (scipy.signal.lfilter([1], [1, weight - 1], steps, axis=1) for weight in _LEVEL_WEIGHTS)
    return np.min([_variance(curves), *map(_variance, errors)], axis=0)


def _simple_variance(curves: np.ndarray) -> np.ndarray:
    """What is left by forecasts that ignore the order of the points: smoothing, or a line in time at each point."""
    time = np.arange(curves.shape[1]) - (curves.shape[1] - 1) / 2
    lines = np.einsum("stcp,t,u->sucp", curves, time / (time @ time), time)
    level = curves.mean(3, keepdims=True)
    return np.minimum(_after_smoothing(level) + _after_smoothing(curves - level), _variance(curves - lines))


def _after_autoregression(curves: np.ndarray) -> np.ndarray:
    """The variance that is left by an AR(1) of the curves' level, and another of their shape."""
    centred = curves - curves.mean((0, 1))
    level = centred.mean(3, keepdims=True)
    left = np.zeros(curves.shape[2])
    for part in (level, centred - level):
        now, before = part[:, 1:], part[:, :-1]
        slope = (now * before).sum((0, 1, 3)) / ((before**2).sum((0, 1, 3)) + 1e-300)
        left += _variance(now - slope[:, None] * before)
    return left


def choose_carry_over(data: Curves) -> tuple[CarrySetting, str]:
    """The `carry_over` for curves on the fitted scale, and its reason."""
    if data.levels is not None or EXPOSURES in data.beside or len(data.grid) < 2:
        return None, ""
    if not (
        _FEWEST_STEPS <= len(data.time) < _LONG_SERIES and _wander(curves := completed(data), _WANDERING)
    ):
        return None, ""
    simple = _simple_variance(curves) + 1e-300

    @cache
    def left(setting: CarrySetting) -> float:
        return float(
            (_variance(completed(Transform.of(None, data, setting).apply(data))[:, 1:]) / simple).mean()
        )

    # The shape always changes: seasons that have been steady seldom stay so, and a small weight costs little.
    best = min(product(_LEVEL_WEIGHTS, _SHAPE_WEIGHTS), key=left)
    share = min(left(best), left(best[0]))
    allowance = _ALLOWANCE * np.greater(best, (min(_LEVEL_WEIGHTS), min(_SHAPE_WEIGHTS))).sum()
    # Smoothing also mimics an autoregression, whether the curves join or not. That earns no allowance.
    limit = max((1 + allowance) * min((_after_autoregression(curves) / simple).mean(), 1), 1)
    if share >= (limit if _wander(curves, 1 - _RETURNING / len(data.time)) else 1 - _CLEAR_GAIN):
        return None, ""
    reason = f"that leaves {share:.0%} of the variance of the best simpler forecast in hindsight"
    return best, f"each curve starts where the last ended, and their shape may change; {reason}"
