"""Gibbs sweeps over the recent paths alone, by which they respond to new curves. Parameters keep their draws."""

from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, PRNGKeyArray

from mfdlm_jax.analysis.draws import each_draw
from mfdlm_jax.analysis.forecast.recent import Recent
from mfdlm_jax.blocks.base import Frame, Params
from mfdlm_jax.blocks.conditionals import accept
from mfdlm_jax.blocks.dynamics.regime_switching import RegimeSwitching
from mfdlm_jax.blocks.noise.base import VolatileNoise
from mfdlm_jax.blocks.volatility.log_variance import LogVarianceProcess
from mfdlm_jax.kernels import generator, projection, tridiagonal, volatility
from mfdlm_jax.kernels.slice import slice_sample
from mfdlm_jax.kernels.smoother import Evidence, Smoother
from mfdlm_jax.kernels.system import Factors, LinearSystem, delay, innovations, started
from mfdlm_jax.model.composition import MFDLM, Problem, everything

SWEEPS = 10
#: Time-varying coefficients and factors are drawn in turn, and follow each other more slowly.
_DRIFT_SWEEPS = 40
#: A value is held by observing it with this precision, relative to its scale.
_PIN = 1e20


class Sums(NamedTuple):
    """Curves that are known only as sums over several steps, each divided by the root of their number.

    `weights` (sum, time) makes the same sums of the factors; `observations` has a step for each sum.
    """

    weights: Any
    observations: Any


def refreshed(
    recent: Recent, random: np.random.Generator, sums: Sums | None = None, sweeps: int = SWEEPS
) -> Recent:
    """The draws with their paths redrawn given the data of `recent`."""
    model, problem = recent.bound.model, recent.bound.problem
    if model.regression is not None and model.regression.dynamics is not None:
        sweeps = _DRIFT_SWEEPS
    elif model.noise.gaussian and sum(site.per_time and site.latent for site in recent.layout.values()) == 1:
        sweeps = 1
    shared = problem, np.bool_(recent.held), np.int64(sweeps), sums
    return replace(recent, states=each_draw(_refresh, model, random, recent.states, *shared))


def _refresh(
    model: MFDLM,
    key: PRNGKeyArray,
    params: Params,
    problem: Problem,
    held: Array,
    sweeps: Array,
    sums: Sums | None,
) -> Params:
    frame = problem.frame
    loadings = model.loadings.replay(params, problem.frame)
    process = getattr(model.dynamics, "volatility", None)

    def sweep(index: Array, params: Params) -> Params:
        keys = generator.split(jax.random.fold_in(key, index), 7)
        system = model.system(params, frame)
        noise = model.noise.replay(params, frame)
        moments = model.noise.moments(keys[0], noise, problem.observations, loadings, params["factors"])
        evidence = projection.evidence(moments, loadings, params["factors"])
        first = held & ~started(frame.n_times, system.order)
        pin = jnp.where(first, _PIN / frame.change[None, None, :, None] ** 2, 0.0)[..., None]
        evidence = evidence._replace(
            precision=evidence.precision + pin * jnp.eye(frame.n_factors)[None, None, None]
        )
        factors = Smoother().draw(keys[1], system, evidence, params["factors"], everything(system, frame))
        if sums is not None:
            seen = _evidence_of_sums(keys[2], model, noise, loadings, sums, params["factors"], factors)
            factors += _pull_of_sums(keys[3], system, evidence, seen, sums.weights, frame)
        params = params | {"factors": factors}
        if isinstance(process, LogVarianceProcess):
            squares = innovations(system, factors) ** 2
            params[process.path_name] = _log_variances(
                keys[4], process, params, squares, system.order, held, frame
            )
        if isinstance(model.noise, VolatileNoise):
            params[model.noise.path_name] = _noise_path(keys[5], model.noise, params, problem, loadings, held)
        return params | _other_paths(keys[6], model, params, system, held, frame)

    return lax.fori_loop(0, sweeps, sweep, params)


