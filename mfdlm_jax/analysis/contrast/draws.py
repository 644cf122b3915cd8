"""Draws of a contrast from draws of the curves and factors.

The paper's contrast averages the fitted curves of the trials at hand. To that is added an error for the choice
of trials or subjects. It is measured from whole fitted surfaces, so it keeps their dependence over time, frequency
and outcomes, whatever the model assumes. Shrinkage does no harm: the contrast is an average of the very surfaces
whose spread is measured. Their posterior spread is counted too, which errs on the safe side.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.special import erfc
from jaxtyping import Array, Float, PRNGKeyArray

from mfdlm_jax.analysis.contrast.averages import Averages
from mfdlm_jax.analysis.contrast.design import Average, Design

Surfaces = Float[Array, "unit time outcome point"]


class Form(NamedTuple):
    """What is fixed at compilation: the outcomes' positions, which of them are probits, and the variation."""

    outcomes: tuple[int, ...]
    probit: tuple[bool, ...]
    variation: str


def _by_stratum(values: Array, average: Average) -> Array:
    members = average.stratum == jnp.arange(len(average.weight))[:, None]
    return jnp.tensordot(members.astype(float), values, 1)


def stratum_means(values: Surfaces, average: Average) -> Array:
    """Zero for an empty stratum."""
    present = jnp.asarray(average.present, float)[..., None]
    return _by_stratum(present * values, average) / jnp.maximum(_by_stratum(present, average), 1)


def sampling_errors(key: PRNGKeyArray, values: Surfaces, average: Average, repeats: int) -> Surfaces:
    """Draws of the error of an average: its standard error times a field of t variates.

    A random direction among the units has, with each cell's residuals, the correlation of a test whose null
    hypothesis holds. That gives t statistics with the dependence of the data, each with a denominator of its own,
    which a bootstrap of few units lacks. The direction uses up one degree of freedom.
    """
    present = jnp.asarray(average.present, float)[..., None]
    weight = average.weight[..., None]
    count = _by_stratum(present, average)
    spare, size = jnp.maximum(count - 1, 0), jnp.maximum(count, 1)
    scale = weight / jnp.sqrt(size * jnp.maximum(spare, 1))
    residuals = present * (values - stratum_means(values, average)[average.stratum]) * scale[average.stratum]
    parts = _by_stratum(residuals**2, average)
    variance = parts.sum(0)

    direction = jax.random.normal(key, (repeats, len(values)))
    own = direction.T[:, None, None] * present
    length = ((own**2).sum(0) - (_by_stratum(own, average) ** 2 / size).sum(0)).transpose(2, 0, 1)[..., None]
    correlation = jnp.tensordot(direction, residuals, 1) / jnp.sqrt(length * variance)

    # (d - 1/2) log(1 + t^2 / d) is nearly a squared normal for any d, which carries t over to Welch's d.
    pooled = spare.sum(0) - 1
    welch = jnp.maximum(variance**2 / (parts**2 / jnp.maximum(spare, 1)).sum(0) - 1, 1)
    squared_normal = -(pooled - 0.5) * jnp.log1p(-jnp.minimum(correlation**2, 1 - 1e-15))
    t = jnp.sign(correlation) * jnp.sqrt(welch * jnp.expm1(squared_normal / (welch - 0.5)))

    # A stratum of one unit shows no spread, and is taken to vary like the others.
    shares = weight**2 / size
    variance *= shares.sum(0) / (shares * (spare > 0)).sum(0)
    return jnp.where(variance > 0, t * jnp.sqrt(variance), 0.0)


@partial(jax.jit, static_argnames=("form", "repeats"))
def contrast_draws(
    key: PRNGKeyArray,
    coefficients: Float[Array, "set basis factor"],
    factors: Float[Array, "series time outcome factor"],
    mean: Float[Array, "point outcome"] | None,
    basis: Float[Array, "point basis"],
    design: Design,
    averages: Averages,
    form: Form,
    repeats: int,
) -> Array:
    """(1 + repeats, time, outcome, point): the paper's contrast at one posterior draw, then with sampling errors."""
    curves = basis @ coefficients
    used = factors[design.rows].astype(float)
    fitted = [used[:, :, at] @ curves[at % len(curves)].T for at in form.outcomes]
    if mean is not None:
        fitted = [x + mean[None, None, :, at] for x, at in zip(fitted, form.outcomes, strict=True)]
    trials = jnp.stack(
        [erfc(-x / 2**0.5) / 2 if probit else x for x, probit in zip(fitted, form.probit, strict=True)],
        axis=2,
    )
    trials = averages(trials)
    means = stratum_means(trials, design.trials)
    contrast = (design.trials.weight[..., None] * means).sum(0)[None]
    contrast = jnp.where(design.defined(form.variation)[..., None], contrast, jnp.nan)
    if form.variation == "none":
        return contrast
    if form.variation == "trials":
        errors = sampling_errors(key, trials, design.trials, repeats)
    else:
        # The spread of the subjects' own contrasts already holds the variation of their trials.
        errors = sampling_errors(key, means[::2] - means[1::2], design.subjects, repeats)
    return jnp.concatenate([contrast, contrast + errors])
