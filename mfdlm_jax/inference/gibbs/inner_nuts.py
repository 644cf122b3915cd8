"""NUTS inside the sweep, for the sites that no block updates."""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, PRNGKeyArray

from mfdlm_jax.blocks.base import FACTORS, Params
from mfdlm_jax.kernels.adaptation import Tuning
from mfdlm_jax.kernels.system import log_density
from mfdlm_jax.model import sites
from mfdlm_jax.model.composition import Model
from mfdlm_jax.model.problem import Problem
from mfdlm_jax.model.sites import Sites

_MOST_DOUBLINGS = 6


@dataclass(frozen=True, eq=False)
class InnerNuts:
    """One NUTS transition of the sites in `names`, given all others."""

    model: Model
    layout: Sites
    names: tuple[str, ...]

    def unconstrained(self, params: Params, problem: Problem) -> Params:
        return sites.unconstrain(self.model, problem, params, self.names)

    def dimension(self, params: Params, problem: Problem) -> int:
        return sum(value.size for value in jax.eval_shape(self.unconstrained, params, problem).values())

    def _evaluate(self, free: Params, params: Params, problem: Problem) -> tuple[Array, Params]:
        choose = sites.Constrain(free, params)
        if all(self.layout[name].owner in ("dynamics", "regression") for name in self.names):
            system, trace = sites.run(self.model.factor_law, problem.frame, choose)
            total = log_density(system, params[FACTORS])
        else:
            total, trace = jnp.zeros(()), sites.run(self.model, problem, choose)[1]
        total += sites.log_probability(trace) + choose.log_jacobian
        return total, {name: trace[name]["value"] for name in free}

    def __call__(
        self, key: PRNGKeyArray, params: Params, problem: Problem, tuning: Tuning
    ) -> tuple[Params, Array, Array]:
        """The new values, the acceptance rate, and the gradient at the old values."""
        from blackjax.mcmc import nuts

        origin, unravel = ravel_pytree(self.unconstrained(params, problem))

        def log_target(vector: Array) -> Array:
            return self._evaluate(unravel(vector), params, problem)[0]

        start = nuts.init(origin, log_target)
        root = tuning.root
        inverse_mass = root.dense.T @ root.dense if len(root.dense) else root.diagonal**2
        kernel = nuts.build_kernel()
        end, info = kernel(key, start, log_target, jnp.exp(tuning.log_step), inverse_mass, _MOST_DOUBLINGS)
        new = self._evaluate(unravel(end.position), params, problem)[1]
        return new, info.acceptance_rate, start.logdensity_grad
