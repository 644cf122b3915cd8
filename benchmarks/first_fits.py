"""How a first fit with `mf.auto` converges and forecasts, as the tables of docs/forecasts.md.

    MFDLM_DATA=FOLDER python -m benchmarks.first_fits [development] [held-out] [NAME...]

The default is the development group. The table of a group is written when all of it has run.
"""

import os
import sys
import tempfile
from pathlib import Path
from typing import Any, NamedTuple

from scipy.stats import gmean

import mfdlm_jax as mf
from benchmarks.first_fit_data import DEVELOPMENT, HELD_OUT, load
from benchmarks.tables import markdown, replace_section

PAGE = Path(__file__).parents[1] / "docs" / "forecasts.md"
GROUPS = {"development": list(DEVELOPMENT), "held-out": list(HELD_OUT)}
HEADER = [
    "data",
    "curves x points",
    "fit, s",
    "R-hat",
    "ESS",
    "converged",
    "RMSE ratio",
    "CRPS ratio",
    "coverage",
    "by third of tau",
]


class Row(NamedTuple):
    cells: list[str]
    rmse_ratio: float
    crps_ratio: float


def measure(name: str, model: Any = None, **options: Any) -> Row:
    """Backtest `mf.auto`, or another model. Each score is divided by the least that any baseline has."""
    data, plan = load(name)
    result = mf.backtest(model or mf.auto, data, progress=False, **plan | options)
    pooled = result.summary([])
    baselines = pooled.drop("model")
    ratios = pooled.loc["model"] / baselines.min()
    thirds = result.summary("third").xs("model", level="method")["coverage"]
    judged = result.diagnostics.query("variable in ['loadings', 'noise_sd']")
    n_fitted = data.time.get_loc(result.refits.index[0]) + 1
    outcomes = f"{len(data.outcomes)} x " if len(data.outcomes) > 1 else ""
    cells = [
        name,
        f"{outcomes}{n_fitted} x {len(data.grid)}",
        f"{result.refits['seconds'].max():.0f}",
        f"{judged['r_hat'].max():.3f}",
        f"{judged['ess_bulk'].min():.0f}",
        "yes" if result.refits["converged"].all() else "no",
        *(f"{ratios[score]:.3f} ({baselines[score].idxmin()})" for score in ("rmse", "crps")),
        f"{pooled.loc['model', 'coverage']:.1%}",
        " / ".join(f"{coverage:.0%}" for coverage in thirds),
    ]
    return Row(cells, ratios["rmse"], ratios["crps"])


def geometric_means(rows: list[Row]) -> str:
    rmse = gmean([row.rmse_ratio for row in rows])
    crps = gmean([row.crps_ratio for row in rows])
    return f"The geometric mean of the ratios is {rmse:.3f} for RMSE and {crps:.3f} for CRPS."


def main(arguments: list[str]) -> None:
    names = [name for argument in arguments or ["development"] for name in GROUPS.get(argument, [argument])]
    if not set(names) <= {*DEVELOPMENT, *HELD_OUT}:
        sys.exit("\n".join([__doc__, *(f"{group}: {' '.join(own)}" for group, own in GROUPS.items())]))
    print(markdown(HEADER, []), flush=True)
    rows = {}
    for name in dict.fromkeys(names):
        rows[name] = measure(name)
        print(f"| {' | '.join(rows[name].cells)} |", flush=True)
    print(f"\n{geometric_means(list(rows.values()))}")
    for group, own in GROUPS.items():
        if set(own) <= rows.keys():
            table = markdown(HEADER, [rows[name].cells for name in own])
            replace_section(PAGE, group, f"{table}\n\n{geometric_means([rows[name] for name in own])}")


if __name__ == "__main__":
    # A first fit finds nothing compiled.
    with tempfile.TemporaryDirectory() as os.environ["MFDLM_CACHE"]:
        main(sys.argv[1:])
