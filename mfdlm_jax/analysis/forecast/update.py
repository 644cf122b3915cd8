"""Gibbs sweeps over the recent paths alone, by which they respond to new curves. Parameters keep their draws."""

from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, PRNGKeyArray

from mfdlm_jax.analysis.draws import each_draw
from mfdlm_jax.analysis.forecast.recent import Recent
from mfdlm_jax.blocks.base import FACTORS, Params
from mfdlm_jax.blocks.conditionals import PIN
from mfdlm_jax.blocks.frame import Frame
from mfdlm_jax.blocks.same_point import at_points
from mfdlm_jax.inference.gibbs import rates
from mfdlm_jax.inference.gibbs.factors import draw_layers
from mfdlm_jax.kernels import alternating, generator, projection
from mfdlm_jax.kernels.smoother import Evidence, Smoother
from mfdlm_jax.kernels.system import Factors, LinearSystem, started
from mfdlm_jax.model.composition import Model, all_outcomes
from mfdlm_jax.model.problem import Problem

SWEEPS = 10
#: Time-varying coefficients and factors are drawn in turn, and follow each other more slowly.
_DRIFT_SWEEPS = 40
#: New counts may be far from what was expected, so this many first sweeps take every Newton proposal.
_NEWTON_SWEEPS = 3


class Sums(NamedTuple):
    """Curves that are known only as sums over several steps, each divided by the root of their number.

    `weights` (sum, time) makes the same sums of the factors; `observations` has a step for each sum.
    """

    weights: Any
    observations: Any


def refreshed(
    recent: Recent,
    random: np.random.Generator,
    sums: Sums | None = None,
    sweeps: int = SWEEPS,
    clear: bool = False,
) -> Recent:
    """The draws with their paths redrawn given the data of `recent`. `clear` says that the new curves are whole."""
    model, problem = recent.bound.model, recent.bound.problem
    if model.regression is not None and model.regression.varies:
        sweeps = _DRIFT_SWEEPS
    elif model.noise.gaussian and sum(site.per_time and site.latent for site in recent.layout.values()) == 1:
        sweeps = 1
    if model.counts is not None:
        sweeps = max(sweeps, SWEEPS)
    shared = problem, np.bool_(recent.held), np.int64(sweeps), np.bool_(clear and sweeps > 1), sums
    return replace(recent, states=each_draw(_refresh, model, random, recent.states, *shared))


def _refresh(
    model: Model,
    key: PRNGKeyArray,
    params: Params,
    problem: Problem,
    held: Array,
    sweeps: Array,
    clear: Array,
    sums: Sums | None,
) -> Params:
    frame = problem.frame
    loadings = model.loadings.replay(params, problem.frame)
    centred = model.centred(params, problem)
    if sums is not None and model.mean is not None:
        cells = sums.observations
        mean = frame.points.interpolate(model.mean_values(params, frame), cells.tau)
        values = cells.values - sums.weights.sum(1)[None, :, None, None] * mean[None, None]
        sums = sums._replace(observations=cells._replace(values=values).less(0 * mean))

    if sums is not None and model.same_point is not None:
        effect = at_points(model.same_point.replay(params, frame), sums.observations.tau, frame)
        sums = sums._replace(observations=sums.observations.less(jnp.tensordot(sums.weights, effect, 1)))

    def sweep(index: Array, params: Params) -> Params:
        keys = generator.split(jax.random.fold_in(key, index), 10)
        first = held & ~started(frame.n_times, model.system(params, frame).order)
        pin = jnp.where(first, PIN / frame.change[None, None, :, None] ** 2, 0.0)
        if model.counts is not None:
            forced = index < _NEWTON_SWEEPS
            params = params | rates.update_errors(keys[7], model, params, problem, forced)
            params |= rates.update_paths(keys[8], model, params, problem, pin, forced)
        data = centred if model.counts is None else model.centred(params, problem)
        system = model.system(params, frame)
        noise = model.noise.replay(params, frame)
        moments = model.noise.moments(keys[0], noise, data, loadings, params[FACTORS])
        evidence = projection.evidence(moments, loadings, params[FACTORS])
        evidence = evidence._replace(
            precision=evidence.precision + pin[..., None] * jnp.eye(frame.n_factors)[None, None, None]
        )
        arguments = keys[1], system, evidence, params[FACTORS]
        jointly = partial(Smoother().draw, *arguments, all_outcomes(system, frame))
        if model.dynamics.alternates and sums is None:
            # With long lags the joint draw is dear, and is needed once at most: where curves do not show their factors.
            factors = lax.cond((index == sweeps - 1) & ~clear, jointly, partial(alternating.draw, *arguments))
        else:
            factors = jointly()
        if sums is not None:
            seen = _evidence_of_sums(keys[2], model, noise, loadings, sums, params[FACTORS], factors)
            factors += _pull_of_sums(keys[3], system, evidence, seen, sums.weights, frame)
        evidence = evidence._replace(score=evidence.score_after(factors - params[FACTORS]))
        params = params | {FACTORS: factors}
        if sums is None:
            params |= draw_layers(keys[9], model, params, frame, evidence)
        params |= model.dynamics.refresh(keys[4], params, model.unexplained(params, frame), held, frame)
        params |= model.noise.refresh(keys[5], params, data, loadings, held, frame)
        if model.regression is not None:
            params |= model.regression.refresh(keys[6], params, model.system(params, frame), frame)
        return params

    return lax.fori_loop(0, sweeps, sweep, params)


def _evidence_of_sums(
    key: PRNGKeyArray, model: Model, noise: Any, loadings: Array, sums: Sums, old: Factors, new: Factors
) -> Evidence:
    """What the sums say about the same sums of the factors, as a departure from those of `new`."""
    variance = jnp.broadcast_to(model.noise.scale(noise) ** 2, old.shape[:3])
    before, after = (jnp.einsum("jt,stck->sjck", sums.weights, factors) for factors in (old, new))
    moments = model.noise.moments(key, noise, sums.observations, loadings, before)
    moments = moments._replace(weight=1 / jnp.einsum("jt,stc->sjc", sums.weights**2, variance))
    return projection.evidence(moments, loadings, after)


def _pull_of_sums(
    key: PRNGKeyArray, system: LinearSystem, evidence: Evidence, seen: Evidence, weights: Array, frame: Frame
) -> Factors:
    """Matheron's rule, which turns a draw with covariance S into one given sums A of precision P and score s too:

    add S A' (I + P A S A')^-1 (s + P^(1/2) z). The smoother gives the columns of S A'.
    """
    n_series, *shape = seen.score.shape
    size, zero = int(np.prod(shape)), jnp.zeros(frame.shape)
    centred = system._replace(mean=jnp.zeros_like(system.mean), intercept=None)

    def column(unit: Array) -> Factors:
        score = zero + jnp.einsum("jt,jck->tck", weights, unit)[None]
        return Smoother().mean(centred, evidence._replace(score=score), zero, all_outcomes(system, frame))

    columns = jax.vmap(column)(jnp.eye(size).reshape(size, *shape))
    gain = jnp.einsum("sjclk,jt,nstck->sjcln", seen.precision, weights, columns).reshape(n_series, size, size)
    values, vectors = jnp.linalg.eigh(seen.precision)
    noise = jnp.sqrt(jnp.maximum(values, 0.0)) * generator.normal(key, seen.score.shape)
    target = seen.score + jnp.einsum("sjclk,sjck->sjcl", vectors, noise)
    solution = jnp.linalg.solve(jnp.eye(size)[None] + gain, target.reshape(n_series, size, 1))
    return jnp.einsum("sn,nstck->stck", solution[..., 0], columns)
