"""Loadings and fitted curves at any points, replicated data, and missing cells filled in."""

from typing import Any

import numpy as np
import xarray as xr

from mfdlm_jax.analysis.bands import band, check_probability
from mfdlm_jax.analysis.draws import States, chunks, generator_of, observe
from mfdlm_jax.blocks import checks
from mfdlm_jax.blocks.noise.correlated import CorrelatedNoise
from mfdlm_jax.data import Curves
from mfdlm_jax.data.calendar import show_time
from mfdlm_jax.data.components import representative
from mfdlm_jax.errors import InputError
from mfdlm_jax.inference.driver.draws import available_memory
from mfdlm_jax.model.composition import Bound
from mfdlm_jax.posterior.posterior import Posterior

#: Unless a number of draws is asked for, a result has about this many values at most (256 MB).
DEFAULT_VALUES = 2**25


def as_points(tau: Any) -> np.ndarray:
    """The user's points as a vector, in their order."""
    try:
        points = np.atleast_1d(np.asarray(tau, float))
    except (TypeError, ValueError):
        points = np.zeros(0)
    if points.ndim != 1 or not points.size or not np.isfinite(points).all():
        raise InputError(f"tau must be one or more finite numbers, in the data's unit; got {tau!r}.")
    return points


def tau_coordinate(data: Curves, points: np.ndarray) -> xr.Variable:
    return xr.Variable("tau", points, {"units": data.tau_unit} if data.tau_unit else {})


def check_room(values: int, remedy: str) -> None:
    """Refuse a result that, with one working copy, would not fit in memory."""
    if 16 * values > (free := available_memory()):
        raise InputError(
            f"This needs {16 * values / 1e9:,.1f} GB of memory, and {free / 1e9:,.1f} GB are free. {remedy}"
        )


def noise_lengths(bound: Bound, states: States) -> np.ndarray | None:
    """The correlation length (draw, outcome) of noise that is correlated along tau."""
    noise = bound.model.noise
    if not isinstance(noise, CorrelatedNoise):
        return None
    lengths = np.asarray(states.get("noise_length", noise.length), float)
    return np.broadcast_to(lengths, (len(states["factors"]), len(bound.data.outcomes)))


def spread_along(errors: np.ndarray, known: np.ndarray, tau: np.ndarray, length: np.ndarray) -> np.ndarray:
    """The mean at all sorted `tau` of exponentially correlated noise, given `errors` (draw, known point).

    The noise is Markov along tau, so only the nearest known point on each side counts.
    """
    points = np.pad(tau[known], 1, constant_values=(-np.inf, np.inf))
    errors = np.pad(errors, [(0, 0), (1, 1)])
    after = np.searchsorted(points, tau)
    left, right = (np.exp(-np.abs(points[side] - tau) / length[:, None]) for side in (after - 1, after))
    weighted = left * (1 - right**2) * errors[:, after - 1] + right * (1 - left**2) * errors[:, after]
    return weighted / (1 - (left * right) ** 2)


def _evaluate(fit: Posterior, coefficients: xr.DataArray, points: np.ndarray) -> xr.DataArray:
    coefficients = coefficients.transpose(..., "basis", "factor")
    labels = {**coefficients.coords, "tau": tau_coordinate(fit.data, points)}
    values = fit._basis(points) @ coefficients.to_numpy()
    curves = xr.DataArray(values, labels, (*coefficients.dims[:-2], "tau", "factor"), name="loadings")
    return curves.transpose("chain", "draw", "tau", ...)


def loadings(fit: Posterior, tau: Any) -> xr.DataArray:
    """See `Fit.loadings`."""
    return fit["loadings"] if tau is None else _evaluate(fit, fit["loading_coefficients"], as_points(tau))


def _selected(fit: Posterior, array: xr.DataArray, labels: dict[str, Any]) -> xr.DataArray:
    for dim, wanted in labels.items():
        if wanted is None:
            continue
        if dim not in array.dims:
            raise InputError("These curves are a single series, so there is none to select.")
        try:
            array = array.sel({dim: list(wanted) if isinstance(wanted, tuple) else wanted})
            found = array.size > 0
        except (KeyError, TypeError, ValueError):
            found = False
        if not found:
            first, last = (show_time(time) for time in fit.data.time[[0, -1]])
            known = f"{first} to {last}" if dim == "time" else fit["factors"][dim].to_numpy()[:10].tolist()
            raise InputError(f"The fit has no {dim} {wanted!r}. Choose from {known}.")
    return array


def _points(fit: Posterior, tau: Any, outcomes: xr.DataArray) -> np.ndarray:
    if tau is not None:
        return as_points(tau)
    own = [fit.data.tau[fit.data.outcomes.index(name)] for name in np.atleast_1d(outcomes)]
    return representative(np.unique(np.concatenate(own)), fit["loadings"].sizes["tau"])


