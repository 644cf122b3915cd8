"""Rolling-origin backtests. Whatever makes a forecast is handed the data up to its origin and no more."""

import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from tqdm.auto import tqdm

from mfdlm_jax.analysis.curves import check_room
from mfdlm_jax.analysis.draws import generator_of
from mfdlm_jax.analysis.forecast import scores
from mfdlm_jax.analysis.forecast.baselines import BASELINES, FEWEST_ERRORS, Window, predict
from mfdlm_jax.analysis.forecast.forecaster import accumulates, simulate
from mfdlm_jax.analysis.forecast.recent import Recent
from mfdlm_jax.analysis.forecast.results import SCORES, Backtest, pooled
from mfdlm_jax.analysis.forecast.update import refreshed
from mfdlm_jax.api.batch.front import fit_batch
from mfdlm_jax.api.result import Fit
from mfdlm_jax.blocks import checks
from mfdlm_jax.blocks.base import Block
from mfdlm_jax.data import Curves, beside
from mfdlm_jax.data.calendar import show_time
from mfdlm_jax.data.transforms import Transform
from mfdlm_jax.errors import InputError, SamplingError
from mfdlm_jax.model.mfdlm import MFDLM
from mfdlm_jax.runtime.threads import single_threaded_lapack

#: A window has at least this many steps.
_SHORTEST = 10
#: The default number of origins. Where the data are too short for it, this share of them precedes the first.
_ORIGINS, _TRAINING_SHARE = 100, 2 / 3
#: Fits made, and so held in memory, at one time.
_FITS_AT_ONCE = 16
#: Every origin sweeps again over the steps before it, so a new step needs few sweeps of its own.
_SWEEPS_PER_STEP, _MOST_SWEEPS = 3, 10
#: A window of more cells than this pins the parameters, so that this many of their draws are enough to carry on.
_LARGE_WINDOW, _MOST_CARRIED = 25_000, 124
_FORECAST = ("mean", "median", "lower", "upper")
_KEYS = ["origin", "outcome", "horizon", "method"]
_EXAMPLE = "mf.MFDLM(loadings=mf.SplineLoadings(4))"

Chooser = Callable[[Curves], MFDLM]


