"""The simulation smoother for the factors and the Kalman likelihood (appendix, step 2).

Both work on the departure from given factors. That is exact wherever those lie, it makes conditioning on
other outcomes free, and near the posterior it avoids subtracting large squares.
"""

from dataclasses import dataclass
from types import ModuleType
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from mfdlm_jax.kernels import bands, cyclic, generator, tridiagonal
from mfdlm_jax.kernels.matrices import as_matrices
from mfdlm_jax.kernels.system import (
    Factors,
    Group,
    LinearSystem,
    delay,
    log_density_and_score,
    take_outcomes,
    widen,
)
from mfdlm_jax.runtime.hints import once


class Evidence(NamedTuple):
    """What the curves say about the factors: F'F / noise variance, and F'(y - F factors) / noise variance.

    The precision may be singular or zero, and its series and time axes may have length one. Noise that
    persists ties each time to the one before: `lagged` is then that block of the precision.
    """

    precision: Float[Array, "series time outcome factor factor"]
    score: Factors
    lagged: Float[Array, "series time outcome factor factor"] | None = None

    def of(self, group: Group) -> "Evidence":
        """The evidence on the outcomes of `group`."""
        return self if group is None else jax.tree.map(lambda part: take_outcomes(part, group), self)

    def score_after(self, departure: Factors) -> Factors:
        """The score once the factors have moved by `departure`."""
        score = self.score - (self.precision * departure[..., None, :]).sum(-1)
        if self.lagged is None:
            return score
        from_before = (self.lagged * delay(departure, 1)[..., None, :]).sum(-1)
        return score - from_before - delay((self.lagged * departure[..., None]).sum(-2), -1)


def across_outcomes(blocks: Array) -> Array:
    """Matrices (series, time, outcome, factor, factor) as one block-diagonal (series, time, 1, n, n)."""
    n_outcomes, n_factors = blocks.shape[2:4]
    spread = blocks[:, :, :, :, None] * jnp.eye(n_outcomes)[None, None, :, None, :, None]
    return spread.reshape(*blocks.shape[:2], 1, n_outcomes * n_factors, -1)


@dataclass(frozen=True)
class Smoother:
    """Conditional Gaussians of the factors, solved step by step or, if `parallel`, by cyclic reduction."""

    parallel: bool = False

    @property
    def solver(self) -> ModuleType:
        return cyclic if self.parallel else tridiagonal

    def draw_packed(
        self, key: PRNGKeyArray, gaussian: tridiagonal.Tridiagonal, shape: tuple[int, ...]
    ) -> Array:
        """A draw from what `bands.pack` made of a linear term of this shape."""
        noise = generator.normal(key, gaussian.linear.shape)
        return bands.unpack(self.solver.draw(gaussian, noise), shape)

    def draw_paths(
        self, key: PRNGKeyArray, gaussian: tridiagonal.Tridiagonal, shape: tuple[int, ...]
    ) -> Factors:
        """A draw from what `bands.pack_paths` made of paths of this shape."""
        return self.draw_packed(key, gaussian, (*shape[:2], shape[2] * shape[3], 1)).reshape(shape)

    def draw(
        self,
        key: PRNGKeyArray,
        system: LinearSystem,
        evidence: Evidence,
        factors: Factors,
        group: Group = None,
        correlation: Array | None = None,
    ) -> Factors:
        """Draw the factors of `group` anew, given the data and the other outcomes' factors.

        With a `correlation` r the draw is mean + r (factors - mean) + sqrt(1 - r^2) noise (Adler 1981). That keeps the
        conditional law only if `factors` have it already.
        """
        gaussian, shape, _ = _conditional(system, evidence.of(group), factors, group)
        noise = generator.normal(key, gaussian.linear.shape)
        if correlation is not None:
            gaussian = gaussian._replace(linear=(1 - correlation) * gaussian.linear)
            noise *= jnp.sqrt(1 - correlation**2)
        return _moved(factors, bands.unpack(self.solver.draw(gaussian, noise), shape), group)

    def mean(
        self, system: LinearSystem, evidence: Evidence, factors: Factors, group: Group = None
    ) -> Factors:
        """The factors with those of `group` at their conditional mean."""
        gaussian, shape, _ = _conditional(system, evidence.of(group), factors, group)
        departure = self.solver.draw(gaussian, jnp.zeros_like(gaussian.linear))
        return _moved(factors, bands.unpack(departure, shape), group)

    def log_partitions(
        self, system: LinearSystem, evidence: Evidence, factors: Factors, group: Group
    ) -> Array:
        """For each outcome of `group`, the part of `log_integral` that is due to its departure."""
        gaussian, shape, _ = _conditional(system, evidence.of(group), factors, group)
        return self.solver.log_partition(gaussian).reshape(-1, shape[2]).sum(0)

    def log_integral(
        self, system: LinearSystem, evidence: Evidence, factors: Factors, group: Group = None
    ) -> Array:
        """Add the log likelihood at `factors` to this, and the factors of `group` are integrated out.

        `evidence` is that of the group alone. The joint log density at a departure d is its value at `factors` plus
        g'd - d'Pd / 2, whose exponential integrates to (2 pi)^(n/2) exp(log_partition).
        """
        gaussian, shape, log_prior = _conditional(system, evidence, factors, group)
        volume = 0.5 * np.prod(shape) * np.log(2 * np.pi)
        return log_prior + self.solver.log_partition(gaussian).sum() + volume


def _conditional(
    system: LinearSystem, evidence: Evidence, factors: Factors, group: Group
) -> tuple[tridiagonal.Tridiagonal, tuple[int, ...], Array]:
    """The Gaussian of the departure of `group` from `factors`, its unpacked shape, and the log prior of `factors`.

    Its precision P is the prior's plus the evidence's, and its linear term g is the sum of their scores. With no
    group, all outcomes make one state, on which the evidence is block diagonal.
    """
    log_prior, prior_score = log_density_and_score(system, factors, group)
    linear = prior_score + evidence.score
    data = [evidence.precision] + ([] if evidence.lagged is None else [evidence.lagged])
    if group is None:
        n_series, n_times, n_outcomes, n_factors = factors.shape
        size = n_outcomes * n_factors
        prior = [widen(jnp.moveaxis(band, 2, 4), size) for band in bands.group_bands(system, factors.shape)]
        prior = [jnp.moveaxis(band, 4, 2) for band in prior]
        data = jax.tree.map(across_outcomes, data)
        linear = linear.reshape(n_series, n_times, 1, size)
    else:
        prior = bands.outcome_bands(system, factors.shape, group)
    for band, own in enumerate(data):
        if band == len(prior):
            prior.append(own)
        else:
            prior[band] = own + (prior[band] if prior[band].ndim == 5 else as_matrices(prior[band]))
    return bands.pack(prior, linear), linear.shape, log_prior


def _moved(factors: Factors, departure: Array, group: Group) -> Factors:
    """Add `departure` to the factors of `group`, without a scatter where its outcomes are consecutive."""
    if group is None or (isinstance(group, tuple) and group == tuple(range(factors.shape[2]))):
        return factors + departure.reshape(factors.shape)
    if isinstance(group, tuple) and group == tuple(range(group[0], group[-1] + 1)):
        other_outcomes = (group[0], factors.shape[2] - 1 - group[-1])
        return once(factors + jnp.pad(once(departure), [(0, 0), (0, 0), other_outcomes, (0, 0)]))
    return factors.at[:, :, jnp.asarray(group)].add(departure, unique_indices=True)
