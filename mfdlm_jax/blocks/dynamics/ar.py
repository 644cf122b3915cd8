"""Independent autoregressions of any order."""

from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
import numpyro
import numpyro.distributions as dist
from jax import lax
from jaxtyping import Array, PRNGKeyArray

from mfdlm_jax.blocks import checks
from mfdlm_jax.blocks.base import PER_SERIES, Parameter, Params, Setting, choose
from mfdlm_jax.blocks.conditionals import draw_location
from mfdlm_jax.blocks.dynamics.autoregressive import Autoregressive
from mfdlm_jax.blocks.dynamics.base import diagonal_lag
from mfdlm_jax.blocks.frame import Frame
from mfdlm_jax.blocks.volatility.base import Shocks
from mfdlm_jax.blocks.volatility.wishart import Wishart
from mfdlm_jax.errors import InputError
from mfdlm_jax.kernels.regression import ar_coefficients, lag_moments, partial_statistics
from mfdlm_jax.kernels.system import Factors, started
from mfdlm_jax.runtime.hints import once

_PARTIAL = "partial_autocorrelation"


@dataclass(frozen=True, eq=False)
class AR(Autoregressive):
    """Each factor of each outcome is a stationary AR(order); order 0 is white noise.

    Args:
        order: The number of lags.
        ar: Fixed coefficients (lag, outcome, factor), or a prior within (-1, 1) for the partial autocorrelations,
            which for order 1 are the coefficients. Uniform by default.
        mean: True to estimate a mean for each factor, False for none, a fixed value, or a prior.
        volatility: `ConstantVolatility` (the default) or `StochasticVolatility`.
    """

    order: int = 1  # type: ignore[misc]
    ar: Setting = field(default=None, kw_only=True)
    mean: Setting = field(default=True, kw_only=True)

    timeless = True

    def __post_init__(self) -> None:
        super().__post_init__()
        checks.whole(self.order, "order", 0)
        checks.within(self.ar, "ar", *((-1, 1) if isinstance(self.ar, dist.Distribution) else ()))
        if isinstance(self.volatility, Wishart) and (self.order > 0 or type(self) is not AR):
            raise InputError(
                f"{type(self).__name__} has independent innovations, so it cannot take a Wishart covariance. "
                'For autoregressions with correlated innovations use mf.VAR("diagonal", volatility=mf.Wishart()).'
            )

    @property
    def free_ar(self) -> bool:
        return self.order > 0 and (self.ar is None or isinstance(self.ar, dist.Distribution))

    def parameters(self, frame: Frame) -> dict[str, Parameter]:
        parameters = super().parameters(frame)
        dims, shape = ("lag", *PER_SERIES), (self.order, *frame.shape[2:])
        if self.order == 0:
            return parameters
        setting = self.ar
        if not self.free_ar and jnp.shape(jnp.asarray(setting)) == (self.order,):
            setting = [[[value]] for value in setting]  # type: ignore[union-attr]
        prior = choose(setting, dist.Uniform(-1.0, 1.0), "ar", shape)
        if not self.free_ar:
            return parameters | {"ar": Parameter(dims, shape, prior)}
        partial = Parameter(dims, shape, prior, unit=1.0, judged="hidden")
        return parameters | {_PARTIAL: partial, "ar": Parameter(dims, shape)}

    def sample_coefficients(self, frame: Frame) -> Params:
        values = self.sample_parameters(frame)
        if self.free_ar:
            numpyro.deterministic("ar", self.coefficients(values))
        return values

    def coefficients(self, values: Params) -> list[Array] | Array:
        """The AR coefficients, lag by lag."""
        return ar_coefficients(values[_PARTIAL]) if self.free_ar else values.get("ar", [])

    def lag_matrices(self, values: Params, frame: Frame) -> list[Any]:
        return [
            diagonal_lag(1.0, frame),
            *(-diagonal_lag(value, frame) for value in self.coefficients(values)),
        ]

    def start_coefficients(self, centred: Factors, frame: Frame) -> Params:
        if not self.free_ar:
            return {}
        first = (centred[:, 1:] * centred[:, :-1]).sum((0, 1)) / ((centred**2).sum((0, 1)) + 1e-300)
        return {_PARTIAL: jnp.zeros((self.order, *first.shape)).at[0].set(jnp.clip(first, -0.99, 0.99))}

    def precision(self, shocks: Shocks, frame: Frame) -> Array:
        """The precisions of the innovations, zero at the times that have none."""
        return once(jnp.where(started(frame.n_times, self.n_lags), jnp.exp(-shocks.log_variance), 0.0))

    def update_coefficients(
        self, key: PRNGKeyArray, values: Params, centred: Factors, shocks: Shocks, frame: Frame
    ) -> Params:
        if not self.free_ar:
            return {}
        prior = self.parameters(frame)[_PARTIAL].prior
        moments = lag_moments(centred, self.precision(shocks, frame), self.order)

        def visit(lag: Array, partial: Array) -> Array:
            # Drawing at the full shape lets the prior differ from lag to lag; one lag of the result is kept.
            statistics = (
                jnp.broadcast_to(part, partial.shape) for part in partial_statistics(partial, lag, moments)
            )
            drawn = draw_location(jax.random.fold_in(key, lag), prior, *statistics, partial)  # type: ignore[call-arg]
            return partial.at[lag].set(drawn[lag])

        return {_PARTIAL: lax.fori_loop(0, self.order, visit, values[_PARTIAL])}
