"""From forecast changes back to levels."""

from typing import NamedTuple

import numpy as np
from scipy.interpolate import CubicSpline

from mfdlm_jax.analysis.forecast.recent import STALE
from mfdlm_jax.data import Curves


class Anchors(NamedTuple):
    """The latest known level of each (series, outcome, point), and how many steps before the end it was seen."""

    value: np.ndarray
    age: np.ndarray

    def accumulate(self, changes: np.ndarray, n_past: int) -> np.ndarray:
        """Future levels from changes (draw, series, time, outcome, point) whose first `n_past` steps are past."""
        unseen = np.arange(n_past, 0, -1)[:, None, None] <= self.age[:, None]
        last = self.value + (changes[:, :, :n_past] * unseen).sum(2)
        return last[:, :, None] + changes[:, :, n_past:].cumsum(2)


def find_anchors(levels: Curves, points: np.ndarray) -> Anchors:
    """A point starts from its own last level if that is recent, and otherwise from the last curve, interpolated."""
    shape = (len(levels.values[0]), len(levels.outcomes), len(points))
    value, age = np.full(shape, np.nan), np.zeros(shape, int)
    for series, outcome in np.ndindex(shape[:2]):
        tau = levels.tau[outcome]
        backwards = levels.values[outcome][series, ::-1]
        seen = ~np.isnan(backwards)
        if not seen.any():
            continue
        gap, own_age = seen.any(1).argmax(), seen.argmax(0)
        known, curve = tau[seen[gap]], backwards[gap, seen[gap]]
        inside = np.clip(points, known[0], known[-1])
        value[series, outcome] = (
            CubicSpline(known, curve, bc_type="natural")(inside) if len(known) > 1 else curve
        )
        age[series, outcome] = gap
        own = np.flatnonzero(seen.any(0) & (own_age <= gap + STALE) & np.isin(tau, points))
        places = np.searchsorted(points, tau[own])
        value[series, outcome, places] = backwards[own_age[own], own]
        age[series, outcome, places] = own_age[own]
    return Anchors(value, age)
