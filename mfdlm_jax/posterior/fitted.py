"""What a posterior makes of its own data, on the scale of the fit. None of this needs the model's code."""

import numpy as np
import xarray as xr

from mfdlm_jax.blocks.base import COEFFICIENTS, FACTORS, MEAN_CURVE
from mfdlm_jax.blocks.loadings.basis import Basis
from mfdlm_jax.data import Curves
from mfdlm_jax.data.components import representative

Groups = dict[str, xr.Dataset]

#: Averages are taken over about this many draws of each chain.
_DRAWS = 25


def _samples(groups: Groups, data: Curves) -> tuple[np.ndarray, np.ndarray]:
    """Coefficients (sample, outcome, basis, factor) and factors (sample, series, time, outcome, factor)."""
    factors = next(
        groups[name][FACTORS] for name in ("posterior", "paths") if FACTORS in groups.get(name, ())
    )
    draws = representative(factors["draw"].to_numpy(), _DRAWS)
    paths = factors.sel(draw=draws).to_numpy().astype(float)
    paths = paths.reshape(-1, len(data.values[0]), *paths.shape[-3:])
    coefficients = groups["posterior"][COEFFICIENTS].sel(draw=draws).to_numpy()
    coefficients = coefficients.reshape(len(paths), -1, *coefficients.shape[-2:])
    return np.broadcast_to(coefficients, (len(paths), len(data.outcomes), *coefficients.shape[2:])), paths


def mean_curve_at(draws: xr.DataArray, own: np.ndarray, tau: np.ndarray) -> np.ndarray:
    """Draws (..., tau) of one outcome's mean curve: linear between the points, and level beyond its `own`."""
    grid = draws["tau"].to_numpy()
    place = np.interp(np.clip(tau, own[0], own[-1]), grid, np.arange(len(grid)))
    left = np.minimum(place.astype(int), len(grid) - 2)
    values = draws.transpose(..., "tau").to_numpy()
    return values[..., left] + (place - left) * (values[..., left + 1] - values[..., left])


def residual_curves(groups: Groups, data: Curves, basis: Basis) -> list[np.ndarray]:
    """For each outcome, its values less the posterior mean of the fitted curves: (series, time, point)."""
    coefficients, factors = _samples(groups, data)
    fitted = np.einsum("nstck,ncbk->stcb", factors, coefficients, optimize=True) / len(factors)
    residuals = [data.values[c] - fitted[:, :, c] @ basis(tau).T for c, tau in enumerate(data.tau)]
    if MEAN_CURVE in groups["posterior"]:
        mean = groups["posterior"][MEAN_CURVE].mean(("chain", "draw"))
        residuals = [
            residuals[c] - mean_curve_at(mean.isel(outcome=c), tau, tau) for c, tau in enumerate(data.tau)
        ]
    return residuals


def factor_variances(groups: Groups, data: Curves, basis: Basis) -> np.ndarray:
    """(sample, outcome, factor): the variance over time that each factor adds to a cell, on average."""
    coefficients, factors = _samples(groups, data)
    squares = [((basis(tau) @ coefficients[:, c]) ** 2).mean(1) for c, tau in enumerate(data.tau)]
    return factors.var((1, 2)) * np.stack(squares, axis=1)
