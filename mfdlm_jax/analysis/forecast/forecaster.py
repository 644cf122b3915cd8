"""Forecasts: each posterior draw is continued through the model's own laws, and then observed with noise."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from mfdlm_jax.analysis.bands import check_probability
from mfdlm_jax.analysis.curves import as_points, check_room, noise_lengths, tau_coordinate
from mfdlm_jax.analysis.draws import chunks, generator_of, observe
from mfdlm_jax.analysis.forecast.fading import Fading
from mfdlm_jax.analysis.forecast.given import Given, conditioned, find_totals, match_totals, read_given
from mfdlm_jax.analysis.forecast.levels import find_anchors
from mfdlm_jax.analysis.forecast.recent import STALE, Recent, with_empty_steps
from mfdlm_jax.analysis.forecast.update import refreshed
from mfdlm_jax.blocks import checks
from mfdlm_jax.blocks.base import FACTORS
from mfdlm_jax.data import Curves, beside
from mfdlm_jax.data.calendar import show_time
from mfdlm_jax.data.transforms import Transform
from mfdlm_jax.errors import InputError
from mfdlm_jax.model import coordinates
from mfdlm_jax.posterior.posterior import Posterior

_LONGEST_HORIZON = 100_000
#: Logs are held within this many times the distance from their median to their 97.5% point: 5.9 sds, if normal.
_FENCE = 3.0


@dataclass(frozen=True, eq=False, repr=False)
class Forecaster:
    """A fit's parameters, with its paths brought up to the end of `data`. `Fit.update` returns one."""

    data: Curves
    _recent: Recent

    def __repr__(self) -> str:
        return f"<Forecaster of {', '.join(self.data.outcomes[:8])} after {show_time(self.data.time[-1])}>"

    def update(self, new: Curves, *, covariates: Any = None, seed: int = 0) -> "Forecaster":
        """Take in still later curves, as `Fit.update` does."""
        if not isinstance(new, Curves):
            raise InputError(f"The new data must be mf.Curves, not {type(new).__name__}. Use mf.read_curves.")
        data = _followed(self.data, new)
        # Each update has its own stream, or a series of them would repeat the same shocks.
        random = generator_of(seed, len(data.time))
        first = len(self.data.time) - len(self._recent.bound.data.time)
        recent = self._recent.with_covariates(covariates)
        recent = recent.followed_by(data._take(slice(first, len(data.time)), None, None), random)
        return Forecaster(data, refreshed(recent, random).trimmed())

    def forecast(
        self,
        horizon: int,
        *,
        tau: Any = None,
        levels: bool | None = None,
        given: Curves | pd.DataFrame | None = None,
        covariates: Any = None,
        exposures: Any = None,
        probability: float = 0.95,
        draws: int = 1000,
        seed: int = 0,
    ) -> xr.Dataset:
        """The steps after `data`, as `Fit.forecast` gives them."""
        checks.whole(horizon, "horizon (--horizon)", 1, _LONGEST_HORIZON)
        checks.whole(draws, "draws (--draws)", 1)
        check_probability(probability)
        data = self.data
        random = generator_of(seed)
        accumulate = accumulates(self.data, levels)
        points = data.grid if tau is None else as_points(tau)
        n_series, n_past, n_outcomes, n_factors = self._recent.bound.problem.frame.shape
        check_room(
            draws * n_series * n_outcomes * (horizon * len(points) + 2 * (n_past + horizon) * n_factors),
            "Ask for fewer draws (--draws), points (--at) or steps.",
        )
        times = data.future_times(horizon)
        recent = self._recent.with_covariates(covariates).resampled(draws)
        if recent.bound.model.regression is not None:
            recent.bound.model.regression.design(times)  # A covariate that is missing is named here.
        # Changes stay on the fitted scale.
        transform = recent.bound.transform if accumulate or data.levels is None else Transform()
        known = None if given is None else read_given(given, data, times, transform)
        curves, factors = simulate(recent, times, points, accumulate, known, random)
        if exposures is not None:
            curves = beside.with_poisson_noise(
                curves, _future_exposures(exposures, data, times, points), random
            )
        if tau is None:
            curves[..., ~np.array([np.isin(points, own) for own in data.tau])] = np.nan
        dataset = _labelled(recent, curves, factors, probability)
        return dataset.assign_coords(
            time=times.to_numpy(), step=("time", np.arange(1, horizon + 1)), tau=tau_coordinate(data, points)
        ).assign_attrs(
            probability=float(probability),
            quantity="levels" if accumulate or data.levels is None else "changes",
        )


def _future_exposures(given: Any, data: Curves, times: pd.Index, points: np.ndarray) -> np.ndarray:
    if beside.EXPOSURES not in data.beside:
        raise InputError("The fit is not of counts, so it takes no exposures. Leave them out.")
    values = tuple(np.zeros((len(own), len(times), own.shape[2])) for own in data.values)
    future = replace(data, values=values, time=times)
    future = beside.with_exposures(replace(future, beside={}), given)
    return beside.on_grid(future.beside[beside.EXPOSURES], future, points)


