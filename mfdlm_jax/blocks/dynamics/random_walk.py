"""Random walks."""

from dataclasses import dataclass, field
from typing import Any

from mfdlm_jax.blocks.base import Params, Setting
from mfdlm_jax.blocks.dynamics.autoregressive import Autoregressive
from mfdlm_jax.blocks.dynamics.base import diagonal_lag
from mfdlm_jax.blocks.dynamics.trends import Drift
from mfdlm_jax.blocks.frame import Frame


@dataclass(frozen=True, eq=False)
class RandomWalk(Autoregressive):
    """factors[t] = factors[t-1] + innovation, restarting in each series (section 4.2.1 of the paper).

    Args:
        volatility: `ConstantVolatility` (the default), `StochasticVolatility` or `Wishart`.
        trend: A `Drift` or a `LocalSlope`, which is added to each step.
    """

    mean: Setting = field(default=False, init=False, repr=False)
    trend: Drift | None = field(default=None, kw_only=True)  # type: ignore[misc]

    timeless = True

    def lag_matrices(self, values: Params, frame: Frame) -> list[Any]:
        return [diagonal_lag(1.0, frame), diagonal_lag(-1.0, frame)]
