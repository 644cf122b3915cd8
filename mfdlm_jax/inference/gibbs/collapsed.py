"""The move that turns the curves, and shifts the parameters of the dynamics, with factors integrated out.

Given the factors, the curves can hardly turn inside their span and the variance of a factor that the data barely
see can hardly change. Both become free once the Kalman likelihood stands in for the factors. The factors of one
group of outcomes are integrated out, and the others follow the curves so as to keep their fit. The group's factors
must be drawn anew straight afterwards.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, PRNGKeyArray

from mfdlm_jax.blocks.base import COEFFICIENTS, FACTORS, PER_SERIES, Params
from mfdlm_jax.blocks.frame import Frame
from mfdlm_jax.inference.gibbs.axes import attitude, of_curves
from mfdlm_jax.inference.gibbs.pace import MANY_SERIES
from mfdlm_jax.inference.symmetry import in_order
from mfdlm_jax.kernels import generator, hamiltonian, projection, weak_directions
from mfdlm_jax.kernels.adaptation import USUAL_ACCEPTANCE, Tuning
from mfdlm_jax.kernels.curves import log_likelihood_change
from mfdlm_jax.kernels.hamiltonian import Trajectory
from mfdlm_jax.kernels.projection import Loadings, Moments
from mfdlm_jax.kernels.smoother import Evidence, Smoother
from mfdlm_jax.kernels.system import Group, take_outcomes
from mfdlm_jax.kernels.system import log_density as log_factor_density
from mfdlm_jax.kernels.weak_directions import Split
from mfdlm_jax.model import relabelling, sites
from mfdlm_jax.model.composition import Model
from mfdlm_jax.model.problem import Problem
from mfdlm_jax.model.sites import Site, Sites
from mfdlm_jax.runtime import backend
from mfdlm_jax.runtime.hints import once

#: Trajectories have at most this many steps, and fewer while warm-up learns the metric. A single step
#: there would cost the Fed's yields a quarter of their effective draws.
_MOST_STEPS, _MOST_EARLY_STEPS = 8, 2
_TYPICAL_STEP = 0.35
#: The largest sites stay behind if more parameters than this would move, as the step size would shrink.
_MOST_SHIFTED = 300
#: Of two factors, the one whose innovations are r times larger is ranked first with odds r to this power.
_RANKING_POWER = 4.0


class Gait(NamedTuple):
    """A trajectory's length in time, the share of momentum that it inherits, and the acceptance rate aimed at."""

    duration: float
    persistence: float = 0.6
    acceptance: float = USUAL_ACCEPTANCE


#: A third of the period of a well-scaled coordinate: a little past independence, which helps the slower ones.
_USUAL = Gait(2.1)
#: A move that may run at only some sweeps goes nearly to the far side.
_RARE = Gait(2.8)
#: For the angles that only the prior of a VAR's matrices determines, distance grows with the length of a trajectory.
_LONG = Gait(3.6)
#: Angles and log variances move together along long ridges. The motion must outlast a sweep, and seldom be reversed.
_ALONG_RIDGES = Gait(3.6, persistence=0.85, acceptance=0.9)


class _Step(NamedTuple):
    """How far a trajectory has gone from where it began.

    Attributes:
        rotation: R, for each set of curves U, which goes to UR.
        weak: The change of the curves along the directions that the data barely see.
        shifts: The change of each shifted site, on its unconstrained scale.
        waves: The waves added to each carried path.
    """

    rotation: Array
    weak: Array
    shifts: Params
    waves: Params


class _Position(NamedTuple):
    """The parameters at a point of a trajectory.

    Attributes:
        log_weight: The log Jacobian, and the log priors of the curves and of the carried paths.
        refitted: Curves that give the new fit with the *old* factors; None if the fit has not changed.
    """

    params: Params
    log_weight: Array
    refitted: Loadings | None


