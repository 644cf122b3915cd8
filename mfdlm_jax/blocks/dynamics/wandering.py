"""A VAR around a level that wanders: a unit root for each outcome, in a direction that is learnt.

With P the projection on that direction of each outcome's factors, the last level is P x[t-1], and

    x[t] - P x[t-1] = sum over the lags l of D[l] (x[t-l] - P x[t-1]) + innovation.

So adding a constant along the direction at all times leaves the innovations as they are. The direction is a standard
normal vector, whose length and sign mean nothing.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax.scipy.linalg import block_diag
from jaxtyping import Array, Float, PRNGKeyArray

from mfdlm_jax.kernels import generator
from mfdlm_jax.kernels.langevin import scoring_steps
from mfdlm_jax.kernels.matrices import diagonals
from mfdlm_jax.kernels.system import Factors

Direction = Float[Array, "outcome factor"]

#: The metric has this much more for each factor. That keeps the length from changing much, and the metric with it.
_STIFFNESS = 10.0


def _lengths(direction: Direction) -> Array:
    return jnp.sqrt((direction**2).sum(1, keepdims=True) + 1e-300)


def projection(direction: Direction) -> Float[Array, "state state"]:
    unit = direction / _lengths(direction)
    return block_diag(*(unit[:, :, None] * unit[:, None]))


def transition(departures: Float[Array, "lag state state"], level: Float[Array, "state state"]) -> Array:
    """The matrices G of the VAR, from D and P. The first lag is one."""
    return departures.at[0].add(level - departures.sum(0) @ level)


def widest(factors: Factors) -> Direction:
    """Each outcome's first principal direction. A high power of the covariance has it in every row."""
    centred = factors - factors.mean((0, 1), keepdims=True)
    power = jnp.einsum("stca,stcb->cab", centred, centred)
    for _ in range(4):
        power /= jnp.abs(power).max((1, 2), keepdims=True) + 1e-300
        power = power @ power
    row = jnp.take_along_axis(power, diagonals(power).argmax(1)[:, None, None], axis=1)[:, 0]
    return factors.shape[3] ** 0.5 * row / _lengths(row)


def with_new_length(key: PRNGKeyArray, direction: Direction) -> Direction:
    """Only the prior has a say in it."""
    return direction * _lengths(generator.normal(key, direction.shape)) / _lengths(direction)


def propose_direction(
    key: PRNGKeyArray, direction: Direction, standard_errors: Callable[[Direction], Array]
) -> Direction:
    """Gauss-Newton steps, each with its Metropolis test."""

    def errors(flat: Array) -> Array:
        return standard_errors(flat.reshape(direction.shape)).ravel()

    def log_density(flat: Array) -> Array:
        return -0.5 * ((errors(flat) ** 2).sum() + (flat**2).sum(1))

    def information(flat: Array) -> Array:
        slopes = jax.jacfwd(errors)(flat[0])
        return (slopes.T @ slopes + _STIFFNESS * direction.shape[1] * jnp.eye(direction.size))[None]

    return scoring_steps(key, log_density, information, direction.reshape(1, -1), 2).reshape(direction.shape)
