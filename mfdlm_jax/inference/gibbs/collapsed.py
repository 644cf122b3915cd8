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
from jaxtyping import Array, PRNGKeyArray

from mfdlm_jax.blocks.base import PER_SERIES, Frame, Params
from mfdlm_jax.blocks.loadings.splines import SplineLoadings
from mfdlm_jax.kernels import hamiltonian, projection, weak_directions
from mfdlm_jax.kernels.hamiltonian import Trajectory, Tuning
from mfdlm_jax.kernels.projection import Loadings, Moments
from mfdlm_jax.kernels.smoother import Evidence, Smoother
from mfdlm_jax.kernels.system import take_outcomes
from mfdlm_jax.model import sites
from mfdlm_jax.model.composition import MFDLM, Problem
from mfdlm_jax.model.sites import Site, Sites

#: Trajectories have at most this many steps, and fewer while the first half of warm-up is still finding its way.
_MOST_STEPS, _MOST_EARLY_STEPS = 16, 6
#: A third of the period of a well-scaled coordinate: a little past independence, which helps the slower ones.
_DURATION = 2.1
#: Angles and log variances move together along ridges, where distance gained grows with the length of a trajectory.
_BENDING_DURATION = 3.6
#: The largest sites stay behind if more parameters than this would move, as the step size would shrink.
_MOST_SHIFTED = 300


class _Position(NamedTuple):
    """The parameters at a point of a trajectory.

    `log_weight` has the Jacobian and the priors of the curves and the carried paths. `fitting` are curves that give
    the new fit with the *old* factors, or None if the fit has not changed.
    """

    params: Params
    log_weight: Array
    fitting: Loadings | None


@dataclass(frozen=True, eq=False)
class CollapsedMove:
    """The move for one model, with the outcomes of `group` integrated out (None for all, as one state).

    After the angles, its coordinates are the curves' unseen parts, the shifted sites, and the bends of paths.
    """

    model: MFDLM
    layout: Sites
    group: tuple[int, ...] | None

    @property
    def shifted(self) -> list[str]:
        """The sites that move."""
        loose = sorted((np.prod(site.shape), name) for name, site in self.layout.items() if site.loose)
        totals = np.cumsum([size for size, _ in loose])
        return [name for (_, name), total in zip(loose, totals, strict=True) if total <= _MOST_SHIFTED]

    def rotation_shape(self, frame: Frame) -> tuple[int, int]:
        loadings = self.model.loadings
        return (loadings.n_sets(frame), frame.n_factors) if loadings.orthonormal else (1, 1)

    def n_curve_coordinates(self, frame: Frame) -> int:
        """The number of angles and unseen parts."""
        n_sets, size = self.rotation_shape(frame)
        return n_sets * size * (size - 1) // 2 + math.prod(_unseen_shape(frame))

    def dimensions(self, params: Params, frame: Frame) -> tuple[int, int]:
        """The number of all other coordinates, and of those that bend paths."""
        shifts = sum(value.size for value in jax.eval_shape(self._unconstrained, params, frame).values())
        bends = sum(math.prod(shape) for shape in self.model.dynamics.bends(frame).values())
        return self.n_curve_coordinates(frame) + shifts, bends

    def _sites(self, frame: Frame) -> None:
        self.model.loadings(frame)
        self.model.factor_law(frame)

    def _unconstrained(self, params: Params, frame: Frame) -> Params:
        return sites.unconstrain(self._sites, frame, params, self.shifted)

    def _position(
        self, params: Params, frame: Frame, identity: Array, rotation: Array, shift: Array
    ) -> _Position:
        """The metric belongs to curves, not to places: `identity` says which curve is at each place."""
        model, offset = self.model, 0

        def take(shape: tuple[int, ...], dims: tuple[str, ...]) -> Array:
            nonlocal offset
            step, offset = shift[offset : offset + math.prod(shape)].reshape(shape), offset + math.prod(shape)
            return step if frame.exchangeable else sites.relabel(step, Site(dims, shape, "", False), identity)

        hidden = take(_unseen_shape(frame), ("set", "direction", "factor"))
        free, known = self._unconstrained(params, frame), model.layout(frame)
        for name, value in free.items():
            unit, dims = (known[name].unit, known[name].dims) if name in known else (1.0, ())
            free[name] = value + unit * take(value.shape, dims)
        choose = sites.Constrain(free, params)
        trace, log_weight = sites.run(self._sites, frame, choose)[1], choose.log_jacobian
        new = params | {name: trace[name]["value"] for name in free}
        bends = {
            name: take(shape, ("mode", *PER_SERIES)) for name, shape in model.dynamics.bends(frame).items()
        }
        for name, (path, log_density) in model.dynamics.carry(params, new, bends, frame).items():
            new[name], log_weight = path, log_weight + log_density
        if not isinstance(model.loadings, SplineLoadings):
            fitting, trace = sites.run(model.loadings, frame, sites.given(new))
            return _Position(new, log_weight + sites.log_probability(trace), fitting)

        rotation = _placed(rotation, identity, frame)
        curves, follow, fitting = params["loading_coefficients"], rotation, None
        if hidden.size:
            curves, compensation, log_density, log_stretch = weak_directions.reshape(
                curves, frame.unseen, hidden
            )
            follow, fitting = compensation @ rotation, curves @ compensation.mT
            log_weight += log_density + log_stretch @ self._followers(params, frame)
        new |= {
            name: _turned(value, self.layout[name], follow)
            for name, value in new.items()
            if self.layout[name].turns
        }
        new["loading_coefficients"] = curves @ rotation
        smoothing, log_prior = model.loadings.follow(params, new["loading_coefficients"], frame)
        return _Position(new | smoothing, log_weight + log_prior, fitting)

    def _followers(self, params: Params, frame: Frame) -> np.ndarray:
        """For each set of curves, how many vectors along the factors follow it and are not integrated out."""
        names = [name for name in params if self.layout[name].turns and name != "loading_coefficients"]
        counts = np.full(
            frame.n_outcomes, sum(params[name].size for name in names) / frame.n_factors / frame.n_outcomes
        )
        counts[slice(None) if self.group is None else list(self.group)] -= frame.n_series * frame.n_times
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
    ) -> tuple[Params, Trajectory]:
        """One trajectory."""
        model, frame, smoother = self.model, problem.frame, Smoother(problem.frame.parallel)
        loadings, factors = model.loadings.replay(params, frame), params["factors"]
        score = projection.evidence(moments, loadings, factors).of(self.group).score
        table = projection.sandwich(moments.gram, loadings, loadings)
        span = _reachable(loadings, frame)
        nearby = projection.restricted(moments, span)
        carried = model.dynamics.carry(params, params, {}, frame).keys()

        def log_density(rotation: Array, shift: Array) -> tuple[Array, Array]:
            new, total, fitting = self._position(params, frame, identity, rotation, shift)
            system, trace = sites.run(model.factor_law, frame, sites.given(new))
            total += sites.log_probability(trace, skip=carried)
            if fitting is None:
                seen = _turned_evidence(table, moments, score, _placed(rotation, identity, frame), self.group)
            else:
                turned = span.mT @ new.get("loading_coefficients", fitting)
                seen = projection.evidence(nearby, turned, new["factors"]).of(self.group)
                total += projection.log_likelihood_change(
                    nearby, span.mT @ loadings, span.mT @ fitting, factors
                )
            ordered = (jnp.diff(new["smoothing"]) < 0).all() if "smoothing" in new else jnp.array(True)
            total += smoother.log_integral(system, seen, new["factors"], self.group)
            return total, ordered | ~frame.ordered

        def lift(rotation: Array, step: Array) -> Array:
            """Unseen parts are shifted before the curves turn, so a step in the turned curves is turned back."""
            shape = _unseen_shape(frame)
            if not math.prod(shape):
                return step
            return jnp.concatenate(
                [(step[: math.prod(shape)].reshape(shape) @ rotation.mT).ravel(), step[math.prod(shape) :]]
            )

        duration = _BENDING_DURATION if model.dynamics.bends(frame) else _DURATION
        most = jnp.where(frame.warming, _MOST_EARLY_STEPS, _MOST_STEPS)
        n_steps = jnp.clip(jnp.round(duration * jnp.exp(-tuning.log_step)).astype(int), 1, most)
        trajectory = hamiltonian.move(
            key, log_density, *self.rotation_shape(frame), tuning, n_steps, momentum, lift
        )
        return self._position(
            params, frame, identity, trajectory.rotation, trajectory.shift
        ).params, trajectory


