"""Bridge sampling (Meng and Wong 1996): the integral of a density, from draws of it."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.linalg import solve_triangular
from scipy.optimize import brentq
from scipy.special import expit

from mfdlm_jax.inference.diagnostics import rhat_and_ess

#: With fewer effective draws than this where density and proposal overlap, the error itself is a guess.
_LEAST_OVERLAP = 10.0


class Estimate(NamedTuple):
    """The log of an integral, its Monte Carlo standard error, and whether that error can be believed."""

    value: float
    error: float
    reliable: bool = True


class _Normal:
    """A normal fitted to draws. Its correlations shrink a little, so that few draws still give a proper one."""

    def __init__(self, draws: np.ndarray) -> None:
        count, size = draws.shape
        self.mean = draws.mean(0)
        covariance = (draws - self.mean).T @ (draws - self.mean) / (count - 1)
        self.root = np.linalg.cholesky(covariance + np.diag(np.diag(covariance)) * (size / count) ** 2)

    def draw(self, random: np.random.Generator, count: int) -> np.ndarray:
        return self.mean + random.normal(size=(count, len(self.mean))) @ self.root.T

    def log_density(self, points: np.ndarray) -> np.ndarray:
        standard = solve_triangular(self.root, (points - self.mean).T, lower=True)
        return -0.5 * (standard**2 + np.log(2 * np.pi)).sum(0) - np.log(np.diag(self.root)).sum()


def _bridge(own: np.ndarray, proposed: np.ndarray) -> Estimate:
    """From log(density / proposal) at draws (chain, draw) of the density, and at draws of the proposal."""

    def effective(values: np.ndarray) -> float:
        return float(np.fmin(rhat_and_ess(values[..., None])[1][0], values.size))

    odds = np.log(effective(own) / proposed.size)

    def terms(log_integral: float) -> tuple[np.ndarray, np.ndarray]:
        return expit(log_integral - own - odds), expit(proposed + odds - log_integral)

    def imbalance(log_integral: float) -> float:
        first, second = terms(log_integral)
        return float(np.exp(odds) * first.mean() - second.mean())

    finite = np.concatenate([own.ravel(), proposed[np.isfinite(proposed)]])
    value = brentq(imbalance, finite.min() - 50, finite.max() + 50)
    first, second = terms(value)
    if not (first.any() and second.any()):
        return Estimate(value, np.inf, False)
    # The relative variance of a ratio of two independent means (Fruhwirth-Schnatter 2004).
    variance = (first / first.mean()).var() / effective(first) + (second / second.mean()).var() / second.size
    return Estimate(value, np.sqrt(variance), bool(second.sum() >= _LEAST_OVERLAP))


def log_integral(
    log_density: Callable[[np.ndarray], np.ndarray], draws: np.ndarray, random: np.random.Generator
) -> Estimate:
    """`draws` are (chain, draw, coordinate); `log_density` takes (point, coordinate), and is -inf off the support.

    Each half of every chain is bridged to a normal fitted to the other halves: one fitted to the same draws would
    bias the result.
    """
    halves, estimates = np.array_split(draws, 2, axis=1), []
    for fitted, used in (halves, halves[::-1]):
        proposal = _Normal(fitted.reshape(-1, draws.shape[2]))
        own = used.reshape(-1, draws.shape[2])
        own, proposed = (
            log_density(x) - proposal.log_density(x) for x in (own, proposal.draw(random, len(own)))
        )
        estimates.append(_bridge(own.reshape(used.shape[:2]), proposed))
    first, second = estimates
    error = max(np.hypot(first.error, second.error), abs(first.value - second.value)) / 2
    return Estimate((first.value + second.value) / 2, error, first.reliable and second.reliable)
