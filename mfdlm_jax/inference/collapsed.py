"""The move that turns the curves, and shifts the parameters of the dynamics, with factors integrated out.

Given the factors, the curves can hardly turn inside their span and the variance of a factor that the data barely
see can hardly change. Both become free once the Kalman likelihood stands in for the factors. The factors of one
group of outcomes are integrated out, and the others turn with the curves, which leaves their fit unchanged. The
group's factors must be drawn anew straight afterwards.
"""

import math
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray

from mfdlm_jax import sites
from mfdlm_jax.blocks.base import PER_SERIES, Frame, Params
from mfdlm_jax.blocks.loadings import SplineLoadings
from mfdlm_jax.kernels import hamiltonian, projection
from mfdlm_jax.kernels.bands import take_outcomes
from mfdlm_jax.kernels.hamiltonian import Trajectory, Tuning
from mfdlm_jax.kernels.projection import Moments
from mfdlm_jax.kernels.smoother import Evidence, Smoother
from mfdlm_jax.model import MFDLM, Problem
from mfdlm_jax.sites import Sites

#: Trajectories have at most this many steps, and fewer while the first half of warm-up is still finding its way.
_MOST_STEPS, _MOST_EARLY_STEPS = 16, 6
#: A third of the period of a well-scaled coordinate: a little past independence, which helps the slower ones.
_DURATION = 2.1
#: Angles and log variances move together along ridges, where distance gained grows with the length of a trajectory.
_BENDING_DURATION = 3.6
#: The largest sites stay behind if more parameters than this would move, as the step size would shrink.
_MOST_SHIFTED = 300


@dataclass(frozen=True, eq=False)
class CollapsedMove:
    """The move for one model, with the outcomes of `group` integrated out (None for all, as one state)."""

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
        return (
            (self.model.loadings.n_sets(frame), frame.n_factors)
            if self.model.loadings.orthonormal
            else (1, 1)
        )

    def dimensions(self, params: Params, frame: Frame) -> tuple[int, int]:
        """The number of angles and shifted parameters, and the number of coordinates that bend paths."""
        n_sets, size = self.rotation_shape(frame)
        free = jax.eval_shape(self._unconstrained, params, frame)
        bends = sum(math.prod(shape) for shape in self.model.dynamics.bends(frame).values())
        return n_sets * size * (size - 1) // 2 + sum(value.size for value in free.values()), bends

    def _sites(self, frame: Frame) -> None:
        self.model.loadings(frame)
        self.model.factor_law(frame)

    def _unconstrained(self, params: Params, frame: Frame) -> Params:
        return sites.unconstrain(self._sites, frame, params, self.shifted)

    def _moved(
        self, params: Params, frame: Frame, identity: Array, rotation: Array, shift: Array
    ) -> tuple[Params, Array]:
        """The parameters at a position, and the log Jacobian together with the curves' prior."""
        free, known, offset = self._unconstrained(params, frame), self.model.layout(frame), 0

        def placed(step: Array, site: sites.Site) -> Array:
            return step if frame.exchangeable else sites.relabel(step, site, identity)

        for name, value in free.items():
            step, offset = shift[offset : offset + value.size].reshape(value.shape), offset + value.size
            if name in known:
                step = placed(step, self.layout[name]) * known[name].unit
            free[name] = value + step

        choose = sites.Constrain(free, params)
        trace, log_weight = sites.run(self._sites, frame, choose)[1], choose.log_jacobian
        new = params | {name: trace[name]["value"] for name in free}
        bends = {}
        for name, shape in self.model.dynamics.bends(frame).items():
            step, offset = shift[offset : offset + math.prod(shape)].reshape(shape), offset + math.prod(shape)
            bends[name] = placed(step, sites.Site(("mode", *PER_SERIES), shape, "", False))
        for name, (path, log_density) in self.model.dynamics.carry(params, new, bends, frame).items():
            new[name], log_weight = path, log_weight + log_density
        if isinstance(self.model.loadings, SplineLoadings):
            new |= {
                name: _turned(value, self.layout[name], rotation)
                for name, value in new.items()
                if self.layout[name].turns
            }
            smoothing, log_prior = self.model.loadings.follow(params, new["loading_coefficients"], frame)
            new, log_weight = new | smoothing, log_weight + log_prior
        return new, log_weight

    def __call__(
        self,
        key: PRNGKeyArray,
        params: Params,
        problem: Problem,
        moments: Moments,
        identity: Array,
        tuning: Tuning,
    ) -> tuple[Params, Trajectory]:
        """One trajectory. The metric belongs to curves, not places: `identity` says which curve is at each."""
        model, frame, smoother = self.model, problem.frame, Smoother(problem.frame.parallel)
        loadings = model.loadings.replay(params, frame)
        evidence = projection.evidence(moments, loadings, params["factors"]).of(self.group)

        table = loadings.mT[:, None] @ moments.gram @ loadings[:, None]
        carried = model.dynamics.carry(params, params, {}, frame).keys()

        def placed(rotation: Array) -> Array:
            if frame.exchangeable or not model.loadings.orthonormal:
                return rotation
            return jax.vmap(lambda matrix, order: matrix[order][:, order])(rotation, identity)

        def position(rotation: Array, shift: Array) -> tuple[Params, Array]:
            return self._moved(params, frame, identity, placed(rotation), shift)

        def log_density(rotation: Array, shift: Array) -> tuple[Array, Array]:
            new, total = position(rotation, shift)
            system, trace = sites.run(model.factor_law, frame, sites.given(new))
            total += sites.log_probability(trace, skip=carried)
            if model.loadings.orthonormal:
                seen = _turned_evidence(table, moments, evidence.score, placed(rotation), self.group)
            else:
                moved, trace = sites.run(model.loadings, frame, sites.given(new))
                seen = projection.evidence(moments, moved, new["factors"]).of(self.group)
                total += sites.log_probability(trace) + projection.log_likelihood_change(
                    moments, loadings, moved, new["factors"]
                )
            ordered = (jnp.diff(new["smoothing"]) < 0).all() if "smoothing" in new else jnp.array(True)
            return total + smoother.log_integral(
                system, seen, new["factors"], self.group
            ), ordered | ~frame.ordered

        duration = _BENDING_DURATION if model.dynamics.bends(frame) else _DURATION
        most = jnp.where(frame.warming, _MOST_EARLY_STEPS, _MOST_STEPS)
        n_steps = jnp.clip(jnp.round(duration * jnp.exp(-tuning.log_step)).astype(int), 1, most)
        trajectory = hamiltonian.move(key, log_density, *self.rotation_shape(frame), tuning, n_steps)
        return position(trajectory.rotation, trajectory.shift)[0], trajectory


def _turned(value: Array, site: sites.Site, rotation: Array) -> Array:
    """Multiply the last axis by the rotation of each set of curves."""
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
    """The evidence on the group when the curves turn; `table` is F'F for each of its outcomes and patterns."""

    def own(array: Array, axis: int) -> Array:
        return array if group is None or array.shape[axis] == 1 else take_outcomes(array, group, axis)

    rotation = own(rotation, 0)
    turned = rotation.mT[:, None] @ own(table, 0) @ rotation[:, None]
    precision = (
        projection.per_curve(turned, own(moments.pattern, 2), smooth=True)
        * own(moments.weight, 2)[..., None, None]
    )
    return Evidence(precision, projection.by_outcome(score, rotation))
