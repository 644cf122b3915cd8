"""Noise that is correlated along tau, which needs every cell."""

from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import lax
from jaxtyping import Array, PRNGKeyArray

from mfdlm_jax.blocks import checks
from mfdlm_jax.blocks.base import Parameter, Params, Setting, choose
from mfdlm_jax.blocks.conditionals import draw_scalar, draw_scale, log_prior
from mfdlm_jax.blocks.frame import Frame
from mfdlm_jax.blocks.loadings.basis import Basis
from mfdlm_jax.blocks.noise.gaussian import GaussianNoise, bracket
from mfdlm_jax.blocks.noise.observations import Cells, gather_cells
from mfdlm_jax.data import Curves
from mfdlm_jax.kernels import generator
from mfdlm_jax.kernels.projection import Loadings, Moments, PerCurve, by_outcome, per_curve
from mfdlm_jax.kernels.system import Factors


@dataclass(frozen=True, eq=False)
class CorrelatedNoise(GaussianNoise):
    """Normal errors whose correlation along a curve is exp(-distance / length).

    Args:
        sd: As in `GaussianNoise`.
        length: The correlation length in units of tau: fixed values or a prior, (outcome,). By default log-normal
            around a twentieth of the range of tau.
    """

    length: Setting = None

    timeless = True

    def __post_init__(self) -> None:
        super().__post_init__()
        checks.within(self.length, "length", 0)

    def prepare(self, data: Curves, basis: Basis) -> Cells:
        return gather_cells(data, basis)

    def __call__(self, frame: Frame) -> tuple[Array, ...]:
        return tuple(self.sample_parameters(frame).values())

    def scale(self, value: Any) -> PerCurve:
        return value[0][None, None]

    def parameters(self, frame: Frame) -> dict[str, Parameter]:
        shape = (frame.n_outcomes,)
        prior = choose(self.length, dist.LogNormal(jnp.log(frame.domain.span / 20), 1.5), "length", shape)
        return super().parameters(frame) | {"noise_length": Parameter(("outcome",), shape, prior)}

    def correlation_length(self, params: Params) -> Any:
        return params.get("noise_length", self.length)

    def start(self, sd: Array, frame: Frame) -> Params:
        return {"noise_sd": sd, "noise_length": jnp.full_like(sd, frame.domain.span / 50)}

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
        squares, log_determinant = self._terms(value[1], data, data.residuals(loadings, factors))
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

    def point_statistics(
        self, key: PRNGKeyArray, value: Any, data: Cells, residuals: Array
    ) -> tuple[Array, Array]:
        """The precision is a full matrix: the moments in a basis of one function for each point."""
        n_outcomes, n_points = data.tau.shape
        points = data._replace(design=jnp.tile(jnp.eye(n_points), (n_outcomes, 1, 1)), values=residuals)
        gram, pattern, linear, weight, _ = self.moments(key, value, points, points.basis, residuals)
        counts = jax.nn.one_hot(jnp.broadcast_to(pattern, data.count.shape), gram.shape[1]).sum((0, 1))
        weight = weight[0, 0, :, None]
        return jnp.einsum("cp,cpij->cij", counts * weight, gram), weight * linear.sum((0, 1))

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
        residuals, count, new = data.residuals(loadings, factors), data.count.sum((0, 1)), {}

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
                length_key, length_site.prior, log_likelihood, length, bracket(count, 100)
            )
            moved_squares = totals(new["noise_length"])[0]
            sd, squares = sd * jnp.sqrt(moved_squares / squares), moved_squares
        if sd_site.free:
            new["noise_sd"] = draw_scale(sd_key, sd_site.prior, count, squares, sd)
        return new
