"""Bringing the groups of an older stored fit up to the current format, one version at a time."""

from collections.abc import Callable

import xarray as xr

Groups = dict[str, xr.Dataset]


def _declare_limits(groups: Groups) -> None:
    """Version 1 judged convergence by a variable's name. From version 2 on, its attribute `judged` says how."""
    for name, variable in groups["posterior"].data_vars.items():
        if str(name).endswith(("loading_coefficients", "partial_autocorrelation")):
            variable.attrs["judged"] = "hidden"
        elif any(word in str(name) for word in ("smoothing", "volatility_", "switch_")):
            variable.attrs["judged"] = "leniently"


#: Step n changes version n + 1 into version n + 2, in place.
_STEPS: tuple[Callable[[Groups], None], ...] = (_declare_limits,)
FORMAT_VERSION = len(_STEPS) + 1


def migrate(groups: Groups, version: int) -> Groups:
    for step in _STEPS[version - 1 :]:
        step(groups)
    return groups
