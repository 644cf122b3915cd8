"""Covariates: the middle level of equation (1) of the paper."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
from jaxtyping import Array, PRNGKeyArray

from mfdlm_jax.blocks import checks
from mfdlm_jax.blocks.base import FACTORS, Block, Parameter, Params, Setting, choose
from mfdlm_jax.blocks.distributions import FactorPaths
from mfdlm_jax.blocks.dynamics.autoregressive import draw_mean
from mfdlm_jax.blocks.dynamics.base import Dynamics
from mfdlm_jax.blocks.frame import Frame
from mfdlm_jax.blocks.nesting import Scope
from mfdlm_jax.data import align_covariates
from mfdlm_jax.errors import InputError
from mfdlm_jax.kernels import bands, generator
from mfdlm_jax.kernels.smoother import Smoother
from mfdlm_jax.kernels.system import Factors, LinearSystem, grouped, score, simulate, weights, widen

_RENAMED = {
    "outcome": "term",
    "outcome_other": "term_other",
    "state": "term_state",
    "state_other": "term_state_other",
    "series": "single",
}
_SCOPE = Scope("coefficient", _RENAMED)


@dataclass(frozen=True, eq=False)
class Regression(Block):
    """Adds covariates[t] @ coefficients to the factors: each covariate has a coefficient for each outcome and factor.

    The model's dynamics then describe what the covariates leave. With `mf.AR(0, mean=False)` that is the paper's
    white noise of variance V.

    Args:
        covariates: A table indexed by time, with a numeric column for each covariate. Rows past the data serve
            forecasts.
        intercept: Whether to add a constant covariate.
        dynamics: None for static coefficients, or a dynamics block for coefficients that vary in time: the
            paper's G and W. To it, each pair of covariate and outcome is an outcome.
        coefficients: Fixed static coefficients (covariate, outcome, factor), or their prior.
    """

    covariates: pd.DataFrame = field(metadata={"data": True})
    intercept: bool = True
    dynamics: Dynamics | None = None
    coefficients: Setting = None

    timeless = True

    def __post_init__(self) -> None:
        if isinstance(self.covariates, pd.Series):
            object.__setattr__(self, "covariates", self.covariates.to_frame())
        if not isinstance(self.covariates, pd.DataFrame) or not (self.intercept or self.covariates.shape[1]):
            raise InputError(
                "covariates must be a pandas DataFrame indexed by time, as mf.read_covariates returns."
            )
        if len(set(self.names)) < len(self.names):
            raise InputError(
                f"The covariates {self.names} repeat a name. Rename a column, or pass intercept=False."
            )
        checks.within(self.coefficients, "coefficients")
        if self.dynamics is not None:
            checks.instance(self.dynamics, "The dynamics of a regression", Dynamics, "mf.RandomWalk()")
            if self.coefficients is not None or self.dynamics.links_outcomes:
                raise InputError(
                    "Time-varying coefficients take RandomWalk, AR or VAR dynamics, which hold their priors: "
                    "leave out `coefficients` and any common trend."
                )

    @property
    def names(self) -> list[str]:
        return ["intercept"] * self.intercept + [str(name) for name in self.covariates.columns]

    @property
    def varies(self) -> bool:
        """Whether the coefficients change over time."""
        return self.dynamics is not None

    def plain_site(self, name: str, dims: tuple[str, ...], shape: tuple[int, ...]) -> Parameter:
        return Parameter(dims, shape, governs_path=True)

    def without_intercept(self) -> Self:
        """The block for a model whose mean curve stands in for a static intercept."""
        return replace(self, intercept=False) if not self.varies and self.covariates.shape[1] else self

    def design(self, time: pd.Index) -> np.ndarray:
        """The covariates at these times, (time, covariate)."""
        columns = [align_covariates(self.covariates, time)] if self.covariates.shape[1] else []
        return np.hstack([np.ones((len(time), int(self.intercept))), *columns])

    def parts(self) -> Iterator[Block]:
        return iter(())

    def _scale(self, scale: Array, frame: Frame) -> Array:
        """A scale of each outcome, per unit of each covariate."""
        return scale[None] / frame.covariates.size[:, None]

    def _inner(self, frame: Frame) -> Frame:
        level, spread, change = (
            self._scale(s, frame).ravel() for s in (frame.level, frame.spread, frame.change)
        )
        frame = replace(frame, domain=replace(frame.domain, spare=None))
        return replace(frame, level=level, spread=spread, change=change, n_series=1, n_outcomes=len(level))

    def parameters(self, frame: Frame) -> dict[str, Parameter]:
        dims, shape = ("covariate", "outcome", "factor"), (frame.covariates.values.shape[1], *frame.shape[2:])
        if self.dynamics is None:
            default = dist.Normal(
                0.0, 100.0 if frame.paper_priors else 3 * self._scale(frame.level, frame)[..., None]
            )
            prior = choose(self.coefficients, default, "coefficients", shape)
            return {"coefficients": Parameter(dims, shape, prior, signed=True)}
        inner = _SCOPE.layout(self.dynamics, self._inner(frame), unit=None, governs_path=True)
        return inner | {"coefficients": Parameter(("time", *dims), (frame.n_times, *shape), signed=True)}

    def __call__(self, frame: Frame) -> Array:
        if self.dynamics is None:
            coefficients = self.sample_parameters(frame)["coefficients"]
            return jnp.einsum("tj,jck->tck", frame.covariates.values, coefficients)[None]
        inner = self._inner(frame)
        system = _SCOPE.run(self.dynamics, inner)
        shape = self.parameters(frame)["coefficients"].shape
        coefficients = numpyro.sample("coefficients", FactorPaths(system, inner.shape, shape))
        return (frame.covariates.values[:, :, None, None] * coefficients).sum(1)[None]

    def start(self, factors: Factors, frame: Frame) -> Params:
        """Least squares; time-varying coefficients share out half of what that leaves."""
        design = frame.covariates.values / frame.covariates.size[None]
        average = factors.mean(0).reshape(frame.n_times, -1)
        fitted = jnp.linalg.solve(design.T @ design + 1e-6 * jnp.eye(design.shape[1]), design.T @ average)
        if self.dynamics is None:
            return {"coefficients": (fitted / frame.covariates.size[:, None]).reshape(-1, *frame.shape[2:])}
        share = 0.5 * design / (1 + (design**2).sum(1, keepdims=True))
        paths = (
            fitted[None] + share[:, :, None] * (average - design @ fitted)[:, None]
        ) / frame.covariates.size[None, :, None]
        inner = self._inner(frame)
        new = _SCOPE.outward(self.dynamics.start(paths.reshape(inner.shape), inner))
        return new | {"coefficients": paths.reshape(frame.n_times, -1, *frame.shape[2:])}

    def update(
        self, key: PRNGKeyArray, params: Params, system: LinearSystem, factors: Factors, frame: Frame
    ) -> Params:
        """New coefficients and their parameters. The mean of `system` includes the current regression."""
        if self.dynamics is None:
            prior, current = (
                self.parameters(frame)["coefficients"].prior,
                self.current(params, frame)["coefficients"],
            )
            drawn = draw_mean(key, system, factors, frame.covariates.values, current, prior)
            return {} if drawn is None else {"coefficients": drawn}
        path_key, key = generator.split(key)
        inner, own = self._inner(frame), _SCOPE.inward(params)
        current = params["coefficients"].reshape(inner.shape)
        paths = current + _draw_step(
            path_key, self.dynamics.replay(own, inner), current, system, factors, frame
        )
        new = _SCOPE.outward(self.dynamics.update(key, own, paths, inner))
        return new | {"coefficients": paths.reshape(params["coefficients"].shape)}

    def refresh(self, key: PRNGKeyArray, params: Params, system: LinearSystem, frame: Frame) -> Params:
        """Time-varying coefficients, redrawn given the factors and their own parameters."""
        if not self.varies:
            return {}
        return {"coefficients": self.update(key, params, system, params[FACTORS], frame)["coefficients"]}

    def extend(self, key: PRNGKeyArray, params: Params, frame: Frame) -> Params:
        if self.dynamics is None:
            return {}
        path_key, key = generator.split(key)
        inner, own, past = self._inner(frame), _SCOPE.inward(params), params["coefficients"]
        new = self.dynamics.extend(key, own, inner)
        system = self.dynamics.replay(own | new, inner)
        paths = simulate(
            system, generator.normal(path_key, inner.shape), past.reshape(1, len(past), *inner.shape[2:])
        )
        return _SCOPE.outward(new) | {"coefficients": paths.reshape(frame.n_times, *past.shape[1:])}


def _draw_step(
    key: PRNGKeyArray,
    law: LinearSystem,
    current: Factors,
    errors: LinearSystem,
    factors: Factors,
    frame: Frame,
) -> Factors:
    """The change of time-varying coefficients: the factors are their observations, with white-noise `errors`."""
    design = frame.covariates.values
    n_covariates = design.shape[1]
    width = max(law.width, n_covariates * errors.width)
    unmix = jnp.moveaxis(errors.lags[0], 4, 2)
    precision = (unmix.mT * grouped(weights(errors, factors.shape), errors.width).mT[:, :, :, None]) @ unmix
    precision = precision.mean(0) * frame.n_series
    observed = jnp.einsum("tj,tl,tgab->tjalbg", design, design, precision)
    observed = observed.reshape(1, frame.n_times, *(n_covariates * errors.width,) * 2, -1)
    prior = bands.group_bands(
        law._replace(lags=jax.tree.map(partial(widen, width=width), law.lags)), current.shape
    )
    prior[0] += jnp.moveaxis(widen(observed, width), 4, 2)
    pull = -(design[:, :, None, None] * score(errors, factors).sum(0)[:, None]).reshape(current.shape)
    linear = grouped(pull + score(law, current), width).mT
    gaussian = bands.pack(prior, linear)
    step = Smoother(frame.sampling.parallel).solver.draw(
        gaussian, generator.normal(key, gaussian.linear.shape)
    )
    return bands.unpack(step, linear.shape).mT.reshape(current.shape)
