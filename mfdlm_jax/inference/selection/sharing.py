"""Whether outcomes move together, and in which groups."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from mfdlm_jax.blocks.dynamics.groups import PARTS, group_labels
from mfdlm_jax.data import Curves, components
from mfdlm_jax.data.beside import EXPOSURES, HALF_COUNT, on_grid
from mfdlm_jax.errors import InputError
from mfdlm_jax.inference.selection.ages import like_death_rates
from mfdlm_jax.inference.selection.completion import on_one_grid
from mfdlm_jax.inference.selection.dynamics import choose_dynamics
from mfdlm_jax.inference.selection.factors import principal_components
from mfdlm_jax.inference.selection.spread import is_smooth

#: This many outcomes share factors if their average makes this share of their movement. So do fewer if they are counts,
#: whose small populations need the others.
_MANY, _COMMON_SHARE = 6, 0.5
#: A few outcomes with one trend do from this share on. Linked in pairs, their minor factors would mix slowly.
_CLOSE_SHARE = 0.95
#: A grouping counts if the variance between its groups is this many times what chance would give.
_CLEAR_GROUPS = 3.0


class Sharing(NamedTuple):
    """`pooled` is one outcome that stands for all."""

    pooled: Curves
    groups: str | None
    reason: str


def _between_groups(departures: np.ndarray, outcomes: tuple[str, ...], part: str) -> float:
    """The F statistic of departures (outcome, cell)."""
    try:
        member = pd.factorize(np.array(group_labels(part, outcomes)))[0]
    except InputError:
        return 0.0
    means = pd.DataFrame(departures).groupby(member).transform("mean").to_numpy()
    between, within = (means**2).sum() / member.max(), ((departures - means) ** 2).sum()
    return float(between * (len(member) - member.max() - 1) / (within + 1e-300))


def _is_noisy_trend(data: Curves) -> bool:
    """Death rates and smoothed curves do not count: their departures from one another last."""
    if like_death_rates(data):
        return False
    found = principal_components(data, None, np.ones((len(data.time), 1)))
    if any(map(is_smooth, found.residuals)):
        return False
    return choose_dynamics(found.scores, level=found.level).name == "trend"


def find_sharing(data: Curves, asked: bool) -> Sharing | None:
    """For curves on the fitted scale."""
    counts = EXPOSURES in data.beside
    if len(data.outcomes) < 2:
        return None
    grid, curves = on_one_grid(data)
    weights = np.ones(len(data.outcomes))
    pooled = curves.mean(2)
    if counts and len(grid) == len(data.grid):
        exposures = np.nan_to_num(on_grid(data.beside[EXPOSURES], data, grid) + 0 * on_grid(data, data, grid))
        totals = (exposures * np.exp(curves) - HALF_COUNT * (exposures > 0)).sum(2)
        weights = exposures.sum((0, 1, 3))
        with np.errstate(divide="ignore"):
            pooled = np.log((totals + HALF_COUNT) / exposures.sum(2))
        pooled = np.where(np.isfinite(pooled), pooled, np.nan)
    # Noise would hide what is shared, so only the leading components are compared.
    centred = curves - curves.mean((0, 1))
    leading = np.linalg.svd(components.stacked(centred), full_matrices=False)[2][:3]
    scores = np.moveaxis(centred @ leading.T, 2, 0).reshape(len(weights), -1)
    departures = scores - np.average(scores, axis=0, weights=weights)
    share = 1 - weights @ (departures**2).sum(1) / (weights @ (scores**2).sum(1))
    if asked:
        shared = True
    elif counts or len(data.outcomes) >= _MANY:
        shared = share >= _COMMON_SHARE
    else:
        shared = share >= _CLOSE_SHARE and _is_noisy_trend(data)
    if not shared:
        return None
    evenly = scores - scores.mean(0)
    ratio, groups = max((_between_groups(evenly, data.outcomes, part), part) for part in PARTS)
    reason = f"the outcomes' average makes {share:.0%} of their movement"
    if ratio > _CLEAR_GROUPS:
        reason += f", and those alike in the {groups} part of their names move together"
    one = replace(data, outcomes=("all",), tau=(grid,), values=(pooled,), levels=None, beside={})
    return Sharing(one, groups if ratio > _CLEAR_GROUPS else None, reason)
