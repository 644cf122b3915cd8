"""Random walks."""

from dataclasses import dataclass, field

from jaxtyping import Array

from mfdlm_jax.blocks.base import Params, Setting
from mfdlm_jax.blocks.dynamics.autoregressive import Autoregressive
from mfdlm_jax.blocks.dynamics.base import diagonal_lag
from mfdlm_jax.blocks.frame import Frame


@dataclass(frozen=True, eq=False)
class RandomWalk(Autoregressive):
    """factors[t] = factors[t-1] + innovation, restarting in each series (section 4.2.1 of the paper).

    Args:
        volatility: `ConstantVolatility` (the default), `StochasticVolatility` or `Wishart`.
    """

    mean: Setting = field(default=False, init=False, repr=False)

    timeless = True

    def lags(self, values: Params, frame: Frame) -> list[Array]:
        return [diagonal_lag(1.0, frame), diagonal_lag(-1.0, frame)]
