"""Whether the part of a wandering curve that the factors miss is itself movement, and so will last."""

import numpy as np

from mfdlm_jax.data import Curves, components
from mfdlm_jax.inference.selection.completion import completed

#: Each half of the data must have this many times.
_FEWEST = 4
#: From this autocorrelation on, what components leave of later curves is movement and not noise.
_LASTING = 0.7
#: The noise is then all but a walk. A true one would leave the mean curve without a place. A trend is forecast
#: further ahead, where it gains by a noise that fades sooner.
_PERSISTENCE = {"random-walk": 0.95, "trend": 0.9}


def choose_persistence(data: Curves, n_factors: int, dynamics: str) -> tuple[float, str] | None:
    """A persistence to give the noise and the reason, if a fit would understate it.

    Loadings take up whatever lasts in the curves that they are fitted to, so those curves' residuals die away fast.
    Later curves move in new directions, and a forecast that let those die away would do worse than the last curve.
    """
    if dynamics not in _PERSISTENCE or len(data.time) // 2 < max(_FEWEST, n_factors + 1):
        return None
    earlier, later = np.array_split(completed(data), 2, axis=1)
    mean = earlier.mean((0, 1))
    directions = np.linalg.svd(components.stacked(earlier - mean), full_matrices=False)[2][:n_factors]
    later = later - mean
    left = later - later @ directions.T @ directions
    now, before = left[:, 1:], left[:, :-1]
    if ((now * before).sum((0, 1, 3)) <= _LASTING * (before**2).sum((0, 1, 3))).any():
        return None
    reason = "the later curves moved in ways that the earlier ones had not, and stayed there"
    return _PERSISTENCE[dynamics], reason
