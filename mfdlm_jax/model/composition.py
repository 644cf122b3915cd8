"""The model: blocks composed into one ordinary NumPyro model."""

from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
import numpyro
from jaxtyping import Array, ArrayLike, PRNGKeyArray

from mfdlm_jax.blocks import checks
from mfdlm_jax.blocks.base import PER_TIME, Block, Frame, Parameter, Params
from mfdlm_jax.blocks.distributions import FactorPaths
from mfdlm_jax.blocks.dynamics.base import Dynamics, RandomWalk
from mfdlm_jax.blocks.loadings.basis import Basis
from mfdlm_jax.blocks.loadings.splines import Loadings, SplineLoadings
from mfdlm_jax.blocks.noise.base import GaussianNoise, Noise
from mfdlm_jax.blocks.regression import Regression
from mfdlm_jax.data import Curves
from mfdlm_jax.errors import InputError
from mfdlm_jax.kernels import generator, projection
from mfdlm_jax.kernels.smoother import Smoother
from mfdlm_jax.kernels.system import Factors, Group, LinearSystem


class Problem(NamedTuple):
    """Everything about a data set that compiled code needs, as arrays."""

    frame: Frame
    observations: Any


@dataclass(frozen=True, eq=False)
class MFDLM(Block):
    """The Multivariate Functional Dynamic Linear Model: curves = loadings @ factors + noise.

    Args:
        loadings: `SplineLoadings`, `NelsonSiegel` or `Svensson`.
        dynamics: `RandomWalk`, `AR`, `VAR`, `CommonTrend`, `RegimeSwitching`, or a `Dynamics` of your own.
        noise: `GaussianNoise`, `VolatileNoise`, `CorrelatedNoise` or `StudentNoise`.
        regression: Covariates, as a `Regression`.
        priors: "default" priors scale with the data; "paper" gives the paper's constants.
        scale: One scale, or one for each outcome, for default priors that do not look at the data.
    """

    loadings: Loadings = field(default_factory=SplineLoadings)
    dynamics: Dynamics = field(default_factory=RandomWalk)
    noise: Noise = field(default_factory=GaussianNoise)
    regression: Regression | None = None
    priors: str = field(default="default", kw_only=True)
    scale: Any = field(default=None, kw_only=True)

    def __post_init__(self) -> None:
        checks.instance(self.loadings, "loadings", Loadings, "mf.SplineLoadings(n_factors=4)")
        checks.instance(self.dynamics, "dynamics", Dynamics, "mf.AR()")
        checks.instance(self.noise, "noise", Noise, "mf.GaussianNoise()")
        checks.one_of(self.priors, "priors (--priors)", ("default", "paper"))
        checks.within(self.scale, "scale", 0)
        linked, n_factors = getattr(self.dynamics, "linked", None), self.loadings.n_factors
        if linked is not None and n_factors is not None and linked > n_factors:
            raise InputError(
                f"{linked} factors cannot be linked when there are {n_factors}. Lower linked (--linked)."
            )
        if self.regression is None:
            return
        checks.instance(self.regression, "regression", Regression, "mf.Regression(covariates)")
        if self.regression.intercept and getattr(self.dynamics, "mean", False) is True:
            raise InputError(
                "The regression's intercept and the mean of the dynamics are the same parameter. "
                "Pass mean=False to the dynamics, or intercept=False to the regression."
            )
        if self.regression.dynamics is not None and (
            getattr(self.dynamics, "order", 0) > 0 or hasattr(self.dynamics, "linked")
        ):
            raise InputError(
                "Time-varying coefficients carry the dependence over time, and the factors depart from them by white "
                "noise (equation 1 of the paper). Pass dynamics=mf.AR(0, mean=False) to the model."
            )

    def __call__(  # type: ignore[override]
        self, data: "Curves | Bound | Problem", integrate: bool = False, predict: bool = False
    ) -> None:
        """Run the model's NumPyro sites on `data`.

        Args:
            integrate: Leave out the site "factors" and use the Kalman likelihood.
            predict: Ignore the data's values and draw the site "curves" (series, time, outcome, point) on their grid.
        """
        bound = self.bind(data) if isinstance(data, Curves) else data
        model, problem = (bound.model, bound.problem) if isinstance(bound, Bound) else (self, bound)
        frame = problem.frame
        loadings, noise, system = model.loadings(frame), model.noise(frame), model.factor_law(frame)
        if integrate:
            numpyro.factor(
                "likelihood", model.log_marginal(problem, loadings, noise, system, jnp.zeros(frame.shape))
            )
            return
        factors = numpyro.sample("factors", FactorPaths(system, frame.shape))
        if not predict:
            numpyro.factor(
                "likelihood", model.noise.log_likelihood(noise, problem.observations, loadings, factors).sum()
            )
        elif isinstance(bound, Bound):
            grid = bound.data.grid
            curves = projection.by_outcome(factors, (bound.basis(grid) @ loadings).mT)
            numpyro.deterministic(
                "curves",
                curves + model.noise.errors(numpyro.prng_key(), noise, jnp.asarray(grid), curves.shape),
            )

    def parameters(self, frame: Frame) -> dict[str, Parameter]:
        return {"factors": Parameter(PER_TIME, frame.shape, signed=True)}

    def factor_law(self, frame: Frame) -> LinearSystem:
        """Run the sites of the dynamics and the regression."""
        system = self.dynamics(frame)
        if not isinstance(system, LinearSystem):
            raise InputError(
                f"{type(self.dynamics).__name__} must return a linear system: `return self.system(frame, ...)`."
            )
        if self.regression is not None and self.regression.dynamics is not None and system.order:
            raise InputError("Time-varying coefficients need white-noise dynamics: mf.AR(0, mean=False).")
        return (
            system if self.regression is None else system._replace(mean=system.mean + self.regression(frame))
        )

    def system(self, params: Params, frame: Frame) -> LinearSystem:
        """The law of the factors at these parameter values."""
        with numpyro.handlers.block():
            return numpyro.handlers.substitute(self.factor_law, data=params)(frame)

    def unexplained(self, params: Params, frame: Frame) -> Factors:
        """The factors less the regression: what the dynamics describe."""
        return params["factors"] - (0.0 if self.regression is None else self.regression.replay(params, frame))

    def log_marginal(
        self, problem: Problem, loadings: Array, noise: Any, system: LinearSystem, near: Factors
    ) -> Array:
        """The log likelihood with the factors integrated out. `near` is any factors; close ones keep more digits."""
        if not self.noise.gaussian:
            raise InputError(
                f"The factors cannot be integrated out under {type(self.noise).__name__}; sample them."
            )
        moments = self.noise.moments(None, noise, problem.observations, loadings, near)
        evidence = projection.evidence(moments, loadings, near)
        integral = Smoother(problem.frame.parallel).log_integral(
            system, evidence, near, everything(system, problem.frame)
        )
        return self.noise.log_likelihood(noise, problem.observations, loadings, near).sum() + integral

    def redraw_factors(self, key: PRNGKeyArray | None, params: Params, problem: Problem) -> Factors:
        """All factors at once, given the data and the other parameters: a draw or, without a key, their mean."""
        (frame, observations), near = problem, params["factors"]
        noise_key, key = (None, None) if key is None else generator.split(key)
        loadings, system = self.loadings.replay(params, frame), self.system(params, frame)
        moments = self.noise.moments(
            noise_key, self.noise.replay(params, frame), observations, loadings, near
        )
        arguments = system, projection.evidence(moments, loadings, near), near, everything(system, frame)
        return (
            Smoother(frame.parallel).mean(*arguments)
            if key is None
            else Smoother(frame.parallel).draw(key, *arguments)
        )

    def bind(self, data: Curves) -> "Bound":
        """Check the model against `data` and project them. Pass the result in place of the data to do so once."""
        if not isinstance(data, Curves):
            raise InputError(
                f"The data must be mf.Curves, not {type(data).__name__}. "
                "Use mf.read_curves, mf.Curves.from_pandas, from_xarray or from_arrays."
            )
        data.check_usable()
        data = _without_empty_points(data)
        model = self.resolve(data)
        return model.bind_to(data, model.loadings.basis(data))

    def bind_to(self, data: Curves, basis: Basis, like: Frame | None = None) -> "Bound":
        """Bind a resolved model with a given basis and, if `like` is given, that frame's prior scales."""
        n_series, n_times = data.values[0].shape[:2]
        design = np.zeros((n_times, 0)) if self.regression is None else self.regression.design(data.time)
        if like is None:
            size = np.sqrt((design**2).mean(0))
            like = Frame(
                *self._scales(data),
                span=np.float64(data.grid[-1] - data.grid[0]),
                basis=basis.constants,  # type: ignore[arg-type]
                covariates=design,  # type: ignore[arg-type]
                covariate_size=np.where(size > 0, size, 1.0),  # type: ignore[arg-type]
                unseen=self.loadings.unseen(data, basis),  # type: ignore[arg-type]
                warming=np.False_,
                ordered=np.True_,
                n_outcomes=len(data.outcomes),
                n_factors=int(self.loadings.n_factors or 0),
                n_basis=basis(data.grid[:1]).shape[1],
                common=self.loadings.common,
                paper_priors=self.priors == "paper",
            )
        frame = replace(like, covariates=design, n_series=n_series, n_times=n_times)  # type: ignore[arg-type]
        return Bound(self, data, basis, Problem(frame, self.noise.prepare(data, basis)))

    def _scales(self, data: Curves) -> tuple[Any, Any, Any]:
        if self.scale is not None:
            checks.broadcasts(np.shape(self.scale), "scale", (len(data.outcomes),))
            return (np.broadcast_to(np.asarray(self.scale, float), len(data.outcomes)).copy(),) * 3
        level, spread, change = np.array([_scales(values) for values in data.values]).T
        return level, spread, change

    def simulate(
        self, tau: ArrayLike, n_times: int, outcomes: Any = 1, n_series: int = 1, seed: int = 0
    ) -> tuple[Curves, Any]:
        """Draw parameters from the prior and curves given them. Returns the curves and the truth, a Dataset.

        Default priors are wide, with `scale` one unless it is given: fix the hyperparameters that you care about.
        `outcomes` is a number or a list of names. With a regression, the times are its first `n_times`.
        """
        from mfdlm_jax.model.simulation import simulate

        return simulate(self, np.asarray(tau, float), n_times, outcomes, n_series, seed)


