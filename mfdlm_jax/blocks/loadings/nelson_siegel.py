"""The Nelson-Siegel and Svensson curves as loadings.

So that data can be projected once whatever the decay, the slope curve (1 - exp(-x)) / x, x = decay * tau, is
expanded in Chebyshev polynomials of the log decay. The basis is the constant and the coefficients of that
expansion, as functions of tau; the curvature curve is minus the slope's derivative in the log decay. The error is
below 1e-8.
"""

from dataclasses import dataclass
from typing import ClassVar, Self

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jaxtyping import Array
from scipy.special import exprel

from mfdlm_jax.blocks import checks
from mfdlm_jax.blocks.base import COEFFICIENTS, Parameter, Params, Setting, choose
from mfdlm_jax.blocks.frame import Frame
from mfdlm_jax.blocks.loadings.base import Loadings
from mfdlm_jax.blocks.loadings.basis import Basis
from mfdlm_jax.data import Curves
from mfdlm_jax.errors import InputError

#: The curvature curve peaks where decay * tau has this value.
_HUMP = 1.7933
_LOG_ACCURACY = 25.0
#: A chain starts with a hump at least this many times the shortest maturity. Past its hump, the curvature is the slope.
_EARLIEST_START = 4.0


@dataclass(frozen=True, eq=False)
class DecayBasis(Basis):
    """`constants` holds the centre and half-width of the range of log decays, and the longest maturity."""

    n_terms: np.ndarray

    def __call__(self, tau: np.ndarray) -> np.ndarray:
        count = int(self.n_terms)
        angles = np.pi * (np.arange(count) + 0.5) / count
        decays = np.exp(self.constants[0] + self.constants[1] * np.cos(angles))
        coefficients = (
            exprel(-np.outer(tau, decays)) @ np.cos(np.outer(angles, np.arange(count))) * (2 / count)
        )
        coefficients[:, 0] /= 2
        return np.column_stack([np.ones(len(coefficients)), coefficients])


@dataclass(frozen=True, eq=False)
class NelsonSiegel(Loadings):
    """Level, slope and curvature. The curves are not orthonormal, and the factors have their usual meaning.

    Args:
        decay: The rate per unit of tau (0.0609 per month is customary): a fixed value or a bounded prior. By
            default it is log-uniform, with the hump between 1/150 of the longest maturity and the longest.
        common: Whether all outcomes share the decay.
    """

    decay: Setting = None
    common: bool = True

    n_factors: ClassVar[int] = 3  # type: ignore[misc]
    #: The default range of each hump, as shares of the longest maturity.
    humps: ClassVar[tuple[tuple[float, float], ...]] = ((1 / 150, 1.0),)
    timeless = True

    def __post_init__(self) -> None:
        checks.within(self.decay, "decay", 0)
        low, high = self._range(1.0)
        if not 0 < low <= high <= 1e4 * low:
            raise InputError(
                "The prior of decay must be bounded away from zero and infinity, within a factor of 10,000. "
                "Use a Uniform, a LogUniform or a truncated distribution."
            )

    def _range(self, longest: float) -> tuple[float, float]:
        if self.decay is None:
            ends = _HUMP / (longest * np.array(self.humps))
        else:
            given = checks.bounds(self.decay) if isinstance(self.decay, dist.Distribution) else [self.decay]
            ends = np.concatenate([np.ravel(np.asarray(end, float)) for end in given])
        return float(ends.min()), float(ends.max())

    def resolve(self, data: Curves) -> Self:
        self.check_points(data)
        if data.grid[0] < 0:
            raise InputError(
                f"{type(self).__name__} needs maturities, but tau reaches {data.grid[0]:g}. Use splines."
            )
        return self

    def basis(self, data: Curves) -> Basis:
        low, high = np.log(self._range(data.grid[-1]))
        half = (high - low) / 2 + 0.1
        # The slope is analytic within pi/2 of the real log decays, which fixes the rate of convergence.
        count = int(np.ceil(_LOG_ACCURACY / np.arcsinh(np.pi / 2 / half)))
        return DecayBasis(
            data.grid[[0, -1]], np.array([(low + high) / 2, half, data.grid[-1]]), np.array(count)
        )

    def parameters(self, frame: Frame) -> dict[str, Parameter]:
        shape = (self.n_sets(frame), len(self.humps))
        fast, slow = _HUMP / (frame.domain.constants[2] * jnp.array(self.humps).T)
        prior = choose(self.decay, dist.LogUniform(slow, fast), "decay", shape)
        return {
            "decay": Parameter(("set", "hump"), shape, prior, unit=1.0),
            COEFFICIENTS: Parameter(
                ("set", "basis", "factor"), (shape[0], frame.domain.n_basis, self.n_factors), judged="hidden"
            ),
        }

    def start(self, coefficients: Array, frame: Frame) -> Params:
        if self.decay is not None:
            return {}
        longest = frame.domain.constants[2]
        earliest, latest = longest * jnp.array(self.humps).T
        seen = jnp.minimum(_EARLIEST_START * (longest - frame.domain.span), 0.9 * latest)
        hump = jnp.maximum(jnp.sqrt(earliest * latest), seen)
        return {"decay": jnp.tile(_HUMP / hump, (self.n_sets(frame), 1))}

    def __call__(self, frame: Frame) -> Array:
        decay = self.sample_parameters(frame)["decay"][:, None]
        angle = jnp.arccos((jnp.log(decay) - frame.domain.constants[0]) / frame.domain.constants[1])
        degree = jnp.arange(frame.domain.n_basis - 1)[None, :, None]
        slope = jnp.cos(degree * angle[..., :1])
        curvatures = -degree * jnp.sin(degree * angle) / (jnp.sin(angle) * frame.domain.constants[1])
        coefficients = jnp.pad(jnp.concatenate([slope, curvatures], axis=2), [(0, 0), (1, 0), (1, 0)])
        return numpyro.deterministic(COEFFICIENTS, coefficients.at[:, 0, 0].set(1.0))


@dataclass(frozen=True, eq=False)
class Svensson(NelsonSiegel):
    """Nelson-Siegel with a second curvature.

    Args:
        decay: Two rates per unit of tau, or a bounded prior. By default the second hump is the later.
        common: Whether all outcomes share the decays.
    """

    n_factors: ClassVar[int] = 4  # type: ignore[misc]
    humps: ClassVar[tuple[tuple[float, float], ...]] = ((1 / 150, 1 / 6), (1 / 6, 1.0))
    timeless = True

    def __post_init__(self) -> None:
        super().__post_init__()
        fixed = self.decay is not None and not isinstance(self.decay, dist.Distribution)
        if fixed and (np.ptp(np.atleast_1d(np.asarray(self.decay)), axis=-1) == 0).any():
            raise InputError("Svensson needs two different decays, such as decay=[0.06, 0.015].")
