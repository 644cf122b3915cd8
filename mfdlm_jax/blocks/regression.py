"""Covariates: the middle level of equation (1) of the paper."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
from jaxtyping import Array, PRNGKeyArray

from mfdlm_jax.blocks import checks
from mfdlm_jax.blocks.base import FACTORS, Block, Parameter, Params, Setting, choose
from mfdlm_jax.blocks.conditionals import draw_scale, normal_moments
from mfdlm_jax.blocks.design import Design
from mfdlm_jax.blocks.distributions import FactorPaths, PrecisionGamma
from mfdlm_jax.blocks.dynamics.autoregressive import draw_mean
from mfdlm_jax.blocks.dynamics.base import Dynamics
from mfdlm_jax.blocks.frame import Frame
from mfdlm_jax.blocks.nesting import Scope
from mfdlm_jax.data import terms
from mfdlm_jax.data.covariates import covariate_table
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
_SHRINKAGE = "shape_shrinkage"
#: A term of a curve's shape typically moves a factor by this share of the curves' spread, and may by far more.
_TYPICAL_EFFECT = 0.02


@dataclass(frozen=True, eq=False)
class Regression(Block):
    """Adds covariates[t] @ coefficients to the factors: each covariate has a coefficient for each outcome and factor.

    The model's dynamics then describe what the covariates leave. With `mf.AR(0, mean=False)` that is the paper's
    white noise of variance V.

    Args:
        covariates: A table indexed by time with a numeric column for each covariate, `Curves` with an outcome for
            each covariate that is a curve, or a list of those. Times past the data serve forecasts. A curve acts
            through its level and four waves, whose coefficients are shrunk, and at the same point of tau.
        intercept: Whether to add a constant covariate.
        dynamics: None for static coefficients, or a dynamics block for coefficients that vary in time: the
            paper's G and W. To it, each pair of covariate and outcome is an outcome.
        coefficients: Fixed static coefficients (covariate, outcome, factor), or their prior.
        calendar: "weekday", "year" or both, for effects that the dates alone give.
        curves: The covariate curves to use; all by default.
        bends: Those whose effect need not be linear, as that of temperature on demand is not.
        relative: Those that act as multiples of their own running mean, as suits a series whose scale drifts.
        same_point: False to let curves act through their shapes alone.
    """

    covariates: Any = field(default=None, metadata={"data": True})
    intercept: bool = True
    dynamics: Dynamics | None = None
    coefficients: Setting = None
    calendar: Sequence[str] | None = field(default=None, kw_only=True)
    curves: Sequence[str] | None = field(default=None, kw_only=True)
    bends: Sequence[str] | None = field(default=None, kw_only=True)
    relative: Sequence[str] | None = field(default=None, kw_only=True)
    same_point: bool | None = field(default=None, kw_only=True)

    timeless = True

    def __post_init__(self) -> None:
        table = pd.DataFrame() if self.covariates is None else terms.as_table(self.covariates)
        if not isinstance(table, pd.DataFrame) or not (self.intercept or table.shape[1] or self.calendar):
            raise InputError(
                "covariates must be a pandas DataFrame indexed by time, as mf.read_covariates returns, or mf.Curves."
            )
        curves = list(terms.curves_in(table))
        choices = {"calendar": terms.CALENDAR_EFFECTS} | dict.fromkeys(
            ("curves", "bends", "relative"), curves
        )
        for name, known in choices.items():
            given = getattr(self, name)
            given = (given,) if isinstance(given, str) else given
            for each in given or ():
                checks.one_of(each, f"Each of {name}", known)
            object.__setattr__(self, name, None if given is None else tuple(given))
        if self.curves is not None:
            table = table.loc[:, [terms.curve_of(column) in (None, *self.curves) for column in table.columns]]
        object.__setattr__(self, "covariates", table)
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

    @cached_property
    def columns(self) -> Design:
        table = self.covariates
        numbers = table.loc[:, [terms.curve_of(column) is None for column in table.columns]]
        curves = {
            name: terms.relative_to_usual(curve) if name in (self.relative or ()) else curve
            for name, curve in terms.curves_in(table).items()
        }
        return Design(self.intercept, numbers, self.calendar or (), curves, self.bends or ())

    @cached_property
    def checked_columns(self) -> Design:
        """With the user's table as floats by sorted time."""
        numbers = self.columns.numbers
        return self.columns._replace(numbers=covariate_table(numbers)) if numbers.shape[1] else self.columns

    @cached_property
    def names(self) -> list[str]:
        return self.columns.names

    @cached_property
    def _shrunk(self) -> list[str]:
        """The last of the names."""
        return self.columns.shape_names if self.coefficients is None and not self.varies else []

    def axis_labels(self) -> dict[str, Any]:
        return {"shape_term": self._shrunk, "curve": list(self.columns.curves)}

    @property
    def varies(self) -> bool:
        """Whether the coefficients change over time."""
        return self.dynamics is not None

    def plain_site(self, name: str, dims: tuple[str, ...], shape: tuple[int, ...]) -> Parameter:
        return Parameter(dims, shape, governs_path=True)

    def without_intercept(self) -> Self:
        """The block for a model whose mean curve stands in for a static intercept."""
        return (
            replace(self, intercept=False) if not self.varies and len(self.names) > self.intercept else self
        )

    def design(self, time: pd.Index) -> np.ndarray:
        """The covariates at these times, (time, covariate)."""
        return self.checked_columns.at(time).values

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

    def prior(self, params: Params, frame: Frame) -> Any:
        """Of static coefficients."""
        sd = (
            jnp.full((len(self.names), frame.n_outcomes), 100.0)
            if frame.paper_priors
            else 3 * self._scale(frame.level, frame)
        )
        if count := len(self._shrunk):
            sd = jnp.concatenate(
                [sd[:-count], params[_SHRINKAGE][:, None] * self._scale(frame.spread, frame)[-count:]]
            )
        shape = (len(self.names), *frame.shape[2:])
        return choose(self.coefficients, dist.Normal(0.0, sd[..., None]), "coefficients", shape)

    def static_prior(self, params: Params, frame: Frame) -> tuple[Array, Array] | None:
        """The mean and precision of the coefficients' prior, if they are static and it is normal."""
        # A subclass with a law of its own may use the site in another way.
        if self.varies or type(self).__call__ is not Regression.__call__:
            return None
        return normal_moments(self.prior(params, frame), (len(self.names), *frame.shape[2:]))

    def parameters(self, frame: Frame) -> dict[str, Parameter]:
        dims, shape = ("covariate", "outcome", "factor"), (frame.covariates.values.shape[1], *frame.shape[2:])
        if self._shrunk:
            prior = PrecisionGamma(1.0, _TYPICAL_EFFECT**2)
            shrinkage = Parameter(
                ("shape_term",), (len(self._shrunk),), prior, judged="leniently", governs_path=True
            )
            # Of hundreds of entries, the worst would miss the strict limits by chance alone.
            return {
                _SHRINKAGE: shrinkage,
                "coefficients": Parameter(dims, shape, signed=True, judged="leniently"),
            }
        if self.dynamics is None:
            return {"coefficients": Parameter(dims, shape, self.prior({}, frame), signed=True)}
        inner = _SCOPE.layout(self.dynamics, self._inner(frame), unit=None, governs_path=True)
        return inner | {"coefficients": Parameter(("time", *dims), (frame.n_times, *shape), signed=True)}

    def __call__(self, frame: Frame) -> Array:
        if self.dynamics is None:
            values = self.sample_parameters(frame)
            if self._shrunk:
                site = replace(self.parameters(frame)["coefficients"], prior=self.prior(values, frame))
                values["coefficients"] = site.sample("coefficients")
            return jnp.einsum("tj,jck->tck", frame.covariates.values, values["coefficients"])[None]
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
            new = {"coefficients": (fitted / frame.covariates.size[:, None]).reshape(-1, *frame.shape[2:])}
            return new | ({_SHRINKAGE: jnp.full(len(self._shrunk), 0.1)} if self._shrunk else {})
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
            current = self.current(params, frame)["coefficients"]
            drawn = draw_mean(
                key, system, factors, frame.covariates.values, current, self.prior(params, frame)
            )
            return (
                {}
                if drawn is None
                else {"coefficients": drawn} | self._draw_shrinkage(key, params, drawn, frame)
            )
        path_key, key = generator.split(key)
        inner, own = self._inner(frame), _SCOPE.inward(params)
        current = params["coefficients"].reshape(inner.shape)
        paths = current + _draw_step(
            path_key, self.dynamics.replay(own, inner), current, system, factors, frame
        )
        new = _SCOPE.outward(self.dynamics.update(key, own, paths, inner))
        return new | {"coefficients": paths.reshape(params["coefficients"].shape)}

    def _draw_shrinkage(self, key: PRNGKeyArray, params: Params, coefficients: Array, frame: Frame) -> Params:
        if not self._shrunk:
            return {}
        standard = (coefficients / self._scale(frame.spread, frame)[..., None])[-len(self._shrunk) :]
        prior, squares = self.parameters(frame)[_SHRINKAGE].prior, (standard**2).sum((1, 2))
        return {
            _SHRINKAGE: draw_scale(
                jax.random.fold_in(key, 1), prior, standard[0].size, squares, params[_SHRINKAGE]
            )
        }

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
    step = Smoother(frame.sampling.parallel).draw_packed(key, bands.pack(prior, linear), linear.shape)
    return step.mT.reshape(current.shape)
