"""What `Curves` holds, apart from its methods, so that the modules behind those need not import it."""

import json
from dataclasses import dataclass, field
from typing import Any, Self

import numpy as np
import pandas as pd

from mfdlm_jax.data.calendar import Calendar, infer_calendar
from mfdlm_jax.data.outcome import Outcome
from mfdlm_jax.errors import InputError


@dataclass(frozen=True, eq=False, repr=False)
class CurveFields:
    """The attributes that `Curves` describes."""

    outcomes: tuple[str, ...]
    tau: tuple[np.ndarray, ...]
    values: tuple[np.ndarray, ...]
    time: pd.Index
    series: pd.Index | None = None
    series_info: pd.DataFrame | None = None
    tau_unit: str | None = None
    attrs: dict[str, Any] = field(default_factory=dict)
    levels: Self | None = None
    _calendar: Calendar | None = None
    beside: dict[str, Self] = field(default_factory=dict, kw_only=True)

    def __post_init__(self) -> None:
        object.__setattr__(self, "tau", tuple(map(_read_only, self.tau)))
        object.__setattr__(self, "values", tuple(map(_read_only, self.values)))
        object.__setattr__(self, "attrs", _json_copy(self.attrs))
        for name, tau, values in zip(self.outcomes, self.tau, self.values, strict=True):
            expected = (1 if self.series is None else len(self.series), len(self.time), len(tau))
            if values.shape != expected:
                raise InputError(
                    f"Outcome {name!r} has shape {values.shape}; expected (series, time, point) = {expected}."
                )

    @property
    def grid(self) -> np.ndarray:
        """The points of all outcomes, sorted."""
        return np.unique(np.concatenate(self.tau))

    @property
    def _steps(self) -> Calendar:
        return self._calendar or infer_calendar(self.time)

    def _parts(self) -> list[Outcome]:
        return [
            Outcome(name, self.time, tau, values, self.series, self.tau_unit)
            for name, tau, values in zip(self.outcomes, self.tau, self.values, strict=True)
        ]


def _read_only(array: np.ndarray) -> np.ndarray:
    view = np.asarray(array, dtype=np.float64).view()
    view.flags.writeable = False
    return view


def _json_copy(attrs: Any) -> Any:
    try:
        return json.loads(json.dumps(attrs, default=lambda item: item.tolist()))
    except (AttributeError, TypeError, ValueError):
        raise InputError("attrs may hold only text, numbers, lists and dicts of them.") from None


def is_json(value: Any) -> bool:
    try:
        _json_copy(value)
    except InputError:
        return False
    return True
