"""Noise that needs every cell: errors correlated along tau, and Student-t errors.

Unlike the other blocks, these cost a sweep time in proportion to the number of points.
"""

from dataclasses import dataclass
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import lax
from jax.scipy.special import gammaln
from jaxtyping import Array, PRNGKeyArray

from mfdlm_jax.blocks import checks
from mfdlm_jax.blocks.base import Frame, Parameter, Params, Setting, choose
from mfdlm_jax.blocks.conditionals import draw_scalar, draw_scale, log_prior
from mfdlm_jax.blocks.noise.base import GaussianNoise
from mfdlm_jax.blocks.noise.observations import Cells, gather_cells
from mfdlm_jax.kernels import generator, variates
from mfdlm_jax.kernels.projection import Loadings, Moments, PerCurve, by_outcome, per_curve
from mfdlm_jax.kernels.system import Factors


def _residuals(data: Cells, loadings: Loadings, factors: Factors) -> Array:
    """(series, time, outcome, point), zero where a cell is missing."""
    return (data.values - by_outcome(factors, (data.basis @ loadings).mT)) * per_curve(
        data.seen, data.pattern
    )


@dataclass(frozen=True, eq=False)
class _TwoParameters(GaussianNoise):
    """Returns the scale and one more parameter for each outcome."""

    prepare: ClassVar[Any] = staticmethod(gather_cells)

    def __call__(self, frame: Frame) -> tuple[Array, ...]:
        return tuple(self.sample_parameters(frame).values())

    def scale(self, value: Any) -> PerCurve:
        return value[0][None, None]


@dataclass(frozen=True, eq=False)
class CorrelatedNoise(_TwoParameters):
    """Normal errors whose correlation along a curve is exp(-distance / length).

    Args:
        sd: As in `GaussianNoise`.
        length: The correlation length in units of tau: fixed values or a prior, (outcome,). By default log-normal
            around a twentieth of the range of tau.
    """

    length: Setting = None

    def __post_init__(self) -> None:
        super().__post_init__()
        checks.within(self.length, "length", 0)

    def parameters(self, frame: Frame) -> dict[str, Parameter]:
        shape = (frame.n_outcomes,)
        prior = choose(self.length, dist.LogNormal(jnp.log(frame.span / 20), 1.5), "length", shape)
        return super().parameters(frame) | {"noise_length": Parameter(("outcome",), shape, prior)}

    def start(self, sd: Array, frame: Frame) -> Params:
        return {"noise_sd": sd, "noise_length": jnp.full_like(sd, frame.span / 50)}

    @staticmethod
    def _whitening(length: Array, data: Cells) -> tuple[Array, Array]:
        """The errors are Markov along tau: each one's regression on the point before, and its residual precision."""
        distance = data.gap / length[:, None, None]
        return jnp.where(data.gap > 0, jnp.exp(-distance), 0.0), data.seen / -jnp.expm1(
            -2 * jnp.where(data.gap > 0, distance, 50.0)
        )

    def _terms(self, length: Array, data: Cells, residuals: Array) -> tuple[PerCurve, PerCurve]:
        """Each curve's quadratic form and log determinant under the correlation matrix."""
        slope, precision = self._whitening(length, data)
        before = jnp.take_along_axis(residuals, per_curve(data.previous, data.pattern), axis=3)
        steps = residuals - per_curve(slope, data.pattern) * before
        log_determinant = -jnp.log(jnp.where(data.seen > 0, precision, 1.0)).sum(2)
        return (per_curve(precision, data.pattern) * steps**2).sum(3), per_curve(
            log_determinant, data.pattern
        )

    def log_likelihood(self, value: Any, data: Cells, loadings: Loadings, factors: Factors) -> PerCurve:
        squares, log_determinant = self._terms(value[1], data, _residuals(data, loadings, factors))
        variance = self.scale(value) ** 2
        return -0.5 * (data.count * jnp.log(2 * np.pi * variance) + log_determinant + squares / variance)

    def moments(
        self, key: PRNGKeyArray | None, value: Any, data: Cells, loadings: Loadings, factors: Factors
    ) -> Moments:
        slope, precision = self._whitening(value[1], data)
        basis = data.basis[:, None] - slope[..., None] * jax.vmap(lambda rows, index: rows[index])(
            data.basis, data.previous
        )
        slopes, previous, following = (
            per_curve(part, data.pattern) for part in (slope, data.previous, data.following)
        )
        steps = per_curve(precision, data.pattern) * (
            data.values - slopes * jnp.take_along_axis(data.values, previous, axis=3)
        )
        passed_back = jnp.take_along_axis(slopes * steps, following, axis=3, mode="fill", fill_value=0.0)
        gram = (basis * precision[..., None]).mT @ basis
        return Moments(
            gram, data.pattern, by_outcome(steps - passed_back, data.basis), self.scale(value) ** -2
        )

    def errors(self, key: PRNGKeyArray, value: Any, tau: Array, shape: tuple[int, ...]) -> Array:
        slopes = jnp.exp(-jnp.diff(tau, prepend=-jnp.inf)[:, None] / value[1][None])[:, None, None]
        normals = generator.normal(key, (shape[-1], *shape[:-1])) * jnp.sqrt(1 - slopes**2)
        errors = lax.scan(
            lambda last, x: (x[0] * last + x[1],) * 2, jnp.zeros(shape[:-1]), (slopes, normals)
        )[1]
        return self.scale(value)[..., None] * jnp.moveaxis(errors, 0, -1)

    def update(
        self,
        key: PRNGKeyArray,
        params: Params,
        data: Cells,
        loadings: Loadings,
        factors: Factors,
        frame: Frame,
    ) -> Params:
        length_key, sd_key = generator.split(key)
        (sd, length), (sd_site, length_site) = self.replay(params, frame), self.parameters(frame).values()
        residuals, count, new = _residuals(data, loadings, factors), data.count.sum((0, 1)), {}

        def totals(length: Array) -> list[Array]:
            return [
                jnp.broadcast_to(term, data.count.shape).sum((0, 1))
                for term in self._terms(length, data, residuals)
            ]

        squares = totals(length)[0]
        if length_site.free:
            # The data fix little more than variance / length, so the scale follows the length along that ridge.
            def log_likelihood(length: Array) -> Array:
                new_squares, log_determinant = totals(length)
                if not sd_site.free:
                    return -0.5 * (log_determinant + new_squares / sd**2)
                moved = sd * jnp.sqrt(new_squares / squares)
                return log_prior(sd_site.prior, moved) - (count - 1) * jnp.log(moved) - 0.5 * log_determinant

            new["noise_length"] = draw_scalar(
                length_key, length_site.prior, log_likelihood, length, _bracket(count, 100)
            )
            moved_squares = totals(new["noise_length"])[0]
            sd, squares = sd * jnp.sqrt(moved_squares / squares), moved_squares
        if sd_site.free:
            new["noise_sd"] = draw_scale(sd_key, sd_site.prior, count, squares, sd)
        return new


