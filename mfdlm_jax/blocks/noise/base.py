"""Observation noise that is Gaussian and independent along tau, so that projected data suffice."""

from dataclasses import dataclass
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
from jax import lax
from jaxtyping import Array, PRNGKeyArray

from mfdlm_jax.blocks import checks
from mfdlm_jax.blocks.base import Block, Frame, Parameter, Params, Setting, choose
from mfdlm_jax.blocks.conditionals import draw_scalar, draw_scale
from mfdlm_jax.blocks.noise.observations import project
from mfdlm_jax.blocks.volatility.base import scale_prior
from mfdlm_jax.blocks.volatility.log_variance import LogVarianceProcess
from mfdlm_jax.kernels import generator
from mfdlm_jax.kernels.projection import Loadings, Moments, PerCurve, Projection, residual_squares
from mfdlm_jax.kernels.slice import slice_sample
from mfdlm_jax.kernels.system import Factors, delay


class Noise(Block):
    """A block that returns the noise's standard deviation, in a shape that broadcasts to (series, time, outcome).

    The methods take that return value as `value`. Blocks with other laws override them.
    """

    #: Whether the factors can be integrated out exactly.
    gaussian: ClassVar[bool] = True
    #: Turns curves and a basis into the `data` of the methods below.
    prepare: ClassVar[Any] = staticmethod(project)

    def scale(self, value: Any) -> PerCurve:
        """The scale of the noise, with three axes."""
        return jnp.reshape(value, (1,) * (3 - jnp.ndim(value)) + jnp.shape(value))

    def log_likelihood(self, value: Any, data: Any, loadings: Loadings, factors: Factors) -> PerCurve:
        """The log density of each curve's observed cells."""
        variance = self.scale(value) ** 2
        return -0.5 * (
            data.count * jnp.log(2 * np.pi * variance) + residual_squares(data, loadings, factors) / variance
        )

    def moments(
        self, key: PRNGKeyArray | None, value: Any, data: Any, loadings: Loadings, factors: Factors
    ) -> Moments:
        """The likelihood in Gaussian form. A block that is not `gaussian` draws auxiliary weights with `key`."""
        return Moments(data.gram, data.pattern, data.linear, self.scale(value) ** -2)

    def errors(self, key: PRNGKeyArray, value: Any, tau: Array, shape: tuple[int, ...]) -> Array:
        """Simulate noise (series, time, outcome, point) at the sorted points `tau`."""
        return self.scale(value)[..., None] * generator.normal(key, shape)

    def start(self, sd: Array, frame: Frame) -> Params:
        """Start values, from each outcome's residual standard deviation."""
        return {"noise_sd": sd}

    def update(
        self, key: PRNGKeyArray, params: Params, data: Any, loadings: Loadings, factors: Factors, frame: Frame
    ) -> Params:
        """New values of the sites, given the curves."""
        return {}


@dataclass(frozen=True, eq=False)
class GaussianNoise(Noise):
    """Independent normal errors with one standard deviation for each outcome.

    Args:
        sd: Fixed values or a prior, (outcome,). Half-Cauchy on the scale of the data by default.
    """

    sd: Setting = None

    def __post_init__(self) -> None:
        checks.within(self.sd, "sd", 0)

    def parameters(self, frame: Frame) -> dict[str, Parameter]:
        shape = (frame.n_outcomes,)
        return {
            "noise_sd": Parameter(
                ("outcome",), shape, choose(self.sd, scale_prior(frame, frame.change), "sd", shape)
            )
        }

    def __call__(self, frame: Frame) -> Any:
        return self.sample_parameters(frame)["noise_sd"]

    def update(
        self, key: PRNGKeyArray, params: Params, data: Any, loadings: Loadings, factors: Factors, frame: Frame
    ) -> Params:
        parameter = self.parameters(frame)["noise_sd"]
        if not parameter.free:
            return {}
        squares = residual_squares(data, loadings, factors).sum((0, 1))
        return {
            "noise_sd": draw_scale(key, parameter.prior, data.count.sum((0, 1)), squares, params["noise_sd"])
        }


@dataclass(frozen=True, eq=False)
class VolatileNoise(LogVarianceProcess, Noise):
    """Normal errors whose log variance follows a stationary AR(1) over time, for each outcome.

    `noise_sd` is then exp(level / 2).

    Args:
        level, persistence, sd: As in `StochasticVolatility`, (outcome,).
    """

    prefix: ClassVar[str] = "noise_"
    n_axes: ClassVar[int] = 3

    def parameters(self, frame: Frame) -> dict[str, Parameter]:
        return super().parameters(frame) | {"noise_sd": Parameter(("outcome",), (frame.n_outcomes,))}

    def __call__(self, frame: Frame) -> Array:
        process, path = self.sample_path(frame)
        numpyro.deterministic("noise_sd", jnp.exp(process.level / 2))
        return jnp.exp(path / 2)

    def start(self, sd: Array, frame: Frame) -> Params:
        return self.start_at(2 * jnp.log(sd), frame)

    def update(
        self,
        key: PRNGKeyArray,
        params: Params,
        data: Projection,
        loadings: Loadings,
        factors: Factors,
        frame: Frame,
    ) -> Params:
        path_key, centred_key, weave_key = generator.split(key, 3)
        process, squares = self.process(params, frame), residual_squares(data, loadings, factors)
        level, persistence, sd = (part[None, None] for part in process)
        time = jnp.arange(frame.n_times)[None, :, None]
        own = 1 + ((time < frame.n_times - 1).astype(float) - (time == 0)) * persistence**2

        def log_likelihood(path: Array) -> Array:
            return -0.5 * (data.count * path + squares * jnp.exp(-path))

        # A curve's many points pin its own variance, so alternate times are drawn singly, given their neighbours.
        def half(parity: Array, path: Array) -> Array:
            centre = level + persistence * (delay(path - level, 1) + delay(path - level, -1)) / own
            drawn = slice_sample(
                jax.random.fold_in(path_key, parity),
                lambda h: log_likelihood(h) - 0.5 * own * ((h - centre) / sd) ** 2,
                path,
                8 * (data.count / 2 + own / sd**2) ** -0.5,
            )
            return jnp.where(time % 2 == parity, drawn, path)

        path = lax.fori_loop(0, 2, half, params[self.path_name])
        process = self.update_process(centred_key, params, process, path, frame)
        for place, name in ((0, "level"), (2, "sd")):
            parameter = self.parameters(frame)[self.names[place]]
            if parameter.free:
                standard = (path - process.level[None, None]) / process.sd[None, None]

                def moved(
                    value: Array, name: str = name, process: Any = process, standard: Array = standard
                ) -> Array:
                    new = process._replace(**{name: value})
                    return new.level[None, None] + new.sd[None, None] * standard

                value = draw_scalar(
                    jax.random.fold_in(weave_key, place),
                    parameter.prior if name == "level" else self.sd_prior(process.persistence, frame),
                    lambda value, moved=moved: log_likelihood(moved(value)).sum((0, 1)),  # type: ignore[misc]
                    process[place],
                    2.0,
                )
                process, path = process._replace(**{name: value}), moved(value)
        return self.sites_of(process, path, frame)
