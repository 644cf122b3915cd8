"""Noise with any mix of a scale along tau, persistence, a volatility over time and heavy tails.

The residual e of outcome c at point tau is

    e[t] = persistence(tau) e[t-1] + scale[t] profile(tau) z[t] / sqrt(weight[t]),

with z standard normal and the weight Gamma(dof / 2, dof / 2), or one. Where the cell before is missing, the residual
starts afresh with its stationary scale. So each property multiplies one precision for each cell.
"""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import lax
from jax.scipy.special import gammaln
from jaxtyping import Array, PRNGKeyArray

from mfdlm_jax.blocks import checks
from mfdlm_jax.blocks.base import FACTORS, Parameter, Params, Setting, choose
from mfdlm_jax.blocks.conditionals import draw_scalar
from mfdlm_jax.blocks.frame import Frame
from mfdlm_jax.blocks.loadings.basis import Basis
from mfdlm_jax.blocks.noise import standardised
from mfdlm_jax.blocks.noise.base import Likelihood, Noise
from mfdlm_jax.blocks.noise.gaussian import GaussianNoise, bracket
from mfdlm_jax.blocks.noise.observations import Cells, gather_cells
from mfdlm_jax.blocks.noise.profiles import Profiles, Squares
from mfdlm_jax.blocks.noise.volatile import VolatileNoise
from mfdlm_jax.blocks.points import Points
from mfdlm_jax.data import Curves
from mfdlm_jax.errors import InputError
from mfdlm_jax.kernels import generator, variates
from mfdlm_jax.kernels.projection import Loadings, Moments, PerCurve, by_outcome, per_curve
from mfdlm_jax.kernels.system import Factors, delay
from mfdlm_jax.runtime.hints import once

_DOF = "noise_dof"


class Law(NamedTuple):
    """The noise at given parameters. `profile` and `persistence` are values at knots; what it lacks is None."""

    scale: PerCurve
    dof: Array | None
    profile: Array | None
    persistence: Array | None
    points: Points | None
    #: The number of each step.
    clock: Array


class _Innovations(NamedTuple):
    """Of every cell: e[t] - carry e[t-1], and its `precision` apart from the scale of the curve and its weight."""

    value: Array
    precision: Array
    carry: Array | None


