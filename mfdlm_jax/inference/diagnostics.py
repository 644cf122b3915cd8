"""Rank-normalised split R-hat and bulk effective sample size (Vehtari et al. 2021).

The definitions are ArviZ's, to which tests hold them. Its own functions take 2.6 times as long, after a slow import.
"""

import numpy as np
import pandas as pd
import xarray as xr
from numpyro.diagnostics import gelman_rubin
from scipy import fft
from scipy.special import ndtri

from mfdlm_jax.data.components import representative

FEWEST_DRAWS = 8


def _doubled_ranks(rows: np.ndarray) -> np.ndarray:
    """The first place plus the last of each value among its row's, from zero. Importing SciPy's takes half a second."""
    order = rows.argsort(1)
    ordered = np.take_along_axis(rows, order, 1)
    begins = np.ones(rows.shape, bool)
    begins[:, 1:] = ordered[:, 1:] != ordered[:, :-1]
    # Each run of equal values, counted through all rows.
    firsts = np.flatnonzero(begins)
    lengths = np.diff(firsts, append=rows.size)
    through = np.repeat(2 * firsts + lengths - 1, lengths).reshape(rows.shape)
    ranks = np.empty(rows.shape, int)
    np.put_along_axis(ranks, order, through - 2 * rows.shape[1] * np.arange(len(rows))[:, None], 1)
    return ranks


def _normal_scores(split: np.ndarray) -> np.ndarray:
    flat = np.ascontiguousarray(split.reshape(-1, split.shape[-1]).T)
    table = ndtri((np.arange(2, 2 * flat.shape[1] + 1) / 2 - 0.375) / (flat.shape[1] + 0.25))
    return table[_doubled_ranks(flat)].T.reshape(split.shape)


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
    if draws.shape[1] < FEWEST_DRAWS or not finite.any():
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