def accumulates(data: Curves, levels: bool | None) -> bool:
    """Whether the model's forecasts are changes that must be added up."""
    if levels not in (None, True, False):
        raise InputError(f"levels must be True, False or None; got {levels!r}.")
    if data.levels is None:
        if levels is not None and not levels:
            raise InputError(
                "The data are not differences, so the forecasts are of levels. Leave out levels (--changes)."
            )
        return False
    if data.levels.levels is not None and (levels or levels is None):
        raise InputError(
            "The data were differenced twice, and levels are rebuilt only once. Pass levels=False."
        )
    return levels is None or bool(levels)


def _followed(data: Curves, new: Curves) -> Curves:
    """`data` and then `new`, which may be levels where the data are changes, and may lack some outcomes."""
    if data.levels is not None and new.levels is None:
        return _followed(data.levels, new).diff()
    if unknown := set(new.outcomes) - set(data.outcomes):
        raise InputError(
            f"The new curves have the outcomes {sorted(unknown)}, but the fit has {list(data.outcomes)}. "
            "Use those names (NAME=FILE on the command line)."
        )
    return data.append(_with_outcomes(new, data))


def _with_outcomes(new: Curves, like: Curves) -> Curves:
    absent = [
        (name, tau) for name, tau in zip(like.outcomes, like.tau, strict=True) if name not in new.outcomes
    ]
    return replace(
        new,
        outcomes=new.outcomes + tuple(name for name, _ in absent),
        tau=new.tau + tuple(tau for _, tau in absent),
        values=new.values + tuple(np.full((*new.values[0].shape[:2], len(tau)), np.nan) for _, tau in absent),
        levels=None if new.levels is None else _with_outcomes(new.levels, like),
    )


