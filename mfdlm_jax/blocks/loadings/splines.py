"""Orthonormal penalised splines as loading curves."""

from dataclasses import dataclass, field, replace
from functools import partial
from numbers import Integral, Real
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
from jaxtyping import Array, PRNGKeyArray
from numpyro.distributions import Distribution, biject_to

from mfdlm_jax.blocks import checks
from mfdlm_jax.blocks.base import COEFFICIENTS, Parameter, Params, Setting, choose
from mfdlm_jax.blocks.frame import Frame
from mfdlm_jax.blocks.loadings.base import Loadings
from mfdlm_jax.blocks.loadings.basis import Basis, StretchedBasis, prune_knots, spline_basis, stretched
from mfdlm_jax.blocks.loadings.smoothness import FLOOR, CurvePrior, SmoothingPrior, Smoothness
from mfdlm_jax.data import Curves
from mfdlm_jax.data.components import bending, factor_range, residual_variances
from mfdlm_jax.errors import InputError
from mfdlm_jax.kernels import curves, generator, sphere
from mfdlm_jax.kernels.projection import Loadings as Coefficients

SMOOTHING = "smoothing"
_MOST_KNOTS = 200
#: A function is barely seen if its weighted mean square over the observed cells is below this share of its norm's.
_BARELY_SEEN, _MOST_WEAK = 0.3, 4
_MOST_DEFAULT_FACTORS = 10
#: Later principal curves bend mostly with the noise.
_BENDING_FACTORS = 3
#: The density has a spike where a curve is exactly linear. A search for the mode pays one nat for this much
#: smoothing, which is already indistinguishable from linear.
_LINEAR = 1e3


