"""Gamma, normal and truncated draws that stay exact far into the tails and compile quickly."""

from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
from jax import lax
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from mfdlm_jax.kernels import generator
from mfdlm_jax.runtime import backend
from mfdlm_jax.runtime.hints import native
from mfdlm_jax.runtime.primitives import primitives

#: Every proposal below is accepted more often than not; only invalid arguments use up the attempts.
_ATTEMPTS = 200
#: An accelerator makes a fixed number, which all fail with a chance below 1e-19. A gamma's fail less than once in 20.
_FIXED_ATTEMPTS, _FIXED_GAMMA_ATTEMPTS = 64, 16
#: For this few elements it makes them all at once.
_FEW_ELEMENTS = 4096


def accepted(log_ratio: Array, noise: Float[Array, "2 ..."]) -> Array:
    """A Metropolis decision from two normals: half their sum of squares is minus the log of a uniform."""
    return log_ratio > -0.5 * (noise**2).sum(0)


def _reject(
    key: PRNGKeyArray,
    propose: Callable[[PRNGKeyArray], tuple[Array, Array]],
    like: Array,
    most: int = _FIXED_ATTEMPTS,
) -> Array:
    """Propose until every element has been accepted once. An element that never is comes back as NaN."""
    if not backend.current().serial and like.size <= _FEW_ELEMENTS:
        proposals, taken = jax.vmap(lambda count: propose(jax.random.fold_in(key, count)))(jnp.arange(most))
        first = jnp.take_along_axis(proposals, taken.argmax(0)[None], 0)[0]
        return jnp.where(taken.any(0), first, jnp.nan)

    def attempt(key: PRNGKeyArray, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        count, value = carry
        proposal, taken = propose(jax.random.fold_in(key, count))
        return count + 1, jnp.where(jnp.isnan(value) & taken, proposal, value)

    def unfinished(carry: tuple[Array, Array]) -> Array:
        count, value = carry
        return (count < _ATTEMPTS) & jnp.isnan(value).any()

    def loop(key: PRNGKeyArray) -> Array:
        start = jnp.zeros((), jnp.uint32), jnp.full(like.shape, jnp.nan)
        return primitives().repeat(partial(attempt, key), unfinished, start, most)[1]

    return native(loop, products=True)(key)


def gamma(key: PRNGKeyArray, shape: ArrayLike, rate: ArrayLike) -> Array:
    """Gamma draws by the method of Marsaglia and Tsang (2000), all elements at once.

    With d = shape - 1/3, a normal z and v = (1 + z / sqrt(9d))^3, the proposal dv is accepted if
    log U < z^2 / 2 + d (log v - (v - 1)). A gamma of shape a < 1 is one of shape a + 1 times U^(1/a).
    """
    shape, rate = jnp.broadcast_arrays(shape, rate)
    d = jnp.where(shape < 1, shape + 1, shape) - 1 / 3

    def propose(key: PRNGKeyArray) -> tuple[Array, Array]:
        log_uniform = jnp.log1p(-jax.random.uniform(key, (4, *d.shape)))
        z = jnp.sqrt(-2 * log_uniform[0]) * jnp.cos(2 * jnp.pi * jnp.exp(log_uniform[1]))  # Box and Muller
        step = z * lax.rsqrt(9 * d)
        v_minus_one = step * (3 + step * (3 + step))
        taken = log_uniform[2] < 0.5 * z**2 + d * (3 * jnp.log1p(step) - v_minus_one)
        return d * (1 + v_minus_one) * jnp.where(shape < 1, jnp.exp(log_uniform[3] / shape), 1.0), taken

    return _reject(key, propose, d, _FIXED_GAMMA_ATTEMPTS) / rate


def _log_concave(
    key: PRNGKeyArray, log_density: Callable[[Array], Array], low: Array, high: Array, reach: Array
) -> Array:
    """Draw from a log-concave density on [low, high] whose highest point is log_density(0) = 0.

    The envelope is flat within `reach` of zero and follows the chord through zero beyond, which by concavity
    lies above the density there. No distribution function is evaluated, so nothing underflows.

    The first axis of the envelope's arrays is the side of zero: left, then right. On each, the envelope is one over
    a width `flat` and then exp(-rate distance), a tail of which the share `inside` lies within the bounds. A proposal
    picks a side by its `mass`, and a distance by inverting the envelope's integral there.
    """
    room = jnp.stack([-low, high])
    side = jnp.array([-1.0, 1.0]).reshape(2, *(1,) * low.ndim)
    flat = jnp.minimum(room, reach[None])
    drop = jnp.maximum(-log_density(side * reach[None]), 1e-300)
    rate = drop / reach[None]
    inside = -jnp.expm1(-rate * (room - flat))
    mass = flat + jnp.exp(-drop) * inside / rate

    def propose(key: PRNGKeyArray) -> tuple[Array, Array]:
        uniform = jax.random.uniform(key, (3, *low.shape))
        up = uniform[0] * mass.sum(0) >= mass[0]
        my_flat, my_mass, my_rate, my_inside = (jnp.where(up, x[1], x[0]) for x in (flat, mass, rate, inside))
        place = uniform[1] * my_mass
        tail = place > my_flat
        beyond = -jnp.log1p(-my_inside * (place - my_flat) / (my_mass - my_flat)) / my_rate
        distance = jnp.where(tail, my_flat + beyond, place)
        value = jnp.where(up, distance, -distance)
        envelope = jnp.where(tail, -my_rate * distance, 0.0)
        return value, jnp.log(uniform[2]) <= log_density(value[None])[0] - envelope

    return _reject(key, propose, low)


def _reach(slope: Array, curvature: Array) -> Array:
    """The distance over which a parabola with this slope and curvature falls by one."""
    return 2 / (jnp.abs(slope) + jnp.hypot(slope, jnp.sqrt(2 * curvature)))


def truncated_gamma(
    key: PRNGKeyArray, shape: ArrayLike, rate: ArrayLike, low: ArrayLike, high: ArrayLike
) -> Array:
    """Gamma draws restricted to [low, high], by rejection on the log scale, where the density is log-concave.

    At peak exp(x), the log density of x is shape x - rate peak (exp(x) - 1) up to a constant. The paper's step 1
    inverts the distribution function instead, which underflows when the interval lies far in a tail.
    """
    shape, rate, low, high = jnp.broadcast_arrays(shape, rate, low, high)
    peak = jnp.clip(shape / rate, low, high)
    scaled = rate * peak

    def log_density(x: Array) -> Array:
        return shape[None] * x - scaled[None] * jnp.expm1(x)

    reach = _reach(shape - scaled, scaled)
    offset = _log_concave(key, log_density, jnp.log(low / peak), jnp.log(high / peak), reach)
    return jnp.clip(peak * jnp.exp(offset), low, high)


def truncated_normal(
    key: PRNGKeyArray, mean: ArrayLike, precision: ArrayLike, low: ArrayLike, high: ArrayLike
) -> Array:
    """Normal draws restricted to [low, high]."""
    mean, precision, low, high = jnp.broadcast_arrays(mean, precision, low, high)
    peak = jnp.clip(mean, low, high)
    slope = precision * (mean - peak)

    def log_density(x: Array) -> Array:
        return x * (slope[None] - 0.5 * precision[None] * x)

    offset = _log_concave(key, log_density, low - peak, high - peak, _reach(slope, precision))
    return jnp.clip(peak + offset, low, high)


def ordered_gamma(
    key: PRNGKeyArray,
    current: Float[Array, "set factor"],
    shape: ArrayLike,
    rate: Float[Array, "set factor"],
    floor: float,
    ordered: ArrayLike,
    log_weight: Callable[[Array], Array] | None = None,
) -> Array:
    """One Gibbs pass over gamma variables above `floor` that, if `ordered`, decrease along the last axis.

    Given the even places the odd ones are independent truncated gammas, and the reverse (appendix, step 1).
    `log_weight`, if given, multiplies the density of each variable and is met by a Metropolis step.
    """
    parity = jnp.arange(current.shape[1])[None] % 2

    def half(which: Array, values: Array) -> Array:
        draw_key, accept_key = jax.random.split(jax.random.fold_in(key, which))
        padded = jnp.pad(values, [(0, 0), (1, 1)], constant_values=((0, 0), (jnp.inf, floor)))
        low = jnp.where(ordered, padded[:, 2:], floor)
        high = jnp.where(ordered, padded[:, :-2], jnp.inf)
        proposal = truncated_gamma(draw_key, shape, rate, low, high)
        take = parity == which
        if log_weight is not None:
            log_uniform = jnp.log(jax.random.uniform(accept_key, values.shape))
            take &= log_uniform < log_weight(proposal) - log_weight(values)
        return jnp.where(take, proposal, values)

    return lax.fori_loop(0, 2, half, current)


def gaussian(
    key: PRNGKeyArray, precision: Float[Array, "*batch n n"], linear: Float[Array, "*batch n"]
) -> Array:
    """A draw from the density proportional to exp(-x'Px/2 + g'x): with P = LL', it is L'^-1 (L^-1 g + noise)."""
    factor = jnp.linalg.cholesky(precision)
    whitened = solve_triangular(factor, linear[..., None], lower=True)
    noise = generator.normal(key, whitened.shape)
    return solve_triangular(factor, whitened + noise, lower=True, trans=1)[..., 0]
