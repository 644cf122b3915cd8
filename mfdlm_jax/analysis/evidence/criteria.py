"""Information criteria: the paper's DIC, and leave-one-curve-out cross-validation."""

import warnings
from typing import Any

import jax.numpy as jnp
import numpy as np
import pandas as pd
import xarray as xr
from jaxtyping import Array

from mfdlm_jax.analysis.draws import per_draw
from mfdlm_jax.analysis.evidence import pointwise
from mfdlm_jax.blocks.base import COEFFICIENTS, FACTORS, Params
from mfdlm_jax.errors import InputError
from mfdlm_jax.inference.diagnostics import rhat_and_ess
from mfdlm_jax.model import coordinates
from mfdlm_jax.model.composition import Model
from mfdlm_jax.model.problem import Problem
from mfdlm_jax.posterior.posterior import Posterior

#: Above this Pareto shape, importance sampling cannot stand in for leaving a curve out.
WORST_SHAPE = 0.7
_FEWEST_LOO_DRAWS = 50
#: A log density that varies less than this over the draws needs no reweighting.
_CONSTANT = 1e-7
_BLOCK = 64


def _mean_curves(fit: Posterior) -> np.ndarray:
    """The posterior mean of loadings @ factors, as coefficients (series, time, outcome, basis)."""
    factors, layout = fit[FACTORS], fit.layout
    coefficients = fit[COEFFICIENTS].sel(draw=factors["draw"])
    total = np.zeros(())
    for start in range(0, factors.sizes["draw"], _BLOCK):
        block = {"draw": slice(start, start + _BLOCK)}
        paths = coordinates.to_array(factors[block], layout[FACTORS], 2).astype(float)
        curves = coordinates.to_array(coefficients[block], layout[COEFFICIENTS], 2)
        curves = np.broadcast_to(curves, (*curves.shape[:2], paths.shape[4], *curves.shape[3:]))
        total = total + np.einsum("hdstck,hdcbk->stcb", paths, curves, optimize=True)
    return total / (factors.sizes["chain"] * factors.sizes["draw"])


def _deviance(model: Model, point: tuple[Params, Array], problem: Problem) -> Array:
    if model.counts is not None:
        return -2 * model.log_likelihood(point[0], problem)
    noise = model.noise.replay(point[0], problem.frame)
    basis = jnp.eye(problem.frame.domain.n_basis)[None]
    return -2 * model.noise.log_likelihood(noise, model.centred(point[0], problem), basis, point[1]).sum()


def dic(fit: Posterior) -> pd.Series:
    """The deviance information criterion given the factors, as in the paper. Lower is better.

    The result has `dic`, its `mc_error`, the `mean_deviance` and the `effective_parameters`: the mean deviance
    less the deviance at the posterior means of the fitted curves and of the noise's parameters.
    """
    fit.require_draws()
    deviances = -2 * fit.sample_stats["total_log_likelihood"].to_numpy()
    noise = {
        name: coordinates.to_array(fit[name], site, 2).mean((0, 1), dtype=float)[None]
        for name, site in fit.layout.items()
        if site.latent and site.owner in ("noise", "mean", "counts", "same_point")
    }
    # The product of the means of loadings and factors would depend on how far the curves turn between draws.
    effective = deviances.mean() - per_draw(_deviance, fit, (noise, _mean_curves(fit)[None]))[0]
    return pd.Series(
        {
            "dic": deviances.mean() + effective,
            "mc_error": 2 * deviances.std() / np.sqrt(rhat_and_ess(deviances[..., None])[1][0]),
            "mean_deviance": deviances.mean(),
            "effective_parameters": effective,
        }
    )


def _smoothed_importance_sampling(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """ArviZ's PSIS-LOO of log densities (chain, draw, curve): each curve's elpd and Pareto shape."""
    efficiency = np.nan_to_num(np.median(rhat_and_ess(values)[1]) / values[..., 0].size, nan=1.0)
    group = xr.Dataset({"curves": (("chain", "draw", "curve"), values)})
    group = group.assign_coords({dim: np.arange(size) for dim, size in group.sizes.items()})
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # The shapes are reported in the result.
        import arviz

        old = arviz.__version__.startswith("0.")
        groups: dict[str, Any] = {"posterior": group, "log_likelihood": group}
        tree = arviz.InferenceData(**groups) if old else xr.DataTree.from_dict(groups)
        result = arviz.loo(tree, pointwise=True, reff=min(float(efficiency), 1.0))
    return np.asarray(result.loo_i if old else result.elpd_i), np.asarray(result.pareto_k)


def loo(fit: Posterior, draws: int = 1000) -> xr.Dataset:
    """How well each curve is predicted from all others, with the factors integrated out: ArviZ's PSIS-LOO.

    The result has the total `elpd` (higher is better), its `se`, the `effective_parameters` and the number of
    `unreliable_curves`, whose `pareto_k` is above 0.7; each curve's `elpd_curve`; and the `log_likelihood` of each
    curve given the others at each draw.

    Args:
        draws: About how many draws to use, evenly spread.
    """
    densities = pointwise.log_likelihood(fit, draws)
    values = densities.to_numpy().reshape(*densities.shape[:2], -1)
    elpd, top = values.mean((0, 1)), values.max((0, 1))
    shape = np.where(np.isnan(elpd), np.nan, 0.0)
    varies = np.ptp(values, axis=(0, 1)) > _CONSTANT
    if values[..., 0].size < _FEWEST_LOO_DRAWS:
        raise InputError(
            f"Leave-one-out needs at least {_FEWEST_LOO_DRAWS} draws, and has {values[..., 0].size}. "
            "Take more (draws, --draws)."
        )
    if varies.any():
        elpd[varies], shape[varies] = _smoothed_importance_sampling(values[..., varies])
    within = top + np.log(np.exp(values - top).mean((0, 1)))
    curves = densities.dims[2:]
    return xr.Dataset(
        {
            "elpd": np.nansum(elpd),
            "se": standard_error(elpd),
            "effective_parameters": np.nansum(within - elpd),
            "unreliable_curves": (shape > WORST_SHAPE).sum(),
            "elpd_curve": (curves, elpd.reshape(densities.shape[2:])),
            "pareto_k": (curves, shape.reshape(densities.shape[2:])),
            "log_likelihood": densities,
        }
    )


def standard_error(terms: np.ndarray) -> float:
    """Of a sum over curves, taken as independent. Empty curves are NaN."""
    return float(np.sqrt((~np.isnan(terms)).sum() * np.nanvar(terms)))
