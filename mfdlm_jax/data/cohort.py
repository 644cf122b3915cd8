"""An effect of the year of birth, time - tau, for curves over age (Renshaw and Haberman 2006).

It cannot be told from a trend in time but for their priors, and a sampler would crawl between the two. So it is
estimated before the fit, as the posterior mean of g in a Gaussian stand-in for the model:

    y(t, tau) = mean(tau) + trend(t, tau) + g(t - tau) + noise.

The trend is a walk with a drift and a damped slope, smooth in age. The effect g is a smooth wave plus a value for each
single year of birth. The three sizes maximise the marginal likelihood on a grid. Stored fits depend on all of this.
"""

import functools
from typing import NamedTuple, Self

import numpy as np
import pandas as pd
from scipy.linalg import cho_factor, cho_solve, helmert

from mfdlm_jax.data.components import observed_mean
from mfdlm_jax.data.curves import Curves
from mfdlm_jax.errors import InputError

#: In years: the correlation lengths of the wave of cohorts, and of the trend over age.
_WAVE, _AGES = 15.0, 20.0
#: The slope's damping, and its variance over that of a step of the walk.
_DAMPING, _SLOPE = 0.95, 0.17
#: The sds of the trend's steps, of the wave and of single years are 2 to these powers times the typical noise.
_START, _POWERS = (0.0, 2.0, -1.0), (-6.0, 6.0)
#: By this many years after the youngest cohort, the wave has died out.
_UNBORN = 120
_FEWEST_YEARS, _MOST_COHORTS = 10, 600


def years_of(time: pd.Index) -> np.ndarray:
    return np.asarray(time.year if isinstance(time, pd.DatetimeIndex) else time, float)


def _matern(distance: np.ndarray) -> np.ndarray:
    return (1 + np.abs(distance) / _WAVE) * np.exp(-np.abs(distance) / _WAVE)


def _trend_axes(
    n_times: int, ages: np.ndarray, noise: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Contrasts of times and of ages under which cells are independent and have no mean; the trend's variances."""
    time, contrasts = np.arange(n_times), helmert(n_times)
    slope = (_DAMPING ** np.abs(time[:, None] - time)).cumsum(0).cumsum(1)
    in_time = np.outer(time, time) + np.minimum.outer(time, time) + _SLOPE * slope
    in_age = (1 + np.exp(-0.5 * ((ages[:, None] - ages) / _AGES) ** 2)) / 2
    by_time, time_axes = np.linalg.eigh(contrasts @ in_time @ contrasts.T)
    by_age, age_axes = np.linalg.eigh(in_age / np.outer(noise, noise))
    return time_axes.T @ contrasts, age_axes / noise[:, None], np.outer(by_time, by_age.clip(0)).ravel()


class Estimate(NamedTuple):
    """The `effect` on each year of birth. `evidence` is the log likelihood ratio against no effect."""

    births: np.ndarray
    effect: np.ndarray
    evidence: float


@functools.lru_cache(maxsize=256)
def _estimate(cells: bytes, years: tuple[float, ...], points: tuple[float, ...]) -> Estimate:
    """The arguments are hashable, since one fit asks for its scale several times."""
    values, ages, step = np.frombuffer(cells).reshape(len(years), -1), np.array(points), years[1] - years[0]
    born = np.array(years)[:, None] - ages
    seen = np.arange(born.min(), born.max() + step, step)
    births = np.r_[seen, seen[-1] + np.arange(step, _UNBORN, step)]
    # A second difference of white noise has six times its variance.
    noise = (
        pd.Series(np.diff(values, 2, axis=0).var(0) / 6).rolling(5, 1, center=True).mean().to_numpy() ** 0.5
    )
    if not (unit := float(np.median(noise))):
        return Estimate(births, 0 * births, 0.0)
    in_time, in_age, trend = _trend_axes(len(years), ages, np.maximum(noise / unit, 0.01))
    target = (in_time @ values @ in_age).ravel() / unit
    hats = (1 - np.abs(born[..., None] - seen) / step).clip(0)
    design = np.einsum("it,taj,ab->ibj", in_time, hats, in_age, optimize=True).reshape(len(target), -1)
    wave, single = _matern(births[:, None] - seen), np.eye(len(births), len(seen))

    @functools.cache
    def sums(power: float) -> tuple[np.ndarray, np.ndarray, float, float]:
        variance = 1 + 4**power * trend
        weighted = design.T / variance
        return weighted @ design, weighted @ target, target @ (target / variance), np.log(variance).sum()

    @functools.cache
    def solved(powers: tuple[float, ...]) -> tuple[float, np.ndarray]:
        """The log marginal likelihood, with the noise's overall size profiled out; and the effect."""
        gram, linear, squares, log_determinant = sums(powers[0])
        covariance = 4 ** powers[1] * wave + 4 ** powers[2] * single
        prior = np.linalg.cholesky(covariance[: len(seen)])
        factor = cho_factor(prior.T @ gram @ prior + np.eye(len(seen)))
        mean = prior @ cho_solve(factor, prior.T @ linear)
        deviance = len(target) * np.log(squares - linear @ mean) + log_determinant
        return -deviance / 2 - np.log(np.diag(factor[0])).sum(), covariance @ cho_solve((prior, True), mean)

    best: tuple[float, ...] = _START
    for stride in (2.0, 1.0, 0.5):
        moves = stride * np.vstack([np.zeros(3), np.eye(3), -np.eye(3)])
        while (new := max(map(tuple, (best + moves).clip(*_POWERS)), key=lambda x: solved(x)[0])) != best:
            best = new
    without = max(-(len(target) * np.log(own[2]) + own[3]) / 2 for own in map(sums, best[0] + np.arange(2)))
    return Estimate(births, unit * solved(best)[1], solved(best)[0] - without)


def estimate(values: np.ndarray, time: pd.Index, ages: np.ndarray) -> Estimate:
    """For one outcome's curves (series, time, point). Series are averaged, and gaps bridged in time."""
    years = years_of(time)
    if len(years) < _FEWEST_YEARS or not 0 < np.ptp(ages) < _MOST_COHORTS * np.diff(years).min():
        raise InputError(
            f"A cohort effect needs {_FEWEST_YEARS} curves or more, at most one a year, with tau an age in years. "
            "Pass cohort=False (--no-cohort)."
        )
    table = pd.DataFrame(observed_mean(values, 0), columns=ages)
    table = table.dropna(axis=1, how="all").interpolate(limit_direction="both")
    return _estimate(table.to_numpy().tobytes(), tuple(years), tuple(table.columns))


class Cohorts(NamedTuple):
    """An estimate for each outcome."""

    estimates: tuple[Estimate, ...]

    @classmethod
    def of(cls, data: Curves) -> Self:
        return cls(
            tuple(estimate(own, data.time, tau) for own, tau in zip(data.values, data.tau, strict=True))
        )

    def at(self, years: np.ndarray, outcome: int | np.ndarray, tau: np.ndarray) -> np.ndarray:
        """The effect in cells, whose arguments broadcast."""
        born, outcome = np.broadcast_arrays(years - tau, outcome)
        effect = np.zeros(born.shape)
        for place, own in enumerate(self.estimates):
            effect[outcome == place] = np.interp(born[outcome == place], own.births, own.effect)
        return effect
