"""Distributions that the blocks need and NumPyro lacks."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import gammaln, multigammaln
from jaxtyping import Array, ArrayLike, PRNGKeyArray
from numpyro.distributions import Distribution, InverseWishart, biject_to, constraints
from numpyro.distributions.transforms import Transform

from mfdlm_jax.kernels import generator, regimes, system, variates
from mfdlm_jax.kernels.matrices import as_matrices, diagonals
from mfdlm_jax.kernels.sums import total
from mfdlm_jax.kernels.volatility import Process


class Custom(Distribution):
    """A distribution that defines one draw; several are vmapped."""

    def __init__(self, batch_shape: tuple[int, ...] = (), event_shape: tuple[int, ...] = ()) -> None:
        super().__init__(batch_shape, event_shape, validate_args=False)

    def draw(self, key: PRNGKeyArray) -> Array:
        raise NotImplementedError

    def sample(self, key: Any, sample_shape: tuple[int, ...] = ()) -> Array:
        if not sample_shape:
            return self.draw(key)
        return jax.vmap(self.draw)(jax.random.split(key, int(np.prod(sample_shape)))).reshape(
            self.shape(sample_shape)
        )


class PrecisionGamma(Custom):
    """A standard deviation whose precision is Gamma(shape, rate)."""

    support = constraints.positive
    pytree_data_fields = ("concentration", "rate")

    def __init__(self, concentration: float, rate: float) -> None:
        self.concentration, self.rate = concentration, rate
        super().__init__()

    def draw(self, key: PRNGKeyArray) -> Array:
        return jnp.maximum(variates.gamma(key, self.concentration, self.rate), 1e-30) ** -0.5

    def log_prob(self, value: Any) -> Array:
        constant = jnp.log(2.0) + self.concentration * jnp.log(self.rate) - gammaln(self.concentration)
        return constant - (2 * self.concentration + 1) * jnp.log(value) - self.rate / value**2


class Either(Custom):
    """Elementwise `chosen` where `mask` holds and `other` elsewhere; both have the support of `chosen`."""

    pytree_data_fields = ("mask_", "chosen", "other")

    def __init__(self, mask: ArrayLike, chosen: Distribution, other: Distribution) -> None:
        self.mask_, self.chosen, self.other = mask, chosen, other
        super().__init__(jnp.shape(mask))

    @constraints.dependent_property(is_discrete=False, event_dim=0)
    def support(self) -> Any:
        return self.chosen.support

    def draw(self, key: PRNGKeyArray) -> Array:
        chosen, other = (part.expand(self.batch_shape).sample(key) for part in (self.chosen, self.other))
        return jnp.where(self.mask_, chosen, other)

    def log_prob(self, value: Any) -> Array:
        return jnp.where(self.mask_, self.chosen.log_prob(value), self.other.log_prob(value))


class HalfTWishart(Custom):
    """Huang and Wand's (2013) prior: half-t(2) standard deviations of `scale` (group, n), and uniform correlations.

    It is an inverse Wishart with n + 1 degrees of freedom whose diagonal scale is Gamma(1/2, 1 / (4 scale^2)).
    """

    support = constraints.positive_definite
    pytree_data_fields = ("concentration", "rate")

    def __init__(self, scale: Array) -> None:
        self.concentration = scale.shape[1] + 1.0
        self.rate = 0.25 / scale**2
        super().__init__(scale.shape[:1], scale.shape[1:] * 2)

    def _given(self, covariance: Array) -> tuple[float, Array]:
        """The gamma law of the diagonal scale, given the covariance."""
        return 0.5 * (self.concentration + 1), self.rate + 0.5 * diagonals(jnp.linalg.inv(covariance))

    def draw_scale_matrix(self, key: PRNGKeyArray, covariance: Array) -> Array:
        return as_matrices(variates.gamma(key, *self._given(covariance)))

    def draw(self, key: PRNGKeyArray) -> Array:
        scale_key, key = generator.split(key)
        return InverseWishart(
            self.concentration, as_matrices(variates.gamma(scale_key, 0.5, self.rate))
        ).sample(key)

    def log_prob(self, value: Any) -> Array:
        size = self.event_shape[0]
        shape, rate = self._given(value)
        scales = 0.5 * jnp.log(self.rate / np.pi) + gammaln(shape) - shape * jnp.log(rate)
        constant = 0.5 * self.concentration * size * np.log(2) + multigammaln(0.5 * self.concentration, size)
        return (
            scales.sum(-1) - 0.5 * (self.concentration + size + 1) * jnp.linalg.slogdet(value)[1] - constant
        )


class FactorPaths(Custom):
    """The factors of a linear system, whose four axes `shape` may be laid out as `event_shape`."""

    support = constraints.independent(constraints.real, 4)
    pytree_data_fields = ("system",)
    pytree_aux_fields = ("axes",)

    def __init__(
        self, law: system.LinearSystem, shape: tuple[int, ...], event_shape: tuple[int, ...] = ()
    ) -> None:
        self.system, self.axes = law, shape
        super().__init__((), event_shape or shape)

    def draw(self, key: PRNGKeyArray) -> Array:
        return system.simulate(self.system, generator.normal(key, self.axes)).reshape(self.event_shape)

    def log_prob(self, value: Any) -> Array:
        return system.log_density(self.system, value.reshape(self.axes))


class _PathOf(constraints.Constraint):
    """Any real path. It carries the process, so that gradient samplers work on the shocks."""

    def __init__(self, process: Process) -> None:
        self.process = process

    @property
    def event_dim(self) -> int:
        return self.process.level.ndim + 2

    def __call__(self, x: Any) -> Array:
        return jnp.isfinite(x).all()

    def feasible_like(self, prototype: Any) -> Array:
        return jnp.zeros_like(prototype)

    def tree_flatten(self) -> Any:
        return (self.process,), (("process",), {})


class _FromShocks(Transform):
    def __init__(self, process: Process) -> None:
        self.process = process

    @property
    def domain(self) -> Any:  # type: ignore[override]
        return constraints.independent(constraints.real, self.process.level.ndim + 2)

    @property
    def codomain(self) -> Any:  # type: ignore[override]
        return self.domain

    def __call__(self, x: Any) -> Array:
        return self.process.path(x)

    def _inverse(self, y: Any) -> Array:
        return self.process.shocks(y)

    def log_abs_det_jacobian(self, x: Any, y: Any, intermediates: Any = None) -> Array:
        return self.process.log_jacobian(*x.shape[:2]).sum()

    def tree_flatten(self) -> Any:
        return (self.process,), (("process",), {})


biject_to.register(_PathOf, lambda constraint: _FromShocks(constraint.process))


class StationaryPaths(Custom):
    """Independent stationary AR(1) paths (series, time, ...)."""

    pytree_data_fields = ("process",)

    def __init__(self, process: Process, shape: tuple[int, ...]) -> None:
        self.process = process
        super().__init__((), shape)

    @constraints.dependent_property(is_discrete=False)
    def support(self) -> Any:
        return _PathOf(self.process)

    def draw(self, key: PRNGKeyArray) -> Array:
        return self.process.path(generator.normal(key, self.event_shape))

    def log_prob(self, value: Any) -> Array:
        squares = total(self.process.shocks(value) ** 2).sum() + value.size * np.log(2 * np.pi)
        return -0.5 * squares - self.process.log_jacobian(*value.shape[:2]).sum()


class MarkovPaths(Custom):
    """Paths (series, time, ...) of zeros and ones that switch `on` and `off` with these probabilities."""

    support = constraints.independent(constraints.boolean, 4)
    pytree_data_fields = ("on", "off")

    def __init__(self, on: Array, off: Array, shape: tuple[int, ...]) -> None:
        self.on, self.off = on, off
        super().__init__((), shape)

    def draw(self, key: PRNGKeyArray) -> Array:
        uniforms = jax.random.uniform(key, self.event_shape).swapaxes(0, 1)
        return regimes.simulate(uniforms, self.on[None], self.off[None]).swapaxes(0, 1)

    def log_prob(self, value: Any) -> Array:
        counts = _switch_counts(value)
        chances = jnp.stack([1 - self.on, self.on, self.off, 1 - self.off])
        return (counts * jnp.log(chances)).sum() - value[:, 0].size * np.log(2)


def _switch_counts(paths: Array) -> Array:
    """How often 0 is followed by 0, 0 by 1, 1 by 0 and 1 by 1."""
    before, after = paths[:, :-1], paths[:, 1:]
    return jnp.stack([(a * b).sum((0, 1)) for a in (1 - before, before) for b in (1 - after, after)])
