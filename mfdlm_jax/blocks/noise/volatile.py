"""Noise whose variance changes over time."""

from dataclasses import dataclass
from functools import partial
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpyro
from jax import lax
from jaxtyping import Array, ArrayLike, PRNGKeyArray

from mfdlm_jax.blocks.base import FACTORS, Parameter, Params
from mfdlm_jax.blocks.conditionals import draw_scalar
from mfdlm_jax.blocks.frame import Frame
from mfdlm_jax.blocks.noise.base import Noise
from mfdlm_jax.blocks.volatility.log_variance import LogVarianceProcess
from mfdlm_jax.kernels import generator
from mfdlm_jax.kernels.projection import Loadings, PerCurve
from mfdlm_jax.kernels.slice import slice_sample
from mfdlm_jax.kernels.system import Factors, delay
from mfdlm_jax.kernels.volatility import Process


@dataclass(frozen=True, eq=False)
class VolatileNoise(LogVarianceProcess, Noise):
    """Normal errors whose log variance follows a stationary AR(1) over time, for each outcome.

    `noise_sd` is then exp(level / 2).

    Args:
        level, persistence, sd: As in `StochasticVolatility`, (outcome,).
    """

    prefix: ClassVar[str] = "noise_"
    n_axes: ClassVar[int] = 3
    timeless = True

    def parameters(self, frame: Frame) -> dict[str, Parameter]:
        return super().parameters(frame) | {"noise_sd": Parameter(("outcome",), (frame.n_outcomes,))}

    def __call__(self, frame: Frame) -> Array:
        values, path = self.sample_path(frame)
        numpyro.deterministic("noise_sd", jnp.exp(values[self.names[0]] / 2))
        return jnp.exp(path / 2)

    def typical_change(self, frame: Frame) -> Array:
        return frame.for_noise(frame.change)

    def start(self, sd: Array, frame: Frame) -> Params:
        return self.start_at(2 * jnp.log(sd), frame)

    def update(
        self, key: PRNGKeyArray, params: Params, data: Any, loadings: Loadings, factors: Factors, frame: Frame
    ) -> Params:
        return self.draw(key, params, data.count, self.residual_squares(data, loadings, factors), frame)

    def draw(
        self, key: PRNGKeyArray, params: Params, count: PerCurve, squares: PerCurve, frame: Frame
    ) -> Params:
        """New values of the sites, from each curve's number of cells and sum of squares."""
        path_key, centred_key, weave_key = generator.split(key, 3)
        log_likelihood = partial(_log_likelihood, count, squares)
        process = self.process(params, frame)
        path = _draw_path(path_key, process, params[self.path_name], log_likelihood, count, held=False)
        process = self.update_process(centred_key, params, process, path, frame)

        def interweave(place: int, prior: Any, process: Process, path: Array) -> tuple[Process, Array]:
            """Draw one parameter with the standardised path held, so that the path moves with it."""
            standard = (path - process.level[None, None]) / process.sd[None, None]

            def moved(value: Array) -> tuple[Process, Array]:
                new = process._replace(**{process._fields[place]: value})
                return new, new.level[None, None] + new.sd[None, None] * standard

            def total(value: Array) -> Array:
                return log_likelihood(moved(value)[1]).sum((0, 1))

            return moved(draw_scalar(jax.random.fold_in(weave_key, place), prior, total, process[place], 2.0))

        level, _, sd = (self.parameters(frame)[name] for name in self.names)
        if level.free:
            process, path = interweave(0, level.prior, process, path)
        if sd.free:
            process, path = interweave(2, self.sd_prior(process.persistence, frame), process, path)
        return self.sites_of(process, path, frame)

    def refresh(
        self, key: PRNGKeyArray, params: Params, data: Any, loadings: Loadings, held: Array, frame: Frame
    ) -> Params:
        squares = self.residual_squares(data, loadings, params[FACTORS])
        return self.redraw_path(key, params, data.count, squares, held, frame)

    def redraw_path(
        self, key: PRNGKeyArray, params: Params, count: PerCurve, squares: PerCurve, held: Array, frame: Frame
    ) -> Params:
        log_likelihood = partial(_log_likelihood, count, squares)
        process = self.process(params, frame)
        return {self.path_name: _draw_path(key, process, params[self.path_name], log_likelihood, count, held)}


def _log_likelihood(count: PerCurve, squares: PerCurve, path: PerCurve) -> PerCurve:
    return -0.5 * (count * path + squares * jnp.exp(-path))


def _draw_path(
    key: PRNGKeyArray, process: Process, path: Array, log_likelihood: Any, count: PerCurve, held: ArrayLike
) -> Array:
    """A curve's many points pin its own variance, so alternate times are drawn singly, given their neighbours."""
    level, persistence, sd = (part[None, None] for part in process)
    time = jnp.arange(path.shape[1])[None, :, None]
    # The diagonal of the AR(1) precision, times sd^2: 1 + persistence^2, but 1 at both ends.
    diagonal = 1 + ((time < path.shape[1] - 1).astype(float) - (time == 0)) * persistence**2

    def half(parity: Array, path: Array) -> Array:
        centre = level + persistence * (delay(path - level, 1) + delay(path - level, -1)) / diagonal
        drawn = slice_sample(
            jax.random.fold_in(key, parity),
            lambda h: log_likelihood(h) - 0.5 * diagonal * ((h - centre) / sd) ** 2,
            path,
            8 * (count / 2 + diagonal / sd**2) ** -0.5,
        )
        return jnp.where((time % 2 == parity) & ~(held & (time == 0)), drawn, path)

    return lax.fori_loop(0, 2, half, path)
