"""Changing orthonormal curves in directions that the data barely see, such as a bump between distant points.

Such a change alters the curves' norms and angles, so it is possible only if the seen part is rescaled and the
factors compensate. With orthonormal directions E, write U = W (I - A'A)^(1/2) + E A. Under the uniform law W and
A are independent, and A has density det(I - A'A)^((B - m - K - 1) / 2). The move holds W.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from mfdlm_jax.kernels.projection import Loadings


@jax.custom_jvp
def _square_root(matrix: Array) -> Array:
    values, vectors = jnp.linalg.eigh(matrix)
    return (vectors * jnp.sqrt(values)[..., None, :]) @ vectors.mT


@_square_root.defjvp
def _square_root_derivative(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    """Sylvester's equation, which unlike the derivative of eigenvectors allows repeated eigenvalues."""
    values, vectors = jnp.linalg.eigh(primals[0])
    roots = jnp.sqrt(values)[..., None, :]
    derivative = vectors @ (vectors.mT @ tangents[0] @ vectors / (roots + roots.mT)) @ vectors.mT
    return (vectors * roots) @ vectors.mT, derivative


class Reshaped(NamedTuple):
    """New curves; what factors are multiplied by to keep the seen part of their fit; and log volume terms.

    `log_density` is that of A, and `log_stretch` is the log determinant of `compensation`, for each set.
    """

    loadings: Loadings
    compensation: Float[Array, "set factor factor"]
    log_density: Array
    log_stretch: Float[Array, " set"]


def reshape(
    loadings: Loadings, unseen: Float[Array, "set basis m"], shift: Float[Array, "set m factor"]
) -> Reshaped:
    """Add `shift` to A. The result is NaN if no orthonormal curves have that A."""
    _, size, n_factors = loadings.shape
    old = unseen.mT @ loadings
    before, after = (_square_root(jnp.eye(n_factors)[None] - part.mT @ part) for part in (old, old + shift))
    new = (loadings - unseen @ old) @ jnp.linalg.solve(before, after) + unseen @ (old + shift)
    log_before, log_after = (jnp.linalg.slogdet(root)[1] for root in (before, after))
    exponent = size - unseen.shape[2] - n_factors - 1
    return Reshaped(
        new, jnp.linalg.solve(after, before).mT, exponent * log_after.sum(), log_before - log_after
    )
