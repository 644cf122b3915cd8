"""The sites of a model as its NumPyro trace shows them, and generic operations on their values."""

from collections.abc import Callable, Collection
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array
from numpyro import handlers
from numpyro.distributions import biject_to

from mfdlm_jax.blocks.base import PER_TIME, Block, Frame, Params
from mfdlm_jax.model.composition import MFDLM, Problem


class Site(NamedTuple):
    """What samplers and storage need to know of a site. `owner` is the model's field that holds its block."""

    dims: tuple[str, ...]
    shape: tuple[int, ...]
    owner: str
    latent: bool
    discrete: bool = False
    signed: bool = False
    relative_to: int | None = None
    #: Whether it moves with the factors integrated out.
    loose: bool = False

    @property
    def per_time(self) -> bool:
        return "time" in self.dims

    @property
    def turns(self) -> bool:
        """Whether it is a vector along the factors, which turns with the curves."""
        return self.signed and self.relative_to is None and self.dims[-1:] == ("factor",)


Sites = dict[str, Site]


def is_latent(message: dict) -> bool:
    return message["type"] == "sample" and not message["is_observed"]


def run(program: Callable[[Any], Any], argument: Any, choose: Callable[[dict], Array]) -> tuple[Any, dict]:
    """Run NumPyro sites with each latent value chosen by a function. Returns the result and the trace."""
    with handlers.block(), handlers.trace() as trace:
        result = handlers.substitute(program, substitute_fn=lambda m: choose(m) if is_latent(m) else None)(
            argument
        )
    return result, {
        name: message for name, message in trace.items() if message["type"] in ("sample", "deterministic")
    }


def given(params: Params) -> Callable[[dict], Array]:
    """Chooses the values in `params` for `run`."""
    return lambda message: params[message["name"]]


class Constrain:
    """Chooses values for `run`: those of `free` mapped from unconstrained space, and otherwise those of `params`."""

    def __init__(self, free: Params, params: Params) -> None:
        self.free, self.params, self.log_jacobian = free, params, jnp.zeros(())

    def __call__(self, message: dict) -> Array:
        if message["name"] not in self.free:
            return self.params[message["name"]]
        transform, free = biject_to(message["fn"].support), self.free[message["name"]]
        value = transform(free)
        self.log_jacobian += transform.log_abs_det_jacobian(free, value).sum()
        return value


def unconstrain(
    program: Callable[[Any], Any], argument: Any, params: Params, names: Collection[str]
) -> Params:
    """The values of the sites in `names`, in unconstrained space."""
    trace = run(program, argument, given(params))[1]
    return {name: biject_to(trace[name]["fn"].support).inv(params[name]) for name in names}


def log_probability(trace: dict, skip: Collection[str] = ()) -> Array:
    """The sum of the log densities in a trace."""
    total = jnp.zeros(())
    for name, message in trace.items():
        if message["type"] == "sample" and name not in skip:
            total += (
                message["fn"].log_prob(message["value"])
                * (1.0 if message["scale"] is None else message["scale"])
            ).sum()
    return total


def feasible(message: dict, free: Callable[[tuple[int, ...]], Array] = jnp.zeros) -> Array:
    """A value in the support of a site: the image of `free(shape)` in unconstrained space."""
    shape = message["fn"].shape(message["kwargs"]["sample_shape"])
    if message["fn"].support.is_discrete:
        return (free(shape) > 0).astype(float)
    transform = biject_to(message["fn"].support)
    return transform(free(transform.inverse_shape(shape)))


def complete(model: MFDLM, problem: Problem, values: Params) -> Params:
    """A value for every latent site: that in `values` where it lies in the prior's support, else a central one."""

    def choose(message: dict) -> Array:
        if message["name"] not in values:
            return feasible(message)
        value, support = values[message["name"]], message["fn"].support
        if message["fn"].event_dim == 0 or hasattr(message["fn"], "base_dist"):
            inside = getattr(support, "base_constraint", support)(value)
            return jnp.where(
                inside.reshape(inside.shape + (1,) * (value.ndim - inside.ndim)), value, feasible(message)
            )
        return value

    return {
        name: message["value"]
        for name, message in run(model, problem, choose)[1].items()
        if is_latent(message)
    }


def stored_values(model: MFDLM, problem: Problem, params: Params) -> Params:
    """The latent and deterministic sites, as a fit stores them."""
    trace = run(model, problem, given(params))[1]
    values = {name: m["value"] for name, m in trace.items() if is_latent(m) or m["type"] == "deterministic"}
    return values | model.report(params, problem.frame)


def _declared_signed(block: Block) -> set[str]:
    return set(block.signed).union(*(_declared_signed(part) for part in block.parts()))


def _plate_dims(message: dict, frame: Frame) -> tuple[str, ...]:
    shape = jnp.shape(message["value"])
    event = message["fn"].event_dim if message["type"] == "sample" else 0
    dims = [f"{message['name']}_dim_{axis}" for axis in range(len(shape))]
    sizes = dict(zip(PER_TIME, frame.shape, strict=True))
    for plate in message.get("cond_indep_stack", ()):
        axis = len(shape) + plate.dim - event
        if axis >= 0 and sizes.get(plate.name, plate.size) == shape[axis]:
            dims[axis] = plate.name
    return tuple(dims)


def describe(model: MFDLM, problem: Problem) -> Sites:
    """Trace the model without computing anything. Settings that do not fit the data are refused here."""
    sites: Sites = {}

    def visit(frame: Frame) -> None:
        layout, signed = model.layout(frame), _declared_signed(model)
        for owner in ("loadings", "dynamics", "regression", "noise"):
            block = getattr(model, owner)
            for name, message in ({} if block is None else run(block, frame, feasible)[1]).items():
                latent, shape, known = is_latent(message), jnp.shape(message["value"]), layout.get(name)
                if message["type"] == "sample" and not latent:
                    continue
                site = Site(
                    _plate_dims(message, frame),
                    shape,
                    owner,
                    latent,
                    latent and message["fn"].support.is_discrete,
                )
                if known is None:
                    loose = (
                        latent
                        and owner == "dynamics"
                        and not (site.per_time or site.discrete or name in signed)
                    )
                    sites[name] = site._replace(signed=name in signed, loose=loose)
                else:
                    loose = latent and known.unit is not None and owner != "noise"
                    sites[name] = site._replace(
                        dims=known.dims, signed=known.signed, relative_to=known.relative_to, loose=loose
                    )
        run(model.factor_law, frame, feasible)

    jax.eval_shape(visit, problem.frame)
    return sites | {"factors": Site(PER_TIME, problem.frame.shape, "factors", latent=True, signed=True)}


_ROWS, _OTHER_ROWS = ("set", "outcome", "term"), ("outcome_other", "term_other")


def relabel(value: Any, site: Site, order: Any, signs: Any = None) -> Any:
    """The value of a site when new curve k is `signs[k]` times old curve `order[k]`; both are (set, factor).

    The value may be a NumPy or JAX array, with leading axes of its own. Matrices across outcomes that have their
    own curves cannot follow a change of order, and only change sign.
    """
    xp = np if isinstance(value, np.ndarray) and isinstance(order, np.ndarray) else jnp
    (n_sets, n_factors), axes = (
        order.shape,
        {dim: axis - len(site.dims) for axis, dim in enumerate(site.dims)},
    )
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
