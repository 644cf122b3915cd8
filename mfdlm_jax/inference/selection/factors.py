"""Principal components that stand in for the factors: their number, their scores, and what they leave."""

import math
from typing import NamedTuple

import numpy as np

from mfdlm_jax.data import Curves, components
from mfdlm_jax.inference.selection.completion import (
    are_fragments,
    common_times,
    is_sparse,
    on_one_grid,
    points_of_a_curve,
)

#: Past this many factors a sweep grows dear, and a residual that persists carries what is left.
_MOST_FACTORS = 8
#: Long series of one outcome can inform more, and a forecast gains by them.
_LONG, _MOST_IF_LONG = 1200, 10
#: Under a VAR, several outcomes get fewer unless they are long. Weak factors mix slowly, and forecast no better.
_MOST_IF_COUPLED = 6
#: However few points a curve has, other curves and outcomes make up for them as far as this many factors.
_ALWAYS_SEEN = 3
#: Factors are added until they explain this share of the changes from step to step, or are lost in the noise;
_SHARE = 0.995
#: in the second case this many more are allowed, for shrinkage to decide on.
_SPARE = 3
#: Covariates are regressed out as if the errors had this autocorrelation.
_PERSISTENCE = 0.8
#: Above this autocorrelation, a component's last value forecasts it better than its mean does.
LASTING = 0.5
#: With this many points for each, walks need not be seen to last.
_POINTS_PER_WALK = 8
#: In a curve's level, no point counts as having less than this share of the mean square of the changes.
_CALMEST = 0.01


class Components(NamedTuple):
    """Centred curves as `scores` (series, time, outcome, factor), with each outcome in units of its own changes.

    `residuals` has, for each outcome, what they leave at its own points (series, time, point); NaN where missing.
    `level` (series, time, outcome) is each curve's average, in which the points count less the more they jump.
    It and the scores cover the `common_times`.
    """

    scores: np.ndarray
    residuals: list[np.ndarray]
    reason: str
    level: np.ndarray


def _above_noise(rows: np.ndarray) -> int:
    """How many singular values pass Gavish and Donoho's (2014) threshold for noise of unknown size."""
    singular = np.linalg.svd(rows, compute_uv=False)
    shape = min(rows.shape) / max(rows.shape)
    return int((singular > np.polyval([0.56, -0.95, 1.82, 1.43], shape) * np.median(singular)).sum())


def _count(curves: np.ndarray, fewest: int, most: int, spare: bool) -> tuple[int, str]:
    changes = components.stacked(np.diff(curves, axis=1))
    rows = components.stacked(curves)
    # The threshold is for noise of one size, and counts too many otherwise. The noise may be so as it is, or once
    # each point is scaled by its changes.
    clear = min(map(_above_noise, (rows, rows / np.maximum(changes.std(0), 1e-3 * changes.std() or 1.0))))
    squares = np.linalg.svd(changes, compute_uv=False) ** 2
    enough = max(int(np.searchsorted(np.cumsum(squares), _SHARE * squares.sum())) + 1, fewest)
    count = max(min(max(clear + _SPARE * spare, fewest), enough, most), 1)
    if count == enough:
        return count, f"{count} components explain {_SHARE:.1%} of the changes"
    found = f"{clear} component{'s stand' if clear != 1 else ' stands'} out from the noise"
    if not spare:
        return count, found
    return count, f"{found}; {'spare ones are shrunk' if count > clear else f'at most {count} are fitted'}"


def _most_factors(data: Curves) -> int:
    """Half the points. A much sparser outcome needs three for each, or its factors and its noise mix slowly."""
    floor = min(_ALWAYS_SEEN, len(data.grid) // 2) * is_sparse(data)
    if are_fragments(data):
        return floor  # More factors can join the fragments in several ways, and each is a mode.
    fewest, most = (extreme(points_of_a_curve(data)) for extreme in (min, max))
    for_sparsest = max(math.ceil(fewest / 3), _ALWAYS_SEEN) if 2 * fewest < most else most
    long = len(data.outcomes) == 1 and len(data.time) >= _LONG
    return min(_MOST_IF_LONG if long else _MOST_FACTORS, max(most // 2, floor), for_sparsest)


def principal_components(
    data: Curves, n_factors: int | None, covariates: np.ndarray, spare: bool = True
) -> Components:
    """The components of the curves, less their mean and what the `covariates` (time, covariate) explain."""
    grid, curves = on_one_grid(data)
    # Least squares on the levels of persistent curves would be a poor estimate, and leave its error in the scores.
    design, average = (x - x.mean(0) for x in (covariates, curves.mean(0)))
    whitened = (x[1:] - _PERSISTENCE * x[:-1] for x in (design, average))
    explained = np.tensordot(design, np.tensordot(np.linalg.pinv(next(whitened)), next(whitened), 1), 1)
    curves = curves - curves.mean((0, 1)) - explained[None]
    unit = np.sqrt((np.diff(curves, axis=1) ** 2).mean((0, 1, 3)))
    unit[unit == 0] = 1.0  # Completed from a few values, all its curves may be the same.
    curves /= unit[:, None]
    reason = "as asked"
    if n_factors is None:
        n_curves = int(np.prod(curves.shape[:3]))
        fewest = _ALWAYS_SEEN if is_sparse(data) else 2
        n_factors, reason = _count(curves, fewest, min(_most_factors(data), n_curves // 3), spare)
    directions = np.linalg.svd(components.stacked(curves), full_matrices=False)[2][:n_factors]
    scores = curves @ directions.T
    left = (curves - scores @ directions) * unit[:, None]
    residuals = []
    for outcome, (tau, values) in enumerate(zip(data.tau, data.values, strict=True)):
        nearest = np.minimum(np.searchsorted(grid, tau), len(grid) - 1)
        residuals.append(np.where(np.isnan(values), np.nan, left[:, :, outcome, nearest]))
    jumps = np.maximum((np.diff(curves, axis=1) ** 2).mean((0, 1)), _CALMEST)
    level, times = (curves / jumps).sum(3) / (1 / jumps).sum(1), common_times(data)
    return Components(scores[:, times], residuals, reason, level[:, times])


def count_for_walks(data: Curves, scores: np.ndarray) -> int:
    """Among few points, the components that last from step to step, and as many again to spare.

    A further factor would take up noise there, which a walk carries into the forecast. Many points tell the two apart.
    """
    autocorrelation = 1 - np.diff(scores, axis=1).var((0, 1, 2)) / (2 * scores.var(1).mean((0, 1)) + 1e-300)
    lasting = int(np.flatnonzero(autocorrelation > LASTING).max(initial=0)) + 1
    return max(2 * lasting, max(map(len, data.tau)) // _POINTS_PER_WALK)


def count_for_var(data: Curves) -> int:
    """The most factors of each outcome in a VAR."""
    return _MOST_IF_COUPLED if len(data.outcomes) > 1 and len(data.time) < _LONG else _MOST_IF_LONG
