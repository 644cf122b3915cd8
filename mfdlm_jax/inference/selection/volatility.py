"""Whether the factors' innovations have a changing variance, and whether they share it."""

import numpy as np

from mfdlm_jax.blocks.volatility.base import Volatility
from mfdlm_jax.blocks.volatility.shared import SharedVolatility
from mfdlm_jax.blocks.volatility.stochastic import StochasticVolatility
from mfdlm_jax.inference.selection import spread
from mfdlm_jax.inference.selection.dynamics import Choice

_UNPROVEN = "a short series that wanders may not keep the variance that it has had"


def _widest_range(innovations: np.ndarray) -> float:
    """The largest clear `volatility_range` among the uncorrelated parts of innovations (series, time, factor), or 0."""
    directions = np.linalg.svd(np.vstack([*innovations]), full_matrices=False)[2]
    return max(spread.volatility_range((innovations @ direction) ** 2) or 0.0 for direction in directions)


def why_unsteady(
    choice: Choice, n_times: int, *, smooth: bool, spikes: bool, carries: bool, moving_mean: bool
) -> str | None:
    """A reason for a shared volatility that the innovations need not show."""
    rough_walk = choice.name == "random-walk" and not smooth
    if (carries or rough_walk) and n_times < spread.STEPS_FOR_VOLATILITY:
        return _UNPROVEN
    if spikes:
        return "spikes need heavy tails"
    return "where the mean moves, as with a season, the variance may move too" if moving_mean else None


def choose_volatility(
    choice: Choice, asked: bool | None, smooth: bool, unsteady: str | None
) -> tuple[Volatility | None, str]:
    """The volatility and its reason.

    Args:
        asked: Whether the user wants one, if they have said.
        smooth: Whether the factors are those of a single outcome whose residuals are smooth along tau.
        unsteady: What `why_unsteady` gives.
    """
    if asked is False or (asked is None and choice.turns):
        return None, ""
    # The minor factors of interpolated curves hold the interpolation's own calm and wild spells. They outnumber the
    # others, so a shared volatility would follow them, and with it the intervals of the whole curve.
    separate = smooth and choice.name == "random-walk" and not unsteady
    if separate and (widest := _widest_range(choice.innovations[:, :, 0])):
        reason = (
            f"a factor's sd varies {widest:.1f}-fold over time, and smooth curves need a volatility for each"
        )
        return StochasticVolatility(), reason
    if separate and choice.innovations.shape[1] + 1 < spread.STEPS_FOR_VOLATILITY:
        return StochasticVolatility(), f"{_UNPROVEN}, and smooth curves need a volatility for each factor"
    if asked:
        return SharedVolatility(), "a volatility was asked for"
    squares = (choice.innovations**2).sum((2, 3))
    if ratio := spread.volatility_range(squares):
        return SharedVolatility(), f"the innovations' sd varies {ratio:.1f}-fold over time"
    if kurtosis := spread.tail_weight(squares):
        return SharedVolatility(), f"the innovations have heavy tails, with a kurtosis of {kurtosis:.0f}"
    return (SharedVolatility(), unsteady) if unsteady else (None, "")
