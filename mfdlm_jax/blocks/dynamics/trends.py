"""Trends of a random walk: a constant drift, and a slope that changes over time."""

from dataclasses import dataclass, field
from numbers import Real
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpyro
import numpyro.distributions as dist
from jaxtyping import Array, ArrayLike, PRNGKeyArray

from mfdlm_jax.blocks import checks
from mfdlm_jax.blocks.base import PER_SERIES, PER_TIME, Block, Parameter, Params, Setting, choose
from mfdlm_jax.blocks.conditionals import PIN, draw_location, log_prior, random_walk
from mfdlm_jax.blocks.distributions import FactorPaths
from mfdlm_jax.blocks.dynamics.base import diagonal_lag
from mfdlm_jax.blocks.frame import Frame
from mfdlm_jax.blocks.volatility.base import Shocks, Volatility
from mfdlm_jax.blocks.volatility.constant import ConstantVolatility
from mfdlm_jax.blocks.volatility.wishart import Wishart
from mfdlm_jax.errors import InputError
from mfdlm_jax.kernels import bands, generator
from mfdlm_jax.kernels.regression import mean_statistics
from mfdlm_jax.kernels.smoother import Smoother
from mfdlm_jax.kernels.system import Factors, LinearSystem, compose, delay, simulate, started, widen
from mfdlm_jax.kernels.tridiagonal import Tridiagonal

_PATH, _RATIO, _DAMPING, _SD = "standard_slope", "slope_ratio", "damping", "innovation_sd"
#: The first slope has its stationary variance, but at most this many times that of a step of the slope.
_WIDEST_START = 50.0
_WANDER_STEPS = 4
_MOMENTUM_SD = 0.3


class Steps(NamedTuple):
    """step[t] - expected = momentum (step[t-1] - expected) + innovation. Both have the factors' four axes."""

    expected: Array
    momentum: Array | None = None

    def law(self, lags: list[Any], frame: Frame) -> tuple[list[Any], Array]:
        """The lag matrices and the intercept of a `LinearSystem`, from the two `lags` that make a step."""
        if self.momentum is None:
            return lags, self.expected
        now, before = lags
        kept = widen(diagonal_lag(self.momentum, frame), now.shape[2])
        return [now, before - compose(kept, now), -compose(kept, before)], (1 - self.momentum) * self.expected


@dataclass(frozen=True, eq=False)
class Drift(Block):
    """A constant expected step of each factor: `mf.RandomWalk(trend=mf.Drift())`.

    Args:
        drift: Fixed values or a prior, (outcome, factor). By default normal, on the scale of the data's changes.
        fading: If given, forecasts move all points at a more and more equal pace: h steps ahead, the trend keeps
            its mean over tau and `fading`^h of its departures from that. The fit itself does not change.
        momentum: The share of its departure from the drift that a step passes on to the next, which makes the walk
            an ARIMA(1,1,0). It is negative where a factor holds noise, as the next step takes that back. True to
            estimate it, under a normal prior with sd 0.3 cut at -1 and 1; fixed values; or a prior.
    """

    drift: Setting = None
    fading: float | None = field(default=None, kw_only=True, compare=False)
    momentum: Setting = field(default=False, kw_only=True)

    timeless = True

    def __post_init__(self) -> None:
        checks.within(self.drift, "drift")
        if self.fading is not None and not (isinstance(self.fading, Real) and 0 <= self.fading <= 1):
            raise InputError(f"fading must be one number from 0 to 1, such as 0.9; got {self.fading!r}.")
        if not isinstance(self.momentum, bool):
            checks.within(self.momentum, "momentum", -1, 1)

    @property
    def order(self) -> int:
        """Of the walk with this trend."""
        return 1 if self.momentum is False else 2

    def check(self, volatility: Volatility) -> None:
        """Refuse innovations that the update cannot handle."""
        if isinstance(volatility, Wishart):
            raise InputError(
                "A trend needs independent innovations. To link outcomes use mf.CommonTrend(trend=...)."
            )

    def parameters(self, frame: Frame) -> dict[str, Parameter]:
        default = dist.Normal(0.0, 100.0 if frame.paper_priors else frame.change[:, None])
        prior = choose(self.drift, default, "drift", frame.shape[2:])
        sites = {"drift": Parameter(PER_SERIES, frame.shape[2:], prior, signed=True)}
        if self.momentum is False:
            return sites
        usual = dist.TruncatedNormal(0.0, _MOMENTUM_SD, low=-1.0, high=1.0)
        prior = choose(None if self.momentum is True else self.momentum, usual, "momentum", frame.shape[2:])
        return sites | {"momentum": Parameter(PER_SERIES, frame.shape[2:], prior, unit=1.0)}

    def __call__(self, frame: Frame, shocks: Shocks) -> Steps:  # type: ignore[override]
        values = {name: value[None, None] for name, value in self.sample_parameters(frame).items()}
        return Steps(values["drift"], values.get("momentum"))

    def steps(self, params: Params, shocks: Shocks, frame: Frame) -> Steps:
        with numpyro.handlers.block():
            return numpyro.handlers.substitute(self, data=params)(frame, shocks)

    def start(self, steps: Factors, frame: Frame) -> Params:
        return {"drift": steps.mean((0, 1)), "momentum": jnp.zeros(frame.shape[2:])}

    def _regress(
        self, key: PRNGKeyArray, name: str, values: Params, x: Array, y: Factors, shocks: Shocks, frame: Frame
    ) -> Params:
        """The site `name`, if it is free, as the coefficient in y = coefficient x + innovation."""
        site = self.parameters(frame)[name]
        if not site.free:
            return {}
        weights = jnp.broadcast_to(
            started(frame.n_times, self.order) * jnp.exp(-shocks.log_variance), y.shape
        )
        statistics = (weights * x * x).sum((0, 1)), (weights * x * y).sum((0, 1))
        return {name: draw_location(key, site.prior, *statistics, values[name])}

    def update(
        self,
        key: PRNGKeyArray,
        params: Params,
        steps: Factors,
        volatility: Volatility,
        shocks: Shocks,
        frame: Frame,
    ) -> Params:
        """New values of the trend's sites and of the volatility's, given the steps of the walk."""
        drift_key, momentum_key, key = generator.split(key, 3)
        values, new, share = self.current(params, frame), {}, jnp.ones(())
        if self.momentum is not False:
            departures = steps - values["drift"][None, None]
            new = self._regress(
                momentum_key, "momentum", values, delay(departures, 1), departures, shocks, frame
            )
            momentum = (values | new)["momentum"][None, None]
            steps, share = steps - momentum * delay(steps, 1), 1 - momentum
        new |= self._regress(drift_key, "drift", values, share, steps, shocks, frame)
        innovations = steps - share * (values | new)["drift"][None, None]
        return new | volatility.update(key, params, innovations, self.order, frame)

    def refresh(
        self, key: PRNGKeyArray, params: Params, steps: Factors, shocks: Shocks, held: Array, frame: Frame
    ) -> Params:
        return {}


