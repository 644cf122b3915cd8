"""The model: blocks composed into one ordinary NumPyro model."""

from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, Self

import jax.numpy as jnp
import numpy as np
import numpyro
from jaxtyping import Array, PRNGKeyArray

from mfdlm_jax.blocks import checks
from mfdlm_jax.blocks import counts as poisson
from mfdlm_jax.blocks.base import FACTOR_SIZE, FACTORS, PER_TIME, Block, Parameter, Params
from mfdlm_jax.blocks.counts import SHIFT, Counts
from mfdlm_jax.blocks.distributions import FactorPaths
from mfdlm_jax.blocks.dynamics.base import Dynamics
from mfdlm_jax.blocks.dynamics.layers import Layer
from mfdlm_jax.blocks.dynamics.random_walk import RandomWalk
from mfdlm_jax.blocks.frame import Covariates, Frame, scales_of
from mfdlm_jax.blocks.loadings.base import Loadings
from mfdlm_jax.blocks.loadings.basis import Basis
from mfdlm_jax.blocks.loadings.splines import SplineLoadings
from mfdlm_jax.blocks.mean import MeanCurve
from mfdlm_jax.blocks.noise.base import Noise
from mfdlm_jax.blocks.noise.composed import ComposedNoise
from mfdlm_jax.blocks.noise.gaussian import GaussianNoise
from mfdlm_jax.blocks.noise.observations import gather_cells
from mfdlm_jax.blocks.points import Points
from mfdlm_jax.blocks.regression import Regression
from mfdlm_jax.blocks.same_point import SamePoint, at_points
from mfdlm_jax.data import Curves
from mfdlm_jax.data.beside import EXPOSURES, WEIGHTS
from mfdlm_jax.data.carry_over import CarrySetting, weights_of
from mfdlm_jax.data.transforms import LINKS, Transform
from mfdlm_jax.errors import InputError
from mfdlm_jax.kernels import generator, projection
from mfdlm_jax.kernels.projection import Moments, Projection
from mfdlm_jax.kernels.smoother import Smoother
from mfdlm_jax.kernels.system import Factors, Group, LinearSystem
from mfdlm_jax.model.problem import Offsets, Problem, noise_unit, on_points, usable
from mfdlm_jax.runtime.threads import single_threaded_lapack


