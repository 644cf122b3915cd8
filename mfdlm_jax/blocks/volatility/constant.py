"""A constant variance for each factor's innovations."""

from dataclasses import dataclass

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jaxtyping import Array, PRNGKeyArray

from mfdlm_jax.blocks import checks
from mfdlm_jax.blocks.base import PER_SERIES, Parameter, Params, Setting, choose
from mfdlm_jax.blocks.conditionals import draw_scale
from mfdlm_jax.blocks.frame import Frame
from mfdlm_jax.blocks.volatility.base import Volatility, mean_squares, scale_prior
from mfdlm_jax.kernels.system import Factors

#: Beforehand this many factors, and at most half, are expected in the slab.
_EXPECTED_IN_USE = 3
#: The median of the slab over the data's changes, and the sds of the log of spike and slab.
_SLAB, _LOG_SDS = 0.3, (0.7, 1.2)


def _spike_and_slab(frame: Frame) -> dist.Distribution:
    """Two log-normals. The spike is too small to matter, but not zero, from where a factor could never come back."""
    share = min(_EXPECTED_IN_USE / frame.n_factors, 0.5)
    medians = jnp.stack([frame.domain.spare * frame.change, _SLAB * frame.change], axis=1)
    logs = jnp.broadcast_to(jnp.log(medians)[:, None], (*frame.shape[2:], 2))
    parts = dist.LogNormal(logs, np.broadcast_to(_LOG_SDS, logs.shape))
    return dist.MixtureSameFamily(dist.Categorical(np.array([1 - share, share])), parts, validate_args=False)


@dataclass(frozen=True, eq=False)
class ConstantVolatility(Volatility):
    """One innovation standard deviation for each outcome and factor.

    Args:
        sd: Fixed values or a prior, (outcome, factor). Half-Cauchy on the scale of the data by default, and a
            spike and a slab under `ShrunkLoadings`.
    """

    sd: Setting = None

    timeless = True

    def __post_init__(self) -> None:
        checks.within(self.sd, "sd", 0)

    def parameters(self, frame: Frame) -> dict[str, Parameter]:
        shrunk = frame.domain.spare is not None and not frame.paper_priors
        default = _spike_and_slab(frame) if shrunk else scale_prior(frame, frame.change[:, None])
        prior = choose(self.sd, default, "sd", frame.shape[2:])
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
