"""Independent normal noise, which is the paper's."""

from dataclasses import dataclass
from functools import partial
from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, PRNGKeyArray

from mfdlm_jax.blocks import checks
from mfdlm_jax.blocks.base import Parameter, Params, Setting, choose
from mfdlm_jax.blocks.conditionals import draw_scale
from mfdlm_jax.blocks.distributions import PrecisionGamma
from mfdlm_jax.blocks.frame import Frame
from mfdlm_jax.blocks.noise.base import Noise
from mfdlm_jax.blocks.volatility.base import scale_prior
from mfdlm_jax.kernels.projection import Loadings, PerCurve
from mfdlm_jax.kernels.system import Factors

#: Counts cannot tell an overdispersion of 1% from none, and a prior that reached down to zero would trap the chain.
_OVERDISPERSION = partial(PrecisionGamma, 1.0, 0.02**2)


@dataclass(frozen=True, eq=False)
class GaussianNoise(Noise):
    """Independent normal errors with one standard deviation for each outcome.

    Args:
        sd: Fixed values or a prior, (outcome,). Half-Cauchy on the scale of the data by default; for counts, an
            exponential prior on the precision, with mean 1 / 0.02^2.
    """

    sd: Setting = None

    timeless = True

    def __post_init__(self) -> None:
        checks.within(self.sd, "sd", 0)

    def parameters(self, frame: Frame) -> dict[str, Parameter]:
        shape = (frame.n_outcomes,)
        default = _OVERDISPERSION() if frame.counts else scale_prior(frame, frame.for_noise(frame.change))
        return {"noise_sd": Parameter(("outcome",), shape, choose(self.sd, default, "sd", shape))}

    def __call__(self, frame: Frame) -> Any:
        return self.sample_parameters(frame)["noise_sd"]

    def update(
        self, key: PRNGKeyArray, params: Params, data: Any, loadings: Loadings, factors: Factors, frame: Frame
    ) -> Params:
        return self.draw(key, params, data.count, self.residual_squares(data, loadings, factors), frame)

    def draw(
        self, key: PRNGKeyArray, params: Params, count: PerCurve, squares: PerCurve, frame: Frame
    ) -> Params:
        """New values of the sites, from each curve's number of cells and sum of squares."""
        site = self.parameters(frame)["noise_sd"]
        if not site.free:
            return {}
        return {
            "noise_sd": draw_scale(
                key, site.prior, count.sum((0, 1)), squares.sum((0, 1)), params["noise_sd"]
            )
        }


def bracket(count: Array, size: float) -> Array:
    """A slice bracket some times wider than the posterior that `count` cells give."""
    return jnp.minimum(size / jnp.sqrt(count), 6.0)
