"""The prior precision of the factors, band by band, and its packing into block-tridiagonal form.

Band l holds the blocks P[t, t-l]. For the system A[0] x[t] + ... + A[r] x[t-r] = e[t] with innovation
precisions W, it is the sum over m of A[m]' W A[m+l], taken at time t + m.
"""

from collections.abc import Callable, Sequence

import jax.numpy as jnp
from jaxtyping import Array

from mfdlm_jax.kernels.matrices import as_matrices
from mfdlm_jax.kernels.system import LinearSystem, delay, grouped, initial_weights, take_outcomes, weights
from mfdlm_jax.kernels.tridiagonal import Tridiagonal
from mfdlm_jax.runtime.hints import once


def _bands(lags: Sequence[Array], product: Callable[[Array, Array], Array]) -> list[Array]:
    bands = []
    for band in range(len(lags)):
        terms = [delay(product(lags[m], lags[m + band]), -m) for m in range(len(lags) - band)]
        bands.append(once(sum(terms[1:], terms[0])))
    return bands


def group_bands(system: LinearSystem, shape: tuple[int, ...]) -> list[Array]:
    """The bands (series, time, group, n, n) of each independent group of states."""
    precision = grouped(weights(system, shape), system.width)

    def product(left: Array, right: Array) -> Array:
        if system.width == 1:
            return (left * right * precision[:, :, None])[:, :, 0, 0, :, None, None]
        weighted = jnp.moveaxis(left * precision[:, :, :, None], 4, 2)
        return weighted.mT @ jnp.moveaxis(right, 4, 2)

    bands = _bands(system.lags, product)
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
    precision, initial = weights(system, shape), take_outcomes(initial_weights(system, shape), outcomes)
    if system.width == 1:
        own = take_outcomes(precision, outcomes)
        lags = [take_outcomes(lag.reshape(*lag.shape[:2], *shape[2:]), outcomes) for lag in system.lags]
        bands = _bands(lags, lambda left, right: left * right * own)
    elif system.width == n_outcomes:

        def diagonal(left: Array, right: Array) -> Array:
            return (once(take_outcomes(left * right, outcomes, 3)) * precision[:, :, :, None]).sum(2)

        bands = _bands(system.lags, diagonal)
    else:
        flat = precision.reshape(*precision.shape[:2], 1, -1, 1)
        columns = [lag.reshape(*lag.shape[:3], n_outcomes, n_factors).swapaxes(2, 3) for lag in system.lags]
        lags = [take_outcomes(lag, outcomes) for lag in columns]
        bands, initial = _bands(lags, lambda left, right: (left * flat).mT @ right), as_matrices(initial)
    bands[0] += initial
    return bands


def pack(bands: Sequence[Array], linear: Array) -> Tridiagonal:
    """Bands (series or 1, time, batch, n[, n]) and a linear term (series, time, batch, n) as one Gaussian.

    The first band is full; the others may be diagonals. Series share a factorisation if no band has a series
    axis. With r > 1 further bands, r consecutive times make one block.
    """
    series, n_times, _, size = linear.shape
    distinct = max(band.shape[0] for band in bands)
    bands = [jnp.broadcast_to(band, (distinct, n_times, *band.shape[2:])) for band in bands]
    if len(bands) == 1:
        bands.append(jnp.zeros(bands[0].shape[:-1]))
    diagonal, lower = (bands[0], bands[1]) if len(bands) == 2 else _merge_times(bands)
    blocks = diagonal.shape[1]
    padding = blocks * diagonal.shape[-1] // size - n_times
    linear = once(jnp.pad(linear, [(0, 0), (0, padding), (0, 0), (0, 0)]))
    linear = linear.reshape(distinct, series // distinct, blocks, -1, *linear.shape[2:])
    linear = linear.transpose(2, 3, 5, 0, 4, 1).reshape(blocks, diagonal.shape[-1], -1, series // distinct)

    def batch_last(band: Array) -> Array:
        moved = jnp.moveaxis(band, (0, 2), (-2, -1))
        return moved.reshape(*moved.shape[:-2], -1)

    return Tridiagonal(batch_last(diagonal), batch_last(lower), linear)


def unpack(states: Array, shape: tuple[int, ...]) -> Array:
    """The inverse of `pack` for a vector of `shape` (series, time, batch, n)."""
    series, n_times, batch, size = shape
    split = states.reshape(-1, size, states.shape[2] // batch, batch, states.shape[3])
    return split.transpose(2, 4, 0, 3, 1).reshape(series, -1, batch, size)[:, :n_times]


def _merge_times(bands: Sequence[Array]) -> tuple[Array, Array]:
    order, n_times, size = len(bands) - 1, bands[0].shape[1], bands[0].shape[-1]
    extra = -n_times % order
    full = [band if band.ndim == 5 else as_matrices(band) for band in bands]
    full = [jnp.pad(band, [(0, 0), (0, extra), (0, 0), (0, 0), (0, 0)]) for band in full]
    # The padding times are independent standard normals, which change neither draws nor the partition.
    full[0] += (jnp.arange(n_times + extra) >= n_times)[None, :, None, None, None] * jnp.eye(size)[
        None, None, None
    ]

    def block(row: int, column: int) -> Array:
        if row < column:
            return block(column, row).mT
        return (
            full[row - column][:, row::order]
            if row - column <= order
            else jnp.zeros_like(full[0][:, ::order])
        )

    steps = range(order)
    diagonal = jnp.block([[block(i, j) for j in steps] for i in steps])
    return diagonal, jnp.block([[block(i, j - order) for j in steps] for i in steps])