@dataclass(frozen=True, eq=False)
class Model(Block):
    """Blocks, composed. `MFDLM` is the public form, and describes the fields."""

    loadings: Loadings = field(default_factory=SplineLoadings)
    dynamics: Dynamics = field(default_factory=RandomWalk)
    noise: Noise = field(default_factory=GaussianNoise)
    regression: Regression | None = None
    mean: MeanCurve | None = field(default=None, kw_only=True)
    priors: str = field(default="default", kw_only=True)
    scale: Any = field(default=None, kw_only=True)
    # These three act on the data before any program sees them, so models that differ in them share programs.
    transform: str | None = field(default=None, kw_only=True, compare=False)
    carry_over: CarrySetting = field(default=None, kw_only=True, compare=False)
    cohort: bool | None = field(default=None, kw_only=True, compare=False)
    counts: Counts | None = field(default=None, kw_only=True, repr=False)
    same_point: SamePoint | None = field(default=None, kw_only=True, repr=False)
    reasons: str | None = field(default=None, kw_only=True, compare=False, repr=False)

    def __post_init__(self) -> None:
        checks.instance(self.loadings, "loadings", Loadings, "mf.SplineLoadings(n_factors=4)")
        checks.instance(self.dynamics, "dynamics", Dynamics, "mf.AR()")
        checks.instance(self.noise, "noise", Noise, "mf.GaussianNoise()")
        checks.one_of(self.priors, "priors (--priors)", ("default", "paper"))
        checks.within(self.scale, "scale", 0)
        if self.transform is not None:
            checks.one_of(self.transform, "transform (--transform)", LINKS)
        weights_of(self.carry_over)
        if self.cohort not in (None, True, False):
            raise InputError(f"cohort must be True or False; got {self.cohort!r}.")
        needed, n_factors = self.dynamics.fewest_factors, self.loadings.n_factors
        if n_factors is not None and needed > n_factors:
            raise InputError(
                f"{needed} factors cannot be linked when there are {n_factors}. Lower linked (--linked)."
            )
        if self.regression is not None:
            checks.instance(self.regression, "regression", Regression, "mf.Regression(covariates)")
        if self.mean is not None:
            checks.instance(self.mean, "mean", MeanCurve, "mf.MeanCurve()")
            object.__setattr__(self, "dynamics", self.dynamics.without_mean())
            object.__setattr__(self, "regression", self.regression and self.regression.without_intercept())
        if self.regression is None:
            return
        if self.regression.intercept and self.dynamics.estimates_mean:
            raise InputError(
                "The regression's intercept and the mean of the dynamics are the same parameter. "
                "Pass mean=False to the dynamics, or intercept=False to the regression."
            )
        if self.regression.varies and (self.dynamics.n_lags or self.dynamics.links_outcomes):
            raise InputError(
                "Time-varying coefficients carry the dependence over time, and the factors depart from them by white "
                "noise (equation 1 of the paper). Pass dynamics=mf.AR(0, mean=False) to the model."
            )

    def __call__(  # type: ignore[override]
        self, data: "Curves | Bound | Problem", integrate: bool = False, predict: bool = False
    ) -> None:
        """Run the model's NumPyro sites on `data`.

        Args:
            data: The curves, or what `bind` made of them.
            integrate: Leave out the site "factors" and use the Kalman likelihood.
            predict: Ignore the data's values and draw the site "curves" (series, time, outcome, point) on their grid.
        """
        bound = self.bind(data) if isinstance(data, Curves) else data
        model, problem = (bound.model, bound.problem) if isinstance(bound, Bound) else (self, bound)
        frame = problem.frame
        loadings, noise, system, offsets = model.run_blocks(frame)
        problem, mean = problem.less(offsets), offsets.mean
        if model.counts is not None and not predict:
            numpyro.factor("counts", offsets.log_factor(problem))
        if integrate:
            near = jnp.zeros(frame.shape)
            numpyro.factor("likelihood", model.log_marginal(problem, loadings, noise, system, near))
            return
        factors = numpyro.sample(FACTORS, FactorPaths(system, frame.shape))
        if not predict:
            per_curve = model.noise.log_likelihood(noise, problem.observations, loadings, factors)
            numpyro.factor("likelihood", per_curve)
        elif isinstance(bound, Bound):
            grid = bound.data.grid
            curves = projection.by_outcome(factors, (bound.basis(grid) @ loadings).mT)
            if mean is not None:
                curves += frame.points.interpolate(mean, grid)[None, None]
            if offsets.effect is not None:
                curves += at_points(offsets.effect, jnp.asarray(grid)[None], frame)[None]
            errors = model.noise.errors(numpyro.prng_key(), noise, jnp.asarray(grid), curves.shape)
            numpyro.deterministic("curves", curves + errors)

    def run_blocks(self, frame: Frame) -> tuple[Array, Any, LinearSystem, Offsets]:
        """Run all sites but the factors. Returns the loadings, the noise, the law of the factors and the offsets."""
        blocks = self.mean, self.counts, self.same_point
        offsets = Offsets(*(None if block is None else block(frame) for block in blocks))
        return self.loadings(frame), self.noise(frame), self.factor_law(frame), offsets

    def mean_values(self, params: Params, frame: Frame) -> Array | None:
        return None if self.mean is None else self.mean.replay(params, frame)

    def centred(self, params: Params, problem: Problem) -> Any:
        """The observations less their offsets: what the loadings, the factors and the noise describe."""
        effect = None if self.same_point is None else self.same_point.replay(params, problem.frame)
        return problem.less(
            Offsets(self.mean_values(params, problem.frame), params.get(SHIFT), effect)
        ).observations

    def parameters(self, frame: Frame) -> dict[str, Parameter]:
        return {FACTORS: Parameter(PER_TIME, frame.shape, signed=True)}

    def log_sizes(self, system: LinearSystem, frame: Frame) -> Array:
        """The typical log sd of each factor's innovations, over its outcome's changes: (set, factor)."""
        each = 0.5 * system.log_variance.mean((0, 1)) - jnp.log(frame.change)[:, None]
        return each.mean(0, keepdims=True) if self.loadings.common else each

    def factor_law(self, frame: Frame) -> LinearSystem:
        """Run the sites of the dynamics and the regression."""
        system = self.dynamics(frame)
        if not isinstance(system, LinearSystem):
            raise InputError(
                f"{type(self.dynamics).__name__} must return a linear system: `return self.system(frame, ...)`."
            )
        if self.regression is not None and self.regression.varies and system.order:
            raise InputError("Time-varying coefficients need white-noise dynamics: mf.AR(0, mean=False).")
        if self.loadings.ranked_by_size:
            numpyro.deterministic(FACTOR_SIZE, jnp.exp(self.log_sizes(system, frame)))
        if self.regression is None:
            return system
        return system._replace(mean=system.mean + self.regression(frame))

    def system(self, params: Params, frame: Frame) -> LinearSystem:
        """The law of the factors at these parameter values."""
        with numpyro.handlers.block():
            return numpyro.handlers.substitute(self.factor_law, data=params)(frame)

    def mean_terms(self, params: Params, frame: Frame) -> dict[str, tuple[Array, Array, Array]]:
        """The sites that enter the factors' mean linearly: their covariates, and the moments of their normal priors."""
        terms = {}
        if prior := self.dynamics.mean_prior(frame):
            terms["mean"] = (jnp.ones((frame.n_times, 1)), *prior)
        if self.regression is not None and (prior := self.regression.static_prior(params, frame)):
            terms["coefficients"] = (frame.covariates.values, *prior)
        return terms

    def layers(self, params: Params, frame: Frame) -> list[Layer]:
        """The factors themselves, and then any paths that outcomes share."""
        own = Layer(np.arange(frame.n_outcomes), FACTORS, self.system(params, frame))
        return [own, *self.dynamics.layers(params, frame)]

    def unexplained(self, params: Params, frame: Frame) -> Factors:
        """The factors less the regression: what the dynamics describe."""
        return params[FACTORS] - (0.0 if self.regression is None else self.regression.replay(params, frame))

    def log_marginal(
        self, problem: Problem, loadings: Array, noise: Any, system: LinearSystem, near: Factors
    ) -> Array:
        """The log likelihood of a problem less its mean, with the factors integrated out.

        `near` is any factors; close ones keep more digits.
        """
        if not self.noise.gaussian:
            raise InputError(
                f"The factors cannot be integrated out under {type(self.noise).__name__}; sample them."
            )
        moments = self.noise.moments(None, noise, problem.observations, loadings, near)
        evidence = projection.evidence(moments, loadings, near)
        smoother = Smoother(problem.frame.sampling.parallel)
        integral = smoother.log_integral(system, evidence, near, all_outcomes(system, problem.frame))
        return self.noise.log_likelihood(noise, problem.observations, loadings, near).sum() + integral

    def moments(self, key: PRNGKeyArray | None, params: Params, problem: Problem) -> Moments:
        """The likelihood in Gaussian form. Noise that is not normal draws its weights with `key`."""
        noise = self.noise.replay(params, problem.frame)
        loadings = self.loadings.replay(params, problem.frame)
        return self.noise.moments(key, noise, self.centred(params, problem), loadings, params[FACTORS])

    def log_likelihood(self, params: Params, problem: Problem) -> Array:
        """The log density of the data given loadings, factors and noise; of counts, given their log rates."""
        if self.counts is not None:
            return poisson.log_likelihood(problem.observations, params[SHIFT]).sum()
        noise = self.noise.replay(params, problem.frame)
        loadings = self.loadings.replay(params, problem.frame)
        return self.noise.log_likelihood(
            noise, self.centred(params, problem), loadings, params[FACTORS]
        ).sum()

    def redraw_factors(self, key: PRNGKeyArray | None, params: Params, problem: Problem) -> Factors:
        """All factors at once, given the data and the other parameters: a draw or, without a key, their mean."""
        frame, near = problem.frame, params[FACTORS]
        noise_key, key = (None, None) if key is None else generator.split(key)
        system = self.system(params, frame)
        moments = self.moments(noise_key, params, problem)
        evidence = projection.evidence(moments, self.loadings.replay(params, frame), near)
        smoother = Smoother(frame.sampling.parallel)
        arguments = system, evidence, near, all_outcomes(system, frame)
        return smoother.mean(*arguments) if key is None else smoother.draw(key, *arguments)

    @property
    def may_pad(self) -> bool:
        """Whether unobserved steps after the data leave the posterior as it is."""
        return not any(block.reads_clock() for block in self.family())

    @property
    def forgets(self) -> bool:
        """Whether the latest steps are all that a forecast needs. Drifting coefficients remember long."""
        return self.may_pad and not (self.regression is not None and self.regression.varies)

    def with_factors(self, n_factors: int | None) -> Self:
        """With another number of orthonormal curves."""
        return replace(self, loadings=replace(self.loadings, n_factors=n_factors))  # type: ignore[type-var]

    def resolve(self, data: Curves) -> Self:
        model = super().resolve(data)
        regression = model.regression
        if regression is not None and regression.columns.curves and regression.same_point is not False:
            if regression.varies or not model.noise.cellwise:
                raise InputError(
                    "Covariate curves can act at the same point only with static coefficients and noise that is "
                    "independent along tau. Pass same_point=False to the regression."
                )
            model = replace(model, same_point=SamePoint())
        elif model.same_point is not None:
            model = replace(model, same_point=None)
        known = data.beside.keys() & {EXPOSURES, WEIGHTS}
        if known and not model.noise.cellwise:
            raise InputError(
                f"{type(model.noise).__name__} cannot take {known.pop()}. Use mf.GaussianNoise or mf.ComposedNoise."
            )
        if EXPOSURES not in known:
            return model if model.counts is None else replace(model, counts=None)
        # The same law, with the update that small counts need.
        noise = ComposedNoise(model.noise.sd) if type(model.noise) is GaussianNoise else model.noise
        return replace(model, noise=noise, counts=Counts())

    @single_threaded_lapack()
    def transform_of(self, data: Curves) -> Transform:
        return Transform.of(self.transform, data, self.carry_over, self.cohort)

    @single_threaded_lapack()
    def bind(self, data: Curves) -> "Bound":
        """Check the model against `data` and project them. Pass the result in place of the data to do so once.

        Args:
            data: The curves.
        """
        data = usable(data)
        fitted = self.transform_of(data).apply(data)
        model = self.resolve(fitted)
        return model.bind_with(data, model.loadings.basis(fitted))

    def bind_with(self, data: Curves, basis: Basis) -> "Bound":
        """Bind a resolved model with a given basis."""
        transform = self.transform_of(data)
        fitted = transform.apply(data)
        return Bound(self, fitted, basis, self.problem(fitted, basis), transform, data)

    def problem(self, data: Curves, basis: Basis, like: Frame | None = None) -> Problem:
        """Curves on the fitted scale as arrays. If `like` is given, the priors keep that frame's scales."""
        n_series, n_times = data.values[0].shape[:2]
        points = self._points(data) if like is None else like.points
        covariates = self.covariates(data, points, like)
        if like is None:
            like = Frame(
                *self._scales(data),
                domain=self.loadings.domain(data, basis),
                covariates=covariates,
                n_series=n_series,
                n_times=n_times,
                n_outcomes=len(data.outcomes),
                n_factors=int(self.loadings.n_factors or 0),
                paper_priors=self.priors == "paper",
                points=points,
                noise_unit=noise_unit(data),
                counts=self.counts is not None,
            )
        elif self.counts is not None:
            data = on_points(data, like.points)
        frame = replace(like.with_times(covariates), n_series=n_series)
        return Problem(frame, self.observations(data, basis))

    def covariates(self, data: Curves, points: Points | None = None, like: Frame | None = None) -> Covariates:
        """The regression's columns at the times of `data`."""
        if self.regression is None:
            return Covariates(np.zeros((len(data.time), 0)), np.ones(0))
        observed = np.any([~np.isnan(values).all((0, 2)) for values in data.values], axis=0)
        grid = None if self.same_point is None or points is None else np.asarray(points.grid)
        return self.regression.checked_columns.at(
            data.time, observed, grid, None if like is None else like.covariates
        )

    def observations(self, data: Curves, basis: Basis) -> Any:
        """The curves as the noise reads them. Offsets, weights and counts need every cell."""
        prepared = self.noise.prepare(data, basis)
        return (
            gather_cells(data, basis)
            if (self.mean or self.same_point or data.beside.keys() & {EXPOSURES, WEIGHTS})
            and isinstance(prepared, Projection)
            else prepared
        )

    def _points(self, data: Curves) -> Points | None:
        if not any(block.reads_points for block in self.family()):
            return None
        points = Points.of(data)
        return points if self.scale is None else points._replace(average=np.zeros_like(points.average))

    def _scales(self, data: Curves) -> tuple[Any, Any, Any]:
        if self.scale is not None:
            checks.broadcasts(np.shape(self.scale), "scale", (len(data.outcomes),))
            return (np.broadcast_to(np.asarray(self.scale, float), len(data.outcomes)).copy(),) * 3
        level, spread, change = np.array([scales_of(values) for values in data.values]).T
        return level, spread, change


def all_outcomes(system: LinearSystem, frame: Frame) -> Group:
    """The cheapest way to treat the factors of all outcomes at once."""
    return tuple(range(frame.n_outcomes)) if system.width == 1 else None


class Bound(NamedTuple):
    """A model, with its defaults settled, together with its `data` on the fitted scale."""

    model: Model
    data: Curves
    basis: Basis
    problem: Problem
    transform: Transform
    #: The data that the model was first bound to, in the user's units.
    observed: Curves

    def with_frame(self, frame: Frame) -> "Bound":
        return self._replace(problem=self.problem._replace(frame=frame))
