"""A Gibbs pass over the factors, one set of times after another, for systems whose smoother would be too dear.

The smoother costs the cube of (states times lags). But times that share no innovation are independent given the
rest, so every m-th time can be drawn at once. That mixes well wherever the curves show their factors clearly.
"""

import itertools

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, PRNGKeyArray

from mfdlm_jax.kernels import generator
from mfdlm_jax.kernels.matrices import as_matrices, invert
from mfdlm_jax.kernels.smoother import Evidence, across_outcomes
from mfdlm_jax.kernels.system import (
    Factors,
    LinearSystem,
    delay,
    initial_weights,
    present,
    score,
    weights,
    widen,
)


def _spacing(system: LinearSystem) -> int:
    """The smallest m above one that divides no difference of two lags."""
    gaps = {b - a for (a, _), (b, _) in itertools.combinations(present(system.lags), 2)}
    return next(m for m in itertools.count(2) if all(gap % m for gap in gaps))


def _own_precision(system: LinearSystem, shape: tuple[int, ...]) -> Array:
    """The prior precision (series, time, n, n) of each time's state given all others: sum_l A[l]' W[t + l] A[l]."""
    size = shape[2] * shape[3]
    precision = weights(system, shape).reshape(-1, shape[1], size)
    rows = jnp.concatenate([widen(matrices, size)[0, 0, :, :, 0] for _, matrices in present(system.lags)])
    later = jnp.concatenate([delay(precision, -lag) for lag, _ in present(system.lags)], axis=2)
    total = later @ (rows[:, :, None] * rows[:, None]).reshape(len(rows), -1)
    return total.reshape(-1, shape[1], size, size) + as_matrices(
        initial_weights(system, shape).reshape(1, -1, size)
    )


def draw(key: PRNGKeyArray, system: LinearSystem, evidence: Evidence, factors: Factors) -> Factors:
    """New factors. The system's matrices may not vary over time; `evidence` is that at `factors`."""
    n_series, n_times = factors.shape[:2]
    precision = _own_precision(system, factors.shape) + across_outcomes(evidence.precision)[:, :, 0]
    size = precision.shape[-1]
    precision = jnp.broadcast_to(precision, (n_series, n_times, size, size)).reshape(-1, size, size)
    covariance, root, _ = invert(jnp.moveaxis(precision, 0, 2))
    shocks = (root * generator.normal(key, (size, 1, len(precision)))).sum(0)
    spacing = _spacing(system)

    def visit(phase: Array, departure: Factors) -> Factors:
        gradient = score(system, factors + departure) + evidence.score_after(departure)
        step = (covariance * gradient.reshape(-1, size).T[None]).sum(1) + shocks
        chosen = (jnp.arange(n_times) % spacing == phase)[None, :, None, None]
        return departure + jnp.where(chosen, step.T.reshape(factors.shape), 0.0)

    return factors + lax.fori_loop(0, spacing, visit, jnp.zeros_like(factors))
