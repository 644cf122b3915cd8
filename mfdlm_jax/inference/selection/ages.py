"""Whether curves look like those of age by calendar year, and like death rates."""

import numpy as np

from mfdlm_jax.data import Curves
from mfdlm_jax.data.cohort import years_of
from mfdlm_jax.data.components import observed_mean

#: Times look like calendar years and tau like ages if they lie in these ranges, and span this many years.
_CALENDAR, _LIFE, _SPAN = (1700, 2200), (0, 130), 15
#: Ages come in years, or in groups of them.
_MOST_AGES = 150
#: Over the older half of the ages, which must reach this one, log death rates have this correlation with age,
_OLD, _STRAIGHT = 60, 0.97
#: and rise by this many times their sd over the years.
_STEEP = 4.0


def over_age(data: Curves) -> bool:
    """Whether the times could be calendar years, and tau ages."""
    years = years_of(data.time)
    calendar = len(years) >= _SPAN and _CALENDAR[0] <= years[0] and years[-1] <= _CALENDAR[1]
    ages = all(_LIFE[0] <= tau[0] <= tau[-1] - _SPAN and tau[-1] <= _LIFE[1] for tau in data.tau)
    return bool(calendar and ages and len(data.grid) <= _MOST_AGES and np.diff(years).min() >= 1)


def _follows_gompertz(ages: np.ndarray, values: np.ndarray) -> bool:
    mean = observed_mean(values, (0, 1))
    older = np.isfinite(mean) & (ages >= np.median(ages))
    if ages[-1] < _OLD or older.sum() < 3:
        return False
    mean, sd = mean[older], np.nanstd(values[..., older], axis=(0, 1)).mean()
    return bool(mean[-1] - mean[0] > _STEEP * sd and np.corrcoef(ages[older], mean)[0, 1] > _STRAIGHT)


def like_death_rates(data: Curves) -> bool:
    """Whether curves on the fitted scale rise along a line at the older ages, as in Gompertz's law."""
    return data.levels is None and over_age(data) and all(map(_follows_gompertz, data.tau, data.values))
