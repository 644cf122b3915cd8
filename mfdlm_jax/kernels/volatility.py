"""Stochastic volatility by the auxiliary mixture and interweaving (Kastner and Fruhwirth-Schnatter 2014).

An innovation e has log variance h, a stationary AR(1). Then log e^2 - h is log chi-squared, which ten normals
approximate (Omori, Chib, Shephard and Nakajima 2007); given the component, h is Gaussian. Paths have axes
(series, time, ...) and their parameters the axes after those two.

This is the end of step 4 of the appendix, where level, persistence and sd are xi_0, xi_1 and sigma_H.
"""

import itertools
from functools import partial
from types import ModuleType
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.fft
from jax import lax
from jaxtyping import Array, PRNGKeyArray

from mfdlm_jax.kernels import generator
from mfdlm_jax.kernels.sums import total, total_of
from mfdlm_jax.kernels.system import delay
from mfdlm_jax.kernels.tridiagonal import Tridiagonal
from mfdlm_jax.runtime.hints import once
from mfdlm_jax.runtime.primitives import primitives

WEIGHTS = np.array([0.00609, 0.04775, 0.13057, 0.20674, 0.22715, 0.18842, 0.12047, 0.05591, 0.01575, 0.00115])
MEANS = np.array(
    [1.92677, 1.34744, 0.73504, 0.02266, -0.85173, -1.97278, -3.46788, -5.55246, -8.68384, -14.65]
)
VARIANCES = np.array(
    [0.11265, 0.17788, 0.26768, 0.40611, 0.62699, 0.98583, 1.57469, 2.54498, 4.16591, 7.33342]
)
#: An innovation known exactly gives information 0.5 on its log variance, and an unobserved one gives none.
_INFORMATION = 0.03
#: Waves are local to stretches of about this many times, which costs less than a Fourier transform of the whole path.
_STRETCH = 32


class Process(NamedTuple):
    """h[t] - level = persistence (h[t-1] - level) + sd z[t], started from its stationary law."""

    level: Array
    persistence: Array
    sd: Array

    def shocks(self, path: Array) -> Array:
        """The standard normal z of a path."""
        centred = once(path - self.level[None, None])
        steps = centred - self.persistence[None, None] * once(delay(centred, 1))
        return once(steps * self._step_sd(path.shape[1], -1))

    def path(self, shocks: Array, last: Array | None = None) -> Array:
        """The path with these shocks: from the stationary law, or continuing from `last`."""
        if last is None:
            steps = shocks * self._step_sd(shocks.shape[1], 1)
        else:
            carried = self.persistence[None] * (last - self.level[None])
            steps = (shocks * self.sd[None, None]).at[:, 0].add(carried)
        return once(self.level[None, None] + _autoregress(self.persistence, once(steps)))

    def _step_sd(self, n_times: int, power: int) -> Array:
        """The sd of each step to `power`: the stationary sd at the first time, and `sd` later."""
        first, later = once(((self.sd / jnp.sqrt(1 - self.persistence**2)) ** power, self.sd**power))
        opening = jnp.arange(n_times).reshape(1, -1, *(1,) * self.sd.ndim) == 0
        return jnp.where(opening, first[None, None], later[None, None])

    def informed(self) -> "Process":
        """The process whose precision is this one's plus typical information from an observation at every time.

        A path's shocks under it depend little on the parameters, whether the data identify it well or badly: they are
        centred at low frequencies and non-centred at high ones.

        The root of an AR(1)'s spectral precision is (1 - persistence) / sd at frequency zero and (1 + persistence) / sd
        at the highest. The new parameters make these `low` / sd and `high` / sd.
        """
        gained = _INFORMATION * self.sd**2
        low, high = (jnp.sqrt((1 + sign * self.persistence) ** 2 + gained) for sign in (-1, 1))
        shrink = 2 / (low + high)
        return Process(self.level, *once((self.persistence * shrink**2, self.sd * shrink)))

    def from_informed(self, shocks: Array) -> tuple[Array, Array]:
        """The path that has these shocks under `informed`, and their log density under this process, less 2 pi's.

        The two precisions differ by the information on the diagonal, and by a term at either end. So with c the path
        less its level, its own shocks need not be formed: their squares sum to z'z - information c'c + ends.
        """
        informed = self.informed()
        opening = shocks[:, :1] * lax.rsqrt(1 - informed.persistence**2)[None, None]
        unit = _autoregress(informed.persistence, once(shocks.at[:, :1].set(opening)))
        ends = (informed.persistence**2 - (self.persistence * informed.sd / self.sd) ** 2)[None]
        squares = total(shocks**2 - once(_INFORMATION * informed.sd**2)[None, None] * unit**2)
        squares += (ends * (unit[:, 0] ** 2 + unit[:, -1] ** 2)).sum(0)
        log_jacobian = informed.log_jacobian(*shocks.shape[:2]) - self.log_jacobian(*shocks.shape[:2])
        path = once(self.level[None, None] + informed.sd[None, None] * unit)
        return path, (log_jacobian - squares / 2).sum()

    def log_jacobian(self, n_series: int, n_times: int) -> Array:
        """Log determinant of the map from shocks to paths."""
        return n_series * (n_times * jnp.log(self.sd) - 0.5 * jnp.log1p(-(self.persistence**2)))


