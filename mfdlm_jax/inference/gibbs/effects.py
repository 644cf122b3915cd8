"""The draw of the effects that covariate curves have at the same point.

Given the factors, they would be pinned by the part of each covariate that lies in the span of the loadings. So the
factors give that part back as the effect moves, and so do the regression's coefficients as far as they can. These are
shears, along which the posterior is normal.
"""

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, PRNGKeyArray

from mfdlm_jax.blocks.base import FACTORS, Params
from mfdlm_jax.blocks.conditionals import normal_moments
from mfdlm_jax.blocks.same_point import WAVES
from mfdlm_jax.kernels import generator, variates
from mfdlm_jax.kernels.matrices import as_matrices
from mfdlm_jax.kernels.projection import by_outcome, per_curve
from mfdlm_jax.kernels.system import delay, score
from mfdlm_jax.model.composition import Model
from mfdlm_jax.model.problem import Problem


def _least_squares(design: Array) -> Array:
    """The matrices that take values to coefficients. Any would do for a shear, so a slight ridge is harmless."""
    gram = design.mT @ design
    ridge = jnp.eye(gram.shape[-1]) * 1e-8 * design.shape[-2]
    return jnp.linalg.solve(gram + jnp.broadcast_to(ridge, gram.shape), design.mT)


def _move(key: PRNGKeyArray, model: Model, params: Params, problem: Problem, moving: Array) -> Params:
    """For the outcomes that are `moving`, which are independent given the rest."""
    assert model.same_point is not None and model.regression is not None
    weight_key, key = generator.split(key)
    frame, cells = problem.frame, model.centred(params, problem)
    loadings, system = model.loadings.replay(params, frame), model.system(params, frame)
    residuals = cells.residuals(loadings, params[FACTORS])
    weight, carry = model.noise.cell_law(weight_key, model.noise.replay(params, frame), cells, residuals)

    # Each amplitude's direction: what it takes from the factors, from the coefficients, and from the residuals.
    curves, design = cells.basis @ loadings, model.same_point.design(cells.tau, frame)
    inside = by_outcome(design, _least_squares(curves).mT) * moving[None, None, :, None]
    outside = (design - by_outcome(inside, curves.mT))[:, None] * per_curve(cells.seen, cells.pattern)[None]
    columns, size = frame.covariates.values, frame.covariates.size
    coefficients = model.regression.current(params, frame)["coefficients"]
    prior = normal_moments(model.regression.prior(params, frame), coefficients.shape)
    explained = jnp.einsum("jt,mtck->mjck", _least_squares(columns / size[None]) / size[:, None], inside) * (
        prior is not None
    )
    left = inside - jnp.einsum("tj,mjck->mtck", columns, explained)

    def innovations(errors: Array) -> Array:
        return errors if carry is None else errors - carry * delay(errors, 1)

    def inner(first: Array, second: Array) -> Array:
        """Of arrays (direction, ..., outcome, last), for each outcome."""
        first, second = (
            jnp.moveaxis(x, -2, 0).reshape(x.shape[-2], len(x), -1)
            for x in jnp.broadcast_arrays(first, second)
        )
        return first @ second.mT

    def with_one(first: Array, second: Array) -> Array:
        return (first * second[None]).sum((*range(1, first.ndim - 2), -1)).T

    new = jax.vmap(innovations)(outside)
    precision, linear = inner(new * weight[None], new), with_one(new, weight * innovations(residuals))
    centred = system._replace(mean=jnp.zeros_like(system.mean), intercept=None)
    pulls = jax.vmap(lambda x: -score(centred, jnp.broadcast_to(x[None], frame.shape)))(left)
    precision += inner(pulls, left[:, None])
    linear -= with_one(left[:, None], score(system, params[FACTORS]))
    if prior is not None:
        precision += inner(explained * prior[1][None], explained)
        linear += with_one(explained, prior[1] * (coefficients - prior[0]))
    waves = params[WAVES]
    own = jnp.broadcast_to(model.same_point.parameters(frame)[WAVES].prior.scale ** -2.0, waves.shape)
    own, now = (x.swapaxes(0, 1).reshape(frame.n_outcomes, -1) for x in (own, waves))
    step = variates.gaussian(key, precision + as_matrices(own), linear - own * now) * moving[:, None]

    def moved(direction: Array) -> Array:
        return (direction * step.T[:, None, :, None]).sum(0)

    result = {FACTORS: params[FACTORS] - moved(inside)[None]}
    result[WAVES] = waves + step.reshape(frame.n_outcomes, len(waves), -1).swapaxes(0, 1)
    return result if prior is None else result | {"coefficients": coefficients - moved(explained)}


def update_effects(key: PRNGKeyArray, model: Model, params: Params, problem: Problem) -> Params:
    """All outcomes at once or, if their dynamics are coupled, one after another."""
    count = problem.frame.n_outcomes
    if count == 1 or model.system(params, problem.frame).width == 1:
        return _move(key, model, params, problem, jnp.ones(count))

    def single(outcome: Array, new: Params) -> Params:
        return _move(jax.random.fold_in(key, outcome), model, params | new, problem, jnp.eye(count)[outcome])

    names = jax.eval_shape(single, 0, {})
    return lax.fori_loop(0, count, single, {name: params[name] for name in names})
