"""Dynamic Nelson-Siegel on yield levels, with an estimated decay and errors that tolerate bad quotes.

    mfdlm fit fed.csv --model models/nelson_siegel.py --out fit.nc

The three factors are the level, the slope and the curvature.
"""

import mfdlm_jax as mf

model = mf.MFDLM(
    loadings=mf.NelsonSiegel(),
    dynamics=mf.VAR("diagonal", volatility=mf.Wishart("full")),
    noise=mf.StudentNoise(),
)
