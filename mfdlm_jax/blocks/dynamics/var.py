"""Vector autoregressions, with a known or unknown evolution matrix."""

from dataclasses import dataclass, field
from typing import Any

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jaxtyping import Array, PRNGKeyArray

from mfdlm_jax.blocks import checks
from mfdlm_jax.blocks.base import PER_SERIES, Parameter, Params, Setting, choose
from mfdlm_jax.blocks.conditionals import normal_moments
from mfdlm_jax.blocks.dynamics.autoregressive import Autoregressive
from mfdlm_jax.blocks.dynamics.base import diagonal_lag
from mfdlm_jax.blocks.frame import Frame
from mfdlm_jax.blocks.volatility.base import Shocks
from mfdlm_jax.blocks.volatility.wishart import matrix_dims
from mfdlm_jax.errors import InputError
from mfdlm_jax.kernels import regression, variates
from mfdlm_jax.kernels.matrices import as_matrices
from mfdlm_jax.kernels.system import Factors, started, widen


@dataclass(frozen=True, eq=False)
class VAR(Autoregressive):
    """factors[t] - mean = G (factors[t-1] - mean) + innovation. G need not be stationary.

    Args:
        structure: Which entries of G are free. "diagonal": G is (outcome, factor). "factor": each factor depends
            on its own past in all outcomes, and G is (factor, outcome, outcome). "full": G is square over
            (outcome, factor).
        transition: A fixed G or a prior for its entries.
        transitions: A known G for each time, along a first axis; entry t leads into time t. Forecasts need
            entries past the data.
        mean: True to estimate a mean for each factor, False for none, a fixed value, or a prior.
        volatility: `ConstantVolatility` (the default), `StochasticVolatility` or `Wishart`.
    """

    structure: str = "factor"
    transition: Setting = field(default=None, kw_only=True)
    transitions: Setting = field(default=None, kw_only=True)
    mean: Setting = field(default=True, kw_only=True)

    timeless = True

    def __post_init__(self) -> None:
        super().__post_init__()
        checks.one_of(self.structure, "structure", ("diagonal", "factor", "full"))
        checks.within(self.transition, "transition")
        checks.within(self.transitions, "transitions")
        if self.transitions is not None and (self.transition is not None or np.ndim(self.transitions) == 0):  # type: ignore[arg-type]
            raise InputError("transitions is an array with a known G for each time, and excludes transition.")

    def reads_clock(self) -> bool:
        return super().reads_clock() or self.transitions is not None

    def width(self, frame: Frame) -> int:
        widths = {"diagonal": 1, "factor": frame.n_outcomes, "full": frame.n_outcomes * frame.n_factors}
        return widths[self.structure]

    def _shape(self, frame: Frame) -> tuple[int, ...]:
        width = self.width(frame)
        return (
            frame.shape[2:]
            if self.structure == "diagonal"
            else (frame.n_outcomes * frame.n_factors // width, width, width)
        )

    def parameters(self, frame: Frame) -> dict[str, Parameter]:
        if self.transitions is not None:
            return super().parameters(frame)
        shape, diagonal = self._shape(frame), self.structure == "diagonal"
        scale = jnp.repeat(frame.spread, max(self.width(frame) // frame.n_outcomes, 1))
        cross = jnp.where(jnp.eye(len(scale)), 1.0, 0.5 * scale[:, None] / scale[None])
        default = dist.Normal(0.0, 1e4 if frame.paper_priors else 1.0 if diagonal else cross)
        prior = choose(self.transition, default, "transition", shape)
        dims = PER_SERIES if diagonal else matrix_dims(self.structure)
        parameter = Parameter(dims, shape, prior, signed=not diagonal, unit=1.0 if diagonal else None)
        return super().parameters(frame) | {"transition": parameter}

    def _grouped(self, matrices: Array) -> Array:
        """G with a leading axis, as (leading, n, n, group)."""
        return (
            matrices.reshape(len(matrices), 1, 1, -1)
            if self.structure == "diagonal"
            else jnp.moveaxis(matrices, 1, 3)
        )

    def lag_matrices(self, values: Params, frame: Frame) -> list[Any]:
        if self.transitions is None:
            return [diagonal_lag(1.0, frame), -self._grouped(values["transition"][None])[None]]
        known, shape = np.asarray(self.transitions, float), self._shape(frame)
        if len(known) < frame.n_times:
            raise InputError(
                f"transitions has {len(known)} entries, but {frame.n_times} times need one. Extend it."
            )
        checks.broadcasts(known.shape[1:], "Each of transitions", shape)
        known = known[: frame.n_times].reshape(
            frame.n_times, *(1,) * (len(shape) + 1 - known.ndim), *known.shape[1:]
        )
        return [
            diagonal_lag(1.0, frame),
            -self._grouped(jnp.broadcast_to(known, (frame.n_times, *shape)))[None],
        ]

    def start_coefficients(self, centred: Factors, frame: Frame) -> Params:
        own = (centred[:, 1:] * centred[:, :-1]).sum((0, 1)) / ((centred**2).sum((0, 1)) + 1e-300)
        matrices = jnp.moveaxis(widen(own.reshape(1, 1, -1), self.width(frame)), 2, 0)
        return {"transition": own if self.structure == "diagonal" else matrices}

    def update_coefficients(
        self, key: PRNGKeyArray, values: Params, centred: Factors, shocks: Shocks, frame: Frame
    ) -> Params:
        parameter, width = self.parameters(frame).get("transition"), self.width(frame)
        moments = parameter and normal_moments(parameter.prior, parameter.shape)
        if not moments:
            return {}
        mean, prior = (self._grouped(part[None])[0] for part in moments)
        if shocks.unmix is None:
            weights = jnp.where(started(frame.n_times, 1), jnp.exp(-shocks.log_variance), 0.0)
            precision, linear = regression.transition_statistics(centred, weights, width)
            precision += as_matrices(prior.mT)
            drawn = variates.gaussian(key, precision, linear + (prior * mean).mT).mT
        else:
            size = max(width, shocks.unmix.shape[2])
            root = jnp.moveaxis(widen(shocks.unmix[0, 0], size), 2, 0)
            root *= jnp.exp(-0.5 * shocks.log_variance).reshape(size, -1).T[:, :, None]
            precision, linear = regression.coupled_transition_statistics(centred, root.mT @ root, width)
            prior, mean = (part.reshape(-1, len(root)).T for part in (prior, mean))
            drawn = variates.gaussian(key, precision + as_matrices(prior), linear + prior * mean)
            drawn = drawn.T.reshape(width, width, -1)
        return {
            "transition": drawn.reshape(frame.shape[2:])
            if self.structure == "diagonal"
            else jnp.moveaxis(drawn, 2, 0)
        }
