"""Hamiltonian Monte Carlo on rotations and translations together, and the tuning of its metric.

The position is a stack of rotation matrices and a vector. The velocity of a rotation R is a skew matrix A, and
R moves to R cayley(A). That preserves Haar measure and is undone by -A, so the leapfrog scheme is reversible and
volume preserving for any mass matrix, as it is in flat space.

A step of size h drifts by sin(h) and kicks by 2 tan(h/2). That is just as reversible, and it is exact for a standard
normal, which is what the metric makes of most coordinates.

The momentum p is whitened: with root'root the inverse mass matrix, the velocity is root'p, the force is root times
the gradient, and the kinetic energy is p'p / 2. The paper's sampler has no such step.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from mfdlm_jax.kernels import generator, variates
from mfdlm_jax.kernels.matrices import as_matrices, diagonals, inverse_root
from mfdlm_jax.runtime.hints import once

#: At most this many coordinates have a dense metric; warm-up could not estimate more.
DENSE_LIMIT = 200
_TARGET_ACCEPTANCE = 0.8
#: Coordinates are on natural scales, so none needs a curvature below this.
_FLOOR = 1.0
_OUTLIER = 4.0
#: The share of its momentum that a trajectory inherits, so that motion along a ridge goes on from sweep to sweep.
_PERSISTENCE = 0.6


class Metric(NamedTuple):
    """A block-diagonal matrix: dense over the first coordinates, and diagonal over the rest."""

    dense: Float[Array, "n n"]
    diagonal: Float[Array, " rest"]

    def times(self, vector: Array, transposed: bool = False) -> Array:
        head, tail = jnp.split(vector, [len(self.dense)])
        return jnp.concatenate([head @ self.dense if transposed else self.dense @ head, self.diagonal * tail])


class Tuning(NamedTuple):
    """The step size and metric, and what is needed to go on adapting them.

    `information` estimates the covariance of the gradient, which is the expected curvature of the target *given*
    what the other moves hold. `root` is its inverse Cholesky factor.
    """

    log_step: Array
    root: Metric
    information: Metric
    gradient: Array


def initial_tuning(n_dense: int, n_diagonal: int, information: float) -> Tuning:
    """A cautious start, from a guess at the curvature."""
    root = Metric(information**-0.5 * jnp.eye(n_dense), jnp.full(n_diagonal, information**-0.5, float))
    guess = Metric(information * jnp.eye(n_dense), jnp.full(n_diagonal, information, float))
    return Tuning(jnp.log(jnp.array(0.1, float)), root, guess, jnp.zeros(n_dense + n_diagonal))


def _shrunk(covariance: Array, target: Array, size: int, sweep: Array) -> Array:
    """An estimate of `size` coordinates, pulled to `target` less and less as gradients come to outnumber them."""
    shrinkage = ((2 * size + 20) / (sweep + 2.0 * size + 20)) ** jnp.maximum(sweep / (4.0 * max(size, 1)), 1)
    return covariance + shrinkage * (target - covariance)


def adapt(
    tuning: Tuning, gradient: Array, acceptance: Array, sweep: Array, warmup: ArrayLike, n_tied: int = 0
) -> Tuning:
    """One step of warm-up adaptation; afterwards the identity.

    Differences of successive gradients remove the drift of a chain that is still travelling; over sqrt(2), they have
    the covariance of one independent gradient. Old sweeps are forgotten polynomially. The last sixth of the warm-up
    tunes the step size alone. The first `n_tied` coordinates may be nearly collinear, so their correlations are
    trusted sooner than the rest.
    """
    size = len(tuning.root.dense)
    tied = np.arange(len(gradient)) < min(n_tied, size)

    def learn_metric() -> tuple[Metric, Metric]:
        change = (gradient - tuning.gradient) * np.sqrt(0.5)
        weight = 6 / (sweep + 12.0)
        # One wild gradient of the first sweeps would otherwise freeze its coordinate for the whole run.
        variances = jnp.concatenate([diagonals(tuning.information.dense), tuning.information.diagonal])
        excess = jnp.maximum(jnp.abs(change) * lax.rsqrt(variances + _FLOOR) / _OUTLIER, 1)
        change /= jnp.where(tied, excess.max(where=tied, initial=1), excess)
        dense = (1 - weight) * tuning.information.dense + weight * jnp.outer(change[:size], change[:size])
        diagonal = (1 - weight) * tuning.information.diagonal + weight * change[size:] ** 2
        uncorrelated = as_matrices(diagonals(dense))
        both_tied = np.outer(tied[:size], tied[:size])
        target = jnp.where(both_tied, _shrunk(dense, uncorrelated, tied.sum(), sweep), uncorrelated)
        shrunk = _shrunk(dense, target, size, sweep) + _FLOOR * jnp.eye(size)
        return Metric(inverse_root(shrunk), lax.rsqrt(diagonal + _FLOOR)), Metric(dense, diagonal)

    learning = (6 * sweep < 5 * warmup) & jnp.isfinite(gradient).all()
    root, information = lax.cond(learning, learn_metric, lambda: (tuning.root, tuning.information))
    gain = jnp.where(sweep < warmup, jnp.where(6 * sweep < 5 * warmup, 0.2, 0.03), 0.0)
    log_step = jnp.minimum(tuning.log_step + gain * (acceptance - _TARGET_ACCEPTANCE), 0.0)
    return Tuning(log_step, root, information, jnp.where(learning, gradient, tuning.gradient))


def skew(angles: Float[Array, "set pair"], size: int) -> Float[Array, "set size size"]:
    """Skew matrices with `angles` above the diagonal."""
    rows, columns = np.triu_indices(size, 1)
    place = np.zeros((size, size), int)
    place[rows, columns] = place[columns, rows] = np.arange(len(rows))
    sign = np.tri(size).T - np.tri(size)
    return angles[:, place] * sign[None] if len(rows) else jnp.zeros((len(angles), size, size))


def cayley(generator: Array) -> Array:
    """The rotation (I - A/2)^-1 (I + A/2) of a skew matrix A."""
    identity = jnp.broadcast_to(jnp.eye(generator.shape[-1]), generator.shape)
    return jnp.linalg.solve(identity - generator / 2, identity + generator / 2)


class Trajectory(NamedTuple):
    """Where the move ended, and with what momentum: the start and the reverse, if it was refused."""

    rotation: Array
    shift: Array
    momentum: Array
    acceptance: Array
    first_gradient: Array


class _Phase(NamedTuple):
    rotation: Array
    shift: Array
    momentum: Array


def move(
    key: PRNGKeyArray,
    log_density: Callable[[Array, Array], tuple[Array, Array]],
    n_sets: int,
    size: int,
    tuning: Tuning,
    n_steps: ArrayLike,
    inherited: Array,
    lift: Callable[[Array, Array], Array] = lambda rotation, step: step,
) -> Trajectory:
    """One trajectory from the identity and zero. `inherited` is the last one's momentum, or zeros for the first.

    `log_density(rotation, shift)` returns the target and whether the position is allowed; a trajectory may
    cross a forbidden region but not end there. The metric covers the angles first and then the shift. If part of the
    shift turns with the rotation, `lift(rotation, step)` gives the change of the shift for a step taken there.

    The step size is jittered by up to 30%. The momentum is refreshed in part and reversed on refusal (Horowitz 1991).
    """
    n_angles = n_sets * size * (size - 1) // 2
    dimension = len(inherited)
    noise = generator.normal(key, (dimension + 3,))
    step = jnp.exp(tuning.log_step) * (1 + 0.3 * jnp.tanh(noise[-3]))
    drift, half_kick = once((jnp.sin(step), jnp.tan(step / 2)))

    def split(vector: Array) -> tuple[Array, Array]:
        return skew(vector[:n_angles].reshape(n_sets, n_angles // n_sets), size), vector[n_angles:]

    def leapfrog(index: Array, carry: tuple) -> tuple:
        # The first and last passes kick by half a step and the first does not drift: one compiled gradient.
        # It carries the point, the value and gradient of the target at the start, and the latest value.
        (rotation, shift, momentum), at_start, _ = carry
        spin, translation = split((index > 0) * drift * tuning.root.times(momentum, transposed=True))
        turned = rotation @ cayley(spin)
        shift = once(shift + (lift(rotation, translation) + lift(turned, translation)) / 2)

        def nearby(vector: Array) -> tuple[Array, Array]:
            """The target in local coordinates. R + RA is R cayley(A) to first order, enough for a gradient at zero."""
            spin, translation = split(vector)
            return log_density(turned + turned @ spin, shift + lift(turned, translation))

        value, gradient = once(jax.value_and_grad(nearby, has_aux=True)(jnp.zeros(dimension)))
        kick = jnp.where((index == 0) | (index == n_steps), 1, 2) * half_kick
        at_start = jax.tree.map(lambda new, old: jnp.where(index == 0, new, old), (value, gradient), at_start)
        return _Phase(turned, shift, momentum + kick * tuning.root.times(gradient)), at_start, value

    kept = jnp.where(inherited.any(), _PERSISTENCE, 0.0)
    momentum = kept * inherited + jnp.sqrt(1 - kept**2) * noise[:dimension]
    identity = jnp.broadcast_to(jnp.eye(size), (n_sets, size, size))
    start = _Phase(identity, jnp.zeros(dimension - n_angles), momentum)
    unset = (jnp.zeros(()), jnp.array(True))
    carry = (start, (unset, jnp.zeros(dimension)), unset)
    end, at_start, (log_density_after, allowed) = lax.fori_loop(0, n_steps + 1, leapfrog, carry)
    (log_density_before, _), first_gradient = at_start
    kinetic_loss = 0.5 * (momentum @ momentum - end.momentum @ end.momentum)
    log_ratio = log_density_after - log_density_before + kinetic_loss
    log_ratio = jnp.where(jnp.isnan(log_ratio), -jnp.inf, log_ratio)
    take = once(allowed & variates.accepted(log_ratio, noise[-2:]))
    final = jax.tree.map(lambda new, old: jnp.where(take, new, old), end, start._replace(momentum=-momentum))
    acceptance = jnp.exp(jnp.minimum(log_ratio, 0.0))
    return Trajectory(final.rotation, final.shift, final.momentum, acceptance, first_gradient)
