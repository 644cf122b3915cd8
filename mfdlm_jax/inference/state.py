"""What every sampler carries from one sweep to the next, and the interface that the driver runs."""

from typing import Any, NamedTuple, Protocol

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, PRNGKeyArray

from mfdlm_jax.blocks.base import Params
from mfdlm_jax.kernels.sums import total_of
from mfdlm_jax.model.composition import Model
from mfdlm_jax.model.problem import Problem
from mfdlm_jax.runtime.hints import once

#: The steps of a sweep, as a failure names them.
STEPS = (
    "start values",
    "loadings",
    "rotation",
    "factors",
    "dynamics",
    "regression",
    "noise",
    "NUTS",
    "mean curve",
    "log rates",
    "effects of curves",
)


class ChainState(NamedTuple):
    """One chain.

    Attributes:
        params: The value of every latent site.
        sweep: How many sweeps are done.
        tuning: What the sampler has adapted.
        stats: Scalars about the last sweep.
        failure: The step, counted from one, and the sweep at which a value first was not finite; zeros if none.
    """

    params: Params
    sweep: Array
    tuning: Any
    stats: dict[str, Array]
    failure: Array

    def updated(self, step: str, new: Params) -> "ChainState":
        """The state with new values, and a note of this step if they are the first that are not finite."""
        new = once(new)
        sums = [
            (total_of(lambda row: row, value) if value.ndim == 4 else value).sum() for value in new.values()
        ]
        failed = (self.failure[0] == 0) & ~jnp.isfinite(sum(sums, jnp.zeros(())))
        failure = jnp.where(failed, jnp.stack([STEPS.index(step) + 1, self.sweep + 1]), self.failure)
        return self._replace(params=self.params | new, failure=failure.astype(self.failure.dtype))


def first_state(params: Params, tuning: Any, stats: tuple[str, ...]) -> ChainState:
    zeros = dict.fromkeys(("log_likelihood", *stats), jnp.zeros(()))
    return ChainState({}, jnp.zeros((), jnp.int32), tuning, zeros, jnp.zeros(2, jnp.int32)).updated(
        STEPS[0], params
    )


class Sampler(Protocol):
    """A Markov chain for one model. Both methods are pure, and the caller compiles them."""

    @property
    def model(self) -> Model: ...

    def init(self, params: Params, problem: Problem) -> ChainState:
        """The state at these values of the latent sites."""

    def step(self, key: PRNGKeyArray, state: ChainState, problem: Problem, warmup: ArrayLike) -> ChainState:
        """One sweep, which adapts if fewer than `warmup` are done."""
