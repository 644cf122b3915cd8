"""The noise's scale and persistence as smooth functions of tau: linear splines with a random-walk prior."""

from dataclasses import dataclass
from typing import NamedTuple, Self

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jaxtyping import Array, PRNGKeyArray
from scipy.fft import dct

from mfdlm_jax.blocks.base import Block, Parameter, Params
from mfdlm_jax.blocks.frame import Frame
from mfdlm_jax.blocks.noise.observations import Cells
from mfdlm_jax.blocks.points import Points
from mfdlm_jax.kernels.langevin import scoring_steps
from mfdlm_jax.kernels.projection import per_curve
from mfdlm_jax.kernels.system import delay

_SCALE, _PERSISTENCE = "noise_profile_waves", "noise_persistence_waves"
_MOST_KNOTS = {_SCALE: 16, _PERSISTENCE: 8}
#: Poisson noise hides most of the overdispersion, whose shape can then be told only roughly.
_MOST_FOR_COUNTS = {_SCALE: 6, _PERSISTENCE: 1}
#: From one end of tau to the other, the log scale and the artanh of the persistence wander by about this much.
_WANDER = {_SCALE: 2.0, _PERSISTENCE: 1.0}
#: The prior sd of the average artanh of the persistence.
_TYPICAL_PERSISTENCE = 1.5
_STEPS = 3


class Squares(NamedTuple):
    """Weighted sums over time, (outcome, point), which are all that the two profiles need of the residuals e.

    Of cells that follow an observed one: their number, and e[t]^2, e[t] e[t-1] and e[t-1]^2. Of those that start
    afresh: their number, and e[t]^2.
    """

    n_continued: Array
    now: Array
    cross: Array
    before: Array
    n_fresh: Array
    fresh: Array

    @classmethod
    def of(cls, residuals: Array, weights: Array, data: Cells) -> Self:
        def total(cells: Array) -> Array:
            return jnp.broadcast_to(cells, residuals.shape).sum((0, 1))

        continued, fresh = (
            per_curve(part, data.pattern) for part in (data.continued, data.seen - data.continued)
        )
        before = continued * delay(residuals, 1)
        weighted = weights * residuals
        follows = (
            total(continued * weighted * residuals),
            total(weighted * before),
            total(weights * before**2),
        )
        return cls(total(continued), *follows, total(fresh), total(fresh * weighted * residuals))

    def log_likelihood(self, log_sd: Array, persistence: Array) -> Array:
        kept = 1 - persistence**2
        squares = self.now - 2 * persistence * self.cross + persistence**2 * self.before + kept * self.fresh
        log_scales = 0.5 * self.n_fresh * jnp.log(kept) - (self.n_continued + self.n_fresh) * log_sd
        return (log_scales - 0.5 * squares * jnp.exp(-2 * log_sd)).sum(1)


