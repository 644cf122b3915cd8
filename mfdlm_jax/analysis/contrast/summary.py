"""Contrasts between conditions or groups: their intervals and bands."""

import warnings

import jax
import numpy as np
import xarray as xr

from mfdlm_jax.analysis.bands import band, check_probability
from mfdlm_jax.analysis.contrast.definition import Contrast, make_plan
from mfdlm_jax.blocks import checks
from mfdlm_jax.blocks.base import MEAN_CURVE
from mfdlm_jax.data.components import representative
from mfdlm_jax.errors import ConvergenceWarning, InputError
from mfdlm_jax.inference.diagnostics import rhat_and_ess
from mfdlm_jax.kernels.generator import random_key
from mfdlm_jax.posterior.posterior import Posterior

#: After the fact, at most this many posterior draws are used, with at least this many sampling errors in all.
_DRAWS = 1000
_CELLS_WATCHED = 100
#: A band needs about this many draws outside it.
_LEAST_OUTSIDE = 5


def contrast(
    fit: Posterior, contrast: Contrast | str, probability: float = 0.95, seed: int = 0
) -> xr.Dataset:
    """An `mf.Contrast` from the stored draws, or one that was tracked while sampling, by its name.

    Returns, over (outcome, time, tau): `mean` and `sd`; the pointwise HPD interval `lower`, `upper`; and
    `simultaneous_lower`, `simultaneous_upper`, a band that holds for all outcomes, times and points at once.
    The attributes say which `variation` is included and which `question` that answers, and give the worst
    `r_hat` and `ess_bulk` of the contrast itself.

    Args:
        contrast: An `mf.Contrast`, or the name under which one was tracked.
        probability: Of the intervals and the band.
        seed: The same seed gives the same sampling errors.
    """
    check_probability(probability)
    draws = _from_draws(fit, contrast, seed) if isinstance(contrast, Contrast) else _tracked(fit, contrast)
    result = summarise(draws, probability)
    if fit.data.tau_unit and "tau" in result.dims:
        result["tau"].attrs["units"] = fit.data.tau_unit
    return result


def _tracked(fit: Posterior, name: str) -> xr.DataArray:
    tracked = {
        key.removeprefix("tracked_"): group
        for key, group in fit.groups.items()
        if key.startswith("tracked_") and "contrast" in group.attrs
    }
    if not isinstance(name, str) or name not in tracked:
        raise InputError(
            f"No contrast named {name!r} was tracked{f'; there are {list(tracked)}' if tracked else ''}. "
            "To compute one from the stored draws, pass mf.Contrast(first, second)."
        )
    return tracked[name]["value"].assign_attrs(tracked[name].attrs)


def _from_draws(fit: Posterior, contrast: Contrast, seed: int) -> xr.DataArray:
    fit.require_draws()
    checks.seed(seed)
    factors, grid = fit["factors"], fit.posterior["tau"].to_numpy()
    plan = make_plan(contrast, fit.data, grid)
    n_chains, n_draws = factors.shape[:2]
    kept = representative(np.arange(n_draws), max(_DRAWS // n_chains, 1))
    coefficients = fit["loading_coefficients"].sel(draw=factors["draw"]).to_numpy()
    coefficients = coefficients.reshape(n_chains, n_draws, -1, *coefficients.shape[-2:])
    paths = factors.to_numpy()
    means = fit[MEAN_CURVE].sel(draw=factors["draw"]).to_numpy() if MEAN_CURVE in fit else None
    basis = fit.basis(grid)
    repeats = -(-_DRAWS // (n_chains * len(kept)))
    with jax.enable_x64(True):
        keys = jax.random.split(random_key(seed), n_chains * len(kept))
        results = []
        for key, (chain, at) in zip(keys, np.ndindex(n_chains, len(kept)), strict=True):
            draw = chain, kept[at]
            values = {"loading_coefficients": coefficients[draw], "factors": paths[draw]}
            values |= {} if means is None else {MEAN_CURVE: means[draw]}
            results.append(np.asarray(plan.draws(key, values, basis, repeats)))
    return xr.DataArray(
        np.reshape(results, (n_chains, len(kept), *results[0].shape)),
        plan.coords,
        ("chain", "draw", "part", *plan.coords),
        attrs=plan.attrs,
    )


def summarise(draws: xr.DataArray, probability: float) -> xr.Dataset:
    """Bands from draws whose first `part` is the paper's contrast, and whose others have sampling errors added."""
    axes = ("outcome", *(str(dim) for dim in draws.dims[3:] if dim != "outcome"))
    values = draws.transpose("chain", "draw", "part", *axes).to_numpy()
    own, varied = values[:, :, :1], values[:, :, 1:]
    if max(own.size, varied.size) / own[0, 0].size * (1 - probability) < _LEAST_OUTSIDE - 1e-6:
        message = (
            f"Too few draws for a {100 * probability:g}% band: it will be too narrow. Sample more draws."
        )
        warnings.warn(message, ConvergenceWarning, stacklevel=3)
    # Errors are symmetric. With both signs of each, their heavy tails cannot move the mean.
    pooled = np.concatenate([varied, 2 * own - varied], axis=2) if varied.size else own
    sample = xr.DataArray(
        pooled.reshape(-1, *pooled.shape[3:]),
        {dim: draws[dim].to_numpy() for dim in axes},
        ("draw", *axes),
    )
    result = band(sample, probability)
    joint = band(sample, probability, simultaneous=axes)
    result = result.assign(simultaneous_lower=joint["lower"], simultaneous_upper=joint["upper"])
    cells = values[:, :, -1].reshape(*values.shape[:2], -1)
    rhat, ess = rhat_and_ess(cells[..., representative(np.arange(cells.shape[2]), _CELLS_WATCHED)])
    return result.assign_attrs(draws.attrs, r_hat=np.fmax.reduce(rhat), ess_bulk=np.fmin.reduce(ess))
