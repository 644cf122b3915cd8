"""The marginal likelihood: bridge sampling over the parameters, with the factors integrated out exactly."""

from collections.abc import Callable
from typing import Any, cast

import jax
import numpy as np
import pandas as pd
from jaxtyping import Array
from scipy.special import gammaln

from mfdlm_jax.analysis.draws import per_draw
from mfdlm_jax.analysis.evidence import bridge, curve_prior
from mfdlm_jax.analysis.evidence.bridge import Estimate
from mfdlm_jax.analysis.evidence.stiefel import StiefelChart
from mfdlm_jax.blocks import checks
from mfdlm_jax.blocks.base import COEFFICIENTS, FACTORS, Params
from mfdlm_jax.blocks.loadings.splines import SMOOTHING, SplineLoadings
from mfdlm_jax.data.components import representative
from mfdlm_jax.errors import InputError
from mfdlm_jax.inference.alignment import match_curves
from mfdlm_jax.inference.driver import setup
from mfdlm_jax.model import coordinates, sites
from mfdlm_jax.model.composition import Model
from mfdlm_jax.model.problem import Problem
from mfdlm_jax.posterior.posterior import Posterior

_DRAWS_PER_PARAMETER, _FEWEST_DRAWS = 4, 100


def _check(fit: Posterior) -> None:
    """Refuse the fits whose marginal likelihood could not be trusted."""
    model, instead = fit.model, "Compare by fit.loo() or fit.dic()."
    paths = [name for name, site in fit.layout.items() if site.latent and (site.per_time or site.discrete)]
    if hidden := [name for name in paths if name != FACTORS]:
        raise InputError(
            f"The marginal likelihood would have to integrate over {' and '.join(hidden)}, which sampling cannot do "
            f"reliably for a whole path or a discrete variable. {instead}"
        )
    if not model.noise.gaussian:
        raise InputError(
            f"The marginal likelihood needs the factors integrated out, which {type(model.noise).__name__} does not "
            "allow. Compare by fit.dic() or by a backtest."
        )
    if model.loadings.ranked_by_size:
        raise InputError(
            f"The constant of the prior of {type(model.loadings).__name__} is unknown. {instead}"
        )
    if model.loadings.orthonormal and fit.settings.method == "paper":
        raise InputError(
            "The marginal likelihood needs draws from the posterior, and the paper's sweep does not give them. "
            'Fit with method="gibbs", or compare by fit.dic().'
        )
    if np.prod(getattr(getattr(model.loadings, SMOOTHING, None), "batch_shape", ())) > 1:
        raise InputError(f"The marginal likelihood needs one prior for all smoothing parameters. {instead}")


def _unconstrain(model: Model, draw: tuple[Params, Params, Array], problem: Problem) -> Params:
    params, held, seed = draw
    params = params | model.unreport(jax.random.key(seed), params, problem.frame)
    return sites.unconstrain(model.run_blocks, problem.frame, params | held, list(params))


def _log_joint(model: Model, point: tuple[Params, Params], problem: Problem) -> Array:
    """The density of the data and the parameters, the first of `point` unconstrained and the second as they are."""
    choose = sites.Constrain(*point)
    (loadings, noise, system, offsets), trace = sites.run(model.run_blocks, problem.frame, choose)
    log_likelihood = model.log_marginal(problem.less(offsets), loadings, noise, system, point[1][FACTORS])
    return sites.log_probability(trace) + choose.log_jacobian + log_likelihood