def simulate(
    recent: Recent,
    times: pd.Index,
    wanted: np.ndarray,
    accumulate: bool,
    given: Given | None,
    random: np.random.Generator,
) -> tuple[np.ndarray, np.ndarray]:
    """A future for each draw: curves (draw, series, time, outcome, point) at the points `wanted`, and factors.

    Levels are in the user's units, and changes on the fitted scale.
    """
    data, transform = recent.bound.data, recent.bound.transform
    points = np.union1d(wanted, [] if given is None else given.tau)
    if transform.carry_over or (transform.running and len(times) > 1):
        points = np.union1d(points, data.grid)
    shape = (len(data.values[0]), len(data.outcomes), len(points))
    anchors = find_anchors(data.levels, points) if accumulate and data.levels is not None else None
    totals = {} if given is None else find_totals(given, points, shape, None if given.changes else anchors)
    recent = conditioned(recent, totals, points, times, random) if totals else recent
    n_known = len(recent.bound.data.time)
    recent = recent.continued(with_empty_steps(data, times), random)
    # The steps since a missing last value are simulated too; rounding their number up saves compilations.
    n_past = 0 if anchors is None else -(-int(anchors.age.max()) // STALE) * STALE
    if recent.bound.model.noise.persists:
        complete = not any(np.isnan(values[:, -1]).any() for values in data.values)
        n_past = max(n_past + 1, 1 if complete else STALE + 1)
    n_past = min(max(n_past, bool(transform.carry_over)), len(data.time))
    model, _, basis, problem, *_ = recent.bound
    steps = np.arange(len(data.time) - n_past, problem.frame.n_times)
    lengths = noise_lengths(recent.bound, recent.states)
    curves = np.empty((recent.count, shape[0], len(times), shape[1], len(points)))
    last = np.empty_like(curves[:, :, 0])
    known = _cells(recent.bound.data, steps, points) if model.noise.persists else None
    if known is not None:
        for (_, step), total in totals.items():
            known[:, n_past + step] = np.where(np.isnan(total), known[:, n_past + step], total)
    shared = (
        problem.frame,
        steps,
        points,
        basis(points),
        known,
        beside.weights_at(recent.bound.data, steps, points),
    )
    size = len(steps) * int(np.prod(shape))
    fading = Fading.of(recent, n_known, random)
    for rows, (noisy, scale) in chunks(observe, model, random, recent.states, *shared, size=size):
        if fading is not None:
            noisy = noisy - fading.lost(rows, steps, basis(points))
        if totals:
            noisy = noisy.copy()
            match_totals(noisy, scale, n_past, totals, points, None if lengths is None else lengths[rows])
        curves[rows] = noisy[:, :, n_past:] if anchors is None else anchors.accumulate(noisy, n_past)
        last[rows] = noisy[:, :, n_past - 1]
    own = np.array([np.isin(points, tau) for tau in data.tau])
    if transform.carry_over is not None:
        seen = _cells(data, steps[n_past - 1 : n_past], points)[:, 0]
        curves = transform.carry_over.ahead(np.where(np.isnan(seen), last, seen), curves, points, own)
    else:
        curves += transform.offset(times, *np.ix_(*map(np.arange, curves.shape[1:4]), points))
    if accumulate or data.levels is None:
        curves = transform.inverse_ahead(_fenced(curves) if transform.name == "log" else curves, own)
    if not np.array_equal(points, wanted):
        curves = curves[..., np.searchsorted(points, wanted)]
    return curves, recent.states[FACTORS][:, :, len(data.time) :].copy()


def _fenced(logs: np.ndarray) -> np.ndarray:
    """The exponential of a heavy tail has no mean, and one future far out in it would make the average of all."""
    median, upper = np.quantile(logs, [0.5, 0.975], axis=0, method="weibull")
    return np.minimum(logs, median + _FENCE * (upper - median))


def _cells(data: Curves, steps: np.ndarray, points: np.ndarray) -> np.ndarray:
    """The values (series, step, outcome, point), and NaN where there are none."""
    cells = np.full((len(data.values[0]), len(steps), len(data.outcomes), len(points)), np.nan)
    for outcome, (tau, values) in enumerate(zip(data.tau, data.values, strict=True)):
        _, there, own = np.intersect1d(points, tau, return_indices=True)
        cells[:, :, outcome, there] = values[:, steps][..., own]
    return cells


def central_interval(draws: np.ndarray, probability: float) -> np.ndarray:
    """Equal tails along the first axis, at the ranks p (n + 1) between which a new draw falls with this chance."""
    return np.quantile(draws, [(1 - probability) / 2, (1 + probability) / 2], axis=0, method="weibull")


def _labelled(recent: Recent, curves: np.ndarray, factors: np.ndarray, probability: float) -> xr.Dataset:
    dims = ("series", "time", "outcome")
    leading = (len(recent.chains), recent.count // len(recent.chains))
    summaries = (
        curves.mean(0),
        curves.std(0, ddof=int(len(curves) > 1)),
        *central_interval(curves, probability),
    )
    variables: dict[str, Any] = {
        name: ((*dims, "tau"), value)
        for name, value in zip(("mean", "sd", "lower", "upper"), summaries, strict=True)
    }
    variables["median"] = ((*dims, "tau"), np.median(curves, axis=0))
    for name, last, value in (("curves", "tau", curves), ("factors", "factor", factors)):
        variables[name] = (("chain", "draw", *dims, last), value.reshape(*leading, *value.shape[1:]))
    labels = coordinates.axis_labels(recent.bound)
    coords = {name: labels[name] for name in ("series", "outcome", "factor") if name in labels}
    dataset = xr.Dataset(variables, coords | {"chain": recent.chains, "draw": np.arange(leading[1])})
    return dataset if "series" in labels else dataset.isel(series=0)


def forecast(
    fit: Posterior,
    horizon: int,
    *,
    tau: Any = None,
    levels: bool | None = None,
    given: Curves | pd.DataFrame | None = None,
    covariates: Any = None,
    exposures: Any = None,
    probability: float = 0.95,
    draws: int = 1000,
    seed: int = 0,
) -> xr.Dataset:
    """The predictive distribution of the next `horizon` curves, noise included.

    Returns `mean`, `median`, `sd` and the central interval `lower` to `upper`, ([series,] time, outcome, tau), and
    draws of `curves` and `factors`. After `diff()` the factors are those of the changes.

    Args:
        horizon: The number of steps.
        tau: Points for all outcomes. By default each has its own, and is NaN at the others.
        levels: After `diff()`, forecasts are of levels unless this is False.
        given: Future cells to condition on, in the same terms as the forecast: `Curves`, or a table with the
            columns [series,] outcome, time, tau and value.
        covariates: Rows or curves for the future times, where the regression's own table lacks them or to replace them.
        exposures: For counts, those of the future cells, as in `Curves.with_exposures`. The rates then have the
            Poisson noise of counts too.
        draws: How many futures to simulate. Posterior draws are thinned or repeated to that number.
        probability: Of the interval.
        seed: The same seed gives the same futures.

    >>> fit.forecast(4)["mean"].dims
    ('time', 'outcome', 'tau')
    """
    checks.whole(draws, "draws (--draws)", 1)
    options = {"tau": tau, "levels": levels, "given": given, "covariates": covariates, "exposures": exposures}
    start = Forecaster(fit.data, Recent.of(fit, draws))
    return start.forecast(horizon, **options, probability=probability, draws=draws, seed=seed)


def update(
    fit: Posterior, new: Curves, *, covariates: Any = None, draws: int = 1000, seed: int = 0
) -> "Forecaster":
    """Take in later curves without a refit. The result has `forecast` and `update`; this fit is unchanged.

    Factors, volatilities, regimes and time-varying coefficients respond, while parameters keep their draws.
    After `diff()`, `new` may be the new levels.

    Args:
        new: The later curves.
        covariates: Rows for their times, where the regression's own table lacks them.
        draws: How many posterior draws to carry on.
        seed: The same seed gives the same result.
    """
    checks.whole(draws, "draws (--draws)", 1)
    start = Forecaster(fit.data, Recent.of(fit, draws).resampled(draws))
    return start.update(new, covariates=covariates, seed=seed)
