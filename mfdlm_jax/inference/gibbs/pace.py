"""How often the collapsed move runs. It is up to four fifths of a sweep.

In the middle of a long warm-up it rests. And where there are many series, what is asked of them, such as a contrast,
does not depend on how the curves are turned. So early warm-up measures how well the angles between curves mix, and the
move then runs only as often as they need.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike

from mfdlm_jax.kernels.curves import angles_between

MANY_SERIES = 10
#: The angles are watched over these sweeps.
_FIRST, _LAST = 80, 160
#: The move runs at every second sweep, or at every fourth, if the angles' autocorrelation is below these. Each sweep
#: then still gives them about a tenth of an independent draw.
_SECOND, _FOURTH = 0.65, 0.45
#: Between moves the factors swing past their conditional mean, so that errors in their averages cancel. Their squares
#: then have an autocorrelation of only the square of this.
_OVERSHOOT = -0.4
#: This many sweeps bring a chain to the posterior, and as many more teach the move its metric and its step.
_ENOUGH = 200
#: Between those the move runs at every fourth sweep. A warm-up beyond the default is for slow chains, which need it.
_RESTING_PERIOD, _LAST_REST = 4, 800


def rests(sweep: Array, warmup: ArrayLike) -> Array:
    """Whether warm-up leaves out the move at this sweep."""
    between = (sweep >= _ENOUGH) & (sweep < jnp.minimum(warmup - _ENOUGH, _LAST_REST))
    return between & (sweep % _RESTING_PERIOD != 0)


class Pace(NamedTuple):
    """The move runs at every `period`-th sweep.

    Attributes:
        origin: The curves at the first sweep that is watched.
        angles: The latest curves' angles to those, (set, factor, factor).
        sums: Of the angles, their squares and their squared steps.
    """

    period: Array
    origin: Array
    angles: Array
    sums: Array

    def due(self, sweep: Array) -> Array:
        return sweep % self.period == 0

    def correlation(self, sweep: Array) -> Array:
        """Of the factors with their last draw. After the move, which integrates them out, they must be drawn afresh."""
        return jnp.where(self.due(sweep), 0.0, _OVERSHOOT)


def first_pace(curves: Array) -> Pace:
    angles = 0 * (curves.mT @ curves)
    return Pace(jnp.ones((), jnp.int32), curves, angles, jnp.stack([angles] * 3))


def learn(pace: Pace, curves: Array, sweep: Array, warmup: ArrayLike) -> Pace:
    origin = jnp.where(sweep == _FIRST, curves, pace.origin)
    angles = angles_between(origin, curves)
    watched = (sweep > _FIRST) & (sweep <= _LAST)
    sums = pace.sums + watched * jnp.stack([angles, angles**2, (angles - pace.angles) ** 2])
    mean, square, squared_step = sums / (_LAST - _FIRST)
    variance = (square - mean**2).sum(2)
    slowest = (1 - squared_step.sum(2) / (2 * variance + 1e-300)).max()
    period = jnp.where(slowest < _FOURTH, 4, jnp.where(slowest < _SECOND, 2, 1)).astype(jnp.int32)
    return Pace(jnp.where((sweep == _LAST) & (sweep < warmup), period, pace.period), origin, angles, sums)
