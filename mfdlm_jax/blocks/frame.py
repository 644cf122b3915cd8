"""What a block is told about the data and the sampler."""

from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float


def _static(**options: Any) -> Any:
    """A field that is fixed when a program is compiled."""
    return field(metadata={"static": True}, **options)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Domain:
    """For blocks that are functions of tau.

    Attributes:
        span: The length of the range of tau.
        constants: What the loadings need to know of their basis: for splines, the diagonal of the penalty.
        weak_directions: (set, basis, direction): a few smooth functions that are small at the observed points.
        common: Whether all outcomes have the same loading curves.
        spare: If factors are shrunk, the innovation sd of a spare one over each outcome's `change`.
    """

    span: Any
    constants: Any
    weak_directions: Any
    n_basis: int = _static()
    common: bool = _static()
    spare: Any = None


class Covariates(NamedTuple):
    """For a regression.

    Attributes:
        values, size: The columns (time, covariate), and the root mean square of each.
        curves: Covariate curves on `points.grid`, less their mean curve and over their sd: (time, curve, point).
        centres: What the fitted data gave for those: each column's centre, each curve's overall mean and sd, its
            mean curve, and its sd around that.
    """

    values: Any
    size: Any
    curves: Any = None
    centres: Any = None


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Sampling:
    """For updates: how the chain is being run.

    Attributes:
        warming: Whether the chain is in the first half of its warm-up, where moves need not be exact.
        ordered: Whether the smoothing parameters are being held in order.
        exact: False for the published sweep.
        parallel: Whether paths are drawn parallel in time.
        exchangeable: Whether the model treats all factors alike.
    """

    warming: Any = np.False_
    ordered: Any = np.True_
    exact: bool = _static(default=True)
    parallel: bool = _static(default=False)
    exchangeable: bool = _static(default=False)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Frame:
    """The sizes of the data, and the scales from which default priors are built.

    Attributes:
        level, spread, change: For each outcome, the root mean square of its values, of their departures from
            the mean curve, and of their changes from one step to the next.
        paper_priors: Whether defaults are the paper's constants instead.
        points: The outcomes' `Points`, if a block reads them.
        noise_unit: With known weights, the root of each outcome's typical one.
        counts: Whether the noise is the overdispersion of counts.
    """

    level: Float[Array, " outcome"]
    spread: Float[Array, " outcome"]
    change: Float[Array, " outcome"]
    domain: Domain
    covariates: Covariates
    n_series: int = _static()
    n_times: int = _static()
    n_outcomes: int = _static()
    n_factors: int = _static()
    paper_priors: bool = _static()
    points: Any = None
    sampling: Sampling = field(default_factory=Sampling)
    noise_unit: Any = None
    counts: bool = _static(default=False)

    @property
    def shape(self) -> tuple[int, int, int, int]:
        """The shape of the factors."""
        return self.n_series, self.n_times, self.n_outcomes, self.n_factors

    @property
    def initial_sd(self) -> Array:
        """The prior standard deviation of the first factors of each series, with the factors' four axes."""
        sd = jnp.full(self.n_outcomes, 100.0) if self.paper_priors else 3 * jnp.asarray(self.level)
        return sd[None, None, :, None]

    def for_noise(self, scale: Array) -> Array:
        """A scale of each outcome's values, as one of the noise in a cell of weight one."""
        return scale if self.noise_unit is None else scale * self.noise_unit

    def with_sampling(self, **changes: Any) -> Self:
        return replace(self, sampling=replace(self.sampling, **changes))

    def with_times(self, covariates: Covariates) -> Self:
        """For as many times as these covariates have rows."""
        return replace(self, n_times=len(covariates.values), covariates=covariates)


def scales_of(values: np.ndarray) -> tuple[float, float, float]:
    """The level, spread and change of one outcome's values (series, time, point)."""

    def size(array: np.ndarray, fallback: float) -> float:
        seen = array[~np.isnan(array)]
        return float(np.sqrt((seen**2).mean())) if seen.any() else fallback

    counts = np.maximum((~np.isnan(values)).sum((0, 1)), 1)
    level = size(values, 1.0)
    spread = size(values - np.nansum(values, axis=(0, 1)) / counts, level)
    spread = spread if spread > 1e-13 * level else level
    return level, spread, size(np.diff(values, axis=1), spread)
