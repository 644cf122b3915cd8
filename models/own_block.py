"""A dynamics block in plain NumPyro: AR(1) factors whose coefficients are pooled across outcomes.

    mfdlm fit a.csv b.csv --model models/own_block.py --out fit.nc

It has no kernel, so NUTS samples its sites inside the Gibbs sweep.
"""

from typing import Any

import jax.numpy as jnp
import numpyro
import numpyro.distributions as dist

import mfdlm_jax as mf


class PooledAR(mf.Dynamics):
    def __call__(self, frame: Any) -> Any:
        with numpyro.plate("factor", frame.n_factors, dim=-1):
            typical = numpyro.sample("typical_memory", dist.Normal(0.0, 1.0))
            with numpyro.plate("outcome", frame.n_outcomes, dim=-2):
                memory = numpyro.sample("memory", dist.Normal(typical, 0.3))
                sd = numpyro.sample("innovation_sd", dist.HalfCauchy(frame.change[:, None]))
        return self.system(frame, ar=[jnp.tanh(memory)], sd=sd)


model = mf.MFDLM(loadings=mf.SplineLoadings(n_factors=3), dynamics=PooledAR())
