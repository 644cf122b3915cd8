"""The joint prior of orthonormal curves and their smoothing parameters.

Coefficients are uniform among orthonormal ones, weighted by the paper's Gaussian smoothness prior. The weight is
not normalised, so the two sites' log densities mean something only as a sum; their `sample` methods draw
from the marginal and the conditional of that joint law by a short Markov chain.
"""

from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import lax
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray
from numpyro.distributions import Distribution, biject_to, constraints, transforms

from mfdlm_jax.blocks.conditionals import accept, log_prior
from mfdlm_jax.blocks.distributions import Custom
from mfdlm_jax.kernels import curves, generator, sphere, variates
from mfdlm_jax.kernels.hamiltonian import cayley
from mfdlm_jax.kernels.projection import Loadings

#: The paper bounds the standard deviation of the penalised coefficients by 10^4.
FLOOR = 1e-8
#: NUTS samples a free matrix QR and uses Q. Any law of R leaves Q's alone; a narrow one keeps the geometry flat.
_RADIAL_SD = 0.05
_PRIOR_SWEEPS = 400


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Smoothness:
    """The diagonal `penalty` of the basis, its `rank`, and a `prior` of each smoothing parameter or None.

    If the parameter is `shared`, the curves of a set have just one.
    """

    penalty: Array
    rank: int
    prior: Distribution | None = None
    shared: bool = field(default=False, metadata={"static": True})

    def roughness(self, loadings: Loadings) -> Float[Array, "set factor"]:
        """The integrated squared second derivative of each curve."""
        return (self.penalty[None, :, None] * loadings**2).sum(1)

    def log_weight(self, loadings: Loadings, smoothing: Array) -> Array:
        """The log of the Gaussian smoothness prior."""
        return 0.5 * (self.rank * jnp.log(smoothing) - smoothing * self.roughness(loadings)).sum()

    def log_smoothing(self, smoothing: Array) -> Array:
        """The elementwise log prior; by default the standard deviation smoothing^(-1/2) is uniform."""
        if self.prior is not None:
            return log_prior(self.prior, smoothing)
        return jnp.where(smoothing >= FLOOR, np.log(0.5 * FLOOR**0.5) - 1.5 * jnp.log(smoothing), -jnp.inf)

    def draw_smoothing(
        self, key: PRNGKeyArray, loadings: Loadings, smoothing: Array, ordered: ArrayLike
    ) -> Array:
        """The paper's truncated gamma of shape (rank - 1) / 2, corrected for another prior if there is one."""
        rate = 0.5 * self.roughness(loadings)
        if self.shared:
            shape = (rate.shape[1] * self.rank - 1) / 2
            drawn = variates.truncated_gamma(key, shape, rate.sum(1, keepdims=True), FLOOR, jnp.inf)
            return jnp.broadcast_to(drawn, rate.shape)
        if self.prior is None:
            return variates.ordered_gamma(key, smoothing, (self.rank - 1) / 2, rate, FLOOR, ordered)
        if isinstance(self.prior, dist.Gamma):
            shape = self.rank / 2 + self.prior.concentration
            return variates.ordered_gamma(key, smoothing, shape, rate + self.prior.rate, 0.0, ordered)
        return variates.ordered_gamma(
            key, smoothing, self.rank / 2, rate, 0.0, ordered, lambda x: self.log_smoothing(x) + jnp.log(x)
        )

    def draw_prior(
        self, key: PRNGKeyArray, shape: tuple[int, int, int], smoothing: Array | None
    ) -> tuple[Array, Array]:
        """Curves and, unless they are given, their smoothing parameters, from the prior."""
        n_sets, size, n_factors = shape
        nothing = curves.CurveStatistics(
            jnp.zeros((1, n_factors, n_factors)), jnp.zeros((1, size, size)), jnp.zeros((n_factors, size))
        )

        def sweep(state: tuple[Array, Array], key: PRNGKeyArray) -> tuple[tuple[Array, Array], None]:
            (loadings, values), keys = state, jax.random.split(key, 4)
            loadings = jax.vmap(
                lambda key, curves, prior: sphere.exact_update(key, curves, nothing, prior)[0]
            )(jax.random.split(keys[0], n_sets), loadings, values[..., None] * self.penalty[None, None])
            # One curve at a time cannot turn inside the span; a turn of neighbours, of any size, can.
            noise = generator.normal(keys[1], (n_sets + 1, n_factors))
            near = (
                noise[1:, :, None]
                * jnp.eye(n_factors, k=1)[None]
                * (noise[0] == noise[0].max())[None, :, None]
            )
            turned = loadings @ cayley(near - near.mT)
            ratio = -0.5 * (values * (self.roughness(turned) - self.roughness(loadings))).sum(1)
            loadings = jnp.where(accept(keys[2], ratio)[:, None, None], turned, loadings)
            return (
                loadings,
                self.draw_smoothing(keys[3], loadings, values, False) if smoothing is None else values,
            ), None

        start_key, key = generator.split(key)
        decay = (1 + self.penalty[None, :, None] / 100) ** -0.5
        loadings = curves.orthonormalise(generator.normal(start_key, shape) * decay)[0]
        values = smoothing
        if values is None:
            centre = (
                self.rank / self.roughness(loadings) if self.prior is None else self.prior.sample(start_key)
            )
            values = jnp.broadcast_to(centre, (n_sets, n_factors))
        return lax.scan(sweep, (loadings, values), jax.random.split(key, _PRIOR_SWEEPS))[0]


