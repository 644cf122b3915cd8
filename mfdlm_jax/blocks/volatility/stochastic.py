"""Stochastic volatility of the factors (section 4.1.2 of the paper)."""

from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
import numpyro.distributions as dist
from jaxtyping import Array, PRNGKeyArray

from mfdlm_jax.blocks.base import Parameter, Params
from mfdlm_jax.blocks.conditionals import PIN, accept, log_prior, random_walk
from mfdlm_jax.blocks.frame import Frame
from mfdlm_jax.blocks.volatility.base import Volatility, mean_squares
from mfdlm_jax.blocks.volatility.log_variance import LEVEL_MEAN, LEVEL_SD, LogVarianceProcess
from mfdlm_jax.kernels import generator, volatility
from mfdlm_jax.kernels.smoother import Smoother
from mfdlm_jax.kernels.system import Factors, started
from mfdlm_jax.kernels.volatility import Process, Pseudodata
from mfdlm_jax.runtime.hints import once

#: Added to squared innovations before their logarithm, as a share of the outcome's squared changes.
_OFFSET = 1e-24
#: A stochastic variance counts as at least this share of them. Further down the smoother would lose every digit.
_LEAST_VARIANCE = 1e-11
_MOST_WAVES = 20_000
#: By default the levels of one factor differ by about this much between outcomes, each on its own scale. So an
#: outcome that cannot see a factor borrows its size from those that can.
_CENTRE, _POOLED_SD = "volatility_centre", 1.0
#: The number of steps of the persistence and sd in a sweep, and their size times the root of the number of times.
_WANDER_STEPS, _WANDER_SIZE = 3, 6.0


