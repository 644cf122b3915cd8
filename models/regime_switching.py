"""The common trend whose links to the reference economy switch on and off.

    mfdlm fit fed.csv boe.csv ecb.csv boc.csv --diff --model models/regime_switching.py --out fit.nc

The mean of `fit["regime"]` over draws is the probability that a link is on at each time. Only the level is
linked: where a factor has no link to find, a small slope that is mostly on and a large one that is seldom on are
separate modes, between which chains pass slowly.
"""

import mfdlm_jax as mf

model = mf.MFDLM(
    loadings=mf.SplineLoadings(n_factors=4),
    dynamics=mf.RegimeSwitching(linked=1, volatility=mf.StochasticVolatility()),
)
