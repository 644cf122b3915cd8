"""Readings that are sums of independent paths plus white noise: their likelihood, and the paths given them."""

from collections.abc import Sequence
from itertools import zip_longest
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from mfdlm_jax.kernels import bands
from mfdlm_jax.kernels.matrices import as_matrices
from mfdlm_jax.kernels.smoother import Smoother
from mfdlm_jax.kernels.system import Factors, LinearSystem, log_density_and_score
from mfdlm_jax.kernels.tridiagonal import Tridiagonal


class Readings(NamedTuple):
    """values[t] = design @ paths[t] + noise of this precision, for each factor by itself.

    The `laws` couple nothing, and their outcomes, one law's after another's, are the paths.
    """

    laws: Sequence[LinearSystem]
    design: np.ndarray
    precision: Float[Array, "reading factor"]
    values: Float[Array, "series time reading factor"]

    def _posterior(self) -> tuple[Tridiagonal, Array]:
        """The Gaussian of the paths, and the joint log density where they are all zero."""
        n_series, n_times, _, n_factors = self.values.shape
        # Series that have one law share its factorisation.
        distinct = max(len(part) for part in jax.tree.leaves(self.laws))
        shapes = [(distinct, n_times, law.log_variance.shape[2], n_factors) for law in self.laws]
        pairs = list(zip(self.laws, shapes, strict=True))
        log_priors, scores = zip(
            *(log_density_and_score(law, jnp.zeros(shape)) for law, shape in pairs), strict=True
        )

        def stacked(parts: Sequence[Array | None]) -> Float[Array, "series time factor path"]:
            each = zip(parts, shapes, strict=True)
            return jnp.concatenate(
                [jnp.broadcast_to(0.0 if x is None else x, shape) for x, shape in each], 2
            ).mT

        each_law = (bands.outcome_bands(law, shape, tuple(range(shape[2]))) for law, shape in pairs)
        diagonal, *lower = map(stacked, zip_longest(*each_law))
        seen = jnp.einsum("rk,rij->kij", self.precision, self.design[:, :, None] * self.design[:, None])
        weighted = self.values * self.precision[None, None]
        linear = stacked(scores) + (weighted[..., None] * self.design[None, None, :, None]).sum(2)
        log_likelihood = 0.5 * (
            n_series * n_times * jnp.log(self.precision).sum() - (weighted * self.values).sum()
        )
        gaussian = bands.pack([as_matrices(diagonal) + seen[None, None], *lower], linear)
        return gaussian, log_likelihood + sum(log_priors) * n_series / distinct

    def log_likelihood(self, smoother: Smoother) -> Array:
        """With the paths integrated out, up to a constant."""
        gaussian, at_zero = self._posterior()
        return at_zero + smoother.solver.log_partition(gaussian).sum()

    def draw(self, key: PRNGKeyArray, smoother: Smoother) -> Factors:
        gaussian, (n_series, n_times, _, n_factors) = self._posterior()[0], self.values.shape
        return smoother.draw_packed(key, gaussian, (n_series, n_times, n_factors, self.design.shape[1])).mT
