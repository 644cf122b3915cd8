"""The models and data that are measured."""

import os
from pathlib import Path

import numpy as np

import mfdlm_jax as mf


def simulated(
    n_times: int = 100,
    n_outcomes: int = 2,
    n_factors: int = 3,
    n_points: int = 20,
    n_series: int = 1,
    seed: int = 0,
) -> mf.Curves:
    """AR(1) factors on cosine curves; every outcome follows the first with a slope of one half."""
    random, tau, order = np.random.default_rng(seed), np.linspace(0, 1, n_points), np.arange(1, n_factors + 1)
    factors = random.normal(size=(n_series, n_times, n_outcomes, n_factors)) / order
    for time in range(1, n_times):
        factors[:, time] += 0.5 * factors[:, time - 1]
    factors[:, :, 1:] += 0.5 * factors[:, :, :1]
    curves = factors @ (np.sqrt(2) * np.cos(np.pi * np.outer(order, tau)))
    curves += 0.2 * random.normal(size=curves.shape)
    return mf.Curves.from_arrays(
        {f"y{c}": curves[:, :, c] if n_series > 1 else curves[0, :, c] for c in range(n_outcomes)}, tau
    )


def yield_files(*names: str) -> list[Path]:
    if "MFDLM_DATA" not in os.environ:
        raise SystemExit(
            "Set MFDLM_DATA to the folder of real data, which holds yields/fed.csv and the others."
        )
    return [
        Path(os.environ["MFDLM_DATA"]) / "yields" / f"{name}.csv"
        for name in names or ("fed", "boe", "ecb", "boc")
    ]


def case(name: str, method: str = "gibbs") -> tuple[mf.MFDLM, mf.Curves]:
    """With the paper's method, the four economies have the paper's priors and four linked factors."""
    volatility = mf.StochasticVolatility()
    if name == "small":
        return mf.MFDLM(mf.SplineLoadings(3), mf.CommonTrend(volatility=volatility)), simulated()
    if name == "tiny":
        fed = mf.read_curves(yield_files("fed"))
        monthly = fed.values[0][0, ::4][-61:, -9:]
        changes = mf.Curves.from_arrays({"fed": np.diff(monthly, axis=0)}, fed.tau[0][-9:])
        return mf.MFDLM(mf.SplineLoadings(2), mf.AR()), changes
    if name == "boe":
        return mf.MFDLM(mf.SplineLoadings(4), mf.RandomWalk()), mf.read_curves(yield_files("boe"))
    if name == "lfp":
        return mf.MFDLM(mf.SplineLoadings(10), mf.RandomWalk(volatility=mf.Wishart())), simulated(
            15, 3, 10, 30, 320
        )
    linked, priors = (4, "paper") if method == "paper" else (None, "default")
    model = mf.MFDLM(
        mf.SplineLoadings(6), mf.CommonTrend(linked=linked, volatility=volatility), priors=priors
    )
    return model, mf.read_curves(yield_files()).diff()
