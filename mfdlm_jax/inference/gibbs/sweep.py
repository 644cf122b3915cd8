"""The Gibbs sweep: the paper's (appendix A.2), and the exact one. docs/sampler.md states every move."""

import itertools
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, PRNGKeyArray

from mfdlm_jax.blocks.base import COEFFICIENTS, FACTORS, Params
from mfdlm_jax.errors import InputError
from mfdlm_jax.inference.gibbs import axes, curves, effects, pace, rates
from mfdlm_jax.inference.gibbs.collapsed import CollapsedMove
from mfdlm_jax.inference.gibbs.exchange import propose_labels
from mfdlm_jax.inference.gibbs.factors import Schedule, draw_factors, draw_layers, shift_mean
from mfdlm_jax.inference.gibbs.inner_nuts import InnerNuts
from mfdlm_jax.inference.gibbs.ridges import Ridges
from mfdlm_jax.inference.state import ChainState, first_state
from mfdlm_jax.inference.symmetry import Symmetry
from mfdlm_jax.kernels import adaptation, generator, projection
from mfdlm_jax.kernels.adaptation import Tuning
from mfdlm_jax.kernels.branching import when
from mfdlm_jax.kernels.projection import Moments
from mfdlm_jax.model import sites
from mfdlm_jax.model.composition import Model
from mfdlm_jax.model.problem import Problem
from mfdlm_jax.model.relabelling import relabelled
from mfdlm_jax.model.sites import Sites
from mfdlm_jax.runtime.hints import once

#: The published sweep leaves the smoothing parameters unordered for this many sweeps, then sorts the curves.
_TRIAL_SWEEPS = 10
#: In warm-up, the reference curves of counts move this share of the way to each new draw.
_FORGETTING = 0.05


class GibbsTuning(NamedTuple):
    """`identity` says which curve is at each place; it, `momentum` and `axes` belong to the collapsed move."""

    identity: Array
    momentum: Array
    collapsed: Tuning | None
    nuts: Tuning | None
    pace: pace.Pace | None
    #: For counts: the curves around which their likelihood is expanded, and the tuning of the move that uses it.
    reference: Array | None
    expanded: Tuning | None
    ridges: Ridges | None
    axes: Array | None