@dataclass(frozen=True, eq=False)
class CollapsedMove:
    """The move for one model, with the outcomes of `group` integrated out (perhaps none; None for all)."""

    model: Model
    layout: Sites
    group: tuple[int, ...] | None

    @property
    def shifted(self) -> list[str]:
        """The sites that move, smallest first."""
        sizes = sorted((np.prod(site.shape), name) for name, site in self.layout.items() if site.shiftable)
        totals = np.cumsum([size for size, _ in sizes])
        return [name for (_, name), total in zip(sizes, totals, strict=True) if total <= _MOST_SHIFTED]

    @property
    def integrated(self) -> tuple[str, ...]:
        """The paths of the dynamics that are integrated out in place of factors. The move draws them anew."""
        return self.model.dynamics.integrable if self.group == () else ()

    def gait(self, frame: Frame) -> Gait:
        if self.model.dynamics.path_waves(frame):
            return _ALONG_RIDGES
        if self.group == ():
            return _LONG
        return _RARE if frame.n_series >= MANY_SERIES else _USUAL

    def rotation_shape(self, frame: Frame) -> tuple[int, int]:
        loadings = self.model.loadings
        return (loadings.n_sets(frame), frame.n_factors) if loadings.orthonormal else (1, 1)

    def n_curve_coordinates(self, frame: Frame) -> int:
        """The number of angles and of weak directions' coordinates."""
        n_sets, size = self.rotation_shape(frame)
        return n_sets * size * (size - 1) // 2 + math.prod(weak_shape(frame))

    def dimensions(self, params: Params, frame: Frame) -> tuple[int, int]:
        """The number of all other coordinates, and of the paths' waves."""
        shifts = sum(value.size for value in jax.eval_shape(self._unconstrained, params, frame).values())
        return self.n_curve_coordinates(frame) + shifts, self.n_waves(frame)

    def n_waves(self, frame: Frame) -> int:
        return sum(math.prod(shape) for shape in self.model.dynamics.path_waves(frame).values())

    def _sites(self, frame: Frame) -> None:
        self.model.loadings(frame)
        self.model.factor_law(frame)

    def _unconstrained(self, params: Params, frame: Frame) -> Params:
        return sites.unconstrain(self._sites, frame, params, self.shifted)

    def _units(self, frame: Frame) -> Params:
        declared = self.model.layout(frame)
        return {name: jnp.asarray(declared[name].unit if name in declared else 1.0) for name in self.shifted}

    def has_ridges(self, frame: Frame) -> bool:
        """Whether curves that keep their identities turn together with volatility paths."""
        return self.model.loadings.orthonormal and self.gait(frame) is _ALONG_RIDGES and not self._ranks

    def has_axes(self, frame: Frame) -> bool:
        """Whether the curves have no identities, and no paths of their own that must turn with them."""
        return self.model.loadings.ranked_by_size and self.gait(frame) is not _ALONG_RIDGES

    def place(self, params: Params, frame: Frame, identity: Array) -> Params:
        """The curves, and the shifted sites in their units, in the order for which the metric was learnt."""
        free, units = self._unconstrained(params, frame), self._units(frame)
        place = {name: value / units[name] for name, value in free.items()}
        place[COEFFICIENTS] = params[COEFFICIENTS]
        if not self._relabels(frame):
            return place
        return relabelling.relabelled(place, self.layout, jnp.argsort(identity, axis=1))

    @property
    def _ranks(self) -> bool:
        """Whether the metric belongs to ranks by size. Given the factors, all have about the same, and need none."""
        return self.model.loadings.ranked_by_size and self.group != ()

    def _relabels(self, frame: Frame) -> bool:
        return self._ranks or not frame.sampling.exchangeable

    def _step(
        self,
        params: Params,
        frame: Frame,
        identity: Array,
        along: Array | None,
        rotation: Array,
        shift: Array,
        amplitudes: Array,
    ) -> _Step:
        """Cut the trajectory's flat vectors into their parts.

        The metric was learnt for each curve, and curves may since have changed places: `identity` says which is where.
        But if the curves lie `along` axes at some attitude, then angles and weak directions belong to those.
        """
        free, paths = self._unconstrained(params, frame), self.model.dynamics.path_waves(frame)
        weak_site = Site(("set", "direction", "factor"), weak_shape(frame))
        sites_of_free = [Site(self.layout[name].dims, value.shape) for name, value in free.items()]
        sites_of_waves = [Site(("wave", *PER_SERIES), shape) for shape in paths.values()]

        def cut(vector: Array, parts: list[Site]) -> list[Array]:
            pieces = jax.lax.split(vector, [math.prod(part.shape) for part in parts]) if parts else []
            return [once(piece).reshape(part.shape) for piece, part in zip(pieces, parts, strict=True)]

        def placed(piece: Array, site: Site) -> Array:
            return relabelling.relabel(piece, site, identity) if self._relabels(frame) else piece

        weak, *others = cut(shift, [weak_site, *sites_of_free])
        units = self._units(frame)
        shifts = {
            name: units[name] * piece
            for name, piece in zip(free, map(placed, others, sites_of_free), strict=True)
        }
        waves = dict(zip(paths, map(placed, cut(amplitudes, sites_of_waves), sites_of_waves), strict=True))
        if along is not None:
            return _Step(of_curves(rotation, along), weak @ along, shifts, waves)
        if self.model.loadings.orthonormal and self._relabels(frame):
            rotation = jax.vmap(lambda matrix, order: matrix[order][:, order])(rotation, identity)
        return _Step(rotation, placed(weak, weak_site), shifts, waves)

    def _position(self, params: Params, frame: Frame, step: _Step, parts: Split | None) -> _Position:
        """Shift the parameters, carry their paths along, and then move the curves."""
        free = {name: value + step.shifts[name] for name, value in self._unconstrained(params, frame).items()}
        constrain = sites.Constrain(free, params)
        trace = sites.run(self._sites, frame, constrain)[1]
        new = params | {name: trace[name]["value"] for name in free}
        log_weight = constrain.log_jacobian
        for name, (path, log_density) in self.model.dynamics.carry(params, new, step.waves, frame).items():
            new[name] = path
            log_weight += log_density
        if self.model.loadings.orthonormal:
            return self._turn(_Position(new, log_weight, None), frame, step, parts)
        curves, trace = sites.run(self.model.loadings, frame, sites.given(new))
        return _Position(new, log_weight + sites.log_probability(trace), curves)

    def _turn(self, position: _Position, frame: Frame, step: _Step, parts: Split | None) -> _Position:
        """U goes to UR, and every vector b along the factors to R'b, which leaves the fit Ub as it was."""
        params, log_weight, refitted = position
        curves = params[COEFFICIENTS]
        follow = step.rotation
        if parts is not None:
            reshaped = weak_directions.reshape(parts, step.weak)
            curves = reshaped.loadings
            follow = reshaped.compensation @ step.rotation
            refitted = curves @ reshaped.compensation.mT
            # The compensation is no rotation, so each vector that follows it brings its determinant.
            log_weight += reshaped.log_density + reshaped.log_stretch @ self._n_followers(params, frame)
        new = params | relabelling.turned(params, self.layout, follow)
        new |= relabelling.turned_states(params, self.layout, step.rotation)
        new[COEFFICIENTS] = curves @ step.rotation
        smoothing, log_prior = self.model.loadings.follow(params, new[COEFFICIENTS], frame)
        return _Position(new | smoothing, log_weight + log_prior, refitted)

    def _n_followers(self, params: Params, frame: Frame) -> np.ndarray:
        """For each set of curves, how many vectors along the factors follow it and are not integrated out."""
        values = sum(
            params[name].size
            for name in params.keys() - {COEFFICIENTS, *self.integrated}
            if self.layout[name].turns
        )
        counts = np.full(frame.n_outcomes, values / frame.n_factors / frame.n_outcomes)
        counts[slice(None) if self.group is None else np.array(self.group, int)] -= (
            frame.n_series * frame.n_times
        )
        return counts.reshape(self.model.loadings.n_sets(frame), -1).sum(1)

    def __call__(
        self,
        key: PRNGKeyArray,
        params: Params,
        problem: Problem,
        moments: Moments,
        identity: Array,
        tuning: Tuning,
        momentum: Array,
        brief: ArrayLike = False,
        axes: Loadings | None = None,
    ) -> tuple[Params, Trajectory]:
        """One trajectory."""
        model, frame = self.model, problem.frame
        if self._ranks:
            # Spare factors come and go, so the metric belongs to ranks. A ranking is drawn, and then conditioned on.
            rank_key, key = generator.split(key)
            worth = _RANKING_POWER * model.log_sizes(model.system(params, frame), frame)
            ranking = jnp.argsort(-worth - jax.random.gumbel(rank_key, worth.shape), axis=1)
            identity = jnp.argsort(ranking, axis=1)
        loadings = model.loadings.replay(params, frame)
        span = reachable(loadings, frame, model.loadings.orthonormal)
        nearby = projection.restricted(moments, span)
        weak = frame.domain.weak_directions
        parts = weak_directions.split(params[COEFFICIENTS], weak) if weak.size else None
        # The move leaves the span of the identified part as it is, so its reverse finds the same axes.
        identified = loadings if parts is None else parts.identified
        along = None if axes is None else attitude(axes, identified)
        statistics = projection.curve_statistics(nearby, params[FACTORS], len(span))
        own = _own_moments(nearby, self.group or None)
        skipped = {
            *model.dynamics.carry(params, params, {}, frame),
            *model.dynamics.rotation_invariant,
            *self.integrated,
        }
        table = _own(projection.sandwich(moments.gram, loadings, loadings), self.group or None, 0)
        score = projection.evidence(moments, loadings, params[FACTORS]).of(self.group or None).score

        def log_density(rotation: Array, shift: Array, waves: Array) -> tuple[Array, Array]:
            step = self._step(params, frame, identity, along, rotation, shift, waves)
            new, total, refitted = self._position(params, frame, step, parts)
            system, trace = sites.run(model.factor_law, frame, sites.given(new))
            total += sites.log_probability(trace, skip=skipped)
            if self._ranks:
                total += _log_ranking_probability(_RANKING_POWER * model.log_sizes(system, frame), ranking)
            allowed = in_order(new, self.layout) | ~frame.sampling.ordered
            if refitted is not None:
                total += log_likelihood_change(statistics, span.mT @ loadings, span.mT @ refitted)
            if self.integrated:
                return total + model.dynamics.log_integrated(
                    new, model.unexplained(new, frame), frame
                ), allowed
            if self.group == ():
                return total + log_factor_density(system, new[FACTORS]), allowed
            if refitted is None and moments.lagged is None:
                evidence = _turned_evidence(table, own, score, _own(step.rotation, self.group, 0))
            else:
                # Parametric curves are no site of their own: the new ones are `refitted`.
                curves = span.mT @ new.get(COEFFICIENTS, loadings if refitted is None else refitted)
                evidence = projection.evidence(
                    own, _own(curves, self.group, 0), _own(new[FACTORS], self.group, 2)
                )
            smoother = Smoother(frame.sampling.parallel)
            return total + smoother.log_integral(system, evidence, new[FACTORS], self.group), allowed

        def lift(rotation: Array, change: Array) -> Array:
            """Weak directions are shifted before the curves turn, so a change of the turned curves is turned back."""
            size = math.prod(weak_shape(frame))
            if not size or along is not None:
                return change
            weak = change[:size].reshape(weak_shape(frame)) @ rotation.mT
            return jnp.concatenate([weak.ravel(), change[size:]])

        gait = self.gait(frame)
        tuning, n_steps = _steps(tuning, gait.duration, brief)
        end = hamiltonian.move(
            key,
            log_density,
            *self.rotation_shape(frame),
            tuning,
            n_steps,
            momentum,
            gait.persistence,
            lift,
            self.n_waves(frame),
            brief,
        )
        step = self._step(params, frame, identity, along, end.rotation, end.shift, end.waves)
        new = self._position(params, frame, step, parts).params
        if self.integrated:
            new |= model.dynamics.draw_integrated(
                jax.random.fold_in(key, 100), new, model.unexplained(new, frame), frame
            )
        return new, end


