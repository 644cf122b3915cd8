"""Scores of a forecast of each cell against what was then observed."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr, ndtri, stdtr

from mfdlm_jax.analysis.forecast.forecaster import central_interval

PROBABILITY = 0.95
_BOUND = ndtri((1 + PROBABILITY) / 2)
#: The nodes of the integrals over a transformed normal.
_HERMITE_NODES, _QUANTILES = 40, 200


class Scores(NamedTuple):
    """The squared error of the mean, the continuous ranked probability score, whether the 95% interval held, and the
    absolute error of the median. Then the forecast itself: its mean, its median and the ends of that interval.
    """

    squared_error: np.ndarray
    crps: np.ndarray
    covered: np.ndarray
    absolute_error: np.ndarray
    mean: np.ndarray
    median: np.ndarray
    lower: np.ndarray
    upper: np.ndarray

    @classmethod
    def of(cls, observed: np.ndarray, crps: np.ndarray, *forecast: np.ndarray) -> "Scores":
        mean, median, lower, upper = np.broadcast_arrays(*forecast)
        covered = np.where(np.isnan(lower), np.nan, (lower <= observed) & (observed <= upper))
        return cls(
            (mean - observed) ** 2, crps, covered, np.abs(median - observed), mean, median, lower, upper
        )


def of_points(points: np.ndarray, observed: np.ndarray) -> Scores:
    """For a forecast without a distribution."""
    return Scores.of(observed, np.abs(points - observed), points, points, np.nan * points, np.nan * points)


def of_draws(draws: np.ndarray, observed: np.ndarray) -> Scores:
    """CRPS is E|X - y| - E|X - X'| / 2, the second over independent draws, so their number does not bias it.

    Futures come in mirrored pairs, which lie too far apart. The distance within each pair is therefore left out.
    """
    ordered, count = np.sort(draws, axis=0), len(draws)
    n_pairs = count // 2 if count > 2 else 0
    between_all = np.tensordot(2 * np.arange(count) - count + 1.0, ordered, 1)
    within_pairs = np.abs(draws[::2][:n_pairs] - draws[1::2][:n_pairs]).sum(0)
    spread = (between_all - within_pairs) / (count * (count - 1) - 2 * n_pairs)
    crps = np.abs(ordered - observed).mean(0) - spread
    median = (ordered[count // 2] + ordered[(count - 1) // 2]) / 2
    return Scores.of(observed, crps, ordered.mean(0), median, *central_interval(ordered, PROBABILITY))


def of_normal(mean: np.ndarray, sd: np.ndarray, observed: np.ndarray) -> Scores:
    """The closed form of Gneiting and Raftery (2007). An sd of zero gives the absolute error."""
    error = np.abs(observed - mean)
    z = np.where(sd > 0, error / np.where(sd > 0, sd, 1.0), np.inf)
    crps = error * (2 * ndtr(z) - 1) + sd * (np.sqrt(2 / np.pi) * np.exp(-(z**2) / 2) - np.pi**-0.5)
    return Scores.of(observed, crps, mean, mean, mean - _BOUND * sd, mean + _BOUND * sd)


def of_transformed_normal(
    mean: np.ndarray, sd: np.ndarray, inverse: Callable[[np.ndarray], np.ndarray], observed: np.ndarray
) -> Scores:
    """For `inverse` of a normal variable, an increasing function. CRPS is twice the mean loss of the quantiles."""

    def at(z: np.ndarray) -> np.ndarray:
        return inverse(mean + z.reshape(-1, *[1] * mean.ndim) * sd)

    nodes, weights = np.polynomial.hermite_e.hermegauss(_HERMITE_NODES)
    expected = np.average(at(nodes), axis=0, weights=weights)
    levels = (np.arange(_QUANTILES) + 0.5) / _QUANTILES
    excess = np.moveaxis(at(ndtri(levels)) - observed, 0, -1)
    losses = ((excess > 0) - levels) * excess
    return Scores.of(observed, 2 * losses.mean(-1), expected, *at(np.array([0.0, -_BOUND, _BOUND])))


def diebold_mariano(differences: np.ndarray, overlap: int) -> tuple[float, float]:
    """The statistic and two-sided p-value for a mean difference of losses of zero, at consecutive origins.

    Forecasts share errors over `overlap` origins. The variance is Newey and West's, over at least as many lags as the
    cube root of the origins, and is corrected as by Harvey, Leybourne and Newbold (1997).
    """
    count, centred = len(differences), differences - differences.mean()
    if count < 2 * (overlap + 1) or not centred.any():
        return np.nan, np.nan
    lags = np.arange(1, min(max(int(count ** (1 / 3)), 2 * (overlap - 1)), count - 1) + 1)
    covariances = np.array([centred[lag:] @ centred[:-lag] for lag in lags]) / count
    variance = (centred.var() + 2 * (1 - lags / (len(lags) + 1)) @ covariances) / count
    correction = (count + 1 - 2 * overlap + overlap * (overlap - 1) / count) / count
    statistic = differences.mean() * np.sqrt(correction / variance)
    return float(statistic), float(2 * stdtr(count - 1, -abs(statistic)))
