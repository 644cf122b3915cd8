"""Other libraries' simulation smoothers, set up to draw just the factors of a case.

Both get one observation for each state, as if the data were already projected, and independent series laid end to
end. The innovation covariance is `varying` in time where the model needs that: for stochastic volatility, and to
restart each series.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np


def _system(shape: tuple[int, ...], varying: bool) -> tuple[np.ndarray, ...]:
    """Observations, the design, the identity, and the innovation covariance, with time first if it varies."""
    random, size, n_times = np.random.default_rng(0), shape[2] * shape[3], shape[0] * shape[1]
    design, identity = np.eye(size) + 0.1 * random.normal(size=(size, size)), np.eye(size)
    # Its values do not affect the time, and the method `cfa` fails where they jump from step to step.
    covariance = identity * random.lognormal(0, 0.05, (n_times, 1, size)) if varying else identity
    return random.normal(size=(n_times, size)), design, identity, covariance


def statsmodels_draw(shape: tuple[int, ...], varying: bool, method: str) -> Callable[[], Any]:
    from statsmodels.tsa.statespace.mlemodel import MLEModel
    from statsmodels.tsa.statespace.simulation_smoother import SIMULATION_STATE

    observations, design, identity, covariance = _system(shape, varying)
    model = MLEModel(observations, k_states=len(identity))
    model["design"], model["transition"] = design, 0.5 * identity
    model["obs_cov"] = model["selection"] = identity
    model["state_cov"] = covariance.T
    model.initialize_known(np.zeros(len(identity)), identity)
    # Missing cells and changing variances keep a real filter from settling, so the steady-state shortcut is off.
    model.ssm.tolerance = 0
    options = {"simulation_output": SIMULATION_STATE} if method == "kfs" else {}
    return model.simulation_smoother(method=method, **options).simulate


def dynamax_draw(shape: tuple[int, ...], varying: bool) -> Callable[[], Any]:
    from dynamax.linear_gaussian_ssm.inference import lgssm_posterior_sample, make_lgssm_params

    observations, design, identity, covariance = map(jnp.asarray, _system(shape, varying))
    params = make_lgssm_params(
        jnp.zeros(len(identity)), identity, 0.5 * identity, covariance, design, identity
    )
    draw, key = jax.jit(lgssm_posterior_sample), jax.random.key(0)
    return lambda: draw(key, params, observations)
