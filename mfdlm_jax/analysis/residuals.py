"""Standardised residuals of the dynamics, and the probabilities of outliers (section 4.1.3 of the paper)."""

from collections.abc import Sequence
from numbers import Real

import jax.numpy as jnp
import numpy as np
import xarray as xr
from scipy.special import chdtri

from mfdlm_jax.analysis.draws import per_draw
from mfdlm_jax.blocks import checks
from mfdlm_jax.blocks.base import FACTORS, Params
from mfdlm_jax.errors import InputError
from mfdlm_jax.kernels.system import Factors, innovations, started
from mfdlm_jax.model import coordinates
from mfdlm_jax.model.composition import Model
from mfdlm_jax.model.problem import Problem
from mfdlm_jax.posterior.posterior import Posterior


def _standardised(model: Model, params: Params, problem: Problem) -> Factors:
    system = model.system(params, problem.frame)
    values = innovations(system, params[FACTORS]) * jnp.exp(-0.5 * system.log_variance)
    return jnp.where(started(problem.frame.n_times, system.order), values, jnp.nan)


def residuals(fit: Posterior, draws: int = 1000) -> xr.DataArray:
    """Draws of the factors' innovations over their standard deviations: independent N(0, 1) if the model holds.

    The first times of a series, which have no innovation, are NaN.

    Args:
        draws: About how many draws to use, evenly spread.
    """
    checks.whole(draws, "draws", 1)
    states, chains, kept = fit.states(draws)
    site = fit.layout[FACTORS]
    values = per_draw(_standardised, fit, states).reshape(len(chains), len(kept), *site.shape)
    leading = {"chain": chains, "draw": kept}
    return coordinates.to_dataset({"residuals": values}, {"residuals": site}, fit.bound, leading)["residuals"]


def outliers(
    fit: Posterior, level: float = 0.95, factors: Sequence[int] | None = None, draws: int = 1000
) -> xr.Dataset:
    """The probability that a squared residual passes the `level` quantile of its chi-squared law.

    `by_factor` has it for each of `factors` (all by default), and `aggregate` for the sum over them.

    Args:
        level: The quantile.
        factors: The numbers of the factors to look at.
        draws: About how many draws to use, evenly spread.
    """
    if not (isinstance(level, Real) and 0 < level < 1):
        raise InputError(f"level must lie strictly between 0 and 1, such as 0.95; got {level!r}.")
    known = fit.posterior["factor"].to_numpy().tolist()
    chosen = known if factors is None else list(dict.fromkeys(np.ravel(factors).tolist()))
    if not chosen or any(factor not in known for factor in chosen):
        raise InputError(f"factors must be some of the fit's factors {known}; got {factors!r}.")
    squares = residuals(fit, draws).sel(factor=chosen) ** 2

    def share_above(values: xr.DataArray, dof: int) -> xr.DataArray:
        return (values > chdtri(dof, 1 - level)).where(values.notnull()).mean(("chain", "draw"), skipna=False)

    return xr.Dataset(
        {
            "by_factor": share_above(squares, 1),
            "aggregate": share_above(squares.sum("factor", skipna=False), len(chosen)),
        },
        attrs={"level": level},
    )