def _bracket(count: Array, size: float) -> Array:
    """A slice bracket some times wider than the posterior that `count` cells give."""
    return jnp.minimum(size / jnp.sqrt(count), 6.0)


@dataclass(frozen=True, eq=False)
class StudentNoise(_TwoParameters):
    """Independent Student-t errors, so that a bad quote moves its curve little. `noise_sd` is their scale.

    Args:
        sd: As in `GaussianNoise`.
        dof: The degrees of freedom: fixed values or a prior, (outcome,). Gamma(2, 0.1) by default.
    """

    dof: Setting = None

    gaussian: ClassVar[bool] = False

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
        return self._log_density(value[0], value[1], _residuals(data, loadings, factors) ** 2, data.count)

    def moments(
        self, key: PRNGKeyArray | None, value: Any, data: Cells, loadings: Loadings, factors: Factors
    ) -> Moments:
        """Each cell is normal given a gamma weight, which is drawn here; without a key it takes its mean."""
        sd, dof = (part[None, None, :, None] for part in value)
        shape, rate = (dof + 1) / 2, (dof + (_residuals(data, loadings, factors) / sd) ** 2) / 2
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
        squares, count, new = _residuals(data, loadings, factors) ** 2, data.count.sum((0, 1)), {}

        def total(sd: Array, dof: Array) -> Array:
            return self._log_density(sd, dof, squares, data.count).sum((0, 1))

        if sd_site.free:
            sd = new["noise_sd"] = draw_scalar(
                sd_key, sd_site.prior, lambda x: total(x, dof), sd, _bracket(count, 20)
            )
        if dof_site.free:
            new["noise_dof"] = draw_scalar(
                dof_key, dof_site.prior, lambda x: total(sd, x), dof, _bracket(count, 100)
            )
        return new
