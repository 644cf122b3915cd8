"""How the value of a site follows when the curves change places, change sign or turn."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from mfdlm_jax.blocks.base import Params
from mfdlm_jax.kernels.smoother import across_outcomes
from mfdlm_jax.model.sites import Site, Sites

_ROWS, _OTHER_ROWS = ("set", "outcome", "term"), ("outcome_other", "term_other")


def relabel(value: Any, site: Site, order: Any, signs: Any = None) -> Any:
    """The value of a site when new curve k is `signs[k]` times old curve `order[k]`; both are (set, factor).

    The value may be a NumPy or JAX array, with leading axes of its own. Matrices across outcomes that have their
    own curves cannot follow a change of order, and only change sign.
    """
    xp = np if isinstance(value, np.ndarray) and isinstance(order, np.ndarray) else jnp
    n_sets, n_factors = order.shape
    axes = {dim: axis - len(site.dims) for axis, dim in enumerate(site.dims)}
    flip = signs is not None and site.signed

    def spread(table: Any, row: int | None, column: int) -> Any:
        """Lay a (set, factor) table along two axes of the value."""
        shape = [1] * value.ndim
        shape[column] = n_factors
        if len(table) == 1 or row is None:
            return table[0].reshape(shape)
        shape[row] = value.shape[row]
        tiled = xp.tile(table, (shape[row] // n_sets, 1))
        return (tiled if row < column else tiled.T).reshape(shape)

    for axis in (axes[dim] for dim in axes if dim.removesuffix("_other").endswith("state")):
        rows = value.shape[axis] // n_factors
        index = xp.tile(order, (rows // n_sets, 1)) + n_factors * xp.arange(rows)[:, None]
        value = xp.take(value, index.ravel(), axis=axis)
        if flip:
            shape = [-1 if place == value.ndim + axis else 1 for place in range(value.ndim)]
            value = value * xp.tile(signs, (rows // n_sets, 1)).reshape(shape).astype(value.dtype)
    if "factor" not in axes:
        return value
    column = axes["factor"]
    row, other = (next((axes[dim] for dim in names if dim in axes), None) for names in (_ROWS, _OTHER_ROWS))
    if n_sets == 1 and xp is jnp and site.per_time and column == -1:
        # A gather along the last axis would make XLA keep the path transposed between sweeps.
        moves = (jnp.arange(n_factors)[:, None] == order).astype(value.dtype)
        value = (value.reshape(-1, n_factors) @ moves).reshape(value.shape)
    elif n_sets == 1:
        value = xp.take(value, order[0], axis=column)
    elif row is not None and other is None:
        value = xp.take_along_axis(value, spread(order, row, column), axis=column)
    if not flip or (n_sets > 1 and row is None):
        return value
    factor = spread(signs, row, column)
    if other is not None:
        factor = factor * spread(signs, other, column)
    if site.relative_to is not None:
        factor = factor * spread(signs[site.relative_to % n_sets, None], None, column)
    return value * factor.astype(value.dtype)


def relabelled(params: Params, layout: Sites, order: Array, signs: Array | None = None) -> Params:
    """All sites, relabelled."""
    return {name: relabel(value, layout[name], order, signs) for name, value in params.items()}


def turned(params: Params, layout: Sites, matrices: Array) -> Params:
    """The sites that are vectors along the factors, times the matrix of their set of curves."""

    def turn(value: Array, site: Site) -> Array:
        if len(matrices) == 1:
            return (value.reshape(-1, value.shape[-1]) @ matrices[0]).reshape(value.shape)
        axis = next(axis for axis, dim in enumerate(site.dims) if dim in _ROWS)
        rows = jnp.moveaxis(value, axis, 0)
        each = jnp.tile(matrices, (len(rows) // len(matrices), 1, 1))
        return jnp.moveaxis((rows.reshape(len(rows), -1, rows.shape[-1]) @ each).reshape(rows.shape), 0, axis)

    return {name: turn(value, layout[name]) for name, value in params.items() if layout[name].turns}


def turned_states(params: Params, layout: Sites, rotation: Array) -> Params:
    """The sites over the states: a vector x goes to R'x, and a matrix G to R'GR."""

    def turn(value: Array, site: Site) -> Array:
        n_outcomes = value.shape[-1] // rotation.shape[-1]
        whole = across_outcomes(jnp.tile(rotation, (n_outcomes // len(rotation), 1, 1))[None, None])[0, 0]
        return (value @ whole if site.dims[-1] == "state" else whole.mT @ value @ whole).reshape(value.shape)

    return {name: turn(value, layout[name]) for name, value in params.items() if layout[name].over_states}