@dataclass(frozen=True, eq=False)
class ComposedNoise(Noise):
    """Noise with any mix of four properties. `noise_sd` is the typical scale of what is new at each step.

    Args:
        sd: As in `GaussianNoise`.
        dof: With heavy tails, the degrees of freedom: fixed values or a prior, (outcome,). Gamma(2, 0.1) by default.
        along_tau: Whether the scale varies smoothly along tau. A fit has it as `noise_profile`.
        persistent: Whether the residual at each point is an AR(1) over time, so that forecasts carry the last one
            on. Its coefficient varies along tau if the scale does, and a fit has it as `noise_persistence`. A number
            between 0 and 1 fixes it instead.
        volatile: Whether the scale varies over time, as in `VolatileNoise`.
        heavy_tails: Whether errors are Student-t.
    """

    sd: Setting = None
    dof: Setting = None
    along_tau: bool = field(default=False, kw_only=True)
    persistent: bool | float = field(default=False, kw_only=True)
    volatile: bool = field(default=False, kw_only=True)
    heavy_tails: bool = field(default=False, kw_only=True)

    timeless = True

    def __post_init__(self) -> None:
        given = isinstance(self.persistent, float) and 0 < self.persistent < 1
        if not (given or isinstance(self.persistent, bool | np.bool_)):
            raise InputError(
                f"persistent must be True, False or a number strictly between 0 and 1; got {self.persistent!r}."
            )
        for name in ("along_tau", "volatile", "heavy_tails"):
            if not isinstance(getattr(self, name), bool | np.bool_):
                raise InputError(f"{name} must be True or False; got {getattr(self, name)!r}.")
        checks.within(self.sd, "sd", 0)
        checks.within(self.dof, "dof", 0)
        if self.dof is not None and not self.heavy_tails:
            raise InputError("dof describes heavy tails. Pass heavy_tails=True too, or leave it out.")
        if self.sd is not None and self.volatile:
            raise InputError("Volatile noise has a level in place of an sd. Leave out sd.")

    @cached_property
    def over_time(self) -> GaussianNoise | VolatileNoise:
        """The block of each curve's scale."""
        return VolatileNoise() if self.volatile else GaussianNoise(self.sd)

    @cached_property
    def profiles(self) -> Profiles:
        return Profiles(self.along_tau, self.persistent)

    def parts(self) -> Any:
        return iter((self.over_time, self.profiles))

    @property
    def gaussian(self) -> bool:
        return not self.heavy_tails

    @property
    def persists(self) -> bool:
        return bool(self.persistent)

    @property
    def adds_up(self) -> bool:
        return not (self.persistent or (self.volatile and self.heavy_tails))

    @property
    def cellwise(self) -> bool:
        return True

    @property
    def reads_points(self) -> bool:
        return self.along_tau or self.persists

    def prepare(self, data: Curves, basis: Basis) -> Cells:
        return gather_cells(data, basis, self.persists)

    def parameters(self, frame: Frame) -> dict[str, Parameter]:
        shape = (frame.n_outcomes,)
        prior = choose(self.dof, dist.Gamma(2.0, 0.1), "dof", shape)
        return {_DOF: Parameter(("outcome",), shape, prior)} if self.heavy_tails else {}

    def __call__(self, frame: Frame) -> Law:
        scale = super().scale(self.over_time(frame))
        dof = self.sample_parameters(frame).get(_DOF)
        typical = jnp.exp(jnp.log(scale).mean((0, 1)))
        clock = jnp.arange(frame.n_times)
        return Law(scale, dof, *self.profiles(frame, typical), frame.points, clock)

    def scale(self, value: Law) -> PerCurve:
        return value.scale

    def at_times(self, value: Law, times: Array, frame: Frame) -> Law:
        return value._replace(scale=super().at_times(value.scale, times, frame), clock=times)

    def start(self, sd: Array, frame: Frame) -> Params:
        return self.over_time.start(sd, frame) | {_DOF: jnp.full_like(sd, 5.0)}

    def _by_pattern(self, law: Law, data: Cells) -> tuple[Array, Array | None]:
        """The precision and the carry of `_Innovations`, (outcome, pattern, point)."""
        log_sd, persistence = self.profiles.at(law.profile, law.persistence, law.points, data.tau)
        precision = data.precision * jnp.exp(-2 * log_sd)[:, None]
        if persistence is None:
            return precision, None
        fresh = 1 - persistence[:, None] ** 2
        return precision * jnp.where(data.continued > 0, 1.0, fresh), data.continued * persistence[:, None]

    def _innovations(self, law: Law, data: Cells, residuals: Array) -> _Innovations:
        precision, carry = once(self._by_pattern(law, data))
        if carry is not None:
            carry = per_curve(carry, data.pattern)
            residuals = residuals - carry * delay(residuals, 1)
        return _Innovations(once(residuals), per_curve(precision, data.pattern), carry)

    def _weights(self, key: PRNGKeyArray | None, law: Law, new: _Innovations) -> Array | float:
        """The gamma weight of each cell, given which it is normal: a draw or, without a key, its mean."""
        if law.dof is None:
            return 1.0
        dof = law.dof[None, None, :, None]
        shape = (dof + 1) / 2
        rate = (dof + new.precision * (new.value / law.scale[..., None]) ** 2) / 2
        return shape / rate if key is None else variates.gamma(key, shape, rate)

    @staticmethod
    def _log_density(scale: PerCurve, dof: Array | None, squares: Array, count: PerCurve) -> PerCurve:
        """Of cells with these squared innovations times their precision, but for the determinant of that."""
        if dof is None:
            return -0.5 * (count * jnp.log(2 * np.pi * scale**2) + squares.sum(3) / scale**2)
        dof = dof[None, None]
        constant = gammaln((dof + 1) / 2) - gammaln(dof / 2) - 0.5 * jnp.log(np.pi * dof * scale**2)
        return count * constant - 0.5 * (dof + 1) * jnp.log1p(squares / (dof * scale**2)[..., None]).sum(3)

    def log_likelihood(self, value: Law, data: Cells, loadings: Loadings, factors: Factors) -> PerCurve:
        new = self._innovations(value, data, data.residuals(loadings, factors))
        log_determinant = jnp.log(jnp.where(data.seen > 0, self._by_pattern(value, data)[0], 1.0)).sum(2)
        log_density = self._log_density(value.scale, value.dof, new.precision * new.value**2, data.count)
        return log_density + 0.5 * per_curve(log_determinant, data.pattern)

    def moments(
        self, key: PRNGKeyArray | None, value: Law, data: Cells, loadings: Loadings, factors: Factors
    ) -> Moments:
        observed = self._innovations(value, data, data.values)
        cell_precision, pattern = observed.precision, data.pattern
        precision, carry = self._by_pattern(value, data)
        if self.heavy_tails:
            cell_precision *= self._weights(
                key, value, self._innovations(value, data, data.residuals(loadings, factors))
            )
            pattern = data.own_patterns
            precision, carry = jax.tree.map(data.by_curve, (cell_precision, observed.carry))
        weight = value.scale**-2
        pulled = cell_precision * observed.value
        if carry is None or observed.carry is None:
            return Moments(data.gram(precision), pattern, by_outcome(pulled, data.design), weight)
        # A curve also enters the next one's innovation, with that one's weight.
        pulled -= delay(weight[..., None] * observed.carry * pulled, -1) / weight[..., None]
        lagged = data.gram(precision * carry**2), data.gram(precision * carry)
        return Moments(data.gram(precision), pattern, by_outcome(pulled, data.design), weight, lagged)

    def cell_law(
        self, key: PRNGKeyArray, value: Law, data: Cells, residuals: Array
    ) -> tuple[Array, Array | None]:
        new = self._innovations(value, data, residuals)
        return new.precision * self._weights(key, value, new) / value.scale[..., None] ** 2, new.carry

    def update_standardised(
        self, key: PRNGKeyArray, params: Params, data: Cells, residuals: Array, seen: Likelihood, frame: Frame
    ) -> tuple[Params, Array]:
        weight_key, key = generator.split(key)
        now = self.replay(params, frame)
        weights = self._weights(weight_key, now, self._innovations(now, data, residuals))

        def law(params: Params) -> tuple[Array, Array, Array]:
            value = self.replay(params, frame)
            table, carry = self._by_pattern(value, data)
            table = jnp.where(data.seen > 0, table * value.scale[0, 0, :, None, None] ** -2, 1.0)
            logs = jnp.broadcast_to(per_curve(jnp.log(table).sum(2), data.pattern), data.count.shape).sum(
                (0, 1)
            )
            carry = jnp.zeros(()) if carry is None else per_curve(carry, data.pattern)
            return per_curve(table, data.pattern) * weights, carry, logs

        site = self.layout(frame)["noise_sd"]
        if not site.free:
            return {}, residuals
        return standardised.redraw(key, params, law, site, self.profiles, data, residuals, seen, frame)

    def errors(
        self,
        key: PRNGKeyArray,
        value: Law,
        tau: Array,
        shape: tuple[int, ...],
        known: Array | None = None,
        spread: Any = 1.0,
    ) -> Array:
        normal_key, weight_key = generator.split(key)
        log_sd, persistence = self.profiles.at(value.profile, value.persistence, value.points, tau[None])
        shocks = super().errors(normal_key, value, tau, shape) * jnp.exp(log_sd)[None, None] * spread
        if value.dof is not None:
            half = jnp.broadcast_to(value.dof[:, None] / 2, shape)
            shocks *= variates.gamma(weight_key, half, half) ** -0.5
        if persistence is None:
            return shocks
        # Over g steps a residual keeps persistence^g, and the rest of its stationary variance is new.
        gaps = jnp.abs(jnp.diff(value.clock, prepend=0))

        def step(before: Array, inputs: tuple[Array, ...]) -> tuple[Array, Array]:
            first, gap, shock, given = inputs
            kept = jnp.where(first, 0.0, persistence**gap)[None]
            error = kept * before + shock * jnp.sqrt((1 - kept**2) / (1 - persistence**2)[None])
            return (jnp.where(jnp.isnan(given), error, given),) * 2

        known = jnp.full(shape, jnp.nan) if known is None else known
        inputs = jnp.arange(shape[1]) == 0, gaps, shocks.swapaxes(0, 1), known.swapaxes(0, 1)
        return lax.scan(step, jnp.zeros_like(shocks[:, 0]), inputs)[1].swapaxes(0, 1)

    def update(
        self,
        key: PRNGKeyArray,
        params: Params,
        data: Cells,
        loadings: Loadings,
        factors: Factors,
        frame: Frame,
    ) -> Params:
        weight_key, profile_key, scale_key, dof_key = generator.split(key, 4)
        residuals = once(data.residuals(loadings, factors))
        law = self.replay(params, frame)
        weights = self._weights(weight_key, law, self._innovations(law, data, residuals))
        new: Params = {}
        if self.profiles.learnt:
            known = 1.0 if data.weight is None else per_curve(data.weight, data.pattern)
            squares = Squares.of(residuals, known * weights / law.scale[..., None] ** 2, data)
            new = self.profiles.update(profile_key, params, squares, data.tau, frame)
        innovations = self._innovations(self.replay(params | new, frame), data, residuals)
        squares_of_cells = once(innovations.precision * innovations.value**2)
        if self.volatile or not self.heavy_tails:
            new |= self.over_time.draw(
                scale_key, params, data.count, (weights * squares_of_cells).sum(3), frame
            )
        if self.heavy_tails:
            new |= self._update_tails(dof_key, params | new, squares_of_cells, data.count, frame)
        return new

    def _update_tails(
        self, key: PRNGKeyArray, params: Params, squares: Array, count: PerCurve, frame: Frame
    ) -> Params:
        """The sd and the degrees of freedom with the weights integrated out, given which they would crawl."""
        sd_key, dof_key = generator.split(key)
        sites, cells = self.layout(frame), count.sum((0, 1))
        scale, dof, *_ = self.replay(params, frame)

        def total(scale: PerCurve, dof: Array) -> Array:
            return self._log_density(scale, dof, squares, count).sum((0, 1))

        new = {}
        if sites["noise_sd"].free:
            prior, width = sites["noise_sd"].prior, bracket(cells, 20)
            new["noise_sd"] = draw_scalar(
                sd_key, prior, lambda sd: total(sd[None, None], dof), scale[0, 0], width
            )
            scale = new["noise_sd"][None, None]
        if sites[_DOF].free:
            new[_DOF] = draw_scalar(
                dof_key, sites[_DOF].prior, lambda dof: total(scale, dof), dof, bracket(cells, 100)
            )
        return new

    def refresh(
        self, key: PRNGKeyArray, params: Params, data: Cells, loadings: Loadings, held: Array, frame: Frame
    ) -> Params:
        if not isinstance(self.over_time, VolatileNoise):
            return {}
        weight_key, key = generator.split(key)
        law = self.replay(params, frame)
        new = self._innovations(law, data, data.residuals(loadings, params[FACTORS]))
        squares = (self._weights(weight_key, law, new) * new.precision * new.value**2).sum(3)
        return self.over_time.redraw_path(key, params, data.count, squares, held, frame)


@dataclass(frozen=True, eq=False)
class StudentNoise(ComposedNoise):
    """Independent Student-t errors, so that a bad quote moves its curve little. `noise_sd` is their scale.

    Args:
        sd: As in `GaussianNoise`.
        dof: The degrees of freedom: fixed values or a prior, (outcome,). Gamma(2, 0.1) by default.
    """

    along_tau: bool = field(default=False, init=False, repr=False)
    persistent: bool = field(default=False, init=False, repr=False)
    volatile: bool = field(default=False, init=False, repr=False)
    heavy_tails: bool = field(default=True, init=False, repr=False)

    timeless = True
