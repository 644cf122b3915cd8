"""Independent stationary AR(1) paths: their law, their innovations, and paths seen through them."""

from dataclasses import replace
from itertools import zip_longest

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, PRNGKeyArray

from mfdlm_jax.blocks.conditionals import PIN
from mfdlm_jax.blocks.dynamics.base import diagonal_lag
from mfdlm_jax.blocks.frame import Frame
from mfdlm_jax.kernels import bands
from mfdlm_jax.kernels.smoother import Smoother
from mfdlm_jax.kernels.system import Factors, LinearSystem, delay, score, started


def law_of(ar: Array, sd: Array, mean: Array, frame: Frame) -> LinearSystem:
    """AR(1) paths around `mean`, for each row of `sd` (unit, factor)."""
    frame = replace(frame, n_outcomes=len(sd))
    lags = diagonal_lag(1.0, frame), -diagonal_lag(ar, frame)
    return LinearSystem(lags, 2 * jnp.log(sd)[None, None], mean, (sd * (1 - ar**2) ** -0.5)[None, None])


def whitened(paths: Factors, ar: Array) -> Factors:
    """The innovations of stationary AR(1) paths, the first included."""
    first = ~started(paths.shape[1], 1)
    return jnp.where(first, jnp.sqrt(1 - ar**2)[None, None] * paths, paths - ar[None, None] * delay(paths, 1))


def redrawn(
    key: PRNGKeyArray, law: LinearSystem, seen: LinearSystem, paths: Factors, held: ArrayLike, frame: Frame
) -> Factors:
    """Paths with the prior `law`, whose likelihood is the density of `seen`. If `held`, their first step stays."""
    units = tuple(range(paths.shape[2]))
    both = (bands.outcome_bands(system, paths.shape, units) for system in (law, seen))
    diagonal, *lower = (jnp.add(*pair) for pair in zip_longest(*both, fillvalue=jnp.zeros(())))
    diagonal += jnp.where(held & ~started(frame.n_times, 1), PIN * diagonal, 0.0)
    gaussian = bands.pack_paths([diagonal, *lower], score(law, paths) + score(seen, paths))
    return paths + Smoother(frame.sampling.parallel).draw_paths(key, gaussian, paths.shape)
