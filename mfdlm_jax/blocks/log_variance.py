"""A log variance that follows a stationary AR(1): what stochastic volatility of factors and of noise share."""

from dataclasses import dataclass
from typing import ClassVar

import jax
import jax.numpy as jnp
import numpyro
import numpyro.distributions as dist
from jaxtyping import Array, PRNGKeyArray

from mfdlm_jax.blocks import checks
from mfdlm_jax.blocks.base import PER_TIME, Block, Frame, Parameter, Params, Setting, choose
from mfdlm_jax.blocks.conditionals import accept, draw_location, draw_scale, log_prior
from mfdlm_jax.blocks.distributions import StationaryPaths
from mfdlm_jax.kernels import generator
from mfdlm_jax.kernels.system import total
from mfdlm_jax.kernels.volatility import Process

_NAMES = ("volatility_level", "volatility_persistence", "volatility_sd")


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

    def parameters(self, frame: Frame) -> dict[str, Parameter]:
        dims, shape = PER_TIME[2 : self.n_axes], frame.shape[2 : self.n_axes]
        if frame.paper_priors:
            defaults = dist.Normal(0.0, 100.0), dist.Beta(5.0, 1.5), dist.HalfNormal(1.0)
        else:
            centre = 2 * jnp.log(frame.change).reshape(-1, *(1,) * (len(shape) - 1)) - 4
            defaults = dist.Normal(centre, 3.0), dist.Beta(20.0, 1.5), dist.HalfNormal(0.5)
        level, persistence, sd = (
            choose(setting, default, name, shape)
            for setting, default, name in zip((self.level, self.persistence, self.sd), defaults, _NAMES, strict=True)
        )
        return {
            self.names[0]: Parameter(dims, shape, level, unit=1.0),
            self.names[1]: Parameter(dims, shape, _stretched(persistence)),
            self.names[2]: Parameter(dims, shape, sd, unit=1.0),
            self.path_name: Parameter(PER_TIME[: self.n_axes], frame.shape[: self.n_axes]),
        }

    def process(self, params: Params, frame: Frame) -> Process:
        values = self.current(params, frame)
        return Process(*(values[name] for name in self.names))

    def sample_path(self, frame: Frame) -> tuple[Process, Array]:
        process = self.process(self.sample_parameters(frame), frame)
        return process, numpyro.sample(self.path_name, StationaryPaths(process, frame.shape[: self.n_axes]))

    def start_at(self, log_variance: Array, frame: Frame) -> Params:
        values = (log_variance, jnp.full_like(log_variance, 0.9), jnp.full_like(log_variance, 0.2))
        path = jnp.broadcast_to(log_variance, frame.shape[: self.n_axes])
        return dict(zip(self.names, values, strict=True)) | {self.path_name: path}

    def carry(self, old: Params, new: Params, frame: Frame) -> Params:
        before, after = self.process(old, frame), self.process(new, frame)
        centred = old[self.path_name] - before.level[None, None]
        return {self.path_name: after.level[None, None] + (after.sd / before.sd)[None, None] * centred}

    def extend(self, key: PRNGKeyArray, params: Params, frame: Frame) -> Params:
        path = params[self.path_name]
        shocks = generator.normal(key, (len(path), frame.n_times - path.shape[1], *path.shape[2:]))
        return {self.path_name: jnp.concatenate([path, self.process(params, frame).path(shocks, path[:, -1])], axis=1)}

    def update_process(self, key: PRNGKeyArray, process: Process, path: Array, frame: Frame) -> Process:
        """Draw the free parameters given the path: the centred half of the interweaving."""
        level_prior, persistence_prior, sd_prior = (self.parameters(frame)[name] for name in self.names)
        level, persistence, sd = process
        keys, n_series, n_steps = jax.random.split(key, 4), path.shape[0], path.shape[0] * (path.shape[1] - 1)
        centred = path - level[None, None]
        before, after, first, last = centred[:, :-1], centred[:, 1:], centred[:, 0], centred[:, -1]
        lagged, cross, summed = total(before**2), total(before * after), total(before)
        opening, closing = (first**2).sum(0), (last**2).sum(0)

        def stationary_start(value: Array) -> Array:
            return 0.5 * (n_series * jnp.log1p(-(value**2)) + value**2 * opening / sd**2)

        if persistence_prior.free:
            proposal = cross / lagged + sd * lagged**-0.5 * generator.normal(keys[0], level.shape)
            proposal = jnp.where(jnp.abs(proposal) < 1, proposal, persistence)
            both = jnp.stack([proposal, persistence])
            weights = log_prior(persistence_prior.prior, both) + jax.vmap(stationary_start)(both)
            persistence = jnp.where(accept(keys[1], weights[0] - weights[1]), proposal, persistence)
        if sd_prior.free:
            squares = lagged + closing - 2 * persistence * cross + persistence**2 * (lagged - opening)
            sd = draw_scale(keys[2], sd_prior.prior, n_steps + n_series, squares, sd)
        if level_prior.free:
            precision = (n_series * (1 - persistence**2) + n_steps * (1 - persistence) ** 2) / sd**2
            steps = (1 - persistence) * summed + last.sum(0) - first.sum(0)
            linear = ((1 - persistence**2) * first.sum(0) + (1 - persistence) * steps) / sd**2
            level = draw_location(keys[3], level_prior.prior, precision, linear + precision * level, level)
        return Process(level, persistence, sd)

    def sites_of(self, process: Process, path: Array, frame: Frame) -> Params:
        parameters = self.parameters(frame)
        free = {name: value for name, value in zip(self.names, process, strict=True) if parameters[name].free}
        return free | {self.path_name: path}
