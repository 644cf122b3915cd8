"""The model's density in well-scaled unconstrained coordinates, for NUTS and for optimisation."""

from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from mfdlm_jax.blocks.base import Frame, Params
from mfdlm_jax.errors import InputError
from mfdlm_jax.kernels import projection
from mfdlm_jax.kernels.curves import diagonal_blocks
from mfdlm_jax.kernels.matrices import as_matrices, inverse_root
from mfdlm_jax.kernels.system import initial_weights, log_density, weights
from mfdlm_jax.model import sites
from mfdlm_jax.model.composition import MFDLM, Problem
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
            if name == "loading_coefficients":
                return jnp.einsum("lkab,lak->lbk", self.scale[name], z[name])
            if name == "factors":
                return (self.scale[name] * z[name][..., None]).sum(-2)
            return self.scale[name] * z[name]

        return {name: origin + step(name) for name, origin in self.origin.items()}


def can_integrate(model: MFDLM, layout: Sites) -> bool:
    return model.noise.gaussian and not any(site.discrete for site in layout.values())


@dataclass(frozen=True, eq=False)
class Target:
    """The posterior of the continuous sites but those `held`. Discrete sites are summed out."""

    model: MFDLM
    layout: Sites
    integrate: bool
    held: tuple[str, ...] = ()

    def __post_init__(self) -> None:
        if self.integrate and not can_integrate(self.model, self.layout):
            raise InputError(
                "The factors cannot be integrated out under Student-t noise or switching regimes, and a MAP estimate "
                'needs that. Leave out integrate=True and init="map".'
            )

    @property
    def names(self) -> list[str]:
        skipped = {*self.held, *["factors"] * self.integrate}
        return [
            name
            for name, site in self.layout.items()
            if site.latent and not site.discrete and name not in skipped
        ]

    def _blocks(self, frame: Frame) -> tuple:
        return self.model.loadings(frame), self.model.noise(frame), self.model.factor_law(frame)

    def chart(self, params: Params, problem: Problem) -> Chart:
        """Coordinates centred at `params`, in which each site has roughly unit posterior spread."""
        model, (frame, observations) = self.model, problem
        params = params | model.loadings.report(params, frame)
        origin = sites.unconstrain(
            self._blocks, frame, params, [name for name in self.names if name != "factors"]
        )
        known, count, scale = model.layout(frame), frame.n_series * frame.n_times, {}
        for name, value in origin.items():
            site, unit = self.layout[name], known[name].unit if name in known else None
            if site.turns and "outcome" in site.dims:
                unit = frame.change[:, None]
            size = (
                1.0 if site.per_time else 0.3 if name == "smoothing" or "volatility" in name else count**-0.5
            )
            scale[name] = jnp.broadcast_to(size * (1.0 if unit is None else unit), value.shape)
        if "noise_sd" in scale:
            scale["noise_sd"] = (2 * observations.count.sum((0, 1))) ** -0.5
        (loadings, noise, system), _ = sites.run(self._blocks, frame, sites.given(params))
        moments = model.noise.moments(None, noise, observations, loadings, params["factors"])
        if "loading_coefficients" in origin:
            statistics = projection.curve_statistics(moments, params["factors"], len(loadings))
            smoothing = model.loadings.current(params, frame)["smoothing"]
            precision = jax.vmap(diagonal_blocks)(
                statistics, smoothing[..., None] * frame.basis[None, None] + 1
            )
            inside = (loadings @ loadings.mT)[:, None]
            outside = np.eye(frame.n_basis)[None, None] - inside
            scale["loading_coefficients"] = inverse_root(
                outside @ precision @ outside + inside / _SPAN_SCALE**2
            )
        if not self.integrate:
            prior = weights(system, frame.shape) + initial_weights(system, frame.shape)
            seen = projection.evidence(moments, loadings, params["factors"]).precision
            origin["factors"], scale["factors"] = params["factors"], inverse_root(seen + as_matrices(prior))
        return Chart(origin, scale, params)

    def evaluate(self, z: Params, chart: Chart, problem: Problem) -> tuple[Array, Params]:
        """The log density at `z`, and the values of all latent sites."""
        model, frame, free = self.model, problem.frame, chart.unconstrained(z)
        choose = sites.Constrain(free, chart.params)
        (loadings, noise, system), trace = sites.run(self._blocks, frame, choose)
        params = chart.params | {
            name: free[name] if name == "factors" else trace[name]["value"] for name in free
        }
        discrete = [name for name, site in self.layout.items() if site.discrete]
        total = sites.log_probability(trace, skip=discrete) + choose.log_jacobian
        if self.integrate:
            return total + model.log_marginal(problem, loadings, noise, system, params["factors"]), params
        total += model.noise.log_likelihood(noise, problem.observations, loadings, params["factors"]).sum()
        if discrete:
            return total + model.dynamics.log_summed(params, model.unexplained(params, frame), frame), params
        return total + log_density(system, params["factors"]), params