def backtest(
    model: MFDLM | Chooser,
    data: Curves,
    *,
    horizons: int | Sequence[int] = 1,
    origins: int = _ORIGINS,
    every: int = 1,
    refit_every: int = 25,
    window: int | None = None,
    baselines: str | Sequence[str] | None = None,
    forecast_draws: int = 500,
    keep_forecasts: bool = False,
    against: Mapping[str, Curves] | None = None,
    progress: bool = True,
    **options: Any,
) -> Backtest:
    """Forecast from each of the latest origins, and score the model and some baselines on the same cells.

    After `diff()` the levels are scored. Future covariates count as known.

    Args:
        model: An `mf.MFDLM`, or a function such as `mf.auto` that makes one from the window of each refit.
        data: As in `mf.fit`.
        horizons: The numbers of steps ahead.
        origins, every: How many origins, and the steps between them. The last leaves room for the longest horizon.
            Data too short for the default of 100 get those in their last third.
        refit_every: The model is fitted at the first origin and every this many after it, and updated at the others.
        window: The steps that each fit sees; by default as many as lead up to the first origin.
        baselines: Some of "random-walk", "pca-ar", "nelson-siegel", "drift", "mean" and "lee-carter". By default the
            first two, the third if tau is in months or years, and the others for a model that `mf.auto` chose.
        forecast_draws: The futures simulated at each origin.
        keep_forecasts: Whether the result has every forecast of the model.
        against: Other people's point forecasts for the shortest horizon, by name: curves at the times that they
            forecast. Each is scored as one more method, at the origins for which it has every cell.
        progress: Whether to show bars, and the first choice of `mf.auto`.
        options: The settings of `mf.fit_batch`: chains, warmup, draws, seed, method, client, ... Where a model of
            `mf.auto` is refitted on windows of more than 25,000 cells, `draws` is "forecasts" by default.
    """
    if isinstance(model, Block | type) or not callable(model):
        checks.instance(model, "The first argument", MFDLM, f"{_EXAMPLE}, or the function mf.auto")
    if not isinstance(data, Curves):
        raise InputError(f"The data must be mf.Curves, not {type(data).__name__}. Use mf.read_curves.")
    steps = _horizons(horizons)
    names = None if baselines is None else _named_baselines(baselines, data)
    differenced = accumulates(data, None)
    checks.whole(refit_every, "refit_every (--refit-every)", 1)
    checks.whole(forecast_draws, "forecast_draws (--forecast-draws)", 2)
    ends, length = _plan(len(data.time), steps[-1], origins, every, window)
    size = len(data.values[0]) * steps[-1] * len(data.outcomes) * len(data.grid)
    check_room(forecast_draws * size, "Lower forecast_draws (--forecast-draws) or the horizons.")
    others = {name: _named_like(own, data, name) for name, own in (against or {}).items()}
    if taken := others.keys() & {"model", *BASELINES}:
        raise InputError(f"{taken.pop()!r} names a method of the backtest's own. Rename those forecasts.")
    rows: list[tuple] = []
    kept: list[pd.DataFrame] = []
    refits = {}
    diagnostics = {}
    models = _models(model, data, ends[::refit_every], length, progress)
    if names is None:
        names = _default_baselines(data, chosen=bool(models[ends[0]].reasons))
    large = length * sum(values[:, 0].size for values in data.values) > _LARGE_WINDOW
    if large and len(models) > 1 and models[ends[0]].reasons and options.get("draws") is None:
        options = options | {"draws": "forecasts"}
    fits = _fits(models, data, length, progress, options)
    for place, end in enumerate(tqdm(ends, unit=" origins", disable=not progress)):
        random = generator_of(options.get("seed", 0), end)
        if place % refit_every == 0:
            fit, seconds = next(fits)
            carried = min(forecast_draws, _MOST_CARRIED) if large else forecast_draws
            recent = Recent.of(fit, carried).resampled(carried)
            table = diagnostics[data.time[end - 1]] = fit.diagnostics()
            refits[data.time[end - 1]] = {
                "converged": fit.converged,
                "r_hat": table["r_hat"].max(),
                "ess_bulk": table["ess_bulk"].min(),
                "seconds": seconds,
                "verdict": fit.verdict,
                "stopped": fit.settings.stopped,
            }
        else:
            latest = _steps(data, end - every - len(recent.bound.data.time), end)
            recent = recent.followed_by(latest, random)
            whole = large and not any(np.isnan(values[:, -every:]).any() for values in latest.values)
            recent = refreshed(
                recent, random, None, min(_SWEEPS_PER_STEP * every, _MOST_SWEEPS), whole
            ).trimmed(length)
        past = _steps(data, end - length, end)
        future = _steps(data, end, end + steps[-1])
        for scored in _score(
            recent.resampled(forecast_draws), past, future, steps, names, others, differenced, random
        ):
            rows += scored.by_third()
            kept += [scored.table(data.series)] if keep_forecasts else []
    if not rows:
        raise InputError("Nothing is observed at the times forecast. Choose more origins, or other horizons.")
    orders = {
        "outcome": pd.CategoricalDtype(data.outcomes),
        "method": pd.CategoricalDtype(["model", *names, *others]),
    }
    thirds = pd.DataFrame(rows, columns=[*_KEYS, "third", "cells", *SCORES])
    return Backtest(
        scores=pooled(thirds, _KEYS, sort=False).reset_index().astype(orders),
        refits=pd.DataFrame.from_dict(refits, orient="index").rename_axis("origin"),
        thirds=thirds.astype(orders),
        diagnostics=pd.concat(diagnostics, names=["origin", "variable"]),
        forecasts=pd.concat(kept, ignore_index=True) if kept else None,
        every=every,
    )


