"""The scale and persistence of errors that only counts show, drawn with the errors all but integrated out.

Where counts are few the errors are mostly draws from their prior, and given those its parameters could hardly move. So
the errors are standardised by their posterior under a normal approximation of the counts, and follow the parameters.
The density of those is then the approximate one with the errors integrated out, times the approximation's own error.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, PRNGKeyArray

from mfdlm_jax.blocks.base import Parameter, Params
from mfdlm_jax.blocks.conditionals import log_prior
from mfdlm_jax.blocks.frame import Frame
from mfdlm_jax.blocks.noise.base import Likelihood
from mfdlm_jax.blocks.noise.observations import Cells
from mfdlm_jax.blocks.noise.profiles import Profiles
from mfdlm_jax.kernels.langevin import scoring_steps
from mfdlm_jax.kernels.smoother import Smoother
from mfdlm_jax.kernels.system import delay
from mfdlm_jax.kernels.tridiagonal import Tridiagonal
from mfdlm_jax.runtime.hints import once

_STEPS, _FREQUENCIES = 3, 12


class _Paths(NamedTuple):
    """A normal law of the cells, by the `diagonal` and `lower` bands of its precision and its `linear` term.

    Cells without a `lower` band are independent.
    """

    diagonal: Array
    lower: Any
    linear: Array

    def log_partition(self, parallel: bool) -> Array:
        """For each outcome."""
        if self.lower is None:
            return 0.5 * (self.linear**2 / self.diagonal - jnp.log(self.diagonal)).sum((0, 1, 3))
        diagonal, lower, linear = (band.swapaxes(0, 1).reshape(band.shape[1], 1, -1) for band in self)
        each = Smoother(parallel).solver.log_partition(
            Tridiagonal(diagonal[:, None], lower, linear[..., None])
        )
        return each.reshape(-1, *self.linear.shape[2:]).sum((0, 2))

    def conditionals(self) -> tuple[Array, Array, Array]:
        """Given the next, e[t] is normal with mean centre - gain e[t+1]. Returns those two and its sd."""
        if self.lower is None:
            return self.linear / self.diagonal, jnp.zeros(()), lax.rsqrt(self.diagonal)

        def step(
            before: tuple[Array, Array], now: tuple[Array, ...]
        ) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
            (variance, centre), (diagonal, lower, linear) = before, now
            variance = 1 / (diagonal - lower**2 * variance)
            return ((variance, variance * (linear - lower * centre)),) * 2

        zeros = jnp.zeros_like(self.linear[:, 0])
        found = lax.scan(step, (zeros, zeros), tuple(band.swapaxes(0, 1) for band in self))[1]
        variance, centre = (part.swapaxes(0, 1) for part in found)
        return centre, variance * delay(self.lower, -1), jnp.sqrt(variance)

    def standardised(self, errors: Array) -> Array:
        centre, gain, sd = self.conditionals()
        return (errors - centre + gain * delay(errors, -1)) / sd

    def errors(self, standard: Array) -> Array:
        centre, gain, sd = self.conditionals()
        if self.lower is None:
            return centre + sd * standard

        def step(after: Array, now: tuple[Array, Array]) -> tuple[Array, Array]:
            return (now[0] - now[1] * after,) * 2

        steps = (centre + sd * standard).swapaxes(0, 1), gain.swapaxes(0, 1)
        return lax.scan(step, jnp.zeros_like(sd[:, 0]), steps, reverse=True)[1].swapaxes(0, 1)


def redraw(
    key: PRNGKeyArray,
    params: Params,
    law: Callable[[Params], tuple[Array, Array, Array]],
    sd: Parameter,
    profiles: Profiles,
    data: Cells,
    residuals: Array,
    seen: Likelihood,
    frame: Frame,
) -> tuple[Params, Array]:
    """Scoring steps of x, which holds each outcome's log `sd` and then the amplitudes of its profiles.

    Args:
        law: From parameters to each cell's innovation precision and carry, and each outcome's sum of the logs of
            those precisions.
    """
    waves, of_scale, of_persistence = profiles.designs(data.tau, frame)
    ends = np.cumsum([1, *map(len, waves.values())])
    prior = np.concatenate([[1.0], *waves.values()])
    first = [(0, 0), (0, 0), (1, 0)]
    of_scale, of_persistence = jnp.pad(of_scale, first, constant_values=1.0), jnp.pad(of_persistence, first)

    def sites(x: Array) -> Params:
        log_sd, *amplitudes = jnp.split(x, ends[:-1], axis=1)
        return dict(zip(waves, amplitudes, strict=True)) | {"noise_sd": jnp.exp(log_sd[:, 0])}

    def posterior(x: Array) -> tuple[_Paths, Array]:
        precision, carry, log_determinant = law(params | sites(x))
        precision = jnp.broadcast_to(precision, residuals.shape)
        if not profiles.persistent:
            return _Paths(precision + seen.precision, None, seen.linear), log_determinant
        diagonal = precision + delay(carry**2 * precision, -1) + seen.precision
        return _Paths(diagonal, -carry * precision, seen.linear), log_determinant

    def log_density(x: Array) -> Array:
        own = log_prior(sd.prior, jnp.exp(x[:, 0])) + x[:, 0] - 0.5 * (prior[None] * x**2)[:, 1:].sum(1)
        paths, log_determinant = posterior(x)
        approximate = own + 0.5 * log_determinant + paths.log_partition(frame.sampling.parallel)
        return approximate + seen.log_correction(paths.errors(standard))

    def information(x: Array) -> Array:
        """Whittle's: each frequency gives half the squared gradient of the log spectrum of errors plus noise."""
        edges = np.linspace(0, 1, _FREQUENCIES + 1) ** 2
        cosine = np.cos(np.pi * np.maximum(edges[1:] + edges[:-1], 2 / frame.n_times) / 2)[None, None]
        log_sd = (of_scale * x[:, None]).sum(2)
        r = jnp.tanh((of_persistence * x[:, None]).sum(2) + profiles.fixed)[..., None]
        denominator = 1 + r**2 - 2 * r * cosine
        signal = (jnp.exp(2 * log_sd) * seen.precision.mean((0, 1)))[..., None]
        weight = (
            2
            * frame.n_series
            * frame.n_times
            * np.diff(edges)[None, None]
            * (signal / (signal + denominator)) ** 2
        )
        slope = (cosine - r) * (1 - r**2) / denominator
        own, cross, other = ((weight * slope**power).sum(2, keepdims=True) for power in range(3))
        total = (own * of_scale + cross * of_persistence).mT @ of_scale
        return total + (cross * of_scale + other * of_persistence).mT @ of_persistence + np.diag(prior)[None]

    start = jnp.concatenate([jnp.log(params["noise_sd"])[:, None], *(params[name] for name in waves)], axis=1)
    standard = once(posterior(start)[0].standardised(residuals))
    drawn = scoring_steps(key, log_density, information, start, _STEPS)
    return sites(drawn), posterior(drawn)[0].errors(standard)
