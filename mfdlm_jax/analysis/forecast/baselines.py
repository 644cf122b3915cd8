"""The usual simple forecasts of one outcome's curves, against which a model is scored.

Each predicts `horizon` steps ahead from every time of its window. The last prediction is the forecast's mean, and
the root mean square error of the earlier ones, point by point, is its standard deviation. Where the window holds too
few such errors, the method's own formula gives the variance.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.special import exprel

_MOST_LAGS = 8
_ROWS_PER_COEFFICIENT = 5
_DECAYS = 25
#: A standard deviation is taken from the errors in a window if there are at least this many.
FEWEST_ERRORS = 10

#: The mean (series, point) and the variance (point,) of a forecast.
Moments = tuple[np.ndarray, np.ndarray]


@dataclass(frozen=True, eq=False)
class Window:
    """The levels (series, time, point) up to an origin. `differenced` says that the model describes their changes."""

    tau: np.ndarray
    values: np.ndarray
    differenced: bool
    n_factors: int

    @cached_property
    def filled(self) -> np.ndarray:
        """Missing cells are interpolated along tau, and an empty curve is the one before it, or else the first."""
        filled, seen = self.values.copy(), ~np.isnan(self.values)
        for row in map(tuple, np.argwhere(seen.any(2) & ~seen.all(2))):
            filled[row] = np.interp(self.tau, self.tau[seen[row]], filled[row][seen[row]])
        steps = np.where(seen.any(2), np.arange(seen.shape[1]), seen.any(2).argmax(1)[:, None])
        filled = np.take_along_axis(filled, np.maximum.accumulate(steps, axis=1)[..., None], axis=1)
        return np.where(np.isnan(filled), np.nanmean(filled, axis=(0, 1)), filled)

    @cached_property
    def components(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The mean curve, the principal curves (factor, point) and the scores of what the model describes."""
        curves = np.diff(self.filled, axis=1) if self.differenced else self.filled
        return _principal(curves, self.n_factors)

    @cached_property
    def first_component(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The mean curve, the first principal curve (1, point) and its scores, always of the levels."""
        return _principal(self.filled, 1)

    def mean_square(self, errors: np.ndarray) -> np.ndarray:
        """At each point, of `errors` (series, last times, point) in the cells that were observed."""
        seen = ~np.isnan(self.values[:, -errors.shape[1] :])
        return np.average(errors**2, axis=(0, 1), weights=seen | ~seen.any((0, 1)))


def _principal(curves: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    mean = curves.mean((0, 1))
    rows = (curves - mean).reshape(-1, len(mean))
    principal = np.linalg.eigh(rows.T @ rows)[1].T[::-1][:count]
    return mean, principal, (curves - mean) @ principal.T


def _regress(scores: np.ndarray, targets: np.ndarray, orders: range) -> np.ndarray:
    """Predict `targets` (series, first times) by least squares on the latest scores, as many as BIC chooses."""
    n_times, first = scores.shape[1], orders[-1] - 1
    lags = [scores[:, np.maximum(np.arange(n_times) - lag, 0)] for lag in range(orders[-1])]
    design = np.stack([np.ones_like(scores), *lags], axis=2)
    rows = design[:, first : targets.shape[1]].reshape(-1, design.shape[2])
    target = targets[:, first:].ravel()

    def fitted(order: int) -> tuple[float, np.ndarray]:
        coefficients = np.linalg.lstsq(rows[:, : order + 1], target)[0]
        squares = ((target - rows[:, : order + 1] @ coefficients) ** 2).sum()
        return len(target) * np.log(squares + 1e-300) + order * np.log(len(target)), coefficients

    coefficients = min(map(fitted, orders), key=lambda pair: pair[0])[1]
    return design[..., : len(coefficients)] @ coefficients


def _autoregressions(scores: np.ndarray, targets: np.ndarray, orders: range) -> np.ndarray:
    return np.stack(
        [_regress(scores[..., k], targets[..., k], orders) for k in range(scores.shape[2])], axis=2
    )


def _iterated(scores: np.ndarray, horizon: int, summed: bool = False) -> Moments:
    """An AR(1) for each score, iterated: its value at the horizon, or its sum over the steps up to there."""
    before = scores[:, :-1]
    after = scores[:, 1:]
    centred = before - before.mean((0, 1))
    slope = (centred * after).sum((0, 1)) / ((centred**2).sum((0, 1)) + 1e-300)
    slope = np.clip(slope, -1, 1)
    intercept = (after - slope * before).mean((0, 1))
    shocks = after - intercept - slope * before
    shock_variance = (shocks**2).sum((0, 1)) / (shocks[..., 0].size - 2)
    responses = slope ** np.arange(horizon)[:, None]
    path = intercept * responses.cumsum(0) + slope * responses * scores[:, -1:]
    if summed:
        return path.sum(1), shock_variance * (responses.cumsum(0) ** 2).sum(0)
    return path[:, -1], shock_variance * (responses**2).sum(0)


def _drifted(paths: np.ndarray, horizon: int) -> np.ndarray:
    """Each value of (series, time, ...) moved on by `horizon` times the mean step of its series."""
    return paths + horizon * np.diff(paths, axis=1).mean(1, keepdims=True)


def _drift_variance(paths: np.ndarray, horizon: int) -> np.ndarray:
    """s^2 h (1 + h / n) after n steps of variance s^2: the shocks to come, and the error of the drift."""
    steps = np.diff(paths, axis=1)
    return steps.var(1, ddof=1).mean(0) * horizon * (1 + horizon / steps.shape[1])


def random_walk(window: Window, horizon: int) -> np.ndarray:
    """No change."""
    return window.filled


def _random_walk_moments(window: Window, horizon: int) -> Moments:
    return window.filled[:, -1], horizon * window.mean_square(np.diff(window.filled, axis=1))


def drift(window: Window, horizon: int) -> np.ndarray:
    """Each point goes on by its mean step."""
    return _drifted(window.filled, horizon)


def _drift_moments(window: Window, horizon: int) -> Moments:
    return drift(window, horizon)[:, -1], _drift_variance(window.filled, horizon)


def mean_curve(window: Window, horizon: int) -> np.ndarray:
    """The mean of each series over the window."""
    return np.broadcast_to(window.filled.mean(1, keepdims=True), window.filled.shape)


def _mean_curve_moments(window: Window, horizon: int) -> Moments:
    """s^2 (1 + 1 / n) for n independent curves."""
    variance = window.filled.var(1, ddof=1).mean(0)
    return window.filled.mean(1), variance * (1 + 1 / window.filled.shape[1])


def lee_carter(window: Window, horizon: int) -> np.ndarray:
    """Lee and Carter (1992): the mean curve and one component, whose fitted score is a random walk with drift."""
    mean, principal, scores = window.first_component
    return mean + _drifted(scores, horizon) @ principal


def _lee_carter_moments(window: Window, horizon: int) -> Moments:
    mean, principal, scores = window.first_component
    residual_variance = window.mean_square(window.filled - mean - scores @ principal)
    variance = _drift_variance(scores, horizon) @ principal**2 + residual_variance
    return lee_carter(window, horizon)[:, -1], variance


def principal_components(window: Window, horizon: int) -> np.ndarray:
    """As many components as the model has factors, each score regressed on its own past directly at the horizon."""
    mean, principal, scores = window.components
    orders = range(
        1, 1 + int(np.clip((scores.shape[1] - horizon) // _ROWS_PER_COEFFICIENT - 1, 1, _MOST_LAGS))
    )
    if not window.differenced:
        return mean + _autoregressions(scores, scores[:, horizon:], orders) @ principal
    totals = scores.cumsum(1)
    changes = _autoregressions(scores, totals[:, horizon:] - totals[:, :-horizon], orders) @ principal
    return window.filled + horizon * mean + np.pad(changes, [(0, 0), (1, 0), (0, 0)])


def _principal_components_moments(window: Window, horizon: int) -> Moments:
    mean, principal, scores = window.components
    future, variance = _iterated(scores, horizon, summed=window.differenced)
    curves = np.diff(window.filled, axis=1) if window.differenced else window.filled
    residual_variance = window.mean_square(curves - mean - scores @ principal)
    if window.differenced:
        mean = window.filled[:, -1] + horizon * mean
        residual_variance = horizon * residual_variance
    return mean + future @ principal, variance @ principal**2 + residual_variance


def _nelson_siegel_fit(window: Window) -> tuple[np.ndarray, np.ndarray]:
    """The loadings (point, 3) and the factors. The decay is the one that fits best, so tau may have any unit."""

    def curves(decay: float) -> np.ndarray:
        slope = exprel(-decay * window.tau)
        return np.column_stack([np.ones_like(slope), slope, slope - np.exp(-decay * window.tau)])

    rows = window.filled.reshape(-1, len(window.tau))
    longest = window.tau[-1] or 1.0
    candidates = map(curves, 1.7933 / longest * np.geomspace(1, 150, _DECAYS))
    loadings = max(candidates, key=lambda loadings: ((rows @ np.linalg.qr(loadings)[0]) ** 2).sum())
    return loadings, window.filled @ np.linalg.pinv(loadings).T


def nelson_siegel(window: Window, horizon: int) -> np.ndarray:
    """Diebold and Li (2006): the least-squares level, slope and curvature, each regressed on its last value."""
    loadings, factors = _nelson_siegel_fit(window)
    return _autoregressions(factors, factors[:, horizon:], range(1, 2)) @ loadings.T


def _nelson_siegel_moments(window: Window, horizon: int) -> Moments:
    loadings, factors = _nelson_siegel_fit(window)
    future, variance = _iterated(factors, horizon)
    residual_variance = window.mean_square(window.filled - factors @ loadings.T)
    return future @ loadings.T, loadings**2 @ variance + residual_variance


class Baseline(NamedTuple):
    #: The predictions (series, time, point) from every time of the window.
    predictions: Callable[[Window, int], np.ndarray]
    #: The forecast from a window that holds too few errors.
    moments: Callable[[Window, int], Moments]
    #: Whether errors count only if they share no step. A drift or a mean is fitted to the whole window, so its
    #: errors over a large part of that window are far smaller than those to come.
    disjoint: bool = False


BASELINES = {
    "random-walk": Baseline(random_walk, _random_walk_moments),
    "pca-ar": Baseline(principal_components, _principal_components_moments),
    "nelson-siegel": Baseline(nelson_siegel, _nelson_siegel_moments),
    "drift": Baseline(drift, _drift_moments, disjoint=True),
    "mean": Baseline(mean_curve, _mean_curve_moments, disjoint=True),
    "lee-carter": Baseline(lee_carter, _lee_carter_moments, disjoint=True),
}


def predict(name: str, window: Window, horizon: int) -> tuple[np.ndarray, np.ndarray]:
    """The mean (series, point) and standard deviation (point,) of a baseline's normal forecast."""
    baseline = BASELINES[name]
    n_errors = window.values.shape[1] - horizon
    if n_errors < FEWEST_ERRORS * (horizon if baseline.disjoint else 1):
        mean, variance = baseline.moments(window, horizon)
        return mean, np.sqrt(variance)
    predictions = baseline.predictions(window, horizon)
    errors = window.filled[:, horizon:] - predictions[:, :-horizon]
    return predictions[:, -1], np.sqrt(window.mean_square(errors))