def _autoregress(coefficient: Array, steps: Array) -> Array:
    """x[t] = coefficient x[t-1] + steps[t], as a linear solve so that its derivative is one more such loop."""
    return lax.custom_linear_solve(
        lambda x: x - coefficient[None, None] * once(delay(x, 1)),
        steps,
        lambda _, steps: primitives().autoregress(coefficient, steps, reverse=False),
        lambda _, steps: primitives().autoregress(coefficient, steps, reverse=True),
    )


def _stretches(n_times: int) -> tuple[int, int]:
    """Their number and their length. The last may reach beyond the series."""
    n_stretches = -(-n_times // _STRETCH)
    return n_stretches, -(-n_times // n_stretches)


def count_waves(n_times: int, most: int) -> int:
    """As many for each stretch of the series as it has times, or fewer, to keep to `most` in all."""
    n_stretches, length = _stretches(n_times)
    return n_stretches * min(length, most // n_stretches)


def cosine_waves(amplitudes: Array, n_times: int) -> Array:
    """A sum (time, ...) of orthonormal cosines, the slowest ones within each stretch of the series."""
    n_stretches, length = _stretches(n_times)
    count = len(amplitudes) // n_stretches
    cosines = scipy.fft.idct(np.eye(length), axis=0, norm="ortho")[:, :count]

    def by_stretch(matrix: np.ndarray, values: Array) -> Array:
        return np.tile(matrix, (n_stretches, 1, 1)) @ once(values)

    # XLA has fast code for small products, but not for the transposed form that its own derivative would take.
    summed = jax.custom_vjp(partial(by_stretch, cosines))
    summed.defvjp(lambda values: (summed(values), None), lambda _, pull: (by_stretch(cosines.T, pull),))
    waves = summed(amplitudes.reshape(n_stretches, count, -1))
    return waves.reshape(-1, *amplitudes.shape[1:])[:n_times]


class Pseudodata(NamedTuple):
    """Given the mixture components, `value` is h plus normal noise of `precision`, zero where unobserved."""

    value: Array
    precision: Array


def _densities(residual: Array) -> list[Array]:
    """The weighted density of each component but the last, relative to the last.

    That one is the widest and dominates both tails, so the ratios never overflow. They are in single precision, whose
    exponential is four times as fast and whose relative error of 1e-5 no number of draws could show.
    """
    square = -0.5 / VARIANCES
    linear = MEANS / VARIANCES
    constant = np.log(WEIGHTS) - 0.5 * np.log(VARIANCES) - 0.5 * MEANS * linear
    terms = np.array([part[:-1] - part[-1] for part in (square, linear, constant)], np.float32).T
    single = once(residual.astype(jnp.float32))
    return [once(jnp.exp((a * single + b) * single + c)) for a, b, c in terms]


def draw_components(key: PRNGKeyArray, log_squares: Array, path: Array, observed: Array) -> Pseudodata:
    """Draw the mixture component of each log squared innovation, by inverting its distribution function."""
    cumulative = list(itertools.accumulate(_densities((log_squares - path).ravel())))
    threshold = once(once(jax.random.uniform(key, (path.size,), jnp.float32)) * (cumulative[-1] + 1))

    def lookup(table: np.ndarray) -> Array:
        value = jnp.full(threshold.shape, table[0], jnp.float32)
        for below, entry in zip(cumulative, table[1:], strict=True):
            value = jnp.where(below < threshold, np.float32(entry), value)
        return once(value).astype(path.dtype).reshape(path.shape)

    return Pseudodata(*once((log_squares - lookup(MEANS), jnp.where(observed, lookup(1 / VARIANCES), 0.0))))


def log_correction(squares: Array, log_squares: Array, new: Array, old: Array, observed: Array) -> Array:
    """The Metropolis log ratio (series, ...) that makes a path drawn under the mixture exact.

    It is the change in log N(e; 0, exp(h)) - log mixture(log e^2 - h). The mixture is written as its last
    component times the sum of all components relative to that one.
    """

    def parts(path: Array) -> tuple[Array, Array]:
        residual = once(log_squares - path)
        log_exact = -0.5 * (path + squares * once(jnp.exp(-path)))
        log_exact_over_last = once(log_exact + (residual - MEANS[-1]) ** 2 * (0.5 / VARIANCES[-1]))
        return log_exact_over_last, once(sum(_densities(residual.ravel()), jnp.float32(1)))

    new_part, new_mixture = parts(new)
    old_part, old_mixture = parts(old)
    mixtures = once(jnp.log(old_mixture / new_mixture)).reshape(new.shape)
    return once(jnp.where(observed, new_part - old_part + mixtures, 0.0)).sum(1)


def conditional(process: Process, data: Pseudodata) -> Tridiagonal:
    """The Gaussian of h - level given the pseudodata; its batch is the series and the parameter axes.

    Times sd^2, the prior precision has 1 + persistence^2 on the diagonal, 1 at its two ends, and -persistence
    beside it. A series of one time has 1 - persistence^2.
    """
    n_times = data.value.shape[1]
    level, persistence, sd = (part[None, None] for part in process)
    time = jnp.arange(n_times).reshape(1, -1, *(1,) * process.level.ndim)
    interior = (time < n_times - 1).astype(float) - (time == 0)
    diagonal = data.precision + (1 + interior * persistence**2) / sd**2
    lower = jnp.broadcast_to(jnp.where(time > 0, -persistence / sd**2, 0.0), diagonal.shape)
    linear = data.precision * (data.value - level)
    diagonal, lower, linear = (x.swapaxes(0, 1).reshape(n_times, 1, -1) for x in (diagonal, lower, linear))
    return Tridiagonal(diagonal[:, None], lower, linear[..., None])


def log_marginal(process: Process, data: Pseudodata, solver: ModuleType) -> Array:
    """The log likelihood of the persistence and sd given the pseudodata, with the paths integrated out."""
    n_series, n_times, *rest = data.value.shape
    partition = solver.log_partition(conditional(process, data)).reshape(n_series, *rest).sum(0)
    return partition - process.log_jacobian(n_series, n_times)


def draw_path(key: PRNGKeyArray, process: Process, data: Pseudodata, solver: ModuleType) -> Array:
    """Draw whole paths given the pseudodata."""
    gaussian = conditional(process, data)
    n_series, n_times, *rest = data.value.shape
    centred = solver.draw(gaussian, generator.normal(key, gaussian.linear.shape))
    return process.level[None, None] + centred.reshape(n_times, n_series, *rest).swapaxes(0, 1)


def interweave(
    key: PRNGKeyArray,
    process: Process,
    path: Array,
    data: Pseudodata,
    level_prior: tuple[Array, Array],
    sd_scale: Array,
) -> tuple[Process, Array]:
    """Redraw level and sd with (h - level) / sd held: a regression of the pseudodata on that path.

    The level has a normal prior with mean and sd `level_prior`. The sd is half-normal with `sd_scale`, so it
    is drawn on the whole line and its sign passed to the path.

    With z that path, value - old level = a + sd z + noise. The sd is drawn with the intercept a integrated out,
    and then a given the sd.
    """
    prior_mean, prior_sd = level_prior
    centre, scale = once((process.level, 1 / process.sd))

    def products(precision: Array, value: Array, state: Array) -> list[Array]:
        z = (state - centre) * scale
        y = value - centre
        return [precision * term for term in (1.0, z, z**2, y, z * y)]

    level_precision, sum_z, sum_zz, sum_y, sum_zy = total_of(products, data.precision, data.value, path)
    level_precision += prior_sd**-2
    level_linear = sum_y + (prior_mean - process.level) / prior_sd**2
    sd_precision = sum_zz + sd_scale**-2 - sum_z**2 / level_precision
    sd_linear = sum_zy - sum_z * level_linear / level_precision
    noise = generator.normal(key, (2, *level_precision.shape))
    sd = sd_linear / sd_precision + noise[0] / jnp.sqrt(sd_precision)
    level_mean = process.level + (level_linear - sum_z * sd) / level_precision
    level = level_mean + noise[1] / jnp.sqrt(level_precision)
    level, sd, stretch = once((level, jnp.abs(sd), sd * scale))
    path = level[None, None] + stretch[None, None] * (path - centre[None, None])
    return Process(level, process.persistence, sd), once(path)
