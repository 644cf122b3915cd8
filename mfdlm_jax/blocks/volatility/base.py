"""The contract of the variance of the factors' innovations."""

from typing import NamedTuple

import numpyro.distributions as dist
from jaxtyping import Array, PRNGKeyArray

from mfdlm_jax.blocks.base import Block, Params
from mfdlm_jax.blocks.distributions import PrecisionGamma
from mfdlm_jax.blocks.frame import Frame
from mfdlm_jax.kernels.system import Factors


class Shocks(NamedTuple):
    """Innovations e such that `unmix` e has independent elements with these log variances."""

    log_variance: Array
    unmix: Array | None = None


class Volatility(Block):
    """A block that returns the innovations' log variance, in any shape that broadcasts against the factors."""

    def start(self, innovations: Factors, frame: Frame) -> Params:
        """Start values, from rough innovations."""
        return {}

    def update(
        self, key: PRNGKeyArray, params: Params, innovations: Factors, order: int, frame: Frame
    ) -> Params:
        """New values of the sites, given the innovations from time `order` on."""
        return {}

    def refresh(
        self, key: PRNGKeyArray, params: Params, innovations: Factors, order: int, held: Array, frame: Frame
    ) -> Params:
        """The block's paths, redrawn given the innovations and its parameters. If `held`, their first step stays."""
        return {}


def scale_prior(frame: Frame, scale: Array) -> dist.Distribution:
    """The default prior of a standard deviation."""
    return PrecisionGamma(0.001, 0.001) if frame.paper_priors else dist.HalfCauchy(scale)


def mean_squares(innovations: Factors, frame: Frame) -> Array:
    return (innovations**2).mean((0, 1)) + 1e-10 * frame.change[:, None] ** 2