def _steps(tuning: Tuning, duration: float, brief: ArrayLike) -> tuple[Tuning, ArrayLike]:
    """The size and the number of a trajectory's steps. On an accelerator all lanes take the same number."""
    if backend.current().serial:
        most = jnp.where(brief, _MOST_EARLY_STEPS, _MOST_STEPS)
        return tuning, jnp.clip(jnp.round(duration / 2 * jnp.exp(-tuning.log_step)).astype(int), 1, most)
    n_steps = round(duration / 2 / _TYPICAL_STEP)
    return tuning._replace(log_step=jnp.minimum(tuning.log_step, math.log(duration / 2 / n_steps))), n_steps


def _log_ranking_probability(worth: Array, ranking: Array) -> Array:
    """Plackett and Luce's law: each next factor is picked from those left, in proportion to exp(worth)."""
    ordered = jnp.exp(jnp.take_along_axis(worth - worth.mean(), ranking, axis=1))
    return jnp.log(ordered / (ordered @ np.tri(worth.shape[1]))).sum()


def weak_shape(frame: Frame) -> tuple[int, int, int]:
    n_sets, _, n_directions = frame.domain.weak_directions.shape
    return n_sets, n_directions, frame.n_factors


def reachable(loadings: Loadings, frame: Frame, orthonormal: bool) -> Loadings:
    """An orthonormal basis of all the curves that a trajectory can reach."""
    if not orthonormal:
        return jnp.tile(jnp.eye(frame.domain.n_basis), (len(loadings), 1, 1))
    if not frame.domain.weak_directions.size:
        return loadings
    return jnp.linalg.qr(jnp.concatenate([loadings, frame.domain.weak_directions], axis=2))[0]


def _own(array: Array, group: Group, axis: int) -> Array:
    return array if group is None or array.shape[axis] == 1 else take_outcomes(array, group, axis)


def _own_moments(moments: Moments, group: Group) -> Moments:
    gram, lagged = jax.tree.map(lambda table: _own(table, group, 0), (moments.gram, moments.lagged))
    pattern, linear, weight = (
        _own(part, group, 2) for part in (moments.pattern, moments.linear, moments.weight)
    )
    return Moments(gram, pattern, linear, weight, lagged)


def _turned_evidence(table: Array, own: Moments, score: Array, rotation: Array) -> Evidence:
    """The evidence when the curves only turn; `table` is F'F for each outcome and pattern."""
    turned = rotation.mT[:, None] @ table @ rotation[:, None]
    precision = projection.per_curve(turned, own.pattern) * own.weight[..., None, None]
    return Evidence(precision, projection.by_outcome(score, rotation))
