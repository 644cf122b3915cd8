"""Longer steps for the coordinates of the collapsed move that lie along a ridge.

The move's metric is the curvature, which gives a coordinate's sd with all the others held. An angle between curves, or
a slope, goes with the volatility paths, so its posterior sd can be several times that. The paths' many waves keep the
step size low, and such a coordinate can afford more. Its scale is the geometric mean of the two sds.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Float

from mfdlm_jax.blocks.base import COEFFICIENTS, Params
from mfdlm_jax.blocks.frame import Frame
from mfdlm_jax.inference.gibbs.collapsed import CollapsedMove, weak_shape
from mfdlm_jax.kernels.adaptation import Metric, Tuning, variance_weight
from mfdlm_jax.kernels.curves import angles_between

#: Beyond this the longer steps would be what limits the step size.
_MOST_HASTE = 2.0
#: A departure counts as at most this many conditional sds, so that the first sweeps' travel is soon forgotten.
_FURTHEST = 8.0


class Ridges(NamedTuple):
    """What warm-up has seen of the posterior's spread.

    Attributes:
        centre: The running mean of the move's `place`.
        ratios: For each whitened coordinate but the waves, its posterior variance; zero if it is not to be hastened.
    """

    centre: Params
    ratios: Float[Array, " coordinate"]

    def hastened(self, tuning: Tuning) -> Tuning:
        """The tuning with the longer steps. They are taken after whitening, which keeps collinear coordinates apart."""
        haste = jnp.clip(self.ratios**0.25, 1.0, _MOST_HASTE)
        haste = jnp.pad(haste, (0, len(tuning.variances) - len(haste)), constant_values=1.0)
        dense, diagonal = tuning.root
        return tuning._replace(root=Metric(dense * haste[: len(dense), None], diagonal * haste[len(dense) :]))

    def learn(
        self, move: CollapsedMove, params: Params, frame: Frame, identity: Array, tuning: Tuning
    ) -> "Ridges":
        """Take in one more draw."""
        place, weight = move.place(params, frame, identity), variance_weight(tuning.count)
        whitened = _whitened(_departure(move, place, self.centre, frame), tuning.root)
        squares = jnp.minimum(whitened**2, _FURTHEST**2) * _nearly_normal(move, place, frame)
        seen = Ridges(place, squares)
        return jax.tree.map(lambda old, new: old + weight * (new - old), self, seen)


def _departure(move: CollapsedMove, place: Params, centre: Params, frame: Frame) -> Array:
    """From the centre, in the move's coordinates: angles, weak directions and shifted sites."""
    rows, columns = np.triu_indices(frame.n_factors, 1)
    angles = angles_between(centre[COEFFICIENTS], place[COEFFICIENTS])[:, rows, columns]
    weak = frame.domain.weak_directions.mT @ (place[COEFFICIENTS] - centre[COEFFICIENTS])
    shifts = (place[name] - centre[name] for name in move.shifted)
    return jnp.concatenate([part.ravel() for part in (angles, weak, *shifts)])


def _whitened(departure: Array, root: Metric) -> Array:
    """The z for which root'z is the departure. The dense part of the root is lower triangular."""
    head, tail = jnp.split(departure, [len(root.dense)])
    head = solve_triangular(root.dense, head, lower=True, trans=1)
    return jnp.concatenate([head, tail / root.diagonal[: len(tail)]])


def _nearly_normal(move: CollapsedMove, place: Params, frame: Frame) -> np.ndarray:
    """Which coordinates are angles or slopes. Longer steps in a variance or a weak direction would be refused."""
    n_weak = math.prod(weak_shape(frame))
    sizes = [move.n_curve_coordinates(frame) - n_weak, n_weak, *(place[name].size for name in move.shifted)]
    slopes = (move.layout[name].relative_to is not None for name in move.shifted)
    return np.repeat([True, False, *slopes], sizes)
