"""The dynamics that go by a word, on the command line and in `auto`."""

from collections.abc import Sequence
from typing import Any

from mfdlm_jax.blocks.dynamics.ar import AR
from mfdlm_jax.blocks.dynamics.base import Dynamics
from mfdlm_jax.blocks.dynamics.common_trend import CommonTrend
from mfdlm_jax.blocks.dynamics.lagged_var import LaggedVAR
from mfdlm_jax.blocks.dynamics.random_walk import RandomWalk
from mfdlm_jax.blocks.dynamics.regime_switching import RegimeSwitching
from mfdlm_jax.blocks.dynamics.shared_factors import SharedFactors
from mfdlm_jax.blocks.dynamics.trends import Drift, LocalSlope
from mfdlm_jax.blocks.dynamics.var import VAR
from mfdlm_jax.errors import InputError

NAMES: dict[str, Any] = {
    "random-walk": RandomWalk,
    "trend": RandomWalk,
    "ar": AR,
    "var": VAR,
    "lagged-var": LaggedVAR,
    "wandering-var": LaggedVAR,
    "common-trend": CommonTrend,
    "regime-switching": RegimeSwitching,
    "shared-factors": SharedFactors,
}


def named_dynamics(
    name: str, lags: Sequence[int] = (), linked: int | None = None, **settings: Any
) -> Dynamics:
    """A trend is a local slope or, under a `volatility`, a drift."""
    if NAMES[name].links_outcomes:
        settings["linked"] = linked
    elif linked is not None:
        raise InputError(
            "--linked applies to --dynamics common-trend or regime-switching. Add one, or leave it out."
        )
    if name == "shared-factors":
        return SharedFactors(RandomWalk(trend=Drift(), **settings))
    if name == "trend":
        settings.setdefault("trend", Drift() if "volatility" in settings else LocalSlope())
    if NAMES[name] is LaggedVAR:
        settings |= {"lags": lags or (1,), "wanders": name == "wandering-var"}
    return NAMES[name](**settings)
