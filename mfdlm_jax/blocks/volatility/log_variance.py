"""A log variance that follows a stationary AR(1): what stochastic volatility of factors and of noise share."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpyro
import numpyro.distributions as dist
from jaxtyping import Array, PRNGKeyArray

from mfdlm_jax.blocks import checks
from mfdlm_jax.blocks.base import PER_TIME, Block, Parameter, Params, Setting, choose
from mfdlm_jax.blocks.conditionals import accept, draw_location, draw_scale, log_prior
from mfdlm_jax.blocks.distributions import StationaryPaths
from mfdlm_jax.blocks.frame import Frame
from mfdlm_jax.kernels import generator
from mfdlm_jax.kernels.sums import total, total_of
from mfdlm_jax.kernels.system import delay
from mfdlm_jax.kernels.volatility import Process, cosine_waves

_NAMES = ("volatility_level", "volatility_persistence", "volatility_sd")
#: By default the path's stationary standard deviation, not that of its steps, is half-normal with this scale. That
#: keeps the variance of a factor which the data cannot see from drifting down without bound.
_STATIONARY_SD = 1.0
#: The default prior of the level, relative to the log of the squared changes of the outcome.
LEVEL_MEAN, LEVEL_SD = -4.0, 3.0


def _stretched(prior: dist.Distribution) -> dist.Distribution:
    if not isinstance(prior, dist.Beta):
        return prior
    stretch = dist.transforms.AffineTransform(-1.0, 2.0, domain=dist.constraints.unit_interval)
    return dist.TransformedDistribution(prior, stretch)


@dataclass(frozen=True, eq=False)
class LogVarianceProcess(Block):
    """h[t] - level = persistence (h[t-1] - level) + sd z[t]. A Beta prior is taken for (persistence + 1) / 2."""

    level: Setting = None
    persistence: Setting = None
    sd: Setting = None

    prefix: ClassVar[str] = ""
    #: How many of the factors' four axes the path has.
    n_axes: ClassVar[int] = 4

    def __post_init__(self) -> None:
        checks.within(self.level, "level")
        checks.within(self.persistence, "persistence", -1, 1)
        checks.within(self.sd, "sd", 0)

    @property
    def names(self) -> list[str]:
        return [self.prefix + name for name in _NAMES]

    @property
    def path_name(self) -> str:
        return self.prefix + "log_variance"

    def typical_change(self, frame: Frame) -> Array:
        """The scale of each outcome around which the default prior of the level lies."""
        return frame.change

    def parameters(self, frame: Frame) -> dict[str, Parameter]:
        dims, shape = PER_TIME[2 : self.n_axes], frame.shape[2 : self.n_axes]
        if frame.paper_priors:
            defaults = dist.Normal(0.0, 100.0), dist.Beta(5.0, 1.5), dist.HalfNormal(1.0)
        else:
            centre = (
                2 * jnp.log(self.typical_change(frame)).reshape(-1, *(1,) * (len(shape) - 1)) + LEVEL_MEAN
            )
            defaults = dist.Normal(centre, LEVEL_SD), dist.Beta(20.0, 1.5), dist.HalfNormal(_STATIONARY_SD)
        level, persistence, sd = (
            choose(setting, default, name, shape)
            for setting, default, name in zip(
                (self.level, self.persistence, self.sd), defaults, _NAMES, strict=True
            )
        )
        steering = partial(Parameter, dims, shape, unit=1.0, judged="leniently")
        return {
            self.names[0]: steering(level),
            self.names[1]: steering(_stretched(persistence), governs_path=True),
            self.names[2]: steering(sd, governs_path=True),
            self.path_name: Parameter(PER_TIME[: self.n_axes], frame.shape[: self.n_axes]),
        }

    def process(self, params: Params, frame: Frame) -> Process:
        values = self.current(params, frame)
        return Process(*(values[name] for name in self.names))

    def level_prior(self, params: Params, frame: Frame) -> Any:
        """The prior or fixed value of the level, given the sites that come before it."""
        return self.parameters(frame)[self.names[0]].prior

    def sd_prior(self, persistence: Array, frame: Frame) -> Any:
        """The prior or fixed value of sd, given the persistence."""
        if self.sd is None and not frame.paper_priors:
            return dist.HalfNormal(_STATIONARY_SD * jnp.sqrt(1 - persistence**2))
        return self.parameters(frame)[self.names[2]].prior

    def sample_path(self, frame: Frame) -> tuple[Params, Array]:
        """Run the sites. Returns the parameters and the path."""
        values: Params = {}
        for name, parameter in self.parameters(frame).items():
            if name == self.names[0]:
                parameter = replace(parameter, prior=self.level_prior(values, frame))
            elif name == self.names[2]:
                parameter = replace(parameter, prior=self.sd_prior(values[self.names[1]], frame))
            if parameter.prior is not None:
                values[name] = parameter.sample(name)
        process = self.process(values, frame)
        return values, numpyro.sample(self.path_name, StationaryPaths(process, frame.shape[: self.n_axes]))

    def start_at(self, log_variance: Array, frame: Frame) -> Params:
        values = (log_variance, jnp.full_like(log_variance, 0.9), jnp.full_like(log_variance, 0.2))
        path = jnp.broadcast_to(log_variance, frame.shape[: self.n_axes])
        return dict(zip(self.names, values, strict=True)) | {self.path_name: path}

    def carry(self, old: Params, new: Params, waves: Params, frame: Frame) -> dict[str, tuple[Array, Array]]:
        shocks = self.process(old, frame).informed().shocks(old[self.path_name])
        if self.path_name in waves:
            shocks += cosine_waves(waves[self.path_name], frame.n_times)[None]
        return {self.path_name: self.process(new, frame).from_informed(shocks)}

    def extend(self, key: PRNGKeyArray, params: Params, frame: Frame) -> Params:
        path = params[self.path_name]
        shocks = generator.normal(key, (len(path), frame.n_times - path.shape[1], *path.shape[2:]))
        return {
            self.path_name: jnp.concatenate(
                [path, self.process(params, frame).path(shocks, path[:, -1])], axis=1
            )
        }

    def update_process(
        self, key: PRNGKeyArray, params: Params, process: Process, path: Array, frame: Frame
    ) -> Process:
        """Draw the free parameters given the path: the centred half of the interweaving."""
        _, persistence_site, sd_site = (self.parameters(frame)[name] for name in self.names)
        (level, persistence, sd), keys = process, generator.split(key, 4)
        centred = path - level[None, None]
        lagged, cross = total_of(lambda now, before: (before**2, now * before), centred, delay(centred, 1))
        opening, closing = (centred[:, 0] ** 2).sum(0), (centred[:, -1] ** 2).sum(0)

        def left_out(value: Array) -> Array:
            """What the regression of the path on its lag ignores: the priors and the stationary start."""
            start = 0.5 * (len(path) * jnp.log1p(-(value**2)) + value**2 * opening / sd**2)
            start += log_prior(persistence_site.prior, value)
            return start + self.sd_prior(value, frame).log_prob(sd) if sd_site.free else start

        if persistence_site.free:
            proposal = cross / lagged + sd * lagged**-0.5 * generator.normal(keys[0], level.shape)
            proposal = jnp.where(jnp.abs(proposal) < 1, proposal, persistence)
            weights = jax.vmap(left_out)(jnp.stack([proposal, persistence]))
            persistence = jnp.where(accept(keys[1], weights[0] - weights[1]), proposal, persistence)
        if sd_site.free:
            squares = lagged + closing - 2 * persistence * cross + persistence**2 * (lagged - opening)
            sd = draw_scale(
                keys[2], self.sd_prior(persistence, frame), len(path) * path.shape[1], squares, sd
            )
        return self.update_level(keys[3], params, Process(level, persistence, sd), path, frame)

    def update_level(
        self, key: PRNGKeyArray, params: Params, process: Process, path: Array, frame: Frame
    ) -> Process:
        """Draw the level, if it is free, given the path."""
        site, (level, persistence, sd) = self.parameters(frame)[self.names[0]], process
        if not site.free:
            return process
        gap, ends = 1 - persistence, (path[:, 0] + path[:, -1]).sum(0)
        precision = len(path) * gap * (path.shape[1] * gap + 2 * persistence) / sd**2
        linear = gap * (gap * total(path) + persistence * ends) / sd**2
        return process._replace(
            level=draw_location(key, self.level_prior(params, frame), precision, linear, level)
        )

    def sites_of(self, process: Process, path: Array, frame: Frame) -> Params:
        parameters = self.parameters(frame)
        free = {name: value for name, value in zip(self.names, process, strict=True) if parameters[name].free}
        return free | {self.path_name: path}
