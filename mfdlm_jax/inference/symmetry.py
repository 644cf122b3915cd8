"""Which signs and orders of the factors a model cannot tell apart, and the moves between those that it can."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, PRNGKeyArray

from mfdlm_jax.blocks.base import Frame, Params
from mfdlm_jax.blocks.conditionals import accept
from mfdlm_jax.blocks.loadings.splines import SplineLoadings
from mfdlm_jax.kernels import generator
from mfdlm_jax.kernels.system import log_density
from mfdlm_jax.model import sites
from mfdlm_jax.model.composition import MFDLM
from mfdlm_jax.model.sites import Sites
from mfdlm_jax.runtime.compiler import compile_program


class Symmetry(NamedTuple):
    """Factors of one class may exchange places, and `flips` says whose sign may change, at no cost in density."""

    classes: tuple[int, ...]
    flips: tuple[bool, ...]

    @property
    def exchangeable(self) -> bool:
        return max(self.classes) == 0


def relabelled(params: Params, layout: Sites, order: Array, signs: Array | None = None) -> Params:
    return {name: sites.relabel(value, layout[name], order, signs) for name, value in params.items()}


def log_label_density(model: MFDLM, params: Params, frame: Frame) -> Array:
    """The part of the log density that a change of signs and order can alter."""
    system, trace = sites.run(model.factor_law, frame, sites.given(params))
    total = sites.log_probability(trace) + log_density(system, params["factors"])
    if not isinstance(model.loadings, SplineLoadings):
        return total
    smoothness, smoothing = (
        model.loadings.smoothness(frame),
        model.loadings.current(params, frame)["smoothing"],
    )
    total += smoothness.log_weight(params["loading_coefficients"], smoothing)
    return total if smoothness.prior is None else total + smoothness.log_smoothing(smoothing).sum()


def _elementary(index: Array, n_sets: int, n_factors: int) -> tuple[Array, Array]:
    """Relabelling number `index`: in one set of curves, flip factor j, or else exchange factors j and j + 1."""
    which, move = jnp.divmod(index, 2 * n_factors - 1)
    here, places = (jnp.arange(n_sets) == which)[:, None], jnp.arange(n_factors)[None]
    pair = move - n_factors
    shift = jnp.where(here & (pair >= 0), (places == pair).astype(int) - (places == pair + 1), 0)
    return places + shift, jnp.where(here & (places == move), -1.0, 1.0)


def find_symmetry(model: MFDLM, layout: Sites, frame: Frame) -> Symmetry:
    """Try every elementary relabelling on the model's own density, at a point with no pattern to it."""
    n_sets, n_factors = model.loadings.n_sets(frame), frame.n_factors
    if not model.loadings.orthonormal:
        return Symmetry(tuple(range(n_factors)), (False,) * n_factors)
    n_moves = n_sets * (2 * n_factors - 1)

    def densities(frame: Frame) -> Array:
        def scattered(shape: tuple[int, ...]) -> Array:
            return 0.5 * jnp.sin(1.0 + jnp.arange(np.prod(shape, dtype=int)).reshape(shape) ** 2 % 1009.7)

        params = {"factors": scattered(frame.shape) * frame.change[None, None, :, None]}
        for program in (model.loadings, model.factor_law):
            trace = sites.run(program, frame, lambda message: sites.feasible(message, scattered))[1]
            params |= {name: message["value"] for name, message in trace.items() if sites.is_latent(message)}
        params["loading_coefficients"] /= jnp.sqrt(1 + frame.basis)[None, :, None]
        return lax.map(
            lambda index: log_label_density(
                model, relabelled(params, layout, *_elementary(index, n_sets, n_factors)), frame
            ),
            jnp.arange(n_moves + 1),
        )

    values = np.asarray(compile_program(densities, frame, once=True)(frame))
    same = (np.abs(values[:-1] - values[-1]) <= 1e-12 * np.abs(values[-1]) + 1e-9).reshape(n_sets, -1).all(0)
    return Symmetry((0, *np.cumsum(~same[n_factors:]).tolist()), tuple(same[:n_factors].tolist()))


def propose_labels(
    key: PRNGKeyArray, model: MFDLM, layout: Sites, symmetry: Symmetry, params: Params, frame: Frame
) -> tuple[Params, Array]:
    """A Metropolis exchange of two neighbouring factors, or a change of one's sign. Returns the order too.

    The smoothing parameters stay in their places, and so in order.
    """
    n_sets, n_factors = model.loadings.n_sets(frame), frame.n_factors
    useful = [not free for free in symmetry.flips] + [not symmetry.exchangeable] * (n_factors - 1)
    choice_key, accept_key = generator.split(key)
    choices = jnp.asarray(np.flatnonzero(useful * n_sets))
    order, signs = _elementary(
        choices[(jax.random.uniform(choice_key) * len(choices)).astype(int)], n_sets, n_factors
    )
    proposal = relabelled(params, layout, order, signs) | {
        name: params[name] for name in params.keys() & {"smoothing"}
    }
    take = accept(
        accept_key, log_label_density(model, proposal, frame) - log_label_density(model, params, frame)
    )
    new = jax.tree.map(lambda a, b: jnp.where(take, a, b), proposal, params)
    return new, jnp.where(take, order, jnp.arange(n_factors)[None])
