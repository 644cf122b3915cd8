"""Hamiltonian Monte Carlo on rotations and translations together.

The position is a stack of rotation matrices and two vectors. The velocity of a rotation R is a skew matrix A, and
R moves to R cayley(A). That preserves Haar measure and is undone by -A, so the leapfrog scheme is reversible and
volume preserving for any mass matrix, as it is in flat space.

A step is kick, drift, kick, drift, kick. Its coefficients make it exact for a standard normal, which is what the metric
makes of most coordinates. For small steps they lie between those of McLachlan (1995) and of Blanes, Casas and
Sanz-Serna (2014), which err far less than two leapfrog steps.

The momentum p is whitened: with root'root the inverse mass matrix, the velocity is root'p, the force is root times
the gradient, and the kinetic energy is p'p / 2. The paper's sampler has no such step.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from mfdlm_jax.kernels import generator, variates
from mfdlm_jax.kernels.adaptation import Tuning
from mfdlm_jax.kernels.matrices import inverse_root
from mfdlm_jax.runtime.hints import once

#: In equilibrium, a log ratio above this has a chance of at most exp(-1000), as has the reverse move. It is rounding
#: error instead, at the end of a trajectory that diverged.
_CREDIBLE_GAIN = 1000.0


def skew(angles: Float[Array, "set pair"], size: int) -> Float[Array, "set size size"]:
    """Skew matrices with `angles` above the diagonal."""
    rows, columns = np.triu_indices(size, 1)
    basis = np.zeros((len(rows), size, size))
    basis[np.arange(len(rows)), rows, columns] = 1
    return jnp.tensordot(angles, basis - basis.mT, 1)


def cayley(generator: Array) -> Array:
    """The rotation (I - A/2)^-1 (I + A/2) of a skew matrix A. It is 2 (I + A'A/4)^-1 (I + A/2) - I."""
    identity, half = jnp.eye(generator.shape[-1])[None], generator / 2
    root = inverse_root(identity + half.mT @ half)
    return 2 * root.mT @ (root @ (identity + half)) - identity


def _coefficients(angle: Array) -> tuple[Array, Array, Array]:
    """The drift, outer kick and inner kick with which a step turns a standard normal's phase by `angle`."""
    sine = jnp.sin(angle / 3)
    return 1.5 * sine, (1 - 8 / 3 * sine**2 - jnp.cos(angle)) / jnp.sin(angle), 16 / 9 * sine


class Trajectory(NamedTuple):
    """Where the move ended, and with what momentum: the start and the reverse, if it was refused."""

    rotation: Array
    shift: Array
    waves: Array
    momentum: Array
    acceptance: Array
    first_gradient: Array


class _Vector(NamedTuple):
    """A value for each coordinate. The many waves are kept apart, as joining them costs more than their arithmetic."""

    core: Array
    waves: Array


class _Phase(NamedTuple):
    rotation: Array
    shift: Array
    waves: Array
    momentum: _Vector


def move(
    key: PRNGKeyArray,
    log_density: Callable[[Array, Array, Array], tuple[Array, Array]],
    n_sets: int,
    size: int,
    tuning: Tuning,
    n_steps: ArrayLike,
    inherited: Array,
    persistence: float,
    lift: Callable[[Array, Array], Array] = lambda rotation, step: step,
    n_waves: int = 0,
    settling: ArrayLike = False,
) -> Trajectory:
    """One trajectory from the identity and zero. `inherited` is the last one's momentum, or zeros for the first.

    `log_density(rotation, shift, waves)` returns the target and whether the position is allowed; a trajectory may
    cross a forbidden region but not end there. The metric covers the angles, the shift and the waves in that order, and
    is diagonal in the last. If part of the shift turns with the rotation, `lift(rotation, step)` gives the change of
    the shift for a step taken there.

    Each step takes two gradients. Its size is jittered by up to 30%. The share `persistence` of the momentum is
    kept, so that motion along a ridge goes on from sweep to sweep. A refusal reverses it (Horowitz 1991).
    Only a chain that is still `settling` may gain more than is credible.
    """
    n_angles, n_core = n_sets * size * (size - 1) // 2, len(inherited) - n_waves
    diagonal, wave_root = jnp.split(tuning.root.diagonal, [len(tuning.root.diagonal) - n_waves])
    root = tuning.root._replace(diagonal=diagonal)
    noise = generator.normal(key, (len(inherited) + 3,))
    step = jnp.exp(tuning.log_step) * (1 + 0.3 * jnp.tanh(noise[-3]))
    drift, outer_kick, inner_kick = once(_coefficients(2 * step))
    last = 2 * n_steps

    def split(core: Array) -> tuple[Array, Array]:
        angles, translation = jnp.split(core, [n_angles])
        return skew(angles.reshape(n_sets, n_angles // n_sets), size), translation

    def leapfrog(index: Array, carry: tuple) -> tuple:
        # The first pass does not drift, and the outer kicks of two steps are one: the gradient is compiled once.
        # It carries the point, the value and gradient of the target at the start, and the latest value.
        (rotation, shift, waves, momentum), at_start, _ = carry
        time = once((index > 0) * drift)
        spin, translation = split(time * root.times(momentum.core, transposed=True))
        turned = rotation @ cayley(spin)
        shift = once(shift + (lift(rotation, translation) + lift(turned, translation)) / 2)
        waves = once(waves + time * wave_root * momentum.waves)

        def nearby(local: _Vector) -> tuple[Array, Array]:
            """The target in local coordinates. R + RA is R cayley(A) to first order, enough for a gradient at zero."""
            spin, translation = split(local.core)
            return log_density(turned + turned @ spin, shift + lift(turned, translation), local.waves)

        value, gradient = once(jax.value_and_grad(nearby, has_aux=True)(_Vector(jnp.zeros(n_core), waves)))
        kick = jnp.where(index % 2, inner_kick, jnp.where((index == 0) | (index == last), 1, 2) * outer_kick)
        force = _Vector(root.times(gradient.core), wave_root * gradient.waves)
        momentum = jax.tree.map(lambda old, push: old + once(kick) * push, momentum, force)
        at_start = jax.tree.map(lambda new, old: jnp.where(index == 0, new, old), (value, gradient), at_start)
        return _Phase(turned, shift, waves, momentum), at_start, value

    kept = jnp.where(inherited.any(), persistence, 0.0)
    momentum = kept * inherited + jnp.sqrt(1 - kept**2) * noise[:-3]
    identity = jnp.broadcast_to(jnp.eye(size), (n_sets, size, size))
    zeros = _Vector(jnp.zeros(n_core), jnp.zeros(n_waves))
    start = _Phase(identity, zeros.core[n_angles:], zeros.waves, _Vector(*jnp.split(momentum, [n_core])))
    unset = (jnp.zeros(()), jnp.array(True))
    end, at_start, (log_density_after, allowed) = lax.fori_loop(
        0, last + 1, leapfrog, (start, (unset, zeros), unset)
    )
    (log_density_before, _), first_gradient = at_start
    last_momentum = jnp.concatenate(end.momentum)
    kinetic_loss = 0.5 * (momentum @ momentum - last_momentum @ last_momentum)
    log_ratio = log_density_after - log_density_before + kinetic_loss
    log_ratio = jnp.where(log_ratio <= jnp.where(settling, jnp.inf, _CREDIBLE_GAIN), log_ratio, -jnp.inf)
    take = once(allowed & variates.accepted(log_ratio, noise[-2:]))
    rotation, shift, waves = jax.tree.map(partial(jnp.where, take), end[:3], start[:3])
    momentum = jnp.where(take, last_momentum, -momentum)
    acceptance = jnp.exp(jnp.minimum(log_ratio, 0.0))
    return Trajectory(rotation, shift, waves, momentum, acceptance, jnp.concatenate(first_gradient))
