"""Spline loadings of which there may be more than the data need."""

from dataclasses import dataclass, field, replace

import jax.numpy as jnp
import numpy as np
import numpyro
from jaxtyping import Array, PRNGKeyArray

from mfdlm_jax.blocks.base import COEFFICIENTS, Parameter, Params, Setting
from mfdlm_jax.blocks.frame import Domain, Frame
from mfdlm_jax.blocks.loadings.basis import Basis
from mfdlm_jax.blocks.loadings.smoothness import FLOOR, CurvePrior, SmoothingPrior, Smoothness
from mfdlm_jax.blocks.loadings.splines import SMOOTHING, SplineLoadings
from mfdlm_jax.data import Curves
from mfdlm_jax.kernels import curves
from mfdlm_jax.kernels.projection import Loadings as Coefficients

_SHARED = "shared_smoothing"
#: The innovation sd of a spare factor is about this share of what noise alone would let one curve say of it.
_SPARE = 0.25


@dataclass(frozen=True, eq=False)
class ShrunkLoadings(SplineLoadings):
    """Orthonormal splines for a generous number of factors, of which those that the data do not need are shrunk.

    The default prior of each constant innovation sd becomes a spike and a slab, with about three factors in the
    slab beforehand. All curves share one smoothing parameter: with its own, a spare curve would turn linear and
    get in the way of the others. Factors are numbered by the size of their innovations, `factor_size`, and
    `fit.factors_in_use` says how many matter.

    Args:
        n_factors: The most curves that may be used; by default as in `SplineLoadings`.
        common, knots, placement, period, stretch: As in `SplineLoadings`.
    """

    smoothing: Setting = field(default=None, init=False, repr=False)

    timeless = True
    ranked_by_size = True

    def domain(self, data: Curves, basis: Basis) -> Domain:
        # Noise of sd s at n points leaves a factor uncertain by s / sqrt(n).
        spare = _SPARE / np.sqrt([len(tau) for tau in data.tau])
        return replace(super().domain(data, basis), spare=spare)

    def smoothness(self, frame: Frame) -> Smoothness:
        return replace(super().smoothness(frame), shared=True)

    def parameters(self, frame: Frame) -> dict[str, Parameter]:
        sites = super().parameters(frame)
        prior = SmoothingPrior(self.smoothness(frame), (self.n_sets(frame), frame.n_factors), ordered=False)
        shared = Parameter(("set", "single"), (self.n_sets(frame), 1), prior, judged="hidden")
        return sites | {_SHARED: shared, SMOOTHING: replace(sites[SMOOTHING], prior=None, ranks=False)}

    def current(self, params: Params, frame: Frame) -> Params:
        return params | {SMOOTHING: jnp.repeat(params[_SHARED], frame.n_factors, axis=1)}

    def __call__(self, frame: Frame) -> Coefficients:
        smoothing = numpyro.deterministic(
            SMOOTHING, self.current(self.sample_parameters(frame), frame)[SMOOTHING]
        )
        return curves.orthonormalise(
            numpyro.sample(COEFFICIENTS, CurvePrior(self.smoothness(frame), smoothing))
        )[0]

    def start(self, coefficients: Coefficients, frame: Frame) -> Params:
        smoothness = self.smoothness(frame)
        roughness = smoothness.roughness(coefficients).mean(1, keepdims=True)
        return {_SHARED: (smoothness.rank / roughness).clip(10 * FLOOR, 1e6)}

    def draw_smoothing(
        self, key: PRNGKeyArray, params: Params, loadings: Coefficients, frame: Frame
    ) -> Params:
        return {_SHARED: self.smoothness(frame).draw_smoothing(key, loadings, params[_SHARED], False)[:, :1]}

    def mode_penalty(self, params: Params) -> Array:
        return super().mode_penalty({SMOOTHING: params[_SHARED]})

    def follow(self, old: Params, turned: Coefficients, frame: Frame) -> tuple[Params, Array]:
        """The sum of the curves' roughness does not change when they turn, so the smoothing stays."""
        return {}, self.smoothness(frame).log_weight(turned, self.current(old, frame)[SMOOTHING])
