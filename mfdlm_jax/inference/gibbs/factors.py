"""The draw of the factors (appendix A.2, step 2): jointly, or one group of outcomes after another."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, PRNGKeyArray

from mfdlm_jax.blocks.base import FACTORS, Params
from mfdlm_jax.blocks.frame import Frame
from mfdlm_jax.inference.gibbs.pace import MANY_SERIES
from mfdlm_jax.kernels import alternating, generator, projection, variates
from mfdlm_jax.kernels.matrices import as_matrices
from mfdlm_jax.kernels.projection import Moments
from mfdlm_jax.kernels.smoother import Evidence, Smoother
from mfdlm_jax.model import sites
from mfdlm_jax.model.composition import Model
from mfdlm_jax.model.problem import Problem

#: Coupled outcomes form one state if it is this small, or if factorising it takes this few multiplications.
_SMALL_STATE, _CHEAP_FACTORISATION = 8, 600_000
_MANY_OUTCOMES, _MANY_CURVES = 21, 2000
#: At most this many coefficients of an outcome move with its factors: those of the first covariates.
_MOST_SHIFTED = 200


class Schedule(NamedTuple):
    """How the factors are drawn: `first`, which the collapsed move integrates out, and then the `rest`.

    A group is outcomes that are independent given the others, and None is all outcomes as one state. If
    `singly`, the rest are drawn one outcome at a time. If `first` is empty nothing is integrated out, and if the
    rest are too, sets of times take turns.
    """

    first: tuple[int, ...] | None
    rest: tuple[int, ...] = ()
    singly: bool = False


def plan_factors(model: Model, problem: Problem, weakest: int) -> Schedule:
    """Choose between one joint draw and conditional ones. `weakest` is the outcome that the data see least."""
    frame, outcomes = problem.frame, tuple(range(problem.frame.n_outcomes))

    def shapes(problem: Problem) -> tuple:
        system = sites.run(model.factor_law, problem.frame, sites.feasible)[0]
        noise = sites.run(model.noise, problem.frame, sites.feasible)[0]
        loadings, factors = jnp.zeros((1, frame.domain.n_basis, frame.n_factors)), jnp.zeros(frame.shape)
        moments = model.noise.moments(None, noise, problem.observations, loadings, factors)
        return system, moments.pattern, moments.weight

    system, *varying = jax.eval_shape(shapes, problem)
    if system.width == 1:
        # Many trials of many channels, or many curves with the same parameters, tell the variances well, and
        # integrating would be most of a sweep.
        trials = frame.n_series >= MANY_SERIES and frame.n_outcomes > _MANY_OUTCOMES
        large = model.dynamics.pools and np.prod(frame.shape[:3]) > _MANY_CURVES
        pooled = model.counts is None and (large or model.dynamics.integrable)
        plain = model.loadings.orthonormal and (trials or pooled)
        return Schedule((), outcomes) if plain else Schedule(outcomes)
    distinct = max(part.shape[0] for part in jax.tree.leaves((system.lags, system.log_variance, varying)))
    order = max(system.order, 1)
    state = frame.n_outcomes * frame.n_factors * order
    cheap = state <= _SMALL_STATE or distinct * frame.n_times / order * state**3 <= _CHEAP_FACTORISATION
    # Curves that cannot turn change the fit of every outcome when they move, so no factors may stay behind.
    if cheap or not model.loadings.orthonormal:
        return Schedule(None)
    if model.dynamics.alternates:
        return Schedule(())
    if len(outcomes) == 1:
        return Schedule(None)
    groups = model.dynamics.groups(frame)
    first = (weakest,) if groups is None else next(group for group in groups if weakest in group)
    return Schedule(first, tuple(c for c in outcomes if c not in first), groups is None or len(groups) > 2)


def draw_factors(
    key: PRNGKeyArray,
    model: Model,
    schedule: Schedule,
    params: Params,
    frame: Frame,
    moments: Moments,
    correlation: Array | None = None,
) -> Array:
    """`correlation` is that of the first group's new factors with their old ones, given all else."""
    first_key, rest_key = generator.split(key)
    system = model.system(params, frame)
    smoother = Smoother(frame.sampling.parallel)
    # An outcome's evidence involves its own factors only, so it holds until that outcome is drawn.
    evidence = projection.evidence(moments, model.loadings.replay(params, frame), params[FACTORS])
    first, rest, singly = schedule
    if first == () and rest:
        return smoother.draw(key, system, evidence, params[FACTORS], rest)
    if first == ():
        return alternating.draw(key, system, evidence, params[FACTORS])
    factors = smoother.draw(first_key, system, evidence, params[FACTORS], first, correlation)
    if not singly:
        return smoother.draw(rest_key, system, evidence, factors, rest) if rest else factors

    def single(factors: Array, outcome: Array) -> tuple[Array, None]:
        return smoother.draw(
            jax.random.fold_in(rest_key, outcome), system, evidence, factors, outcome[None]
        ), None

    return lax.scan(single, factors, jnp.array(rest))[0]


