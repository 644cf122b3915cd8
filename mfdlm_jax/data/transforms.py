"""The scale on which curves are fitted, and the way back to the user's units."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np
from scipy.special import expit, logit

from mfdlm_jax.data.beside import EXPOSURES, HALF_COUNT, cells_of
from mfdlm_jax.data.calendar import show_time
from mfdlm_jax.data.curves import Curves
from mfdlm_jax.errors import InputError


class _Link(NamedTuple):
    forward: Callable[[np.ndarray], np.ndarray]
    inverse: Callable[[np.ndarray], np.ndarray]
    #: What the values must be, and what to do otherwise.
    needs: str = ""


LINKS = {
    "log": _Link(
        np.log,
        np.exp,
        "above zero. Use sqrt, which takes zeros, or asinh, which takes any value; or for counts, --exposures",
    ),
    "sqrt": _Link(
        np.sqrt, lambda x: np.maximum(x, 0) ** 2, "of zero or more. Use asinh, which takes any value"
    ),
    "asinh": _Link(np.arcsinh, np.sinh),
    "spikes": _Link(np.arcsinh, np.sinh),
    "logit": _Link(logit, expit, "strictly between 0 and 1. Divide percentages by 100, or use asinh"),
}
#: The median absolute deviation of a normal variable, in standard deviations.
_NORMAL_MAD = 0.6745
#: Asinh bends at this many robust standard deviations from the median. "spikes" leaves ordinary values as they are.
_BENDS_AT = {"asinh": 1.0, "spikes": 3.0}


@dataclass(frozen=True, eq=False)
class Transform:
    """link((value - centre) / scale), with a centre and a scale for each outcome. Without a `name`, the identity.

    Past the `reach` of the data, asinh goes on as a straight line. Otherwise a forecast with heavy tails would have
    no mean, and one draw could make its average.
    """

    name: str | None = None
    centre: tuple[float, ...] = ()
    scale: tuple[float, ...] = ()
    reach: tuple[float, ...] = ()

    @classmethod
    def of(cls, name: str | None, data: Curves) -> Self:
        """Asinh is linear near zero, so it takes the values less their median, over a robust standard deviation."""
        values = (data.levels or data).values
        if EXPOSURES in data.beside:
            if name not in (None, "log"):
                raise InputError(
                    f"The curve of counts is their log rate. Leave out the transform {name} (--transform)."
                )
            name = "log"
        if name not in _BENDS_AT:
            return cls(name, (0.0,) * len(values), (1.0,) * len(values))
        centres = [float(np.nanmedian(part)) for part in values]
        distances = [np.abs(part - centre) for part, centre in zip(values, centres, strict=True)]
        scales = [float(np.nanmedian(part) / _NORMAL_MAD or np.nanmean(part)) for part in distances]
        scales = [_BENDS_AT[name] * scale for scale in scales]
        reach = (
            float(np.nanmax(part) / (scale or 1.0)) for part, scale in zip(distances, scales, strict=True)
        )
        return cls(name, tuple(centres), tuple(scales), tuple(reach))

    def forward(self, values: np.ndarray, outcome: int | np.ndarray) -> np.ndarray:
        """Values on the fitted scale; `outcome` holds their outcomes' places. Impossible ones are not finite."""
        if self.name is None:
            return values
        with np.errstate(all="ignore"):
            standard = (values - np.take(self.centre, outcome)) / np.take(self.scale, outcome)
            if not self.reach:
                return LINKS[self.name].forward(standard)
        reach = np.take(self.reach, outcome)
        inside = np.clip(standard, -reach, reach)
        return np.arcsinh(inside) + (standard - inside) / np.hypot(1, reach)

    def inverse(self, values: np.ndarray, outcome: int | np.ndarray) -> np.ndarray:
        """Values in the user's units."""
        if self.name is None:
            return values
        if self.reach:
            end = np.arcsinh(np.take(self.reach, outcome))
            inside = np.clip(values, -end, end)
            standard = np.sinh(inside) + (values - inside) * np.cosh(end)
        else:
            standard = LINKS[self.name].inverse(values)
        return np.take(self.centre, outcome) + np.take(self.scale, outcome) * standard

    def refusal(self, value: float, where: str) -> InputError:
        needs = LINKS[str(self.name)].needs
        return InputError(f"{where} is {value:g}, and the transform {self.name} needs values {needs}.")

    def apply(self, data: Curves) -> Curves:
        """The curves on the fitted scale. Changes become the changes of the transformed levels."""
        if self.name is None:
            return data
        if data.levels is not None:
            return self.apply(data.levels).diff()
        if EXPOSURES in data.beside:
            pairs = zip(data.values, cells_of(data.beside[EXPOSURES], data), strict=True)
            return replace(
                data, values=tuple(np.log(rate + HALF_COUNT / exposure) for rate, exposure in pairs)
            )
        transformed = tuple(self.forward(values, place) for place, values in enumerate(data.values))
        for name, tau, old, new in zip(data.outcomes, data.tau, data.values, transformed, strict=True):
            for series, step, point in np.argwhere(np.isfinite(old) & ~np.isfinite(new))[:1]:
                where = f"Outcome {name!r} at {show_time(data.time[step])}, tau = {tau[point]:g},"
                raise self.refusal(old[series, step, point], where)
        return replace(data, values=transformed)
