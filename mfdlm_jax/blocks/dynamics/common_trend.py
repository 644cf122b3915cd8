"""The common trend model (section 4.1.1 of the paper)."""

from dataclasses import dataclass, field, replace
from typing import Any, Self

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jaxtyping import Array, PRNGKeyArray

from mfdlm_jax.blocks import checks
from mfdlm_jax.blocks.base import PER_SERIES, Parameter, Params, Setting, choose
from mfdlm_jax.blocks.conditionals import draw_location
from mfdlm_jax.blocks.distributions import Either
from mfdlm_jax.blocks.dynamics.ar import AR
from mfdlm_jax.blocks.dynamics.trends import Drift
from mfdlm_jax.blocks.frame import Frame
from mfdlm_jax.blocks.volatility.base import Shocks
from mfdlm_jax.data import Curves
from mfdlm_jax.errors import InputError
from mfdlm_jax.kernels import generator
from mfdlm_jax.kernels.sums import total_of
from mfdlm_jax.kernels.system import Factors, delay, filtered
from mfdlm_jax.runtime.hints import once

#: Slopes that the model does not use have this prior scale. They touch no data; being small, like the slopes of
#: the last linked factors, they let a linked and an unlinked factor change places.
_DORMANT = 0.2


@dataclass(frozen=True, eq=False)
class CommonTrend(AR):
    """Each outcome's factor is `gamma` times the reference outcome's, plus an AR(order) error.

    In a fit, `gamma` is zero for the reference outcome and for factors that are not linked.

    Args:
        order: The number of lags of the errors.
        linked: How many of the smoothest factors have a slope; all by default.
        reference: The name or place of the reference outcome; the first by default.
        gamma: Fixed slopes (outcome, factor), or their prior.
        ar, mean, volatility: As in `AR`, but there is no mean by default.
        trend: A `Drift` or a `LocalSlope`. The reference's factors and the errors are then random walks with it.
    """

    linked: int | None = field(default=None, kw_only=True)
    reference: int | str = field(default=0, kw_only=True)
    gamma: Setting = field(default=None, kw_only=True)
    mean: Setting = field(default=False, kw_only=True)
    trend: Drift | None = field(default=None, kw_only=True)  # type: ignore[misc]

    timeless = True
    links_outcomes = True

    def __post_init__(self) -> None:
        if self.trend is not None:
            if self.order != 1 or not (self.ar is None or np.array_equal(self.ar, 1)):  # type: ignore[arg-type]
                raise InputError("With a trend the errors are random walks. Leave out order and ar.")
            object.__setattr__(self, "ar", 1.0)
        super().__post_init__()
        checks.within(self.gamma, "gamma")
        if self.linked is not None:
            checks.whole(self.linked, "linked (--linked)", 0)
        if not isinstance(self.reference, str):
            checks.whole(self.reference, "reference", 0)

    @property
    def fewest_factors(self) -> int:
        return self.linked or 1

    def resolve(self, data: Curves) -> Self:
        if len(data.outcomes) < 2:
            raise InputError(
                "A common trend links outcomes, but the data have only one. "
                "Give at least two, or use mf.AR() (--dynamics ar)."
            )
        places = {name: place for place, name in enumerate(data.outcomes)} | {
            p: p for p in range(len(data.outcomes))
        }
        if self.reference not in places:
            raise InputError(
                f"The reference {self.reference!r} is not among the outcomes {list(data.outcomes)}."
            )
        return replace(super().resolve(data), reference=places[self.reference])

    def groups(self, frame: Frame) -> tuple[tuple[int, ...], ...]:
        return (int(self.reference),), tuple(c for c in range(frame.n_outcomes) if c != self.reference)

    def used(self, frame: Frame) -> np.ndarray:
        """Which (outcome, factor) have a slope."""
        linked = frame.n_factors if self.linked is None else self.linked
        return (np.arange(frame.n_outcomes) != self.reference)[:, None] & (
            np.arange(frame.n_factors) < linked
        )

    def _unit(self, frame: Frame) -> Array:
        return (frame.spread / frame.spread[int(self.reference)])[:, None]

    def _slope_prior(self, frame: Frame) -> dist.Distribution | np.ndarray:
        default = dist.Normal(0.0, 1e4 if frame.paper_priors else self._unit(frame))
        return choose(self.gamma, default, "gamma", frame.shape[2:])

    def _dormant_prior(self, frame: Frame) -> dist.Distribution:
        prior = self._slope_prior(frame)
        return dist.Normal(0.0, _DORMANT * self._unit(frame)) if self.gamma is None else prior

    def parameters(self, frame: Frame) -> dict[str, Parameter]:
        prior, used = self._slope_prior(frame), self.used(frame)
        prior = (
            Either(used, prior, self._dormant_prior(frame))
            if isinstance(prior, dist.Distribution)
            else prior * used
        )
        slope = Parameter(PER_SERIES, used.shape, prior, True, int(self.reference), self._unit(frame))
        return super().parameters(frame) | {"gamma": slope}

    def report(self, params: Params, frame: Frame) -> Params:
        return {"gamma": jnp.where(self.used(frame), self.current(params, frame)["gamma"], 0.0)}

    def unreport(self, key: PRNGKeyArray, params: Params, frame: Frame) -> Params:
        slope = self.parameters(frame)["gamma"]
        # Slopes that touch no data keep their prior.
        return (
            {"gamma": jnp.where(self.used(frame), params["gamma"], slope.prior.sample(key))}
            if slope.free
            else {}
        )

    def exposure(self, values: Params) -> Array:
        """When the reference's factor enters each outcome, with the factors' four axes."""
        return jnp.ones((1, 1, 1, 1))

    def trend_steps(self, params: Params, frame: Frame) -> Array:
        own = super().trend_steps(params, frame)
        return own + self.report(params, frame)["gamma"][None, None] * self._reference(own)

    def _reference(self, centred: Factors) -> Factors:
        return centred[:, :, int(self.reference), None]

    def lag_matrices(self, values: Params, frame: Frame) -> list[Any]:
        slopes = (values["gamma"] * self.used(frame))[None, None] * self.exposure(values)
        identity = jnp.eye(frame.n_outcomes)[None, None, :, :, None]
        column = identity[:, :, int(self.reference), None]

        def errors(lag: int) -> Array:
            return identity - (slopes if slopes.shape[1] == 1 else delay(slopes, lag))[:, :, :, None] * column

        own = (
            -value[None, None, :, None] * errors(lag + 1)
            for lag, value in enumerate(self.coefficients(values))
        )
        return [errors(0), *own]

    def start_coefficients(self, centred: Factors, frame: Frame) -> Params:
        return super().start_coefficients(centred, frame) | {"gamma": jnp.zeros(frame.shape[2:])}

    def update_coefficients(
        self, key: PRNGKeyArray, values: Params, centred: Factors, shocks: Shocks, frame: Frame
    ) -> Params:
        slope_key, ar_key = generator.split(key)
        common = once(jnp.broadcast_to(self.exposure(values) * self._reference(centred), centred.shape))
        prior, used, new = self._slope_prior(frame), self.used(frame), {}
        if isinstance(prior, dist.Distribution):
            whiten, intercept = AR.lag_matrices(self, values, frame), jnp.zeros(())
            if self.trend is not None:
                whiten, intercept = self.trend.steps(values, shocks, frame).law(whiten, frame)
            precision, linear = total_of(
                lambda weight, x, y: (used * weight * x * x, used * weight * x * y),
                self.precision(shocks, frame),
                filtered(whiten, common),
                filtered(whiten, centred) - intercept,
            )
            if self.gamma is None:
                prior = dist.Normal(0.0, jnp.where(used, prior.scale, self._dormant_prior(frame).scale))
            new["gamma"] = draw_location(slope_key, prior, precision, linear, values["gamma"])
        errors = once(centred - ((values | new)["gamma"] * used)[None, None] * common)
        return new | super().update_coefficients(ar_key, values, errors, shocks, frame)
