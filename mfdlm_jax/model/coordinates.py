"""Arrays of draws as labelled xarray objects in the user's coordinates, and back."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from mfdlm_jax.blocks import points
from mfdlm_jax.blocks.base import COEFFICIENTS
from mfdlm_jax.model.composition import Bound
from mfdlm_jax.model.sites import Site, Sites
from mfdlm_jax.runtime.collection import importing


def stored_grid(bound: Bound) -> np.ndarray:
    return points.stored_grid(bound.data)


def _kept_dims(site: Site, bound: Bound) -> list[str | None]:
    """The stored name of each axis, and None for the axes that this model and data do not have."""
    dropped = {"single"} | ({"set"} if bound.model.loadings.common else set())
    dropped |= {"series"} if bound.data.series is None else set()
    return [None if dim in dropped else "outcome" if dim == "set" else dim for dim in site.dims]


def axis_labels(bound: Bound) -> dict[str, Any]:
    """The labels of every axis that has any."""
    data, regression = bound.data, bound.model.regression
    factors = np.arange(1, bound.problem.frame.n_factors + 1)
    outcomes = list(data.outcomes)
    covariates = [] if regression is None else regression.names
    terms = [f"{covariate}: {outcome}" for covariate in covariates for outcome in outcomes]
    paired = {
        "outcome": outcomes,
        "term": terms,
        "state": [f"{outcome}: {k}" for outcome in outcomes for k in factors],
        "term_state": [f"{term}: {k}" for term in terms for k in factors],
    }
    labels: dict[str, Any] = {
        name + suffix: values for name, values in paired.items() for suffix in ("", "_other")
    }
    labels |= {
        "time": data.time.to_numpy(),
        "tau": stored_grid(bound),
        "factor": factors,
        "covariate": covariates,
    }
    for block in bound.model.family():
        labels |= block.axis_labels()
    return labels | ({} if data.series is None else {"series": np.array(data.series.tolist())})


@importing()  # xarray's first array imports Dask, if that is installed.
def to_dataset(
    values: Mapping[str, np.ndarray], sites: Sites, bound: Bound, leading: Mapping[str, Any]
) -> xr.Dataset:
    """Label `values`, whose first axes are `leading`. Curve coefficients also give `loadings`."""
    variables = {}
    for name, value in values.items():
        dims = _kept_dims(sites[name], bound)
        index = (slice(None),) * len(leading) + tuple(0 if dim is None else slice(None) for dim in dims)
        judged = {} if sites[name].judged == "strictly" else {"judged": sites[name].judged}
        variables[name] = xr.Variable([*leading, *filter(None, dims)], value[index], judged)
    if COEFFICIENTS in variables:
        coefficients = variables[COEFFICIENTS]
        curves = bound.basis(stored_grid(bound)) @ coefficients.data
        loadings = xr.Variable([*coefficients.dims[:-2], "tau", "factor"], curves)
        variables = {"loadings": loadings.transpose(*leading, "tau", ...)} | variables
    dataset = xr.Dataset(variables)
    counted = {dim: np.arange(1, dataset.sizes.get(dim, 0) + 1) for dim in ("lag", "hump")}
    labels = counted | axis_labels(bound) | dict(leading)
    dataset = dataset.assign_coords({dim: labels[dim] for dim in dataset.dims if dim in labels})
    if "tau" in dataset.coords and bound.data.tau_unit:
        dataset["tau"].attrs["units"] = bound.data.tau_unit
    return dataset


def to_array(variable: xr.DataArray, site: Site, n_leading: int) -> np.ndarray:
    """The inverse of `to_dataset` for one variable: the model's own axes after the leading ones."""
    return variable.to_numpy().reshape(*variable.shape[:n_leading], *site.shape)
