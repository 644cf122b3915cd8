"""The simulation smoother for the factors and the Kalman likelihood (appendix, step 2).

Both work on the departure from given factors. That is exact wherever those lie, it makes conditioning on
other outcomes free, and near the posterior it avoids subtracting large squares.
"""

from dataclasses import dataclass
from types import ModuleType
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from mfdlm_jax.kernels import bands, cyclic, generator, tridiagonal
from mfdlm_jax.kernels.matrices import as_matrices
from mfdlm_jax.kernels.system import (
    Factors,
    Group,
    LinearSystem,
    log_density_and_score,
    take_outcomes,
    widen,
)
from mfdlm_jax.runtime.hints import once


class Evidence(NamedTuple):
    """What the curves say about the factors: F'F / noise variance, and F'(y - F factors) / noise variance.

    The precision may be singular or zero, and its series and time axes may have length one.
    """

    precision: Float[Array, "series time outcome factor factor"]
    score: Factors

    def of(self, group: Group) -> "Evidence":
        """The evidence on the outcomes of `group`."""
        return self if group is None else Evidence(*(take_outcomes(part, group) for part in self))


@dataclass(frozen=True)
class Smoother:
    """Conditional Gaussians of the factors, solved step by step or, if `parallel`, by cyclic reduction."""

    parallel: bool = False

    @property
    def solver(self) -> ModuleType:
        return cyclic if self.parallel else tridiagonal

    def draw(
        self,
        key: PRNGKeyArray,
        system: LinearSystem,
        evidence: Evidence,
        factors: Factors,
        group: Group = None,
    ) -> Factors:
        """Draw the factors of `group` anew, given the data and the other outcomes' factors."""
        gaussian, shape = _conditional(system, evidence.of(group), factors, group)[:2]
        step = self.solver.draw(gaussian, generator.normal(key, gaussian.linear.shape))
        return _moved(factors, bands.unpack(step, shape), group)

    def mean(
        self, system: LinearSystem, evidence: Evidence, factors: Factors, group: Group = None
    ) -> Factors:
        """The factors with those of `group` at their conditional mean."""
        gaussian, shape = _conditional(system, evidence.of(group), factors, group)[:2]
        step = self.solver.draw(gaussian, jnp.zeros_like(gaussian.linear))
        return _moved(factors, bands.unpack(step, shape), group)

    def log_integral(
        self, system: LinearSystem, evidence: Evidence, factors: Factors, group: Group = None
    ) -> Array:
        """Add the log likelihood at `factors` to this, and the factors of `group` are integrated out.

        `evidence` is that of the group alone.
        """
        gaussian, shape, prior = _conditional(system, evidence, factors, group)
        volume = 0.5 * np.prod(shape) * np.log(2 * np.pi)
        return prior + self.solver.log_partition(gaussian).sum() + volume


def _conditional(
    system: LinearSystem, evidence: Evidence, factors: Factors, group: Group
) -> tuple[tridiagonal.Tridiagonal, tuple[int, ...], Array]:
    """The Gaussian of the departure of `group` from `factors`, its unpacked shape, and the log prior of `factors`."""
    log_prior, pull = log_density_and_score(system, factors, group)
    if group is None:
        size = pull.shape[2] * pull.shape[3]
        prior = [widen(jnp.moveaxis(band, 2, 4), size) for band in bands.group_bands(system, pull.shape)]
        prior = [jnp.moveaxis(band, 4, 2) for band in prior]
        own = jnp.eye(pull.shape[2])[None, None, :, None, :, None]
        data = (evidence.precision[:, :, :, :, None] * own).reshape(
            *evidence.precision.shape[:2], 1, size, size
        )
        linear = (pull + evidence.score).reshape(*pull.shape[:2], 1, size)
    else:
        prior, data = bands.outcome_bands(system, factors.shape, group), evidence.precision
        linear = pull + evidence.score
    prior[0] = data + (prior[0] if prior[0].ndim == 5 else as_matrices(prior[0]))
    return bands.pack(prior, linear), linear.shape, log_prior


def _moved(factors: Factors, step: Array, group: Group) -> Factors:
    if group is None or (isinstance(group, tuple) and group == tuple(range(factors.shape[2]))):
        return factors + step.reshape(factors.shape)
    if isinstance(group, tuple) and group == tuple(range(group[0], group[-1] + 1)):
        before, after = group[0], factors.shape[2] - 1 - group[-1]
        return once(factors + jnp.pad(once(step), [(0, 0), (0, 0), (before, after), (0, 0)]))
    return factors.at[:, :, jnp.asarray(group)].add(step, unique_indices=True)
