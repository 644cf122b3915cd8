"""Start values: the paper's SVD (appendix A.1), dispersed for the exact samplers."""

from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from mfdlm_jax.blocks.base import COEFFICIENTS, FACTORS, Params
from mfdlm_jax.blocks.frame import Frame
from mfdlm_jax.blocks.points import Points
from mfdlm_jax.blocks.same_point import WAVES
from mfdlm_jax.data import components
from mfdlm_jax.model import sites
from mfdlm_jax.model.composition import Bound, Model
from mfdlm_jax.model.problem import Problem
from mfdlm_jax.runtime.threads import single_threaded_lapack

#: How far dispersed chains start from the SVD: radians inside the span, and relative size outside it.
_TURN, _TILT = 0.3, 0.03


class Guess(NamedTuple):
    """Curve coefficients, factors and residual standard deviations, from which the blocks start themselves."""

    loadings: Any
    factors: Any
    noise_sd: Any
    mean: Any = None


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
        return loadings @ _orthonormal(random.normal(size=(n_sets, n_factors, n_factors)))
    turn = np.eye(n_factors) + _TURN * random.normal(size=(n_sets, n_factors, n_factors)) / np.sqrt(n_factors)
    tilt = _TILT * random.normal(size=loadings.shape) / np.sqrt(1 + penalty / 100)[:, None]
    return _orthonormal(loadings @ turn + tilt)


def _parametric_curves(model: Model, frame: Frame) -> Array:
    """At the block's own start values, or else in the middle of its prior."""
    own = model.loadings.start(sites.run(model.loadings, frame, sites.feasible)[0], frame)
    return sites.run(model.loadings, frame, lambda site: own.get(site["name"], sites.feasible(site)))[0]


def _noise_sd(bound: Bound, loadings: np.ndarray, factors: np.ndarray) -> np.ndarray:
    squares = [
        np.nanmean((values - factors[:, :, c] @ (bound.basis(tau) @ loadings[c % len(loadings)]).T) ** 2)
        for c, (tau, values) in enumerate(zip(bound.data.tau, bound.data.values, strict=True))
    ]
    return np.maximum(np.sqrt(squares), 1e-4 * np.asarray(bound.problem.frame.change))


@single_threaded_lapack()
def first_guesses(bound: Bound, init: str, seed: int, chains: int, published: bool = False) -> list[Guess]:
    """One start for each chain. The `published` SVD start is the same for all; any other is dispersed."""
    model, frame = bound.model, bound.problem.frame
    average, size = None, frame.level
    if model.mean is not None:
        average, size = Points.of(bound.data).average, frame.spread
        centred = (
            values - own[: values.shape[2]] for values, own in zip(bound.data.values, average, strict=True)
        )
        bound = bound._replace(data=replace(bound.data, values=tuple(centred)))
    grid, filled = components.fill(bound.data, extrapolate=published)
    design = bound.basis(grid)
    if model.loadings.orthonormal:
        weights = 1.0 if published else 1 / np.asarray(size)[:, None]
        centre = _principal_curves(filled * weights, design, bound)
    else:
        centre = np.asarray(jax.jit(partial(_parametric_curves, model))(frame))
    filled = components.close_gaps(filled)
    apart = init == "random" or not published
    starts = []
    for chain in range(chains):
        random = np.random.default_rng([seed, chain])
        loadings = centre
        if apart and model.loadings.orthonormal:
            loadings = _dispersed(centre, bound.basis.constants, init, random)
        solvers = np.linalg.pinv(design @ loadings, rtol=1e-8)
        factors = np.stack(
            [filled[:, :, c] @ solvers[c % len(solvers)].T for c in range(frame.n_outcomes)], axis=2
        )
        spread = np.exp(0.3 * apart * random.normal(size=frame.n_outcomes))
        starts.append(Guess(loadings, factors, _noise_sd(bound, loadings, factors) * spread, average))
    return starts


def start_values(model: Model, problem: Problem, guess: Guess) -> Params:
    """A value for every latent site, from conditional estimates as in the appendix."""
    frame = problem.frame
    values = {FACTORS: guess.factors, COEFFICIENTS: guess.loadings} | model.loadings.start(
        guess.loadings, frame
    )
    values |= model.noise.start(frame.for_noise(guess.noise_sd), frame)
    if model.mean is not None:
        values |= model.mean.start(guess.mean)
    if model.same_point is not None:
        values[WAVES] = jnp.zeros(model.same_point.parameters(frame)[WAVES].shape)
    unexplained = guess.factors
    if model.regression is not None:
        values |= model.regression.start(guess.factors, frame)
        unexplained = model.unexplained(sites.complete(model, problem, values), frame)
    return sites.complete(model, problem, values | model.dynamics.start(unexplained, frame))
