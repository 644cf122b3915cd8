"""What was understood of the data, in words."""

import numpy as np

from mfdlm_jax.data.calendar import show_time
from mfdlm_jax.data.curves import Curves
from mfdlm_jax.errors import InputError

_SUSPECT_RATIO = 25  # decimals beside percent differ by about 100
#: Of more outcomes than this, all but the first get one line.
_MOST_DESCRIBED = 12


def describe(curves: Curves) -> str:
    """The calendar, each outcome's points, times and values, and how its file was read.

    Args:
        curves: The data. The text ends with a note if they cannot be fitted, or if their scales are mixed.
    """
    lines = [repr(curves).split("\n")[0]]
    if curves.series_info is not None:
        lines.append(f"Labels of the series: {', '.join(curves.series_info.columns)}")
    for name, tau, values in zip(curves.outcomes, curves.tau, curves.values, strict=True):
        if len(curves.outcomes) > _MOST_DESCRIBED and name != curves.outcomes[0]:
            lines.append(f"{name}: {len(tau)} points, {np.isnan(values).mean():.1%} missing")
            continue
        lines += ["", name, *(f"  {line}" for line in _outcome_lines(curves, tau, values))]
    if reading := curves.attrs.get("reading"):
        lines += ["", "Read from", *(f"  {note}" for note in reading)]
    if remarks := [remark for remark in (mixed_scales(curves), _obstacle(curves)) if remark]:
        lines += ["", *(f"Note: {remark}" for remark in remarks)]
    return "\n".join(lines)


def mixed_scales(curves: Curves) -> str | None:
    """A message if one outcome is many times the size of another, as percent is beside decimals.

    Args:
        curves: The data. Changes are judged by their levels.
    """
    if curves.levels is not None:
        return mixed_scales(curves.levels)
    sizes = {}
    for name, values in zip(curves.outcomes, curves.values, strict=True):
        magnitudes = np.abs(values[np.abs(values) > 0])
        if magnitudes.size:
            sizes[name] = float(np.quantile(magnitudes, 0.9))
    if not sizes or max(sizes.values()) < _SUSPECT_RATIO * min(sizes.values()):
        return None
    small, *_, large = sorted(sizes, key=sizes.__getitem__)
    return (
        f"The values of {large!r} (about {sizes[large]:.4g}) are {sizes[large] / sizes[small]:,.0f} times "
        f"those of {small!r} (about {sizes[small]:.4g}), like percent beside decimals. If they measure "
        "the same thing, put them in one unit."
    )


def _outcome_lines(curves: Curves, tau: np.ndarray, values: np.ndarray) -> list[str]:
    shown = [f"{point:g}" for point in tau]
    shown = shown if len(shown) <= 14 else [*shown[:6], "...", *shown[-3:]]
    lines = [f"points   {len(tau)}: {', '.join(shown)} {curves.tau_unit or ''}".rstrip()]
    seen = ~np.isnan(values)
    times = curves.time[seen.any(axis=(0, 2))]
    if len(times):
        lines += [
            f"times    {len(times):,} with data: {show_time(times[0])} to {show_time(times[-1])}",
            f"values   {seen.sum():,}: from {np.nanmin(values):g} to {np.nanmax(values):g}",
        ]
    return [*lines, f"missing  {(~seen).sum():,} cells ({(~seen).mean():.1%})"]


def _obstacle(curves: Curves) -> str | None:
    try:
        curves.check_usable()
    except InputError as error:
        return str(error)
    return None
