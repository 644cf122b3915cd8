"""The paper's model for local field potentials: common curves and, within each trial, a random walk.

    mfdlm contrast signals.npz --model models/lfp.py --out contrast.csv

The innovations of each factor have one covariance matrix across the outcomes, which all trials share. The paper
uses its own priors and sweep (`--priors paper --method paper`).
"""

import mfdlm_jax as mf

model = mf.MFDLM(
    loadings=mf.SplineLoadings(n_factors=10),
    dynamics=mf.RandomWalk(volatility=mf.Wishart()),
)
