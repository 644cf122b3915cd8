"""The linear Gaussian system by which every dynamics block describes itself.

It is the paper's state equation: a VAR with evolution matrix G has A[0] = I and A[1] = -G.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from mfdlm_jax.kernels.sums import total, total_of
from mfdlm_jax.runtime.hints import once

Factors = Float[Array, "series time outcome factor"]
#: Outcomes that are independent given the others, or None for all outcomes as one state.
Group = tuple[int, ...] | Array | None

#: Up to this width, loops over the entries of a group beat calls to a matrix product.
_NARROW = 8
#: If there is just one group, they do so only up to this width.
_SHORT = 4


class LinearSystem(NamedTuple):
    """A Gaussian law of the factors. With x = factors - mean, from time r on,

        A[0] x[t] + A[1] x[t-1] + ... + A[r] x[t-r] = intercept[t] + e[t],    e[t] ~ N(0, diag(exp(log_variance[t]))),

    and the first r values of x in each series are independent N(0, initial_sd^2).

    Each A has axes (series, time, n, n, group), where series and time may have length one. The state
    (outcome, factor) is reshaped to (n, group), and groups are independent. So n = 1 couples nothing,
    n = outcomes couples the outcomes of each factor, and n = outcomes * factors couples everything. A[0] has
    determinant one, and a later A that is zero may be None.
    The other fields have four axes that broadcast against the factors.
    """

    lags: tuple[Any, ...]
    log_variance: Array
    mean: Array
    initial_sd: Array
    intercept: Array | None = None

    @property
    def order(self) -> int:
        return len(self.lags) - 1

    @property
    def width(self) -> int:
        return self.lags[0].shape[2]


def present(lags: Sequence[Array | None]) -> list[tuple[int, Array]]:
    """The lags that are not None, each with its matrices."""
    return [(lag, matrices) for lag, matrices in enumerate(lags) if matrices is not None]


def delay(array: Array, steps: int) -> Array:
    """Shift along time (axis 1) so that result[t] = array[t - steps], filling with zeros."""
    if steps == 0:
        return array
    padding = [(0, 0, 0)] * array.ndim
    padding[1] = (steps, -steps, 0)
    return lax.pad(array, jnp.zeros((), array.dtype), padding)


def started(n_times: int, order: int) -> Array:
    """Whether each time has an innovation, with the four axes of the factors."""
    return (jnp.arange(n_times) >= order)[None, :, None, None]


def grouped(array: Array, width: int) -> Array:
    """(series, time, outcome, factor) as (series, time, n, group)."""
    return array.reshape(*array.shape[:2], width, -1)


def take_outcomes(array: Array, outcomes: tuple[int, ...] | Array, axis: int = 2) -> Array:
    """Select outcomes, by a slice where that is possible."""
    if isinstance(outcomes, tuple) and outcomes == tuple(range(outcomes[0], outcomes[-1] + 1)):
        return array[(slice(None),) * axis + (slice(outcomes[0], outcomes[-1] + 1),)]
    return jnp.take(array, jnp.asarray(outcomes), axis=axis, mode="clip")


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
    """Multiply the state at each time by (series, time, n, n, group) matrices, or by whole outcomes' rows of them."""
    width = matrices.shape[3]
    state = grouped(x, width)
    if width == 1:
        return x * matrices.reshape(*matrices.shape[:2], *x.shape[2:])
    if matrices.shape[:2] == (1, 1) and (width > _NARROW or (width > _SHORT and state.shape[3] == 1)):
        product = jnp.einsum("ijg,stjg->stig", matrices[0, 0], state)
    else:
        product = (matrices * state[:, :, None]).sum(3)
    return product.reshape(*product.shape[:2], -1, x.shape[3])


def scatter(x: Factors, width: int) -> Float[Array, "group n n"]:
    """The sums over series and time of the outer products within each group."""
    state = grouped(x, width)
    if width > _NARROW:
        return jnp.einsum("stag,stbg->gab", state, state)
    return jnp.moveaxis(total_of(lambda row: row[:, None] * row[None], state), 2, 0)


def compose(left: Array, right: Array) -> Array:
    """The product of two arrays of grouped matrices, of any widths."""
    width = max(left.shape[2], right.shape[2])
    return (widen(left, width)[:, :, :, :, None] * widen(right, width)[:, :, None]).sum(3)


def filtered(lags: Sequence[Array | None], x: Factors) -> Factors:
    """A[0] x[t] + ... + A[r] x[t-r]."""
    terms = [apply(once(matrices), once(delay(x, lag))) for lag, matrices in present(lags)]
    return once(sum(terms[1:], terms[0]))


