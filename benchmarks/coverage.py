"""How often 90% intervals cover the truth, by sampler: `python -m benchmarks.coverage [COUNT]`.

Each data set is drawn from the model's own prior, so an exact sampler covers 90% of the time on average. The table
in docs/sampler.md is rewritten.
"""

import sys
from pathlib import Path

import numpy as np
import numpyro.distributions as dist
import pandas as pd
import xarray as xr
from scipy.optimize import linear_sum_assignment

import mfdlm_jax as mf
from benchmarks.tables import markdown, replace_section

COMMON_TREND = mf.MFDLM(
    mf.SplineLoadings(3, knots=6),
    mf.CommonTrend(
        ar=dist.Uniform(0.0, 0.9),
        gamma=dist.Normal(0.5, 0.5),
        volatility=mf.ConstantVolatility(dist.LogNormal(-0.7, 0.8)),
    ),
    mf.GaussianNoise(dist.LogNormal(-1.6, 0.3)),
    scale=0.5,
)
SHARED = mf.MFDLM(
    mf.SplineLoadings(2, knots=6),
    mf.SharedFactors(
        mf.RandomWalk(
            volatility=mf.ConstantVolatility(dist.LogNormal(-0.7, 0.8)),
            trend=mf.LocalSlope(dist.Normal(0.0, 0.1)),
        ),
        sd=dist.LogNormal(-1.2, 0.5),
    ),
    mf.ComposedNoise(sd=dist.LogNormal(-1.6, 0.3), along_tau=True, persistent=True),
    scale=0.5,
)
SHRUNK = mf.MFDLM(
    mf.ShrunkLoadings(3, knots=6, stretch=10),
    mf.AR(
        ar=dist.Uniform(0.0, 0.9),
        mean=False,
        volatility=mf.SharedVolatility(innovation_sd=dist.LogNormal(-0.7, 0.8)),
    ),
    mf.ComposedNoise(sd=dist.LogNormal(-1.6, 0.3), heavy_tails=True),
    scale=0.5,
)
TAU, TIMES, OUTCOMES = np.linspace(0, 1, 15), 60, 2
QUANTITIES = {
    "loadings": "Loading curves",
    "factors": "Factors",
    "gamma": "Slopes",
    "fitted": "Fitted curves",
}
_FIXED = {"chains": 1, "warmup": 300, "draws": 800}
RUNS = {
    "`gibbs`": (COMMON_TREND, _FIXED),
    '`gibbs`, `draws="auto"`': (COMMON_TREND, {"chains": 2, "draws": "auto"}),
    "`paper`": (COMMON_TREND, _FIXED | {"method": "paper"}),
    "`gibbs`, shared factors": (SHARED, _FIXED),
    "`gibbs`, shrunk curves": (SHRUNK, _FIXED),
}


def covered(fit: mf.Fit, truth: xr.Dataset) -> dict[str, float]:
    """The share of each quantity's values inside their central 90% intervals, with the truth in the fit's labels."""
    products = fit["loadings"].mean(("chain", "draw")).to_numpy().T @ truth["loadings"].to_numpy()
    places, order = linear_sum_assignment(np.abs(products), maximize=True)
    signs = np.sign(products[places, order])
    true = {name: truth[name].to_numpy()[..., order] for name in QUANTITIES if name in truth}
    draws = {name: fit[name].to_numpy()[:, ::4].reshape(-1, *true[name].shape) for name in true}
    true |= {name: true[name] * signs for name in ("loadings", "factors")}
    if "gamma" in true:  # The reference outcome has no slope.
        true["gamma"], draws["gamma"] = true["gamma"][1:], draws["gamma"][:, 1:]
    true["fitted"] = true["factors"][::5] @ true["loadings"].T
    draws["fitted"] = draws["factors"][:, ::5] @ draws["loadings"].mT[:, None]
    # The rank of the truth among n draws is uniform on n + 1 places; this quantile rule respects that.
    bounds = {name: np.quantile(own, [0.05, 0.95], axis=0, method="weibull") for name, own in draws.items()}
    return {
        name: float(((low <= true[name]) & (true[name] <= high)).mean())
        for name, (low, high) in bounds.items()
    }


def coverage_table(count: int) -> str:
    simulated = {
        model: [model.simulate(TAU, TIMES, OUTCOMES, seed=seed) for seed in range(count)]
        for model in (COMMON_TREND, SHARED, SHRUNK)
    }
    columns = []
    for model, options in RUNS.values():
        datasets, truths = zip(*simulated[model], strict=True)
        fits = mf.fit_batch(model, list(datasets), **options)
        shares = 100 * pd.DataFrame(covered(fits[str(place)], truth) for place, truth in enumerate(truths))
        columns.append({name: f"{own.mean():.1f}% ± {own.sem():.1f}" for name, own in shares.items()})
    rows = [[label, *(column.get(name, "") for column in columns)] for name, label in QUANTITIES.items()]
    return markdown([f"Coverage over {count} data sets", *RUNS], rows)


def main(count: int) -> None:
    table = coverage_table(count)
    print(table)
    replace_section(Path(__file__).parents[1] / "docs" / "sampler.md", "coverage", table)


if __name__ == "__main__":
    main(int(sys.argv[1]) if len(sys.argv) > 1 else 64)
