"""Rank-normalised split R-hat and bulk effective sample size (Vehtari et al. 2021), and their verdict.

The definitions are ArviZ's; computing all values of a variable at once makes them cheap enough for every fit.
"""

import numpy as np
import pandas as pd
import xarray as xr
from numpyro.diagnostics import gelman_rubin
from scipy import fft
from scipy.special import ndtri
from scipy.stats import rankdata

from mfdlm_jax.data.components import representative

#: Curves are smooth, so this many points of each show its worst mixing.
_POINTS_WATCHED = 25
_MOST_WATCHED = 400
_FEWEST_DRAWS = 8
_HIDDEN = ("loading_coefficients", "partial_autocorrelation", "coefficient_partial_autocorrelation")
#: The limits on R-hat and ESS: in general, and for hyperparameters that only steer other parameters.
_STRICT, _LENIENT = (1.01, 400), (1.05, 100)
_STEERING = ("smoothing", "volatility_", "switch_")
_MARGIN = 1.25


def _normal_scores(split: np.ndarray) -> np.ndarray:
    flat = np.ascontiguousarray(split.reshape(-1, split.shape[-1]).T)
    table = ndtri((np.arange(2, 2 * flat.shape[1] + 1) / 2 - 0.375) / (flat.shape[1] + 0.25))
    return table[(2 * rankdata(flat, axis=1)).astype(int) - 2].T.reshape(split.shape)


