"""The update of the loading curves (appendix A.2, step 1), and of the mean curve beside them."""

import jax
from jaxtyping import PRNGKeyArray

from mfdlm_jax.blocks.base import FACTORS, Params
from mfdlm_jax.kernels import generator, projection
from mfdlm_jax.kernels.projection import Moments
from mfdlm_jax.model.composition import Model
from mfdlm_jax.model.problem import Problem


def update_loadings(
    key: PRNGKeyArray, model: Model, params: Params, problem: Problem, moments: Moments
) -> Params:
    """New loadings and smoothing parameters, given the factors."""
    statistics = projection.curve_statistics(moments, params[FACTORS], model.loadings.n_sets(problem.frame))
    return model.loadings.update(key, params, statistics, problem.frame)


def update_centred_loadings(key: PRNGKeyArray, model: Model, params: Params, problem: Problem) -> Params:
    """The same with the average fitted curve held, so that the mean curve moves too.

    Given the mean curve, factors whose average is not zero would pin the loadings. So that average is transferred
    to the mean, and back again under the new loadings: a shear, whose Jacobian is one.
    """
    assert model.mean is not None
    weight_key, key = generator.split(key)
    (frame, cells), n_sets = problem, model.loadings.n_sets(problem.frame)
    average = params[FACTORS].mean((0, 1))
    centred = params | model.mean.transfer(params, average, model.loadings.replay(params, frame), cells)
    from_data = projection.curve_statistics(
        model.moments(weight_key, centred, problem), centred[FACTORS], n_sets
    )
    from_prior = model.mean.curve_statistics(centred, average, cells, n_sets, frame)
    new = model.loadings.update(key, params, projection.joined(from_data, from_prior), frame)
    return new | model.mean.transfer(centred, -average, model.loadings.replay(params | new, frame), cells)


def update_mean(key: PRNGKeyArray, model: Model, params: Params, problem: Problem) -> Params:
    """The mean curve given the factors, and then the share of their average that it takes."""
    if model.mean is None:
        return {}
    weight_key, value_key, transfer_key = generator.split(key, 3)
    frame = problem.frame
    loadings = model.loadings.replay(params, frame)
    cells = model.centred(params, problem)
    residuals = cells.residuals(loadings, params[FACTORS])
    statistics = model.noise.point_statistics(weight_key, model.noise.replay(params, frame), cells, residuals)
    params = params | model.mean.draw(value_key, params, *statistics, frame)
    new: Params = {}
    for number, layer in enumerate(model.layers(params, frame)):
        key = jax.random.fold_in(transfer_key, number) if number else transfer_key
        new |= model.mean.draw_transfer(key, params | new, layer, loadings, cells, frame)
    return new
