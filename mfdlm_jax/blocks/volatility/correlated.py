"""Innovations that go together across outcomes, and whose variance changes."""

from dataclasses import dataclass
from typing import ClassVar

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jaxtyping import Array, Float, PRNGKeyArray

from mfdlm_jax.blocks.base import Parameter, Params
from mfdlm_jax.blocks.frame import Frame
from mfdlm_jax.blocks.volatility.base import Shocks
from mfdlm_jax.blocks.volatility.shared import SharedVolatility
from mfdlm_jax.blocks.volatility.wishart import matrix_dims
from mfdlm_jax.kernels import generator, variates
from mfdlm_jax.kernels.matrices import as_matrices
from mfdlm_jax.kernels.system import Factors

_SLOPE = "innovation_slope"


def _unmix(slopes: Float[Array, "factor outcome other"]) -> Float[Array, "outcome other factor"]:
    return jnp.moveaxis(jnp.eye(slopes.shape[1])[None] - jnp.tril(slopes, -1), 0, 2)


@dataclass(frozen=True, eq=False)
class CorrelatedVolatility(SharedVolatility):
    """A `SharedVolatility` for a `LaggedVAR` of related outcomes, whose innovations go together in each factor.

    Each outcome's innovations are regressed on those of the outcomes before it, and what is left has the volatility
    (Cogley and Sargent 2005). So the first outcome's is that of the common shocks. A fit has the coefficients as
    `innovation_slope`; its `innovation_sd` and `log_variance` are those of what is left.

    Args:
        persistence, sd, innovation_sd, burst_sd: As in `SharedVolatility`.
    """

    varying_covariance: ClassVar[bool] = True
    timeless = True

    def _slope_sd(self, frame: Frame) -> Array:
        return (frame.change[:, None] / frame.change[None])[None]

    def parameters(self, frame: Frame) -> dict[str, Parameter]:
        shape, sd = (frame.n_factors, frame.n_outcomes, frame.n_outcomes), self._slope_sd(frame)
        # Only the slopes below the diagonal are used. The others keep their prior, and a fit shows them as zero.
        slopes = Parameter(matrix_dims("factor"), shape, dist.Normal(0.0, sd), signed=True, unit=sd)
        return super().parameters(frame) | {_SLOPE: slopes}

    def __call__(self, frame: Frame) -> Shocks:  # type: ignore[override]
        values, path = self.sample_path(frame)
        return Shocks(self._log_variance(values, path, frame), _unmix(values[_SLOPE])[None, None])

    def start(self, innovations: Factors, frame: Frame) -> Params:
        return super().start(innovations, frame) | {_SLOPE: jnp.zeros(self.parameters(frame)[_SLOPE].shape)}

    def update(
        self, key: PRNGKeyArray, params: Params, innovations: Factors, order: int, frame: Frame
    ) -> Params:
        """Each outcome's slopes are a weighted regression, for each factor; then the volatility of what is left."""
        slope_key, key = generator.split(key)
        seen, weights = innovations[:, order:], jnp.exp(-self.replay(params, frame).log_variance[:, order:])
        squares = jnp.einsum("stck,stik,stjk->kcij", weights, seen, seen)
        earlier = np.tri(frame.n_outcomes, k=-1)[None]
        precision = earlier[..., None] * squares * earlier[..., None, :] + as_matrices(
            self._slope_sd(frame) ** -2.0
        )
        slopes = variates.gaussian(slope_key, precision, earlier * jnp.einsum("kccj->kcj", squares))
        left = jnp.einsum("cjk,stjk->stck", _unmix(slopes), innovations)
        return {_SLOPE: slopes} | super().update(key, params, left, order, frame)

    def report(self, params: Params, frame: Frame) -> Params:
        return {_SLOPE: jnp.tril(params[_SLOPE], -1)}

    def unreport(self, key: PRNGKeyArray, params: Params, frame: Frame) -> Params:
        unused = self._slope_sd(frame) * generator.normal(key, params[_SLOPE].shape)
        return {_SLOPE: params[_SLOPE] + jnp.triu(unused)}