def _effective_size(split: np.ndarray) -> np.ndarray:
    """By Geyer's initial monotone sequence of the sums of pairs of autocorrelations."""
    n_chains, length, n_values = split.shape
    means = split.mean(1)
    padded = fft.next_fast_len(2 * length, real=True)
    power = (np.abs(fft.rfft(split - means[:, None], padded, axis=1)) ** 2).mean(0)
    covariance = fft.irfft(power, padded, axis=0)[: (length - 1) // 2 * 2] / length
    within = covariance[0] * length / (length - 1)
    overall = covariance[0] + means.var(0, ddof=1)
    correlation = 1 - (within - covariance) / overall
    correlation[0] = 1
    pairs = correlation[::2] + correlation[1::2]
    kept = np.logical_and.accumulate(pairs[:-1] > 0)
    # The even lag of the first pair left out counts once, which steadies the estimate for antithetic chains.
    stop = kept.sum(0), np.arange(n_values)
    last = np.where(pairs[stop] >= 0, correlation[::2][stop], np.maximum(correlation[::2][stop], 0))
    time = 2 * (np.minimum.accumulate(pairs[:-1]) * kept).sum(0) - 1 + last
    return n_chains * length / np.fmax(time, 1 / np.log10(n_chains * length))


def rhat_and_ess(draws: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For draws (chain, draw, value). Both are NaN with fewer than eight draws or any not finite."""
    half, finite = draws.shape[1] // 2, np.isfinite(draws).all((0, 1))
    rhat, ess = np.full((2, draws.shape[2]), np.nan)
    if draws.shape[1] < _FEWEST_DRAWS or not finite.any():
        return rhat, ess
    split = np.concatenate([draws[:, :half], draws[:, -half:]])[:, :, finite]
    bulk = _normal_scores(split)
    folded = _normal_scores(np.abs(split - np.median(split, axis=(0, 1))))
    with np.errstate(divide="ignore", invalid="ignore"):
        rhat[finite] = np.fmax(gelman_rubin(bulk), gelman_rubin(folded))
        ess[finite] = _effective_size(bulk)
    return rhat, ess


def shortest_interval(draws: np.ndarray, probability: float, axis: int = 0) -> tuple[np.ndarray, np.ndarray]:
    """The highest posterior density interval of each value: the shortest with this share of the draws."""
    ordered = np.sort(np.moveaxis(draws, axis, 0), axis=0)
    inside = min(int(np.floor(probability * len(ordered))), len(ordered) - 1)
    lowest = (ordered[inside:] - ordered[: len(ordered) - inside]).argmin(0)[None]
    return np.take_along_axis(ordered, lowest, 0)[0], np.take_along_axis(ordered, lowest + inside, 0)[0]


def _label(value: object) -> str:
    return f"{value:g}" if isinstance(value, float) else str(value).removesuffix("T00:00:00.000000000")


def summarise(variable: xr.DataArray, probability: float = 0.95, most: int | None = None) -> pd.DataFrame:
    """A row for each value of a variable that varies, or for `most` of them."""
    variable = variable.transpose("chain", "draw", ...)
    draws = variable.to_numpy().reshape(*variable.shape[:2], -1)
    places = np.arange(draws.shape[2])
    if draws.shape[0] * draws.shape[1] > 1:
        places = places[(draws != draws[:1, :1]).any((0, 1))]
    places = places if most is None else representative(places, most)
    axes = [[_label(value) for value in variable[dim].to_index()] for dim in variable.dims[2:]]
    indices = zip(*np.unravel_index(places, variable.shape[2:]), strict=True) if axes else [()] * len(places)
    labels = [", ".join(axis[at] for axis, at in zip(axes, index, strict=True)) for index in indices]
    draws = draws[:, :, places].astype(float)
    flat = draws.reshape(draws.shape[0] * draws.shape[1], len(places))
    lower, upper = shortest_interval(flat, probability)
    rhat, ess = rhat_and_ess(draws) if len(places) else ([], [])
    columns = {
        "mean": flat.mean(0),
        "sd": flat.std(0, ddof=int(len(flat) > 1)),
        "lower": lower,
        "upper": upper,
        "ess_bulk": ess,
        "r_hat": rhat,
    }
    return pd.DataFrame(
        columns,
        index=pd.Index(
            [f"{variable.name}[{label}]" if label else variable.name for label in labels], dtype=object
        ),
    )


def watched(posterior: xr.Dataset) -> dict[str, pd.DataFrame]:
    """Summaries of the variables that do not vary over time; the curves at some points."""
    tables = {}
    for name, variable in posterior.data_vars.items():
        if name not in _HIDDEN and "time" not in variable.dims:
            if "tau" in variable.dims:
                variable = variable.isel(
                    tau=representative(np.arange(variable.sizes["tau"]), _POINTS_WATCHED)
                )
            tables[str(name)] = summarise(variable, most=_MOST_WATCHED)
    return {name: table for name, table in tables.items() if len(table)}


def _limits(name: object) -> tuple[float, int]:
    return _LENIENT if any(word in str(name) for word in _STEERING) else _STRICT


def worst(tables: dict[str, pd.DataFrame]) -> pd.DataFrame:
    """Each variable's largest R-hat and smallest ESS, where that R-hat is, and whether both suffice."""
    rows = {}
    for name, table in tables.items():
        rhat = table["r_hat"].max(skipna=False)
        ess = table["ess_bulk"].min(skipna=False)
        limits = _limits(name)
        place = table["r_hat"].fillna(np.inf).idxmax() if table["r_hat"].notna().any() else ""
        rows[name] = (rhat, ess, place, bool(rhat <= limits[0] and ess >= limits[1]))
    return pd.DataFrame.from_dict(rows, orient="index", columns=["r_hat", "ess_bulk", "worst", "ok"])


def _aim(failed: pd.DataFrame) -> str:
    rhat, ess = min(map(_limits, failed.index))
    return f"The aim is R-hat under {rhat} and ESS over {ess}."


def _draws_to_try(failed: pd.DataFrame, draws: int) -> int:
    """A round number that should do, since the ESS grows with the draws and R-hat - 1 falls with them."""
    rhat, ess = np.transpose([_limits(name) for name in failed.index])
    shortfalls = np.concatenate([ess / failed["ess_bulk"], (failed["r_hat"] - 1) / (rhat - 1)])
    wanted = draws * np.fmax.reduce(_MARGIN * shortfalls, initial=2.0)
    unit = 10 ** int(np.log10(wanted))
    return int(np.ceil(wanted / unit)) * unit


def verdict(table: pd.DataFrame, method: str, draws: int, divergences: int) -> tuple[bool, str]:
    """Whether the chains have converged, and a paragraph that says so or says what to try."""
    failed = table[~table["ok"]]
    if draws < _FEWEST_DRAWS:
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
                f"Try {_draws_to_try(failed, draws)} draws a chain in all: fit.extend, or --draws with --resume, "
                "keeps those so far."
            )
        text = f"Not converged: {names}. {_aim(failed)} {advice}"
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
    return draws >= _FEWEST_DRAWS and not len(failed) and not divergences, text
