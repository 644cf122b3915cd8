"""The density of each curve given all the others, with the factors integrated out."""

import jax
import jax.numpy as jnp
import numpy as np
import xarray as xr

from mfdlm_jax.analysis.draws import per_draw
from mfdlm_jax.blocks import checks
from mfdlm_jax.blocks.base import FACTORS, PER_TIME, Params
from mfdlm_jax.errors import InputError
from mfdlm_jax.kernels import projection
from mfdlm_jax.kernels.projection import PerCurve
from mfdlm_jax.kernels.smoother import Evidence, Smoother
from mfdlm_jax.model import coordinates
from mfdlm_jax.model.composition import Model, Problem, all_outcomes
from mfdlm_jax.model.sites import Site
from mfdlm_jax.posterior.posterior import Posterior


def left_out(model: Model, params: Params, problem: Problem) -> PerCurve:
    """log p(curve | other curves, parameters), which is -log E[1 / p(curve | factors)] under the smoother.

    Let the curve's factors have the smoothed mean m and covariance V, and its log likelihood l the gradient s at m
    and the curvature H. The expectation is Gaussian, and gives l(m) + (log|I - VH| - s'(I - VH)^-1 V s) / 2.
    """
    frame, near = problem.frame, params[FACTORS]
    observations = model.centred(params, problem)
    loadings = model.loadings.replay(params, frame)
    noise = model.noise.replay(params, frame)
    system = model.system(params, frame)
    moments = model.noise.moments(None, noise, observations, loadings, near)
    curvature, score, _ = projection.evidence(moments, loadings, near)
    # Series that differ in nothing but their values share one covariance, and one factorisation.
    distinct = max(len(part) for part in jax.tree.leaves((curvature, system.log_variance, system.lags)))
    curvature = jnp.broadcast_to(curvature, (distinct, *frame.shape[1:], frame.n_factors))

    # The derivatives of the log integral in the evidence are the first two moments of the step from `near`.
    second, step, _ = jax.grad(
        lambda evidence: Smoother().log_integral(system, evidence, near, all_outcomes(system, frame))
    )(Evidence(curvature, score))
    outer = (step[..., None] * step[..., None, :]).reshape(-1, *second.shape)
    covariance = -(second + second.mT + outer.sum(0)) / len(outer)

    score = score - (curvature * step[..., None, :]).sum(-1)
    kept = jnp.eye(frame.n_factors)[None, None, None] - covariance @ curvature
    quadratic = (score[..., None] * jnp.linalg.solve(kept, covariance) * score[..., None, :]).sum((-2, -1))
    at_mean = model.noise.log_likelihood(noise, observations, loadings, near + step)
    return at_mean + 0.5 * (jnp.linalg.slogdet(kept)[1] - quadratic)


def log_likelihood(fit: Posterior, draws: int) -> xr.DataArray:
    """`left_out` at about `draws` draws: (chain, draw, [series,] time, outcome), and NaN for an empty curve."""
    checks.whole(draws, "draws", 1)
    if fit.model.counts is not None:
        raise InputError(
            "Leaving out a curve of counts needs its log rates integrated out, which has no closed form. "
            "Compare by fit.dic() or by a backtest."
        )
    if not fit.model.noise.gaussian:
        raise InputError(
            f"Leaving out a curve needs the factors integrated out, which {type(fit.model.noise).__name__} does not "
            "allow. Compare by fit.dic() or by a backtest."
        )
    if fit.model.noise.persists:
        raise InputError(
            "A curve cannot be left out by itself when its residuals persist into the next. "
            "Compare by fit.dic() or by a backtest."
        )
    states, chains, kept = fit.states(draws)
    values = per_draw(left_out, fit, states)
    values[:, np.asarray(fit.bound.problem.observations.count) == 0] = np.nan
    site = Site(PER_TIME[:3], values.shape[1:], "noise", latent=False)
    return coordinates.to_dataset(
        {"log_likelihood": values.reshape(len(chains), len(kept), *site.shape)},
        {"log_likelihood": site},
        fit.bound,
        {"chain": chains, "draw": kept},
    )["log_likelihood"]
