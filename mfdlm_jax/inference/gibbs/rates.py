"""The moves for counts. The rest of the sweep takes the latent log rates z as its data, which serves large counts.

Small counts leave z close to its prior, so that z would pin every part of the curve. So each part moves once more
with the errors held, z following it, under the Poisson likelihood (the interweaving of Yu and Meng 2011).
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.scipy.linalg import cho_solve, solve_triangular
from jaxtyping import Array, ArrayLike, PRNGKeyArray

from mfdlm_jax.blocks.base import COEFFICIENTS, FACTORS, Params
from mfdlm_jax.blocks.conditionals import PIN, accept
from mfdlm_jax.blocks.counts import SHIFT, expected_counts
from mfdlm_jax.blocks.dynamics.layers import Layer
from mfdlm_jax.blocks.noise.base import Likelihood
from mfdlm_jax.inference.gibbs.collapsed import reachable
from mfdlm_jax.kernels import generator
from mfdlm_jax.kernels.projection import Moments, by_outcome, per_curve
from mfdlm_jax.kernels.smoother import Evidence, Smoother
from mfdlm_jax.kernels.system import Group, delay, score
from mfdlm_jax.kernels.tridiagonal import Tridiagonal
from mfdlm_jax.model.composition import Model
from mfdlm_jax.model.problem import Problem
from mfdlm_jax.runtime.hints import once

#: The error of a normal approximation grows with its dimension. So persistent errors are proposed in runs of this
#: many steps, and factors in one run of this many.
_ERROR_RUN, _FACTOR_RUN = 16, 100


class _Poisson(NamedTuple):
    counts: Array
    expected: Array

    @classmethod
    def at(cls, params: Params, problem: Problem) -> "_Poisson":
        return cls(problem.observations.counts, once(expected_counts(problem.observations, params[SHIFT])))

    def after(self, change: Array) -> "_Poisson":
        return self._replace(expected=once(self.expected * jnp.exp(change)))

    def newton_terms(self, there: "_Poisson", change: Array) -> Array:
        """Each cell's part of the log Metropolis ratio of a proposal from prior times quadratic likelihood: the change
        of the likelihood, plus that quadratic on the way back, less that on the way there.
        """
        gain = there.expected - self.expected
        return (self.expected + there.expected - self.counts) * change - gain * (1 + change**2 / 2)


def _followed(params: Params, problem: Problem, change: Array) -> Params:
    cells = problem.observations
    return {SHIFT: params[SHIFT] + change * per_curve(cells.seen, cells.pattern)}


def _taken(key: PRNGKeyArray, log_ratio: Array, forced: ArrayLike) -> Array:
    return accept(key, log_ratio) | (forced & jnp.isfinite(log_ratio))


def update_errors(
    key: PRNGKeyArray, model: Model, params: Params, problem: Problem, forced: ArrayLike = False
) -> Params:
    """The log rates given the curves, by a Newton proposal. A `forced` one is a step towards the mode."""
    weight_key, offset_key, noise_key, accept_key = generator.split(key, 4)
    frame, cells, here = problem.frame, model.centred(params, problem), _Poisson.at(params, problem)
    errors = once(cells.residuals(model.loadings.replay(params, frame), params[FACTORS]))
    precision, carry = model.noise.cell_law(weight_key, model.noise.replay(params, frame), cells, errors)
    missing = 1 - per_curve(cells.seen, cells.pattern)

    def prior_score(change: Array | float) -> Array:
        moved = errors + change
        pull = precision * (moved if carry is None else moved - carry * delay(moved, 1))
        pull = pull if carry is None else pull - delay(carry * pull, -1)
        return once(-pull - missing * (params[SHIFT] + change))

    if carry is None:
        diagonal, runs = precision + missing, None
    else:
        precision = jnp.broadcast_to(precision, errors.shape)
        diagonal = precision + missing + delay(carry**2 * precision, -1)
        runs = _Runs(errors.shape, jax.random.randint(offset_key, (), 0, _ERROR_RUN), -carry * precision)
    solver = Smoother(frame.sampling.parallel).solver

    def newton(poisson: _Poisson, pull: Array) -> tuple[Array, Array]:
        return diagonal + poisson.expected, pull + poisson.counts - poisson.expected

    def log_partition(curvature: Array, linear: Array) -> Array:
        if runs is None:
            return 0.5 * (linear**2 / curvature - jnp.log(curvature))
        return solver.log_partition(runs.gaussian(curvature, linear))

    pull = prior_score(0.0)
    curvature, linear = forward = newton(here, pull)
    if runs is None:
        change = linear / curvature + generator.normal(noise_key, errors.shape) * curvature**-0.5
    else:
        gaussian = runs.gaussian(*forward)
        change = runs.join(
            solver.draw(gaussian, generator.normal(noise_key, gaussian.linear.shape))[:, 0, :, 0]
        )
    there, new_pull = here.after(change), prior_score(change)
    terms = here.newton_terms(there, change) - (pull + new_pull) * change / 2
    ratio = (terms if runs is None else runs.cut(terms).sum(0)) + log_partition(*forward)
    take = _taken(accept_key, ratio - log_partition(*newton(there, new_pull)), forced)
    take = take if runs is None else runs.join(jnp.tile(take, (_ERROR_RUN - 1, 1)))
    return {SHIFT: params[SHIFT] + jnp.where(take, change, 0.0)}


class _Runs(NamedTuple):
    """Cells (series, time, ...) as runs (step, run), between which one step is held. `lower` ties each to the last."""

    shape: tuple[int, ...]
    offset: Array
    lower: Array

    @property
    def length(self) -> int:
        return (self.shape[1] // _ERROR_RUN + 2) * _ERROR_RUN

    def cut(self, cells: Array, fill: float = 0.0) -> Array:
        rows = jnp.broadcast_to(cells, self.shape).swapaxes(0, 1).reshape(self.shape[1], -1)
        rows = lax.dynamic_update_slice_in_dim(
            jnp.full((self.length, rows.shape[1]), fill), rows, self.offset, 0
        )
        return rows.reshape(-1, _ERROR_RUN, rows.shape[1])[:, 1:].swapaxes(0, 1).reshape(_ERROR_RUN - 1, -1)

    def join(self, runs: Array) -> Array:
        rows = (
            jnp.pad(runs, [(1, 0), (0, 0)]).reshape(_ERROR_RUN, self.length // _ERROR_RUN, -1).swapaxes(0, 1)
        )
        rows = lax.dynamic_slice_in_dim(rows.reshape(self.length, -1), self.offset, self.shape[1])
        return once(rows.reshape(self.shape[1], self.shape[0], *self.shape[2:]).swapaxes(0, 1))

    def gaussian(self, diagonal: Array, linear: Array) -> Tridiagonal:
        lower = self.cut(self.lower).at[0].set(0.0)
        return Tridiagonal(
            self.cut(diagonal, 1.0)[:, None, None], lower[:, None], self.cut(linear)[:, None, :, None]
        )


def _move_layer(
    key: PRNGKeyArray,
    layer: Layer,
    group: Group,
    params: Params,
    problem: Problem,
    curves: Array,
    pin: Any,
    forced: ArrayLike,
) -> Params:
    """A Newton proposal for the paths of each unit in `group`, from the smoother."""
    draw_key, accept_key = generator.split(key)
    smoother, paths, here = (
        Smoother(problem.frame.sampling.parallel),
        params[layer.name],
        _Poisson.at(params, problem),
    )
    size = curves.shape[2]
    outer = (curves[..., None] * curves[:, :, None]).reshape(*curves.shape[:2], -1)

    def evidence(poisson: _Poisson) -> Evidence:
        precision = by_outcome(poisson.expected, outer).reshape(*poisson.expected.shape[:3], size, size)
        precision += pin[..., None] * jnp.eye(size)[None, None, None]
        return jax.tree.map(
            layer.summed, Evidence(precision, by_outcome(poisson.counts - poisson.expected, curves))
        )

    forward = evidence(here)
    moved = smoother.draw(draw_key, layer.system, forward, paths, group)
    change = once(by_outcome((moved - paths)[:, :, layer.member], curves.mT))
    there = here.after(change)
    ratio = layer.summed(here.newton_terms(there, change).sum((0, 1, 3)), 0)
    ratio -= ((score(layer.system, paths) + score(layer.system, moved)) * (moved - paths)).sum((0, 1, 3)) / 2
    ratio += smoother.log_partitions(layer.system, forward, paths, group)
    ratio -= smoother.log_partitions(layer.system, evidence(there), moved, group)
    take = _taken(accept_key, ratio, forced)[None, None, :, None]
    change = jnp.where(take[:, :, layer.member], change, 0.0)
    return layer.moved(params, jnp.where(take, moved - paths, 0.0)) | _followed(params, problem, change)


def update_paths(
    key: PRNGKeyArray,
    model: Model,
    params: Params,
    problem: Problem,
    pin: ArrayLike = 0.0,
    forced: ArrayLike = False,
) -> Params:
    """The factors, and then any shared paths. `pin` is a precision that holds some steps."""
    frame = problem.frame
    curves = problem.observations.basis @ model.loadings.replay(params, frame)
    pin = pin + jnp.zeros((1, frame.n_times, frame.n_outcomes, 1))
    if frame.n_times > _FACTOR_RUN:
        first = jax.random.randint(jax.random.fold_in(key, 9), (), 0, frame.n_times)
        outside = (jnp.arange(frame.n_times) - first) % frame.n_times >= _FACTOR_RUN
        pin += outside[None, :, None, None] * PIN / frame.change[None, None, :, None] ** 2
    new = {name: params[name] for name in (FACTORS, SHIFT)}
    for number, layer in enumerate(model.layers(params, frame)):
        own_key, units = jax.random.fold_in(key, number), params[layer.name].shape[2]
        move = partial(_move_layer, problem=problem, curves=curves, pin=pin, forced=forced)
        if layer.system.width == 1:
            new |= move(own_key, layer, tuple(range(units)), params | new)
            continue

        def single(outcome: Array, new: Params, key: PRNGKeyArray = own_key, layer: Layer = layer) -> Params:
            return move(jax.random.fold_in(key, outcome), layer, outcome[None], params | new)  # noqa: B023

        new = lax.fori_loop(0, units, single, new)
    return new


def fitted_log_rates(model: Model, params: Params, problem: Problem) -> Array:
    """The curves at every cell, without their errors."""
    frame = problem.frame
    curves = by_outcome(
        params[FACTORS], (problem.observations.design @ model.loadings.replay(params, frame)).mT
    )
    return once(curves if model.mean is None else curves + model.mean.replay(params, frame)[None, None])


class Expansion(NamedTuple):
    """The likelihood of the curves given the errors, expanded around `reference` curves that warm-up has learnt.

    A move that is reversible under these `moments` becomes exact when `corrected`.
    """

    reference: Array
    expected: Array
    before: Array
    moments: Moments

    @classmethod
    def around(cls, reference: Array, model: Model, params: Params, problem: Problem) -> "Expansion":
        cells, curves = problem.observations, fitted_log_rates(model, params, problem)
        # The move changes the curves only inside this span, so the rest of the reference can be their own.
        loadings = model.loadings.replay(params, problem.frame)
        span = cells.basis @ reachable(loadings, problem.frame, model.loadings.orthonormal)
        weight = jnp.sqrt(cells.counts.sum((0, 1)) + cells.seen.max(1))[..., None]
        inside = by_outcome(reference - curves, weight * jnp.linalg.pinv(weight * span, rtol=1e-6).mT)
        reference = once(curves + by_outcome(inside, span.mT))
        counts, expected = _Poisson.at(params, problem).after(reference - curves)
        level = (
            reference
            if model.mean is None
            else reference - model.mean.replay(params, problem.frame)[None, None]
        )
        linear = by_outcome(counts - expected + expected * level, cells.design)
        gram, pattern = cells.gram(cells.by_curve(expected)), cells.own_patterns
        return cls(
            reference,
            expected,
            curves,
            Moments(gram, pattern, linear, jnp.ones((1, 1, problem.frame.n_outcomes))),
        )

    def corrected(
        self, key: PRNGKeyArray, model: Model, old: Params, new: Params, problem: Problem
    ) -> Params:
        def log_remainder(curves: Array) -> Array:
            gap = curves - self.reference
            return -(self.expected * (jnp.exp(gap) - 1 - gap - gap**2 / 2)).sum()

        after = fitted_log_rates(model, new, problem)
        take = _taken(key, log_remainder(after) - log_remainder(self.before), problem.frame.sampling.warming)
        new = new | _followed(old, problem, after - self.before)
        return jax.tree.map(lambda a, b: jnp.where(take, a, b), new, old)


def _update_mean(key: PRNGKeyArray, model: Model, params: Params, problem: Problem) -> Params:
    if model.mean is None:
        return {}
    frame, (counts, expected) = problem.frame, (part.sum((0, 1)) for part in _Poisson.at(params, problem))
    new = model.mean.draw_for_counts(key, params, counts, expected, frame)
    change = model.mean.replay(new, frame) - model.mean.replay(params, frame)
    return new | _followed(params, problem, change[None, None])


def _update_noise(key: PRNGKeyArray, model: Model, params: Params, problem: Problem) -> Params:
    frame, cells, here = problem.frame, model.centred(params, problem), _Poisson.at(params, problem)
    errors = once(cells.residuals(model.loadings.replay(params, frame), params[FACTORS]))
    # At zero error, with the curvature halfway to that at the mode.
    expected = here.after(-errors).expected
    linear, precision = once((here.counts - expected, (here.counts + expected) / 2))

    def log_correction(errors: Array) -> Array:
        return (precision * errors**2 / 2 - expected * (jnp.exp(errors) - errors)).sum((0, 1, 3))

    seen = Likelihood(linear, precision, log_correction)
    new, moved = model.noise.update_standardised(key, params, cells, errors, seen, frame)
    return new | _followed(params, problem, moved - errors)


def _tangent_proposal(
    curves: Array, precision: Array, gradient: Array
) -> tuple[Array, Callable[[Array], Array], Array]:
    """Newton's normal law of a step at right angles to all `curves`: its mean, its log density and a root."""
    across = jnp.eye(len(curves)) - curves @ curves.T
    root = jnp.linalg.cholesky(across @ precision @ across + curves @ curves.T)
    mean = cho_solve((root, True), across @ gradient)
    return mean, lambda step: jnp.log(jnp.diag(root)).sum() - 0.5 * (((step - mean) @ root) ** 2).sum(), root