def everything(system: LinearSystem, frame: Frame) -> Group:
    """The cheapest way to treat the factors of all outcomes at once."""
    return tuple(range(frame.n_outcomes)) if system.width == 1 else None


def _without_empty_points(data: Curves) -> Curves:
    seen = [~np.isnan(values).all((0, 1)) for values in data.values]
    if all(points.all() for points in seen):
        return data
    return replace(
        data,
        tau=tuple(tau[points] for tau, points in zip(data.tau, seen, strict=True)),
        values=tuple(values[..., points] for values, points in zip(data.values, seen, strict=True)),
    )


def _scales(values: np.ndarray) -> tuple[float, float, float]:
    def size(array: np.ndarray, fallback: float) -> float:
        seen = array[~np.isnan(array)]
        return float(np.sqrt((seen**2).mean())) if seen.any() else fallback

    counts = np.maximum((~np.isnan(values)).sum((0, 1)), 1)
    level = size(values, 1.0)
    spread = size(values - np.nansum(values, axis=(0, 1)) / counts, level)
    spread = spread if spread > 1e-13 * level else level
    return level, spread, size(np.diff(values, axis=1), spread)


class Bound(NamedTuple):
    """A model, with its defaults settled, together with its data."""

    model: MFDLM
    data: Curves
    basis: Basis
    problem: Problem

    def with_frame(self, **changes: Any) -> "Bound":
        return self._replace(problem=self.problem._replace(frame=replace(self.problem.frame, **changes)))
