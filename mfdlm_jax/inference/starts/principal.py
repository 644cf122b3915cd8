"""Start values: the paper's SVD (appendix A.1), dispersed for the exact samplers."""

from typing import Any, NamedTuple

import jax
import numpy as np
from scipy.stats import ortho_group

from mfdlm_jax.blocks.base import Params
from mfdlm_jax.blocks.loadings.smoothness import FLOOR
from mfdlm_jax.blocks.loadings.splines import SplineLoadings
from mfdlm_jax.data import components
from mfdlm_jax.model import sites
from mfdlm_jax.model.composition import MFDLM, Bound, Problem

#: How far dispersed chains start from the SVD: radians inside the span, and relative size outside it.
_TURN, _TILT = 0.3, 0.03


class Rough(NamedTuple):
    """Curve coefficients, factors and residual standard deviations, from which the blocks start themselves."""

    loadings: Any
    factors: Any
    noise_sd: Any


def _close_gaps(filled: np.ndarray) -> np.ndarray:
    """Give an empty curve the values of the nearest in its series, or else its outcome's mean."""
    seen, time = ~np.isnan(filled[..., 0]), np.arange(filled.shape[1])[None, :, None]
    if seen.all():
        return filled
    far = 2 * filled.shape[1]
    before = np.maximum.accumulate(np.where(seen, time, -far), axis=1)
    after = np.minimum.accumulate(np.where(seen, time, 2 * far)[:, ::-1], axis=1)[:, ::-1]
    nearest = np.clip(np.where(time - before <= after - time, before, after), 0, filled.shape[1] - 1)
    closed = np.take_along_axis(filled, nearest[..., None], axis=1)
    return np.where(np.isnan(closed), np.nanmean(filled, axis=(0, 1)), closed)


def _orthonormal(matrix: np.ndarray) -> np.ndarray:
    basis, triangle = np.linalg.qr(matrix)
    return basis * np.where(np.diagonal(triangle, axis1=-2, axis2=-1) < 0, -1, 1)[..., None, :]


def _principal_curves(filled: np.ndarray, design: np.ndarray, bound: Bound) -> np.ndarray:
    """The leading right singular vectors as splines, orthonormalised in that order."""
    frame = bound.problem.frame
    sets = [filled] if bound.model.loadings.common else np.moveaxis(filled, 2, 0)
    ridge = np.diag(np.sqrt(1e-12 * len(design) * bound.basis.constants))
    curves = []
    for part in sets:
        rows = components.stacked(part)
        vectors = np.linalg.svd(rows, full_matrices=len(rows) < frame.n_factors)[2][: frame.n_factors].T
        target = np.vstack([vectors, np.zeros((len(ridge), frame.n_factors))])
        curves.append(np.linalg.lstsq(np.vstack([design, ridge]), target)[0])
    return _orthonormal(np.stack(curves))


def _dispersed(
    loadings: np.ndarray, penalty: np.ndarray, init: str, random: np.random.Generator
) -> np.ndarray:
    n_sets, _, n_factors = loadings.shape
    if init == "random":
        turns = [
            ortho_group.rvs(n_factors, random_state=random) if n_factors > 1 else [[random.choice([-1, 1])]]
            for _ in loadings
        ]
        return loadings @ np.array(turns)
    turn = np.eye(n_factors) + _TURN * random.normal(size=(n_sets, n_factors, n_factors)) / np.sqrt(n_factors)
    tilt = _TILT * random.normal(size=loadings.shape) / np.sqrt(1 + penalty / 100)[:, None]
    return _orthonormal(loadings @ turn + tilt)


def _noise_sd(bound: Bound, loadings: np.ndarray, factors: np.ndarray) -> np.ndarray:
    squares = [
        np.nanmean((values - factors[:, :, c] @ (bound.basis(tau) @ loadings[c % len(loadings)]).T) ** 2)
        for c, (tau, values) in enumerate(zip(bound.data.tau, bound.data.values, strict=True))
    ]
    return np.maximum(np.sqrt(squares), 1e-4 * np.asarray(bound.problem.frame.change))


def rough_starts(bound: Bound, init: str, seed: int, chains: int, published: bool = False) -> list[Rough]:
    """One start for each chain. The `published` SVD start is the same for all; any other is dispersed."""
    model, frame = bound.model, bound.problem.frame
    grid, filled = components.fill(bound.data, extrapolate=published)
    design = bound.basis(grid)
    if model.loadings.orthonormal:
        weights = 1.0 if published else 1 / np.asarray(frame.level)[:, None]
        centre = _principal_curves(filled * weights, design, bound)
    else:
        centre = np.asarray(jax.jit(lambda frame: sites.run(model.loadings, frame, sites.feasible)[0])(frame))
    filled, starts = _close_gaps(filled), []
    for chain in range(chains):
        random, loadings, apart = (
            np.random.default_rng([seed, chain]),
            centre,
            init == "random" or not published,
        )
        if apart and model.loadings.orthonormal:
            loadings = _dispersed(centre, bound.basis.constants, init, random)
        solvers = np.linalg.pinv(design @ loadings, rtol=1e-8)
        factors = np.stack(
            [filled[:, :, c] @ solvers[c % len(solvers)].T for c in range(frame.n_outcomes)], axis=2
        )
        spread = np.exp(0.3 * apart * random.normal(size=frame.n_outcomes))
        starts.append(Rough(loadings, factors, _noise_sd(bound, loadings, factors) * spread))
    return starts


def start_values(model: MFDLM, problem: Problem, rough: Rough) -> Params:
    """A value for every latent site, from conditional estimates as in the appendix."""
    frame, values = problem.frame, {"factors": rough.factors, "loading_coefficients": rough.loadings}
    if isinstance(model.loadings, SplineLoadings):
        smoothness = model.loadings.smoothness(frame)
        smoothing = (smoothness.rank / smoothness.roughness(rough.loadings)).clip(10 * FLOOR, 1e6)
        smoothing = smoothing * (1 - 1e-3 * np.arange(frame.n_factors)[None] / frame.n_factors)
        if smoothness.prior is not None:
            central = sites.feasible(
                {"fn": smoothness.prior.expand(smoothing.shape), "kwargs": {"sample_shape": ()}}
            )
            nudged = central * (1 - 1e-3 * np.arange(frame.n_factors)[None] / frame.n_factors)
            smoothing = jax.numpy.where(smoothness.prior.support(smoothing), smoothing, nudged)
        values["smoothing"] = smoothing if frame.exchangeable else smoothing.sort(1, descending=True)
    values |= model.noise.start(rough.noise_sd, frame)
    unexplained = rough.factors
    if model.regression is not None:
        values |= model.regression.start(rough.factors, frame)
        unexplained = model.unexplained(sites.complete(model, problem, values), frame)
    return sites.complete(model, problem, values | model.dynamics.start(unexplained, frame))
