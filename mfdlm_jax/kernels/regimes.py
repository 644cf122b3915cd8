"""Two-state Markov chains whose evidence at time t involves the states at t, t-1, ..., t-r.

The filter runs on histories: the last r + 1 states as the bits of an integer, the newest lowest. Arrays have
axes (time, history, ...), and the switching probabilities broadcast against the axes after those two.
"""

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, PRNGKeyArray


def _step_probabilities(on: Array, off: Array, n_histories: int) -> Array:
    """P(next state | history), with axes (history, next state, ...)."""
    table = jnp.stack([jnp.stack([1 - on, on]), jnp.stack([off, 1 - off])])
    return table[jnp.arange(n_histories) % 2]


def _filter(log_evidence: Array, on: Array, off: Array) -> tuple[Array, Array]:
    n_histories, *batch = log_evidence.shape[1:]
    steps = _step_probabilities(on, off, n_histories)
    peak = lax.stop_gradient(log_evidence.max(1))
    # The floor keeps a path possible when its evidence underflows beside that of a path already excluded.
    evidence = jnp.exp(jnp.maximum(log_evidence - peak[:, None], -600.0))

    def step(predicted: Array, likelihood: Array) -> tuple[Array, tuple[Array, Array]]:
        joint = predicted * likelihood
        total = joint.sum(0)
        current = joint / total[None]
        # History h followed by state s is history 2h + s with its oldest bit dropped.
        return (current[:, None] * steps).reshape(2, n_histories, *batch).sum(0), (current, total)

    start = jnp.zeros((n_histories, *batch)).at[:2].set(0.5)
    current, totals = lax.scan(step, start, evidence)[1]
    return current, (jnp.log(totals) + peak).sum(0)


def log_likelihood(log_evidence: Array, on: Array, off: Array) -> Array:
    """The log evidence with the states summed out. The first state is on with probability one half."""
    return _filter(log_evidence, on, off)[1]


def draw_states(key: PRNGKeyArray, log_evidence: Array, on: Array, off: Array) -> Array:
    """Draw whole paths (time, ...) of zeros and ones, by forward filtering and backward sampling."""
    current, _ = _filter(log_evidence, on, off)
    n_histories = current.shape[1]
    steps = _step_probabilities(on, off, n_histories)
    histories = jnp.arange(n_histories).reshape(-1, *(1,) * on.ndim)

    def step(allowed: Array, inputs: tuple[Array, Array]) -> tuple[Array, Array]:
        filtered, uniform = inputs
        cumulative = jnp.cumsum(filtered * allowed, axis=0)
        history = (cumulative[:-1] <= (uniform * cumulative[-1])[None]).sum(0)[None]
        leads_here = histories % (n_histories // 2) == history // 2
        return leads_here * jnp.where(history % 2 == 1, steps[:, 1], steps[:, 0]), history[0] % 2

    uniforms = jax.random.uniform(key, current[:, 0].shape)
    return lax.scan(step, jnp.ones_like(current[0]), (current, uniforms), reverse=True)[1].astype(float)


def simulate(uniforms: Array, on: Array, off: Array, last: Array | None = None) -> Array:
    """Paths (time, ...) from uniform draws: from an even start, or continuing from the state `last`."""

    def step(chance: Array, uniform: Array) -> tuple[Array, Array]:
        state = uniform < chance
        return jnp.where(state, 1 - off, on), state.astype(float)

    start = jnp.full(uniforms.shape[1:], 0.5) if last is None else jnp.where(last > 0.5, 1 - off, on)
    return lax.scan(step, start, uniforms)[1]
