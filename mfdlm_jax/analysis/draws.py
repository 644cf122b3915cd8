"""Running a JAX function on each draw, with one compiled program for any number of draws."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, PRNGKeyArray

from mfdlm_jax.blocks import checks
from mfdlm_jax.blocks.base import FACTORS, Params
from mfdlm_jax.blocks.counts import SHIFT
from mfdlm_jax.blocks.frame import Frame
from mfdlm_jax.blocks.same_point import at_points
from mfdlm_jax.kernels.generator import random_key
from mfdlm_jax.model.composition import Model
from mfdlm_jax.model.problem import Problem
from mfdlm_jax.model.specification import fingerprint
from mfdlm_jax.posterior.posterior import Posterior
from mfdlm_jax.runtime.compiler import compile_program, signature
from mfdlm_jax.runtime.threads import single_threaded_lapack

#: Every latent site, with the draws along a first axis.
States = dict[str, np.ndarray]

_MOST_AT_ONCE, _CHUNK_VALUES = 50, 2**22


def generator_of(seed: int, stream: int = 0) -> np.random.Generator:
    """The source of every key of one analysis."""
    checks.seed(seed)
    return np.random.default_rng([stream, int(seed)])


def _program(
    function: Callable[..., Any], model: Model, wrapped: Callable[..., Any], arguments: tuple
) -> Any:
    """`wrapped`, compiled once for this function, this model and arguments of these shapes."""
    identity = (function, fingerprint(model), signature(arguments))
    return compile_program(wrapped, *arguments, identity=identity)


def per_draw(function: Callable[[Model, Any, Problem], Any], fit: Posterior, draws: Any) -> Any:
    """`function(model, draw, problem)` for each draw along the first axis of a tree of arrays, stacked."""
    leaves, structure = jax.tree.flatten(draws)
    with jax.enable_x64(True), single_threaded_lapack():
        first = jax.tree.unflatten(structure, [leaf[0] for leaf in leaves])
        problem = jax.device_put(fit.bound.problem)
        program = _program(function, fit.model, partial(function, fit.model), (first, problem))
        results = [
            jax.tree.map(np.asarray, program(jax.tree.unflatten(structure, draw), problem))
            for draw in zip(*leaves, strict=True)
        ]
    return jax.tree.map(lambda *parts: np.stack(parts), *results)


def chunks(
    function: Callable[..., Any],
    model: Model,
    random: np.random.Generator,
    states: States,
    *shared: Any,
    size: int = 1,
) -> Iterator[tuple[slice, Any]]:
    """`function(model, key, params, *shared)` of consecutive draws. `size` counts the values of one result."""
    count = len(states[FACTORS])
    step = int(np.clip(_CHUNK_VALUES // max(size, 1), 1, _MOST_AT_ONCE))
    seeds = random.integers(2**63, size=count)

    def mapped(seeds: Array, states: Params, shared: tuple) -> Any:
        return lax.map(
            lambda draw: function(model, random_key(draw[0]), draw[1], *shared),
            (seeds, states),
        )

    def run(start: int) -> Any:
        rows = np.minimum(np.arange(start, start + step), count - 1)
        arguments = seeds[rows], {name: value[rows] for name, value in states.items()}, shared
        with jax.enable_x64(True), single_threaded_lapack():
            program = _program(function, model, mapped, arguments)
            return jax.tree.map(lambda value: np.asarray(value)[: count - start], program(*arguments))

    for start in range(0, count, step):
        yield slice(start, start + step), run(start)


def each_draw(
    function: Callable[..., Params], model: Model, random: np.random.Generator, states: States, *shared: Any
) -> States:
    """The states, with the sites that `function` returns replaced."""
    parts = [part for _, part in chunks(function, model, random, states, *shared)]
    return states | {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}


def observe(
    model: Model,
    key: PRNGKeyArray,
    params: Params,
    frame: Frame,
    times: Array,
    tau: Array,
    design: Array,
    known: Array | None = None,
    weights: Array | None = None,
) -> tuple[Array, Array]:
    """Noisy curves (series, time, outcome, point) at these steps and sorted points, and the scale of their noise.

    Noise that persists goes on from the cells whose values are `known`; the others are NaN.
    Counts give rates, without Poisson noise.
    """
    noise = model.noise.at_times(model.noise.replay(params, frame), times, frame)
    loadings = model.loadings.replay(params, frame)
    loadings = jnp.broadcast_to(loadings, (frame.n_outcomes, *loadings.shape[1:]))
    curves = jnp.einsum("stck,cpk->stcp", params[FACTORS][:, times], design[None] @ loadings)
    if model.mean is not None:
        curves += frame.points.interpolate(model.mean_values(params, frame), tau)[None, None]
    if model.same_point is not None:
        curves += at_points(model.same_point.replay(params, frame)[times], tau[None], frame)[None]
    if known is not None and model.counts is not None:
        known += jax.vmap(jax.vmap(partial(frame.points.interpolate, tau=tau)))(params[SHIFT][:, times])
    past = () if known is None else (known - curves,)
    if weights is None:
        errors = model.noise.errors(key, noise, tau, curves.shape, *past)
    elif model.noise.persists:
        errors = model.noise.errors(key, noise, tau, curves.shape, *past, spread=weights**-0.5)  # type: ignore[call-arg]
    else:
        errors = model.noise.errors(key, noise, tau, curves.shape) * weights**-0.5
    return curves + errors, jnp.broadcast_to(model.noise.scale(noise), curves.shape[:3])
