"""The likelihood of paths that are a stationary AR(1) plus white noise."""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from mfdlm_jax.kernels.system import Factors


def log_likelihood(paths: Factors, ar: Array, sd: Array, transient_sd: Array) -> Array:
    """By the Kalman filter, up to a constant. The parameters and the result are (1, factor)."""

    def step(state: tuple[Array, Array], now: Array) -> tuple[tuple[Array, Array], Array]:
        mean, variance = state
        total, error = variance + transient_sd**2, now - mean
        gain = variance / total
        term = len(now) * jnp.log(total) + (error**2).sum(0, keepdims=True) / total
        return (ar * (mean + gain * error), ar**2 * (1 - gain) * variance + sd**2), term

    steps = paths.swapaxes(0, 1).reshape(paths.shape[1], -1, paths.shape[3])
    return -0.5 * lax.scan(step, (jnp.zeros_like(steps[0]), sd**2 / (1 - ar**2)), steps)[1].sum(0)