def _update_loadings(key: PRNGKeyArray, model: Model, params: Params, problem: Problem) -> Params:
    """Each curve goes to (u + d) / |u + d|, for a step d at right angles to all; the way back has the same Jacobian.

    The curves are first turned so that their factors are uncorrelated. The mean curve keeps the average fit.
    """
    if not model.loadings.orthonormal:
        return {}
    (frame, cells), n_sets = problem, model.loadings.n_sets(problem.frame)
    old, prior = params[COEFFICIENTS], model.loadings.prior_precision(params, frame).mT
    average = params[FACTORS].mean((0, 1)) * (model.mean is not None)
    factors = params[FACTORS] - average[None, None]

    def by_set(array: Array) -> Array:
        return array.reshape(n_sets, -1, *array.shape[1:]).sum(1)

    weighted = factors * cells.counts.sum(3, keepdims=True)
    turn = jnp.linalg.eigh(by_set(jnp.einsum("stcj,stck->cjk", weighted, factors)))[1]
    factors = by_outcome(factors, turn)

    def mean_after(turned: Array) -> Params:
        return (
            {} if model.mean is None else model.mean.transfer(params, average, old - turned @ turn.mT, cells)
        )

    def log_prior(turned: Array) -> Array:
        total = -0.5 * (prior * (turned @ turn.mT) ** 2).sum((1, 2))
        return (
            total if model.mean is None else total + by_set(model.mean.log_prior(mean_after(turned), frame))
        )

    def visit(k: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        turned, here = carry[0], _Poisson(cells.counts, carry[1])
        noise_key, accept_key = generator.split(jax.random.fold_in(key, k))
        factor, curve = factors[..., k, None], turned[..., k]
        precision = by_set(cells.gram((cells.counts * factor**2).sum((0, 1))[:, None])[:, 0])
        precision += jax.vmap(jnp.diag)(1 + (prior * turn[:, None, :, k] ** 2).sum(2))

        def gradient(turned: Array, poisson: _Poisson) -> Array:
            pull = ((poisson.counts - poisson.expected) * factor).sum((0, 1))
            return (
                by_set((cells.basis * pull[..., None]).sum(1))
                + jax.grad(lambda u: log_prior(u).sum())(turned)[..., k]
            )

        def there_by(turned: Array, precision: Array, gradient: Array, noise: Array) -> tuple[Array, Array]:
            mean, log_density, root = _tangent_proposal(turned, precision, gradient)
            noise = solve_triangular(root, noise, lower=True, trans=1)
            step = mean + noise - turned @ (noise @ turned)
            return step, log_density(step)

        def back_by(turned: Array, precision: Array, gradient: Array, step: Array) -> Array:
            return _tangent_proposal(turned, precision, gradient)[1](step)

        noise = generator.normal(noise_key, curve.shape)
        step, forward = jax.vmap(there_by)(turned, precision, gradient(turned, here), noise)
        length = jnp.sqrt(1 + (step**2).sum(1, keepdims=True))
        moved = turned.at[..., k].set((curve + step) / length)
        change = factor * (cells.basis @ (moved[..., k] - curve)[..., None])[None, None, ..., 0]
        there = here.after(change)
        backward = jax.vmap(back_by)(moved, precision, gradient(moved, there), curve * length - moved[..., k])
        ratio = by_set((here.counts * change - there.expected + here.expected).sum((0, 1, 3)))
        take = accept(accept_key, ratio + log_prior(moved) - log_prior(turned) + backward - forward)
        expected = jnp.where(take[None, None, :, None], there.expected, here.expected)
        return jnp.where(take[:, None, None], moved, turned), expected

    start = old @ turn
    turned = lax.fori_loop(0, frame.n_factors, visit, (start, _Poisson.at(params, problem).expected))[0]
    change = by_outcome(factors, (cells.design @ (turned - start)).mT)
    new = mean_after(turned) | {FACTORS: params[FACTORS], COEFFICIENTS: turned @ turn.mT}
    return new | _followed(params, problem, change)


def update_rates(key: PRNGKeyArray, model: Model, params: Params, problem: Problem) -> Params:
    """All moves, the errors first."""
    new: Params = {}
    moves: list[Callable[..., Params]] = [
        update_errors,
        _update_mean,
        update_paths,
        _update_loadings,
        _update_noise,
    ]
    for move, own_key in zip(moves, generator.split(key, len(moves)), strict=True):
        new |= once(move(own_key, model, params | new, problem))
    return new
