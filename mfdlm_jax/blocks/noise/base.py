"""The contract of observation noise. As it stands it is normal and independent, so projected data suffice."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray

from mfdlm_jax.blocks.base import Block, Params
from mfdlm_jax.blocks.frame import Frame
from mfdlm_jax.blocks.loadings.basis import Basis
from mfdlm_jax.blocks.noise.observations import Cells, project
from mfdlm_jax.data import Curves
from mfdlm_jax.kernels import generator
from mfdlm_jax.kernels.projection import Loadings, Moments, PerCurve, by_outcome, per_curve, residual_squares
from mfdlm_jax.kernels.system import Factors, delay


class Likelihood(NamedTuple):
    """Of errors e: exp(linear e - precision e^2 / 2) in each cell, times exp(`log_correction(e)`) for each outcome."""

    linear: Array
    precision: Array
    log_correction: Callable[[Array], Array]


class Noise(Block):
    """A block that returns the noise's standard deviation, in a shape that broadcasts to (series, time, outcome).

    The methods take that return value as `value`. Blocks with other laws override them.
    """

    @property
    def gaussian(self) -> bool:
        """Whether the factors can be integrated out exactly."""
        return True

    @property
    def persists(self) -> bool:
        """Whether an error depends on the one at the time before."""
        return False

    @property
    def adds_up(self) -> bool:
        """Whether a sum of errors over several steps may be treated as one error of their total variance."""
        return True

    @property
    def cellwise(self) -> bool:
        """Whether the block's law is that of `cell_law`, as known weights and counts need."""
        return type(self).log_likelihood is Noise.log_likelihood

    def prepare(self, data: Curves, basis: Basis) -> Any:
        """The `data` of the methods below. A model with a mean curve turns a `Projection` into `Cells`."""
        return project(data, basis)

    def scale(self, value: Any) -> PerCurve:
        """The scale of the noise, with three axes."""
        return jnp.reshape(value, (1,) * (3 - jnp.ndim(value)) + jnp.shape(value))

    def at_times(self, value: Any, times: Array, frame: Frame) -> Any:
        """The value for some of the steps."""

        def select(part: Any) -> Any:
            per_time = jnp.ndim(part) >= 2 and jnp.shape(part)[-2] == frame.n_times
            return jnp.take(part, times, axis=-2) if per_time else part

        return jax.tree.map(select, value)

    def correlation_length(self, params: Params) -> Any:
        """For noise whose correlation along tau is exp(-distance / length), that length of each outcome."""
        return None

    def residual_squares(self, data: Any, loadings: Loadings, factors: Factors) -> PerCurve:
        """Each curve's sum of squared residuals. `data.count` has the number of cells in it."""
        if isinstance(data, Cells):
            squares = data.residuals(loadings, factors) ** 2
            return (squares if data.weight is None else squares * per_curve(data.weight, data.pattern)).sum(3)
        return residual_squares(data, loadings, factors)

    def log_likelihood(self, value: Any, data: Any, loadings: Loadings, factors: Factors) -> PerCurve:
        """The log density of each curve's observed cells."""
        variance = self.scale(value) ** 2
        squares = self.residual_squares(data, loadings, factors)
        if getattr(data, "weight", None) is not None:
            squares -= variance * per_curve(
                jnp.log(jnp.where(data.seen > 0, data.weight, 1.0)).sum(2), data.pattern
            )
        return -0.5 * (data.count * jnp.log(2 * np.pi * variance) + squares / variance)

    def moments(
        self, key: PRNGKeyArray | None, value: Any, data: Any, loadings: Loadings, factors: Factors
    ) -> Moments:
        """The likelihood in Gaussian form. A block that is not `gaussian` draws auxiliary weights with `key`."""
        weight = self.scale(value) ** -2
        if isinstance(data, Cells):
            values = (
                data.values if data.weight is None else data.values * per_curve(data.weight, data.pattern)
            )
            return Moments(data.gram(data.precision), data.pattern, by_outcome(values, data.design), weight)
        return Moments(data.gram, data.pattern, data.linear, weight)

    def cell_law(
        self, key: PRNGKeyArray, value: Any, data: Cells, residuals: Array
    ) -> tuple[Array, Array | None]:
        """For each cell, the precision of e[t] - carry e[t-1], and that carry or None. `key` is as in `moments`."""
        return per_curve(data.precision, data.pattern) * self.scale(value)[..., None] ** -2, None

    def point_statistics(
        self, key: PRNGKeyArray, value: Any, data: Cells, residuals: Array
    ) -> tuple[Array, Array]:
        """The precision and the score, (outcome, point), of a curve that is added at every time."""
        precision, carry = self.cell_law(key, value, data, residuals)
        share = 1.0 if carry is None else 1 - carry
        new = residuals if carry is None else residuals - carry * delay(residuals, 1)
        precision = jnp.broadcast_to(precision * share, residuals.shape)
        return (precision * share).sum((0, 1)), (precision * new).sum((0, 1))

    def errors(self, key: PRNGKeyArray, value: Any, tau: Array, shape: tuple[int, ...]) -> Array:
        """Simulate noise (series, time, outcome, point) at the sorted points `tau`.

        Noise that `persists` also takes the errors that are `known`, with NaN for the others, and the
        `spread` of each cell's innovation that is due to its weight.
        """
        return self.scale(value)[..., None] * generator.normal(key, shape)

    def start(self, sd: Array, frame: Frame) -> Params:
        """Start values, from each outcome's residual standard deviation."""
        return {"noise_sd": sd}

    def update(
        self, key: PRNGKeyArray, params: Params, data: Any, loadings: Loadings, factors: Factors, frame: Frame
    ) -> Params:
        """New values of the sites, given the curves."""
        return {}

    def update_standardised(
        self, key: PRNGKeyArray, params: Params, data: Cells, residuals: Array, seen: Likelihood, frame: Frame
    ) -> tuple[Params, Array]:
        """For errors that are `seen` through counts: new sites, and the errors moved with them."""
        return {}, residuals

    def refresh(
        self, key: PRNGKeyArray, params: Params, data: Any, loadings: Loadings, held: Array, frame: Frame
    ) -> Params:
        """The block's paths, redrawn given the curves and its parameters. If `held`, their first step stays."""
        return {}
