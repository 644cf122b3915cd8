"""The exact update of a curve: a Gaussian restricted to the unit sphere orthogonal to the other curves.

With precision Q and linear term l, the density of a unit vector u is proportional to exp(-u'Qu / 2 + u'l).
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from mfdlm_jax.kernels import generator, variates
from mfdlm_jax.kernels.curves import (
    Coefficients,
    CurveStatistics,
    data_gradient,
    diagonal_blocks,
    other_curves,
    projector,
    with_column,
)
from mfdlm_jax.kernels.matrices import as_matrices, diagonals, inverse_root
from mfdlm_jax.runtime.hints import native

#: On the unit sphere a multiple of the identity in the precision changes nothing. In the proposal it keeps
#: the radius near one in directions that neither the data nor the penalty determine.
_SHIFT = 2.0


def _radius_law(a: Array, excess: Array, dimension: int) -> tuple[Array, Array]:
    """Mode and scale of log r under r^n exp(-a r^2 / 2 + b r), where b = a + excess."""
    b = a + excess
    root = jnp.sqrt(b**2 + 4 * a * dimension)
    mode = jnp.where(b > 0, (b + root) / (2 * a), 2 * dimension / (root - b))
    return jnp.log(mode), lax.rsqrt(a * mode**2 + dimension)


def _log_weight(log_radius: Array, a: Array, excess: Array, dimension: int) -> Array:
    """Target over proposal for a direction u and a radius, where a = u'Qu and excess = u'(l - Qu)."""
    mode, scale = _radius_law(a, excess, dimension)
    stretch = jnp.expm1(log_radius)
    auxiliary = -0.5 * ((log_radius - mode) / scale) ** 2 - jnp.log(scale)
    return stretch * (0.5 * a * stretch - excess) - dimension * log_radius + auxiliary


def _independent_step(
    old: Array,
    gradient: Array,
    precision: Array,
    draw: Array,
    dimension: int,
    noise: Array,
    warming: ArrayLike,
) -> tuple[Array, Array]:
    """The published `draw`, normalised, as a proposal.

    It has a direction and a radius; the target is given a radius too, log-normal around where the proposal would
    put it, so that the two densities can be compared. Far from the posterior that ratio refuses even great gains,
    so while `warming` these are taken regardless.
    """
    radius = jnp.linalg.norm(draw)
    new = draw / radius
    new_gradient = gradient - precision @ (new - old)
    a, excess = old @ precision @ old, old @ gradient
    mode, scale = _radius_law(a, excess, dimension)
    ratio = _log_weight(jnp.log(radius), new @ precision @ new, new @ new_gradient, dimension)
    ratio -= _log_weight(mode + scale * noise[0], a, excess, dimension)
    gain = 0.5 * (new - old) @ (gradient + new_gradient)
    take = variates.accepted(ratio, noise[1:]) | (warming & (gain > 20 + dimension))
    return jnp.where(take | jnp.isnan(radius), new, old), take


def _tangent_step(
    old: Array, gradient: Array, precision: Array, solve: Callable[[Array, ArrayLike], Array], noise: Array
) -> Array:
    """A Langevin step in the tangent plane, returned to the sphere along Q^-1 u.

    That is the direction in which the density changes least, so this moves where normalising cannot: when precise
    data leave some coefficients unseen. The return is always reversible on a sphere.
    """
    size = jnp.exp(-jnp.abs(noise[0]))
    pull = 1 - jnp.sqrt(1 - size**2)

    def tangent(vector: Array, at: Array, normal: Array) -> Array:
        return vector - normal * (at @ vector) / (at @ normal)

    normal = solve(old, 0.0)
    drift, shake = (
        tangent(solve(pull * gradient, 0.0), old, normal),
        tangent(solve(0 * old, noise[3:]), old, normal),
    )
    step = drift + size * shake
    reach = normal @ (old + step)
    change = step - normal * (step @ step) / (reach + jnp.sqrt(reach**2 - (normal @ normal) * (step @ step)))
    new, new_gradient = old + change, gradient - precision @ change
    new_normal = solve(new, 0.0)
    back = tangent(-change - solve(pull * new_gradient, 0.0), new, new_normal) / size
    ratio = change @ (gradient + new_gradient) - jnp.log((new @ new_normal) / (old @ normal))
    ratio += shake @ precision @ shake - back @ precision @ back
    return jnp.where(variates.accepted(0.5 * ratio, noise[1:3]), new, old)


def exact_update(
    key: PRNGKeyArray,
    curves: Coefficients,
    statistics: CurveStatistics,
    prior: Float[Array, "factor basis"],
    warming: ArrayLike = False,
) -> tuple[Coefficients, Array]:
    """Two Metropolis steps for each curve. Returns the curves and the share of independent proposals accepted."""
    size, n_factors = curves.shape
    prior = prior + _SHIFT
    precisions = diagonal_blocks(statistics, prior)
    roots = inverse_root(precisions)
    noises = generator.normal(key, (n_factors, 2, size + 3))

    def visit(k: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        curves, accepted = carry
        old, precision, noise, others = curves[:, k], precisions[k], noises[k], other_curves(curves, k)
        solve, gradient = projector(roots[k], others), data_gradient(statistics, k, curves) - prior[k] * old
        draw = old + solve(gradient, noise[0, 3:])
        new, taken = _independent_step(
            old, gradient, precision, draw, size - n_factors + 1, noise[0, :3], warming
        )
        new = _tangent_step(new, gradient - precision @ (new - old), precision, solve, noise[1])
        new -= others @ (new @ others)
        return with_column(curves, k, new / jnp.linalg.norm(new)), accepted + taken / n_factors

    return native(lambda start: lax.fori_loop(0, n_factors, visit, start), products=True)(
        (curves, jnp.zeros(()))
    )


def decorrelated_update(
    key: PRNGKeyArray,
    curves: Coefficients,
    statistics: CurveStatistics,
    prior: Float[Array, "factor basis"],
    warming: ArrayLike = False,
) -> Coefficients:
    """`exact_update` of the curves as they are, and then of their combinations whose factors are uncorrelated.

    Factors with large means are nearly collinear, and then no single curve can move without the others. The
    turn depends only on the factors, and the uniform measure is the same in any turned frame.
    """
    n_factors = curves.shape[1]
    principal = jnp.linalg.eigh(jnp.tensordot(diagonals(statistics.gram).sum(1), statistics.products, 1))[1]
    # Each curve's prior enters as one more pattern, so that it turns with the rest.
    products = jnp.concatenate([statistics.products, as_matrices(jnp.eye(n_factors))])
    gram = jnp.concatenate([statistics.gram, as_matrices(prior)])

    def visit(which: Array, curves: Coefficients) -> Coefficients:
        turn = jnp.where(which == 0, jnp.eye(n_factors), principal)
        turned = CurveStatistics(turn.T[None] @ products @ turn[None], gram, turn.T @ statistics.linear)
        new = exact_update(
            jax.random.fold_in(key, which), curves @ turn, turned, jnp.zeros_like(prior), warming
        )
        return new[0] @ turn.T

    return lax.fori_loop(0, min(n_factors, 2), visit, curves)