def _count(fit: Posterior, draws: int | None, size: int) -> int:
    """How many draws to take, of `size` values each."""
    fit._require_draws()
    if draws is not None:
        checks.whole(draws, "draws", 1)
    chains = fit.posterior.sizes["chain"]
    count = int(np.clip(draws or DEFAULT_VALUES // size, chains, chains * fit.posterior.sizes["draw"]))
    check_room(count * size, "Ask for fewer draws, or select times, outcomes or points.")
    return count


def curves(fit: Posterior, tau: Any, labels: dict[str, Any], draws: int | None) -> xr.DataArray:
    """See `Fit.curves`."""
    fit._require_draws()
    factors = _selected(fit, fit["factors"], labels)
    points = _points(fit, tau, factors["outcome"])
    count = _count(fit, draws, factors[0, 0].size // factors.sizes["factor"] * len(points))
    kept = representative(factors["draw"].to_numpy(), count // factors.sizes["chain"])
    coefficients = fit["loading_coefficients"].sel(draw=kept)
    if "outcome" in coefficients.dims:
        coefficients = coefficients.sel(outcome=factors["outcome"].to_numpy())
    values = xr.dot(factors.sel(draw=kept), _evaluate(fit, coefficients, points), dim="factor", optimize=True)
    values["tau"] = tau_coordinate(fit.data, points)
    return values.transpose(*factors.dims[:-1], "tau").rename("curves")


def predictive(
    fit: Posterior, seed: int, tau: Any, labels: dict[str, Any], draws: int | None
) -> xr.DataArray:
    """See `Fit.predictive`."""
    fit._require_draws()
    random, bound = generator_of(seed), fit._bound
    shape = bound.problem.frame.shape[:3]
    like = fit["factors"].isel(chain=0, draw=0, factor=0, drop=True)
    cells = _selected(fit, like.copy(data=np.arange(like.size).reshape(like.shape)), labels)
    series, time, outcome = np.unravel_index(cells.to_numpy(), shape)
    points = _points(fit, tau, cells["outcome"])
    (times, step), (grid, place) = (np.unique(part, return_inverse=True) for part in (time, points))
    states, chains, kept = fit._states(_count(fit, draws, cells.size * len(points)))
    values = np.empty((len(chains) * len(kept), *cells.shape, len(points)))
    shared = (bound.problem.frame, times, grid, bound.basis(grid))
    size = shape[0] * len(times) * shape[2] * len(grid)
    for rows, (noisy, _) in chunks(observe, bound.model, random, states, *shared, size=size):
        values[rows] = noisy[:, series, step.reshape(cells.shape), outcome][..., place]
    return xr.DataArray(
        values.reshape(len(chains), len(kept), *values.shape[1:]),
        {"chain": chains, "draw": kept, **cells.coords, "tau": tau_coordinate(fit.data, points)},
        ("chain", "draw", *cells.dims, "tau"),
        name="curves",
    )


def fill_missing(fit: Posterior, probability: float, draws: int, seed: int) -> xr.Dataset:
    """See `Fit.fill_missing`."""
    check_probability(probability)
    random, bound, data = generator_of(seed), fit._bound, fit.data
    observed = data.to_xarray()
    grid = data.grid
    frame = bound.problem.frame
    values = observed.to_numpy().reshape(*frame.shape[:3], len(grid))
    missing = np.isnan(values) & np.array([np.isin(grid, tau) for tau in data.tau])
    filled = {"mean": values.copy(), "sd": 0 * np.abs(values), "lower": values.copy(), "upper": values.copy()}
    size = values[:, 0].size
    times = np.flatnonzero(missing.any((0, 2, 3)))
    states = fit._states(_count(fit, draws, size))[0]
    count, lengths = len(states["factors"]), noise_lengths(bound, states)
    step = int(np.clip(DEFAULT_VALUES // (count * size), 1, frame.n_times))
    for start in range(0, len(times), step):
        part = times[start : start + step]
        shared = frame, np.resize(part, step), grid, bound.basis(grid)
        runs = chunks(observe, bound.model, random, states, *shared, size=step * size)
        noisy = np.concatenate([result[0][:, :, : len(part)] for _, result in runs])
        if lengths is not None:
            for s, t, c in np.argwhere(missing[:, part].any(3)):
                curve = values[s, part[t], c]
                known = ~np.isnan(curve)
                errors = curve[known] - noisy[:, s, t, c, known]
                noisy[:, s, t, c] += spread_along(errors, known, grid, lengths[:, c])
        s, t, c, p = np.nonzero(missing[:, part])
        summary = band(xr.DataArray(noisy[:, s, t, c, p], dims=("draw", "cell")), probability)
        for name, array in filled.items():
            array[s, part[t], c, p] = summary[name].to_numpy()
    variables = {name: observed.copy(data=array.reshape(observed.shape)) for name, array in filled.items()}
    return xr.Dataset(variables | {"observed": observed.notnull()}, attrs={"probability": float(probability)})
