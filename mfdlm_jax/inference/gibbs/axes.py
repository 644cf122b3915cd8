"""Fixed axes in the span of the curves, along which the collapsed move measures its angles.

Minor curves of about equal size turn into one another and change places, so a metric that was learnt for each curve
goes stale, and its trajectories are refused. How stiff a turn is depends on the directions that it mixes, whichever
curves hold them at present. So the metric belongs to axes that stay where warm-up put them.

Write the curves as U = V Q, where V is the orthonormal basis of their span that lies along the axes, and Q is
orthogonal. The move holds V and multiplies Q from the left, which preserves the uniform law as from the right.
"""

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from mfdlm_jax.blocks.base import COEFFICIENTS, Params
from mfdlm_jax.blocks.frame import Frame
from mfdlm_jax.kernels.curves import orthonormalise
from mfdlm_jax.kernels.projection import Loadings
from mfdlm_jax.model.composition import Model

Turn = Float[Array, "set factor factor"]


def first_axes(curves: Loadings) -> Loadings:
    """Any will do, as the first metric is the same in all directions."""
    return jnp.broadcast_to(jnp.eye(curves.shape[1], curves.shape[2]), curves.shape)


def learning(sweep: Array, warmup: ArrayLike) -> Array:
    """For the first quarter of warm-up the axes follow the curves. Then they stay."""
    return 4 * sweep < warmup


def largest_first(model: Model, params: Params, frame: Frame) -> Loadings:
    """The curves, in order of the size of their factors."""
    sizes = model.log_sizes(model.system(params, frame), frame)
    return jnp.take_along_axis(params[COEFFICIENTS], jnp.argsort(-sizes, axis=1)[:, None], axis=2)


def attitude(axes: Loadings, curves: Loadings) -> Turn:
    """Q, by Gram and Schmidt on the axes' projections. Spare curves come last, and so do not disturb the others."""
    return orthonormalise(curves.mT @ axes)[0].mT


def of_curves(rotation: Turn, attitude: Turn) -> Turn:
    """The turn of the curves that takes Q to R'Q. A trajectory adds to R from the right, and so to Q from the left."""
    return attitude.mT @ rotation.mT @ attitude
