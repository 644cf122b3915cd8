"""The model's density in well-scaled unconstrained coordinates, for NUTS and for optimisation."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from mfdlm_jax.blocks.base import COEFFICIENTS, FACTORS, Params
from mfdlm_jax.blocks.frame import Frame
from mfdlm_jax.errors import InputError
from mfdlm_jax.kernels import projection
from mfdlm_jax.kernels.curves import diagonal_blocks
from mfdlm_jax.kernels.matrices import as_matrices, inverse_root
from mfdlm_jax.kernels.system import initial_weights, log_density, weights
from mfdlm_jax.model import sites
from mfdlm_jax.model.composition import Model
from mfdlm_jax.model.problem import Problem
from mfdlm_jax.model.sites import Sites

#: The scale of the curves' coefficients inside their own span, where the likelihood says little.
_SPAN_SCALE = 0.05


class Chart(NamedTuple):
    """Coordinates z, with unconstrained values origin + scale z. `params` supplies the sites that are not moved.

    The scales of the curves and the factors are matrices, from their conditional precisions.
    """

    origin: Params
    scale: Params
    params: Params

    def zeros(self) -> Params:
        return jax.tree.map(jnp.zeros_like, self.origin)

    def unconstrained(self, z: Params) -> Params:
        def step(name: str) -> Array:
            if name == COEFFICIENTS:
                return jnp.einsum("lkab,lak->lbk", self.scale[name], z[name])
            if name == FACTORS:
                return (self.scale[name] * z[name][..., None]).sum(-2)
            return self.scale[name] * z[name]

        return {name: origin + step(name) for name, origin in self.origin.items()}


def can_integrate(model: Model, layout: Sites) -> bool:
    return (
        model.noise.gaussian and model.counts is None and not any(site.discrete for site in layout.values())
    )


@dataclass(frozen=True, eq=False)
class Target:
    """The posterior of the continuous sites but those `held`. Discrete sites are summed out."""

    model: Model
    layout: Sites
    integrate: bool
    held: tuple[str, ...] = ()

    def __post_init__(self) -> None:
        if self.integrate and not can_integrate(self.model, self.layout):
            raise InputError(
                "The factors cannot be integrated out under Student-t noise, counts or switching regimes, and a MAP "
                'estimate needs that. Leave out integrate=True and init="map".'
            )

    @property
    def names(self) -> list[str]:
        skipped = {*self.held, *[FACTORS] * self.integrate}
        return [
            name
            for name, site in self.layout.items()
            if site.latent and not site.discrete and name not in skipped
        ]

    def _spread(self, name: str, problem: Problem) -> Any:
        """A guess at a site's posterior sd on its unconstrained scale."""
        site, frame = self.layout[name], problem.frame
        declared = self.model.layout(frame).get(name)
        unit = 1.0 if declared is None or declared.unit is None else declared.unit
        if site.owner == "mean" or (site.turns and "outcome" in site.dims and not site.per_time):
            unit = frame.change[:, None]
        if site.owner == "counts":
            return (problem.observations.counts + 1) ** -0.5
        if site.per_time:
            return unit
        if site.judged == "leniently":
            return 0.3 * unit
        if site.owner == "noise" and site.dims == ("outcome",):
            return (2 * problem.observations.count.sum((0, 1))) ** -0.5
        return (frame.n_series * frame.n_times) ** -0.5 * unit

    def chart(self, params: Params, problem: Problem) -> Chart:
        """Coordinates centred at `params`, in which each site has roughly unit posterior spread."""
        model, frame = self.model, problem.frame
        params = params | model.loadings.report(params, frame)
        origin = sites.unconstrain(
            model.run_blocks, frame, params, [name for name in self.names if name != FACTORS]
        )
        scale = {
            name: jnp.broadcast_to(self._spread(name, problem), value.shape) for name, value in origin.items()
        }
        (loadings, _, system, _), _ = sites.run(model.run_blocks, frame, sites.given(params))
        moments = model.moments(None, params, problem)
        if COEFFICIENTS in origin:
            statistics = projection.curve_statistics(moments, params[FACTORS], len(loadings))
            precision = jax.vmap(diagonal_blocks)(
                statistics, model.loadings.prior_precision(params, frame) + 1
            )
            inside = (loadings @ loadings.mT)[:, None]
            outside = np.eye(frame.domain.n_basis)[None, None] - inside
            scale[COEFFICIENTS] = inverse_root(outside @ precision @ outside + inside / _SPAN_SCALE**2)
        if not self.integrate:
            prior = weights(system, frame.shape) + initial_weights(system, frame.shape)
            seen = projection.evidence(moments, loadings, params[FACTORS]).precision
            origin[FACTORS], scale[FACTORS] = params[FACTORS], inverse_root(seen + as_matrices(prior))
        return Chart(origin, scale, params)

    def _run(self, z: Params, chart: Chart, frame: Frame) -> tuple[tuple, dict, Params, Array]:
        """What the blocks return at `z`, their trace, the values of all latent sites, and the log Jacobian."""
        free = chart.unconstrained(z)
        constrain = sites.Constrain(free, chart.params)
        parts, trace = sites.run(self.model.run_blocks, frame, constrain)
        moved = {name: free[name] if name == FACTORS else trace[name]["value"] for name in free}
        return parts, trace, chart.params | moved, constrain.log_jacobian

    def values(self, z: Params, chart: Chart, problem: Problem) -> Params:
        """The values of all latent sites at `z`."""
        return self._run(z, chart, problem.frame)[2]

    def evaluate(self, z: Params, chart: Chart, problem: Problem) -> tuple[Array, Params]:
        """The log density at `z`, and the values of all latent sites."""
        model, frame = self.model, problem.frame
        (loadings, noise, system, offsets), trace, params, log_jacobian = self._run(z, chart, frame)
        problem = problem.less(offsets)
        discrete = [name for name, site in self.layout.items() if site.discrete]
        total = sites.log_probability(trace, skip=discrete) + log_jacobian + offsets.log_factor(problem)
        if self.integrate:
            return total + model.log_marginal(problem, loadings, noise, system, params[FACTORS]), params
        total += model.noise.log_likelihood(noise, problem.observations, loadings, params[FACTORS]).sum()
        if discrete:
            return total + model.dynamics.log_summed(params, model.unexplained(params, frame), frame), params
        return total + log_density(system, params[FACTORS]), params