def shift_mean(key: PRNGKeyArray, model: Model, params: Params, frame: Frame, moments: Moments) -> Params:
    """The factors' mean and regression coefficients together with the factors.

    A spare factor, or any in a calm stretch, hardly departs from its mean, and then neither can move given the other.
    Adding the same amount to both leaves the departures as they are, so only the curves and the prior have a say. A
    mean alone, under a constant variance, mixes well enough without.
    """
    terms = model.mean_terms(params, frame)
    if not terms or (list(terms) == ["mean"] and model.system(params, frame).log_variance.shape[1] == 1):
        return {}
    keys, factors, new = generator.split(key, len(terms)), params[FACTORS], {}
    loadings = model.loadings.replay(params, frame)
    evidence = projection.evidence(moments, loadings, factors)
    in_loadings = projection.restricted(moments, loadings)
    most = max(_MOST_SHIFTED // frame.n_factors, 1)
    for own_key, (name, (covariates, *prior)) in zip(keys, terms.items(), strict=True):
        current = params[name].reshape(-1, *frame.shape[2:])
        centre, prior_precision = (part.reshape(current.shape)[:most] for part in prior)
        design = covariates[:, :most]
        information = _information(in_loadings, design, factors.shape)
        score = jnp.einsum("tj,tck->jck", design, evidence.score.sum(0))
        amount = _draw_amount(own_key, information, score, centre - current[:most], prior_precision)
        change = jnp.einsum("tj,jck->tck", design, amount)[None]
        new[name] = current.at[:most].add(amount).reshape(params[name].shape)
        factors += change
        evidence = evidence._replace(score=evidence.score_after(jnp.broadcast_to(change, factors.shape)))
    return new | {FACTORS: factors}


def _information(moments: Moments, design: Array, shape: tuple[int, ...]) -> Array:
    """The precision that curves give to b, if design[t] b is added to their factors. `moments` are in the loadings.

    The covariates then stand to b as factors do to the coefficients of loadings.
    """
    covariates = jnp.broadcast_to(design[None, :, None], (*shape[:3], design.shape[1]))
    products, gram, _ = projection.curve_statistics(moments, covariates, shape[2])
    return jnp.einsum("cpjl,cpab->cjalb", products, gram).reshape(shape[2], design.shape[1] * shape[3], -1)


def _draw_amount(
    key: PRNGKeyArray, information: Array, score: Array, centre: Array, prior_precision: Array
) -> Array:
    """The b (covariate, outcome, factor), from the curves' `information` and `score` at zero and a normal prior."""
    n_outcomes, n_factors = score.shape[1:]

    def by_outcome(array: Array) -> Array:
        return array.swapaxes(0, 1).reshape(n_outcomes, -1)

    precision = information + as_matrices(by_outcome(prior_precision))
    amount = variates.gaussian(key, precision, by_outcome(score + prior_precision * centre))
    return amount.reshape(n_outcomes, -1, n_factors).swapaxes(0, 1)


def draw_layers(key: PRNGKeyArray, model: Model, params: Params, frame: Frame, evidence: Evidence) -> Params:
    """Each layer of shared paths together with the factors that hold it, given the `evidence` at the present factors.

    Given the factors alone, a layer could move no further than they depart from it.
    """
    new: Params = {}
    for number, layer in enumerate(model.dynamics.layers(params, frame)):
        paths, seen = params[layer.name], jax.tree.map(layer.summed, evidence)
        units = tuple(range(paths.shape[2]))
        drawn = Smoother(frame.sampling.parallel).draw(
            jax.random.fold_in(key, number), layer.system, seen, paths, units
        )
        new |= layer.moved(params | new, drawn - paths)
        evidence = evidence._replace(score=evidence.score_after(layer.held(drawn - paths)))
    return new
