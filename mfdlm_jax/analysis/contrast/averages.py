"""What is done to each trial before the contrast: its baseline is taken off, and it is averaged over windows and bands.

So the uncertainty of an average is measured from the trials' own averages, whatever the dependence inside them.
"""

import warnings
from collections.abc import Mapping
from itertools import combinations
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from mfdlm_jax.data import Curves
from mfdlm_jax.data.signals.checks import interval
from mfdlm_jax.errors import DataWarning, InputError

Ranges = Mapping[str, tuple[float | None, float | None]]


class Averages(NamedTuple):
    """Zeros and ones: `seen` (trial, time, outcome), `baseline` (1, time), `windows` (window, time) and `bands`
    (band, point). What is not asked for is None.
    """

    seen: np.ndarray
    baseline: np.ndarray | None
    windows: np.ndarray | None
    bands: np.ndarray | None

    @property
    def present(self) -> np.ndarray:
        """(trial, window, outcome): whether a trial has data there, and in the baseline."""
        present = self.seen if self.windows is None else self.windows @ self.seen
        return (present if self.baseline is None else present * (self.baseline @ self.seen)) > 0

    def __call__(self, surfaces: Array) -> Array:
        """From (trial, time, outcome, point) to (trial, window, outcome, band)."""

        def over(bins: np.ndarray) -> Array:
            total = jnp.einsum("wt,stcp->swcp", bins, surfaces * self.seen[..., None])
            return total / jnp.maximum(jnp.einsum("wt,stc->swc", bins, self.seen), 1)[..., None]

        if self.bands is not None:
            surfaces = surfaces @ (self.bands / self.bands.sum(1, keepdims=True)).T
        result = surfaces if self.windows is None else over(self.windows)
        return result if self.baseline is None else result - over(self.baseline)


def _inside(values: np.ndarray, ranges: Ranges | None, what: str, margin: float = 0.0) -> np.ndarray | None:
    """(range, value). Where some values lie inside a range by `margin`, only those count."""
    if ranges is None:
        return None
    if not isinstance(ranges, Mapping) or not ranges or values.dtype.kind not in "iuf":
        raise InputError(f"Each {what} needs a name and a range of numbers, as in {{'name': (8, 12)}}.")
    rows = []
    for name, ends in ranges.items():
        low, high = interval(ends, f"The {what} {name!r}")
        wholly, partly = ((values >= low + m - 1e-9) & (values <= high - m + 1e-9) for m in (margin, 0.0))
        if not partly.any():
            raise InputError(
                f"The {what} {name!r}, {low:g} to {high:g}, holds none of the {len(values)} values from "
                f"{values[0]:.3g} to {values[-1]:.3g}. Widen it or move it."
            )
        rows.append(wholly if wholly.any() else partly)
    for (first, own), (second, other) in combinations(zip(ranges, rows, strict=True), 2):
        if (own == other).all():
            held = ", ".join(f"{value:.3g}" for value in values[own][:6])
            warnings.warn(
                f"The {what}s {first!r} and {second!r} hold the same values ({held}), so their results are equal. "
                "Longer bins (--bin-seconds) give finer frequencies, and shorter ones finer times.",
                DataWarning,
                stacklevel=2,
            )
    return np.array(rows, float)


def averages(
    data: Curves,
    seen: np.ndarray,
    grid: np.ndarray,
    baseline: Any,
    windows: Ranges | None,
    bands: Ranges | None,
) -> Averages:
    """A bin that reaches out of the baseline could hold some of the response, so it counts only if none is within."""
    time, half = data.time.to_numpy(), data.attrs.get("bin_seconds", 0.0) / 2
    before = _inside(time, None if baseline is None else {"baseline": baseline}, "period", half)
    return Averages(seen * 1.0, before, _inside(time, windows, "time window"), _inside(grid, bands, "band"))
