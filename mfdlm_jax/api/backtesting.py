"""Rolling-origin backtests. Whatever makes a forecast is handed the data up to its origin and no more."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from tqdm.auto import tqdm

from mfdlm_jax.analysis.curves import check_room
from mfdlm_jax.analysis.draws import generator_of
from mfdlm_jax.analysis.forecast import scores
from mfdlm_jax.analysis.forecast.baselines import BASELINES, Window, predict
from mfdlm_jax.analysis.forecast.forecaster import accumulates, simulate
from mfdlm_jax.analysis.forecast.recent import Recent
from mfdlm_jax.analysis.forecast.update import refreshed
from mfdlm_jax.api.batch import fit_batch
from mfdlm_jax.api.result import Fit
from mfdlm_jax.blocks import checks
from mfdlm_jax.data import Curves
from mfdlm_jax.data.calendar import show_time
from mfdlm_jax.errors import InputError, SamplingError
from mfdlm_jax.model.mfdlm import MFDLM

#: A window has at least this many steps more than the longest horizon.
_SHORTEST = 10
#: Fits made, and so held in memory, at one time.
_FITS_AT_ONCE = 16
#: Every origin sweeps again over the steps before it, so a new step needs few sweeps of its own.
_SWEEPS_PER_STEP, _MOST_SWEEPS = 3, 10
_KEYS = ["outcome", "horizon", "method"]


@dataclass(frozen=True, eq=False, repr=False)
class Backtest:
    """What `mf.backtest` returns.

    Attributes:
        scores: A row for each origin, outcome, horizon and method, with the number of `cells` scored and their mean
            `squared_error`, `crps` and `coverage`.
        refits: For each origin of a refit: whether it converged, and its worst R-hat and ESS.
    """

    scores: pd.DataFrame
    refits: pd.DataFrame

    def summary(self, by: str | Sequence[str] = ("outcome", "horizon")) -> pd.DataFrame:
        """RMSE, CRPS and the coverage of 95% intervals of each method, over all cells of each group."""
        keys = [by] if isinstance(by, str) else list(by)
        if not set(keys) <= {"origin", "outcome", "horizon"}:
            raise InputError(f"by takes some of 'origin', 'outcome' and 'horizon'; got {by!r}.")
        table, names = self.scores, ["squared_error", "crps", "coverage"]
        weighted = table.assign(**{name: table[name] * table["cells"] for name in names})
        groups = weighted.groupby([*keys, "method"], observed=True)
        means = groups[names].sum().div(groups["cells"].sum(), axis=0)
        means.insert(0, "rmse", np.sqrt(means.pop("squared_error")))
        return means.assign(origins=groups["origin"].nunique())

    def __repr__(self) -> str:
        table = self.summary().to_string(
            float_format="{:.4g}".format, formatters={"coverage": "{:.1%}".format}
        )
        first, last = (show_time(time) for time in self.scores["origin"].iloc[[0, -1]])
        converged = f"{self.refits['converged'].sum()} of {len(self.refits)} fits converged"
        return f"{table}\n\nOrigins from {first} to {last}; {converged}."


def backtest(
    model: MFDLM,
    data: Curves,
    *,
    horizons: int | Sequence[int] = 1,
    origins: int = 100,
    every: int = 1,
    refit_every: int = 25,
    window: int | None = None,
    baselines: str | Sequence[str] | None = None,
    forecast_draws: int = 500,
    progress: bool = True,
    **options: Any,
) -> Backtest:
    """Forecast from each of the latest origins, and score the model and some baselines on the same cells.

    After `diff()` the levels are scored. Future covariates count as known.

    Args:
        model, data: As in `mf.fit`.
        horizons: The numbers of steps ahead.
        origins, every: How many origins, and the steps between them. The last leaves room for the longest horizon.
        refit_every: The model is fitted at the first origin and every this many after it, and updated at the others.
        window: The steps that each fit sees; by default as many as lead up to the first origin.
        baselines: Some of "random-walk", "pca-ar" and "nelson-siegel". By default the first two, and the third if
            tau is in months or years.
        forecast_draws: The futures simulated at each origin.
        progress: Whether to show bars.
        options: The settings of `mf.fit_batch`: chains, warmup, draws, seed, method, client, ...
    """
    checks.instance(model, "The first argument", MFDLM, "mf.MFDLM(loadings=mf.SplineLoadings(4))")
    if not isinstance(data, Curves):
        raise InputError(f"The data must be mf.Curves, not {type(data).__name__}. Use mf.read_curves.")
    steps = _horizons(horizons)
    names = _baselines(baselines, data)
    differenced = accumulates(data, None)
    checks.whole(refit_every, "refit_every (--refit-every)", 1)
    checks.whole(forecast_draws, "forecast_draws (--forecast-draws)", 2)
    ends, length = _plan(len(data.time), steps[-1], origins, every, window)
    size = len(data.values[0]) * steps[-1] * len(data.outcomes) * len(data.grid)
    check_room(forecast_draws * size, "Lower forecast_draws (--forecast-draws) or the horizons.")
    if model.regression is not None:
        model.regression.design(data.time[ends[0] - length :])
    rows: list[tuple] = []
    refits = {}
    fits = _fits(model, data, ends[::refit_every], length, progress, options)
    for place, end in enumerate(tqdm(ends, unit=" origins", disable=not progress)):
        random = generator_of(options.get("seed", 0), end)
        if place % refit_every == 0:
            fit = next(fits)
            table = fit.diagnostics()
            recent = Recent.of(fit, forecast_draws).resampled(forecast_draws)
            refits[data.time[end - 1]] = fit.converged, table["r_hat"].max(), table["ess_bulk"].min()
        else:
            latest = _steps(data, end - every - len(recent.bound.data.time), end)
            recent = recent.continued(recent.bound.transform.apply(latest), random)
            recent = refreshed(recent, random, sweeps=min(_SWEEPS_PER_STEP * every, _MOST_SWEEPS)).trimmed()
        past = _steps(data, end - length, end)
        future = _steps(data, end, end + steps[-1])
        rows += _score(recent, past, future, steps, names, differenced, random)
    if not rows:
        raise InputError("Nothing is observed at the times forecast. Choose more origins, or other horizons.")
    table = pd.DataFrame(rows, columns=["origin", *_KEYS, "cells", "squared_error", "crps", "coverage"])
    orders = {"outcome": pd.CategoricalDtype(data.outcomes), "method": pd.CategoricalDtype(["model", *names])}
    diagnostics = pd.DataFrame.from_dict(refits, orient="index", columns=["converged", "r_hat", "ess_bulk"])
    return Backtest(table.astype(orders), diagnostics.rename_axis("origin"))


def _horizons(horizons: Any) -> list[int]:
    steps = [horizons] if np.ndim(horizons) == 0 else list(horizons)
    for step in steps or [None]:
        checks.whole(step, "Each of horizons (--horizons)", 1)
    return sorted(set(map(int, steps)))


def _baselines(baselines: str | Sequence[str] | None, data: Curves) -> list[str]:
    if baselines is None:
        maturities = (data.tau_unit or "").lower().startswith(("month", "year")) and data.grid[0] >= 0
        return [name for name in BASELINES if maturities or name != "nelson-siegel"]
    names = [baselines] if isinstance(baselines, str) else list(dict.fromkeys(baselines))
    for name in names:
        checks.one_of(name, "Each of baselines (--baselines)", BASELINES)
    if "nelson-siegel" in names and data.grid[0] < 0:
        raise InputError(f"nelson-siegel needs maturities, but tau reaches {data.grid[0]:g}. Leave it out.")
    return names


def _plan(n_times: int, horizon: int, origins: int, every: int, window: int | None) -> tuple[range, int]:
    """How many steps are known at each origin, and the length of a window."""
    checks.whole(origins, "origins (--origins)", 1)
    checks.whole(every, "every (--every)", 1)
    first = n_times - horizon - every * (origins - 1)
    least = horizon + _SHORTEST
    if window is not None:
        checks.whole(window, "window (--window)", least)
    if first < (window or least):
        raise InputError(
            f"{origins} origins, a horizon of {horizon} and a window of {window or least} need "
            f"{n_times - first + (window or least)} time steps, and the data have {n_times}. "
            "Lower origins (--origins), every, window or the horizons."
        )
    return range(first, n_times - horizon + 1, every), window or first


def _steps(data: Curves, start: int, stop: int) -> Curves:
    return data._take(slice(start, stop), None, None)


def _fits(
    model: MFDLM, data: Curves, ends: range, length: int, progress: bool, options: dict
) -> Iterator[Fit]:
    for start in range(0, len(ends), _FITS_AT_ONCE):
        windows = {
            show_time(data.time[end - 1]): _steps(data, end - length, end)
            for end in ends[start : start + _FITS_AT_ONCE]
        }
        batch = fit_batch(model, windows, progress=progress, **options)
        for name, error in batch.errors.items():
            kind = InputError if isinstance(error, InputError) else SamplingError
            raise kind(f"The fit up to {name} failed. {error}")
        yield from batch.values()


def _score(
    recent: Recent,
    past: Curves,
    future: Curves,
    horizons: list[int],
    baselines: list[str],
    differenced: bool,
    random: np.random.Generator,
) -> Iterator[tuple]:
    """Rows of scores. Only points that the window has seen are forecast."""
    origin = past.time[-1]
    n_factors = recent.bound.problem.frame.n_factors
    if past.levels is not None and future.levels is not None:
        past = past.levels
        future = _steps(replace(future.levels, levels=None), 1, len(future.time) + 1)
    known = [~np.isnan(values).all((0, 1)) for values in past.values]
    points = np.unique(np.concatenate([tau[seen] for tau, seen in zip(past.tau, known, strict=True)]))
    if not len(points):
        return
    curves = simulate(recent, future.time, points, differenced, None, random)[0]
    for outcome, (name, seen) in enumerate(zip(past.outcomes, known, strict=True)):
        window = Window(past.tau[outcome][seen], past.values[outcome][..., seen], differenced, n_factors)
        for horizon in horizons:
            observed = future.values[outcome][:, horizon - 1, seen]
            draws = curves[:, :, horizon - 1, outcome, np.searchsorted(points, window.tau)]
            cells = ~np.isnan(observed + draws[0])
            if not cells.any():
                continue
            methods = {"model": scores.of_draws(draws, observed)}
            methods |= {
                method: scores.of_normal(*predict(method, window, horizon), observed) for method in baselines
            }
            for method, parts in methods.items():
                yield origin, name, horizon, method, int(cells.sum()), *(part[cells].mean() for part in parts)
