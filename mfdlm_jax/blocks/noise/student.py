"""Student-t noise, which needs every cell."""

from dataclasses import dataclass
from typing import Any, ClassVar

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax.scipy.special import gammaln
from jaxtyping import Array, PRNGKeyArray

from mfdlm_jax.blocks import checks
from mfdlm_jax.blocks.base import Parameter, Params, Setting, choose
from mfdlm_jax.blocks.conditionals import draw_scalar
from mfdlm_jax.blocks.frame import Frame
from mfdlm_jax.blocks.noise.gaussian import ScaleAndShape, bracket
from mfdlm_jax.blocks.noise.observations import Cells
from mfdlm_jax.kernels import generator, variates
from mfdlm_jax.kernels.projection import Loadings, Moments, PerCurve, by_outcome, per_curve
from mfdlm_jax.kernels.system import Factors


@dataclass(frozen=True, eq=False)
class StudentNoise(ScaleAndShape):
    """Independent Student-t errors, so that a bad quote moves its curve little. `noise_sd` is their scale.

    Args:
        sd: As in `GaussianNoise`.
        dof: The degrees of freedom: fixed values or a prior, (outcome,). Gamma(2, 0.1) by default.
    """

    dof: Setting = None

    gaussian: ClassVar[bool] = False

    timeless = True

    def __post_init__(self) -> None:
        super().__post_init__()
        checks.within(self.dof, "dof", 0)

    def parameters(self, frame: Frame) -> dict[str, Parameter]:
        shape = (frame.n_outcomes,)
        prior = choose(self.dof, dist.Gamma(2.0, 0.1), "dof", shape)
        return super().parameters(frame) | {"noise_dof": Parameter(("outcome",), shape, prior)}

    def start(self, sd: Array, frame: Frame) -> Params:
        return {"noise_sd": sd, "noise_dof": jnp.full_like(sd, 5.0)}

    @staticmethod
    def _log_density(sd: Array, dof: Array, squares: Array, count: PerCurve) -> PerCurve:
        constant = gammaln((dof + 1) / 2) - gammaln(dof / 2) - 0.5 * jnp.log(np.pi * dof * sd**2)
        tails = jnp.log1p(squares / (dof * sd**2)[None, None, :, None]).sum(3)
        return count * constant[None, None] - 0.5 * (dof + 1)[None, None] * tails

    def log_likelihood(self, value: Any, data: Cells, loadings: Loadings, factors: Factors) -> PerCurve:
        return self._log_density(value[0], value[1], data.residuals(loadings, factors) ** 2, data.count)

    def moments(
        self, key: PRNGKeyArray | None, value: Any, data: Cells, loadings: Loadings, factors: Factors
    ) -> Moments:
        """Each cell is normal given a gamma weight, which is drawn here; without a key it takes its mean."""
        sd, dof = (part[None, None, :, None] for part in value)
        shape, rate = (dof + 1) / 2, (dof + (data.residuals(loadings, factors) / sd) ** 2) / 2
        weights = (shape / rate if key is None else variates.gamma(key, shape, rate)) * per_curve(
            data.seen, data.pattern
        )
        n_series, n_times, n_outcomes, _ = weights.shape
        size = data.basis.shape[2]
        outer = (data.basis[..., None] * data.basis[:, :, None]).reshape(n_outcomes, -1, size**2)
        gram = jnp.einsum("stcm,cmq->cstq", weights, outer).reshape(n_outcomes, -1, size, size)
        pattern = jnp.broadcast_to(
            jnp.arange(n_series * n_times).reshape(n_series, n_times, 1), weights.shape[:3]
        )
        return Moments(gram, pattern, by_outcome(weights * data.values, data.basis), self.scale(value) ** -2)

    def errors(self, key: PRNGKeyArray, value: Any, tau: Array, shape: tuple[int, ...]) -> Array:
        normal_key, weight_key = generator.split(key)
        half = jnp.broadcast_to(value[1][:, None] / 2, shape)
        return super().errors(normal_key, value, tau, shape) * variates.gamma(weight_key, half, half) ** -0.5

    def update(
        self,
        key: PRNGKeyArray,
        params: Params,
        data: Cells,
        loadings: Loadings,
        factors: Factors,
        frame: Frame,
    ) -> Params:
        sd_key, dof_key = generator.split(key)
        (sd, dof), (sd_site, dof_site) = self.replay(params, frame), self.parameters(frame).values()
        squares, count, new = data.residuals(loadings, factors) ** 2, data.count.sum((0, 1)), {}

        def total(sd: Array, dof: Array) -> Array:
            return self._log_density(sd, dof, squares, data.count).sum((0, 1))

        if sd_site.free:
            sd = new["noise_sd"] = draw_scalar(
                sd_key, sd_site.prior, lambda x: total(x, dof), sd, bracket(count, 20)
            )
        if dof_site.free:
            new["noise_dof"] = draw_scalar(
                dof_key, dof_site.prior, lambda x: total(sd, x), dof, bracket(count, 100)
            )
        return new