@dataclass(frozen=True, eq=False)
class SplineLoadings(Loadings):
    """Orthonormal cubic splines with a roughness penalty, in order of smoothness (section 3 of the paper).

    Args:
        n_factors: The number of curves K. By default the upper end of `factor_range`, and at most 10.
        common: Whether all outcomes share the curves.
        knots: How many interior knots (fewer where the points cannot carry them), or their places in tau.
        placement: "quantile" of the distinct points; "even"; or "curvature", half by those quantiles and half by
            where the curves bend.
        period: The length of a cycle in tau, to make the curves periodic.
        smoothing: The smoothing parameters: decreasing fixed values, or a prior for each.
        stretch: For points that crowd at one end, as maturities do. Curves are then smooth and orthonormal on a log
            scale of tau, this many times as wide at the first point as at the last. Their ratio gives log(tau).
    """

    n_factors: int | None = None
    common: bool = True
    knots: Any = 20
    placement: str = "quantile"
    period: float | None = None
    smoothing: Setting = None
    stretch: float | None = field(default=None, kw_only=True)

    orthonormal = True
    timeless = True

    def __post_init__(self) -> None:
        if self.n_factors is not None:
            checks.whole(self.n_factors, "n_factors (--factors)", 1)
        if np.ndim(self.knots) == 0:
            checks.whole(self.knots, "knots", 0, _MOST_KNOTS)
        else:
            checks.within(self.knots, "knots")
        checks.one_of(self.placement, "placement", ("quantile", "even", "curvature"))
        checks.within(self.period, "period", 0)
        checks.within(self.smoothing, "smoothing", 0)
        checks.within(self.stretch, "stretch", 0)
        if self.stretch is not None and (self.period is not None or not isinstance(self.stretch, Real)):
            raise InputError(
                "stretch is one positive number, and periodic curves have no ends to stretch. Leave it out."
            )
        if self.fixed_smoothing and (np.diff(np.atleast_1d(np.asarray(self.smoothing))) > 0).any():
            raise InputError("Fixed smoothing parameters must decrease: the smoothest curve comes first.")

    @property
    def fixed_smoothing(self) -> bool:
        return self.smoothing is not None and not isinstance(self.smoothing, Distribution)

    def resolve(self, data: Curves) -> Self:
        self.check_points(data)
        size = len(self.basis(data).constants)
        if self.n_factors is None:
            most = min(_MOST_DEFAULT_FACTORS, size - 1, max(len(data.grid) - 1, 1))
            if not self.common:
                most = min(most, *(len(tau) for tau in data.tau))
            return replace(self, n_factors=min(factor_range(data)[1], most))
        if self.n_factors > size:
            raise InputError(
                f"{self.n_factors} orthonormal curves do not fit in a basis of {size} splines. "
                f"Use at most {size} factors, or more knots."
            )
        return self

    def basis(self, data: Curves) -> Basis:
        if self.stretch is not None:
            return self._stretched_basis(data, self.stretch)
        grid, periodic = data.grid, self.period is not None
        low, high = grid[0], grid[-1] if self.period is None else grid[0] + self.period
        unit = (grid - low) / (high - low)
        if periodic:
            unit = np.append(np.unique(np.round(unit, 12) % 1), 1.0)
        if isinstance(self.knots, Integral):
            # No more functions than points, but a periodic basis needs three intervals.
            count = (
                max(min(int(self.knots), len(unit) - 2), 2)
                if periodic
                else min(int(self.knots), len(unit) - 4)
            )
            levels = np.linspace(0, 1, max(count, 0) + 2)[1:-1]
            interior = levels if self.placement == "even" else np.quantile(unit, levels)
            if self.placement == "curvature":
                places, bends = bending(data, min(self.n_factors or _BENDING_FACTORS, _BENDING_FACTORS))
                points = np.interp(places, grid, np.linspace(0, 1, len(grid)))
                interior = (np.interp(levels, (bends + points) / 2, places) - low) / (high - low)
            fewest = max((self.n_factors or 1), 2) if periodic else max((self.n_factors or 1) - 3, 0)
            interior = prune_knots(interior, unit, fewest, periodic)
        else:
            interior = (np.unique(self.knots) - low) / (high - low)
            if ((interior <= 0) | (interior >= 1)).any() or len(interior) < 2 * periodic:
                raise InputError(
                    f"knots must lie strictly between {low:g} and {high:g}, the ends of tau, "
                    "and periodic curves need at least two. Leave out the ends, or give a number of knots."
                )
        return spline_basis(interior, (low, high), periodic)

    def _stretched_basis(self, data: Curves, stretch: float) -> Basis:
        move = partial(stretched, domain=data.grid[[0, -1]], stretch=stretch)
        plain = replace(
            self, stretch=None, knots=self.knots if isinstance(self.knots, Integral) else move(self.knots)
        )
        basis = plain.basis(replace(data, tau=tuple(map(move, data.tau))))
        return StretchedBasis(**vars(basis), stretch=np.array(stretch, float))

    def weak_directions(self, data: Curves, basis: Basis) -> np.ndarray:
        grams = []
        for tau, values in zip(data.tau, data.values, strict=True):
            counts, design = (~np.isnan(values)).sum((0, 1)), basis(tau)
            grams.append((design.T * counts) @ design)
        stacked = np.stack(grams)
        if self.common:
            # An outcome sees as much as it is precise, which matters only if others have other points.
            alike = all(np.array_equal(tau, data.tau[0]) for tau in data.tau)
            variances = np.ones(len(grams)) if alike else residual_variances(data, self.n_factors or 1)
            stacked = np.tensordot(variances.min() / variances, stacked, 1)[None]
        # The first function is the constant, which is seen as well as evenly spread points would see any.
        seen, directions = np.linalg.eigh(stacked / stacked[:, :1, :1])
        weak = int((seen < _BARELY_SEEN).sum(1).max())
        smoothest = np.linalg.eigh((directions[..., :weak].mT * basis.constants) @ directions[..., :weak])[1]
        return (directions[..., :weak] @ smoothest)[
            ..., : max(min(_MOST_WEAK, seen.shape[1] - (self.n_factors or 0) - 1), 0)
        ]

    def smoothness(self, frame: Frame) -> Smoothness:
        prior = self.smoothing if isinstance(self.smoothing, Distribution) else None
        return Smoothness(
            jnp.asarray(frame.domain.constants),
            frame.domain.n_basis - (2 if self.period is None else 1),
            prior,
        )

    def parameters(self, frame: Frame) -> dict[str, Parameter]:
        shape = (self.n_sets(frame), frame.n_factors)
        prior = SmoothingPrior(self.smoothness(frame), shape, not frame.sampling.exchangeable)
        given = choose(self.smoothing, prior, "smoothing", shape)
        given = given if self.fixed_smoothing else prior
        coefficients = (shape[0], frame.domain.n_basis, shape[1])
        return {
            SMOOTHING: Parameter(("set", "factor"), shape, given, judged="leniently", ranks=True),
            COEFFICIENTS: Parameter(("set", "basis", "factor"), coefficients, signed=True, judged="hidden"),
        }

    def __call__(self, frame: Frame) -> Coefficients:
        smoothing = self.sample_parameters(frame)[SMOOTHING]
        matrix = numpyro.sample(COEFFICIENTS, CurvePrior(self.smoothness(frame), smoothing))
        return curves.orthonormalise(matrix)[0]

    def report(self, params: Params, frame: Frame) -> Params:
        return {COEFFICIENTS: self.replay(params, frame)}

    def start(self, coefficients: Coefficients, frame: Frame) -> Params:
        smoothness = self.smoothness(frame)
        untied = 1 - 1e-3 * np.arange(frame.n_factors)[None] / frame.n_factors
        smoothing = (smoothness.rank / smoothness.roughness(coefficients)).clip(10 * FLOOR, 1e6) * untied
        if smoothness.prior is not None:
            support = smoothness.prior.support
            central = biject_to(support)(jnp.zeros_like(smoothing))
            smoothing = jnp.where(support(smoothing), smoothing, central * untied)
        return {SMOOTHING: smoothing if frame.sampling.exchangeable else smoothing.sort(1, descending=True)}

    def prior_precision(self, params: Params, frame: Frame) -> Array:
        return self.current(params, frame)[SMOOTHING][..., None] * frame.domain.constants[None, None]

    def log_prior(self, params: Params, frame: Frame) -> Array:
        smoothness = self.smoothness(frame)
        smoothing = self.current(params, frame)[SMOOTHING]
        total = smoothness.log_weight(params[COEFFICIENTS], smoothing)
        return total if smoothness.prior is None else total + smoothness.log_smoothing(smoothing).sum()

    def mode_penalty(self, params: Params) -> Array:
        return jnp.sum(params.get(SMOOTHING, 0.0)) / _LINEAR

    def draw_smoothing(
        self, key: PRNGKeyArray, params: Params, loadings: Coefficients, frame: Frame
    ) -> Params:
        if self.fixed_smoothing:
            return {}
        return {
            SMOOTHING: self.smoothness(frame).draw_smoothing(
                key, loadings, params[SMOOTHING], frame.sampling.ordered
            )
        }

    def update(
        self, key: PRNGKeyArray, params: Params, statistics: curves.CurveStatistics, frame: Frame
    ) -> Params:
        smoothing_key, curve_key = generator.split(key)
        loadings = self.replay(params, frame)
        new = self.draw_smoothing(smoothing_key, params, loadings, frame)
        keys = jax.random.split(curve_key, len(loadings))
        prior = self.prior_precision(params | new, frame)
        if frame.sampling.exact:
            update = jax.vmap(partial(sphere.decorrelated_update, warming=frame.sampling.warming))
            return new | {COEFFICIENTS: update(keys, loadings, statistics, prior)}
        loadings, norms = jax.vmap(curves.published_update)(keys, loadings, statistics, prior)
        return new | {COEFFICIENTS: loadings, "factors": params["factors"] * norms[None, None]}

    def follow(self, old: Params, turned: Coefficients, frame: Frame) -> tuple[Params, Array]:
        """Smoothing times roughness is held, which under the default prior integrates the smoothing out."""
        smoothness, smoothing = self.smoothness(frame), self.current(old, frame)[SMOOTHING]
        if self.fixed_smoothing:
            return {}, smoothness.log_weight(turned, smoothing)
        smoothing = smoothing * smoothness.roughness(old[COEFFICIENTS]) / smoothness.roughness(turned)
        log_density = smoothness.log_smoothing(smoothing) + (0.5 * smoothness.rank + 1) * jnp.log(smoothing)
        return {SMOOTHING: smoothing}, log_density.sum()
