"""What a posterior makes of its own data, on the scale of the fit. None of this needs the model's code."""

from collections.abc import Callable
from functools import partial

import numpy as np
import pandas as pd
import xarray as xr

from mfdlm_jax.blocks.base import COEFFICIENTS, FACTORS, MEAN_CURVE, SAME_POINT
from mfdlm_jax.blocks.loadings.basis import Basis
from mfdlm_jax.data import Curves
from mfdlm_jax.data.beside import EXPOSURES, WEIGHTS, cells_of
from mfdlm_jax.data.components import representative

Groups = dict[str, xr.Dataset]

#: Averages are taken over about this many draws of each chain.
_DRAWS = 25
#: The mixing of fitted curves is watched at this many series, outcomes, times and points.
_SERIES, _OUTCOMES, _TIMES, _POINTS = 2, 4, 4, 4


def path_group(groups: Groups) -> xr.Dataset:
    """The group that holds the factors."""
    return next(groups[name] for name in ("posterior", "paths") if FACTORS in groups.get(name, ()))


def _samples(groups: Groups, data: Curves) -> tuple[np.ndarray, np.ndarray]:
    """Coefficients (sample, outcome, basis, factor) and factors (sample, series, time, outcome, factor)."""
    factors = path_group(groups)[FACTORS]
    draws = representative(factors["draw"].to_numpy(), _DRAWS)
    paths = factors.sel(draw=draws).to_numpy().astype(float)
    paths = paths.reshape(-1, len(data.values[0]), *paths.shape[-3:])
    coefficients = groups["posterior"][COEFFICIENTS].sel(draw=draws).to_numpy()
    coefficients = coefficients.reshape(len(paths), -1, *coefficients.shape[-2:])
    return np.broadcast_to(coefficients, (len(paths), len(data.outcomes), *coefficients.shape[2:])), paths


def mean_curve_at(draws: xr.DataArray, own: np.ndarray, tau: np.ndarray) -> np.ndarray:
    """Draws (..., tau) of one outcome's `offsets`: linear between the points, and level beyond its `own`."""
    grid = draws["tau"].to_numpy()
    place = np.interp(np.clip(tau, own[0], own[-1]), grid, np.arange(len(grid)))
    left = np.minimum(place.astype(int), len(grid) - 2)
    values = draws.transpose(..., "tau").to_numpy()
    return values[..., left] + (place - left) * (values[..., left + 1] - values[..., left])


def offsets(
    groups: Groups, outcome: int, pick: Callable[[xr.DataArray], xr.DataArray]
) -> xr.DataArray | None:
    """What is added to an outcome's loadings times factors: its mean curve, and covariates at the same point.

    `pick` selects or averages draws and times.
    """
    posterior = groups["posterior"].isel(outcome=outcome, drop=True, missing_dims="ignore")
    parts = [pick(posterior[MEAN_CURVE])] if MEAN_CURVE in posterior else []
    if SAME_POINT in posterior:
        parts.append(
            xr.dot(
                pick(posterior[SAME_POINT]), pick(groups["constant_data"]["covariate_curves"]), dim="curve"
            )
        )
    return (
        sum(parts[1:], parts[0]).transpose("chain", "draw", ..., "tau", missing_dims="ignore")
        if parts
        else None
    )


def select(variable: xr.DataArray, **labels: xr.DataArray | np.ndarray) -> xr.DataArray:
    """Along those of these axes that it has."""
    return variable.sel({dim: np.asarray(own) for dim, own in labels.items() if dim in variable.dims})


def _average(variable: xr.DataArray) -> xr.DataArray:
    return variable.mean([dim for dim in ("chain", "draw") if dim in variable.dims])


def residual_curves(groups: Groups, data: Curves, basis: Basis) -> list[np.ndarray]:
    """For each outcome, its values less the posterior mean of the fitted curves: (series, time, point)."""
    coefficients, factors = _samples(groups, data)
    fitted = np.einsum("nstck,ncbk->stcb", factors, coefficients, optimize=True) / len(factors)
    residuals = [data.values[c] - fitted[:, :, c] @ basis(tau).T for c, tau in enumerate(data.tau)]
    for c, tau in enumerate(data.tau):
        if (added := offsets(groups, c, _average)) is not None:
            residuals[c] -= mean_curve_at(added, tau, tau)
    return residuals


def known_spread(groups: Groups, data: Curves) -> list[np.ndarray]:
    """How many times the noise's sd each cell's residual should be, by its weight or by its Poisson variance."""
    if WEIGHTS in data.beside:
        return [weights**-0.5 for weights in cells_of(data.beside[WEIGHTS], data)]
    if EXPOSURES not in data.beside or "noise_sd" not in groups["posterior"]:
        return [np.ones(values.shape) for values in data.values]
    spread = []
    for c, (values, exposures) in enumerate(
        zip(data.values, cells_of(data.beside[EXPOSURES], data), strict=True)
    ):
        posterior, tau = groups["posterior"].isel(outcome=c), data.tau[c]
        sd = posterior["noise_sd"].median().to_numpy()
        if "noise_profile" in posterior:
            sd = mean_curve_at(_average(posterior["noise_profile"]), tau, tau)
        typical = np.exp(pd.DataFrame(values.reshape(-1, values.shape[2])).mean().to_numpy())
        spread.append(np.sqrt(1 + 1 / (np.maximum(typical * exposures, 2.0) * sd**2)))
    return spread


