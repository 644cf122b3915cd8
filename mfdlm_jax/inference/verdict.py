"""Whether the chains of a fit have converged, in words."""

from collections.abc import Iterable

import numpy as np
import pandas as pd
import xarray as xr

from mfdlm_jax.data.components import representative
from mfdlm_jax.inference.diagnostics import FEWEST_DRAWS, summarise

#: Curves are smooth, so this many points of each show its worst mixing.
_POINTS_WATCHED = 25
_MOST_WATCHED = 400
#: The limits on R-hat and ESS, by how a variable's block says it is to be judged.
_LIMITS = {"strictly": (1.01, 400), "leniently": (1.05, 100)}
_MARGIN = 1.25


def watched(posterior: xr.Dataset) -> dict[str, pd.DataFrame]:
    """Summaries of the variables that do not vary over time; the curves at some points."""
    tables = {}
    for name, variable in posterior.data_vars.items():
        if variable.attrs.get("judged") != "hidden" and "time" not in variable.dims:
            if "tau" in variable.dims:
                variable = variable.isel(
                    tau=representative(np.arange(variable.sizes["tau"]), _POINTS_WATCHED)
                )
            tables[str(name)] = summarise(variable, most=_MOST_WATCHED)
    return {name: table for name, table in tables.items() if len(table)}


def limits_of(posterior: xr.Dataset, names: Iterable[str]) -> pd.DataFrame:
    """The largest `r_hat` and the smallest `ess_bulk` that these variables may have."""
    rows = {name: _LIMITS[posterior[name].attrs.get("judged", "strictly")] for name in names}
    return pd.DataFrame.from_dict(rows, orient="index", columns=["r_hat", "ess_bulk"])


def worst(tables: dict[str, pd.DataFrame], limits: pd.DataFrame) -> pd.DataFrame:
    """Each variable's largest R-hat and smallest ESS, where that R-hat is, and whether both suffice."""
    rows = {}
    for name, table in tables.items():
        rhat = table["r_hat"].max(skipna=False)
        ess = table["ess_bulk"].min(skipna=False)
        place = table["r_hat"].fillna(np.inf).idxmax() if table["r_hat"].notna().any() else ""
        rows[name] = (
            rhat,
            ess,
            place,
            bool(rhat <= limits["r_hat"][name] and ess >= limits["ess_bulk"][name]),
        )
    return pd.DataFrame.from_dict(rows, orient="index", columns=["r_hat", "ess_bulk", "worst", "ok"])


def _draws_to_try(failed: pd.DataFrame, limits: pd.DataFrame, draws: int) -> int:
    """A round number that should do, since the ESS grows with the draws and R-hat - 1 falls with them."""
    rhat, ess = limits.loc[failed.index].to_numpy().T
    shortfalls = np.concatenate([ess / failed["ess_bulk"], (failed["r_hat"] - 1) / (rhat - 1)])
    wanted = draws * np.fmax.reduce(_MARGIN * shortfalls, initial=2.0)
    unit = 10 ** int(np.log10(wanted))
    return int(np.ceil(wanted / unit)) * unit


def verdict(
    table: pd.DataFrame, limits: pd.DataFrame, method: str, draws: int, divergences: int
) -> tuple[bool, str]:
    """Whether the chains have converged, and a paragraph that says so or says what to try."""
    failed = table[~table["ok"]]
    if draws < FEWEST_DRAWS:
        text = (
            f"Convergence cannot be judged from {draws} draw{'s' * (draws != 1)} a chain. "
            "Take more draws (--draws)."
        )
    elif len(failed):
        names = ", ".join(
            f"{name} (R-hat {row.r_hat:.3f}, ESS {row.ess_bulk:.0f})" for name, row in failed.iterrows()
        )
        if failed["r_hat"].max() > 1.2:
            advice = (
                "The chains disagree. Lengthen the warm-up (--warmup) and look at the traces; if they settle "
                "apart, the posterior has several modes, which fewer factors, linking all factors or "
                "tighter priors often remove."
            )
        else:
            advice = (
                f"Try {_draws_to_try(failed, limits, draws)} draws a chain in all: "
                "fit.extend, or --draws with --resume, keeps those so far."
            )
        rhat, ess = min(limits.loc[failed.index].itertuples(index=False))
        text = f"Not converged: {names}. The aim is R-hat under {rhat} and ESS over {ess}. "
        text += advice
    elif len(table):
        text = (
            f"Converged: the largest R-hat is {table['r_hat'].max():.3f} "
            f"and the smallest ESS {table['ess_bulk'].min():.0f}."
        )
    else:
        text = "Converged: every parameter is fixed, so the draws of the factors are independent."
    if divergences:
        text += (
            f" {divergences} NUTS transitions diverged, so the draws may be biased; "
            "compare with method gibbs."
        )
    if method == "paper":
        text += (
            " The paper's sweep cannot turn the curves inside their span: its results depend on the start "
            "and its intervals are too narrow, whatever these figures say. Use method gibbs for inference."
        )
    return draws >= FEWEST_DRAWS and not len(failed) and not divergences, text
