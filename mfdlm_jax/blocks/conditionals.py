"""Draws of scalars from their sufficient statistics: conjugate where the prior allows, else by slicing."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpyro.distributions as dist
from jaxtyping import Array, ArrayLike, PRNGKeyArray
from numpyro.distributions import Distribution, biject_to

from mfdlm_jax.blocks.checks import bounds
from mfdlm_jax.blocks.distributions import PrecisionGamma
from mfdlm_jax.kernels import generator, variates
from mfdlm_jax.kernels.slice import slice_sample
from mfdlm_jax.runtime.hints import once

#: A value is held by observing it with this precision, relative to its scale.
PIN = 1e20


def log_prior(prior: Distribution, value: Array) -> Array:
    """The elementwise log density, and minus infinity outside the support."""
    return jnp.where(prior.support(value), prior.log_prob(value), -jnp.inf)


def draw_scalar(
    key: PRNGKeyArray,
    prior: Distribution,
    log_likelihood: Callable[[Array], Array],
    current: Array,
    width: ArrayLike,
    cheap: bool = False,
) -> Array:
    """Slice-sample independent scalars with any prior. `width` is on the unconstrained scale."""
    transform = biject_to(prior.support)

    def log_density(free: Array) -> Array:
        value = transform(free)
        return log_likelihood(value) + prior.log_prob(value) + transform.log_abs_det_jacobian(free, value)

    return transform(slice_sample(key, log_density, transform.inv(current), width, cheap))


def draw_location(
    key: PRNGKeyArray, prior: Distribution, precision: Array, linear: Array, current: Array
) -> Array:
    """Draw x whose likelihood is exp(-precision x^2 / 2 + linear x)."""
    base = getattr(prior, "base_dist", prior) if "Truncated" in type(prior).__name__ else prior
    if isinstance(base, dist.Normal):
        precision, linear = precision + base.scale**-2.0, linear + base.loc * base.scale**-2.0
    elif isinstance(base, dist.Uniform):
        precision = jnp.maximum(precision, 1e-30)
    else:
        unbounded = prior.support is dist.constraints.real
        width = jnp.minimum(10 * precision**-0.5, 10 * getattr(prior, "scale", 1.0)) if unbounded else 6.0
        return draw_scalar(key, prior, lambda x: x * (linear - 0.5 * precision * x), current, width)
    if isinstance(prior, dist.Normal):
        return linear / precision + generator.normal(key, current.shape) * precision**-0.5
    return variates.truncated_normal(key, linear / precision, precision, *bounds(prior))


def draw_scale(
    key: PRNGKeyArray, prior: Distribution, count: ArrayLike, squares: Array, current: Array
) -> Array:
    """Draw the standard deviation of `count` centred normals from their sum of `squares`."""
    if isinstance(prior, PrecisionGamma):
        return variates.gamma(key, prior.concentration + count / 2, prior.rate + squares / 2) ** -0.5
    if not isinstance(prior, dist.HalfCauchy):
        return draw_scalar(
            key, prior, lambda sd: -jnp.log(sd) * count - 0.5 * squares / sd**2, current, 4.0, cheap=True
        )
    # Under a half-Cauchy the precision is Gamma(1/2, rate) with rate ~ Gamma(1/2, scale^-2).
    # Both are conjugate, so nothing is refused however far the data lie from the prior or the current value.
    rate_key, draw_key = generator.split(key)
    rate = jax.random.exponential(rate_key, current.shape) / (prior.scale**-2.0 + current**-2.0)
    return variates.gamma(draw_key, (count + 1) / 2, rate + squares / 2) ** -0.5


def accept(key: PRNGKeyArray, log_ratio: Array) -> Array:
    """Metropolis decisions, elementwise."""
    return once(jax.random.uniform(key, log_ratio.shape) < jnp.exp(log_ratio))


def random_walk(
    key: PRNGKeyArray,
    start: Any,
    propose: Callable[[Any, Array], Any],
    log_density: Callable[[Any], Array],
    noise_shape: tuple[int, ...],
    n_steps: int,
) -> Any:
    """Metropolis steps of independent elements of the arrays in `start`.

    `propose(values, noise)` is symmetric, takes normals of `noise_shape`, and stands still for zero noise.
    """
    noises = generator.normal(key, (n_steps + 1, noise_shape[0] + 2, *noise_shape[1:]))

    def step(carry: tuple[Any, Array], noise: Array) -> tuple[tuple[Any, Array], None]:
        new = propose(carry[0], noise[2:])
        height = log_density(new)
        take = variates.accepted(height - carry[1], noise[:2])
        return jax.tree.map(lambda a, b: jnp.where(take, a, b), (new, height), carry), None

    # The first pass stands still and so evaluates the current values: the density is compiled once.
    return jax.lax.scan(step, (start, jnp.full(noise_shape[1:], -jnp.inf)), noises.at[0].set(0.0))[0][0]


def normal_moments(prior: Distribution, shape: tuple[int, ...]) -> tuple[Array, Array] | None:
    """The mean and precision of a normal prior, or None for any other."""
    if not isinstance(prior, dist.Normal):
        return None
    return jnp.broadcast_to(prior.loc, shape), jnp.broadcast_to(prior.scale**-2.0, shape)