def _named_like(forecasts: Curves, data: Curves, name: str) -> Curves:
    """Others' forecasts at the cells of the data's levels."""
    checks.instance(forecasts, "Each of against", Curves, 'mf.read_curves("theirs.csv")')
    levels = data.levels or data
    return replace(
        levels, values=beside.matched(forecasts, levels, f"forecasts {name!r}"), levels=None, beside={}
    )


def _horizons(horizons: Any) -> list[int]:
    steps = [horizons] if np.ndim(horizons) == 0 else list(horizons)
    for step in steps or [None]:
        checks.whole(step, "Each of horizons (--horizons)", 1)
    return sorted(set(map(int, steps)))


def _default_baselines(data: Curves, chosen: bool) -> list[str]:
    names = ["random-walk", "pca-ar"]
    if (data.tau_unit or "").lower().startswith(("month", "year")) and data.grid[0] >= 0:
        names.append("nelson-siegel")
    if chosen:
        names += ["drift", "mean", "lee-carter"]
    return names


def _named_baselines(baselines: str | Sequence[str], data: Curves) -> list[str]:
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
    if window is not None:
        checks.whole(window, "window (--window)", _SHORTEST)
    last = n_times - horizon
    first = last - every * (origins - 1)
    if origins == _ORIGINS and first < (window or horizon + FEWEST_ERRORS):
        training = window or max(_SHORTEST, int(_TRAINING_SHARE * n_times))
        origins = 1 + max(last - training, 0) // every
        first = last - every * (origins - 1)
    least = window or _SHORTEST
    if first < least:
        raise InputError(
            f"{origins} origins, a horizon of {horizon} and a window of {least} need "
            f"{n_times - first + least} time steps, and the data have {n_times}. "
            "Lower origins (--origins), every, window or the horizons."
        )
    return range(first, last + 1, every), window or first


def _steps(data: Curves, start: int, stop: int) -> Curves:
    return data._take(slice(start, stop), None, None)


def _models(
    model: MFDLM | Chooser, data: Curves, ends: range, length: int, progress: bool
) -> dict[int, MFDLM]:
    """The model of each refit, by the number of steps known at its origin."""
    models: dict[int, MFDLM] = {}
    for end in ends:
        own = model if isinstance(model, MFDLM) else model(_steps(data, end - length, end))
        checks.instance(own, "What the function in place of the model returns", MFDLM, _EXAMPLE)
        if own.regression is not None:
            own.covariates(_steps(data, end - length, len(data.time)))
        if progress and not models and own is not model and own.reasons:
            print(f"Chosen from the data up to {show_time(data.time[end - 1])}:\n{own.reasons}\n", flush=True)
        models[end] = own
    return models


def _fits(
    models: dict[int, MFDLM], data: Curves, length: int, progress: bool, options: dict
) -> Iterator[tuple[Fit, float]]:
    """Each fit and its seconds. The windows of one model are fitted together."""
    ends = list(models)
    size = _FITS_AT_ONCE if all(model is models[ends[0]] for model in models.values()) else 1
    for start in range(0, len(ends), size):
        windows = {
            show_time(data.time[end - 1]): _steps(data, end - length, end)
            for end in ends[start : start + size]
        }
        began = time.perf_counter()
        batch = fit_batch(models[ends[start]], windows, progress=progress, **options)
        seconds = (time.perf_counter() - began) / len(windows)
        for name, error in batch.errors.items():
            kind = InputError if isinstance(error, InputError) else SamplingError
            raise kind(f"The fit up to {name} failed. {error}")
        yield from ((fit, seconds) for fit in batch.values())


