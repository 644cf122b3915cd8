"""Choosing the dynamics by forecasting the scores, from rolling origins in the later half of the data.

Scores are (series, time, state). Each candidate is fitted to those before a time and forecasts from later origins, so
nothing after an origin informs its forecast, but for the components themselves.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from mfdlm_jax.inference.selection.factors import LASTING

_LONGEST_LAG, _MOST_LAGS, _LONGEST_HORIZON = 14, 4, 8
_WEEKLY, _YEAR = (1, 2, 7), 365
_WALKS, _RETURNING = ("random-walk", "trend", "slope"), ("ar", "lagged-var")
_FEWEST_TO_VALIDATE, _MOST_ORIGINS, _REFITS = 8, 300, 6
#: A full VAR is tried up to this many states, and with this many steps for each of its coefficients in an equation.
_MOST_STATES, _STEPS_PER_COEFFICIENT = 32, 2
#: In fewer steps than this, validation cannot tell a VAR's gain from luck.
_FEWEST_STEPS = 30
#: A richer model must cut the squared error by this share, and by this many standard errors.
_CLEAR_GAIN, _CLEAR_ERRORS = 0.03, 1.0
#: To replace the walk of lasting scores, it must gain this many at one step too. Errors further ahead overlap, so
#: that one long swing passes for many gains.
_ERRORS_OVER_WALK = 2.0
#: In a series this long, a VAR that gains this much at one step is taken, whatever it loses further ahead.
_LONG_SERIES, _LARGE_GAIN = 100, 0.15
#: In n steps, a walk's autocorrelation is seldom further below 1 than this over n: Dickey and Fuller's 5% limit.
_UNIT_ROOT = 14.0
#: A drift of this many standard errors needs no validation.
_PLAIN_DRIFT = 3.0
#: `LaggedVAR`'s prior sd of a coefficient on a state's own past, and the steps taken to learn that of the others.
_OWN_SD, _EM_STEPS = 0.5, 10
#: Scores are in units of the changes. This variance keeps a prior in force where they stand still.
_LEAST_VARIANCE = 1e-8
#: The gains of exponential smoothing that are tried, and how many steps it remembers.
_GAINS, _MEMORY = np.array([1.0, 0.7, 0.5, 0.3, 0.1]), 8
#: The shares of its last error that a slope may take up, and `LocalSlope`'s damping.
_SLOPE_GAINS, _DAMPING = np.array([0.0, 0.1, 0.2, 0.4]), 0.95


class Recursion(NamedTuple):
    """x[t] = constant + sum over `lags` of x[t - lag] @ matrices[lag]."""

    constant: np.ndarray
    lags: tuple[int, ...]
    matrices: np.ndarray

    def forecast(self, scores: np.ndarray, origins: np.ndarray, horizon: int) -> np.ndarray:
        """(step, series, origin, state), from the scores up to and including each origin."""
        path = [scores[:, np.maximum(origins - back, 0)] for back in range(self.lags[-1])][::-1]
        for _ in range(horizon):
            terms = (path[-lag] @ matrix for lag, matrix in zip(self.lags, self.matrices, strict=True))
            path.append(sum(terms, self.constant))
        return np.stack(path[-horizon:])


def _last(scores: np.ndarray) -> Recursion:
    return Recursion(np.zeros(scores.shape[2]), (1,), np.eye(scores.shape[2])[None])


def _walk(scores: np.ndarray, drifts: bool = False) -> Recursion:
    """Exponential smoothing, which is the Kalman filter of a walk seen with noise. Each state has its own gain."""
    drift = np.diff(scores, axis=1).mean((0, 1)) * drifts
    lags = np.arange(1, np.clip(scores.shape[1] // 2, 1, _MEMORY) + 1)
    weights = (1 - _GAINS[:, None]) ** (lags - 1)
    weights /= weights.sum(1, keepdims=True)
    now, before = _lagged(scores, tuple(lags), len(lags))
    errors = now[:, None] - weights @ (before + lags[:, None] * drift)
    best = weights[(errors**2).sum(0).argmin(0)].T
    return Recursion(drift * (lags @ best), tuple(lags), best[:, None] * np.eye(len(drift)))


def _slope(scores: np.ndarray) -> Recursion:
    """The next step is the drift plus a smoothed mean of the last steps' departures from it, as in Holt's method."""
    steps = np.diff(scores, axis=1)
    drift, lags = steps.mean((0, 1)), np.arange(1, np.clip(steps.shape[1] // 2, 1, _MEMORY) + 1)
    weights = _SLOPE_GAINS[:, None] * _DAMPING**lags * (1 - _SLOPE_GAINS[:, None]) ** (lags - 1)
    now, before = _lagged(steps - drift, tuple(lags), len(lags))
    best = weights[((now[:, None] - weights @ before) ** 2).sum(0).argmin(0)].T
    # x[t] = x[t-1] + sum over l of w[l] (x[t-l] - x[t-l-1]), collected by lag.
    levels = np.diff(best, axis=0, prepend=-1.0, append=0.0)
    matrices = levels[:, None] * np.eye(len(drift))
    return Recursion(drift * (1 - best.sum(0)), tuple(range(1, len(levels) + 1)), matrices)


def _innovations(recursion: Recursion, scores: np.ndarray, first: int = 1) -> np.ndarray:
    origins = np.arange(first - 1, scores.shape[1] - 1)
    return scores[:, origins + 1] - recursion.forecast(scores, origins, 1)[0]


def _drift_errors(scores: np.ndarray) -> float:
    """By how many standard errors the clearest drift differs from zero.

    With gain g and forecast variance v, the walk's steps have variance g^2 v and the noise has (1 - g) v. Errors with
    an autocorrelation r come in runs, and their sum has (1 + r) / (1 - r) times the variance.
    """
    trend, (n_series, n_times) = _walk(scores, drifts=True), scores.shape[:2]
    gain, errors = np.diag(trend.matrices[0]), _innovations(trend, scores)
    errors -= errors.mean((0, 1))
    runs = (errors[:, 1:] * errors[:, :-1]).sum((0, 1)) / ((errors**2).sum((0, 1)) + 1e-300)
    variance = errors.var((0, 1)) * np.maximum((1 + runs) / (1 - runs), 1)
    spread = variance * ((n_times - 1) * gain**2 + 2 * (1 - gain)) / n_series
    return float((np.abs((scores[:, -1] - scores[:, 0]).mean(0)) / np.sqrt(spread + 1e-300)).max())


def _autocorrelation(scores: np.ndarray) -> float:
    return float(1 - (np.diff(scores, axis=1) ** 2).mean() / (2 * scores.var(1).mean() + 1e-300))


def is_fleeting(scores: np.ndarray) -> bool:
    """Whether the scores return to their mean sooner than a walk would seem to."""
    return _autocorrelation(scores) < 1 - _UNIT_ROOT / scores.shape[1]


def _lagged(scores: np.ndarray, lags: tuple[int, ...], first: int) -> tuple[np.ndarray, np.ndarray]:
    """The values from time `first` on (row, state), and their lags (row, lag, state)."""
    n_times, size = scores.shape[1:]
    earlier = [scores[:, first - lag : n_times - lag].reshape(-1, size) for lag in lags]
    return scores[:, first:].reshape(-1, size), np.stack(earlier, axis=1)


def _shrunk_rows(now: np.ndarray, before: np.ndarray, variances: np.ndarray, coupled: bool) -> np.ndarray:
    """The posterior mean (lag, state, equation) under `LaggedVAR`'s prior. The shrinkage is learnt too, by EM."""
    n_lags, size = before.shape[1:]
    design = before.reshape(len(now), -1)
    squares, cross = design.T @ design, now.T @ design
    # These are (equation, lag and state).
    own, centre = np.tile(np.eye(size, dtype=bool), n_lags), _OWN_SD * np.eye(size, n_lags * size)
    across = np.full((size, n_lags), _OWN_SD if coupled else 1e-6)
    for _ in range(_EM_STEPS if coupled else 1):
        precision = variances[:, None] * np.where(own, _OWN_SD, np.repeat(across, size, axis=1)) ** -2.0
        inverse = np.linalg.inv(squares + precision[:, :, None] * np.eye(len(squares)))
        rows = (inverse @ (cross + precision * centre)[..., None])[..., 0]
        expected = (rows**2 + variances[:, None] * np.diagonal(inverse, axis1=1, axis2=2)) * ~own
        # The precision's prior is Gamma(2, 0.02).
        across = np.sqrt((0.04 + expected.reshape(size, n_lags, size).sum(2)) / (size + 3))
        freedom = len(now) - np.einsum("kij,ji->k", inverse, squares)
        variances = np.minimum(variances, ((now - design @ rows.T) ** 2).sum(0) / freedom + _LEAST_VARIANCE)
    return rows.T.reshape(n_lags, size, size)