@dataclass(frozen=True, eq=False)
class Profiles(Block):
    """Returns the log of the relative scale and the artanh of the persistence, at knots: (outcome, knot) or None."""

    along_tau: bool
    persistent: bool | float

    timeless = True

    @property
    def fixed(self) -> float:
        """The artanh of a persistence that is given, or else zero."""
        return float(np.arctanh(self.persistent)) if isinstance(self.persistent, float) else 0.0

    @property
    def learnt(self) -> list[str]:
        """The sites of the amplitudes."""
        return [_SCALE] * self.along_tau + [_PERSISTENCE] * bool(self.persistent and not self.fixed)

    def _waves(self, name: str, frame: Frame) -> tuple[np.ndarray, np.ndarray]:
        """Cosines (wave, knot), in which a random walk along the knots has independent amplitudes; and their sds.

        The scale has no constant wave: that is `noise_sd`. Unless the scale varies, the persistence has no other.
        """
        most = (_MOST_FOR_COUNTS if frame.counts else _MOST_KNOTS)[name]
        count = min(max(frame.points.tau.shape[1], 2), most) if self.along_tau else 1
        cosines = dct(np.eye(count), norm="ortho", axis=0)
        step = _WANDER[name] / np.sqrt(max(count - 1, 1))
        sd = step / (2 * np.sin(np.pi * np.arange(1, count) / (2 * count)))
        return (
            (cosines[1:], sd)
            if name == _SCALE
            else (cosines, np.r_[_TYPICAL_PERSISTENCE * np.sqrt(count), sd])
        )

    def parameters(self, frame: Frame) -> dict[str, Parameter]:
        parameters = {}
        for name in self.learnt:
            sd = self._waves(name, frame)[1]
            dims = ("outcome", name.removesuffix("s"))
            parameters[name] = Parameter(
                dims, (frame.n_outcomes, len(sd)), dist.Normal(0.0, sd), judged="hidden"
            )
        for name in ["noise_profile"] * self.along_tau + ["noise_persistence"] * bool(self.persistent):
            parameters[name] = Parameter(("tau", "outcome"), (len(frame.points.grid), frame.n_outcomes))
        return parameters

    def __call__(self, frame: Frame, typical_sd: Array = 1.0) -> tuple[Array | None, Array | None]:  # type: ignore[assignment]
        knots = {
            name: value @ self._waves(name, frame)[0] for name, value in self.sample_parameters(frame).items()
        }
        given = jnp.full((frame.n_outcomes, 1), self.fixed) if self.fixed else None
        profiles = knots.get(_SCALE), knots.get(_PERSISTENCE, given)
        if self.along_tau or self.persistent:
            log_sd, persistence = self.at(*profiles, frame.points, frame.points.grid[None])
            if self.along_tau:
                numpyro.deterministic("noise_profile", jnp.exp(log_sd).T * typical_sd)
            if persistence is not None:
                numpyro.deterministic("noise_persistence", persistence.T)
        return profiles

    @staticmethod
    def at(scale: Array | None, persistence: Array | None, points: Points | None, tau: Array) -> tuple:
        """The log relative scale and the persistence at the points `tau`, (outcome or 1, point)."""

        def spline(knots: Array) -> Array:
            return (points.hats(knots.shape[1], tau) * knots[:, None]).sum(2)  # type: ignore[union-attr]

        log_sd = jnp.zeros(tau.shape) if scale is None else spline(scale)
        return log_sd, None if persistence is None else jnp.tanh(spline(persistence))

    def designs(self, tau: Array, frame: Frame) -> tuple[dict[str, np.ndarray], Array, Array]:
        """The prior precisions of each site's amplitudes, and the designs (outcome, point, amplitude) of the log scale
        and of the artanh of the persistence. Each has columns of zeros for the amplitudes of the other.
        """
        waves = {name: self._waves(name, frame) for name in self.learnt}
        ends = np.cumsum([0, *(len(sd) for _, sd in waves.values())])
        designs = dict.fromkeys((_SCALE, _PERSISTENCE), jnp.zeros((*tau.shape, ends[-1])))
        for (name, (cosines, _)), start, end in zip(waves.items(), ends, ends[1:], strict=False):
            columns = np.pad(cosines.T, [(0, 0), (start, ends[-1] - end)])
            designs[name] = frame.points.hats(len(columns), tau) @ columns
        return {name: sd**-2.0 for name, (_, sd) in waves.items()}, designs[_SCALE], designs[_PERSISTENCE]

    def update(self, key: PRNGKeyArray, params: Params, squares: Squares, tau: Array, frame: Frame) -> Params:
        """Scoring steps for all amplitudes of an outcome at once."""
        waves, *pair = self.designs(tau, frame)
        designs = dict(zip((_SCALE, _PERSISTENCE), pair, strict=True))
        prior, ends = np.concatenate(list(waves.values())), np.cumsum(list(map(len, waves.values())))

        def profiles(x: Array) -> tuple[Array, Array]:
            return (designs[_SCALE] * x[:, None]).sum(2), jnp.tanh(
                (designs[_PERSISTENCE] * x[:, None]).sum(2) + self.fixed
            )

        def log_density(x: Array) -> Array:
            return squares.log_likelihood(*profiles(x)) - 0.5 * (prior[None] * x**2).sum(1)

        def information(x: Array) -> Array:
            """A cell has information 2 on its log scale; that on the persistence is Gauss and Newton's."""
            log_sd, persistence = profiles(x)
            kept = 1 - persistence**2
            each = {
                _SCALE: 2 * (squares.n_continued + squares.n_fresh),
                _PERSISTENCE: kept**2 * squares.before * jnp.exp(-2 * log_sd)
                + 2 * persistence**2 * squares.n_fresh,
            }
            return (
                sum((designs[name] * each[name][..., None]).mT @ designs[name] for name in waves)
                + np.diag(prior)[None]
            )

        start = jnp.concatenate([params[name] for name in waves], axis=1)
        drawn = scoring_steps(key, log_density, information, start, _STEPS)
        return dict(zip(waves, jnp.split(drawn, ends[:-1], axis=1), strict=True))
