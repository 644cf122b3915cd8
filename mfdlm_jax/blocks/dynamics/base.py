"""The contract of the factors' dynamics."""

from collections.abc import Sequence
from dataclasses import replace
from typing import ClassVar, Self

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, PRNGKeyArray

from mfdlm_jax.blocks import checks
from mfdlm_jax.blocks.base import Block, Parameter, Params
from mfdlm_jax.blocks.dynamics.layers import Layer
from mfdlm_jax.blocks.frame import Frame
from mfdlm_jax.blocks.volatility.base import Volatility
from mfdlm_jax.kernels import generator
from mfdlm_jax.kernels.system import Factors, LinearSystem, innovations, log_density


def four_axes(value: ArrayLike, frame: Frame, name: str) -> Array:
    array = jnp.asarray(value, float)
    checks.broadcasts(array.shape, name, frame.shape)
    array = array.reshape((1,) * (4 - array.ndim) + array.shape)
    return jnp.broadcast_to(array, (*array.shape[:2], *frame.shape[2:]))


def diagonal_lag(value: ArrayLike, frame: Frame) -> Array:
    """Coefficients that couple nothing, as the matrices of a `LinearSystem`."""
    array = four_axes(value, frame, "An AR coefficient")
    return array.reshape(*array.shape[:2], 1, 1, -1)


class Dynamics(Block):
    """A block that returns the `LinearSystem` of the factors. `system` builds the usual ones."""

    #: Whether one outcome's factors enter another's with a slope.
    links_outcomes: ClassVar[bool] = False
    #: Whether sets of times are to take turns where the smoother is dear. Its matrices must then be constant.
    alternates: ClassVar[bool] = False
    #: Whether the block has `layers`, and all outcomes inform the same few parameters.
    pools: ClassVar[bool] = False

    @property
    def n_lags(self) -> int:
        """How many past steps the next one depends on, where that is known without the data."""
        return 0

    @property
    def estimates_mean(self) -> bool:
        """Whether the factors have a free mean, beside which an intercept would be redundant."""
        return False

    def mean_prior(self, frame: Frame) -> tuple[Array, Array] | None:
        """The mean and precision of a normal prior, if the factors' law is centred on a site "mean" that has one."""
        return None

    def without_mean(self) -> Self:
        """The block for a model whose mean curve stands in for a free mean of the factors."""
        return self

    @property
    def fewest_factors(self) -> int:
        """How many factors the block needs."""
        return 1

    @property
    def fading(self) -> float | None:
        """That of the block's `Drift`, if it has one. It then has `trend_steps` too."""
        return None

    def trend_steps(self, params: Params, frame: Frame) -> Array:
        """What the trend adds to the factors at each step, with their four axes."""
        raise NotImplementedError

    @staticmethod
    def system(
        frame: Frame, ar: Sequence[ArrayLike] = (), sd: ArrayLike = 1.0, mean: ArrayLike = 0.0
    ) -> LinearSystem:
        """The system x[t] - mean = sum_l ar[l] (x[t-1-l] - mean) + sd z[t], with z standard normal.

        Args:
            frame: What `__call__` was given.
            ar: The coefficients of each lag; none for white noise.
            sd, mean: Like each coefficient, arrays that broadcast to (series, time, outcome, factor).
        """
        lags = (diagonal_lag(1.0, frame), *(-diagonal_lag(value, frame) for value in ar))
        log_variance = 2 * jnp.log(four_axes(sd, frame, "sd"))
        return LinearSystem(lags, log_variance, four_axes(mean, frame, "mean"), frame.initial_sd)

    def plain_site(self, name: str, dims: tuple[str, ...], shape: tuple[int, ...]) -> Parameter:
        site = super().plain_site(name, dims, shape)
        return site if site.signed or "time" in dims else replace(site, unit=1.0)

    def groups(self, frame: Frame) -> tuple[tuple[int, ...], ...] | None:
        """Sets of outcomes that are independent given the rest, if the block knows of any."""
        return None

    def layers(self, params: Params, frame: Frame) -> list[Layer]:
        """Paths that several outcomes' factors hold. The sampler also moves each together with those factors."""
        return []

    @property
    def integrable(self) -> tuple[str, ...]:
        """Sites of paths that the collapsed move integrates out where it keeps the factors."""
        return ()

    def log_integrated(self, params: Params, factors: Factors, frame: Frame) -> Array:
        """The log density of the factors with those paths integrated out, up to a constant."""
        raise NotImplementedError

    def draw_integrated(self, key: PRNGKeyArray, params: Params, factors: Factors, frame: Frame) -> Params:
        """Those paths, given everything else."""
        raise NotImplementedError

    def start(self, factors: Factors, frame: Frame) -> Params:
        """Start values, from rough factors."""
        return {}

    def update(self, key: PRNGKeyArray, params: Params, factors: Factors, frame: Frame) -> Params:
        """New values of the sites, given the factors."""
        return {}

    def log_summed(self, params: Params, factors: Factors, frame: Frame) -> Array:
        """The log density of the factors with any discrete sites summed out, for gradient samplers."""
        return log_density(self.replay(params, frame), factors)

    def draw_discrete(self, key: PRNGKeyArray, params: Params, factors: Factors, frame: Frame) -> Params:
        """The discrete sites, drawn given everything else whatever their current values."""
        return {}

    def refresh(
        self, key: PRNGKeyArray, params: Params, factors: Factors, held: Array, frame: Frame
    ) -> Params:
        """The block's paths, redrawn given the factors and its parameters. If `held`, their first step stays."""
        discrete_key, key = generator.split(key)
        system = self.replay(params, frame)
        new: Params = {}
        for part in self.parts():
            if isinstance(part, Volatility):
                new |= part.refresh(key, params, innovations(system, factors), system.order, held, frame)
        for name, path in self.draw_discrete(discrete_key, params | new, factors, frame).items():
            # Taking only the paths that begin as the old ones do is a Metropolis step given the first state.
            new[name] = jnp.where(~held | (path[:, :1] == params[name][:, :1]), path, params[name])
        return new
