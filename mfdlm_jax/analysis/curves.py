"""Loadings and fitted curves at any points, replicated data, and missing cells filled in."""

from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from mfdlm_jax.analysis.bands import band, check_probability
from mfdlm_jax.analysis.draws import States, chunks, generator_of, observe
from mfdlm_jax.blocks import checks
from mfdlm_jax.blocks.base import COEFFICIENTS, FACTORS
from mfdlm_jax.data import Curves, beside
from mfdlm_jax.data.calendar import show_time
from mfdlm_jax.data.cohort import years_of
from mfdlm_jax.data.components import representative
from mfdlm_jax.errors import InputError
from mfdlm_jax.model.composition import Bound
from mfdlm_jax.posterior import fitted
from mfdlm_jax.posterior.fitted import mean_curve_at
from mfdlm_jax.posterior.posterior import Posterior
from mfdlm_jax.runtime.memory import available_memory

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
    lengths = bound.model.noise.correlation_length(states)  # type: ignore[arg-type]
    shape = len(states[FACTORS]), len(bound.data.outcomes)
    return None if lengths is None else np.broadcast_to(np.asarray(lengths, float), shape)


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
    values = fit.basis(points) @ coefficients.to_numpy()
    curves = xr.DataArray(values, labels, (*coefficients.dims[:-2], "tau", "factor"), name="loadings")
    return curves.transpose("chain", "draw", "tau", ...)


def loadings(fit: Posterior, tau: Any = None) -> xr.DataArray:
    """Draws of the loading curves (chain, draw, tau, [outcome,] factor), at the data's points or at `tau`.

    Args:
        tau: Any points, in the data's unit.
    """
    return fit["loadings"] if tau is None else _evaluate(fit, fit[COEFFICIENTS], as_points(tau))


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
            known = f"{first} to {last}" if dim == "time" else fit[FACTORS][dim].to_numpy()[:10].tolist()
            raise InputError(f"The fit has no {dim} {wanted!r}. Choose from {known}.")
    return array


def _points(fit: Posterior, tau: Any, outcomes: xr.DataArray) -> np.ndarray:
    if tau is not None:
        return as_points(tau)
    own = [fit.data.tau[fit.data.outcomes.index(name)] for name in np.atleast_1d(outcomes)]
    return representative(np.unique(np.concatenate(own)), fit["loadings"].sizes["tau"])


