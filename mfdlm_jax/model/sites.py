"""The sites of a model as its NumPyro trace shows them, and generic operations on their values."""

from collections.abc import Callable, Collection
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array
from numpyro import handlers
from numpyro.distributions import biject_to

from mfdlm_jax.blocks.base import FACTOR_SIZE, FACTORS, PER_TIME, Block, Judged, Params
from mfdlm_jax.blocks.frame import Frame
from mfdlm_jax.model.composition import Model
from mfdlm_jax.model.problem import Problem


class Site(NamedTuple):
    """What samplers and storage need to know of a site. `Parameter` describes what its block declares.

    Attributes:
        owner: The model's field that holds its block.
        latent: Whether it is sampled, and not fixed or computed.
        shiftable: Whether it moves with the factors integrated out.
    """

    dims: tuple[str, ...]
    shape: tuple[int, ...]
    owner: str = ""
    latent: bool = False
    discrete: bool = False
    signed: bool = False
    relative_to: int | None = None
    shiftable: bool = False
    judged: Judged = "strictly"
    governs_path: bool = False
    ranks: bool = False

    @property
    def per_time(self) -> bool:
        return "time" in self.dims

    @property
    def over_states(self) -> bool:
        """Whether it is a vector or a matrix over all (outcome, factor) states, which follows rotations alone."""
        return self.signed and "state" in self.dims

    @property
    def turns(self) -> bool:
        """Whether it is a vector along the factors, which turns with the curves."""
        return self.signed and self.relative_to is None and self.dims[-1:] == ("factor",)


Sites = dict[str, Site]


def ranking(layout: Sites) -> str | None:
    """The site whose values, largest first, number the factors; None if the curves have a fixed order."""
    return next((name for name, site in layout.items() if site.ranks), None)


def latent_values(trace: dict) -> Params:
    return {name: message["value"] for name, message in trace.items() if is_latent(message)}


def is_latent(message: dict) -> bool:
    return message["type"] == "sample" and not message["is_observed"]


def run(program: Callable[[Any], Any], argument: Any, choose: Callable[[dict], Array]) -> tuple[Any, dict]:
    """Run NumPyro sites with each latent value chosen by a function. Returns the result and the trace."""

    def value(message: dict) -> Array | None:
        return choose(message) if is_latent(message) else None

    with handlers.block(), handlers.trace() as trace:
        result = handlers.substitute(program, substitute_fn=value)(argument)
    return result, {name: site for name, site in trace.items() if site["type"] in ("sample", "deterministic")}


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
            scale = 1.0 if message["scale"] is None else message["scale"]
            total += (message["fn"].log_prob(message["value"]) * scale).sum()
    return total


def feasible(message: dict, free: Callable[[tuple[int, ...]], Array] = jnp.zeros) -> Array:
    """A value in the support of a site: the image of `free(shape)` in unconstrained space."""
    shape = message["fn"].shape(message["kwargs"]["sample_shape"])
    if message["fn"].support.is_discrete:
        return (free(shape) > 0).astype(float)
    transform = biject_to(message["fn"].support)
    return transform(free(transform.inverse_shape(shape)))


def complete(model: Model, problem: Problem, values: Params) -> Params:
    """A value for every latent site: that in `values` where it lies in the prior's support, else a central one."""

    def choose(message: dict) -> Array:
        if message["name"] not in values:
            return feasible(message)
        value, support = values[message["name"]], message["fn"].support
        if message["fn"].event_dim == 0 or hasattr(message["fn"], "base_dist"):
            inside = getattr(support, "base_constraint", support)(value)
            inside = inside.reshape(inside.shape + (1,) * (value.ndim - inside.ndim))
            return jnp.where(inside, value, feasible(message))
        return value

    return latent_values(run(model, problem, choose)[1])


def reported_values(model: Model, problem: Problem, params: Params) -> Params:
    """The latent and deterministic sites, as a fit stores them."""
    trace = run(model, problem, given(params))[1]
    values = {name: m["value"] for name, m in trace.items() if is_latent(m) or m["type"] == "deterministic"}
    return values | model.report(params, problem.frame)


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


def _site(block: Block, owner: str, message: dict, frame: Frame) -> Site:
    name, shape, latent = message["name"], jnp.shape(message["value"]), is_latent(message)
    declared = block.layout(frame).get(name) or block.plain_site(name, _plate_dims(message, frame), shape)
    discrete = latent and message["fn"].support.is_discrete
    # The collapsed move holds the noise, on which the likelihood's moments depend.
    shiftable = latent and not discrete and declared.unit is not None and owner != "noise"
    copied = {
        field: getattr(declared, field)
        for field in ("signed", "relative_to", "judged", "governs_path", "ranks")
    }
    return Site(declared.dims, shape, owner, latent, discrete, shiftable=shiftable, **copied)


def describe(model: Model, problem: Problem) -> Sites:
    """Trace the model without computing anything. Settings that do not fit the data are refused here."""
    sites: Sites = {}

    def visit(frame: Frame) -> None:
        for owner in ("loadings", "dynamics", "regression", "noise", "mean", "counts", "same_point"):
            block = getattr(model, owner)
            for name, message in ({} if block is None else run(block, frame, feasible)[1]).items():
                if is_latent(message) or message["type"] == "deterministic":
                    sites[name] = _site(block, owner, message, frame)
        run(model.factor_law, frame, feasible)

    jax.eval_shape(visit, problem.frame)
    if model.loadings.ranked_by_size:
        shape = model.loadings.n_sets(problem.frame), problem.frame.n_factors
        sites[FACTOR_SIZE] = Site(("set", "factor"), shape, "dynamics", judged="hidden", ranks=True)
    return sites | {FACTORS: Site(PER_TIME, problem.frame.shape, FACTORS, latent=True, signed=True)}
