"""The prior precision of the factors, band by band, and its packing into block-tridiagonal form.

Band l holds the blocks P[t, t-l]. For the system A[0] x[t] + ... + A[r] x[t-r] = e[t] with innovation
precisions W, it is the sum over m of A[m]' W A[m+l], taken at time t + m.
"""

import itertools
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
from jaxtyping import Array

from mfdlm_jax.kernels.matrices import as_matrices
from mfdlm_jax.kernels.system import (
    LinearSystem,
    delay,
    grouped,
    initial_weights,
    present,
    started,
    take_outcomes,
    weights,
)
from mfdlm_jax.kernels.tridiagonal import Tridiagonal
from mfdlm_jax.runtime.hints import once


def _precisions(system: LinearSystem, shape: tuple[int, ...]) -> Array:
    """The diagonal of W. If it is constant its time axis is one long, so that A'WA is formed once for all times."""
    if system.log_variance.shape[1] > 1:
        return weights(system, shape)
    return jnp.broadcast_to(jnp.exp(-system.log_variance), (len(system.log_variance), 1, *shape[2:]))


def _bands(lags: Sequence[Array], product: Callable[[Array, Array], Array], n_times: int) -> list[Array]:
    """The bands, where `product(A[m], A[m+l])` is A[m]' W A[m+l] in the caller's layout."""
    terms: list[list[Array]] = [[] for _ in lags]
    for (m, left), (n, right) in itertools.combinations_with_replacement(present(lags), 2):
        term = product(left, right)
        has_innovation = started(n_times, len(lags) - 1).reshape(1, n_times, *(1,) * (term.ndim - 2))
        terms[n - m].append(delay(jnp.where(has_innovation, term, 0.0), -m))
    return [once(sum(band[1:], band[0])) if band else jnp.zeros_like(terms[0][0]) for band in terms]


def group_bands(system: LinearSystem, shape: tuple[int, ...]) -> list[Array]:
    """The bands (series, time, group, n, n) of each independent group of states."""
    precision = grouped(_precisions(system, shape), system.width)

    def product(left: Array, right: Array) -> Array:
        if system.width == 1:
            return (left * right * precision[:, :, None])[:, :, 0, 0, :, None, None]
        weighted = jnp.moveaxis(left * precision[:, :, :, None], 4, 2)
        return weighted.mT @ jnp.moveaxis(right, 4, 2)

    bands = _bands(system.lags, product, shape[1])
    bands[0] += as_matrices(grouped(initial_weights(system, shape), system.width).mT)
    return bands


def outcome_bands(
    system: LinearSystem, shape: tuple[int, ...], outcomes: tuple[int, ...] | Array
) -> list[Array]:
    """The bands of each of `outcomes`, given the factors of all other outcomes.

    They have axes (series, time, outcome, factor) where the system does not couple factors, being then
    diagonal, and (series, time, outcome, factor, factor) where it does.
    """
    n_outcomes, n_factors = shape[2:]
    precision = _precisions(system, shape)
    initial = take_outcomes(initial_weights(system, shape), outcomes)
    if system.width == 1:  # Nothing is coupled.
        own = take_outcomes(precision, outcomes)
        lags = jax.tree.map(
            lambda lag: take_outcomes(lag.reshape(*lag.shape[:2], *shape[2:]), outcomes), system.lags
        )
        bands = _bands(lags, lambda left, right: left * right * own, shape[1])
    elif system.width == n_outcomes:  # The outcomes of each factor are coupled.

        def diagonal(left: Array, right: Array) -> Array:
            return (once(take_outcomes(left * right, outcomes, 3)) * precision[:, :, :, None]).sum(2)

        bands = _bands(system.lags, diagonal, shape[1])
    else:  # Everything is coupled.
        flat = precision.reshape(*precision.shape[:2], 1, -1, 1)

        def columns(lag: Array) -> Array:
            return take_outcomes(lag.reshape(*lag.shape[:3], n_outcomes, n_factors).swapaxes(2, 3), outcomes)

        lags = jax.tree.map(columns, system.lags)
        bands = _bands(lags, lambda left, right: (left * flat).mT @ right, shape[1])
        initial = as_matrices(initial)
    bands[0] += initial
    return bands


def pack(bands: Sequence[Array], linear: Array) -> Tridiagonal:
    """Bands (series or 1, time, batch, n[, n]) and a linear term (series, time, batch, n) as one Gaussian.

    The first band is full; the others may be diagonals. Series share a factorisation if no band has a series
    axis. With r > 1 further bands, r consecutive times make one block.
    """
    series, n_times, _, size = linear.shape
    n_distinct = max(band.shape[0] for band in bands)
    n_shared = series // n_distinct
    bands = [jnp.broadcast_to(band, (n_distinct, n_times, *band.shape[2:])) for band in bands]
    if len(bands) == 1:
        bands.append(jnp.zeros(bands[0].shape[:-1]))
    diagonal, lower = bands if len(bands) == 2 else _merge_times(bands)
    _, n_blocks, _, _, block_size = diagonal.shape
    padding = n_blocks * block_size // size - n_times
    linear = once(jnp.pad(linear, [(0, 0), (0, padding), (0, 0), (0, 0)]))
    # (distinct, shared, block, time in block, batch, n) to (block, time in block * n, distinct * batch, shared).
    linear = linear.reshape(n_distinct, n_shared, n_blocks, -1, *linear.shape[2:])
    linear = linear.transpose(2, 3, 5, 0, 4, 1).reshape(n_blocks, block_size, -1, n_shared)

    def batch_last(band: Array) -> Array:
        moved = jnp.moveaxis(band, (0, 2), (-2, -1))
        return moved.reshape(*moved.shape[:-2], -1)

    return Tridiagonal(batch_last(diagonal), batch_last(lower), linear)


def pack_paths(bands: Sequence[Array], linear: Array) -> Tridiagonal:
    """`pack` for paths that nothing couples, each a Gaussian of its own. All arrays have the factors' axes."""
    diagonal, *lower, linear = (part.reshape(*part.shape[:2], -1, 1) for part in (*bands, linear))
    return pack([diagonal[..., None], *lower], linear)


def unpack(states: Array, shape: tuple[int, ...]) -> Array:
    """The inverse of `pack` for a vector of `shape` (series, time, batch, n)."""
    series, n_times, batch, size = shape
    split = states.reshape(-1, size, states.shape[2] // batch, batch, states.shape[3])
    return split.transpose(2, 4, 0, 3, 1).reshape(series, -1, batch, size)[:, :n_times]


def _merge_times(bands: Sequence[Array]) -> tuple[Array, Array]:
    """The diagonal and lower blocks of a precision of r + 1 bands, when r consecutive times make one block.

    Times added to fill the last block are independent standard normals, which change neither draws nor the partition.
    """
    order = len(bands) - 1
    _, n_times, _, _, size = bands[0].shape
    extra = -n_times % order
    full = [band if band.ndim == 5 else as_matrices(band) for band in bands]
    full = [jnp.pad(band, [(0, 0), (0, extra), (0, 0), (0, 0), (0, 0)]) for band in full]
    added = jnp.arange(n_times + extra) >= n_times
    full[0] += added[None, :, None, None, None] * jnp.eye(size)[None, None, None]

    def block(row: int, column: int) -> Array:
        if row < column:
            return block(column, row).mT
        lag = row - column
        return full[lag][:, row::order] if lag <= order else jnp.zeros_like(full[0][:, ::order])

    diagonal = jnp.block([[block(i, j) for j in range(order)] for i in range(order)])
    lower = jnp.block([[block(i, j - order) for j in range(order)] for i in range(order)])
    return diagonal, lower
