"""The density of each curve given all the others, with the factors integrated out."""

import jax
import jax.numpy as jnp
import numpy as np
import xarray as xr
from jax import lax
from jaxtyping import Array, PRNGKeyArray

from mfdlm_jax.analysis.draws import chunks, generator_of, per_draw
from mfdlm_jax.blocks import checks
from mfdlm_jax.blocks.base import FACTORS, PER_TIME, Params
from mfdlm_jax.blocks.frame import Frame
from mfdlm_jax.errors import InputError
from mfdlm_jax.kernels import projection
from mfdlm_jax.kernels.projection import PerCurve, per_curve
from mfdlm_jax.kernels.smoother import Evidence, Smoother
from mfdlm_jax.kernels.system import LinearSystem, delay, score
from mfdlm_jax.model import coordinates
from mfdlm_jax.model.composition import Model, all_outcomes
from mfdlm_jax.model.problem import Problem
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


def _own_precision(system: LinearSystem, frame: Frame) -> Array:
    """The prior precision of each curve's factors given all others, (series, time, outcome, factor, factor).

    It is read off the score, with a unit at every time that shares no innovation with the next such.
    """
    centred, spacing = system._replace(mean=jnp.zeros_like(system.mean), intercept=None), system.order + 1
    phase = (np.arange(frame.n_times) % spacing == np.arange(spacing)[:, None])[:, None, :, None, None]
    outcomes = np.ones((1, frame.n_outcomes)) if system.width == 1 else np.eye(frame.n_outcomes)

    def columns(chosen: Array) -> Array:
        def column(unit: Array) -> Array:
            return -chosen * score(centred, jnp.broadcast_to(chosen * unit[None, None, None], frame.shape))

        return jax.vmap(column, out_axes=4)(jnp.eye(frame.n_factors))

    masks = (phase[:, None] * outcomes[None, :, None, None, :, None]).reshape(
        -1, 1, frame.n_times, frame.n_outcomes, 1
    )
    total = jnp.zeros((*frame.shape, frame.n_factors))
    return lax.scan(lambda total, mask: (total + columns(mask), None), total, masks)[0]


def left_out_locally(model: Model, key: PRNGKeyArray, params: Params, problem: Problem) -> PerCurve:
    """log p(curve | other curves, their factors, parameters), for noise that persists or has heavy tails.

    Given the errors before and after it, and any gamma weights, a cell's error is normal with precision D and score g.
    The curve's own factors, normal given all others, are integrated out.
    """
    frame, cells, loadings = (
        problem.frame,
        model.centred(params, problem),
        model.loadings.replay(params, problem.frame),
    )
    errors, seen = cells.residuals(loadings, params[FACTORS]), per_curve(cells.seen, cells.pattern) > 0
    weight, carry = model.noise.cell_law(key, model.noise.replay(params, frame), cells, errors)
    weight, carry = jnp.broadcast_arrays(weight, 0.0 if carry is None else carry, errors)[:2]
    pull = weight * (errors - carry * delay(errors, 1))
    precision, gradient = weight + delay(carry**2 * weight, -1), delay(carry * pull, -1) - pull
    safe = jnp.where(seen, precision, 1.0)
    given = 0.5 * (seen * (jnp.log(safe / (2 * np.pi)) - gradient**2 / safe)).sum(3)

    def log_partition(precision: Array, linear: Array) -> Array:
        solved = jnp.linalg.solve(precision, linear[..., None])[..., 0]
        return 0.5 * ((linear * solved).sum(3) - jnp.linalg.slogdet(precision)[1])

    system, curves = model.system(params, frame), cells.basis @ loadings
    prior, slope = _own_precision(system, frame), score(system, params[FACTORS])
    curvature = jnp.einsum("stcp,cpj,cpk->stcjk", precision, curves, curves)
    both = log_partition(prior + curvature, slope - projection.by_outcome(gradient, curves))
    return given + both - log_partition(prior, slope)


def log_likelihood(fit: Posterior, draws: int) -> xr.DataArray:
    """`left_out` at about `draws` draws: (chain, draw, [series,] time, outcome), and NaN for an empty curve."""
    checks.whole(draws, "draws", 1)
    if fit.model.counts is not None:
        raise InputError(
            "Leaving out a curve of counts needs its log rates integrated out, which has no closed form. "
            "Compare by fit.dic() or by a backtest."
        )
    noise = fit.model.noise
    if not (noise.gaussian or noise.cellwise):
        raise InputError(
            f"Leaving out a curve needs the factors integrated out, which {type(noise).__name__} does not "
            "allow. Compare by fit.dic() or by a backtest."
        )
    states, chains, kept = fit.states(draws)
    if noise.gaussian and not noise.persists:
        values = per_draw(left_out, fit, states)
    else:
        parts = chunks(left_out_locally, fit.model, generator_of(0), states, fit.bound.problem)
        values = np.concatenate([part for _, part in parts])
    values[:, np.asarray(fit.bound.problem.observations.count) == 0] = np.nan
    site = Site(PER_TIME[:3], values.shape[1:], "noise", latent=False)
    return coordinates.to_dataset(
        {"log_likelihood": values.reshape(len(chains), len(kept), *site.shape)},
        {"log_likelihood": site},
        fit.bound,
        {"chain": chains, "draw": kept},
    )["log_likelihood"]