def innovations(system: LinearSystem, factors: Factors) -> Factors:
    """The e[t] of the system. Those of the first r times mean nothing."""
    errors = filtered(system.lags, factors - system.mean)
    return errors if system.intercept is None else errors - system.intercept


def weights(system: LinearSystem, shape: tuple[int, ...]) -> Factors:
    """The precisions of the innovations, and zero at the first r times. The series axis may be one long."""
    precision = jnp.where(started(shape[1], system.order), jnp.exp(-system.log_variance), 0.0)
    return once(jnp.broadcast_to(precision, (precision.shape[0], *shape[1:])))


def initial_weights(system: LinearSystem, shape: tuple[int, ...]) -> Factors:
    """The precisions of the first r values, and zero later."""
    precision = jnp.where(started(shape[1], system.order), 0.0, system.initial_sd**-2.0)
    return jnp.broadcast_to(precision, (1, *shape[1:]))


def log_density_and_score(
    system: LinearSystem, factors: Factors, group: Group = None
) -> tuple[Array, Factors]:
    """The log density of the factors, and its gradient in those of `group`.

    With innovation precisions W, the gradient at time t is -sum_l A[l]' W e, each term taken at time t + l,
    less x[t] / initial_sd^2 at the first r times.
    """
    centred = factors - system.mean
    errors = innovations(system, factors)
    weighted = once(weights(system, factors.shape) * errors)
    start = centred[:, : system.order]
    weighted_start = initial_weights(system, factors.shape)[:, : system.order] * start
    has_innovation = started(factors.shape[1], system.order)
    log_variance = jnp.where(has_innovation, system.log_variance, 2 * jnp.log(system.initial_sd))
    deviance = total(weighted * errors + log_variance).sum() + (weighted_start * start).sum()

    def own(array: Array) -> Array:
        return array if group is None else take_outcomes(array, group)

    def transposed(matrices: Array) -> Array:
        if system.width == factors.shape[2]:
            return once(apply(own(matrices.swapaxes(2, 3)), weighted))
        return once(own(apply(matrices.swapaxes(2, 3), weighted)))

    terms = [delay(transposed(matrices), -lag) for lag, matrices in present(system.lags)]
    initial = jnp.pad(own(weighted_start), [(0, 0), (0, factors.shape[1] - start.shape[1]), (0, 0), (0, 0)])
    return -0.5 * (deviance + factors.size * np.log(2 * np.pi)), once(-sum(terms, initial))


def log_density(system: LinearSystem, factors: Factors) -> Array:
    return log_density_and_score(system, factors)[0]


def score(system: LinearSystem, factors: Factors) -> Factors:
    return log_density_and_score(system, factors)[1]


def simulate(system: LinearSystem, noise: Factors, past: Factors | None = None) -> Factors:
    """Turn standard normal `noise` into factors. `past`, if given, fixes those of the first r or more times.

    It runs the reduced form x[t] = A[0]^-1 (e[t] - A[1] x[t-1] - ... - A[r] x[t-r]).
    """
    order = system.order
    mean = jnp.broadcast_to(system.mean, noise.shape)
    start = (system.initial_sd * noise)[:, :order] if past is None else past - mean[:, : past.shape[1]]
    known = start.shape[1]

    def remaining(array: Array) -> Array:
        return array if array.shape[1] == 1 else array[:, known:]

    def time_first(array: Array) -> Array:
        return jnp.broadcast_to(array, (len(array), noise.shape[1] - known, *array.shape[2:])).swapaxes(0, 1)

    def step(recent: Array, inputs: tuple[Array, list[Array | None]]) -> tuple[Array, Array]:
        shock, lags = inputs
        state = shock[:, None]
        for lag, matrices in present(lags):
            state = state - apply(matrices[:, None], recent[:, order - 1 - lag, None])
        return jnp.concatenate([recent, state], axis=1)[:, 1:], state[:, 0]

    impact = jnp.moveaxis(jnp.linalg.inv(jnp.moveaxis(remaining(system.lags[0]), 4, 2)), 2, 4)
    errors = jnp.exp(0.5 * remaining(system.log_variance)) * noise[:, known:]
    shocks = apply(impact, errors if system.intercept is None else errors + remaining(system.intercept))
    lags = [None if lag is None else time_first(compose(impact, remaining(lag))) for lag in system.lags[1:]]
    _, later = lax.scan(step, start[:, known - order :], (time_first(shocks), lags))
    return mean + jnp.concatenate([start, later.swapaxes(0, 1)], axis=1)
