"""Counts with exposures: count ~ Poisson(exposure exp(z)), where z is what the rest of the model describes.

The noise block is then the overdispersion. The site holds z less log((count + 1/2) / exposure), so that the expected
count is (count + 1/2) exp(shift).
"""

from dataclasses import dataclass

import jax.numpy as jnp
import numpyro.distributions as dist
from jax.scipy.special import gammaln
from jaxtyping import Array, PRNGKeyArray

from mfdlm_jax.blocks.base import Block, Parameter, Params
from mfdlm_jax.blocks.frame import Frame
from mfdlm_jax.blocks.noise.observations import Cells
from mfdlm_jax.data.beside import HALF_COUNT
from mfdlm_jax.kernels.projection import PerCurve, per_curve

SHIFT = "log_rate_shift"


@dataclass(frozen=True, eq=False)
class Counts(Block):
    """A model gets this block from data that have exposures. The standard normal prior is that of missing cells."""

    timeless = True
    reads_points = True

    def parameters(self, frame: Frame) -> dict[str, Parameter]:
        shape = (*frame.shape[:3], frame.points.tau.shape[1])
        return {
            SHIFT: Parameter(("series", "time", "outcome", "point"), shape, dist.Normal(), judged="hidden")
        }

    def __call__(self, frame: Frame) -> Array:
        return self.sample_parameters(frame)[SHIFT]

    def extend(self, key: PRNGKeyArray, params: Params, frame: Frame) -> Params:
        added = frame.n_times - params[SHIFT].shape[1]
        return {SHIFT: jnp.pad(params[SHIFT], [(0, 0), (0, added), (0, 0), (0, 0)])}


def expected_counts(cells: Cells, shift: Array) -> Array:
    """Zero in missing cells."""
    return (cells.counts + HALF_COUNT) * jnp.exp(shift) * per_curve(cells.seen, cells.pattern)  # type: ignore[operator]


def log_likelihood(cells: Cells, shift: Array) -> PerCurve:
    """Poisson's formula, which serves for fractional counts too."""
    assert cells.counts is not None
    log_expected = jnp.log(cells.counts + HALF_COUNT) + shift
    return (cells.counts * log_expected - expected_counts(cells, shift) - gammaln(cells.counts + 1)).sum(3)


def log_factor(cells: Cells, shift: Array) -> Array:
    """What the counts add to the model's log density: their likelihood, less the site's prior in their cells."""
    prior = dist.Normal().log_prob(shift) * per_curve(cells.seen, cells.pattern)
    return log_likelihood(cells, shift).sum() - prior.sum()
