"""The scale on which curves are fitted, and the way back to the user's units."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd
from scipy.special import expit, logit

from mfdlm_jax.data.beside import EXPOSURES, HALF_COUNT, attached, cells_of
from mfdlm_jax.data.calendar import show_time
from mfdlm_jax.data.carry_over import CarryOver, CarrySetting, Weights, weights_of
from mfdlm_jax.data.cohort import Cohorts, years_of
from mfdlm_jax.data.curves import Curves
from mfdlm_jax.data.running import Running, advanced, pulled_back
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
    "running": _Link(np.arcsinh, np.sinh),
    "logit": _Link(logit, expit, "strictly between 0 and 1. Divide percentages by 100, or use asinh"),
}
#: The median absolute deviation of a normal variable, in standard deviations.
_NORMAL_MAD = 0.6745
#: Asinh bends at this many robust standard deviations from the median. "spikes" leaves ordinary values as they are.
_BENDS_AT = {"asinh": 1.0, "spikes": 3.0, "running": 3.0}
#: The series and the step of values, as indices that broadcast with them. Step -1 is the one after the data.
Place = tuple[Any, Any]


def _all_series(data: Curves) -> np.ndarray:
    return np.arange(len(data.values[0]))[:, None, None]


@dataclass(frozen=True, eq=False)
class Transform:
    """link((value - centre) / scale), with a centre and a scale for each outcome. Without a `name`, the identity.

    Past the `reach` of the data, asinh goes on as a straight line. Otherwise a forecast with heavy tails would have
    no mean, and one draw could make its average. Where they are `running`, each curve has its own centre and scale.
    The fitted scale is that less an `offset`: a `carry_over` from the curves before, or the effect of `cohorts`.
    """

    name: str | None = None
    centre: tuple[float, ...] = ()
    scale: tuple[float, ...] = ()
    reach: tuple[float, ...] = ()
    running: Running | None = None
    carry_over: CarryOver | None = None
    cohorts: Cohorts | None = None

    @classmethod
    def of(
        cls, name: str | None, data: Curves, carry_over: CarrySetting = None, cohort: bool | None = None
    ) -> Self:
        transform, weights = cls._of_link(name, data), weights_of(carry_over)
        if cohort and (data.levels is not None or weights or transform.running):
            raise InputError(
                "A cohort effect goes with neither diff(), carry_over nor the transform running. Leave one out."
            )
        if cohort:
            return replace(transform, cohorts=Cohorts.of(transform.apply(data)))
        if weights is None:
            return transform
        if data.levels is not None or EXPOSURES in data.beside:
            raise InputError(
                "carry_over takes levels, and neither changes nor counts. Leave it out (--carry-over)."
            )
        return replace(transform, carry_over=CarryOver.of(transform.apply(data), weights))

    @classmethod
    def _of_link(cls, name: str | None, data: Curves) -> Self:
        """Asinh is linear near zero, so it takes the values less their median, over a robust standard deviation."""
        values = (data.levels or data).values
        if EXPOSURES in data.beside:
            if name not in (None, "log"):
                raise InputError(
                    f"The curve of counts is their log rate. Leave out the transform {name} (--transform)."
                )
            name = "log"
        if name == "running" and data.levels is not None:
            raise InputError("The transform running follows the levels itself. Leave out diff() (--diff).")
        if name not in _BENDS_AT:
            return cls(name, (0.0,) * len(values), (1.0,) * len(values))
        centres = tuple(float(np.nanmedian(part)) for part in values)
        distances = [np.abs(part - centre) for part, centre in zip(values, centres, strict=True)]
        scales = tuple(
            _BENDS_AT[name] * float(np.nanmedian(part) / _NORMAL_MAD or np.nanmean(part) or 1.0)
            for part in distances
        )
        running = Running.of(data, centres, scales) if name == "running" else None
        transform = cls(name, centres, scales, running=running)
        place = transform.place(data)
        standard = (transform._standard(part, outcome, place) for outcome, part in enumerate(values))
        return replace(transform, reach=tuple(float(np.nanmax(np.abs(part))) for part in standard))

    def through(self, data: Curves) -> Self:
        """For `data`, which may go on after the curves that it was made of."""
        link = replace(self, running=self.running and self.running.through(data), carry_over=None)
        return replace(link, carry_over=self.carry_over and self.carry_over.through(link.apply(data)))

    @property
    def label(self) -> tuple[str | None, Weights | None, bool]:
        """Equal for transforms of the same data that are the same."""
        return self.name, None if self.carry_over is None else self.carry_over.weights, bool(self.cohorts)

    def offset(self, time: pd.Index, series: Any, steps: Any, outcome: Any, tau: np.ndarray) -> Any:
        """What cells at `time[steps]` have beyond the fitted scale: `forward` leaves it in, and `inverse` needs it."""
        if self.carry_over is not None:
            return self.carry_over.at(time, series, steps, outcome, tau)
        return 0.0 if self.cohorts is None else self.cohorts.at(years_of(time)[steps], outcome, tau)

    @property
    def has_offset(self) -> bool:
        return self.carry_over is not None or self.cohorts is not None

    def without_offset(self) -> Self:
        return replace(self, carry_over=None, cohorts=None)

    def place(self, data: Curves) -> Place:
        """Of the values (series, time, point) of any outcome of `data`."""
        if self.running is None:
            return 0, -1
        return _all_series(data), self.running.time.get_indexer(data.time)[:, None]

    def _location(self, outcome: int | np.ndarray, place: Place) -> tuple[np.ndarray, np.ndarray]:
        if self.running is None:
            return np.take(self.centre, outcome), np.take(self.scale, outcome)
        return self.running.centre[*place, outcome], self.running.scale[*place, outcome]

    def _standard(self, values: np.ndarray, outcome: int | np.ndarray, place: Place) -> np.ndarray:
        centre, scale = self._location(outcome, place)
        return (values - centre) / scale

    def forward(self, values: np.ndarray, outcome: int | np.ndarray, place: Place = (0, -1)) -> np.ndarray:
        """Values through the link; `outcome` holds their outcomes' places. Impossible ones are not finite."""
        if self.name is None:
            return values
        with np.errstate(all="ignore"):
            standard = self._standard(values, outcome, place)
            if not self.reach:
                return LINKS[self.name].forward(standard)
        reach = np.take(self.reach, outcome)
        inside = np.clip(standard, -reach, reach)
        return np.arcsinh(inside) + (standard - inside) / np.hypot(1, reach)

    def _unlinked(self, values: np.ndarray, outcome: int | np.ndarray) -> np.ndarray:
        if not self.reach:
            return LINKS[str(self.name)].inverse(values)
        end = np.arcsinh(np.take(self.reach, outcome))
        inside = np.clip(values, -end, end)
        return np.sinh(inside) + (values - inside) * np.cosh(end)

    def inverse(self, values: np.ndarray, outcome: int | np.ndarray, place: Place = (0, -1)) -> np.ndarray:
        """Values in the user's units."""
        if self.name is None:
            return values
        centre, scale = self._location(outcome, place)
        return centre + scale * self._unlinked(values, outcome)

    def inverse_ahead(self, futures: np.ndarray, own: np.ndarray) -> np.ndarray:
        """Simulated curves (draw, series, step, outcome, point) after the data, in the user's units.

        Each moves a running centre and scale as data would, by its values at its `own` points (outcome, point).
        The offset must have been added already.
        """
        outcomes = np.arange(len(own))[:, None]
        if self.running is None:
            return self.inverse(futures, outcomes)
        last = self.running.centre[:, -1], self.running.scale[:, -1]
        centre, scale = last
        futures = self._unlinked(futures, outcomes)
        for curves in np.moveaxis(futures, 2, 0):
            curves[:] = centre[..., None] + scale[..., None] * curves
            centre, scale = pulled_back(centre, scale, *last)
            centre, scale = advanced(centre, scale, np.where(own, curves, np.nan))
        return futures

    def refusal(self, value: float, where: str) -> InputError:
        needs = LINKS[str(self.name)].needs
        return InputError(f"{where} is {value:g}, and the transform {self.name} needs values {needs}.")

    def _less_offset(self, data: Curves) -> Curves:
        steps = np.arange(len(data.time))[:, None]
        effects = [self.offset(data.time, _all_series(data), steps, *pair) for pair in enumerate(data.tau)]
        data = replace(
            data, values=tuple(own - effect for own, effect in zip(data.values, effects, strict=True))
        )
        if EXPOSURES not in data.beside:
            return data
        # The counts stay as they are, so their exposures take on the effect.
        pairs = zip(cells_of(data.beside[EXPOSURES], data), effects, strict=True)
        return attached(data, exposures=tuple(own * np.exp(effect) for own, effect in pairs))

    def apply(self, data: Curves) -> Curves:
        """The curves on the fitted scale. Changes become the changes of the transformed levels."""
        if self.has_offset:
            return self._less_offset(self.without_offset().apply(data))
        if self.name is None:
            return data
        if data.levels is not None:
            return self.apply(data.levels).diff()
        if EXPOSURES in data.beside:
            pairs = zip(data.values, cells_of(data.beside[EXPOSURES], data), strict=True)
            return replace(
                data, values=tuple(np.log(rate + HALF_COUNT / exposure) for rate, exposure in pairs)
            )
        place = self.place(data)
        transformed = tuple(
            self.forward(values, outcome, place) for outcome, values in enumerate(data.values)
        )
        for name, tau, old, new in zip(data.outcomes, data.tau, data.values, transformed, strict=True):
            for series, step, point in np.argwhere(np.isfinite(old) & ~np.isfinite(new))[:1]:
                where = f"Outcome {name!r} at {show_time(data.time[step])}, tau = {tau[point]:g},"
                raise self.refusal(old[series, step, point], where)
        return replace(data, values=transformed)
