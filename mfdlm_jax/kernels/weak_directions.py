"""Changing orthonormal curves in directions weakly identified by the data, such as a bump between distant points.

Such a change alters the curves' norms and angles, so it is possible only if the identified part is rescaled and the
factors compensate. With m orthonormal weak directions E, write the K curves in B basis functions as
U = W (I - A'A)^(1/2) + E A, where A = E'U and W is orthonormal and orthogonal to E. Under the uniform law W and A are
independent, and A has density det(I - A'A)^((B - m - K - 1) / 2). The move holds W.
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
    """Sylvester's equation S dS + dS S = dM. Unlike the derivative of eigenvectors, it allows repeated eigenvalues."""
    values, vectors = jnp.linalg.eigh(primals[0])
    roots = jnp.sqrt(values)[..., None, :]
    derivative = vectors @ (vectors.mT @ tangents[0] @ vectors / (roots + roots.mT)) @ vectors.mT
    return (vectors * roots) @ vectors.mT, derivative


class Reshaped(NamedTuple):
    """New curves; what factors are multiplied by to keep the identified part of their fit; and log volume terms.

    `log_density` is that of A, and `log_stretch` is the log determinant of `compensation`, for each set.
    """

    loadings: Loadings
    compensation: Float[Array, "set factor factor"]
    log_density: Array
    log_stretch: Float[Array, " set"]


def reshape(
    loadings: Loadings, weak: Float[Array, "set basis m"], shift: Float[Array, "set m factor"]
) -> Reshaped:
    """Add `shift` to A, the curves' part along the directions `weak`. The result is NaN if no curves have that A.

    With S = (I - A'A)^(1/2), the identified part U - EA = WS is multiplied by S_old^-1 S_new.
    """
    _, size, n_factors = loadings.shape
    old = weak.mT @ loadings
    new = old + shift
    old_root, new_root = (_square_root(jnp.eye(n_factors)[None] - part.mT @ part) for part in (old, new))
    curves = (loadings - weak @ old) @ jnp.linalg.solve(old_root, new_root) + weak @ new
    old_log_det, new_log_det = (jnp.linalg.slogdet(root).logabsdet for root in (old_root, new_root))
    compensation = jnp.linalg.solve(new_root, old_root).mT
    exponent = size - weak.shape[2] - n_factors - 1
    return Reshaped(curves, compensation, exponent * new_log_det.sum(), old_log_det - new_log_det)
