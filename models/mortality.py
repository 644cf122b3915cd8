"""Death rates by age: a few curves whose trends may bend, and life expectancy from the forecast's draws.

    mfdlm fit deaths.csv --exposures exposures.csv --model models/mortality.py --draws auto --out fit.nc

It takes yearly counts with exposures, or positive rates. For many populations, `--auto` chooses shared factors.
"""

import numpy as np
import numpyro.distributions as dist
import xarray as xr

import mfdlm_jax as mf

model = mf.MFDLM(
    mf.ShrunkLoadings(3, placement="curvature"),
    # Rates fall steadily, so the drift is not shrunk to zero. Which ages gain most changes, so that part fades.
    mf.RandomWalk(trend=mf.LocalSlope(drift=dist.Normal(0, 1), fading=0.9)),
    mf.ComposedNoise(along_tau=True, persistent=True),
    mean=mf.MeanCurve(),
    transform="log",
    # Those born in some years stay healthier all their lives.
    cohort=True,
)


def life_expectancy(rates: xr.DataArray) -> xr.DataArray:
    """The period life expectancy at each age `tau`, with the force of mortality constant from one age to the next.

    The last age is an open interval. For intervals, pass a forecast's draws: `mf.band(life_expectancy(f["curves"]))`.
    """
    rates = rates.transpose(..., "tau")
    force, widths = np.maximum(rates.to_numpy(), 1e-12), np.diff(rates["tau"].to_numpy())
    expectancy = 1 / force
    for age in reversed(range(len(widths))):
        survival = np.exp(-force[..., age] * widths[age])
        expectancy[..., age] = (1 - survival) / force[..., age] + survival * expectancy[..., age + 1]
    return rates.copy(data=expectancy).rename("life_expectancy")