@single_threaded_lapack()
def _score_baseline(
    name: str, window: Window, horizon: int, observed: np.ndarray, transform: Transform, outcome: int
) -> scores.Scores:
    """The window is on the fitted scale, and the scores are in the user's units."""
    mean, sd = predict(name, window, horizon)
    if transform.name is None:
        return scores.of_normal(mean, sd, observed)
    return scores.of_transformed_normal(mean, sd, partial(transform.inverse, outcome=outcome), observed)


def _score(
    recent: Recent,
    past: Curves,
    future: Curves,
    horizons: list[int],
    baselines: list[str],
    others: dict[str, Curves],
    differenced: bool,
    random: np.random.Generator,
) -> Iterator["_Scored"]:
    """For each outcome and horizon. Only points that the window has seen are forecast."""
    origin = past.time[-1]
    n_factors = recent.bound.problem.frame.n_factors
    # On a scale that moves, the random walk would no longer be the last curve.
    transform = recent.bound.transform.without_offset()
    if transform.running is not None:
        transform = Transform.of("spikes", past)
    if past.levels is not None and future.levels is not None:
        past = past.levels
        future = _steps(replace(future.levels, levels=None), 1, len(future.time) + 1)
    known = [~np.isnan(values).all((0, 1)) for values in past.values]
    points = np.unique(np.concatenate([tau[seen] for tau, seen in zip(past.tau, known, strict=True)]))
    if not len(points):
        return
    curves = simulate(recent, future.time, points, differenced, None, random)[0]
    if beside.EXPOSURES in future.beside:
        curves = beside.with_poisson_noise(
            curves, beside.on_grid(future.beside[beside.EXPOSURES], future, points), random
        )
    fitted = transform.apply(past)
    for outcome, (name, seen) in enumerate(zip(past.outcomes, known, strict=True)):
        values = fitted.values[outcome][..., seen]
        window = Window(past.tau[outcome][seen], values, differenced, n_factors)
        thirds = 1 + 3 * np.flatnonzero(seen) // len(seen)
        for horizon in horizons:
            observed = future.values[outcome][:, horizon - 1, seen]
            draws = curves[:, :, horizon - 1, outcome, np.searchsorted(points, window.tau)]
            cells = ~np.isnan(observed + draws[0])
            methods = {"model": scores.of_draws(draws, observed)}
            for method in baselines:
                methods[method] = _score_baseline(method, window, horizon, observed, transform, outcome)
            for method, own in others.items() if horizon == horizons[0] else ():
                points_given = beside.look_up(own, name, future, window.tau)[:, horizon - 1]
                if not np.isnan(points_given[cells]).any():
                    methods[method] = scores.of_points(points_given, observed)
            yield _Scored(
                (origin, name, horizon),
                future.time[horizon - 1],
                window.tau,
                thirds,
                cells,
                methods,
            )


class _Scored(NamedTuple):
    """The forecasts of one origin, outcome and horizon. Arrays are (series, point), and `cells` are those scored."""

    key: tuple
    time: Any
    tau: np.ndarray
    thirds: np.ndarray
    cells: np.ndarray
    methods: dict[str, scores.Scores]

    def by_third(self) -> Iterator[tuple]:
        for third in np.unique(self.thirds[self.cells.any(0)]):
            inside = self.cells & (self.thirds == third)
            for method, parts in self.methods.items():
                yield (
                    *self.key,
                    method,
                    int(third),
                    int(inside.sum()),
                    *(part[inside].mean() for part in parts[: len(SCORES)]),
                )

    def table(self, labels: pd.Index | None) -> pd.DataFrame:
        """The model's forecasts."""
        (origin, outcome, step), own = self.key, self.methods["model"]
        series, point = np.nonzero(~np.isnan(own.mean))
        columns = {} if labels is None else {"series": labels[series]}
        columns |= {
            "outcome": outcome,
            "origin": origin,
            "step": step,
            "time": self.time,
            "tau": self.tau[point],
        }
        return pd.DataFrame(columns | {name: getattr(own, name)[series, point] for name in _FORECAST})