class _Splines:
    """Coordinates for spline curves and their smoothing, on the one copy of signs and order that a fit holds."""

    def __init__(self, fit: Posterior, block: SplineLoadings, curves: np.ndarray) -> None:
        self.block = block
        self.frame = fit.bound.problem.frame
        self.references = curves.mean(0)
        self.charts = [StiefelChart(reference) for reference in self.references]
        free_smoothing = 0 if block.fixed_smoothing else self.frame.n_factors
        self.size = sum(chart.size + free_smoothing for chart in self.charts)
        with jax.enable_x64(True):
            self.symmetry = setup.prepare(fit.bound, fit.settings).symmetry

    def covers(self, draws: dict[str, np.ndarray]) -> np.ndarray:
        return np.all(
            [chart.covers(draws[COEFFICIENTS][:, s]) for s, chart in enumerate(self.charts)], axis=0
        )

    def in_copy(self, draws: dict[str, np.ndarray]) -> np.ndarray:
        """Whether alignment would leave each draw as it is, and its smoothing has the order that the model asks."""
        classes = np.array(self.symmetry.classes)
        inside = np.ones(len(draws[COEFFICIENTS]), bool)
        for place, reference in enumerate(self.references):
            order, signs = match_curves(draws[COEFFICIENTS][:, place], reference, self.symmetry)
            inside &= ((order == np.arange(len(classes))) & (signs > 0)).all(1)
        if SMOOTHING in draws:
            rougher = draws[SMOOTHING][..., None] < draws[SMOOTHING][..., None, :]
            inside &= ~(rougher & (classes[:, None] < classes)).any((1, 2, 3))
        return inside

    def coordinates(self, draws: dict[str, np.ndarray]) -> np.ndarray:
        parts = [chart.coordinates(draws[COEFFICIENTS][:, s]) for s, chart in enumerate(self.charts)]
        if SMOOTHING in draws:
            parts.append(np.log(draws[SMOOTHING]).reshape(len(parts[0]), -1))
        return np.hstack(parts)

    def values(self, points: np.ndarray) -> tuple[dict[str, np.ndarray], np.ndarray]:
        """The sites at these coordinates, and the log Jacobian, which is -inf outside the copy."""
        *parts, logs = np.split(points, np.cumsum([chart.size for chart in self.charts]), axis=1)
        curves, volumes = zip(*map(StiefelChart.curves, self.charts, parts), strict=True)
        values = {COEFFICIENTS: np.stack(curves, axis=1)}
        if not self.block.fixed_smoothing:
            values[SMOOTHING] = np.exp(logs).reshape(len(points), len(curves), -1)
        return values, np.where(self.in_copy(values), sum(volumes) + logs.sum(1), -np.inf)

    def log_copies(self) -> float:
        """The log of how many copies there are.

        Where the model holds free smoothing parameters in order there are fewer, but its prior then has a constant
        that is smaller than that of `log_constants` in the same proportion.
        """
        alike = np.bincount(self.symmetry.classes) if self.block.fixed_smoothing else self.frame.n_factors
        return len(self.charts) * float(sum(self.symmetry.flips) * np.log(2) + np.sum(gammaln(alike + 1)))

    def log_constants(self, random: np.random.Generator) -> list[Estimate]:
        """The log normalising constant of the prior of each set of curves."""
        with jax.enable_x64(True):
            smoothness = self.block.smoothness(self.frame)
            shape = (len(self.charts), self.frame.n_factors)
            log_smoothing = jax.jit(smoothness.log_smoothing)
            rows: list[Any] = [[lambda x: np.asarray(log_smoothing(x)).ravel()] * shape[1]] * shape[0]
            if self.block.fixed_smoothing:
                rows = np.broadcast_to(np.asarray(self.block.smoothing, float), shape).tolist()
            penalty = np.asarray(self.frame.domain.constants)
            return [curve_prior.log_constant(penalty, smoothness.rank, row, random) for row in rows]