def _autoregression(
    scores: np.ndarray,
    lags: tuple[int, ...] = (1,),
    coupled: bool = False,
    wandering: np.ndarray | None = None,
) -> Recursion:
    """`wandering` marks the states that are levels, from whose last values the others depart."""
    mean = scores.mean((0, 1))
    now, before = _lagged(scores - mean, lags, lags[-1])
    variances = np.minimum(np.diff(scores, axis=1).var((0, 1)), now.var(0)) + _LEAST_VARIANCE
    projection = np.eye(len(mean)) * (0 if wandering is None else wandering)
    level = before[:, 0] @ projection
    matrices = _shrunk_rows(now - level, before - level[:, None], variances, coupled)
    matrices[0] += projection - projection @ matrices.sum(0)
    return Recursion(mean - mean @ matrices.sum(0), lags, matrices)


def _feasible(scores: np.ndarray, n_lags: int) -> bool:
    n_series, n_times, size = scores.shape
    return size <= _MOST_STATES and n_series * n_times >= max(
        _STEPS_PER_COEFFICIENT * size * n_lags, _FEWEST_STEPS
    )


def _lag_sets(scores: np.ndarray) -> list[tuple[int, ...]]:
    """Lag 1, and then more for as long as they clearly help the regression of the states on their past.

    A lag is tried alone and with the next one, as a seasonal autoregression has them: (1 - aB)(1 - bB^7).
    """
    longest, size = min(_LONGEST_LAG, scores.shape[1] // 8), scores.shape[2]
    centred = scores - scores.mean((0, 1))

    def criterion(lags: tuple[int, ...]) -> float:
        """Akaike's for the coefficients of each lag, and Schwarz's for the choice of it among many."""
        now, before = _lagged(centred, lags, longest)
        design, count = before.reshape(len(now), -1), len(now)
        squares = ((now - design @ np.linalg.lstsq(design, now)[0]) ** 2).sum()
        return count * np.log(squares + 1e-300) + len(lags) * (2 * size + np.log(count))

    sets: list[tuple[int, ...]] = [(1,)]
    while longest > 1:
        added = [{lag, min(lag + more, longest)} for lag in range(2, longest + 1) for more in (0, 1)]
        wider = [tuple(sorted({*sets[-1], *lags})) for lags in added]
        wider = [lags for lags in wider if len(lags) <= _MOST_LAGS and _feasible(scores, len(lags))]
        best = min([sets[-1], *wider], key=criterion)
        if best == sets[-1]:
            break
        sets.append(best)
    return sets


def _losses(fit: Callable[[np.ndarray], Recursion], scores: np.ndarray, horizon: int) -> np.ndarray:
    """Squared errors (2, origin), one step ahead and `horizon` steps ahead."""
    n_times = scores.shape[1]
    origins = np.arange(max(n_times // 2, n_times - horizon - _MOST_ORIGINS), n_times - horizon)
    losses = []
    for part in np.array_split(origins, min(_REFITS, len(origins))):
        forecasts = fit(scores[:, : part[0] + 1]).forecast(scores, part, horizon)
        losses.append(
            [((forecasts[step - 1] - scores[:, part + step]) ** 2).sum((0, 2)) for step in (1, horizon)]
        )
    return np.hstack(losses)


def _clear(gains: np.ndarray, least: float, errors: float = _CLEAR_ERRORS) -> bool:
    return gains.mean() > max(least, errors * gains.std() / np.sqrt(len(gains)))


def _wins(challenger: str, holder: str, gains: np.ndarray, scores: np.ndarray) -> bool:
    """`gains` (2, origin) are shares of the holder's squared error, one step ahead and further."""
    if (challenger, holder) == ("lagged-var", "ar"):
        return gains.mean() > 0  # A VAR that is not needed shrinks back to the AR.
    long = scores.shape[1] >= _LONG_SERIES
    large = long and _clear(gains[0], _LARGE_GAIN)
    walks = holder == "random-walk" and _autocorrelation(scores) > LASTING
    if walks and not (large or _clear(gains[0], 0, _ERRORS_OVER_WALK)):
        return False
    if challenger == "slope" and long:
        return large  # It would cost a long series its volatility.
    if challenger == "wandering-var" and not holder.endswith("var"):
        return large and gains.mean() > 0  # Far ahead it is a walk, so any gain there is luck.
    return _clear(gains.mean(0), _CLEAR_GAIN) or (large and challenger.endswith("var"))


class Choice(NamedTuple):
    """`name` is "random-walk", "trend", "ar", "lagged-var" or "wandering-var".

    Only the last two have `lags`. `innovations` have the axes of the scores. A trend `turns` if a slope that
    changes forecast better than a constant one.
    """

    name: str
    lags: tuple[int, ...]
    innovations: np.ndarray
    reason: str
    turns: bool

    @property
    def walks(self) -> bool:
        """Whether every factor is a random walk, with a trend or without."""
        return self.name in _WALKS

    @property
    def returns(self) -> bool:
        """Whether the factors return to a mean."""
        return self.name in _RETURNING


def choose_dynamics(
    scores: np.ndarray,
    among: str | None = None,
    coupled: bool = True,
    daily: bool = False,
    returning: bool = False,
    level: np.ndarray | None = None,
) -> Choice:
    """Go from the simplest model to richer ones, and take each that wins clearly.

    Args:
        among: Allow this kind only.
        coupled: Whether to try VARs.
        daily: Whether the steps are days, for which the usual weekly lags are tried first.
        returning: Whether the scores are known to return to a mean.
        level: The curves' averages (series, time, outcome). These show a drift even if noisy points make the scores.
    """
    flat = scores.reshape(*scores.shape[:2], -1)
    n_series, n_times = flat.shape[:2]
    horizon = int(np.clip(n_times // 6, 1, _LONGEST_HORIZON))
    candidates: dict[tuple[str, tuple[int, ...]], Callable[[np.ndarray], Recursion]] = {
        ("random-walk", ()): _walk,
        ("trend", ()): partial(_walk, drifts=True),
        ("slope", ()): _slope,
        ("ar", ()): _autoregression,
    }
    usual = [_WEEKLY] * (daily and n_times >= _YEAR)
    lag_sets = [*usual, *_lag_sets(flat)] if coupled else []
    # Each outcome's first component stands in for its level.
    levels = np.arange(flat.shape[2]) % scores.shape[3] == 0
    for name, wandering in (("lagged-var", None), ("wandering-var", levels)):
        # Few steps do not tell which curve wanders, and each answer is a mode.
        long_enough = wandering is None or n_times >= _LONG_SERIES
        for lags in lag_sets:
            if (long_enough and _feasible(flat, len(lags))) or among == name:
                candidates[name, lags] = partial(
                    _autoregression, lags=lags, coupled=True, wandering=wandering
                )
    kinds = (among,) if among else _RETURNING if returning else None
    allowed = [key for key in candidates if kinds is None or key[0] in kinds] or [("ar", ())]
    errors = max(_drift_errors(own) for own in (flat, level) if own is not None)
    drifts = kinds is None and n_times >= _FEWEST_TO_VALIDATE and errors > _PLAIN_DRIFT
    if drifts:
        # Noise can hide a trend from forecasts a few steps ahead, though not from the whole series. And in a short
        # one an autoregression can mimic a trend for a while.
        allowed = allowed[1:] if n_times >= _LONG_SERIES else [("trend", ()), ("slope", ())]
    elif kinds is None and is_fleeting(flat):
        # A fitted walk would carry on each passing departure that its stand-in smooths away. So walks are not tried,
        # but for a trend that noise could hide in a short series. That comes last, and must win clearly.
        trends = [("trend", ()), ("slope", ())] * (n_times < _LONG_SERIES)
        allowed = [key for key in allowed if key[0] not in _WALKS] + trends
    best, reason = allowed[0], "the series are too short to try others"
    if n_times >= _FEWEST_TO_VALIDATE:
        unit = _losses(_last, flat, horizon).mean(1, keepdims=True) + 1e-300
        losses = {key: _losses(candidates[key], flat, horizon) / unit for key in allowed}
        for key in allowed[1:]:
            gains = (losses[best] - losses[key]) / losses[best].mean(1, keepdims=True)
            if _wins(key[0], best[0], gains, flat):
                best = key
        if usual and best[1] and set(best[1]) < set(_WEEKLY) and (best[0], _WEEKLY) in losses:
            best = best[0], _WEEKLY  # Lags that are not needed are shrunk.
        near, far = np.sqrt(losses[best].mean(1))
        reason = f"in validation its error was {near:.2f} of the last curve's at 1 step, and {far:.2f} at {horizon}"
        if best[0] == "random-walk":
            reason = "in validation no trend or autoregression forecast clearly better"
        elif drifts and best[0] == "trend":
            reason = f"the curves drift, by {errors:.0f} standard errors"
    innovations = _innovations(candidates[best](flat), flat, max(best[1], default=1))
    innovations, turns = innovations.reshape(n_series, -1, *scores.shape[2:]), best[0] == "slope"
    reason = reason if among is None else "as asked"
    return Choice("trend" if turns else best[0], best[1], innovations, reason, turns)
