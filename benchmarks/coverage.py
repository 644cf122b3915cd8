"""How often 90% intervals cover the truth, by sampler: `python -m benchmarks.coverage [COUNT]`.

Each data set is drawn from the model's own prior, so an exact sampler covers 90% of the time on average. The table
in docs/sampler.md is rewritten.
"""

import sys
from pathlib import Path

import numpy as np
import numpyro.distributions as dist
import xarray as xr
from scipy.optimize import linear_sum_assignment

import mfdlm_jax as mf
from benchmarks.tables import markdown, replace_section

MODEL = mf.MFDLM(
    mf.SplineLoadings(3, knots=6),
    mf.CommonTrend(
        ar=dist.Uniform(0.0, 0.9),
        gamma=dist.Normal(0.5, 0.5),
        volatility=mf.ConstantVolatility(dist.LogNormal(-0.7, 0.8)),
    ),
    mf.GaussianNoise(dist.LogNormal(-1.6, 0.3)),
    scale=0.5,
)
TAU, TIMES, OUTCOMES = np.linspace(0, 1, 15), 60, 2
QUANTITIES = {
    "loadings": "Loading curves",
    "factors": "Factors",
    "gamma": "Slopes",
    "curves": "Fitted curves",
}
_FIXED = {"chains": 1, "warmup": 300, "draws": 800}
RUNS = {
    "`gibbs`": _FIXED,
    '`gibbs`, `draws="auto"`': {"chains": 4, "draws": "auto"},
    "`paper`": _FIXED | {"method": "paper"},
}


def covered(fit: mf.Fit, truth: xr.Dataset) -> list[float]:
    """The share of each quantity's values inside their central 90% intervals, with the truth in the fit's labels."""
    products = fit["loadings"].mean(("chain", "draw")).to_numpy().T @ truth["loadings"].to_numpy()
    places, order = linear_sum_assignment(np.abs(products), maximize=True)
    signs = np.sign(products[places, order])
    true = {name: truth[name].to_numpy()[..., order] for name in ("loadings", "factors", "gamma")}
    draws = {name: fit[name].to_numpy()[:, ::4].reshape(-1, *true[name].shape) for name in true}
    true |= {
        "loadings": true["loadings"] * signs,
        "factors": true["factors"] * signs,
        "gamma": true["gamma"][1:],
    }
    draws["gamma"] = draws["gamma"][:, 1:]
    true["curves"], draws["curves"] = (
        true["factors"][::5] @ true["loadings"].T,
        draws["factors"][:, ::5] @ draws["loadings"].mT[:, None],
    )
    # The rank of the truth among n draws is uniform on n + 1 places; this quantile rule respects that.
    bounds = {name: np.quantile(draws[name], [0.05, 0.95], axis=0, method="weibull") for name in QUANTITIES}
    return [
        float(((low <= true[name]) & (true[name] <= high)).mean()) for name, (low, high) in bounds.items()
    ]


def coverage_table(count: int) -> str:
    simulated = [MODEL.simulate(TAU, TIMES, OUTCOMES, seed=seed) for seed in range(count)]
    columns = []
    for options in RUNS.values():
        fits = mf.fit_batch(MODEL, [data for data, _ in simulated], **options)
        shares = 100 * np.array(
            [covered(fits[str(place)], truth) for place, (_, truth) in enumerate(simulated)]
        )
        errors = shares.std(0, ddof=1) / np.sqrt(count)
        columns.append(
            [f"{mean:.1f}% ± {error:.1f}" for mean, error in zip(shares.mean(0), errors, strict=True)]
        )
    rows = [list(row) for row in zip(QUANTITIES.values(), *columns, strict=True)]
    return markdown([f"Coverage over {count} data sets", *RUNS], rows)


def main(count: int) -> None:
    table = coverage_table(count)
    print(table)
    replace_section(Path(__file__).parents[1] / "docs" / "sampler.md", "coverage", table)


if __name__ == "__main__":
    main(int(sys.argv[1]) if len(sys.argv) > 1 else 256)
