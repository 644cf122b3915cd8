"""How the size of innovations and residuals varies, and what ties them together."""

import warnings
from collections import ChainMap

import numpy as np

from mfdlm_jax.data import Curves

#: A changing variance is looked for in stretches of this many steps, if there are this many of them,
_STRETCH, _FEWEST_STRETCHES = 20, 6
#: and is found if the sd of calm and of wild stretches differs by this factor. For constant variance it is 1.5.
_CLEAR_RANGE = 2.2
STEPS_FOR_VOLATILITY = _STRETCH * _FEWEST_STRETCHES
_PARTS_OF_TAU, _CLEAR_PROFILE = 6, 1.3
#: With fewer points for each factor, a factor could fit one point exactly, and the noise there would vanish.
_POINTS_PER_FACTOR = 3
#: Up to this many points each have a scale of their own, and that is too many if outcomes' errors are this correlated.
_FREE_POINTS, _RELATED_ERRORS = 16, 0.5
_CLEAR_PERSISTENCE, _CLEAR_KURTOSIS = 0.1, 7.0
#: Curves are wild if their errors' log scale has this sd, among this many points.
_CLEAR_SCALES, _POINTS_FOR_SCALES = 0.25, 20
#: Among fewer it takes this sd. A fit then spreads one outlier over its curve, which alone gives up to a half.
_CLEAR_SCALES_IF_SPARSE = 0.55
#: Student-t noise makes a sweep several times dearer, which is worth it up to this many cells.
_MOST_HEAVY_CELLS = 20_000
#: Where this share of values repeat their neighbour, Student-t noise may shrink to nothing and lose its mean.
_MANY_TIES = 0.1
_CLEAR_CORRELATION = 0.3
_SPIKE_STEPS = 7
#: The upper quartile of the distances from the median is 1.7 times their median, if normal. Past this ratio, half the
#: values lie together, as the nights of solar power do, and the median says nothing of the rest.
_WIDEST_QUARTILE = 2.5
#: For normal innovations this ratio is at most 3.
_HEAVY_INNOVATIONS = 5.0
#: The noise's scale is modelled only if the noise makes this share of the changes from step to step,
_VISIBLE_SHARE = 0.05
#: and neighbouring residuals are less correlated than this. Smooth ones would let the scale collapse somewhere.
_SMOOTH = 0.5


def volatility_range(squares: np.ndarray) -> float | None:
    """From squares (series, time): the sd of the wildest tenth of stretches over the calmest's, if clearly large."""
    count = squares.shape[1] // _STRETCH
    if count < _FEWEST_STRETCHES:
        return None
    stretches = np.nanmean(squares[:, -count * _STRETCH :].reshape(len(squares), count, _STRETCH), axis=2)
    calm, wild = np.sqrt(np.nanquantile(stretches, [0.1, 0.9]))
    return wild / calm if wild > _CLEAR_RANGE * calm > 0 else None


def tail_weight(squares: np.ndarray) -> float | None:
    """The kurtosis of innovations, from their squared lengths (series, time), if it is clearly above a normal's."""
    kurtosis = float((squares**2).mean() / (squares.mean() ** 2 + 1e-300))
    return kurtosis if squares.shape[1] >= STEPS_FOR_VOLATILITY and kurtosis > _HEAVY_INNOVATIONS else None


def furthest_spike(values: np.ndarray) -> float:
    """How many robust sds from the median lies the furthest value that came there within a few steps."""
    distance = np.abs(values - np.nanmedian(values))
    median, quartile = np.nanquantile(distance, [0.5, 0.75])
    if values.shape[1] < STEPS_FOR_VOLATILITY or not median:
        return 0.0
    unit = max(median, quartile / _WIDEST_QUARTILE) / 0.6745
    # A point that is always far out, or that drifts out, is no spike.
    jumps = np.fmin(distance[:, _SPIKE_STEPS:], np.abs(values[:, _SPIKE_STEPS:] - values[:, :-_SPIKE_STEPS]))
    return float(np.nanmax(jumps) / unit)


def _correlations(rows: np.ndarray) -> np.ndarray:
    """Their sizes between different rows. A row that does not vary has none."""
    with np.errstate(invalid="ignore"):
        return np.abs(np.nan_to_num(np.corrcoef(rows))) - np.eye(len(rows))


def reference_outcome(innovations: np.ndarray) -> tuple[int, float] | None:
    """The outcome whose innovations (series, time, outcome, factor) go most with the others', if they clearly do."""
    rows = np.moveaxis(innovations, 2, 0).reshape(innovations.shape[2], -1)
    if len(rows) < 2:
        return None
    correlations = _correlations(rows)
    place = int(correlations.sum(1).argmax())
    strongest = float(correlations[place].max())
    return (place, strongest) if strongest > _CLEAR_CORRELATION else None


