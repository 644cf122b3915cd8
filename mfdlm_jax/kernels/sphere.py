"""The exact update of a curve: a Gaussian restricted to the unit sphere orthogonal to the other curves.

This replaces steps 1(a) to 1(e) of the appendix. With precision Q and linear term l (the paper's B_k^-1 and b_k),
the density of a unit vector u is proportional to exp(-u'Qu / 2 + u'l), and `gradient` is l - Qu. The sphere lies in
the n dimensions orthogonal to the other curves, and Q^-1 means the inverse within those.
"""

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from mfdlm_jax.kernels import generator, variates
from mfdlm_jax.kernels.branching import when
from mfdlm_jax.kernels.curves import (
    Coefficients,
    CurveStatistics,
    Projector,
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
#: An over-relaxed proposal has this correlation with the old curve. The tangent step then takes a quarter off it.
_OVERSHOOT = -0.6
#: Factors count as uncorrelated while the squared correlations of each with the others sum to less than this.
_UNCORRELATED = 0.3


def _radius_law(a: Array, excess: Array, n: int) -> tuple[Array, Array]:
    """Mode and scale of log r under r^n exp(-a r^2 / 2 + b r), where b = a + excess.

    At the mode a r^2 - b r = n, which is solved in the form that does not cancel, and the curvature is a r^2 + n.
    """
    b = a + excess
    root = jnp.sqrt(b**2 + 4 * a * n)
    mode = jnp.where(b > 0, (b + root) / (2 * a), 2 * n / (root - b))
    return jnp.log(mode), lax.rsqrt(a * mode**2 + n)


def _log_weight(log_radius: Array, a: Array, excess: Array, n: int) -> Array:
    """Log of target over proposal for a direction u and a radius r, where a = u'Qu and excess = u'(l - Qu).

    With b = u'l, the densities in (u, log r) are

        target:    exp(-a / 2 + b) N(log r; mode, scale^2),
        proposal:  r^n exp(-a r^2 / 2 + b r).

    Their exponents differ by (r - 1) (a (r - 1) / 2 - excess), a form that keeps its digits when a is large.
    """
    mode, scale = _radius_law(a, excess, n)
    stretch = jnp.expm1(log_radius)
    auxiliary = -0.5 * ((log_radius - mode) / scale) ** 2 - jnp.log(scale)
    return stretch * (0.5 * a * stretch - excess) - n * log_radius + auxiliary


def _independent_step(
    old: Array,
    gradient: Array,
    precision: Array,
    solve: Projector,
    n: int,
    noise: Array,
    warming: ArrayLike,
    correlation: ArrayLike,
) -> tuple[Array, Array]:
    """A Metropolis step that proposes the published draw from N(m, Q^-1), m = Q^-1 l, normalised.

    It has a direction and a radius; the target is given a radius too, log-normal around where the proposal would
    put it, so that the two densities can be compared. Far from the posterior that ratio refuses even great gains,
    so while `warming` these are taken regardless.

    With a `correlation` c, the draw is m + c (r u - m) + sqrt(1 - c^2) e, where r is the old radius and e ~ N(0, Q^-1).
    That is reversible for the same Gaussian, so the ratio stays as it is. `noise` holds a normal for r, two for the
    test, and then those for e.
    """
    a = old @ precision @ old
    excess = old @ gradient
    mode, scale = _radius_law(a, excess, n)
    old_log_radius = mode + scale * noise[0]
    change = solve((1 - correlation) * gradient, jnp.sqrt(1 - correlation**2) * noise[3:])
    draw = old + correlation * jnp.expm1(old_log_radius) * old + change
    radius = jnp.linalg.norm(draw)
    new = draw / radius
    new_gradient = gradient - precision @ (new - old)
    new_weight = _log_weight(jnp.log(radius), new @ precision @ new, new @ new_gradient, n)
    old_weight = _log_weight(old_log_radius, a, excess, n)
    log_density_gain = 0.5 * (new - old) @ (gradient + new_gradient)
    take = variates.accepted(new_weight - old_weight, noise[1:3]) | (warming & (log_density_gain > 20 + n))
    return jnp.where(take | jnp.isnan(radius), new, old), take


def _tangent_step(old: Array, gradient: Array, precision: Array, solve: Projector, noise: Array) -> Array:
    """A Langevin step in the tangent plane, returned to the sphere along the `normal` Q^-1 u.

    That is the direction in which the density changes least, so this moves where normalising cannot: when precise
    data leave some directions weakly identified. The return is always reversible on a sphere.

    With C the covariance Q^-1 given tangency, and a random size s in (0, 1], the Crank-Nicolson step is

        v = (1 - sqrt(1 - s^2)) C gradient + s e,    e ~ N(0, C).

    If e* is the shock that leads back from the new point u*, twice the log Metropolis ratio is

        2 log(p(u*) / p(u)) - log(u*'Q^-1 u* / u'Q^-1 u) + e'Qe - e*'Qe*,

    whose second term joins the determinant of C and the Jacobian of the return. `noise` holds a normal for s, two
    for the test, and then those for e.
    """
    size = jnp.exp(-jnp.abs(noise[0]))
    pull = 1 - jnp.sqrt(1 - size**2)

    def tangent(vector: Array, at: Array, normal: Array) -> Array:
        return vector - normal * (at @ vector) / (at @ normal)

    normal = solve(old, 0.0)
    drift = tangent(solve(pull * gradient, 0.0), old, normal)
    shock = tangent(solve(0 * old, noise[3:]), old, normal)
    step = drift + size * shock
    # Return by the root t nearer zero of |old + step - t normal|^2 = 1. Without one, NaN refuses the step.
    reach = normal @ (old + step)
    discriminant = reach**2 - (normal @ normal) * (step @ step)
    change = step - normal * (step @ step) / (reach + jnp.sqrt(discriminant))
    new = old + change
    new_gradient = gradient - precision @ change
    new_normal = solve(new, 0.0)
    reverse_shock = tangent(-change - solve(pull * new_gradient, 0.0), new, new_normal) / size
    twice_log_ratio = change @ (gradient + new_gradient) - jnp.log((new @ new_normal) / (old @ normal))
    twice_log_ratio += shock @ precision @ shock - reverse_shock @ precision @ reverse_shock
    return jnp.where(variates.accepted(0.5 * twice_log_ratio, noise[1:3]), new, old)


def exact_update(
    key: PRNGKeyArray,
    curves: Coefficients,
    statistics: CurveStatistics,
    prior: Float[Array, "factor basis"],
    warming: ArrayLike = False,
    correlation: ArrayLike = 0.0,
) -> tuple[Coefficients, Array]:
    """Two Metropolis steps for each curve. Returns the curves and the share of independent proposals accepted."""
    size, n_factors = curves.shape
    n = size - n_factors + 1
    prior = prior + _SHIFT
    precisions = diagonal_blocks(statistics, prior)
    roots = inverse_root(precisions)
    noises = generator.normal(key, (n_factors, 2, size + 3))

    def visit(k: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        curves, accepted = carry
        old = curves[:, k]
        precision = precisions[k]
        noise = noises[k]
        others = other_curves(curves, k)
        solve = projector(roots[k], others)
        gradient = data_gradient(statistics, k, curves) - prior[k] * old
        new, taken = _independent_step(old, gradient, precision, solve, n, noise[0], warming, correlation)
        new = _tangent_step(new, gradient - precision @ (new - old), precision, solve, noise[1])
        new -= others @ (new @ others)  # Only rounding error is removed.
        return with_column(curves, k, new / jnp.linalg.norm(new)), accepted + taken / n_factors

    return native(lambda start: lax.fori_loop(0, n_factors, visit, (start, jnp.zeros(()))), products=True)(
        curves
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

    If the factors are nearly uncorrelated already, one pass does, and it is over-relaxed (Adler 1981). That offsets
    the pull of a weak factor's noisy values towards the curve that they were drawn with.
    """
    n_factors = curves.shape[1]
    factor_products = jnp.tensordot(diagonals(statistics.gram).sum(1), statistics.products, 1)
    principal_axes = jnp.linalg.eigh(factor_products).eigenvectors
    # Each curve's prior enters as one more pattern, so that it turns with the rest.
    products = jnp.concatenate([statistics.products, as_matrices(jnp.eye(n_factors))])
    gram = jnp.concatenate([statistics.gram, as_matrices(prior)])

    squares = diagonals(factor_products)
    squared_correlations = factor_products**2 / jnp.outer(squares, squares)
    one_pass = (squared_correlations.sum(1).max() - 1 < _UNCORRELATED) & jnp.logical_not(warming)
    correlation = jnp.where(one_pass, _OVERSHOOT, 0.0)

    def visit(which: Array, curves: Coefficients) -> Coefficients:
        turn = jnp.where(which == 0, jnp.eye(n_factors), principal_axes)
        turned = CurveStatistics(turn.T[None] @ products @ turn[None], gram, turn.T @ statistics.linear)
        pass_key = jax.random.fold_in(key, which)
        new, _ = exact_update(pass_key, curves @ turn, turned, jnp.zeros_like(prior), warming, correlation)
        return new @ turn.T

    def visit_if_needed(which: Array, curves: Coefficients) -> Coefficients:
        return when((which == 0) | ~one_pass, lambda: visit(which, curves), curves)

    return lax.fori_loop(0, min(n_factors, 2), visit_if_needed, curves)
