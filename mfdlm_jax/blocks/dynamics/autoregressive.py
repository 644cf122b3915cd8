"""What the built-in dynamics share: lag matrices, an optional mean and a volatility block."""

from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpyro.distributions as dist
from jaxtyping import Array, ArrayLike, PRNGKeyArray

from mfdlm_jax.blocks import checks
from mfdlm_jax.blocks.base import PER_SERIES, Parameter, Params, Setting, choose
from mfdlm_jax.blocks.conditionals import normal_moments
from mfdlm_jax.blocks.dynamics.base import Dynamics, four_axes
from mfdlm_jax.blocks.dynamics.trends import Drift
from mfdlm_jax.blocks.frame import Frame
from mfdlm_jax.blocks.volatility.base import Shocks, Volatility
from mfdlm_jax.blocks.volatility.constant import ConstantVolatility
from mfdlm_jax.data import Curves
from mfdlm_jax.errors import InputError
from mfdlm_jax.kernels import generator, variates
from mfdlm_jax.kernels.matrices import as_matrices
from mfdlm_jax.kernels.regression import mean_statistics
from mfdlm_jax.kernels.system import Factors, LinearSystem, compose, filtered, present, widen


def draw_mean(
    key: PRNGKeyArray,
    system: LinearSystem,
    factors: Factors,
    covariates: Array,
    current: Array,
    prior: dist.Distribution,
) -> Array | None:
    """Draw (covariate, outcome, factor) coefficients that are part of the system's mean, if their prior is normal."""
    moments = normal_moments(prior, current.shape)
    if moments is None:
        return None

    def by_group(array: Array) -> Array:
        return array.reshape(len(current) * system.width, -1).T

    precision, linear = mean_statistics(system, factors, covariates)
    precision += as_matrices(by_group(moments[1]))
    linear += by_group(moments[1] * (moments[0] - current))
    return current + variates.gaussian(key, precision, linear).T.reshape(current.shape)


