"""Independent normal noise, which is the paper's, and the base of noise that adds one parameter to it."""

from dataclasses import dataclass
from typing import Any, ClassVar

import jax.numpy as jnp
from jaxtyping import Array, PRNGKeyArray

from mfdlm_jax.blocks import checks
from mfdlm_jax.blocks.base import Parameter, Params, Setting, choose
from mfdlm_jax.blocks.conditionals import draw_scale
from mfdlm_jax.blocks.frame import Frame
from mfdlm_jax.blocks.noise.base import Noise
from mfdlm_jax.blocks.noise.observations import gather_cells
from mfdlm_jax.blocks.volatility.base import scale_prior
from mfdlm_jax.kernels.projection import Loadings, PerCurve
from mfdlm_jax.kernels.system import Factors


@dataclass(frozen=True, eq=False)
class GaussianNoise(Noise):
    """Independent normal errors with one standard deviation for each outcome.

    Args:
        sd: Fixed values or a prior, (outcome,). Half-Cauchy on the scale of the data by default.
    """

    sd: Setting = None

    timeless = True

    def __post_init__(self) -> None:
        checks.within(self.sd, "sd", 0)

    def parameters(self, frame: Frame) -> dict[str, Parameter]:
        shape = (frame.n_outcomes,)
        prior = choose(self.sd, scale_prior(frame, frame.change), "sd", shape)
        return {"noise_sd": Parameter(("outcome",), shape, prior)}

    def __call__(self, frame: Frame) -> Any:
        return self.sample_parameters(frame)["noise_sd"]

    def update(
        self, key: PRNGKeyArray, params: Params, data: Any, loadings: Loadings, factors: Factors, frame: Frame
    ) -> Params:
        parameter = self.parameters(frame)["noise_sd"]
        if not parameter.free:
            return {}
        squares = self.residual_squares(data, loadings, factors).sum((0, 1))
        return {
            "noise_sd": draw_scale(key, parameter.prior, data.count.sum((0, 1)), squares, params["noise_sd"])
        }


@dataclass(frozen=True, eq=False)
class ScaleAndShape(GaussianNoise):
    """Noise that returns its scale and one more parameter for each outcome, and reads every cell."""

    prepare: ClassVar[Any] = staticmethod(gather_cells)

    def __call__(self, frame: Frame) -> tuple[Array, ...]:
        return tuple(self.sample_parameters(frame).values())

    def scale(self, value: Any) -> PerCurve:
        return value[0][None, None]


def bracket(count: Array, size: float) -> Array:
    """A slice bracket some times wider than the posterior that `count` cells give."""
    return jnp.minimum(size / jnp.sqrt(count), 6.0)