@dataclass(frozen=True, eq=False)
class LocalSlope(Drift):
    """An expected step that changes over time, so that forecasts follow the recent trend. A fit has it as `slope`.

        slope[t] - drift = damping (slope[t-1] - drift) + ratio sd z[t],

    where sd is that of the walk's own innovations. Roughly, a forecast's slope averages the last 1 / ratio steps.

    Args:
        drift, fading: As in `Drift`. The drift is the slope in the long run.
        damping: The share of its departure from the drift that the slope keeps at each step; 1 for no damping.
            Fixed values or a prior, (outcome, factor).
        ratio: Fixed values or a prior, (outcome, factor). Gamma with shape 3 and mean 0.15 by default.
    """

    momentum: Setting = field(default=False, init=False, repr=False)
    damping: Setting = field(default=0.95, kw_only=True)
    ratio: Setting = field(default=None, kw_only=True)

    timeless = True

    def __post_init__(self) -> None:
        super().__post_init__()
        checks.within(self.damping, "damping", 0, 1 + 1e-9)
        checks.within(self.ratio, "ratio", 0)

    def check(self, volatility: Volatility) -> None:
        if not isinstance(volatility, ConstantVolatility):
            raise InputError(
                "A local slope is scaled by a constant innovation sd. Use mf.Drift(), or that volatility."
            )

    def parameters(self, frame: Frame) -> dict[str, Parameter]:
        shape = frame.shape[2:]
        priors = {
            _DAMPING: choose(self.damping, 0.95, "damping", shape),
            _RATIO: choose(self.ratio, dist.Gamma(3.0, 20.0), "ratio", shape),
        }
        steering = {
            name: Parameter(PER_SERIES, shape, prior, unit=1.0, judged="leniently", governs_path=True)
            for name, prior in priors.items()
        }
        paths = dict.fromkeys((_PATH, "slope"), Parameter(PER_TIME, frame.shape, signed=True))
        return super().parameters(frame) | steering | paths

    def _law(self, values: Params, frame: Frame) -> LinearSystem:
        """The path in units of ratio sd. Its law is the same for all factors, so it can turn with the curves."""
        damping = values[_DAMPING][None, None]
        lags = diagonal_lag(1.0, frame), -diagonal_lag(damping, frame)
        zeros = jnp.zeros_like(damping)
        return LinearSystem(lags, zeros, zeros, (1 - damping**2 + 1 / _WIDEST_START) ** -0.5)

    def __call__(self, frame: Frame, shocks: Shocks) -> Steps:  # type: ignore[override]
        values = self.sample_parameters(frame)
        path = numpyro.sample(_PATH, FactorPaths(self._law(values, frame), frame.shape))
        unit = values[_RATIO][None, None] * jnp.exp(0.5 * shocks.log_variance)
        return Steps(numpyro.deterministic("slope", values["drift"][None, None] + unit * path))

    def start(self, steps: Factors, frame: Frame) -> Params:
        return super().start(steps, frame) | {_RATIO: jnp.full(frame.shape[2:], 0.15)}

    def extend(self, key: PRNGKeyArray, params: Params, frame: Frame) -> Params:
        law = self._law(self.current(params, frame), frame)
        return {_PATH: simulate(law, generator.normal(key, frame.shape), params[_PATH])}

    def _conditional(
        self, values: Params, steps: Factors, frame: Frame, held: ArrayLike = False
    ) -> Tridiagonal:
        """The Gaussian of the path z, given that (steps - drift) / sd = ratio z + a standard normal."""
        observed = started(frame.n_times, 1)
        ratio = values[_RATIO][None, None]
        pin = jnp.where(held & ~observed, PIN, 0.0)
        linear = (
            observed * ratio * (steps - values["drift"][None, None]) / values[_SD][None, None]
            + pin * values[_PATH]
        )
        outcomes = tuple(range(frame.n_outcomes))
        diagonal, lower = bands.outcome_bands(self._law(values, frame), frame.shape, outcomes)
        return bands.pack_paths([diagonal + observed * ratio**2 + pin, lower], linear)

    def _draw_path(
        self, key: PRNGKeyArray, values: Params, steps: Factors, frame: Frame, held: ArrayLike = False
    ) -> Array:
        gaussian = self._conditional(values, steps, frame, held)
        return Smoother(frame.sampling.parallel).draw_paths(key, gaussian, frame.shape)

    def _wander(
        self, key: PRNGKeyArray, values: Params, sites: dict[str, Parameter], steps: Factors, frame: Frame
    ) -> Params:
        """Random-walk steps of the log sd and the log ratio, with the path integrated out."""
        count = frame.n_series * (frame.n_times - 1)
        squares = ((steps - values["drift"][None, None])[:, 1:] ** 2).sum((0, 1))
        sizes = {_SD: 1.5 / count**0.5, _RATIO: 0.5}
        free = [name for name in sizes if sites[name].free]

        def propose(current: Params, noise: Array) -> Params:
            return {
                name: current[name] * jnp.exp(sizes[name] * z) for name, z in zip(free, noise, strict=False)
            }

        def log_density(new: Params) -> Array:
            sd = (values | new)[_SD]
            gaussian = self._conditional(values | new, steps, frame)
            total = Smoother(frame.sampling.parallel).solver.log_partition(gaussian).reshape(sd.shape)
            total -= count * jnp.log(sd) + 0.5 * squares / sd**2
            return total + sum(
                log_prior(sites[name].prior, value) + jnp.log(value) for name, value in new.items()
            )

        start = {name: values[name] for name in free}
        return (
            random_walk(key, start, propose, log_density, (2, *frame.shape[2:]), _WANDER_STEPS)
            if free
            else {}
        )

    def update(
        self,
        key: PRNGKeyArray,
        params: Params,
        steps: Factors,
        volatility: Volatility,
        shocks: Shocks,
        frame: Frame,
    ) -> Params:
        wander_key, path_key, drift_key, weave_key = generator.split(key, 4)
        values = volatility.current(self.current(params, frame), frame)
        sites = self.parameters(frame) | volatility.parameters(frame)
        new = self._wander(wander_key, values, sites, steps, frame)
        values |= new
        path = self._draw_path(path_key, values, steps, frame)
        if not sites["drift"].free:
            return new | {_PATH: path}
        unit = values[_RATIO] * values[_SD]
        shocks = Shocks(2 * jnp.log(values[_SD])[None, None])
        rest = steps - unit[None, None] * path
        drift = self._regress(drift_key, "drift", values, jnp.ones(()), rest, shocks, frame)["drift"]
        # The drift again, now with the slope held: the data hardly tell it from the level of the path.
        ones = jnp.ones((frame.n_times, 1))
        precision, linear = (
            part.reshape(unit.shape) for part in mean_statistics(self._law(values, frame), path, ones)
        )
        precision /= unit**2
        moved = draw_location(
            weave_key, sites["drift"].prior, precision, linear / unit + precision * drift, drift
        )
        return new | {"drift": moved, _PATH: path - ((moved - drift) / unit)[None, None]}

    def refresh(
        self, key: PRNGKeyArray, params: Params, steps: Factors, shocks: Shocks, held: Array, frame: Frame
    ) -> Params:
        values = self.current(params, frame) | {_SD: jnp.exp(0.5 * shocks.log_variance[0, 0])}
        return {_PATH: self._draw_path(key, values, steps, frame, held)}
