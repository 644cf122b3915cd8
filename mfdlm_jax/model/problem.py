"""A data set as compiled code reads it, and the checks that come before that."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Array

from mfdlm_jax.blocks import counts as poisson
from mfdlm_jax.blocks.frame import Frame
from mfdlm_jax.blocks.points import Points
from mfdlm_jax.blocks.same_point import at_points
from mfdlm_jax.data import Curves
from mfdlm_jax.data.beside import WEIGHTS, look_up
from mfdlm_jax.errors import InputError


class Offsets(NamedTuple):
    """A `mean` curve at `frame.points`, and the `shift` from the logs of counts to the latent log rates, and the
    `effect` of covariate curves at the same point; or None.
    """

    mean: Array | None
    shift: Array | None = None
    effect: Array | None = None

    def log_factor(self, problem: "Problem") -> Array | float:
        """What counts add to the log density."""
        return 0.0 if self.shift is None else poisson.log_factor(problem.observations, self.shift)


class Problem(NamedTuple):
    """Everything about a data set that compiled code needs, as arrays."""

    frame: Frame
    observations: Any

    def less(self, offsets: Offsets) -> "Problem":
        """With the observations that the loadings, the factors and the noise describe."""
        cells = self.observations
        if offsets.shift is not None:
            cells = cells.shifted(offsets.shift)
        if offsets.mean is not None:
            cells = cells.less(self.frame.points.interpolate(offsets.mean, cells.tau))
        if offsets.effect is not None:
            cells = cells.less(at_points(offsets.effect, cells.tau, self.frame))
        return self._replace(observations=cells)


def usable(data: Curves) -> Curves:
    """The curves without the points that are never observed, or an `InputError` if they cannot be fitted."""
    if not isinstance(data, Curves):
        raise InputError(
            f"The data must be mf.Curves, not {type(data).__name__}. "
            "Use mf.read_curves, mf.Curves.from_pandas, from_xarray or from_arrays."
        )
    data.check_usable()
    seen = [~np.isnan(values).all((0, 1)) for values in data.values]
    if all(points.all() for points in seen):
        return data
    return replace(
        data,
        tau=tuple(tau[points] for tau, points in zip(data.tau, seen, strict=True)),
        values=tuple(values[..., points] for values, points in zip(data.values, seen, strict=True)),
    )


def noise_unit(data: Curves) -> np.ndarray | None:
    """The root of each outcome's typical weight, if there are weights."""
    if WEIGHTS not in data.beside:
        return None
    return np.sqrt([np.nanmedian(own) for own in data.beside[WEIGHTS].values])


def on_points(data: Curves, points: Points) -> Curves:
    """Latent log rates are kept at the fit's own points, so later counts must be on those."""
    own = tuple(
        np.asarray(tau)[: int(place[-1]) + 1] for tau, place in zip(points.tau, points.place, strict=True)
    )
    values = tuple(look_up(data, name, data, tau) for name, tau in zip(data.outcomes, own, strict=True))
    for name, kept, given in zip(data.outcomes, values, data.values, strict=True):
        if np.isfinite(kept).sum() < np.isfinite(given).sum():
            raise InputError(
                f"A fit of counts takes new values of {name!r} at its own points only. Leave out the others."
            )
    return replace(data, tau=own, values=values)
