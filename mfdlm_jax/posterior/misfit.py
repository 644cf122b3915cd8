"""Signs that the data plainly contradict a model, for the parts that it lacks.

The checks read one posterior draw. If the model is right, its residuals and innovations are distributed as the model
says; those of the posterior mean are not, being smaller where the fit is closer and smoother where it is weaker.
"""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from mfdlm_jax.blocks.base import FACTORS, MEAN_CURVE
from mfdlm_jax.blocks.loadings.basis import Basis
from mfdlm_jax.data import Curves
from mfdlm_jax.posterior.fitted import Groups, known_spread, path_group, residual_curves

#: A point or a path is examined if it has this many values.
_FEWEST = 20
#: A sign is plain if it is this many standard errors from what the model expects, and is also large.
_ERRORS = 5.0
_SD_RATIO, _CORRELATION, _MEAN_IN_SD = 3.0, 0.3, 1.0
#: The standard error of the log of a median absolute deviation of n normal values, times sqrt(n).
_LOG_SPREAD_ERROR = 1.17
_SEASONS = (4, 5, 7, 12, 24, 52)


def _centred_ranks(values: np.ndarray) -> np.ndarray:
    """Ranks over series and time of (series, time, column), which heavy tails do not sway. Zero where missing."""
    ranks = pd.DataFrame(values.reshape(-1, values.shape[-1])).rank(pct=True)
    return (ranks - ranks.mean()).fillna(0.0).to_numpy().reshape(values.shape)


def _autocorrelation(ranks: np.ndarray, lag: int) -> tuple[float, int]:
    """Pooled over series and columns, and the number of pairs that it rests on."""
    products = ranks[:, lag:] * ranks[:, :-lag]
    pairs = int(np.count_nonzero(products))
    return (float(products.sum() / pairs / (ranks[ranks != 0] ** 2).mean()) if pairs else 0.0), pairs


def _is_plain(correlation: float, pairs: float) -> bool:
    return correlation > _CORRELATION and correlation * np.sqrt(pairs) > _ERRORS


def _in_residuals(residuals: np.ndarray, variables: set[str]) -> Iterator[str]:
    """For one outcome's residuals (series, time, point)."""
    counts = np.isfinite(residuals).sum((0, 1))
    residuals = residuals[..., counts >= _FEWEST]
    counts = counts[counts >= _FEWEST]
    if not len(counts):
        return
    deviations = np.abs(residuals - np.nanmedian(residuals, (0, 1)))
    low, high = np.quantile(np.nanmedian(deviations, (0, 1)), [0.05, 0.95])
    # Those quantiles of pure error lie 3.3 standard errors apart.
    by_chance = np.exp((_ERRORS + 1) * _LOG_SPREAD_ERROR / np.sqrt(np.median(counts)))
    if "noise_profile" not in variables and high > max(_SD_RATIO, by_chance) * low:
        yield "the noise varies several-fold along the curve"
    correlation, pairs = _autocorrelation(_centred_ranks(residuals), 1)
    independent_pairs = pairs / len(counts) if "noise_length" in variables else pairs
    if "noise_persistence" not in variables and _is_plain(correlation, independent_pairs):
        yield "residuals persist from one time to the next"
    least_mean = np.maximum(_MEAN_IN_SD, (_ERRORS + 1) / np.sqrt(counts)) * np.nanstd(residuals, (0, 1))
    if MEAN_CURVE not in variables and (np.abs(np.nanmean(residuals, (0, 1))) > least_mean).any():
        yield "the fit is always too high or too low at some points"


def _drifts(path: np.ndarray) -> bool:
    """Whether the mean change of (series, time) is far from zero, allowing for changes that persist."""
    changes = np.diff(path)
    persistence = np.clip(_autocorrelation(_centred_ranks(changes[..., None]), 1)[0], 0.0, 0.99)
    error = changes.std() * np.sqrt((1 + persistence) / (1 - persistence) / changes.size)
    return bool(abs(changes.mean()) > _ERRORS * error)


def _innovations(paths: np.ndarray, order: int) -> np.ndarray:
    """What a regression on the last `order` values of all paths leaves of (series, time, factor)."""
    present = paths[:, order:]
    lagged = [paths[:, order - lag : -lag] for lag in range(1, order + 1)]
    design = np.concatenate([np.ones_like(present[..., :1]), *lagged], axis=2)
    slopes = np.linalg.lstsq(np.vstack(list(design)), np.vstack(list(present)))[0]
    return present - design @ slopes


def _in_factors(paths: np.ndarray, variables: set[str], order: int) -> Iterator[str]:
    """For the paths (series, time, factor) of one outcome's factors in use."""
    if paths.shape[1] < _FEWEST + order or not paths.size:
        return
    if not variables & {"drift", "slope", "common_drift"} and any(map(_drifts, np.moveaxis(paths, 2, 0))):
        yield "the factors drift"
    if "lagged_transition" in variables:
        return
    ranks = _centred_ranks(_innovations(paths, order))
    found = [
        (*_autocorrelation(ranks[..., [factor]], lag), lag)
        for factor in range(ranks.shape[2])
        for lag in _SEASONS
        if order < lag < ranks.shape[1] // 3
    ]
    if plain := [(correlation, lag) for correlation, pairs, lag in found if _is_plain(correlation, pairs)]:
        yield f"the factors repeat every {max(plain)[1]} steps"


def contradictions(groups: Groups, data: Curves, basis: Basis, in_use: np.ndarray) -> list[str]:
    """A phrase for each sign of misfit. `in_use` marks the factors whose paths are examined."""
    last = {"chain": [0], "draw": path_group(groups)["draw"].to_numpy()[-1:]}
    draw = {**groups, "posterior": groups["posterior"].sel(last), "paths": path_group(groups).sel(last)}
    variables = {str(name) for group in groups.values() for name in group.data_vars}
    pairs = zip(residual_curves(draw, data, basis), known_spread(groups, data), strict=True)
    signs = [sign for own, spread in pairs for sign in _in_residuals(own / spread, variables)]
    # Covariates may bring a trend or a season of their own.
    if "coefficients" not in variables:
        factors = path_group(draw)[FACTORS].to_numpy().astype(float)
        factors = factors.reshape(-1, *factors.shape[-3:])[..., in_use]
        order = groups["posterior"].sizes.get("lag", 1)
        signs += [sign for own in np.moveaxis(factors, 2, 0) for sign in _in_factors(own, variables, order)]
    return list(dict.fromkeys(signs))
