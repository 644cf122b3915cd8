"""One stochastic volatility for all factors of an outcome."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import ClassVar

import jax
import jax.numpy as jnp
import numpyro
from jaxtyping import Array, PRNGKeyArray

from mfdlm_jax.blocks import checks
from mfdlm_jax.blocks.base import PER_TIME, Block, Parameter, Params, Setting
from mfdlm_jax.blocks.conditionals import accept, log_prior
from mfdlm_jax.blocks.frame import Frame
from mfdlm_jax.blocks.volatility.constant import ConstantVolatility
from mfdlm_jax.blocks.volatility.stochastic import StochasticVolatility
from mfdlm_jax.kernels import generator, variates, volatility
from mfdlm_jax.kernels.system import Factors, delay, started
from mfdlm_jax.kernels.volatility import Process, Pseudodata

_SD = "innovation_sd"
_LOCAL_PASSES = 3


@dataclass(frozen=True, eq=False)
class SharedVolatility(StochasticVolatility):
    """Innovations with the variance innovation_sd^2 exp(h[t]), where all factors of an outcome share the AR(1) h.

    Turning the curves leaves h alone, so many factors converge far sooner than with a volatility each, and spare
    ones can be shrunk. A fit has h as `shared_log_variance`, and each factor's whole `log_variance`.

    Args:
        persistence, sd: Of h, as in `StochasticVolatility`, (outcome,). Its level is zero.
        innovation_sd: As the `sd` of `ConstantVolatility`, (outcome, factor).
    """

    level: Setting = field(default=0.0, init=False, repr=False)
    innovation_sd: Setting = field(default=None, kw_only=True)

    prefix: ClassVar[str] = "shared_"
    n_axes: ClassVar[int] = 3
    timeless = True

    def __post_init__(self) -> None:
        super().__post_init__()
        checks.within(self.innovation_sd, "innovation_sd", 0)

    @cached_property
    def typical(self) -> ConstantVolatility:
        return ConstantVolatility(self.innovation_sd)

    def parts(self) -> Iterator[Block]:
        yield self.typical

    def parameters(self, frame: Frame) -> dict[str, Parameter]:
        # Nothing of h moves with the curves.
        own = {name: replace(site, unit=None) for name, site in super().parameters(frame).items()}
        return own | {"log_variance": Parameter(PER_TIME, frame.shape)}

    def path_waves(self, frame: Frame) -> dict[str, tuple[int, ...]]:
        return {}

    def carry(self, old: Params, new: Params, waves: Params, frame: Frame) -> dict[str, tuple[Array, Array]]:
        return {}

    def __call__(self, frame: Frame) -> Array:
        path = self.sample_path(frame)[1]
        return numpyro.deterministic("log_variance", path[..., None] + self.typical(frame)[None, None])

    def start(self, innovations: Factors, frame: Frame) -> Params:
        return self.start_at(jnp.zeros(frame.n_outcomes), frame) | self.typical.start(innovations, frame)

    def _standardised(self, params: Params, innovations: Factors, frame: Frame) -> Factors:
        return innovations / self.typical.current(params, frame)[_SD][None, None]

    def _unit(self, frame: Frame) -> Array:
        return jnp.ones(())

    def _pseudodata(self, key: PRNGKeyArray, log_squares: Array, path: Array, observed: Array) -> Pseudodata:
        """Each factor's innovation is a reading of the same h, so their precisions add."""
        each = volatility.draw_components(key, log_squares, _for_all(path, log_squares), observed)
        precision = each.precision.sum(3)
        return Pseudodata((each.precision * each.value).sum(3) / jnp.maximum(precision, 1e-300), precision)

    def _correction(
        self, squares: Array, log_squares: Array, new: Array, old: Array, observed: Array
    ) -> Array:
        paths = _for_all(new, squares), _for_all(old, squares)
        return volatility.log_correction(squares, log_squares, *paths, observed).sum(2)

    def update(
        self, key: PRNGKeyArray, params: Params, innovations: Factors, order: int, frame: Frame
    ) -> Params:
        path_key, local_key, process_key, sd_key, trade_key = generator.split(key, 5)
        standard = self._standardised(params, innovations, frame)
        new = self._update_paths(path_key, params, standard, order, frame)
        process = self.process(params | new, frame)
        path = _local_steps(local_key, process, new[self.path_name], standard, order)
        new = self.sites_of(self.update_process(process_key, params, process, path, frame), path, frame)
        calm = innovations * jnp.exp(-new[self.path_name] / 2)[..., None]
        new |= self.typical.update(sd_key, params, calm, order, frame)
        return new | self._trade(trade_key, params | new, frame) if _SD in new else new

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
        return super().refresh(
            key, params, self._standardised(params, innovations, frame), order, held, frame
        )


def _for_all(path: Array, factors: Factors) -> Factors:
    return jnp.broadcast_to(path[..., None], factors.shape)


def _local_steps(key: PRNGKeyArray, process: Process, path: Array, standard: Factors, order: int) -> Array:
    """Random-walk steps of h at the even times and then at the odd ones, under the true likelihood.

    With many readings a whole new path is often refused, and then lies close to the old one.
    """
    n_times = path.shape[1]
    observed = started(n_times, order)[..., 0]
    count, squares = observed * standard.shape[3], observed * (standard**2).sum(3)
    size = 2.4 * (count / 2 + ((1 + process.persistence**2) / process.sd**2)[None, None]) ** -0.5

    def log_density(new: Array) -> Array:
        """The terms that hold each h[t]."""
        prior = process.shocks(new) ** 2
        return -0.5 * (prior + delay(prior, -1) + count * new + squares * jnp.exp(-new))

    def visit(parity: Array, old: Array) -> Array:
        moving = (jnp.arange(n_times) % 2 == parity % 2)[None, :, None]
        noise = generator.normal(jax.random.fold_in(key, parity), (3, *path.shape))
        new = old + moving * size * noise[2]
        return jnp.where(variates.accepted(log_density(new) - log_density(old), noise[:2]), new, old)

    return jax.lax.fori_loop(0, 2 * _LOCAL_PASSES, visit, path)
