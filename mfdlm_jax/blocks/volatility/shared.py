"""One stochastic volatility for all factors of an outcome."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jaxtyping import Array, ArrayLike, PRNGKeyArray

from mfdlm_jax.blocks import checks
from mfdlm_jax.blocks.base import PER_TIME, Block, Parameter, Params, Setting, choose
from mfdlm_jax.blocks.conditionals import accept, draw_scale, log_prior, random_walk
from mfdlm_jax.blocks.frame import Frame
from mfdlm_jax.blocks.volatility.constant import ConstantVolatility
from mfdlm_jax.blocks.volatility.stochastic import StochasticVolatility, floored, with_first_step
from mfdlm_jax.kernels import generator, variates, volatility
from mfdlm_jax.kernels.smoother import Smoother
from mfdlm_jax.kernels.system import Factors, delay, started
from mfdlm_jax.kernels.volatility import Process, Pseudodata

_SD, _BURST, _BURST_SD = "innovation_sd", "burst", "burst_sd"
_LOCAL_PASSES, _BURST_STEPS, _SPLIT_STEPS, _RESCALING_STEPS = 2, 4, 8, 8
#: The typical step of the log of `burst_sd` when it is traded against h.
_SPLIT_SIZE = 0.2


class _Squares(NamedTuple):
    """The number of innovations at each (series, time, outcome), and the sum of their squares over `innovation_sd`."""

    number: Array
    total: Array

    def log_likelihood(self, log_variance: Array) -> Array:
        return -0.5 * (self.number * log_variance + self.total * jnp.exp(-log_variance))


def _read(whole: Array, burst_sd: Array) -> Pseudodata:
    """The sum of h and the bursts is a reading of h with normal noise."""
    return Pseudodata(whole, jnp.broadcast_to(burst_sd**-2.0, whole.shape))


@dataclass(frozen=True, eq=False)
class SharedVolatility(StochasticVolatility):
    """Innovations with the variance innovation_sd^2 exp(h[t] + burst[t]), shared by all factors of an outcome.

    The AR(1) h makes calm and wild periods. The independent normal `burst` makes single wild steps, which would
    otherwise pass for a volatility that soon fades. Turning the curves leaves both alone, so many factors converge
    far sooner than with a volatility each, and spare ones can be shrunk. A fit has h as `shared_log_variance`, and
    each factor's whole `log_variance`.

    Args:
        persistence, sd: Of h, as in `StochasticVolatility`, (outcome,). Its level is zero.
        innovation_sd: As the `sd` of `ConstantVolatility`, (outcome, factor).
        burst_sd: Fixed values or a prior, (outcome,). Log-normal around 0.5 by default.
    """

    level: Setting = field(default=0.0, init=False, repr=False)
    innovation_sd: Setting = field(default=None, kw_only=True)
    burst_sd: Setting = field(default=None, kw_only=True)

    prefix: ClassVar[str] = "shared_"
    n_axes: ClassVar[int] = 3
    timeless = True

    def __post_init__(self) -> None:
        super().__post_init__()
        checks.within(self.innovation_sd, "innovation_sd", 0)
        checks.within(self.burst_sd, "burst_sd", 0)

    @cached_property
    def typical(self) -> ConstantVolatility:
        return ConstantVolatility(self.innovation_sd)

    def parts(self) -> Iterator[Block]:
        yield self.typical

    def parameters(self, frame: Frame) -> dict[str, Parameter]:
        # Nothing of h moves with the curves.
        own = {name: replace(site, unit=None) for name, site in super().parameters(frame).items()}
        shape = (frame.n_outcomes,)
        prior = choose(self.burst_sd, dist.LogNormal(np.log(0.5), 0.5), "burst_sd", shape)
        return own | {
            _BURST_SD: Parameter(("outcome",), shape, prior, judged="leniently", governs_path=True),
            _BURST: Parameter(PER_TIME[:3], frame.shape[:3]),
            "log_variance": Parameter(PER_TIME, frame.shape),
        }

    def path_waves(self, frame: Frame) -> dict[str, tuple[int, ...]]:
        return {}

    def carry(self, old: Params, new: Params, waves: Params, frame: Frame) -> dict[str, tuple[Array, Array]]:
        return {}

    def __call__(self, frame: Frame) -> Array:
        values, path = self.sample_path(frame)
        burst = numpyro.sample(_BURST, dist.Normal(0.0, values[_BURST_SD]).expand(path.shape).to_event(3))
        whole = (path + burst)[..., None] + self.typical(frame)[None, None]
        return floored(numpyro.deterministic("log_variance", whole), frame)

    def start(self, innovations: Factors, frame: Frame) -> Params:
        bursts = {_BURST: jnp.zeros(frame.shape[:3]), _BURST_SD: jnp.full(frame.n_outcomes, 0.5)}
        path = self.start_at(jnp.zeros(frame.n_outcomes), frame)
        return bursts | path | self.typical.start(innovations, frame)

    def _squares(self, params: Params, innovations: Factors, order: int, frame: Frame) -> _Squares:
        observed = started(frame.n_times, order)[..., 0]
        standard = innovations / self.typical.current(params, frame)[_SD][None, None]
        return _Squares(observed * frame.n_factors, observed * (standard**2).sum(3))

    def _with_new_bursts(
        self, key: PRNGKeyArray, params: Params, burst_sd: Array, squares: _Squares
    ) -> Array:
        """The sum of h and the bursts, after random-walk steps of those."""
        path, precision = params[self.path_name], burst_sd[None, None] ** -2.0
        size = 2.4 * (squares.number / 2 + precision) ** -0.5
        burst = random_walk(
            key,
            params[_BURST],
            lambda old, noise: old + size * noise[0],
            lambda new: squares.log_likelihood(path + new) - 0.5 * precision * new**2,
            (1, *path.shape),
            _BURST_STEPS,
        )
        return path + burst

    def _split(
        self, key: PRNGKeyArray, process: Process, burst_sd: Array, whole: Array, frame: Frame
    ) -> tuple[Process, Array]:
        """Move variance between the bursts and h, given their sum `whole` and with h integrated out.

        The data tell the sum's variance and its covariance at lag one far better than this split, so both are held.
        """
        sites, solver = self.parameters(frame), Smoother(frame.sampling.parallel).solver
        _, persistence_site, sd_site = (sites[name] for name in self.names)
        if not (persistence_site.free and sd_site.free and sites[_BURST_SD].free):
            return process, burst_sd
        variance = process.sd**2 / (1 - process.persistence**2)
        total, covariance = variance + burst_sd**2, process.persistence * variance

        def beside(burst_sd: Array) -> Process:
            left = total - burst_sd**2
            return Process(process.level, covariance / left, jnp.sqrt(left - covariance**2 / left))

        def log_density(burst_sd: Array) -> Array:
            new, left, precision = beside(burst_sd), total - burst_sd**2, burst_sd[None, None] ** -2.0
            value = volatility.log_marginal(new, _read(whole, burst_sd), solver)
            value += 0.5 * (jnp.log(precision) - precision * whole**2).sum((0, 1))
            value += log_prior(persistence_site.prior, new.persistence)
            value += log_prior(self.sd_prior(new.persistence, frame), new.sd)
            value += log_prior(sites[_BURST_SD].prior, burst_sd)
            # The Jacobian from (total, covariance, log burst_sd) to the three parameters.
            value += jnp.log(burst_sd * new.sd / left**2)
            return jnp.where(left > jnp.abs(covariance), value, -jnp.inf)

        def propose(old: Array, noise: Array) -> Array:
            return old * jnp.exp(_SPLIT_SIZE * noise[0] * jnp.exp(0.6 * noise[1]))

        burst_sd = random_walk(key, burst_sd, propose, log_density, (2, frame.n_outcomes), _SPLIT_STEPS)
        return beside(burst_sd), burst_sd

    def update(
        self, key: PRNGKeyArray, params: Params, innovations: Factors, order: int, frame: Frame
    ) -> Params:
        keys, squares = generator.split(key, 9), self._squares(params, innovations, order, frame)
        burst_sd, solver = self.current(params, frame)[_BURST_SD], Smoother(frame.sampling.parallel).solver
        whole = self._with_new_bursts(keys[0], params, burst_sd, squares)
        process = self._wander(keys[1], self.process(params, frame), _read(whole, burst_sd), frame)
        process, burst_sd = self._split(keys[7], process, burst_sd, whole, frame)
        path = volatility.draw_path(keys[2], process, _read(whole, burst_sd), solver)
        burst = whole - path
        path = _local_steps(keys[3], process, path, burst, squares, held=False)
        new = self.sites_of(process, path, frame) | {_BURST: burst}
        if (site := self.parameters(frame)[_BURST_SD]).free:
            statistics = frame.n_series * frame.n_times, (burst**2).sum((0, 1))
            new[_BURST_SD] = draw_scale(keys[4], site.prior, *statistics, burst_sd)
        new |= self._rescale(keys[8], params | new, squares, frame)
        calm = innovations * jnp.exp(-(new[self.path_name] + new[_BURST]) / 2)[..., None]
        new |= self.typical.update(keys[5], params, calm, order, frame)
        return new | self._trade(keys[6], params | new, frame) if _SD in new else new

    def _rescale(self, key: PRNGKeyArray, params: Params, squares: _Squares, frame: Frame) -> Params:
        """Multiply h and its sd by one number, and the bursts and theirs by another: the non-centred update.

        Where the variance hardly changes, a small path would otherwise keep its sd small, and that the path.
        """
        sites, process = self.parameters(frame), self.process(params, frame)
        priors = {self.names[2]: self.sd_prior(process.persistence, frame), _BURST_SD: sites[_BURST_SD].prior}
        paths = {self.names[2]: self.path_name, _BURST_SD: _BURST}
        old = {name: params[name] for name in priors if sites[name].free}
        # The sd of a log variance's scale, given its shape.
        size = 2.4 * (frame.n_series * frame.n_times * frame.n_factors) ** -0.5
        sizes = {self.names[2]: size * jnp.sqrt(1 - process.persistence**2), _BURST_SD: size}

        def rescaled(sds: Params) -> Params:
            return {
                paths[name]: params[paths[name]] * (sd / old[name])[None, None] for name, sd in sds.items()
            }

        def log_density(sds: Params) -> Array:
            new = params | rescaled(sds)
            value = squares.log_likelihood(new[self.path_name] + new[_BURST]).sum((0, 1))
            return value + sum(log_prior(priors[name], sd) for name, sd in sds.items())

        def propose(sds: Params, noise: Array) -> Params:
            return {name: sd + sizes[name] * noise[place] for place, (name, sd) in enumerate(sds.items())}

        sds = random_walk(key, old, propose, log_density, (2, frame.n_outcomes), _RESCALING_STEPS)
        return sds | rescaled(sds)

    def _trade(self, key: PRNGKeyArray, params: Params, frame: Frame) -> Params:
        """Raise h by d and lower each log sd by d / 2, which the data cannot see.

        The prior of h is normal in d and makes the proposal; that of the log sds decides.
        """
        noise_key, accept_key = generator.split(key)
        process, path, sd = self.process(params, frame), params[self.path_name], params[_SD]
        response = process.shocks(jnp.ones_like(path))
        precision = (response**2).sum((0, 1))
        shift = -(response * process.shocks(path)).sum((0, 1)) / precision
        shift += generator.normal(noise_key, shift.shape) * precision**-0.5
        prior, moved = self.typical.parameters(frame)[_SD].prior, sd * jnp.exp(-shift / 2)[:, None]
        ratio = (log_prior(prior, moved) - log_prior(prior, sd) + jnp.log(moved / sd)).sum(1)
        shift = jnp.where(accept(accept_key, ratio), shift, 0.0)
        return {self.path_name: path + shift[None, None], _SD: sd * jnp.exp(-shift / 2)[:, None]}

    def refresh(
        self, key: PRNGKeyArray, params: Params, innovations: Factors, order: int, held: Array, frame: Frame
    ) -> Params:
        keys, squares = generator.split(key, 3), self._squares(params, innovations, order, frame)
        process, burst_sd = self.process(params, frame), self.current(params, frame)[_BURST_SD]
        whole = self._with_new_bursts(keys[0], params, burst_sd, squares)
        pinned = with_first_step(_read(whole, burst_sd), params[self.path_name], held)
        path = volatility.draw_path(keys[1], process, pinned, Smoother().solver)
        burst = whole - path
        return {self.path_name: _local_steps(keys[2], process, path, burst, squares, held), _BURST: burst}

    def extend(self, key: PRNGKeyArray, params: Params, frame: Frame) -> Params:
        path_key, burst_key = generator.split(key)
        past, burst_sd = params[_BURST], self.current(params, frame)[_BURST_SD]
        bursts = burst_sd[None, None] * generator.normal(burst_key, frame.shape[:3])
        return super().extend(path_key, params, frame) | {_BURST: bursts.at[:, : past.shape[1]].set(past)}


def _local_steps(
    key: PRNGKeyArray, process: Process, path: Array, burst: Array, squares: _Squares, held: ArrayLike
) -> Array:
    """Random-walk steps of h at the even times and then at the odd ones, with the bursts held.

    Where bursts are small, h could otherwise hardly leave its readings.
    """
    time = jnp.arange(path.shape[1])[None, :, None]
    size = 2.4 * (squares.number / 2 + ((1 + process.persistence**2) / process.sd**2)[None, None]) ** -0.5

    def log_density(new: Array) -> Array:
        """The terms that hold each h[t]."""
        prior = process.shocks(new) ** 2
        return squares.log_likelihood(new + burst) - 0.5 * (prior + delay(prior, -1))

    def visit(parity: Array, old: Array) -> Array:
        moving = (time % 2 == parity % 2) & ~(held & (time == 0))
        noise = generator.normal(jax.random.fold_in(key, parity), (3, *path.shape))
        new = old + moving * size * noise[2]
        return jnp.where(variates.accepted(log_density(new) - log_density(old), noise[:2]), new, old)

    return jax.lax.fori_loop(0, 2 * _LOCAL_PASSES, visit, path)