def _other_paths(
    key: PRNGKeyArray, model: MFDLM, params: Params, system: LinearSystem, held: Array, frame: Frame
) -> Params:
    regime_key, coefficient_key = generator.split(key)
    if model.regression is not None and model.regression.dynamics is not None:
        drawn = model.regression.update(coefficient_key, params, system, params["factors"], frame)
        return {"coefficients": drawn["coefficients"]}
    new = model.dynamics.draw_discrete(regime_key, params, model.unexplained(params, frame), frame)
    if isinstance(model.dynamics, RegimeSwitching):
        # Taking only the paths that begin as the old ones do is a Metropolis step given the first state.
        same = ~held | (new["regime"][:, :1] == params["regime"][:, :1])
        new["regime"] = jnp.where(same, new["regime"], params["regime"])
    return new


def _log_variances(
    key: PRNGKeyArray,
    block: LogVarianceProcess,
    params: Params,
    squares: Factors,
    order: int,
    held: Array,
    frame: Frame,
) -> Array:
    """Whole paths proposed under the auxiliary mixture and accepted under the true likelihood."""
    mixture_key, path_key, accept_key = generator.split(key, 3)
    old = params[block.path_name]
    observed = started(frame.n_times, order)
    first = held & ~started(frame.n_times, 1)
    log_squares = jnp.log(squares + 1e-24 * frame.change[None, None, :, None] ** 2)
    data = volatility.draw_components(mixture_key, log_squares, old, observed)
    data = volatility.Pseudodata(jnp.where(first, old, data.value), jnp.where(first, _PIN, data.precision))
    new = volatility.draw_path(path_key, block.process(params, frame), data, tridiagonal)
    take = accept(accept_key, volatility.log_correction(squares, log_squares, new, old, observed))
    return jnp.where(take[:, None], new, old)


def _noise_path(
    key: PRNGKeyArray, block: VolatileNoise, params: Params, problem: Problem, loadings: Array, held: Array
) -> Array:
    """Alternate times are drawn singly, given their neighbours."""
    frame, data = problem
    squares = projection.residual_squares(data, loadings, params["factors"])
    level, persistence, sd = (part[None, None] for part in block.process(params, frame))
    time = jnp.arange(frame.n_times)[None, :, None]
    own = 1 + ((time < frame.n_times - 1).astype(float) - (time == 0)) * persistence**2

    def half(index: Array, path: Array) -> Array:
        centre = level + persistence * (delay(path - level, 1) + delay(path - level, -1)) / own
        drawn = slice_sample(
            jax.random.fold_in(key, index),
            lambda h: -0.5 * (data.count * h + squares * jnp.exp(-h) + own * ((h - centre) / sd) ** 2),
            path,
            jnp.full(path.shape, 8.0),
        )
        return jnp.where((time % 2 == index % 2) & ~(held & (time == 0)), drawn, path)

    return lax.fori_loop(0, 4, half, params[block.path_name])


def _evidence_of_sums(
    key: PRNGKeyArray, model: MFDLM, noise: Any, loadings: Array, sums: Sums, old: Factors, new: Factors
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
    centred = system._replace(mean=jnp.zeros_like(system.mean))

    def column(unit: Array) -> Factors:
        score = zero + jnp.einsum("jt,jck->tck", weights, unit)[None]
        return Smoother().mean(centred, evidence._replace(score=score), zero, everything(system, frame))

    columns = jax.vmap(column)(jnp.eye(size).reshape(size, *shape))
    gain = jnp.einsum("sjclk,jt,nstck->sjcln", seen.precision, weights, columns).reshape(n_series, size, size)
    values, vectors = jnp.linalg.eigh(seen.precision)
    noise = jnp.sqrt(jnp.maximum(values, 0.0)) * generator.normal(key, seen.score.shape)
    target = seen.score + jnp.einsum("sjclk,sjck->sjcl", vectors, noise)
    solution = jnp.linalg.solve(jnp.eye(size)[None] + gain, target.reshape(n_series, size, 1))
    return jnp.einsum("sn,nstck->stck", solution[..., 0], columns)
