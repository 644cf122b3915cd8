"""Day-ahead forecasts with covariate curves: `python -m benchmarks.prices [np] [de] [victoria]`.

MFDLM_DATA names the folder that holds prices/ and electricity/. The tables in docs/forecasts.md are rewritten.
"""

import os
import sys
import time
from functools import partial
from pathlib import Path

import mfdlm_jax as mf
from benchmarks.tables import markdown, replace_section


def _report(data: mf.Curves, covariates: object, **plan: object) -> str:
    began = time.perf_counter()
    result = mf.backtest(partial(mf.auto, covariates=covariates), data, progress=False, **plan)
    minutes, tests = (time.perf_counter() - began) / 60, result.compare().loc[1, "p_value"]
    print(result, result.refits.drop(columns="verdict"), *result.refits["verdict"], sep="\n")
    rows = [
        [
            method,
            f"{row.mae:.4g}",
            f"{row.rmse:.4g}",
            "" if row.isna().any() else f"{row.coverage:.1%}",
            f"{tests[method]:.2g}" if method in tests else "",
        ]
        for method, row in result.summary([]).iterrows()
    ]
    return (
        markdown(["Method", "MAE", "RMSE", "Coverage", "p, against the model"], rows)
        + f"\n\nThat took {minutes:.1f} minutes, of which the fits took {result.refits['seconds'].sum() / 60:.1f}."
    )


def market(folder: Path, name: str) -> str:
    read = partial(mf.read_curves, folder / "prices" / f"{name}.csv", fold="day")
    theirs = mf.read_curves(folder / "prices" / f"{name}_published.csv", fold="day")
    against = {method: theirs.select(outcomes=method) for method in theirs.outcomes}
    return _report(
        read(value_column="price"),
        read(skip_columns="price"),
        origins=728,
        refit_every=182,
        against=against,
        baselines=["random-walk", "pca-ar"],
    )


def victoria(folder: Path) -> str:
    demand, temperature = (
        mf.read_curves(folder / "electricity" / f"{name}.csv") for name in ("demand", "temperature")
    )
    known = [mf.read_covariates(folder / "electricity" / "holidays.csv"), temperature]
    return _report(demand, known, origins=120, every=3, refit_every=30, baselines=["random-walk", "pca-ar"])


if __name__ == "__main__":
    if not os.environ.get("MFDLM_DATA"):
        sys.exit(__doc__)
    folder = Path(os.environ["MFDLM_DATA"])
    for name in sys.argv[1:] or ("np", "de", "victoria"):
        print(text := victoria(folder) if name == "victoria" else market(folder, name), flush=True)
        replace_section(Path(__file__).parents[1] / "docs" / "forecasts.md", name, text)
