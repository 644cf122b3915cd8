"""Whether a trend's differences along tau last."""

import numpy as np

from mfdlm_jax.data import Curves
from mfdlm_jax.inference.selection.completion import completed

#: They last if the second half of the data keeps this share of the first half's. Otherwise they fade at this rate.
_LASTING, _FADING = 0.8, 0.9
_FEWEST_STEPS = 8


def _departures(curves: np.ndarray) -> np.ndarray:
    """Of each point's least-squares slope in time from their mean over tau, as (series, outcome, point)."""
    time = np.arange(curves.shape[1]) - (curves.shape[1] - 1) / 2
    slopes = np.einsum("stcp,t->scp", curves, time) / (time @ time)
    return slopes - slopes.mean(-1, keepdims=True)


def choose_fading(data: Curves) -> tuple[float | None, str]:
    """The `fading` of a `Drift`, and its reason."""
    if len(data.time) < _FEWEST_STEPS:
        return None, ""
    curves = completed(data)
    first, second = map(_departures, np.array_split(curves, 2, axis=1))
    kept = (first * second).sum() / ((first**2).sum() + 1e-300)
    if kept >= _LASTING:
        return None, ""
    return (
        _FADING,
        f"the second half of the data kept {max(kept, 0):.0%} of the trend's differences along tau",
    )
