"""Running a JAX function on each draw, with one compiled program for any number of draws."""

from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, PRNGKeyArray

from mfdlm_jax.blocks import checks
from mfdlm_jax.blocks.base import Frame, Params
from mfdlm_jax.kernels.generator import SPLITMIX
from mfdlm_jax.model import MFDLM
from mfdlm_jax.programs import cached, compile_program, signature
from mfdlm_jax.specification import fingerprint

#: Every latent site, with the draws along a first axis.
States = dict[str, np.ndarray]

_MOST_AT_ONCE, _CHUNK_VALUES = 50, 2**22


def generator_of(seed: int, stream: int = 0) -> np.random.Generator:
    """The source of every key of one analysis."""
    checks.whole(seed, "seed (--seed)", 0, 2**63 - 1)
    return np.random.default_rng([stream, int(seed)])


def chunks(
    function: Callable[..., Any],
    model: MFDLM,
    random: np.random.Generator,
    states: States,
    *shared: Any,
    size: int = 1,
) -> Iterator[tuple[slice, Any]]:
    """`function(model, key, params, *shared)` of consecutive draws. `size` counts the values of one result."""
    count, step = len(states["factors"]), int(np.clip(_CHUNK_VALUES // max(size, 1), 1, _MOST_AT_ONCE))
    seeds = random.integers(2**63, size=count)

    def mapped(seeds: Array, states: Params, shared: tuple) -> Any:
        return lax.map(
            lambda draw: function(model, jax.random.key(draw[0], impl=SPLITMIX), draw[1], *shared),
            (seeds, states),
        )

    def run(start: int) -> Any:
        rows = np.minimum(np.arange(start, start + step), count - 1)
        arguments = seeds[rows], {name: value[rows] for name, value in states.items()}, shared
        with jax.enable_x64(True):
            identity = (function, fingerprint(model), signature(arguments))
            program = cached(identity, lambda: (model, compile_program(mapped, *arguments)))[1]
            return jax.tree.map(lambda value: np.asarray(value)[: count - start], program(*arguments))

    for start in range(0, count, step):
        yield slice(start, start + step), run(start)


def each_draw(
    function: Callable[..., Params], model: MFDLM, random: np.random.Generator, states: States, *shared: Any
) -> States:
    """The states, with the sites that `function` returns replaced."""
    parts = [part for _, part in chunks(function, model, random, states, *shared)]
    return states | {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}


def observe(
    model: MFDLM, key: PRNGKeyArray, params: Params, frame: Frame, times: Array, tau: Array, design: Array
) -> tuple[Array, Array]:
    """Noisy curves (series, time, outcome, point) at these steps and sorted points, and the scale of their noise."""

    def at_times(value: Any) -> Any:
        per_time = jnp.ndim(value) >= 2 and jnp.shape(value)[-2] == frame.n_times
        return jnp.take(value, times, axis=-2) if per_time else value

    noise, loadings = (
        jax.tree.map(at_times, model.noise.replay(params, frame)),
        model.loadings.replay(params, frame),
    )
    loadings = jnp.broadcast_to(loadings, (frame.n_outcomes, *loadings.shape[1:]))
    curves = jnp.einsum("stck,cpk->stcp", params["factors"][:, times], design[None] @ loadings)
    errors = model.noise.errors(key, noise, tau, curves.shape)
    return curves + errors, jnp.broadcast_to(model.noise.scale(noise), curves.shape[:3])
