"""Other libraries' simulation smoothers, set up to draw just the factors of a case.

Both get the easiest equivalent problem: one observation for each state, as if the data were already projected,
constant system matrices, and independent series laid end to end.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np


def _system(shape: tuple[int, ...]) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    random, size = np.random.default_rng(0), shape[2] * shape[3]
    design = np.eye(size) + 0.1 * random.normal(size=(size, size))
    return random.normal(size=(shape[0] * shape[1], size)), design, np.eye(size)


def statsmodels_draw(shape: tuple[int, ...]) -> Callable[[], Any]:
    from statsmodels.tsa.statespace.mlemodel import MLEModel
    from statsmodels.tsa.statespace.simulation_smoother import SIMULATION_STATE

    observations, design, identity = _system(shape)
    model = MLEModel(observations, k_states=len(identity))
    model["design"], model["transition"] = design, 0.5 * identity
    model["obs_cov"] = model["selection"] = model["state_cov"] = identity
    model.initialize_known(np.zeros(len(identity)), identity)
    # Missing cells and changing variances keep a real filter from settling, so the steady-state shortcut is off.
    model.ssm.tolerance = 0
    return model.simulation_smoother(simulation_output=SIMULATION_STATE).simulate


def dynamax_draw(shape: tuple[int, ...]) -> Callable[[], Any]:
    from dynamax.linear_gaussian_ssm.inference import lgssm_posterior_sample, make_lgssm_params

    observations, design, identity = map(jnp.asarray, _system(shape))
    params = make_lgssm_params(jnp.zeros(len(identity)), identity, 0.5 * identity, identity, design, identity)
    draw, key = jax.jit(lgssm_posterior_sample), jax.random.key(0)
    return lambda: draw(key, params, observations)