def _unseen_shape(frame: Frame) -> tuple[int, int, int]:
    return len(frame.unseen), frame.unseen.shape[2], frame.n_factors


def _reachable(loadings: Loadings, frame: Frame) -> Loadings:
    """An orthonormal basis of all the curves that a trajectory can reach."""
    if not frame.unseen.size:
        return jnp.tile(jnp.eye(frame.n_basis), (len(loadings), 1, 1))
    return jnp.linalg.qr(jnp.concatenate([loadings, frame.unseen], axis=2))[0]


def _placed(rotation: Array, identity: Array, frame: Frame) -> Array:
    return (
        rotation
        if frame.exchangeable
        else jax.vmap(lambda matrix, order: matrix[order][:, order])(rotation, identity)
    )


def _turned(value: Array, site: Site, rotation: Array) -> Array:
    """Multiply the last axis by the matrix of each set of curves."""
    if len(rotation) == 1:
        return (value.reshape(-1, value.shape[-1]) @ rotation[0]).reshape(value.shape)
    axis = next(axis for axis, dim in enumerate(site.dims) if dim in ("set", "outcome", "term"))
    rows = jnp.moveaxis(value, axis, 0)
    turned = rows.reshape(len(rows), -1, rows.shape[-1]) @ jnp.tile(
        rotation, (len(rows) // len(rotation), 1, 1)
    )
    return jnp.moveaxis(turned.reshape(rows.shape), 0, axis)


def _turned_evidence(
    table: Array, moments: Moments, score: Array, rotation: Array, group: tuple[int, ...] | None
) -> Evidence:
    """The evidence on the group when the curves only turn; `table` is F'F for each outcome and pattern."""

    def own(array: Array, axis: int) -> Array:
        return array if group is None or array.shape[axis] == 1 else take_outcomes(array, group, axis)

    rotation = own(rotation, 0)
    turned = rotation.mT[:, None] @ own(table, 0) @ rotation[:, None]
    precision = (
        projection.per_curve(turned, own(moments.pattern, 2), smooth=True)
        * own(moments.weight, 2)[..., None, None]
    )
    return Evidence(precision, projection.by_outcome(score, rotation))