def _count(fit: Posterior, draws: int | None, size: int) -> int:
    """How many draws to take, of `size` values each."""
    fit.require_draws()
    if draws is not None:
        checks.whole(draws, "draws", 1)
    chains = fit.posterior.sizes["chain"]
    count = int(np.clip(draws or DEFAULT_VALUES // size, chains, chains * fit.posterior.sizes["draw"]))
    check_room(count * size, "Ask for fewer draws, or select times, outcomes or points.")
    return count


def curves(
    fit: Posterior,
    tau: Any = None,
    *,
    time: Any = None,
    outcome: Any = None,
    series: Any = None,
    draws: int | None = None,
) -> xr.DataArray:
    """Draws of the fitted curves, without noise: (chain, draw, [series,] time, outcome, tau).

    Args:
        tau: Any points; by default those of the selected outcomes.
        time, outcome, series: Labels, lists or slices, as `xarray.DataArray.sel` takes them.
        draws: The most draws of all chains together, evenly spread. By default as many as fit in 256 MB.
    """
    labels = {"series": series, "time": time, "outcome": outcome}
    fit.require_draws()
    factors = _selected(fit, fit[FACTORS], labels)
    points = _points(fit, tau, factors["outcome"])
    count = _count(fit, draws, factors[0, 0].size // factors.sizes["factor"] * len(points))
    kept = representative(factors["draw"].to_numpy(), count // factors.sizes["chain"])
    coefficients = fit[COEFFICIENTS].sel(draw=kept)
    if "outcome" in coefficients.dims:
        coefficients = coefficients.sel(outcome=factors["outcome"].to_numpy())
    values = xr.dot(factors.sel(draw=kept), _evaluate(fit, coefficients, points), dim="factor", optimize=True)
    values["tau"] = tau_coordinate(fit.data, points)
    values = values.transpose(*factors.dims[:-1], "tau").rename("curves")
    places = _outcome_places(fit, factors["outcome"])
    pick = partial(fitted.select, draw=kept, time=factors["time"])
    added = [own for c in np.ravel(places) if (own := fitted.offsets(fit.groups, c, pick)) is not None]
    if added:
        each = [
            mean_curve_at(own, fit.data.tau[c], points)
            for own, c in zip(added, np.ravel(places), strict=True)
        ]
        dims = (*factors["outcome"].dims, *added[0].dims)
        values += xr.DataArray(np.reshape(each, (*places.shape, *each[0].shape)), dims=dims)
    return values.copy(data=_in_units(fit, values.to_numpy(), points, *_cells(fit, labels)[1:]))


def _cells(fit: Posterior, labels: dict[str, Any]) -> tuple[xr.DataArray, np.ndarray, np.ndarray, np.ndarray]:
    """The selected curves with their labels, and the series, step and outcome of each."""
    like = fit[FACTORS].isel(chain=0, draw=0, factor=0, drop=True)
    cells = _selected(fit, like.copy(data=np.arange(like.size).reshape(like.shape)), labels)
    shape = len(fit.data.values[0]), len(fit.data.time), len(fit.data.outcomes)
    series, step, outcome = np.unravel_index(cells.to_numpy(), shape)
    return cells, series, step, outcome


def _outcome_places(fit: Posterior, names: xr.DataArray) -> np.ndarray:
    return np.reshape([fit.data.outcomes.index(name) for name in np.ravel(names)], names.shape)


def _in_units(fit: Posterior, values: np.ndarray, tau: np.ndarray, *places: np.ndarray) -> np.ndarray:
    """Curves (..., tau) back from the fitted scale, given the series, step and outcome of each. Changes stay on it."""
    series, step, outcome = (np.expand_dims(place, -1) for place in places)
    if fit.transform.has_offset:
        values = values + fit.transform.offset(fit.data.time, series, step, outcome, tau)
    return values if fit.data.levels is not None else fit.transform.inverse(values, outcome, (series, step))


def predictive(
    fit: Posterior,
    seed: int = 0,
    *,
    tau: Any = None,
    time: Any = None,
    outcome: Any = None,
    series: Any = None,
    draws: int | None = None,
) -> xr.DataArray:
    """Posterior predictive draws: `curves` with new noise, and for counts the rates of new counts.

    Args:
        seed: The same seed gives the same noise.
        tau, time, outcome, series, draws: As in `curves`.
    """
    labels = {"series": series, "time": time, "outcome": outcome}
    fit.require_draws()
    random, bound = generator_of(seed), fit.bound
    shape = bound.problem.frame.shape[:3]
    cells, series, time, outcome = _cells(fit, labels)
    points = _points(fit, tau, cells["outcome"])
    (times, step), (grid, place) = (np.unique(part, return_inverse=True) for part in (time, points))
    states, chains, kept = fit.states(_count(fit, draws, cells.size * len(points)))
    values = np.empty((len(chains) * len(kept), *cells.shape, len(points)))
    shared = (
        bound.problem.frame,
        times,
        grid,
        bound.basis(grid),
        None,
        beside.weights_at(fit.data, times, grid),
    )
    size = shape[0] * len(times) * shape[2] * len(grid)
    for rows, (noisy, _) in chunks(observe, bound.model, random, states, *shared, size=size):
        values[rows] = noisy[:, series, step.reshape(cells.shape), outcome][..., place]
    values = _in_units(fit, values, points, series, time, outcome)
    if beside.EXPOSURES in fit.data.beside:
        exposures = beside.on_grid(fit.data.beside[beside.EXPOSURES], fit.data, points)
        values = beside.with_poisson_noise(values, exposures[series, time, outcome], random)
    return xr.DataArray(
        values.reshape(len(chains), len(kept), *values.shape[1:]),
        {"chain": chains, "draw": kept, **cells.coords, "tau": tau_coordinate(fit.data, points)},
        ("chain", "draw", *cells.dims, "tau"),
        name="curves",
    )


def cohort_effect(fit: Posterior) -> xr.DataArray:
    """The estimated effect of each year of `birth`, on the fitted scale, for a model with `cohort=True`."""
    if (cohorts := fit.transform.cohorts) is None:
        raise InputError("The fit has no cohort effect. Fit it with cohort=True (--cohort).")
    births = np.unique(years_of(fit.data.time)[:, None] - fit.data.grid)
    effect = cohorts.at(births[:, None], np.arange(len(fit.data.outcomes)), np.zeros(1))
    return xr.DataArray(effect, {"birth": births, "outcome": list(fit.data.outcomes)}, name="cohort_effect")


def fill_missing(
    fit: Posterior, *, probability: float = 0.95, draws: int = 1000, seed: int = 0
) -> xr.Dataset:
    """The data with each missing cell's predictive `mean`, `sd` and HPD interval, `lower` to `upper`.

    Cells that are `observed` keep their values. Points that an outcome never has stay NaN.

    Args:
        probability: Of the intervals.
        draws: About how many draws to use, evenly spread.
        seed: The same seed gives the same result.
    """
    check_probability(probability)
    random, bound, data = generator_of(seed), fit.bound, fit.data
    observed = data.to_xarray()
    grid = data.grid
    frame = bound.problem.frame
    values = observed.to_numpy().reshape(*frame.shape[:3], len(grid))
    missing = np.isnan(values) & np.array([np.isin(grid, tau) for tau in data.tau])
    filled = {"mean": values.copy(), "sd": 0 * np.abs(values), "lower": values.copy(), "upper": values.copy()}
    on_scale = fit.fitted_data.to_xarray().to_numpy().reshape(values.shape)
    size = values[:, 0].size
    times = np.flatnonzero(missing.any((0, 2, 3)))
    states = fit.states(_count(fit, draws, size))[0]
    count, lengths = len(states[FACTORS]), noise_lengths(bound, states)
    step = int(np.clip(DEFAULT_VALUES // (count * size), 1, frame.n_times))
    for start in range(0, len(times), step):
        part = times[start : start + step]
        steps = np.resize(part, step)
        shared = frame, steps, grid, bound.basis(grid), None, beside.weights_at(data, steps, grid)
        runs = chunks(observe, bound.model, random, states, *shared, size=step * size)
        noisy = np.concatenate([result[0][:, :, : len(part)] for _, result in runs])
        if lengths is not None:
            for s, t, c in np.argwhere(missing[:, part].any(3)):
                curve = on_scale[s, part[t], c]
                known = ~np.isnan(curve)
                errors = curve[known] - noisy[:, s, t, c, known]
                noisy[:, s, t, c] += spread_along(errors, known, grid, lengths[:, c])
        noisy = _in_units(
            fit, noisy, grid, *np.ix_(np.arange(frame.n_series), part, np.arange(frame.n_outcomes))
        )
        s, t, c, p = np.nonzero(missing[:, part])
        summary = band(xr.DataArray(noisy[:, s, t, c, p], dims=("draw", "cell")), probability)
        for name, array in filled.items():
            array[s, part[t], c, p] = summary[name].to_numpy()
    variables = {name: observed.copy(data=array.reshape(observed.shape)) for name, array in filled.items()}
    return xr.Dataset(variables | {"observed": observed.notnull()}, attrs={"probability": float(probability)})
