"""Which signs and orders of the factors a model cannot tell apart."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from mfdlm_jax.blocks.base import COEFFICIENTS, FACTORS, Params
from mfdlm_jax.blocks.frame import Frame
from mfdlm_jax.kernels.system import log_density
from mfdlm_jax.model import sites
from mfdlm_jax.model.composition import Model
from mfdlm_jax.model.relabelling import relabelled
from mfdlm_jax.model.sites import Sites
from mfdlm_jax.runtime.compiler import compile_program


class Symmetry(NamedTuple):
    """Factors of one class may exchange places, and `flips` says whose sign may change, at no cost in density."""

    classes: tuple[int, ...]
    flips: tuple[bool, ...]

    @property
    def exchangeable(self) -> bool:
        return max(self.classes) == 0


def in_order(params: Params, layout: Sites) -> Array:
    """Whether the smoothing parameters, if they are sampled, decrease."""
    name = sites.ranking(layout)
    return (jnp.diff(params[name]) < 0).all() if name in params else jnp.array(True)


def log_label_density(model: Model, params: Params, frame: Frame) -> Array:
    """The part of the log density that a change of signs and order can alter."""
    system, trace = sites.run(model.factor_law, frame, sites.given(params))
    total = sites.log_probability(trace) + log_density(system, params[FACTORS])
    return total + model.loadings.log_prior(params, frame)


def elementary(index: Array, n_sets: int, n_factors: int) -> tuple[Array, Array]:
    """Relabelling number `index`: in one set of curves, flip factor j, or else exchange factors j and j + 1."""
    which, move = jnp.divmod(index, 2 * n_factors - 1)
    here, places = (jnp.arange(n_sets) == which)[:, None], jnp.arange(n_factors)[None]
    pair = move - n_factors
    shift = jnp.where(here & (pair >= 0), (places == pair).astype(int) - (places == pair + 1), 0)
    return places + shift, jnp.where(here & (places == move), -1.0, 1.0)


def find_symmetry(model: Model, layout: Sites, frame: Frame) -> Symmetry:
    """Try every elementary relabelling on the model's own density, at a point with no pattern to it."""
    n_sets, n_factors = model.loadings.n_sets(frame), frame.n_factors
    if not model.loadings.orthonormal:
        return Symmetry(tuple(range(n_factors)), (False,) * n_factors)
    n_moves = n_sets * (2 * n_factors - 1)

    def densities(frame: Frame) -> Array:
        def scattered(shape: tuple[int, ...]) -> Array:
            return 0.5 * jnp.sin(1.0 + jnp.arange(np.prod(shape, dtype=int)).reshape(shape) ** 2 % 1009.7)

        params = {FACTORS: scattered(frame.shape) * frame.change[None, None, :, None]}
        for program in (model.loadings, model.factor_law):
            trace = sites.run(program, frame, lambda message: sites.feasible(message, scattered))[1]
            params |= sites.latent_values(trace)
        params[COEFFICIENTS] /= jnp.sqrt(1 + frame.domain.constants)[None, :, None]

        def density(index: Array) -> Array:
            return log_label_density(
                model, relabelled(params, layout, *elementary(index, n_sets, n_factors)), frame
            )

        # The last index names no set of curves, and so changes nothing.
        return lax.map(density, jnp.arange(n_moves + 1))

    values = np.asarray(compile_program(densities, frame, once=True)(frame))
    same = (np.abs(values[:-1] - values[-1]) <= 1e-12 * np.abs(values[-1]) + 1e-9).reshape(n_sets, -1).all(0)
    return Symmetry((0, *np.cumsum(~same[n_factors:]).tolist()), tuple(same[:n_factors].tolist()))
