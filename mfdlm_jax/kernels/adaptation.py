"""Learning the step size and the metric of a Hamiltonian move, during warm-up.

The metric is the covariance of the gradient, which is the expected curvature of the target *given* what the other
moves hold.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.linalg import block_diag
from jaxtyping import Array, ArrayLike, Float

from mfdlm_jax.kernels.branching import when
from mfdlm_jax.kernels.matrices import diagonals, inverse_root

#: At most this many coordinates have a dense metric; warm-up could not estimate more.
DENSE_LIMIT = 200
USUAL_ACCEPTANCE = 0.8
#: Coordinates are on natural scales, so none needs a curvature below this.
_FLOOR = 1.0
_OUTLIER = 4.0
#: The step size has settled after this many sweeps with one metric.
_STEP_SWEEPS = 70
#: Gradients go to two estimates in turn, this many at a time, so that the two are nearly independent.
_RUN = 4


class Metric(NamedTuple):
    """A block-diagonal matrix: dense over the first coordinates, and diagonal over the rest."""

    dense: Float[Array, "n n"]
    diagonal: Float[Array, " rest"]

    def times(self, vector: Array, transposed: bool = False) -> Array:
        head, tail = jnp.split(vector, [len(self.dense)])
        return jnp.concatenate([head @ self.dense if transposed else self.dense @ head, self.diagonal * tail])


class Tuning(NamedTuple):
    """The step size and the metric, and what is needed to go on adapting them.

    Attributes:
        root: It turns the gradient into one of unit covariance.
        count, centre, variances: The number of gradients seen, and their running mean and variances.
        halves: Two estimates of the covariance of the dense coordinates.
    """

    log_step: Array
    root: Metric
    count: Array  # type: ignore[assignment]
    centre: Array
    variances: Array
    halves: Float[Array, "2 n n"]


def initial_tuning(n_dense: int, n_diagonal: int, information: float) -> Tuning:
    """A cautious start, from a guess at the curvature."""
    scale, size = (information + _FLOOR) ** -0.5, n_dense + n_diagonal
    return Tuning(
        jnp.log(jnp.array(0.1, float)),
        Metric(scale * jnp.eye(n_dense), jnp.full(n_diagonal, scale, float)),
        jnp.zeros((), jnp.int32),
        jnp.zeros(size),
        jnp.full(size, information, float),
        jnp.stack([information * jnp.eye(n_dense)] * 2),
    )


def _validated_root(halves: Array) -> Array:
    """The inverse root of a covariance with each half's eigenvectors, and the other half's variances along them.

    A sample's own eigenvalues spread far too widely, and the smallest would set the step size. These do not, and
    they still find directions that are nearly collinear (Lam 2016).
    """
    vectors = jnp.linalg.eigh(halves).eigenvectors
    variances = (vectors * (halves[::-1] @ vectors)).sum(1, keepdims=True)
    return inverse_root(((vectors * variances) @ vectors.mT).mean(0))


def _decorrelating(halves: Array, n_tied: int) -> Array:
    """The first `n_tied` coordinates may be nearly collinear. They go first, as few gradients show that."""
    size = halves.shape[1]
    if not 1 < n_tied < size:
        return _validated_root(halves)
    first = block_diag(_validated_root(halves[:, :n_tied, :n_tied]), jnp.eye(size - n_tied))
    return _validated_root(first[None] @ halves @ first.T[None]) @ first


def variance_weight(count: Array) -> Array:
    """The weight in a running variance of the value that follows `count` others."""
    return 6 / (count + 12.0)


def _learn_metric(tuning: Tuning, gradient: Array, n_tied: int) -> Tuning:
    """Gradients are taken from their running mean, which removes the drift of a chain that is still travelling."""
    count, size = tuning.count, len(tuning.root.dense)
    recent, weight = jnp.clip(10 / (count + 1.0), 0.05, 1.0), variance_weight(count)
    change = (gradient - tuning.centre) * jnp.sqrt(1 - recent / 2)
    # One wild gradient of the first sweeps would otherwise freeze its coordinate for the whole run.
    old_scale = lax.rsqrt(tuning.variances + _FLOOR)
    excess = jnp.maximum(jnp.abs(change) * old_scale / _OUTLIER, 1)
    tied = np.arange(len(gradient)) < min(n_tied, size)
    change /= jnp.where(tied, excess.max(where=tied, initial=1), excess)
    variances = tuning.variances + weight * (change**2 - tuning.variances)
    turn = (count // _RUN % 2 == jnp.arange(2))[:, None, None]
    halves = tuning.halves + 1.5 * weight * turn * (
        jnp.outer(change[:size], change[:size])[None] - tuning.halves
    )
    scale = lax.rsqrt(variances + _FLOOR)

    def correlations() -> Array:
        floored = halves + _FLOOR * jnp.eye(size)[None]
        own = lax.rsqrt(diagonals(floored).mean(0))
        return _decorrelating(floored * jnp.outer(own, own)[None], n_tied)

    dense = tuning.root.dense / old_scale[None, :size]
    if size > 1:
        dense = when((count + 1) % (2 * _RUN) == 0, correlations, dense)
    root = Metric(dense * scale[None, :size], scale[size:])
    centre = tuning.centre + recent * (gradient - tuning.centre)
    return Tuning(tuning.log_step, root, count + 1, centre, variances, halves)


def learns_metric(sweep: Array, warmup: ArrayLike) -> Array:
    """The last sixth of the warm-up, or as much of it as is needed, tunes the step size alone."""
    return (6 * sweep < 5 * warmup) | (sweep < warmup - _STEP_SWEEPS)


def adapt(
    tuning: Tuning,
    gradient: Array,
    acceptance: Array,
    sweep: Array,
    warmup: ArrayLike,
    n_tied: int = 0,
    target: float = USUAL_ACCEPTANCE,
) -> Tuning:
    """One step of warm-up towards the `target` acceptance rate; afterwards the identity.

    Old gradients are forgotten polynomially.
    """
    learning = learns_metric(sweep, warmup)
    usable = learning & jnp.isfinite(gradient).all()
    tuning = when(usable, lambda: _learn_metric(tuning, gradient, n_tied), tuning)
    gain = jnp.where(sweep < warmup, jnp.where(learning, 0.2, 0.05), 0.0)
    return tuning._replace(log_step=jnp.minimum(tuning.log_step + gain * (acceptance - target), 0.0))
