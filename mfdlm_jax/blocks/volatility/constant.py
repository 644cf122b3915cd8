"""A constant variance for each factor's innovations."""

from dataclasses import dataclass

import jax.numpy as jnp
from jaxtyping import Array, PRNGKeyArray

from mfdlm_jax.blocks import checks
from mfdlm_jax.blocks.base import PER_SERIES, Parameter, Params, Setting, choose
from mfdlm_jax.blocks.conditionals import draw_scale
from mfdlm_jax.blocks.frame import Frame
from mfdlm_jax.blocks.volatility.base import Volatility, mean_squares, scale_prior
from mfdlm_jax.kernels.system import Factors


@dataclass(frozen=True, eq=False)
class ConstantVolatility(Volatility):
    """One innovation standard deviation for each outcome and factor.

    Args:
        sd: Fixed values or a prior, (outcome, factor). Half-Cauchy on the scale of the data by default.
    """

    sd: Setting = None

    timeless = True

    def __post_init__(self) -> None:
        checks.within(self.sd, "sd", 0)

    def parameters(self, frame: Frame) -> dict[str, Parameter]:
        prior = choose(self.sd, scale_prior(frame, frame.change[:, None]), "sd", frame.shape[2:])
        return {"innovation_sd": Parameter(PER_SERIES, frame.shape[2:], prior, unit=1.0)}

    def __call__(self, frame: Frame) -> Array:
        return 2 * jnp.log(self.sample_parameters(frame)["innovation_sd"])

    def start(self, innovations: Factors, frame: Frame) -> Params:
        return {"innovation_sd": jnp.sqrt(mean_squares(innovations, frame))}

    def update(
        self, key: PRNGKeyArray, params: Params, innovations: Factors, order: int, frame: Frame
    ) -> Params:
        parameter = self.parameters(frame)["innovation_sd"]
        if not parameter.free:
            return {}
        squares, count = (innovations[:, order:] ** 2).sum((0, 1)), frame.n_series * (frame.n_times - order)
        return {"innovation_sd": draw_scale(key, parameter.prior, count, squares, params["innovation_sd"])}
