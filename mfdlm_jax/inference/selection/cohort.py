"""Whether curves over age carry an effect of the year of birth."""

import numpy as np

from mfdlm_jax.data import Curves
from mfdlm_jax.data.cohort import estimate
from mfdlm_jax.data.components import observed_mean
from mfdlm_jax.inference.selection.ages import over_age
from mfdlm_jax.inference.selection.factors import principal_components
from mfdlm_jax.inference.selection.spread import is_smooth

#: Shared factors pool more outcomes than this, and an effect for each would part them.
_MOST_OUTCOMES = 5
#: The effect must gain this much more log likelihood than one along time + tau, which no cohort could have.
_CLEAR = 5.0


def _rises_with_age(values: np.ndarray) -> bool:
    """Death rates do. Birth rates peak and fade, and a cohort makes up at one age what it missed at another."""
    _, middle, old = np.array_split(observed_mean(values, (0, 1)), 3)
    return bool(observed_mean(old, 0) > observed_mean(middle, 0))


def choose_cohort(data: Curves) -> tuple[bool, str]:
    """Whether curves on the fitted scale get a `cohort` effect, and the reason."""
    if data.levels is not None or len(data.outcomes) > _MOST_OUTCOMES or not over_age(data):
        return False, ""
    if not all(map(_rises_with_age, data.values)):
        return False, ""
    # The estimate takes the noise to be independent from age to age, and would mistake smooth noise for cohorts.
    if any(map(is_smooth, principal_components(data, None, np.ones((len(data.time), 1))).residuals)):
        return False, ""
    gain = sum(
        estimate(own, data.time, tau).evidence - estimate(own, data.time, -tau).evidence
        for own, tau in zip(data.values, data.tau, strict=True)
    )
    reason = f"taking tau as an age, the year of birth gains {gain:.0f} in log likelihood over a placebo"
    return bool(gain > _CLEAR), reason
