"""The linear Gaussian system by which every dynamics block describes itself."""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

Factors = Float[Array, "series time outcome factor"]

#: Sums over up to this many coupled states are written out, which XLA fuses into one loop.
_UNROLLED = 6


class LinearSystem(NamedTuple):
    """A Gaussian law of the factors. With x = factors - mean, from time r on,

        A[0] x[t] + A[1] x[t-1] + ... + A[r] x[t-r] = e[t],    e[t] ~ N(0, diag(exp(log_variance[t]))),

    and the first r values of x in each series are independent N(0, initial_sd^2).

    Each A has axes (series, time, n, n, group), where series and time may have length one. The state
    (outcome, factor) is reshaped to (n, group), and groups are independent. So n = 1 couples nothing,
    n = outcomes couples the outcomes of each factor, and n = outcomes * factors couples everything. A[0] has
    determinant one. The other fields have four axes that broadcast against the factors.
    """

    lags: tuple[Array, ...]
    log_variance: Array
    mean: Array
    initial_sd: Array

    @property
    def order(self) -> int:
        return len(self.lags) - 1

    @property
    def width(self) -> int:
        return self.lags[0].shape[2]


def delay(array: Array, steps: int) -> Array:
    """Shift along time (axis 1) so that result[t] = array[t - steps], filling with zeros."""
    padding = [(0, 0, 0)] * array.ndim
    padding[1] = (steps, -steps, 0)
    return lax.pad(array, jnp.zeros((), array.dtype), padding)


def started(n_times: int, order: int) -> Array:
    """Whether each time has an innovation, with the four axes of the factors."""
    return (jnp.arange(n_times) >= order)[None, :, None, None]


def grouped(array: Array, width: int) -> Array:
    """(series, time, outcome, factor) as (series, time, n, group)."""
    return array.reshape(*array.shape[:2], width, -1)


def widen(matrices: Array, width: int) -> Array:
    """The same linear map (..., n, n, group), written with larger and fewer groups."""
    *leading, size, _, groups = matrices.shape
    fold = width // size
    if fold == 1:
        return matrices
    split = matrices.reshape(*leading, size, 1, size, fold, groups // fold)
    identity = jnp.eye(fold).reshape(*(1,) * len(leading), 1, fold, 1, fold, 1)
    return (split * identity).reshape(*leading, width, width, groups // fold)


def apply(matrices: Array, x: Factors) -> Factors:
    """Multiply the state at each time by (series, time, n, n, group) matrices."""
    width = matrices.shape[2]
    state = grouped(x, width)
    if width <= _UNROLLED:
        terms = [matrices[:, :, :, j] * state[:, :, j, None] for j in range(width)]
        result = sum(terms[1:], terms[0])
    elif matrices.shape[:2] == (1, 1):
        result = jnp.einsum("ijg,stjg->stig", matrices[0, 0], state)
    else:
        result = (matrices * state[:, :, None]).sum(3)
    return result.reshape(*result.shape[:2], *x.shape[2:])


def compose(left: Array, right: Array) -> Array:
    """The product of two arrays of grouped matrices, of any widths."""
    width = max(left.shape[2], right.shape[2])
    return (widen(left, width)[:, :, :, :, None] * widen(right, width)[:, :, None]).sum(3)


def filtered(lags: Sequence[Array], x: Factors) -> Factors:
    """A[0] x[t] + ... + A[r] x[t-r]."""
    terms = [apply(matrices, delay(x, lag)) for lag, matrices in enumerate(lags)]
    return sum(terms[1:], terms[0])


def innovations(system: LinearSystem, factors: Factors) -> Factors:
    """The e[t] of the system. Those of the first r times mean nothing."""
    return filtered(system.lags, factors - system.mean)


def weights(system: LinearSystem, shape: tuple[int, ...]) -> Factors:
    """The precisions of the innovations, and zero at the first r times. The series axis may be one long."""
    precision = jnp.where(started(shape[1], system.order), jnp.exp(-system.log_variance), 0.0)
    return jnp.broadcast_to(precision, (precision.shape[0], *shape[1:]))


def initial_weights(system: LinearSystem, shape: tuple[int, ...]) -> Factors:
    """The precisions of the first r values, and zero later."""
    precision = jnp.where(started(shape[1], system.order), 0.0, system.initial_sd**-2.0)
    return jnp.broadcast_to(precision, (1, *shape[1:]))


def _log_kernel(system: LinearSystem, factors: Factors) -> Array:
    first = (factors - system.mean)[:, : system.order] / system.initial_sd
    squares = weights(system, factors.shape) * innovations(system, factors) ** 2
    return -0.5 * (squares.sum() + (first**2).sum())


def log_density(system: LinearSystem, factors: Factors) -> Array:
    """The log density of the factors."""
    running = started(factors.shape[1], system.order)
    log_variance = jnp.where(running, system.log_variance, 2 * jnp.log(system.initial_sd))
    repeats = factors.size // log_variance.size
    constant = repeats * log_variance.sum() + factors.size * np.log(2 * np.pi)
    return _log_kernel(system, factors) - 0.5 * constant


def score(system: LinearSystem, factors: Factors) -> Factors:
    """The gradient of the log density in the factors."""
    return jax.grad(_log_kernel, argnums=1)(system, factors)


def simulate(system: LinearSystem, noise: Factors, past: Factors | None = None) -> Factors:
    """Turn standard normal `noise` into factors. `past`, if given, fixes those of the first r or more times."""
    order, n_times = system.order, noise.shape[1]
    mean = jnp.broadcast_to(system.mean, noise.shape)
    start = (system.initial_sd * noise)[:, :order] if past is None else past - mean[:, : past.shape[1]]
    known = start.shape[1]

    def remaining(array: Array) -> Array:
        return array if array.shape[1] == 1 else array[:, known:]

    def time_first(array: Array) -> Array:
        return jnp.broadcast_to(array, (array.shape[0], n_times - known, *array.shape[2:])).swapaxes(0, 1)

    def step(recent: Array, inputs: tuple[Array, list[Array]]) -> tuple[Array, Array]:
        state = inputs[0][:, None]
        for lag, matrices in enumerate(inputs[1]):
            state = state - apply(matrices[:, None], recent[:, order - 1 - lag, None])
        return jnp.concatenate([recent, state], axis=1)[:, 1:], state[:, 0]

    mix = jnp.moveaxis(jnp.linalg.inv(jnp.moveaxis(remaining(system.lags[0]), 4, 2)), 2, 4)
    shocks = apply(mix, jnp.exp(0.5 * remaining(system.log_variance)) * noise[:, known:])
    lags = [time_first(compose(mix, remaining(lag))) for lag in system.lags[1:]]
    later = lax.scan(step, start[:, known - order :], (time_first(shocks), lags))[1]
    return mean + jnp.concatenate([start, later.swapaxes(0, 1)], axis=1)