@dataclass(frozen=True, eq=False)
class Autoregressive(Dynamics):
    """Dynamics made of lag matrices, an optional mean and a volatility block."""

    volatility: Volatility = field(default_factory=ConstantVolatility, kw_only=True)
    mean: Setting = field(default=False, kw_only=True)

    order: ClassVar[int] = 1
    #: Random walks may have one, and then make it a field.
    trend: ClassVar[Drift | None] = None

    def __post_init__(self) -> None:
        checks.instance(self.volatility, "volatility", Volatility, "mf.StochasticVolatility()")
        if not isinstance(self.mean, bool):
            checks.within(self.mean, "mean")
        if self.trend is not None:
            checks.instance(self.trend, "trend", Drift, "mf.Drift() or mf.LocalSlope()")
            self.trend.check(self.volatility)

    @property
    def n_lags(self) -> int:
        return self.order if self.trend is None else self.trend.order

    @property
    def estimates_mean(self) -> bool:
        return self.mean is True

    @property
    def fading(self) -> float | None:
        return None if self.trend is None else self.trend.fading

    def trend_steps(self, params: Params, frame: Frame) -> Array:
        shocks = self.shocks(params, frame)
        expected = 0.0 if self.trend is None else self.trend.steps(params, shocks, frame).expected
        return four_axes(expected, frame, "The trend")

    def mean_prior(self, frame: Frame) -> tuple[Array, Array] | None:
        site = self.parameters(frame).get("mean")
        # A subclass with a law of its own may use the site in another way.
        centred = type(self).__call__ is Autoregressive.__call__
        return normal_moments(site.prior, site.shape) if site and centred else None

    def without_mean(self) -> Self:
        return replace(self, mean=False) if self.estimates_mean else self

    def resolve(self, data: Curves) -> Self:
        if len(data.time) <= self.n_lags:
            raise InputError(
                f"{len(data.time)} time steps are too few for dynamics of order {self.n_lags}. "
                "Give a longer series or a lower order."
            )
        return replace(self, volatility=self.volatility.resolve(data))

    def lag_matrices(self, values: Params, frame: Frame) -> list[Any]:
        """A[0], ..., A[r] before any correlation of the innovations."""
        raise NotImplementedError

    def sample_coefficients(self, frame: Frame) -> Params:
        """Run this block's own sites."""
        return self.sample_parameters(frame)

    def start_coefficients(self, centred: Factors, frame: Frame) -> Params:
        return {}

    def update_coefficients(
        self, key: PRNGKeyArray, values: Params, centred: Factors, shocks: Shocks, frame: Frame
    ) -> Params:
        return {}

    def parameters(self, frame: Frame) -> dict[str, Parameter]:
        if self.mean is False:
            return {}
        default = dist.Normal(0.0, frame.initial_sd[0, 0])
        prior = choose(None if self.mean is True else self.mean, default, "mean", frame.shape[2:])
        return {"mean": Parameter(PER_SERIES, frame.shape[2:], prior, signed=True)}

    def __call__(self, frame: Frame) -> LinearSystem:
        values = self.sample_coefficients(frame)
        shocks = _as_shocks(self.volatility(frame), frame)
        lags, intercept = self.lag_matrices(values, frame), None
        if self.trend is not None:
            lags, intercept = self.trend(frame, shocks).law(lags, frame)
        if shocks.unmix is not None:
            lags = jax.tree.map(partial(compose, shocks.unmix), lags)
        width = max(matrices.shape[2] for _, matrices in present(lags))
        lags = jax.tree.map(partial(widen, width=width), lags)
        mean = four_axes(values.get("mean", 0.0), frame, "mean")
        return LinearSystem(tuple(lags), shocks.log_variance, mean, frame.initial_sd, intercept)

    def shocks(self, params: Params, frame: Frame) -> Shocks:
        return _as_shocks(self.volatility.replay(params, frame), frame)

    def centred(self, values: Params, factors: Factors) -> Factors:
        return factors if self.mean is False else factors - values["mean"][None, None]

    def start(self, factors: Factors, frame: Frame) -> Params:
        new = {} if self.mean is False else {"mean": factors.mean((0, 1))}
        centred = self.centred(self.current(new, frame), factors)
        new |= self.start_coefficients(centred, frame)
        innovations = filtered(self.lag_matrices(self.current(new, frame), frame), centred)
        innovations = innovations[:, self.order :]
        if self.trend is not None:
            new |= self.trend.start(innovations, frame)
            innovations -= innovations.mean((0, 1), keepdims=True)
        return new | self.volatility.start(innovations, frame)

    def update(self, key: PRNGKeyArray, params: Params, factors: Factors, frame: Frame) -> Params:
        mean_key, coefficient_key, volatility_key = generator.split(key, 3)
        values, new = self.current(params, frame), {}
        if self.mean is not False:
            prior, constant = self.parameters(frame)["mean"].prior, jnp.ones((frame.n_times, 1))
            mean = draw_mean(
                mean_key, self.replay(params, frame), factors, constant, values["mean"][None], prior
            )
            new = {} if mean is None else {"mean": mean[0]}
        centred = self.centred(values | new, factors)
        shocks = self.shocks(params, frame)
        new |= self.update_coefficients(coefficient_key, values | new, centred, shocks, frame)
        innovations = filtered(self.lag_matrices(values | new, frame), centred)
        if self.trend is None:
            return new | self.volatility.update(volatility_key, params, innovations, self.order, frame)
        return new | self.trend.update(volatility_key, params, innovations, self.volatility, shocks, frame)

    def refresh(
        self, key: PRNGKeyArray, params: Params, factors: Factors, held: Array, frame: Frame
    ) -> Params:
        if self.trend is None:
            return super().refresh(key, params, factors, held, frame)
        trend_key, key = generator.split(key)
        steps = filtered(self.replay(params, frame).lags, self.centred(self.current(params, frame), factors))
        new = self.trend.refresh(trend_key, params, steps, self.shocks(params, frame), held, frame)
        return new | super().refresh(key, params | new, factors, held, frame)


def _as_shocks(value: Shocks | ArrayLike, frame: Frame) -> Shocks:
    shocks = value if isinstance(value, Shocks) else Shocks(jnp.asarray(value))
    return shocks._replace(log_variance=four_axes(shocks.log_variance, frame, "The log variance"))