@dataclass(frozen=True, eq=False)
class Gibbs:
    """The sweep for one model; `frame.sampling.exact` says which."""

    model: Model
    layout: Sites
    symmetry: Symmetry
    schedule: Schedule

    @property
    def collapsed(self) -> CollapsedMove:
        return CollapsedMove(self.model, self.layout, self.schedule.first)

    def inner_nuts(self, params: Params, problem: Problem) -> InnerNuts:
        """NUTS on the latent sites that no block's update returns."""

        def updates(key: PRNGKeyArray, params: Params, problem: Problem) -> Params:
            new = self._update_loadings(iter((key, key)), params, problem)[0]
            for _, update in self._block_updates():
                new |= update(key, params, problem)
            return new

        covered = jax.eval_shape(updates, jax.ShapeDtypeStruct((2,), np.uint32), params, problem)
        # The collapsed move alone is a sound update of the loadings' own parameters.
        shifted = self.collapsed.shifted if problem.frame.sampling.exact else []
        shifted = [name for name in shifted if self.layout[name].owner == "loadings"]
        names = tuple(sorted(params.keys() - covered.keys() - {FACTORS, *shifted}))
        for name in names:
            if self.layout[name].discrete:
                raise InputError(
                    f"The site {name!r} is discrete, which NUTS cannot sample. Give its block an update."
                )
        return InnerNuts(self.model, self.layout, names)

    def init(self, params: Params, problem: Problem) -> ChainState:
        frame, nuts = problem.frame, self.inner_nuts(params, problem)
        core, waves = self.collapsed.dimensions(params, frame) if frame.sampling.exact else (0, 0)
        leftover = nuts.dimension(params, problem)
        n_sets = self.model.loadings.n_sets(frame)

        def tuning(n_dense: int, total: int) -> Tuning | None:
            information = float(frame.n_series * frame.n_times)
            return adaptation.initial_tuning(n_dense, total - n_dense, information) if total else None

        counted = self.model.counts is not None
        paced = (
            core and not counted and frame.n_series >= pace.MANY_SERIES and self.model.loadings.orthonormal
        )
        collapsed = tuning(min(core, adaptation.DENSE_LIMIT), core + waves)
        identity = jnp.broadcast_to(jnp.arange(frame.n_factors), (n_sets, frame.n_factors))
        ridged = core and self.collapsed.has_ridges(frame)
        tunings = GibbsTuning(
            identity,
            jnp.zeros(core + waves),
            collapsed,
            tuning(leftover * (leftover <= adaptation.DENSE_LIMIT), leftover),
            pace.first_pace(params[COEFFICIENTS]) if paced else None,
            rates.fitted_log_rates(self.model, params, problem) if counted else None,
            collapsed if counted else None,
            Ridges(self.collapsed.place(params, frame, identity), jnp.ones(core)) if ridged else None,
            axes.first_axes(params[COEFFICIENTS]) if core and self.collapsed.has_axes(frame) else None,
        )
        names = ("acceptance_rate",) * bool(core + waves) + ("nuts_acceptance_rate",) * bool(leftover)
        return first_state(params, tunings, names)

    def step(self, key: PRNGKeyArray, state: ChainState, problem: Problem, warmup: ArrayLike) -> ChainState:
        keys = itertools.chain(generator.split(key, 10), (jax.random.fold_in(key, 100 + n) for n in range(5)))
        exact = problem.frame.sampling.exact
        warming = 2 * state.sweep < warmup
        trial = warming if exact else state.sweep < _TRIAL_SWEEPS
        # Where the model treats all factors alike their order only names them, and alignment restores it.
        unordered = exact and self.symmetry.exchangeable
        frame = problem.frame.with_sampling(warming=warming, ordered=~trial & (not unordered))
        problem = problem._replace(frame=frame)

        # Step 1 of the appendix: smoothing parameters and curves.
        new, moments = self._update_loadings(keys, state.params, problem)
        state = state.updated("loadings", new)
        # Not in the paper: curves exchange places, and turn inside their span.
        if exact and self.model.loadings.orthonormal and not (unordered and all(self.symmetry.flips)):
            params, order = propose_labels(
                next(keys), self.model, self.layout, self.symmetry, state.params, frame
            )
            state = _reordered(state, params, order)
        if state.tuning.expanded is not None:
            state = self._collapse_counts(next(keys), state, problem, warmup)
            moments = self.model.moments(next(keys), state.params, problem)
        correlation = None if state.tuning.pace is None else state.tuning.pace.correlation(state.sweep)
        if state.tuning.collapsed is not None:
            state = self._collapse_if_due(next(keys), state, problem, moments, warmup)
        # Step 2: the factors.
        factors = draw_factors(
            next(keys), self.model, self.schedule, state.params, frame, moments, correlation
        )
        state = state.updated("factors", {FACTORS: factors})
        if self.model.dynamics.pools:
            evidence = projection.evidence(moments, self.model.loadings.replay(state.params, frame), factors)
            state = state.updated(
                "factors", draw_layers(next(keys), self.model, state.params, frame, evidence)
            )
        mean_key = jax.random.fold_in(key, 200)
        if exact and (new := shift_mean(mean_key, self.model, state.params, frame, moments)):
            state = state.updated("factors", new)
        # Steps 3 and 4: the evolution and the variances.
        for name, update in self._block_updates():
            state = state.updated(name, update(next(keys), state.params, problem))
        if state.tuning.nuts is not None:
            state = self._nuts(next(keys), state, problem, warmup)
        stats = state.stats | {"log_likelihood": self.model.log_likelihood(state.params, problem)}
        if sites.ranking(self.layout) in state.params and not unordered:
            sorting = trial if exact else state.sweep == _TRIAL_SWEEPS - 1
            state = when(sorting, partial(self.sorted, state), state)
        return state._replace(sweep=state.sweep + 1, stats=stats)

    def sorted(self, state: ChainState) -> ChainState:
        """The state with its factors in order of smoothness."""
        order = jnp.argsort(-state.params[str(sites.ranking(self.layout))], axis=1)
        return _reordered(state, relabelled(state.params, self.layout, order), order)

    def _update_loadings(self, keys: Iterator, params: Params, problem: Problem) -> tuple[Params, Moments]:
        """New loadings, and the moments that the rest of the sweep uses."""
        model = self.model
        if model.mean is not None and model.loadings.orthonormal and problem.frame.sampling.exact:
            new = curves.update_centred_loadings(next(keys), model, params, problem)
            return new, model.moments(next(keys), params | new, problem)
        moments = model.moments(next(keys), params, problem)
        return curves.update_loadings(next(keys), model, params, problem, moments), moments

    def _collapse_if_due(
        self, key: PRNGKeyArray, state: ChainState, problem: Problem, moments: Moments, warmup: ArrayLike
    ) -> ChainState:
        due = ~pace.rests(state.sweep, warmup)
        if state.tuning.pace is not None:
            due &= state.tuning.pace.due(state.sweep)
        state = when(due, partial(self._collapse, key, state, problem, moments, warmup), state)
        if state.tuning.pace is None:
            return state
        learnt = pace.learn(state.tuning.pace, state.params[COEFFICIENTS], state.sweep, warmup)
        return state._replace(tuning=state.tuning._replace(pace=learnt))

    def _collapse_counts(
        self, key: PRNGKeyArray, state: ChainState, problem: Problem, warmup: ArrayLike
    ) -> ChainState:
        """The collapsed move and a draw of the factors as one proposal, with the errors held.

        This serves small counts. It is seldom taken where large ones are overdispersed, so the usual move follows.
        """
        keys, model, old, tuning = generator.split(key, 4), self.model, state.params, state.tuning
        reference = tuning.reference
        share = jnp.where(state.sweep < warmup, jnp.maximum(_FORGETTING, 0.8**state.sweep), 0.0)
        reference += share * (rates.fitted_log_rates(model, old, problem) - reference)
        expansion = rates.Expansion.around(reference, model, old, problem)
        # A momentum that is kept would make the move irreversible.
        momentum = generator.normal(keys[0], tuning.momentum.shape)
        state, expanded, _ = self._trajectory(
            keys[1], state, problem, expansion.moments, warmup, tuning.expanded, momentum
        )
        new = state.params
        if self.schedule.first != ():
            first = Schedule(self.schedule.first)
            new = new | {FACTORS: draw_factors(keys[2], model, first, new, problem.frame, expansion.moments)}
        tuning = tuning._replace(reference=reference, expanded=expanded)
        return state._replace(
            params=once(expansion.corrected(keys[3], model, old, new, problem)), tuning=tuning
        )

    def _collapse(
        self, key: PRNGKeyArray, state: ChainState, problem: Problem, moments: Moments, warmup: ArrayLike
    ) -> ChainState:
        if state.tuning.axes is not None:
            follow = partial(axes.largest_first, self.model, state.params, problem.frame)
            learnt = when(axes.learning(state.sweep, warmup), follow, state.tuning.axes)
            state = state._replace(tuning=state.tuning._replace(axes=learnt))
        own = state.tuning.collapsed, state.tuning.momentum, state.tuning.ridges
        state, adapted, momentum = self._trajectory(key, state, problem, moments, warmup, *own)
        tuning = state.tuning._replace(collapsed=adapted, momentum=momentum)
        if tuning.ridges is None:
            return state._replace(tuning=tuning)
        learn = partial(
            tuning.ridges.learn, self.collapsed, state.params, problem.frame, tuning.identity, adapted
        )
        ridges = when(adaptation.learns_metric(state.sweep, warmup), learn, tuning.ridges)
        return state._replace(tuning=tuning._replace(ridges=ridges))

    def _trajectory(
        self,
        key: PRNGKeyArray,
        state: ChainState,
        problem: Problem,
        moments: Moments,
        warmup: ArrayLike,
        tuning: Tuning,
        momentum: Array,
        ridges: Ridges | None = None,
    ) -> tuple[ChainState, Tuning, Array]:
        """The state after a collapsed move, the move's adapted tuning, and its last momentum."""
        brief = adaptation.learns_metric(state.sweep, warmup)
        hastened = tuning if ridges is None else ridges.hastened(tuning)
        params, end = self.collapsed(
            key,
            state.params,
            problem,
            moments,
            state.tuning.identity,
            hastened,
            momentum,
            brief,
            state.tuning.axes,
        )
        n_tied = self.collapsed.n_curve_coordinates(problem.frame)
        target = self.collapsed.gait(problem.frame).acceptance
        adapted = adaptation.adapt(
            tuning, end.first_gradient, end.acceptance, state.sweep, warmup, n_tied, target
        )
        changed = {name: value for name, value in params.items() if not self.layout[name].per_time}
        stats = state.stats | {"acceptance_rate": end.acceptance}
        return state.updated("rotation", changed)._replace(params=params, stats=stats), adapted, end.momentum

    def _nuts(self, key: PRNGKeyArray, state: ChainState, problem: Problem, warmup: ArrayLike) -> ChainState:
        new, acceptance, gradient = self.inner_nuts(state.params, problem)(
            key, state.params, problem, state.tuning.nuts
        )
        adapted = adaptation.adapt(state.tuning.nuts, gradient, acceptance, state.sweep, warmup)
        stats = state.stats | {"nuts_acceptance_rate": acceptance}
        return state.updated("NUTS", new)._replace(tuning=state.tuning._replace(nuts=adapted), stats=stats)

    def _block_updates(self) -> list[tuple[str, Callable[[Any, Params, Problem], Params]]]:
        model = self.model

        def dynamics(key: PRNGKeyArray, params: Params, problem: Problem) -> Params:
            return model.dynamics.update(key, params, model.unexplained(params, problem.frame), problem.frame)

        def regression(key: PRNGKeyArray, params: Params, problem: Problem) -> Params:
            if model.regression is None:
                return {}
            return model.regression.update(
                key, params, model.system(params, problem.frame), params[FACTORS], problem.frame
            )

        def noise(key: PRNGKeyArray, params: Params, problem: Problem) -> Params:
            loadings = model.loadings.replay(params, problem.frame)
            data = model.centred(params, problem)
            return model.noise.update(key, params, data, loadings, params[FACTORS], problem.frame)

        def mean(key: PRNGKeyArray, params: Params, problem: Problem) -> Params:
            return curves.update_mean(key, model, params, problem)

        def counts(key: PRNGKeyArray, params: Params, problem: Problem) -> Params:
            return rates.update_rates(key, model, params, problem)

        def same_point(key: PRNGKeyArray, params: Params, problem: Problem) -> Params:
            return effects.update_effects(key, model, params, problem)

        updates = [(update.__name__, update) for update in (dynamics, regression, noise)]
        updates += [("mean curve", mean)] * (model.mean is not None)
        updates += [("effects of curves", same_point)] * (model.same_point is not None)
        return updates + [("log rates", counts)] * (model.counts is not None)


def _reordered(state: ChainState, params: Params, order: Array) -> ChainState:
    identity = jnp.take_along_axis(state.tuning.identity, order, axis=1)
    return state._replace(params=params, tuning=state.tuning._replace(identity=identity))
