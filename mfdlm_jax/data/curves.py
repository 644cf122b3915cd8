"""The data of a fit: curves of several outcomes over shared time steps."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from mfdlm_jax.data import appending, beside, checks, conversion
from mfdlm_jax.data.align import align, common_unit
from mfdlm_jax.data.arrays import outcomes_from_arrays
from mfdlm_jax.data.axis_names import shared_names
from mfdlm_jax.data.calendar import Calendar, show_time
from mfdlm_jax.data.fields import CurveFields, is_json
from mfdlm_jax.data.outcome import RESAMPLED, Outcome
from mfdlm_jax.data.tables.frames import outcomes_from_pandas, outcomes_from_xarray
from mfdlm_jax.data.times import between, nothing_between
from mfdlm_jax.errors import InputError

_MOST_LISTED = 12


@dataclass(frozen=True, eq=False, repr=False)
class Curves(CurveFields):
    """Curves of one or more outcomes, one for each series and time step. Immutable.

    Build it with `read_curves`, `from_arrays`, `from_pandas` or `from_xarray`.

    Attributes:
        outcomes: The names of the outcomes.
        tau: For each outcome, its points: sorted and distinct.
        values: For each outcome, an array (series, time, point) with NaN where a cell is missing.
        time: One date or number for each step. A step that the input skipped is there, all missing.
        series: The labels of independent series (trials, subjects), or None for a single series.
        series_info: A row of labels for each series, such as its subject and condition.
        tau_unit: The unit of tau, where it is known.
        attrs: Notes that survive storage and slicing. `tau_name`, `time_name` and `value_name` label plots.
        levels: After `diff`, the data before it, which have one more step at the start.
        beside: More curves that go with these, by name: "exposures" or "weights".
    """

    @classmethod
    def from_arrays(
        cls,
        values: Any,
        tau: Any,
        time: Any = None,
        outcomes: Sequence[str] | str | None = None,
        series: Any = None,
        *,
        series_info: Any = None,
        tau_unit: str | None = None,
        attrs: Mapping[str, Any] | None = None,
    ) -> "Curves":
        """Curves from arrays. NaN and masked cells are missing.

        Args:
            values: An array (time, point) or (series, time, point), a list of (time, point) arrays for
                series of different lengths, or a dict from outcome name to any of these.
            tau: The points in any order, or an array shaped like the values where the points change over
                time; or a dict of these by outcome.
            time: Dates or numbers, or a dict of them by outcome. By default 0, 1, 2, ...
            outcomes: The name of a single outcome ("y" by default), the names of a list of arrays, or
                the keys to take from a dict.
            series: A distinct label for each series.
            series_info: A frame or dict of columns with a row for each series.
            tau_unit: The unit of tau, for labels.
            attrs: Notes that JSON can hold.

        Example:
            >>> rates = np.array([[1.0, 1.5, 2.0], [1.1, np.nan, 2.2]])
            >>> mf.Curves.from_arrays({"fed": rates}, tau=[3, 12, 60], tau_unit="months")
            Curves: 2 times (0 to 1, ...)
              fed  3 points from 3 to 60 months, 16.7% missing
        """
        parts = outcomes_from_arrays(values, tau, time, outcomes, series)
        return assemble(parts, series_info=series_info, tau_unit=tau_unit, attrs=attrs)

    @classmethod
    def from_pandas(
        cls,
        data: pd.DataFrame | Mapping[str, pd.DataFrame],
        *,
        time: str | None = None,
        tau: Any = None,
        value: str | Sequence[str] | None = None,
        outcome: str | Sequence[str] | None = None,
        series: str | None = None,
        fold: str | None = None,
        series_info: Any = None,
        tau_unit: str | None = None,
        attrs: Mapping[str, Any] | None = None,
    ) -> "Curves":
        """Curves from a wide frame, a long frame, or a dict from outcome name to frame.

        A wide frame has a row for each time and a column for each point, labelled 3, "3 Mo" or "12 Hz". A long
        frame has a row for each cell. Columns with usual names, such as date or maturity, need not be named.

        Args:
            data: The frame or frames. Two levels of columns are (outcome, point).
            time: The column of dates or times, where they are not the index.
            tau: The column of points in a long frame, or the points of a wide frame in place of its labels;
                or a dict of these by outcome.
            value: The column of values in a long frame. Several are an outcome each.
            outcome: The column that names outcomes, or several that do so together.
            series: The column that tells independent series apart.
            fold: "day", "week" or "year", for a frame or a Series with a timestamp and values in each row.
            series_info: A frame or dict of columns with a row for each series. By default, the unused columns
                that are constant within each series.
            tau_unit: The unit of tau, for labels. By default that of the points' labels.
            attrs: Notes that JSON can hold.

        Example:
            >>> fridays = pd.date_range("2024-01-05", periods=3, freq="W-FRI")
            >>> frame = pd.DataFrame({"3M": [5.4, 5.3, 5.4], "10Y": [4.0, 3.9, 4.1]}, index=fridays)
            >>> mf.Curves.from_pandas({"fed": frame})
            Curves: 3 times (2024-01-05 to 2024-01-19, weekly...)
              fed  2 points from 3 to 120 months, 0.0% missing
        """
        roles = {"time": time, "tau": tau, "value": value, "outcome": outcome, "series": series, "fold": fold}
        parts, info, notes = outcomes_from_pandas(data, roles)
        attrs = {"reading": notes, **(attrs or {})} if notes else attrs
        return assemble(
            parts, series_info=info if series_info is None else series_info, tau_unit=tau_unit, attrs=attrs
        )

    @classmethod
    def from_xarray(
        cls,
        data: xr.DataArray | xr.Dataset,
        *,
        time: str = "time",
        tau: str = "tau",
        outcome: str = "outcome",
        series: str = "series",
    ) -> "Curves":
        """Curves from a DataArray, or from a Dataset with a variable for each outcome.

        Args:
            data: The array or dataset, with its dimensions in any order.
            time: The dimension of dates or times.
            tau: The dimension of points. It needs a coordinate, whose "units" attribute becomes `tau_unit`.
            outcome: The dimension of outcomes, if there is one.
            series: The dimension of series, if there is one. Other coordinates along it become `series_info`.
        """
        parts, info, _ = outcomes_from_xarray(data, time, tau, outcome, series)
        return assemble(parts, series_info=info, attrs={k: v for k, v in data.attrs.items() if is_json(v)})

    @classmethod
    def from_dataset(cls, dataset: xr.Dataset) -> "Curves":
        """The inverse of `to_dataset`.

        Args:
            dataset: What `to_dataset` returned, perhaps by way of a NetCDF file. Others go to `from_xarray`.
        """
        return conversion.from_dataset(dataset, cls)

    def check_usable(self) -> None:
        """Raise `InputError` if no model can be fitted to these curves."""
        checks.check_usable(self)

    def with_exposures(self, exposures: Any) -> "Curves":
        """Take the values as counts. The result holds their rates, and any model of it is one of Poisson counts.

        Counts may be zero or fractional. A cell without exposure is missing.

        Args:
            exposures: Curves with the same labels, an array like the values, or a dict of arrays by outcome.

        Example:
            >>> deaths = mf.Curves.from_arrays([[3, 0], [4, 1]], tau=[0, 1])
            >>> deaths.with_exposures([[100, 50], [100, 0]]).values[0].tolist()
            [[[0.03, 0.0], [0.04, nan]]]
        """
        return beside.with_exposures(self, exposures)

    def with_weights(self, weights: Any = None, *, standard_errors: Any = None) -> "Curves":
        """Multiply the precision of each cell's noise by a known weight. A cell of weight zero is missing.

        Args:
            weights: Curves with the same labels, an array like the values, or a dict of arrays by outcome.
            standard_errors: In place of weights, which are their inverse squares. Both are on the fitted scale.
        """
        return beside.with_weights(self, weights, standard_errors)

    def diff(self) -> "Curves":
        """The changes from step to step, missing where either end is. `levels` keeps these curves."""
        if len(self.time) < 2:
            raise InputError("Changes need at least two time steps, and the data have one.")
        changes = tuple(np.diff(values, axis=1) for values in self.values)
        if beside.EXPOSURES in self.beside:
            raise InputError(
                "Counts have no changes. Leave out diff (--diff): a random walk describes those."
            )
        result = replace(self, values=changes, time=self.time[1:], levels=self, _calendar=self._steps)
        if beside.WEIGHTS not in self.beside:
            return result
        # The variances of the two ends add.
        ends = beside.cells_of(self.beside[beside.WEIGHTS], self)
        return beside.attached(result, weights=tuple(1 / (1 / own[:, 1:] + 1 / own[:, :-1]) for own in ends))

    def select(
        self,
        start: Any = None,
        end: Any = None,
        outcomes: Sequence[str] | str | None = None,
        series: Any = None,
    ) -> "Curves":
        """Some of the steps, outcomes and series; by default all of each.

        Args:
            start, end: The first and last time to keep. "2013" and "2013-06" stand for all their days.
            outcomes: A name or a list of names, kept in the order given.
            series: A label, a list of labels kept in the order given, or a Boolean mask.
        """
        steps = between(self.time, start, end)
        if steps.start >= steps.stop:
            raise nothing_between("select", self.time, start, end)
        kept = None if outcomes is None else _positions(pd.Index(self.outcomes), outcomes, "outcome")
        if series is not None and self.series is None:
            raise InputError("These curves are a single series, so there is none to select.")
        return self._take(steps, kept, None if series is None else _positions(self.series, series, "series"))

    def head(self, n: int) -> "Curves":
        """The first steps. Nothing later remains, in `levels` either.

        Args:
            n: How many steps to keep, at least one. If there are fewer, all are kept.
        """
        if n < 1:
            raise InputError(f"head needs at least one step, not {n}.")
        return self._take(slice(0, min(n, len(self.time))), None, None)

    def resample(self, period: str) -> "Curves":
        """The last curve of each week or month. Changes become the changes between the resampled levels.

        Args:
            period: "week", dated on its Friday, or "month", dated on its last day.
        """
        if self.levels is not None:
            return self.levels.resample(period).diff()
        if self.beside:
            raise InputError(
                f"Resample the values and their {' and '.join(self.beside)} first, and join them then."
            )
        return self._rebuilt([part.resample(period) for part in self._parts()], RESAMPLED[period])

    def future_times(self, h: int) -> pd.Index:
        """The steps after the last. Future holidays are not known: every business day is a step.

        Args:
            h: How many steps, zero or more.
        """
        if h < 0:
            raise InputError(f"The number of future steps cannot be negative, and is {h}.")
        return self._steps.after(self.time, h)

    def append(self, new: "Curves") -> "Curves":
        """These curves followed by later ones. Skipped steps are missing.

        Args:
            new: Curves of the same outcomes and series that continue the calendar. Their points may differ.
                They must be changes if these are, and levels otherwise.
        """
        appending.check_later(self, new)
        if self.levels is not None and new.levels is not None:
            shares_a_step = new.levels.time[0] == self.time[-1]
            levels = new.levels.select(start=new.time[0]) if shares_a_step else new.levels
            return self.levels.append(levels).diff()
        return beside.realigned(self._rebuilt(*appending.joined(self, new)), self, new)

    def to_frame(self) -> pd.DataFrame:
        """The observed cells, in the columns [series,] outcome, time, tau and value."""
        return conversion.to_frame(self)

    def to_xarray(self) -> xr.DataArray:
        """An array ([series,] time, outcome, tau) on the points of all outcomes."""
        return conversion.to_xarray(self)

    def to_dataset(self) -> xr.Dataset:
        """Everything in these curves, in a form that NetCDF stores without loss."""
        return conversion.to_dataset(self)

    def __repr__(self) -> str:
        span = f"{show_time(self.time[0])} to {show_time(self.time[-1])}, {self._steps}"
        series = "" if self.series is None else f"{len(self.series)} series, "
        known = "".join(f", with {key}" for key in self.beside)
        lines = [
            f"Curves{'' if self.levels is None else ' (changes)'}: {series}{len(self.time)} times ({span}){known}"
        ]
        width = max(map(len, self.outcomes))
        for name, tau, values in zip(self.outcomes, self.tau, self.values, strict=True):
            points = (
                f"{len(tau)} points from {tau[0]:g} to {tau[-1]:g}"
                if len(tau) > 1
                else f"1 point at {tau[0]:g}"
            )
            unit = f" {self.tau_unit}" if self.tau_unit else ""
            lines.append(f"  {name:<{width}}  {points}{unit}, {np.isnan(values).mean():.1%} missing")
        if len(lines) > _MOST_LISTED + 2:
            lines[_MOST_LISTED:-1] = [f"  ... {len(lines) - _MOST_LISTED - 1} more outcomes"]
        return "\n".join(lines)

    def _rebuilt(self, parts: Sequence[Outcome], calendar: Calendar) -> "Curves":
        parts, calendar = align(parts, calendar)
        tau = tuple(part.tau for part in parts)
        values = tuple(part.values for part in parts)
        return replace(self, tau=tau, values=values, time=parts[0].time, _calendar=calendar)

    def _take(self, steps: slice, outcomes: np.ndarray | None, series: np.ndarray | None) -> "Curves":
        kept = range(len(self.outcomes)) if outcomes is None else outcomes
        layers = slice(None) if series is None else series
        one_more = slice(steps.start, steps.stop + 1)
        labels = None if self.series is None else self.series[layers]
        labels = None if labels is None or len(labels) == 1 else labels
        taken = replace(
            self,
            outcomes=tuple(self.outcomes[i] for i in kept),
            tau=tuple(self.tau[i] for i in kept),
            values=tuple(self.values[i][layers, steps] for i in kept),
            time=self.time[steps],
            series=labels,
            series_info=None if self.series_info is None else _indexed(self.series_info.iloc[layers], labels),
            levels=None if self.levels is None else self.levels._take(one_more, outcomes, series),
            _calendar=self._steps,
        )
        return beside.realigned(taken, self) if self.beside else taken


def assemble(
    parts: Sequence[Outcome],
    *,
    calendar: Calendar | None = None,
    series_info: Any = None,
    tau_unit: str | None = None,
    attrs: Mapping[str, Any] | None = None,
) -> Curves:
    """Curves from outcomes that each have their own times."""
    names = [part.name for part in parts]
    if not names:
        raise InputError("There is no outcome: the data are empty.")
    for part in parts:
        if names.count(part.name) > 1:
            raise InputError(
                f"Two outcomes are named {part.name!r}. Name them with a dict from name to file (NAME=FILE); "
                "files given one name are joined into one outcome."
            )
        if not part.has_curve.any():
            raise InputError(f"Outcome {part.name!r} is empty: every cell is missing. Leave it out.")
    axis_names = shared_names([part.axis_names for part in parts])
    parts, calendar = align(parts, calendar)
    series = parts[0].series
    labels = None if series is None or len(series) == 1 else series
    return Curves(
        outcomes=tuple(names),
        tau=tuple(part.tau for part in parts),
        values=tuple(part.values for part in parts),
        time=parts[0].time,
        series=labels,
        series_info=None if series_info is None else _indexed(_in_order(series_info, series), labels),
        tau_unit=tau_unit or common_unit(parts),
        attrs=axis_names | dict(attrs or {}),
        _calendar=calendar,
    )


def _in_order(series_info: Any, series: pd.Index | None) -> pd.DataFrame:
    """The rows for the series: by label where the frame is indexed by them, otherwise by position."""
    info = pd.DataFrame(series_info).rename(columns=str)
    if series is not None and info.index.is_unique and series.isin(info.index).all():
        unlabelled = info.index.equals(pd.RangeIndex(len(info))) and not isinstance(series_info, pd.DataFrame)
        positional = series.equals(pd.RangeIndex(len(series))) and len(info) != len(series)
        if not unlabelled and not positional:
            return info.loc[series]
    count = 1 if series is None else len(series)
    if len(info) != count:
        raise InputError(f"series_info has {len(info)} rows; expected {count}, one for each series.")
    return info


def _indexed(info: pd.DataFrame, series: pd.Index | None) -> pd.DataFrame:
    return info.reset_index(drop=True) if series is None else info.set_axis(series)


def _positions(labels: pd.Index, wanted: Any, what: str) -> np.ndarray:
    chosen = pd.Index([wanted] if np.ndim(wanted) == 0 else wanted)
    if chosen.dtype == bool and len(chosen) == len(labels):
        chosen = labels[chosen]
    positions = labels.get_indexer(chosen)
    if (positions < 0).any():
        known = ", ".join(map(repr, labels[:10].tolist())) + (", ..." if len(labels) > 10 else "")
        raise InputError(f"There is no {what} {chosen[positions < 0].tolist()[0]!r}; the data have {known}.")
    if not len(chosen) or chosen.has_duplicates:
        raise InputError(f"Select at least one {what}, and each only once.")
    return positions
