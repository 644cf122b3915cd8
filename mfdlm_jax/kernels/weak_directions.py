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
from mfdlm_jax.runtime.hints import any_signs


def _from_spectrum(vectors: Array, values: Array) -> Array:
    return (vectors * values[..., None, :]) @ vectors.mT


@any_signs
def _spectrum(matrix: Array) -> tuple[Array, Array, tuple[Array, Array, Array]]:
    """The eigenvectors of M, the roots of its eigenvalues, and the results of `_square_root`."""
    values, vectors = jnp.linalg.eigh(matrix)
    roots = jnp.sqrt(values)
    results = _from_spectrum(vectors, roots), _from_spectrum(vectors, 1 / roots), jnp.log(roots).sum(-1)
    return vectors, roots[..., None, :], results


@jax.custom_jvp
def _square_root(matrix: Array) -> tuple[Array, Array, Array]:
    """The symmetric root S of M, its inverse, and its log determinant."""
    return _spectrum(matrix)[2]


@_square_root.defjvp
def _square_root_derivative(primals: tuple[Array], tangents: tuple[Array]) -> tuple[tuple, tuple]:
    """Sylvester's equation S dS + dS S = dM. Unlike the derivative of eigenvectors, it allows repeated eigenvalues."""
    vectors, roots, (root, inverse, log_determinant) = _spectrum(primals[0])
    change = vectors @ (vectors.mT @ tangents[0] @ vectors / (roots + roots.mT)) @ vectors.mT
    return (root, inverse, log_determinant), (
        change,
        -inverse @ change @ inverse,
        (inverse * change).sum((-2, -1)),
    )


class Split(NamedTuple):
    """Curves as U = W S + E A, with S = (I - A'A)^(1/2): `identified` is W, `weak` is E and `part` is A."""

    identified: Loadings
    weak: Float[Array, "set basis m"]
    part: Float[Array, "set m factor"]
    root: Float[Array, "set factor factor"]
    log_determinant: Float[Array, " set"]


def _remainder(part: Array) -> Array:
    return jnp.eye(part.shape[2])[None] - part.mT @ part


def split(loadings: Loadings, weak: Float[Array, "set basis m"]) -> Split:
    part = weak.mT @ loadings
    root, inverse, log_determinant = _square_root(_remainder(part))
    return Split((loadings - weak @ part) @ inverse, weak, part, root, log_determinant)


class Reshaped(NamedTuple):
    """New curves; what factors are multiplied by to keep the identified part of their fit; and log volume terms.

    `log_density` is that of A, and `log_stretch` is the log determinant of `compensation`, for each set.
    """

    loadings: Loadings
    compensation: Float[Array, "set factor factor"]
    log_density: Array
    log_stretch: Float[Array, " set"]


def reshape(old: Split, shift: Float[Array, "set m factor"]) -> Reshaped:
    """Add `shift` to A, and hold W. The result is NaN if no curves have that A."""
    _, size, n_factors = old.identified.shape
    part = old.part + shift
    root, inverse, log_determinant = _square_root(_remainder(part))
    exponent = size - old.weak.shape[2] - n_factors - 1
    return Reshaped(
        old.identified @ root + old.weak @ part,
        old.root @ inverse,
        exponent * log_determinant.sum(),
        old.log_determinant - log_determinant,
    )
