"""The contract of observation noise. As it stands it is normal and independent, so projected data suffice."""

from typing import Any, ClassVar

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray

from mfdlm_jax.blocks.base import Block, Params
from mfdlm_jax.blocks.frame import Frame
from mfdlm_jax.blocks.noise.observations import project
from mfdlm_jax.kernels import generator
from mfdlm_jax.kernels.projection import Loadings, Moments, PerCurve, residual_squares
from mfdlm_jax.kernels.system import Factors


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

    def correlation_length(self, params: Params) -> Any:
        """For noise whose correlation along tau is exp(-distance / length), that length of each outcome."""
        return None

    def residual_squares(self, data: Any, loadings: Loadings, factors: Factors) -> PerCurve:
        """Each curve's sum of squared residuals. `data.count` has the number of cells in it."""
        return residual_squares(data, loadings, factors)

    def log_likelihood(self, value: Any, data: Any, loadings: Loadings, factors: Factors) -> PerCurve:
        """The log density of each curve's observed cells."""
        variance = self.scale(value) ** 2
        squares = self.residual_squares(data, loadings, factors)
        return -0.5 * (data.count * jnp.log(2 * np.pi * variance) + squares / variance)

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

    def refresh(
        self, key: PRNGKeyArray, params: Params, data: Any, loadings: Loadings, held: Array, frame: Frame
    ) -> Params:
        """The block's paths, redrawn given the curves and its parameters. If `held`, their first step stays."""
        return {}