def is_smooth(residuals: np.ndarray) -> bool:
    """Whether the residuals at neighbouring points go together, as those of smoothed or interpolated data do."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", RuntimeWarning)
        standard = residuals / np.sqrt(np.nanmean(residuals**2, axis=(0, 1)))
        return bool(np.nanmean(standard[..., 1:] * standard[..., :-1]) > _SMOOTH)


def _is_stepped(values: np.ndarray) -> bool:
    steps = np.diff(values, axis=2)
    return bool((steps == 0).sum() > _MANY_TIES * np.isfinite(steps).sum())


def _share_errors(residuals: list[np.ndarray]) -> bool:
    """Whether two outcomes with few points err together, as the highest and lowest temperatures of a month do.

    Only factors link outcomes, so each would take over a point and its noise. Every choice of points is a mode.
    """
    shape = residuals[0].shape
    if len(residuals) < 2 or shape[2] > _FREE_POINTS or any(own.shape != shape for own in residuals):
        return False
    rows = np.stack([np.nan_to_num(own / np.nanstd(own, axis=(0, 1))).ravel() for own in residuals])
    return bool(_correlations(rows).max() > _RELATED_ERRORS)


def _kurtosis(residuals: np.ndarray) -> float:
    return float(np.nanmean(residuals**4) / np.nanmean(residuals**2) ** 2)


def _has_wild_curves(residuals: np.ndarray) -> bool:
    """Whether the scale of the errors clearly differs between curves.

    Each half of a curve gives its median error, which single outliers do not move. The covariance of their logs is the
    variance of the log scale.
    """
    first, second = (
        np.log(np.nanmedian(half, axis=2)) for half in np.array_split(np.abs(residuals), 2, axis=2)
    )
    covariance = np.nanmean((first - np.nanmean(first)) * (second - np.nanmean(second)))
    least = _CLEAR_SCALES if residuals.shape[2] >= _POINTS_FOR_SCALES else _CLEAR_SCALES_IF_SPARSE
    return bool(covariance > least**2)


def _properties(residuals: np.ndarray, values: np.ndarray, n_factors: int) -> dict[str, str]:
    found = {}
    sd = np.sqrt(np.nanmean(residuals**2, axis=(0, 1)))
    standard = residuals / sd
    persistence = np.nanmean(standard[:, 1:] * standard[:, :-1])
    if persistence > _CLEAR_PERSISTENCE:
        found["persistent"] = f"its autocorrelation is {persistence:.2f}"
        standard = standard[:, 1:] - persistence * standard[:, :-1]
    share = np.nanmean(np.diff(residuals, axis=1) ** 2) / np.nanmean(np.diff(values, axis=1) ** 2)
    if share < _VISIBLE_SHARE:
        return found
    # Absolute values, so that a few outliers do not pass for a larger scale.
    parts = [
        np.nanmean(part) for part in np.array_split(np.abs(residuals), min(_PARTS_OF_TAU, len(sd)), axis=2)
    ]
    if max(parts) > _CLEAR_PROFILE * min(parts) > 0 and len(sd) >= _POINTS_PER_FACTOR * n_factors:
        found["along_tau"] = f"its sd varies {max(parts) / min(parts):.1f}-fold along tau"
    by_curve = np.nanmean(standard**2, axis=2)
    if (ratio := volatility_range(by_curve)) is not None:
        found["volatile"] = f"its sd varies {ratio:.1f}-fold over time"
    elif _kurtosis(standard) > _CLEAR_KURTOSIS and _has_wild_curves(standard):
        # Student-t noise would take each point of a wild curve for an outlier, and every choice among them is a mode.
        found["volatile"] = "its large errors come in whole curves"
    if "volatile" in found:
        standard = standard / np.sqrt(by_curve)[..., None]
    if (kurtosis := _kurtosis(standard)) > _CLEAR_KURTOSIS:
        found["heavy_tails"] = f"its kurtosis is {kurtosis:.0f}"
    return found


def noise_properties(
    residuals: list[np.ndarray], data: Curves, n_factors: int, smooth: bool
) -> dict[str, str]:
    """The arguments of `ComposedNoise` that any outcome's residuals (series, time, point) call for, with reasons."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", RuntimeWarning)  # A mean of no cells is NaN, which calls for nothing.
        found = dict(
            ChainMap(*(_properties(*pair, n_factors) for pair in zip(residuals, data.values, strict=True)))
        )
        if "along_tau" in found and _share_errors(residuals):
            del found["along_tau"]
    if smooth:
        # A property holds for all outcomes, and one with smooth residuals cannot bear a varying scale.
        return {name: reason for name, reason in found.items() if name == "persistent"}
    if sum(own.size for own in residuals) > _MOST_HEAVY_CELLS or any(map(_is_stepped, data.values)):
        found.pop("heavy_tails", None)
    return found
