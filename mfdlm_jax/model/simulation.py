"""Data drawn from a model's prior."""

from dataclasses import replace
from typing import Any

import jax
import numpy as np
import xarray as xr
from numpyro import handlers

from mfdlm_jax.blocks import checks
from mfdlm_jax.data import Curves
from mfdlm_jax.data.carry_over import weights_of
from mfdlm_jax.data.transforms import LINKS
from mfdlm_jax.errors import InputError
from mfdlm_jax.kernels.generator import random_key
from mfdlm_jax.model import coordinates, sites
from mfdlm_jax.model.composition import Bound, Model
from mfdlm_jax.model.specification import fingerprint
from mfdlm_jax.runtime.compiler import cached, compile_program


def _template(model: Model, tau: np.ndarray, n_times: int, outcomes: Any, n_series: int) -> Curves:
    checks.whole(n_times, "n_times", 2)
    checks.whole(n_series, "n_series", 1)
    if np.ndim(outcomes) == 0 and not isinstance(outcomes, str):
        checks.whole(outcomes, "outcomes", 1)
        outcomes = [f"y{place + 1}" for place in range(outcomes)]
    time = None if model.regression is None else model.regression.covariates.index[:n_times]
    if time is not None and len(time) < n_times:
        raise InputError(f"The covariates have {len(time)} rows, too few to simulate {n_times} times.")
    shape = (n_times, len(tau)) if n_series == 1 else (n_series, n_times, len(tau))
    values = np.arange(np.prod(shape), dtype=float).reshape(shape)
    return Curves.from_arrays(
        dict.fromkeys([outcomes] if isinstance(outcomes, str) else outcomes, values), tau, time
    )


def _draw(bound: Bound, key: jax.Array) -> dict[str, jax.Array]:
    trace = handlers.trace(handlers.seed(bound.model, key)).get_trace(bound, predict=True)
    params = sites.latent_values(trace)
    return sites.reported_values(bound.model, bound.problem, params) | {"curves": trace["curves"]["value"]}


def simulate(
    model: Model, tau: np.ndarray, n_times: int, outcomes: Any, n_series: int, seed: int
) -> tuple[Curves, xr.Dataset]:
    """See `MFDLM.simulate`."""
    if model.loadings.n_factors is None:
        raise InputError("Simulation needs the number of factors: mf.SplineLoadings(n_factors=3).")
    if model.transform == "running":
        raise InputError("The transform running starts from data. Simulate with spikes or no transform.")
    if weights_of(model.carry_over) or model.cohort:
        raise InputError("What carry_over or cohort takes off comes from data. Simulate without it.")
    checks.seed(seed)
    template = _template(model, tau, n_times, outcomes, n_series)
    bound = replace(model, transform=None, scale=1.0 if model.scale is None else model.scale).bind(template)
    frame = bound.problem.frame
    with jax.enable_x64(True):
        identity = (
            "simulate",
            fingerprint(bound.model),
            frame.shape,
            template.grid.tobytes(),
            *(np.asarray(part).tobytes() for part in jax.tree.leaves(frame.covariates)),
        )
        key = random_key(seed)
        layout, draw = cached(
            identity,
            lambda: (
                sites.describe(bound.model, bound.problem),
                compile_program(lambda key: _draw(bound, key), key),
            ),
        )
        values = jax.tree.map(np.asarray, draw(key))
    curves = values.pop("curves")
    if not np.isfinite(curves).all():
        raise InputError(
            "The prior gave curves that are not finite. Fix or narrow the priors that allow explosive values."
        )
    curves = curves if model.transform is None else LINKS[model.transform].inverse(curves)
    data = replace(template, values=tuple(np.moveaxis(curves, 2, 0)))
    return data, coordinates.to_dataset(values, layout, bound, {})
