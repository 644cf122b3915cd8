"""Whether an autoregression needs a mean curve that moves, as it does for less than a year of days.

The season goes on after the data, into shapes that neither a fixed mean nor the loadings have seen. A carry-over with
small weights is such a mean: it smooths the curves so far.
"""

import numpy as np
from scipy.fft import dct

from mfdlm_jax.data import Curves
from mfdlm_jax.data.beside import EXPOSURES
from mfdlm_jax.data.carry_over import CarrySetting
from mfdlm_jax.inference.selection.dynamics import choose_dynamics, is_fleeting
from mfdlm_jax.inference.selection.factors import principal_components

#: A year of days has shown every season, and a moving mean then gains nothing.
_FEWEST_STEPS, _YEAR = 50, 365
#: The slowest cosines in time are compared with the next ones, down to this period or up to this many in all.
_SLOWEST, _SHORTEST_PERIOD, _FEWEST_WAVES = 3, 12, 12
#: The ratio of their powers is seldom above this for an AR(1) with a coefficient up to 0.8.
_CLEAR_RATIO = 3.0
#: The weight of the last curve in the mean.
_WEIGHT = 0.1


def _slow_power(scores: np.ndarray) -> float:
    """The power of the slowest waves of scores (time, ...) over that of the next, averaged over the components."""
    power = dct(scores, norm="ortho", axis=0)[1:] ** 2 + 1e-300
    slowest, next_ones = np.split(
        power[: max(2 * len(scores) // _SHORTEST_PERIOD, _FEWEST_WAVES)], [_SLOWEST]
    )
    return float((slowest.mean(0) / next_ones.mean(0)).mean())


def choose_moving_mean(data: Curves) -> tuple[CarrySetting, str]:
    """The `carry_over` for curves on the fitted scale, and its reason."""
    one_series = len(data.values[0]) == 1 and data.levels is None and EXPOSURES not in data.beside
    if not (one_series and _FEWEST_STEPS <= len(data.time) < _YEAR):
        return None, ""
    found = principal_components(data, None, np.ones((len(data.time), 1)))
    ratio = _slow_power(found.scores[0])
    if ratio <= _CLEAR_RATIO:
        return None, ""
    # A walk has no mean to move, and nor has a trend.
    flat = found.scores.reshape(*found.scores.shape[:2], -1)
    if not is_fleeting(flat) or choose_dynamics(found.scores, level=found.level).walks:
        return None, ""
    # The level takes in a curve point by point.
    level_weight = float(f"{_WEIGHT / max(map(len, data.tau)):.1g}")
    reason = f"the mean curve moves, as with a season: the slowest waves have {ratio:.1f} times the power of the next"
    return (level_weight, _WEIGHT), reason
