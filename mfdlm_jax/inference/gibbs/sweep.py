"""The Gibbs sweep: the paper's (appendix A.2), and the exact one. docs/sampler.md states every move."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, PRNGKeyArray

from mfdlm_jax.blocks.base import Frame, Params
from mfdlm_jax.errors import InputError
from mfdlm_jax.inference import symmetry
from mfdlm_jax.inference.gibbs.collapsed import CollapsedMove
from mfdlm_jax.inference.gibbs.inner_nuts import InnerNuts
from mfdlm_jax.inference.state import ChainState, first_state, log_likelihood
from mfdlm_jax.inference.symmetry import Symmetry
from mfdlm_jax.kernels import generator, hamiltonian, projection
from mfdlm_jax.kernels.hamiltonian import Tuning
from mfdlm_jax.kernels.projection import Moments
from mfdlm_jax.kernels.smoother import Smoother
from mfdlm_jax.model import sites
from mfdlm_jax.model.composition import MFDLM, Problem
from mfdlm_jax.model.sites import Sites

#: The published sweep leaves the smoothing parameters unordered for this many sweeps, then sorts the curves.
_TRIAL_SWEEPS = 10
#: Coupled outcomes form one state if it is this small, or if factorising it takes this few multiplications.
_SMALL_STATE, _CHEAP_FACTORISATION = 8, 600_000


class Schedule(NamedTuple):
    """How the factors are drawn: `first`, which the collapsed move integrates out, and then the `rest`.

    A group is outcomes that are independent given the others, and None is all outcomes as one state. If
    `singly`, the rest are drawn one outcome at a time.
    """

    first: tuple[int, ...] | None
    rest: tuple[int, ...] = ()
    singly: bool = False


class GibbsTuning(NamedTuple):
    """`identity` says which curve is at each place; it and `momentum` belong to the collapsed move."""

    identity: Array
    momentum: Array
    collapsed: Tuning | None
    nuts: Tuning | None


def plan_factors(model: MFDLM, problem: Problem, weakest: int) -> Schedule:
    """Choose between one joint draw and conditional ones. `weakest` is the outcome that the data see least."""
    frame, outcomes = problem.frame, tuple(range(problem.frame.n_outcomes))

    def shapes(problem: Problem) -> tuple:
        system = sites.run(model.factor_law, problem.frame, sites.feasible)[0]
        noise = sites.run(model.noise, problem.frame, sites.feasible)[0]
        loadings, factors = jnp.zeros((1, frame.n_basis, frame.n_factors)), jnp.zeros(frame.shape)
        moments = model.noise.moments(None, noise, problem.observations, loadings, factors)
        return system, moments.pattern, moments.weight

    system, *varying = jax.eval_shape(shapes, problem)
    if system.width == 1:
        return Schedule(outcomes)
    distinct = max(part.shape[0] for part in (*system.lags, system.log_variance, *varying))
    order = max(system.order, 1)
    state = frame.n_outcomes * frame.n_factors * order
    cheap = state <= _SMALL_STATE or distinct * frame.n_times / order * state**3 <= _CHEAP_FACTORISATION
    # Curves that cannot turn change the fit of every outcome when they move, so no factors may stay behind.
    if cheap or len(outcomes) == 1 or not model.loadings.orthonormal:
        return Schedule(None)
    groups = model.dynamics.groups(frame)
    first = (weakest,) if groups is None else next(group for group in groups if weakest in group)
    return Schedule(first, tuple(c for c in outcomes if c not in first), groups is None or len(groups) > 2)


@dataclass(frozen=True, eq=False)
class Gibbs:
    """The sweep for one model; `frame.exact` says which."""

    model: MFDLM
    layout: Sites
    symmetry: Symmetry
    schedule: Schedule

    @property
    def collapsed(self) -> CollapsedMove:
        return CollapsedMove(self.model, self.layout, self.schedule.first)

    def inner_nuts(self, params: Params, problem: Problem) -> InnerNuts:
        """NUTS on the latent sites that no block's update returns."""

        def updates(key: PRNGKeyArray, params: Params, problem: Problem) -> Params:
            new = self._update_loadings(key, params, problem.frame, self._moments(None, params, problem))
            for _, update in self._block_updates():
                new |= update(key, params, problem)
            return new

        covered = jax.eval_shape(updates, jax.ShapeDtypeStruct((2,), np.uint32), params, problem)
        # The collapsed move alone is a sound update of the loadings' own parameters.
        shifted = [
            name
            for name in self.collapsed.shifted
            if self.layout[name].owner == "loadings" and problem.frame.exact
        ]
        names = tuple(sorted(params.keys() - covered.keys() - {"factors", *shifted}))
        for name in names:
            if self.layout[name].discrete:
                raise InputError(
                    f"The site {name!r} is discrete, which NUTS cannot sample. Give its block an update."
                )
        return InnerNuts(self.model, self.layout, names)

    def init(self, params: Params, problem: Problem) -> ChainState:
        frame, nuts = problem.frame, self.inner_nuts(params, problem)
        core, bends = self.collapsed.dimensions(params, frame) if frame.exact else (0, 0)
        leftover = nuts.dimension(params, problem)
        n_sets = self.model.loadings.n_sets(frame)

        def tuning(n_dense: int, total: int) -> Tuning | None:
            information = float(frame.n_series * frame.n_times)
            return hamiltonian.initial_tuning(n_dense, total - n_dense, information) if total else None

        tunings = GibbsTuning(
            jnp.broadcast_to(jnp.arange(frame.n_factors), (n_sets, frame.n_factors)),
            jnp.zeros(core + bends),
            tuning(min(core, hamiltonian.DENSE_LIMIT), core + bends),
            tuning(leftover * (leftover <= hamiltonian.DENSE_LIMIT), leftover),
        )
        return first_state(
            params,
            tunings,
            ("acceptance_rate",) * bool(core + bends) + ("nuts_acceptance_rate",) * bool(leftover),
        )

    def step(self, key: PRNGKeyArray, state: ChainState, problem: Problem, warmup: ArrayLike) -> ChainState:
        keys = iter(generator.split(key, 10))
        frame = problem.frame
        warming = 2 * state.sweep < warmup
        trial = warming if frame.exact else state.sweep < _TRIAL_SWEEPS
        unordered = frame.exact and self.symmetry.exchangeable
        frame = replace(frame, warming=warming, ordered=~trial & (not unordered))
        problem = problem._replace(frame=frame)

        moments = self._moments(next(keys), state.params, problem)
        state = state.updated("loadings", self._update_loadings(next(keys), state.params, frame, moments))
        if frame.exact and self.model.loadings.orthonormal and not (unordered and all(self.symmetry.flips)):
            params, order = symmetry.propose_labels(
                next(keys), self.model, self.layout, self.symmetry, state.params, frame
            )
            state = _reordered(state, params, order)
        if state.tuning.collapsed is not None:
            state = self._collapse(next(keys), state, problem, moments, warmup)
        state = state.updated(
            "factors", {"factors": self._draw_factors(next(keys), state.params, frame, moments)}
        )
        for name, update in self._block_updates():
            state = state.updated(name, update(next(keys), state.params, problem))
        if state.tuning.nuts is not None:
            new, acceptance, gradient = self.inner_nuts(state.params, problem)(
                next(keys), state.params, problem, state.tuning.nuts
            )
            tuning = state.tuning._replace(
                nuts=hamiltonian.adapt(state.tuning.nuts, gradient, acceptance, state.sweep, warmup)
            )
            state = state.updated("NUTS", new)._replace(
                tuning=tuning, stats=state.stats | {"nuts_acceptance_rate": acceptance}
            )
        stats = state.stats | {"log_likelihood": log_likelihood(self.model, problem, state.params)}
        if "smoothing" in state.params and not unordered:
            sorting = trial if frame.exact else state.sweep == _TRIAL_SWEEPS - 1
            state = lax.cond(sorting, self.sorted, lambda state: state, state)
        return state._replace(sweep=state.sweep + 1, stats=stats)

    def sorted(self, state: ChainState) -> ChainState:
        """The state with its factors in order of smoothness."""
        order = jnp.argsort(-state.params["smoothing"], axis=1)
        return _reordered(state, symmetry.relabelled(state.params, self.layout, order), order)

    def _moments(self, key: PRNGKeyArray | None, params: Params, problem: Problem) -> Moments:
        noise, loadings = (
            block.replay(params, problem.frame) for block in (self.model.noise, self.model.loadings)
        )
        return self.model.noise.moments(key, noise, problem.observations, loadings, params["factors"])

    def _update_loadings(self, key: PRNGKeyArray, params: Params, frame: Frame, moments: Moments) -> Params:
        statistics = projection.curve_statistics(
            moments, params["factors"], self.model.loadings.n_sets(frame)
        )
        return self.model.loadings.update(key, params, statistics, frame)

    def _collapse(
        self, key: PRNGKeyArray, state: ChainState, problem: Problem, moments: Moments, warmup: ArrayLike
    ) -> ChainState:
        tuning = state.tuning
        params, trajectory = self.collapsed(
            key, state.params, problem, moments, tuning.identity, tuning.collapsed, tuning.momentum
        )
        n_tied = self.collapsed.n_curve_coordinates(problem.frame)
        adapted = hamiltonian.adapt(
            tuning.collapsed, trajectory.first_gradient, trajectory.acceptance, state.sweep, warmup, n_tied
        )
        changed = {name: value for name, value in params.items() if not self.layout[name].per_time}
        return state.updated("rotation", changed)._replace(
            params=params,
            tuning=tuning._replace(collapsed=adapted, momentum=trajectory.momentum),
            stats=state.stats | {"acceptance_rate": trajectory.acceptance},
        )

    def _draw_factors(self, key: PRNGKeyArray, params: Params, frame: Frame, moments: Moments) -> Array:
        first_key, rest_key = generator.split(key)
        system, smoother = self.model.system(params, frame), Smoother(frame.parallel)
        # An outcome's evidence involves its own factors only, so it holds until that outcome is drawn.
        evidence = projection.evidence(moments, self.model.loadings.replay(params, frame), params["factors"])
        first, rest, singly = self.schedule
        factors = smoother.draw(first_key, system, evidence, params["factors"], first)
        if not singly:
            return smoother.draw(rest_key, system, evidence, factors, rest) if rest else factors

        def single(factors: Array, outcome: Array) -> tuple[Array, None]:
            return smoother.draw(
                jax.random.fold_in(rest_key, outcome), system, evidence, factors, outcome[None]
            ), None

        return lax.scan(single, factors, jnp.array(rest))[0]

    def _block_updates(self) -> list[tuple[str, Callable[[Any, Params, Problem], Params]]]:
        model = self.model

        def dynamics(key: PRNGKeyArray, params: Params, problem: Problem) -> Params:
            return model.dynamics.update(key, params, model.unexplained(params, problem.frame), problem.frame)

        def regression(key: PRNGKeyArray, params: Params, problem: Problem) -> Params:
            if model.regression is None:
                return {}
            return model.regression.update(
                key, params, model.system(params, problem.frame), params["factors"], problem.frame
            )

        def noise(key: PRNGKeyArray, params: Params, problem: Problem) -> Params:
            loadings = model.loadings.replay(params, problem.frame)
            return model.noise.update(
                key, params, problem.observations, loadings, params["factors"], problem.frame
            )

        return [(update.__name__, update) for update in (dynamics, regression, noise)]


def _reordered(state: ChainState, params: Params, order: Array) -> ChainState:
    identity = jnp.take_along_axis(state.tuning.identity, order, axis=1)
    return state._replace(params=params, tuning=state.tuning._replace(identity=identity))
