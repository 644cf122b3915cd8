"""Sufficient statistics for what enters a linear system linearly: means, AR coefficients, transitions."""

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from mfdlm_jax.kernels.sums import total_of
from mfdlm_jax.kernels.system import (
    Factors,
    LinearSystem,
    delay,
    grouped,
    initial_weights,
    present,
    score,
    weights,
)


def _precision(system: LinearSystem, shape: tuple[int, ...], covariates: Array) -> Array:
    """sum_t X[t]' W[t] X[t]."""
    lagged = [delay(covariates[None], lag)[:, :, None, :, None, None] for lag in range(system.order + 1)]
    terms = (matrices[:, :, :, None] * lagged[lag] for lag, matrices in present(system.lags))
    design = sum(terms, jnp.zeros(()))
    design = design.reshape(*design.shape[:3], -1, design.shape[-1])
    precision = grouped(weights(system, shape), system.width)
    weighted = design * precision[:, :, :, None]
    design = jnp.broadcast_to(design, weighted.shape)
    return jnp.einsum("steag,stebg->gab", weighted, design) * (shape[0] // weighted.shape[0])


def _factored_precision(system: LinearSystem, shape: tuple[int, ...], covariates: Array) -> Array:
    """The same where the matrices are constant, so that the sums over time involve the covariates alone."""
    lags, matrices = zip(*present(system.lags), strict=True)
    rows = jnp.concatenate([delay(covariates[None], lag)[0] for lag in lags], axis=1)
    weight = grouped(jnp.broadcast_to(weights(system, shape), shape), system.width).sum(0)
    products = lax.map(lambda own: (rows.T * own[None]) @ rows, weight.reshape(shape[1], -1).T)
    products = products.reshape(*weight.shape[1:], *(len(lags), covariates.shape[1]) * 2)
    stacked = jnp.stack(matrices)[:, 0, 0]
    total = jnp.einsum("egljmk,leag,mebg->gjakb", products, stacked, stacked)
    return total.reshape(len(total), *(covariates.shape[1] * system.width,) * 2)


def mean_statistics(
    system: LinearSystem, factors: Factors, covariates: Float[Array, "time covariate"]
) -> tuple[Array, Array]:
    """Precision and linear term of coefficients that add covariates[t] @ coefficients to the system's mean.

    Within each group of the system the coefficients run over (covariate, n). They enter innovation t through the
    design X[t] = sum_l covariates[t-l] (x) A[l], a Kronecker product, so their precision is sum_t X[t]' W[t] X[t] plus
    that from the first r values. The linear term is the gradient at zero: minus the covariates times the score.
    """
    width = system.width
    shape = factors.shape
    constant = all(matrices.shape[:2] == (1, 1) for _, matrices in present(system.lags))
    later = (_factored_precision if constant and width > 1 and covariates.shape[1] > 1 else _precision)(
        system, shape, covariates
    )
    first = grouped(initial_weights(system, shape), width)[0, : system.order]
    head = covariates[: system.order]
    initial = jnp.einsum("tj,tk,tag,ab->gjakb", head, head, first, jnp.eye(width))
    linear = -jnp.einsum("tj,stag->gja", covariates, grouped(score(system, factors), width))
    return later + shape[0] * initial.reshape(later.shape), linear.reshape(len(linear), -1)


def ar_coefficients(partial: Float[Array, "lag ..."]) -> Float[Array, "lag ..."]:
    """AR coefficients from partial autocorrelations (Durbin and Levinson); stationary if all lie in (-1, 1)."""
    coefficients = partial[:0]
    for value in partial:
        coefficients = jnp.concatenate([coefficients - value[None] * coefficients[::-1], value[None]])
    return coefficients


def lag_moments(x: Factors, precision: Factors, order: int) -> Float[Array, "lag lag outcome factor"]:
    """Weighted sums of x[t-l] x[t-m] for l and m from 0 to `order`."""

    def products(weight: Array, *lagged: Array) -> Array:
        values = jnp.stack(lagged)
        return (weight[None] * values)[:, None] * values[None]

    return total_of(products, precision, *(delay(x, lag) for lag in range(order + 1)))


def partial_statistics(partial: Array, lag: Array, moments: Array) -> tuple[Array, Array]:
    """Precision and linear term of one partial autocorrelation, in which the AR coefficients are affine.

    They are base + partial[lag] slope, so this is the regression of x[t] - base'(lags) on slope'(lags).
    """
    here = (jnp.arange(len(partial)) == lag)[:, None, None]
    base = ar_coefficients(jnp.where(here, 0.0, partial))
    slope = ar_coefficients(jnp.where(here, 1.0, partial)) - base
    moments_slope = (moments[1:, 1:] * slope[None]).sum(1)
    return (slope * moments_slope).sum(0), (slope * moments[0, 1:] - base * moments_slope).sum(0)


def free_entries(free_width: int, width: int) -> tuple[np.ndarray, np.ndarray]:
    """Rows and columns, within a group of `width`, of the entries of matrices of `free_width`."""
    fold = width // free_width
    row, column, place = np.indices((free_width, free_width, fold)).reshape(3, -1)
    return row * fold + place, column * fold + place


def transition_statistics(x: Factors, precision: Factors, width: int) -> tuple[Array, Array]:
    """Precision (row, group, n, n) and linear term of each row of G in x[t] = G x[t-1] + independent errors.

    These are the likelihood's part of step 3 of the appendix.
    """
    now = grouped(x, width)
    before = grouped(delay(x, 1), width)
    weighted = grouped(precision, width)[:, :, :, None] * before[:, :, None]
    return jnp.einsum("staig,stjg->agij", weighted, before), jnp.einsum("staig,stag->agi", weighted, now)


def coupled_transition_statistics(
    x: Factors, precision: Float[Array, "group n n"], width: int
) -> tuple[Array, Array]:
    """The same for errors with a constant precision matrix, over the free entries of each of its groups.

    Between G[a, i] and G[b, j] the precision is precision[a, b] sum_t x[t-1, i] x[t-1, j].
    """
    now = grouped(x[:, 1:], precision.shape[1])
    before = grouped(x[:, :-1], precision.shape[1])
    rows, columns = free_entries(width, precision.shape[1])
    squares = jnp.einsum("stig,stjg->gij", before, before)
    products = precision @ jnp.einsum("stag,stig->gai", now, before)
    return precision[:, rows][:, :, rows] * squares[:, columns][:, :, columns], products[:, rows, columns]
