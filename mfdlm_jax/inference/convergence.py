"""Which values of a posterior are watched, and the limits that their R-hat and ESS must meet."""

from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike

from mfdlm_jax.data.components import representative
from mfdlm_jax.inference.diagnostics import summarise

#: Curves are smooth, so this many points of each show its worst mixing.
POINTS_WATCHED = 25
MOST_WATCHED = 400


class Limits(NamedTuple):
    """The largest R-hat and the smallest bulk ESS that suffice."""

    r_hat: float
    ess_bulk: int


#: By how a variable's block says it is to be judged.
LIMITS = {"strictly": Limits(1.01, 400), "leniently": Limits(1.05, 100)}


def limits_for(variable: xr.DataArray) -> Limits:
    return LIMITS[variable.attrs.get("judged", "strictly")]


def shortfall(rhat: ArrayLike, ess: ArrayLike, limits: Limits) -> np.ndarray:
    """How many times as long a run must be, since the ESS grows with the draws and R-hat - 1 falls with them."""
    by_rhat = (np.asarray(rhat, float) - 1) / (limits.r_hat - 1)
    by_ess = limits.ess_bulk / np.asarray(ess, float)
    ratio = np.maximum(by_rhat, by_ess)
    return np.where(np.isnan(ratio), np.inf, ratio)


def watched_variables(posterior: xr.Dataset) -> dict[str, xr.DataArray]:
    """The variables that do not vary over time; the curves at some points."""
    variables = {}
    for name, variable in posterior.data_vars.items():
        if variable.attrs.get("judged") != "hidden" and "time" not in variable.dims:
            if "tau" in variable.dims:
                variable = variable.isel(tau=representative(np.arange(variable.sizes["tau"]), POINTS_WATCHED))
            variables[str(name)] = variable
    return variables


def varying(variable: xr.DataArray) -> np.ndarray:
    """Draws (chain, draw, value) of the watched values that are not fixed."""
    draws = variable.to_numpy().reshape(*variable.shape[:2], -1)
    places = np.flatnonzero((draws != draws[:1, :1]).any((0, 1)))
    return draws[:, :, representative(places, MOST_WATCHED)].astype(float)


def watched(posterior: xr.Dataset) -> dict[str, pd.DataFrame]:
    """A summary of each watched variable that is not fixed."""
    variables = watched_variables(posterior)
    tables = {name: summarise(variable, most=MOST_WATCHED) for name, variable in variables.items()}
    return {name: table for name, table in tables.items() if len(table)}


def worst(tables: dict[str, pd.DataFrame], posterior: xr.Dataset) -> pd.DataFrame:
    """Each variable's largest R-hat and smallest ESS, where that R-hat is, and whether both suffice."""
    rows = {}
    for name, table in tables.items():
        limits = limits_for(posterior[name])
        rhat = table["r_hat"].max(skipna=False)
        ess = table["ess_bulk"].min(skipna=False)
        place = table["r_hat"].fillna(np.inf).idxmax() if table["r_hat"].notna().any() else ""
        rows[name] = (rhat, ess, place, bool(rhat <= limits.r_hat and ess >= limits.ess_bulk))
    return pd.DataFrame.from_dict(rows, orient="index", columns=["r_hat", "ess_bulk", "worst", "ok"])
