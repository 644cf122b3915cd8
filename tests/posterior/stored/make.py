"""`python -m tests.posterior.stored.make` stores a fit in the current format. Never replace a released one."""

from pathlib import Path

import mfdlm_jax as mf
from mfdlm_jax.posterior.migrations import FORMAT_VERSION
from tests.support.simulators import small_data

if __name__ == "__main__":
    model = mf.MFDLM(mf.SplineLoadings(2, knots=4), mf.CommonTrend(volatility=mf.StochasticVolatility()))
    fit = mf.fit(model, small_data(n_times=12), chains=2, warmup=100, draws=10, seed=7)
    fit.save(Path(__file__).with_name(f"format_{FORMAT_VERSION}.nc"))