def factor_variances(groups: Groups, data: Curves, basis: Basis) -> np.ndarray:
    """(sample, outcome, factor): the variance over time that each factor adds to a cell, on average."""
    coefficients, factors = _samples(groups, data)
    squares = [((basis(tau) @ coefficients[:, c]) ** 2).mean(1) for c, tau in enumerate(data.tau)]
    return factors.var((1, 2)) * np.stack(squares, axis=1)


def _own_shares(factors: np.ndarray) -> np.ndarray:
    """(sample, outcome, factor): the share of each factor's variance that the larger ones do not explain."""
    paths = np.moveaxis(factors, 3, 1).reshape(len(factors), factors.shape[3], -1, factors.shape[4])
    paths = paths - paths.mean(2, keepdims=True)
    order = np.argsort(-paths.var(2).mean(0))[None]
    paths = np.take_along_axis(paths, order[:, :, None], 3)
    # The rows of zeros make R square, however short the series.
    triangle = np.linalg.qr(np.pad(paths, [(0, 0), (0, 0), (0, paths.shape[3]), (0, 0)]), mode="r")
    shares = np.diagonal(triangle, axis1=2, axis2=3) ** 2 / np.maximum((paths**2).sum(2), 1e-300)
    return np.take_along_axis(shares, np.argsort(order), 2)


def used_factors(groups: Groups, data: Curves, basis: Basis) -> np.ndarray:
    """Whether each factor adds more variance, to some outcome, than any curve could draw from noise alone.

    The first principal component of n curves of p points of pure noise of variance v adds v (n^-1/2 + p^-1/2)^2 to a
    cell: the upper edge of the Marchenko-Pastur law.
    """
    posterior = groups["posterior"]
    edges = []
    for c, residuals in enumerate(residual_curves(groups, data, basis)):
        points = np.isfinite(residuals).sum(2)
        points = points[points > 0]
        variance = np.nanmean(residuals**2)
        if data.beside.keys() & {EXPOSURES, WEIGHTS}:
            # A fit follows the precise cells.
            variance = 1 / np.mean(1 / np.maximum(np.nanmean(residuals**2, axis=(0, 1)), 1e-300))
        # Residuals understate the noise where there are nearly as many factors as points.
        if "noise_sd" in posterior and "outcome" in posterior["noise_sd"].dims and WEIGHTS not in data.beside:
            variance = max(variance, float(posterior["noise_sd"].isel(outcome=c).median()) ** 2)
        edges.append(variance * (len(points) ** -0.5 + points.mean() ** -0.5) ** 2)
    # One trend may be spread over several factors, and counts once.
    own = _own_shares(_samples(groups, data)[1])
    added = np.median(own * factor_variances(groups, data, basis), axis=0)
    return np.asarray((added > np.array(edges)[:, None]).any(0))


def fitted_cells(groups: Groups, data: Curves, basis: Basis) -> xr.DataArray:
    """Draws (chain, draw, cell) of the fitted curves at a few points of a few times, the last among them."""
    factors = path_group(groups)[FACTORS]
    counts = {"series": _SERIES, "time": _TIMES}
    spread = {
        dim: representative(np.arange(factors.sizes[dim]), counts[dim])
        for dim in counts
        if dim in factors.dims
    }
    factors = factors.isel(spread)
    posterior, draws = groups["posterior"], factors["draw"]
    cells = []
    for c in representative(np.arange(len(data.outcomes)), _OUTCOMES):
        tau = representative(data.tau[c], _POINTS)
        coefficients = posterior[COEFFICIENTS].isel(outcome=c, missing_dims="ignore").sel(draw=draws)
        loadings = basis(tau) @ coefficients.to_numpy()
        paths = factors.isel(outcome=c).to_numpy().reshape(*loadings.shape[:2], -1, loadings.shape[3])
        curves = paths @ loadings.swapaxes(2, 3)
        if (added := offsets(groups, c, partial(select, draw=draws, time=factors["time"]))) is not None:
            each = mean_curve_at(added, data.tau[c], tau).reshape(*curves.shape[:2], -1, len(tau))
            curves += np.tile(each, (curves.shape[2] // each.shape[2], 1))
        cells.append(curves.reshape(*curves.shape[:2], -1))
    return xr.DataArray(np.concatenate(cells, axis=2), dims=("chain", "draw", "cell"))