@dataclass(frozen=True, eq=False)
class StochasticVolatility(LogVarianceProcess, Volatility):
    """A log variance for each outcome and factor that follows a stationary AR(1) (section 4.1.2 of the paper).

    Args:
        level, persistence, sd: Its mean, its AR coefficient and the standard deviation of its steps: fixed values
            or priors, (outcome, factor). A Beta prior is taken for (persistence + 1) / 2.
    """

    timeless = True

    def _pooled(self, frame: Frame) -> bool:
        return self.level is None and not frame.paper_priors and frame.domain.common and frame.n_outcomes > 1

    def parameters(self, frame: Frame) -> dict[str, Parameter]:
        centre = Parameter(
            ("factor",), (frame.n_factors,), dist.Normal(LEVEL_MEAN, LEVEL_SD), judged="leniently"
        )
        return ({_CENTRE: centre} if self._pooled(frame) else {}) | super().parameters(frame)

    def level_prior(self, params: Params, frame: Frame) -> Any:
        if not self._pooled(frame):
            return super().level_prior(params, frame)
        return dist.Normal(params[_CENTRE][None] + 2 * jnp.log(frame.change)[:, None], _POOLED_SD)

    def __call__(self, frame: Frame) -> Array:
        return floored(self.sample_path(frame)[1], frame)

    def path_waves(self, frame: Frame) -> dict[str, tuple[int, ...]]:
        # The mixture moves a log variance little, least of all where its factor is barely seen, and the angles between
        # curves can move only together with it.
        waves = volatility.count_waves(frame.n_times, _MOST_WAVES // (frame.n_outcomes * frame.n_factors))
        return {self.path_name: (waves, *frame.shape[2:])} if waves and frame.n_series == 1 else {}

    def start(self, innovations: Factors, frame: Frame) -> Params:
        level = jnp.log(mean_squares(innovations, frame))
        return self.start_at(level, frame) | {_CENTRE: (level - 2 * jnp.log(frame.change)[:, None]).mean(0)}

    def update(
        self, key: PRNGKeyArray, params: Params, innovations: Factors, order: int, frame: Frame
    ) -> Params:
        centre_key, key = generator.split(key)
        new = self._update_paths(key, params, innovations, order, frame)
        if not self._pooled(frame):
            return new
        precision = frame.n_outcomes / _POOLED_SD**2 + LEVEL_SD**-2
        linear = (new[self.names[0]] - 2 * jnp.log(frame.change)[:, None]).sum(
            0
        ) / _POOLED_SD**2 + LEVEL_MEAN / LEVEL_SD**2
        return new | {
            _CENTRE: linear / precision + precision**-0.5 * generator.normal(centre_key, linear.shape)
        }

    def _update_paths(
        self, key: PRNGKeyArray, params: Params, innovations: Factors, order: int, frame: Frame
    ) -> Params:
        mixture_key, path_key, accept_key, centred_key, weave_key = generator.split(key, 5)
        process, old = self.process(params, frame), params[self.path_name]
        observed, squares = started(frame.n_times, order), innovations**2
        log_squares = _log_squares(squares, frame)
        data = volatility.draw_components(mixture_key, log_squares, old, observed)
        solver = Smoother(frame.sampling.parallel).solver
        if frame.sampling.exact:
            # Process and path are proposed together under the mixture, and accepted under the true likelihood. The
            # collapsed move then does the other half of the interweaving: see `carry`.
            proposal = self._wander(weave_key, process, data, frame)
            path = volatility.draw_path(path_key, proposal, data, solver)
            ratio = volatility.log_correction(squares, log_squares, path, old, observed).sum(0)
            take = accept(accept_key, ratio) | frame.sampling.warming
            process = Process(*(jnp.where(take, *pair) for pair in zip(proposal, process, strict=True)))
            path = jnp.where(take[None, None], path, old)
            return self.sites_of(self.update_level(centred_key, params, process, path, frame), path, frame)
        path = volatility.draw_path(path_key, process, data, solver)
        process = self.update_process(centred_key, params, process, path, frame)
        level, sd = self.level_prior(params, frame), self.sd_prior(process.persistence, frame)
        if isinstance(level, dist.Normal) and isinstance(sd, dist.HalfNormal):
            process, path = volatility.interweave(
                weave_key, process, path, data, (level.loc, level.scale), sd.scale
            )
        return self.sites_of(process, path, frame)

    def refresh(
        self, key: PRNGKeyArray, params: Params, innovations: Factors, order: int, held: Array, frame: Frame
    ) -> Params:
        mixture_key, path_key, accept_key = generator.split(key, 3)
        old = params[self.path_name]
        observed = started(frame.n_times, order)
        log_squares = _log_squares(innovations**2, frame)
        data = volatility.draw_components(mixture_key, log_squares, old, observed)
        data = with_first_step(data, old, held)
        new = volatility.draw_path(path_key, self.process(params, frame), data, Smoother().solver)
        take = accept(accept_key, volatility.log_correction(innovations**2, log_squares, new, old, observed))
        return {self.path_name: jnp.where(take[:, None], new, old)}

    def _wander(self, key: PRNGKeyArray, process: Process, data: Pseudodata, frame: Frame) -> Process:
        """Random-walk Metropolis steps of the persistence and sd, with the paths integrated out."""
        _, persistence, sd = (self.parameters(frame)[name] for name in self.names)
        if not (persistence.free or sd.free):
            return process
        size = min(_WANDER_SIZE / (frame.n_series * frame.n_times) ** 0.5, 0.8)

        def propose(current: Process, noise: Array) -> Process:
            along, across = size * noise[:2] * jnp.exp(0.6 * noise[2:])
            # The stationary sd is better determined than either parameter, so steps lean along its level curves.
            return Process(
                current.level,
                jnp.tanh(jnp.arctanh(current.persistence) + along)
                if persistence.free
                else current.persistence,
                current.sd * jnp.exp(0.6 * (across - along)) if sd.free else current.sd,
            )

        def log_density(new: Process) -> Array:
            value = volatility.log_marginal(new, data, Smoother(frame.sampling.parallel).solver)
            if persistence.free:
                value += log_prior(persistence.prior, new.persistence) + jnp.log1p(-(new.persistence**2))
            if sd.free:
                value += log_prior(self.sd_prior(new.persistence, frame), new.sd) + jnp.log(new.sd)
            return value

        return random_walk(key, process, propose, log_density, (3, *process.sd.shape), _WANDER_STEPS)


def floored(log_variance: Array, frame: Frame) -> Array:
    """The log variance (series, time, outcome, factor) as the smoother takes it."""
    least = jnp.log(_LEAST_VARIANCE * frame.change[None, None, :, None] ** 2)
    return jnp.where(log_variance > least, log_variance, least)


def with_first_step(data: Pseudodata, path: Array, held: Array) -> Pseudodata:
    """If `held`, with a reading that keeps the first step of `path` as it is."""
    first = held & (jnp.arange(path.shape[1]) == 0).reshape(1, -1, *(1,) * (path.ndim - 2))
    return Pseudodata(jnp.where(first, path, data.value), jnp.where(first, PIN, data.precision))


def _log_squares(squares: Factors, frame: Frame) -> Factors:
    """Their logarithm in single precision, which serves to pick mixture components."""
    unit = frame.change[None, None, :, None] ** 2
    return once(jnp.log(once((squares / unit + _OFFSET).astype(jnp.float32))) + jnp.log(unit))