class _Decreasing(constraints.ParameterFreeConstraint):
    event_dim = 1

    def __call__(self, x: Any) -> Array:
        return (x > 0).all(-1) & (x[..., 1:] <= x[..., :-1]).all(-1)

    def feasible_like(self, prototype: Any) -> Array:
        return jnp.broadcast_to(jnp.arange(prototype.shape[-1], 0.0, -1), prototype.shape)


@biject_to.register(_Decreasing)
def _to_decreasing(_: Any) -> transforms.Transform:
    steps = [transforms.OrderedTransform(), transforms.AffineTransform(0.0, -1.0), transforms.ExpTransform()]
    return transforms.ComposeTransform(steps)


class SmoothingPrior(Custom):
    """The smoothing parameters (set, factor).

    Their order is imposed through the support, and only on models that tell factors apart: in any other it would
    merely name the factors, which alignment does after sampling.
    """

    pytree_data_fields = ("smoothness",)
    pytree_aux_fields = ("ordered", "n_factors")

    def __init__(self, smoothness: Smoothness, shape: tuple[int, int], ordered: bool) -> None:
        self.smoothness = smoothness
        self.ordered = ordered
        self.n_factors = shape[1]
        super().__init__((), (shape[0], 1) if smoothness.shared else shape)

    @constraints.dependent_property(is_discrete=False, event_dim=2)
    def support(self) -> Any:
        if self.ordered:
            return constraints.independent(_Decreasing(), 1)
        prior = self.smoothness.prior
        return constraints.independent(constraints.greater_than(FLOOR) if prior is None else prior.support, 2)

    def draw(self, key: PRNGKeyArray) -> Array:
        shape = (self.event_shape[0], len(self.smoothness.penalty), self.n_factors)
        drawn = self.smoothness.draw_prior(key, shape, None)[1]
        return jnp.sort(drawn, axis=1, descending=True)[:, : self.event_shape[1]]

    def log_prob(self, value: Any) -> Array:
        return self.smoothness.log_smoothing(value).sum()


class CurvePrior(Custom):
    """Matrices (set, basis, factor) whose orthonormalised columns are the curves' coefficients."""

    support = constraints.independent(constraints.real, 3)
    pytree_data_fields = ("smoothness", "smoothing")

    def __init__(self, smoothness: Smoothness, smoothing: Array) -> None:
        self.smoothness, self.smoothing = smoothness, smoothing
        super().__init__((), (smoothing.shape[0], len(smoothness.penalty), smoothing.shape[1]))

    def draw(self, key: PRNGKeyArray) -> Array:
        return self.smoothness.draw_prior(key, self.event_shape, self.smoothing)[0]

    def log_prob(self, value: Any) -> Array:
        loadings, triangle = curves.orthonormalise(value)
        radial = ((triangle - jnp.eye(value.shape[-1])[None]) ** 2).sum() / _RADIAL_SD**2
        return self.smoothness.log_weight(loadings, self.smoothing) - 0.5 * radial
