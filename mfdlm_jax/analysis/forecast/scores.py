"""Scores of a forecast of each cell against what was then observed."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr, ndtri

from mfdlm_jax.analysis.forecast.forecaster import central_interval

PROBABILITY = 0.95
_BOUND = ndtri((1 + PROBABILITY) / 2)
#: The nodes of the integrals over a transformed normal.
_HERMITE_NODES, _QUANTILES = 40, 200


class Scores(NamedTuple):
    """The squared error of the mean, the continuous ranked probability score, and whether the 95% interval held."""

    squared_error: np.ndarray
    crps: np.ndarray
    covered: np.ndarray


def of_draws(draws: np.ndarray, observed: np.ndarray) -> Scores:
    """CRPS is E|X - y| - E|X - X'| / 2, the second over distinct draws, so their number does not bias it."""
    ordered, count = np.sort(draws, axis=0), len(draws)
    spread = np.tensordot(2 * np.arange(count) - count + 1.0, ordered, 1) / (count * (count - 1))
    lower, upper = central_interval(ordered, PROBABILITY)
    return Scores(
        (ordered.mean(0) - observed) ** 2,
        np.abs(ordered - observed).mean(0) - spread,
        (lower <= observed) & (observed <= upper),
    )


def of_normal(mean: np.ndarray, sd: np.ndarray, observed: np.ndarray) -> Scores:
    """The closed form of Gneiting and Raftery (2007). An sd of zero gives the absolute error."""
    error = np.abs(observed - mean)
    z = np.where(sd > 0, error / np.where(sd > 0, sd, 1.0), np.inf)
    crps = error * (2 * ndtr(z) - 1) + sd * (np.sqrt(2 / np.pi) * np.exp(-(z**2) / 2) - np.pi**-0.5)
    return Scores(error**2, crps, error <= _BOUND * sd)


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
    lower, upper = at(np.array([-_BOUND, _BOUND]))
    return Scores((expected - observed) ** 2, 2 * losses.mean(-1), (lower <= observed) & (observed <= upper))
