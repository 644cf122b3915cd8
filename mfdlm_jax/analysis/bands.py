"""Pointwise and simultaneous credible bands of labelled draws."""

from collections.abc import Sequence
from numbers import Real

import numpy as np
import xarray as xr

from mfdlm_jax.errors import InputError
from mfdlm_jax.inference.diagnostics import shortest_interval

SAMPLE_DIMS = ("chain", "draw")


def check_probability(probability: float) -> None:
    if not isinstance(probability, Real) or not 0 < probability < 1:
        raise InputError(f"probability must lie between 0 and 1, such as 0.95; got {probability!r}.")


def band(
    draws: xr.DataArray, probability: float = 0.95, simultaneous: str | Sequence[str] | None = None
) -> xr.Dataset:
    """The `mean`, `sd`, `lower` and `upper` of draws over their dimensions `chain` and `draw`.

    Args:
        draws: Labelled draws. Values that are NaN stay NaN.
        probability: Of each value's highest posterior density interval, or of the whole simultaneous band.
        simultaneous: Dimensions along the whole of which the band holds. It is then mean +- q sd, for the q that
            takes in `probability` of the draws (Ruppert, Wand and Carroll 2003, section 6.5).

    >>> list(mf.band(fit["loadings"], simultaneous="tau"))
    ['mean', 'sd', 'lower', 'upper']
    """
    check_probability(probability)
    if not isinstance(draws, xr.DataArray) or not set(SAMPLE_DIMS) & set(draws.dims):
        raise InputError(
            'A band needs a DataArray with a dimension "draw" or "chain", such as fit[FACTORS] or fit.loadings().'
        )
    sampled = [dim for dim in SAMPLE_DIMS if dim in draws.dims]
    rest = [dim for dim in draws.dims if dim not in sampled]
    joint = [simultaneous] if isinstance(simultaneous, str) else list(simultaneous or ())
    if not set(joint) <= set(rest):
        raise InputError(f"A band cannot be simultaneous over {joint}. Choose among {rest}.")
    count = int(np.prod([draws.sizes[dim] for dim in sampled]))
    if count == 0:
        raise InputError("There are no draws to make a band of. Select at least one.")
    values = draws.transpose(*sampled, *rest).to_numpy().astype(float, copy=False)
    values = values.reshape(count, *values.shape[len(sampled) :])
    mean, sd = values.mean(0), values.std(0, ddof=int(count > 1))
    if joint:
        axes = tuple(1 + rest.index(dim) for dim in set(joint))
        # A value that is fixed, up to rounding, or missing says nothing on the width.
        varies = sd > 1e-13 * np.abs(mean)
        distance = np.where(varies, np.abs(values - mean) / np.where(varies, sd, 1.0), 0.0)
        width = sd * np.quantile(distance.max(axes, keepdims=True), probability, axis=0, method="higher")
        lower, upper = mean - width, mean + width
    else:
        lower, upper = (
            np.where(np.isnan(mean), np.nan, end) for end in shortest_interval(values, probability)
        )
    return xr.Dataset(
        {"mean": (rest, mean), "sd": (rest, sd), "lower": (rest, lower), "upper": (rest, upper)},
        {name: coord for name, coord in draws.coords.items() if not set(coord.dims) & set(sampled)},
        {"probability": float(probability)},
    )