def _draws(fit: Posterior, most: int) -> dict[str, np.ndarray]:
    """The latent sites but the factors, (chain, draw, ...). They are stored at every draw."""
    sizes = fit.posterior.sizes
    kept = representative(np.arange(sizes["draw"]), max(most // sizes["chain"], 1))
    return {
        name: coordinates.to_array(fit[name].isel(draw=kept), site, 2).astype(float)
        for name, site in fit.layout.items()
        if site.latent and name != FACTORS
    }


def _density(
    fit: Posterior, shapes: dict[str, tuple[int, ...]], splines: _Splines | None
) -> Callable[[np.ndarray], np.ndarray]:
    """The log joint density of points whose coordinates are unconstrained sites of these shapes, then the splines."""
    near = coordinates.to_array(fit[FACTORS], fit.layout[FACTORS], 2).mean((0, 1), dtype=float)
    ends = np.cumsum([np.prod(shape, dtype=int) for shape in shapes.values()], dtype=int)

    def log_density(points: np.ndarray) -> np.ndarray:
        *parts, rest = np.split(points, ends, axis=1)
        free = {name: part.reshape(-1, *shapes[name]) for name, part in zip(shapes, parts, strict=True)}
        held, log_jacobian = ({}, 0.0) if splines is None else splines.values(rest)
        held[FACTORS] = np.broadcast_to(near, (len(points), *near.shape))
        values = per_draw(_log_joint, fit, (free, held)) + log_jacobian
        return np.where(np.isfinite(values), values, -np.inf)

    return log_density


def _estimates(fit: Posterior, most: int, random: np.random.Generator) -> list[Estimate]:
    """Independent terms whose sum is the log marginal likelihood."""
    draws, block = _draws(fit, most), fit.model.loadings
    if not draws:
        return [Estimate(_density(fit, {}, None)(np.zeros((1, 0)))[0], 0.0)]
    leading = next(iter(draws.values())).shape[:2]
    params = {name: value.reshape(-1, *value.shape[2:]) for name, value in draws.items()}
    count, splines, held = leading[0] * leading[1], None, {}
    if block.orthonormal:
        held = {name: params.pop(name) for name in (COEFFICIENTS, SMOOTHING) if name in params}
        splines = _Splines(fit, cast(SplineLoadings, block), held[COEFFICIENTS])
    free = per_draw(_unconstrain, fit, (params, held, random.integers(2**31, size=count)))
    parts = [value.reshape(count, -1) for value in free.values()]
    usable, terms = np.ones(count, bool), []
    if splines is not None:
        covered = splines.covers(held)
        usable = covered & splines.in_copy(held)
        parts.append(np.zeros((count, splines.size)))
        parts[-1][usable] = splines.coordinates({name: value[usable] for name, value in held.items()})
        terms.append(Estimate(splines.log_copies() - np.log(covered.mean()), 0.0))
    points = np.hstack(parts).reshape(*leading, -1)
    usable = usable.reshape(leading)
    length = usable.sum(1).min()
    needed = max(_DRAWS_PER_PARAMETER * points.shape[2], _FEWEST_DRAWS)
    if length * len(points) < needed or length < 4:
        raise InputError(
            f"The marginal likelihood of {points.shape[2]} parameters needs at least {needed} draws from chains that "
            f"agree, and has {length * len(points)}. Take more (draws, --draws), or compare by fit.dic()."
        )
    points = np.stack([chain[kept][:length] for chain, kept in zip(points, usable, strict=True)])
    if not (
        np.isfinite(points).all() and all(np.ptp(h, axis=(0, 1)).all() for h in np.array_split(points, 2, 1))
    ):
        raise InputError(
            "A parameter never moves or lies on the edge of its prior, so the marginal likelihood cannot be "
            "estimated. Look at fit.diagnostics(), or compare by fit.dic()."
        )
    shapes = {name: value.shape[1:] for name, value in free.items()}
    terms.append(bridge.log_integral(_density(fit, shapes, splines), points, random))
    constants = [] if splines is None else splines.log_constants(random)
    return terms + [constant._replace(value=-constant.value) for constant in constants]


def marginal_likelihood(fit: Posterior, draws: int = 4000, seed: int = 0) -> pd.Series:
    """The `log_marginal_likelihood` by bridge sampling, its `mc_error`, and whether that error is `reliable`.

    It is refused for models with a latent path other than the factors, for Student-t noise and for the paper's
    sweep.

    Args:
        draws: About how many draws to use, evenly spread.
        seed: The same seed gives the same estimate.
    """
    checks.whole(draws, "draws", 1)
    checks.whole(seed, "seed", 0)
    fit.require_draws()
    _check(fit)
    values, errors, reliable = zip(*_estimates(fit, draws, np.random.default_rng(seed)), strict=True)
    return pd.Series(
        {
            "log_marginal_likelihood": float(sum(values)),
            "mc_error": float(np.linalg.norm(errors)),
            "reliable": all(reliable),
        }
    )
