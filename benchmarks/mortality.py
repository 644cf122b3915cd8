"""Forecasts of death rates: `python -m benchmarks.mortality [windows] [australia] [states] [scaling]`.

MFDLM_DATA names the folder that holds mortality/. The tables in docs/mortality.md are rewritten.
"""

import os
import runpy
import sys
import time
import warnings
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace
from multiprocessing import get_context
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
from scipy.special import gammaln, logsumexp, xlogy

import mfdlm_jax as mf
from benchmarks import demography
from benchmarks.tables import markdown, replace_section

ROOT = Path(__file__).parents[1]
EXAMPLE = runpy.run_path(str(ROOT / "models" / "mortality.py"))
DRAWS = 500


def _read(name: str, **options: object) -> mf.Curves:
    return mf.read_curves(Path(os.environ["MFDLM_DATA"]) / "mortality" / name, **options)


def _timed_fit(data: mf.Curves) -> tuple[mf.Fit, str]:
    began = time.perf_counter()
    fit = mf.fit(mf.auto(data), data, chains=2, draws="auto", progress=False)
    seconds = time.perf_counter() - began
    print(fit.diagnostics(), fit.verdict, sep="\n")
    return fit, (
        f"With `--draws auto` the fit took {seconds:.0f} s with compilation, for 2 chains of "
        f"{fit.settings.sweeps:,} sweeps.\n{fit.verdict.splitlines()[0]}"
    )


def _over_windows(data: mf.Curves, forecasts: dict[Any, np.ndarray]) -> tuple[float, float]:
    """The mean absolute error of life expectancy and its coverage, from draws of the rates after each last year."""
    rates, errors, covered = data.to_xarray().isel(outcome=0), [], []
    for last, draws in forecasts.items():
        future = rates.sel(time=slice(last + 1, last + 20))
        truth = EXAMPLE["life_expectancy"](future)
        drawn = EXAMPLE["life_expectancy"](future.expand_dims(draw=len(draws)).copy(data=draws))
        lower, median, upper = drawn.quantile([0.025, 0.5, 0.975], "draw")
        errors.append(abs(median - truth).mean())
        covered.append(((lower <= truth) & (truth <= upper)).mean())
    return float(np.mean(errors)), float(np.mean(covered))


def _window_rows(name: str, data: mf.Curves) -> list[list[str]]:
    pasts, model = {end: data.select(end - 19, end) for end in data.time[19:-20]}, EXAMPLE["model"]
    found = {}
    for label, own in {
        "`models/mortality.py`": model,
        "without its cohort effect": replace(model, cohort=False),
    }.items():
        fits = mf.fit_batch(own, list(pasts.values()), chains=2, draws="auto", progress=False).values()
        draws = [fit.forecast(20, draws=DRAWS)["curves"].to_numpy().reshape(DRAWS, 20, -1) for fit in fits]
        error, covered = _over_windows(data, dict(zip(pasts, draws, strict=True)))
        found[label] = error, f"{covered:.0%}", f"{sum(fit.converged for fit in fits)} of {len(fits)}"
    for label, method in {"Drift": demography.drift, "Lee-Carter": demography.lee_carter}.items():
        points = {end: np.exp(method(np.log(past.values[0][0]), 20))[None] for end, past in pasts.items()}
        found[label] = _over_windows(data, points)[0], "", ""
    return [
        [name * (not place), label, f"{error:.3f}", f"{error / found['Lee-Carter'][0]:.2f}", *rest]
        for place, (label, (error, *rest)) in enumerate(found.items())
    ]


def windows() -> str:
    """The test of Pascariu, Lenart and Canudas-Romo (2019), and the same on a second population."""
    england = _read("ew_male_rates.csv", columns=[str(age) for age in range(96)])
    logs = _read("us_states_log_rates.csv").select(1960, 2016, outcomes="New York male").to_xarray()
    york = mf.Curves.from_xarray(np.exp(logs.sel(tau=slice(0, 95))))
    rows = _window_rows("England and Wales", england) + _window_rows("New York", york)
    return markdown(["Men in", "Method", "Error, years", "Over Lee-Carter's", "Coverage", "Converged"], rows)


def _log_score(rates: np.ndarray, deaths: np.ndarray, exposures: np.ndarray) -> np.ndarray:
    """Of each cell, from draws of the rates."""
    expected = rates * exposures
    return logsumexp(xlogy(deaths, expected) - expected, 0) - np.log(len(rates)) - gammaln(deaths + 1)


