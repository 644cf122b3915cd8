"""Metropolis steps along the Fisher scoring direction (Girolami and Calderhead 2011, the simplified method)."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, PRNGKeyArray

from mfdlm_jax.kernels import generator, variates
from mfdlm_jax.kernels.matrices import diagonals, inverse_root

Vectors = Float[Array, "batch n"]


def scoring_steps(
    key: PRNGKeyArray,
    log_density: Callable[[Vectors], Float[Array, " batch"]],
    information: Callable[[Vectors], Float[Array, "batch n n"]],
    start: Vectors,
    n_steps: int,
) -> Vectors:
    """Update independent vectors. With information H, gradient g and a random size h in (0, 1), the proposal is

        x + (1 - sqrt(1 - h^2)) H^-1 g + h H^(-1/2) z,

    which a normal target always accepts, and which for h = 1 is independent of x. Small sizes serve far from the mode.
    """
    noises = generator.normal(key, (n_steps + 1, start.shape[1] + 3, len(start)))

    def local(x: Vectors) -> tuple[Array, ...]:
        """x, its log density, the inverse root R of H, and Rg."""
        value, pullback = jax.vjp(log_density, x)
        root = inverse_root(information(x))
        return x, value, root, (root * pullback(jnp.ones_like(value))[0][:, None]).sum(2)

    def step(here: tuple[Array, ...], noise: Array) -> tuple[tuple[Array, ...], None]:
        x, value, root, gradient = here
        size = jnp.exp(-0.5 * noise[0] ** 2)[:, None]
        pull = 1 - jnp.sqrt(1 - size**2)
        forward = noise[3:].T
        change = (root * (pull * gradient + size * forward)[:, :, None]).sum(1)
        there = _, new_value, new_root, new_gradient = local(x + change)
        # The noise that would lead back: R^-T is R H.
        whitened = (new_root @ information(x + change) @ change[..., None])[..., 0]
        backward = (whitened + pull * new_gradient) / size
        volume = jnp.log(diagonals(root) / diagonals(new_root)).sum(1)
        ratio = new_value - value + volume + 0.5 * (forward**2 - backward**2).sum(1)
        take = variates.accepted(ratio, noise[1:3]) | (value == -jnp.inf)

        def choose(new: Array, old: Array) -> Array:
            return jnp.where(take.reshape(-1, *(1,) * (new.ndim - 1)), new, old)

        return tuple(map(choose, there, here)), None

    # The first pass stands still and so evaluates the start: the density is compiled once.
    nothing: tuple[Array, ...] = (
        start,
        jnp.full(len(start), -jnp.inf),
        jnp.zeros((*start.shape, start.shape[1])),
        jnp.zeros_like(start),
    )
    return lax.scan(step, nothing, noises)[0][0]
