"""A mean curve for each outcome, with a value at each of its points."""

from dataclasses import dataclass
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jaxtyping import Array, PRNGKeyArray

from mfdlm_jax.blocks import checks
from mfdlm_jax.blocks.base import FACTORS, MEAN_CURVE, Block, Parameter, Params, choose
from mfdlm_jax.blocks.conditionals import draw_scalar
from mfdlm_jax.blocks.dynamics.layers import Layer
from mfdlm_jax.blocks.frame import Frame
from mfdlm_jax.blocks.noise.observations import Cells
from mfdlm_jax.data import Curves
from mfdlm_jax.errors import InputError
from mfdlm_jax.kernels import generator, projection, variates
from mfdlm_jax.kernels.curves import CurveStatistics
from mfdlm_jax.kernels.matrices import as_matrices
from mfdlm_jax.kernels.projection import Loadings, Moments
from mfdlm_jax.kernels.regression import mean_statistics
from mfdlm_jax.kernels.smoother import across_outcomes
from mfdlm_jax.kernels.system import widen

_VALUES = "mean_values"
#: A value at each point needs the typical point to be seen this often.
LEAST_REPEATS = 5


def points_repeat(data: Curves) -> bool:
    """Whether the curves are observed on a grid, and not each at points of its own."""
    return all(np.median((~np.isnan(values)).sum((0, 1))) >= LEAST_REPEATS for values in data.values)


@dataclass(frozen=True, eq=False)
class MeanCurve(Block):
    """A curve for each outcome that is added at every time, so that the factors describe departures from it.

    It has a free value at each point, and so follows any bend; between points it is linear. It takes the place of
    a mean of the dynamics and of a regression's intercept. A fit has it as `mean_curve`.

    Args:
        sd: The prior standard deviation of each value around the data's average, (outcome,). By default three
            times the spread of the curves, which says next to nothing.
    """

    sd: Any = None

    timeless = True
    reads_points = True

    def __post_init__(self) -> None:
        if isinstance(self.sd, dist.Distribution):
            raise InputError("The sd of a mean curve is that of its prior. Give numbers, not a distribution.")
        checks.within(self.sd, "sd", 0)

    def resolve(self, data: Curves) -> Self:
        if not points_repeat(data):
            raise InputError(
                f"A mean curve has a value at each point, and most points are seen fewer than {LEAST_REPEATS} times. "
                "Leave it out, and let the factors carry the mean, as mf.AR() and mf.RandomWalk() do."
            )
        return self

    def _prior(self, frame: Frame) -> dist.Normal:
        sd = choose(self.sd, 3 * frame.spread, "sd", (frame.n_outcomes,))
        return dist.Normal(frame.points.average, jnp.broadcast_to(sd, frame.n_outcomes)[:, None])

    def parameters(self, frame: Frame) -> dict[str, Parameter]:
        return {
            _VALUES: Parameter(
                ("outcome", "point"), frame.points.tau.shape, self._prior(frame), judged="hidden"
            ),
            MEAN_CURVE: Parameter(("tau", "outcome"), (len(frame.points.grid), frame.n_outcomes)),
        }

    def __call__(self, frame: Frame) -> Array:
        values = self.sample_parameters(frame)[_VALUES]
        numpyro.deterministic(MEAN_CURVE, frame.points.interpolate(values, frame.points.grid).T)
        return values

    def start(self, average: Array) -> Params:
        return {_VALUES: average}

    def draw(
        self, key: PRNGKeyArray, params: Params, precision: Array, linear: Array, frame: Frame
    ) -> Params:
        """New values, given the precision (diagonal or full) and the score that the noise has for them."""
        prior, values = self._prior(frame), params[_VALUES]
        own = jnp.broadcast_to(prior.scale**-2.0, values.shape)
        linear += own * (prior.loc - values)
        if precision.ndim == 3:
            return {_VALUES: values + variates.gaussian(key, precision + as_matrices(own), linear)}
        precision += own
        return {_VALUES: values + linear / precision + generator.normal(key, values.shape) * precision**-0.5}

    def draw_for_counts(
        self, key: PRNGKeyArray, params: Params, counts: Array, expected: Array, frame: Frame
    ) -> Params:
        """New values given the errors, from each point's total of `counts` and of `expected` counts."""
        old = params[_VALUES]

        def log_likelihood(values: Array) -> Array:
            return counts * (values - old) - expected * jnp.expm1(values - old)

        return {_VALUES: draw_scalar(key, self._prior(frame), log_likelihood, old, 8 * (counts + 1) ** -0.5)}

    def log_prior(self, params: Params, frame: Frame) -> Array:
        """For each outcome."""
        return self._prior(frame).log_prob(params[_VALUES]).sum(1)

    def transfer(self, params: Params, amount: Array, loadings: Loadings, data: Cells) -> Params:
        """Take `amount` (outcome, factor) off the factors at all times and add it to the mean. The fit is unchanged."""
        curves = (data.basis @ loadings * amount[:, None]).sum(2)
        return {_VALUES: params[_VALUES] + curves, FACTORS: params[FACTORS] - amount[None, None]}

    def _prior_moments(self, params: Params, data: Cells, frame: Frame) -> Moments:
        """The prior of the values less loadings @ amount, which is the likelihood of one more curve."""
        prior = self._prior(frame)
        linear = projection.by_outcome((params[_VALUES] - prior.loc)[None, None], data.basis)
        pattern = jnp.zeros((1, 1, frame.n_outcomes), int)
        return Moments((data.basis.mT @ data.basis)[:, None], pattern, linear, prior.scale.T[None] ** -2.0)

    def curve_statistics(
        self, params: Params, amount: Array, data: Cells, n_sets: int, frame: Frame
    ) -> CurveStatistics:
        """What this prior says about the loadings, if `amount` will be transferred back under the new ones."""
        return projection.curve_statistics(
            self._prior_moments(params, data, frame), amount[None, None], n_sets
        )

    def draw_transfer(
        self,
        key: PRNGKeyArray,
        params: Params,
        layer: Layer,
        loadings: Loadings,
        data: Cells,
        frame: Frame,
    ) -> Params:
        """Draw how much of the curves' average is in the mean and how much in a layer, or in the factors.

        The data cannot tell, so given either the other could hardly move. Only the two priors have a say.
        """
        system, paths = layer.system, params[layer.name]
        shape, zeros = paths.shape[2:], jnp.zeros((1, 1, *frame.shape[2:]))
        own = projection.evidence(self._prior_moments(params, data, frame), loadings, zeros)
        own = own if layer.name == FACTORS else jax.tree.map(layer.summed, own)
        precision, linear = mean_statistics(system, paths, jnp.ones((frame.n_times, 1)))
        linear = linear.T.reshape(shape) - own.score[0, 0]
        if system.width == 1:
            precision = as_matrices(precision.reshape(shape)) + own.precision[0, 0]
        else:
            linear = linear.reshape(1, -1)
            precision = widen(jnp.moveaxis(precision, 0, 2), linear.size)[None, :, :, 0]
            precision += across_outcomes(own.precision)[0, 0]
        amount = variates.gaussian(key, precision, linear).reshape(shape)
        return {layer.name: paths - amount[None, None]} | self.transfer(
            params, amount[layer.member], loadings, data
        )