def against_poisson_lee_carter(data: mf.Curves, last: int, horizon: int) -> str:
    past, random = data.select(end=last), np.random.default_rng(0)
    fit, remark = _timed_fit(past)
    exposures = data.beside["exposures"].to_xarray().fillna(0).to_numpy()[: len(past.time) + horizon]
    deaths = np.nan_to_num(data.to_xarray().to_numpy()[: len(exposures)]) * exposures
    draws = fit.forecast(horizon, draws=DRAWS)["curves"].to_numpy().reshape(DRAWS, horizon, *deaths.shape[1:])
    rows = []
    for at in np.argsort(exposures.sum((0, 2))):
        known, later = (
            (deaths[part, at], exposures[part, at]) for part in (slice(-horizon), slice(-horizon, None))
        )
        rival, seen = demography.poisson_lee_carter(*known, horizon, DRAWS, random), later[1] > 0
        scores = [_log_score(own, *later)[seen].mean() for own in (draws[:, :, at], rival)]
        # A randomised rank, since an interval of small counts holds more than it says.
        counts = random.poisson(draws[:, :, at] * later[1])
        rank = (
            counts + random.uniform(-0.5, 0.5, counts.shape)
            < later[0] + random.uniform(-0.5, 0.5, seen.shape)
        ).mean(0)
        held = [(abs(rank - 0.5) < 0.475)[seen & ages].mean() for ages in (data.grid < 40, data.grid >= 70)]
        rows.append([data.outcomes[at], *scores, scores[0] - scores[1], *held])
    rows.append(["All", *np.mean([row[1:] for row in rows], 0)])
    head = [
        "Outcome, smallest first",
        "Log score",
        "Poisson Lee-Carter",
        "Gain",
        "Covered, under 40",
        "From 70",
    ]
    texts = [[name, *(f"{x:.3f}" for x in row[:3]), *(f"{x:.0%}" for x in row[3:])] for name, *row in rows]
    return f"{markdown(head, texts)}\n\n{remark}"


def australia() -> str:
    data = _read("australia_states.csv", outcome_column=["state", "sex"], exposure_column="exposure")
    return against_poisson_lee_carter(data, 2009, 10)


def states() -> str:
    data = _read("us_states_log_rates.csv")
    past, truth = data.select(end=2009), data.select(2010, 2019).to_xarray().to_numpy()
    logs, (fit, remark) = past.to_xarray().to_numpy(), _timed_fit(past)
    alone = mf.MFDLM(
        mf.ShrunkLoadings(4), mf.RandomWalk(trend=mf.Drift()), fit.model.noise, mean=mf.MeanCurve()
    )
    each = {name: past.select(outcomes=name) for name in past.outcomes}
    separate = mf.fit_batch(alone, each, chains=2, warmup=100, draws=100, progress=False)
    forecasts = {
        "`--auto`: shared factors": fit.forecast(10, draws=200)["mean"].to_numpy(),
        "Separate fits": np.hstack([own.forecast(10, draws=200)["mean"] for own in separate.values()]),
        "Random walk with drift": demography.drift(logs, 10),
        "Li and Lee": demography.li_lee(logs, 10),
    }
    rows = [[name, f"{np.sqrt(np.nanmean((own - truth) ** 2)):.4f}"] for name, own in forecasts.items()]
    return f"{markdown(['Method', 'RMSE of log rates'], rows)}\n\n{remark}"


def _cost(n_outcomes: int) -> list[str]:
    import resource

    warnings.simplefilter("ignore", mf.ConvergenceWarning)

    random, tau = np.random.default_rng(0), np.linspace(0, 1, 30)
    factors = random.normal(size=(40, 1, 3)).cumsum(0) + 0.5 * random.normal(size=(40, n_outcomes, 3))
    values = factors @ np.cos(np.pi * np.outer(range(3), tau)) + 0.3 * random.normal(
        size=(40, n_outcomes, 30)
    )
    data = mf.Curves.from_xarray(xr.DataArray(values, {"tau": tau}, ("time", "outcome", "tau")))
    model, seconds = mf.MFDLM(mf.SplineLoadings(3), mf.SharedFactors(), mean=mf.MeanCurve()), []
    for thin in (1, 1, 11):
        began = time.perf_counter()
        mf.fit(model, data, chains=1, warmup=50, draws=20, thin=thin, progress=False)
        seconds.append(time.perf_counter() - began)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e3
    return [
        f"{n_outcomes:,}",
        f"{5 * (seconds[2] - seconds[1]):.1f}",
        f"{seconds[0] - seconds[1]:.0f}",
        f"{peak:.0f}",
    ]


def scaling() -> str:
    """Each size in a process of its own. A sweep is the difference of two runs, 200 sweeps apart."""
    with ProcessPoolExecutor(1, get_context("spawn"), max_tasks_per_child=1) as pool:
        rows = list(pool.map(_cost, (10, 100, 1000)))
    return markdown(["Outcomes", "Sweep, ms", "Compilation, s", "Peak memory, MB"], rows)


if __name__ == "__main__":
    if not os.environ.get("MFDLM_DATA"):
        sys.exit("Set MFDLM_DATA to the folder that holds mortality/.")
    warnings.simplefilter("ignore", mf.ConvergenceWarning)
    studies = {study.__name__: study for study in (windows, australia, states, scaling)}
    for name in sys.argv[1:] or studies:
        print(text := studies[name](), flush=True)
        replace_section(ROOT / "docs" / "mortality.md", name, text)
