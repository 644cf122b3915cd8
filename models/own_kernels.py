"""A dynamics block and a noise block with Gibbs updates of their own. docs/blocks.md explains the contract."""

from typing import Any

import jax
import jax.numpy as jnp
import numpyro
import numpyro.distributions as dist

import mfdlm_jax as mf

MEMORY, SHAPE = 0.6, 2.0


def inverse_gamma(key: jax.Array, shape: Any, rate: jax.Array) -> jax.Array:
    return rate / jax.random.gamma(key, shape, rate.shape)


class Reverting(mf.Dynamics):
    """x[t] - centre = 0.6 (x[t-1] - centre) + an innovation, with conjugate priors on its centre and variance."""

    signed = ("centre",)
    lenient = ("variance",)
    timeless = True

    def __call__(self, frame: Any) -> Any:
        with (
            numpyro.plate("factor", frame.n_factors, dim=-1),
            numpyro.plate("outcome", frame.n_outcomes, dim=-2),
        ):
            centre = numpyro.sample("centre", dist.Normal(0.0, frame.level[:, None]))
            variance = numpyro.sample("variance", dist.InverseGamma(SHAPE, 0.1 * frame.change[:, None] ** 2))
        return self.system(frame, ar=[MEMORY], sd=jnp.sqrt(variance), mean=centre)

    def start(self, factors: jax.Array, frame: Any) -> dict[str, jax.Array]:
        return {"centre": factors.mean((0, 1)), "variance": factors.var((0, 1))}

    def update(self, key: jax.Array, params: dict, factors: jax.Array, frame: Any) -> dict[str, jax.Array]:
        centre_key, variance_key = jax.random.split(key)
        # Each of these is normal around (1 - 0.6) centre; the first factors are normal around the centre itself.
        steps = factors[:, 1:] - MEMORY * factors[:, :-1]
        count = frame.n_series * (frame.n_times - 1)
        first = frame.initial_sd[0, 0] ** -2
        precision = (
            count * (1 - MEMORY) ** 2 / params["variance"]
            + frame.n_series * first
            + frame.level[:, None] ** -2
        )
        linear = (1 - MEMORY) * steps.sum((0, 1)) / params["variance"] + first * factors[:, 0].sum(0)
        centre = linear / precision + jax.random.normal(centre_key, linear.shape) / jnp.sqrt(precision)
        squares = ((steps - (1 - MEMORY) * centre) ** 2).sum((0, 1))
        rate = 0.1 * frame.change[:, None] ** 2 + squares / 2
        return {"centre": centre, "variance": inverse_gamma(variance_key, SHAPE + count / 2, rate)}


class SharedNoise(mf.Noise):
    """One noise variance for all outcomes."""

    timeless = True

    def __call__(self, frame: Any) -> jax.Array:
        return jnp.sqrt(numpyro.sample("noise_variance", dist.InverseGamma(SHAPE, 0.01)))

    def start(self, sd: jax.Array, frame: Any) -> dict[str, jax.Array]:
        return {"noise_variance": (sd**2).mean()}

    def update(
        self, key: jax.Array, params: dict, data: Any, loadings: jax.Array, factors: jax.Array, frame: Any
    ) -> dict[str, jax.Array]:
        squares = self.residual_squares(data, loadings, factors).sum()
        return {"noise_variance": inverse_gamma(key, SHAPE + data.count.sum() / 2, 0.01 + squares / 2)}


model = mf.MFDLM(mf.SplineLoadings(2, knots=5), Reverting(), SharedNoise())
