"""Backtests of the example models on the real data, as the tables of docs/forecasts.md.

    MFDLM_DATA=FOLDER python -m benchmarks.backtests [yields] [electricity]

Refits are few, so that the study takes minutes.
"""

import os
import sys
import time
from pathlib import Path

import pandas as pd

import mfdlm_jax as mf
from mfdlm_jax.api.backtesting import Backtest
from mfdlm_jax.cli.modelling import read_model

MODELS = Path(__file__).parents[1] / "models"
SETTINGS = {"chains": 2, "warmup": 500, "draws": 1500, "forecast_draws": 200, "progress": False}


def yields(folder: Path) -> tuple[Backtest, float]:
    """Two years of weekly origins and a fit a year, scored in basis points."""
    data = mf.read_curves([folder / "yields" / f"{name}.csv" for name in ("fed", "boe", "ecb", "boc")]).diff()
    plan = {"horizons": (1, 4), "origins": 100, "refit_every": 50}
    baselines = ("random-walk", "pca-ar", "nelson-siegel")
    return mf.backtest(
        read_model(MODELS / "yield_curves.py"), data, baselines=baselines, **plan, **SETTINGS
    ), 100.0


def electricity(folder: Path) -> tuple[Backtest, float]:
    """Every third day of a year, which visits every weekday and season, and a fit a quarter."""
    model = read_model(MODELS / "electricity.py", mf.read_covariates(folder / "electricity" / "holidays.csv"))
    data = mf.read_curves(folder / "electricity" / "demand.csv")
    return mf.backtest(model, data, origins=120, every=3, refit_every=30, **SETTINGS), 1.0


def markdown(summary: pd.DataFrame, unit: float) -> str:
    """A column for each method, whose cells are RMSE / CRPS / coverage."""
    text = [
        f"{unit * row.rmse:.1f} / {unit * row.crps:.2f} / {row.coverage:.1%}" for row in summary.itertuples()
    ]
    table = pd.Series(text, summary.index).unstack("method").rename(columns=str).reset_index()
    rows = [table.columns, ["---"] * table.shape[1], *table.to_numpy()]
    return "\n".join(f"| {' | '.join(map(str, row))} |" for row in rows)


def main(names: list[str]) -> None:
    studies = {"yields": yields, "electricity": electricity}
    if not os.environ.get("MFDLM_DATA") or not set(names) <= studies.keys():
        sys.exit(__doc__)
    for name in names or studies:
        start = time.process_time()
        result, unit = studies[name](Path(os.environ["MFDLM_DATA"]))
        origins = result.scores["origin"]
        print(f"{name}: {origins.nunique()} origins, {origins.min():%Y-%m-%d} to {origins.max():%Y-%m-%d}")
        print(
            markdown(result.summary(), unit),
            markdown(result.summary("horizon"), unit),
            result.refits,
            sep="\n\n",
        )
        print(f"{time.process_time() - start:.0f} CPU seconds\n", flush=True)


if __name__ == "__main__":
    main(sys.argv[1:])
