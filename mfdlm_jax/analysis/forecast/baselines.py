"""The usual simple forecasts of one outcome's curves, against which a model is scored.

Each predicts `horizon` steps ahead from every time of its window. The last prediction is the forecast's mean, and
the root mean square error of the earlier ones, point by point, is its standard deviation.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.special import exprel

_MOST_LAGS = 8
_ROWS_PER_COEFFICIENT = 5
_DECAYS = 25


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
        mean = curves.mean((0, 1))
        rows = (curves - mean).reshape(-1, len(mean))
        principal = np.linalg.eigh(rows.T @ rows)[1].T[::-1][: self.n_factors]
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


def random_walk(window: Window, horizon: int) -> np.ndarray:
    """No change."""
    return window.filled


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


def nelson_siegel(window: Window, horizon: int) -> np.ndarray:
    """Diebold and Li (2006): least-squares level, slope and curvature of the levels, each regressed on its last value.

    The decay is the one that fits the window best, so tau may have any unit.
    """

    def curves(decay: float) -> np.ndarray:
        slope = exprel(-decay * window.tau)
        return np.column_stack([np.ones_like(slope), slope, slope - np.exp(-decay * window.tau)])

    rows = window.filled.reshape(-1, len(window.tau))
    longest = window.tau[-1] or 1.0
    candidates = map(curves, 1.7933 / longest * np.geomspace(1, 150, _DECAYS))
    loadings = max(candidates, key=lambda loadings: ((rows @ np.linalg.qr(loadings)[0]) ** 2).sum())
    factors = window.filled @ np.linalg.pinv(loadings).T
    return _autoregressions(factors, factors[:, horizon:], range(1, 2)) @ loadings.T


BASELINES: dict[str, Callable[[Window, int], np.ndarray]] = {
    "random-walk": random_walk,
    "pca-ar": principal_components,
    "nelson-siegel": nelson_siegel,
}


def predict(name: str, window: Window, horizon: int) -> tuple[np.ndarray, np.ndarray]:
    """The mean (series, point) and standard deviation (point,) of a baseline's normal forecast."""
    predictions = BASELINES[name](window, horizon)
    errors = window.filled[:, horizon:] - predictions[:, :-horizon]
    seen = ~np.isnan(window.values[:, horizon:])
    return predictions[:, -1], np.sqrt(np.average(errors**2, axis=(0, 1), weights=seen | ~seen.any((0, 1))))
