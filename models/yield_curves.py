"""The paper's yield-curve model: a common trend with stochastic volatility, on weekly changes.

    mfdlm fit fed.csv boe.csv ecb.csv boc.csv --diff --model models/yield_curves.py --out fit.nc

The first file is the reference economy. The paper links four of the six factors (`linked=4`) and uses its own
priors and sweep (`--priors paper --method paper`).
"""

import mfdlm_jax as mf

model = mf.MFDLM(
    loadings=mf.SplineLoadings(n_factors=6),
    dynamics=mf.CommonTrend(volatility=mf.StochasticVolatility()),
)
