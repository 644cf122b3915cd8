"""Files to curves and to covariates."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from mfdlm_jax.data.align import overlay, same_steps, union_of_series, union_of_times
from mfdlm_jax.data.calendar import is_business_daily
from mfdlm_jax.data.covariates import covariates_in
from mfdlm_jax.data.curves import Curves, assemble
from mfdlm_jax.data.io.formats import load, stem
from mfdlm_jax.data.io.suspicions import warn_of_likely_mistakes
from mfdlm_jax.data.outcome import RESAMPLED, Outcome
from mfdlm_jax.data.tables.frames import contents_of_frame, merged_info, table_from_frame
from mfdlm_jax.data.tables.layout import Contents, interpret
from mfdlm_jax.data.tables.options import Options, listed
from mfdlm_jax.data.times import between, nothing_between
from mfdlm_jax.errors import InputError
from mfdlm_jax.files import FilePath

Named = Mapping[str, FilePath | Sequence[FilePath]]
Source = FilePath | Named | Sequence[FilePath | Named]


def read_curves(
    source: Source,
    *,
    columns: Any = None,
    tau: Any = None,
    tau_unit: str | None = None,
    time_column: str | None = None,
    tau_column: str | None = None,
    value_column: str | Sequence[str] | None = None,
    outcome_column: str | Sequence[str] | None = None,
    series_column: str | Sequence[str] | None = None,
    sheet: str | Mapping[str, str] | None = None,
    dayfirst: bool | Mapping[str, bool] | None = None,
    decimal: str | None = None,
    delimiter: str | None = None,
    encoding: str | None = None,
    missing: Any = None,
    fold: str | None = None,
    resample: str | None = None,
    start: Any = None,
    end: Any = None,
    exposure_column: str | Sequence[str] | None = None,
    exposures: Source | None = None,
    weight_column: str | Sequence[str] | None = None,
    weights: Source | None = None,
    standard_error_column: str | Sequence[str] | None = None,
    standard_errors: Source | None = None,
    skip_columns: str | Sequence[str] | None = None,
) -> Curves:
    """Read curves from CSV, TSV, Excel or Parquet files.

    A wide file has a row for each time and a column for each point, and is one outcome. A long file has a
    row for each value. Whatever is ambiguous raises `InputError`, which names the argument that settles it.

    Args:
        source: A path or a list of paths, each outcome named by its file's stem; or a dict from name to
            path, or to a list of paths that are joined into one outcome.
        columns: The columns of a wide file to keep; * stands for any characters.
        tau: The points of those columns, as numbers or labels such as "10Y", in place of the header's.
        tau_unit: The unit of points that are bare numbers. It is a label and converts nothing.
        time_column: The column of dates or times.
        tau_column: The column of points in a long file.
        value_column: The column of values in a long file. Several are an outcome each.
        outcome_column: The column that names outcomes, or several that do so together, as state and sex do.
        series_column: The column or columns that tell independent series apart.
        sheet: The name of the sheet in a workbook.
        dayfirst: Whether 01/02/2024 is the first of February.
        decimal: The decimal mark, "." or ",".
        delimiter: The character between cells.
        encoding: The encoding of text without a byte-order mark.
        missing: More markers of a missing value, such as -999.
        fold: "day", "week" or "year", to make a curve of each such period from rows of a timestamp and values. Each
            column of values is an outcome; from one file, `value_column` names it. `attrs["reading"]` says what
            was done.
        resample: "week" or "month", to keep the last curve of each.
        start: The first time to keep, after any resampling.
        end: The last time to keep. "2013" and "2013-06" include their last day.
        exposure_column, exposures: The values are counts, with exposures in this column, or in files laid out
            like `source`, or in this column of those. See `Curves.with_exposures`.
        weight_column, weights, standard_error_column, standard_errors: Likewise, for `Curves.with_weights`.
        skip_columns: Columns that are not the values, such as covariates.

    `columns`, `tau`, `sheet` and `dayfirst` may be dicts by outcome name.

    Example:
        >>> table = {"date": ["2024-01-05", "2024-01-12"], "3M": [5.4, 5.3], "10Y": [4.0, None]}
        >>> pd.DataFrame(table).to_csv("fed.csv", index=False)
        >>> mf.read_curves("fed.csv")
        Curves: 2 times (2024-01-05 to 2024-01-12, weekly...)
          fed  2 points from 3 to 120 months, 25.0% missing
    """
    by_outcome = {"columns": columns, "tau": tau, "sheet": sheet, "dayfirst": dayfirst}
    _check_names(by_outcome, [name for name, _, _ in _groups(source)])
    sides = {
        "exposures": (listed(exposure_column), exposures),
        "weights": (listed(weight_column), weights),
        "standard_errors": (listed(standard_error_column), standard_errors),
    }
    shared = Options(
        time_column=time_column,
        tau_column=tau_column,
        value_column=listed(value_column),
        outcome_column=listed(outcome_column),
        series_column=listed(series_column),
        decimal=decimal,
        delimiter=delimiter,
        encoding=encoding,
        missing=listed(missing) or (),
        fold=fold,
        aside=[
            *(listed(skip_columns) or ()),
            *(name for names, files in sides.values() if files is None for name in names or ()),
        ],
    )
    read = partial(_read, by_outcome=by_outcome, resample=resample, ends=(start, end), tau_unit=tau_unit)
    data = read(source, shared)
    for kind, (names, files) in sides.items():
        if names or files is not None:
            side = read(files or source, replace(shared, value_column=names or shared.value_column, aside=()))
            data = data.with_exposures(side) if kind == "exposures" else data.with_weights(**{kind: side})
    return data


def _read(
    source: Source,
    shared: Options,
    by_outcome: Mapping[str, Any],
    resample: str | None,
    ends: tuple[Any, Any],
    tau_unit: str | None,
) -> Curves:
    outcomes: list[Outcome] = []
    notes: list[str] = []
    info = None
    groups = _groups(source)
    for name, paths, named in groups:
        own = {
            key: value.get(name) if isinstance(value, Mapping) else value for key, value in by_outcome.items()
        }
        options = replace(
            shared,
            columns=listed(own["columns"]),
            tau=listed(own["tau"]),
            sheet=own["sheet"],
            dayfirst=own["dayfirst"],
        )
        if shared.fold and shared.value_column and len(groups) == 1 and not named:
            # An export holds several quantities, so its own name says little.
            name = shared.value_column[0]
        found = _read_group(name, paths, named, options, resample, notes)
        outcomes += found.outcomes
        info = merged_info(info, found.series_info)
    outcomes = [_cut(outcome, resample, *ends) for outcome in outcomes]
    outcomes = _without_holidays(outcomes, notes)
    warn_of_likely_mistakes(outcomes)
    return assemble(
        outcomes,
        calendar=RESAMPLED[resample] if resample else None,
        series_info=None if info is None else info.reindex(union_of_series(outcomes)),
        tau_unit=_label(outcomes, tau_unit),
        attrs={"reading": notes},
    )


def read_covariates(
    path: FilePath,
    *,
    columns: Any = None,
    time_column: str | None = None,
    sheet: str | None = None,
    dayfirst: bool | None = None,
    decimal: str | None = None,
    delimiter: str | None = None,
    encoding: str | None = None,
    missing: Any = None,
) -> pd.DataFrame:
    """A file with a row for each time and a column for each covariate, as floats indexed by sorted time.

    True, false, yes and no become 1 and 0.

    Args:
        path: A CSV, TSV, Excel or Parquet file.
        columns: The covariates to keep; by default every column but dates and row numbers.
        time_column: The column of dates or times.
        sheet: The name of the sheet in a workbook.
        dayfirst: Whether 01/02/2024 is the first of February.
        decimal: The decimal mark, "." or ",".
        delimiter: The character between cells.
        encoding: The encoding of text without a byte-order mark.
        missing: More markers of a missing value, such as -999.
    """
    options = Options(
        columns=listed(columns),
        time_column=time_column,
        sheet=sheet,
        dayfirst=dayfirst,
        decimal=decimal,
        delimiter=delimiter,
        encoding=encoding,
        missing=listed(missing) or (),
    )
    loaded = load(path, options)
    table = table_from_frame(loaded, str(path), options) if isinstance(loaded, pd.DataFrame) else loaded
    return covariates_in(table)


def _label(outcomes: Sequence[Outcome], tau_unit: str | None) -> str | None:
    for outcome in outcomes:
        if tau_unit and outcome.tau_unit not in (None, tau_unit):
            raise InputError(
                f"The points of {outcome.name!r} are in {outcome.tau_unit}, not {tau_unit}. "
                "tau_unit (--tau-unit) only labels bare numbers; leave it out."
            )
    return tau_unit


def _groups(source: Source) -> list[tuple[str, list[FilePath], bool]]:
    """For each outcome: its name, its files, and whether the user chose the name."""
    groups: list[tuple[str, list[FilePath], bool]] = []
    for item in source if isinstance(source, list | tuple) else [source]:
        if isinstance(item, Mapping):
            groups += [(str(name), _paths(paths), True) for name, paths in item.items()]
        else:
            groups += [(stem(path), [path], False) for path in _paths(item)]
    if not groups or not all(paths for _, paths, _ in groups):
        raise InputError("No file was given.")
    return groups


def _paths(source: Any) -> list[FilePath]:
    in_memory = isinstance(source, pd.DataFrame | np.ndarray) or hasattr(source, "read")
    paths = [source] if in_memory else listed(source) or []
    for path in paths:
        if not isinstance(path, str | os.PathLike):
            raise InputError(
                f"Expected the path of a file, not {type(path).__name__}. For data in memory use "
                "Curves.from_pandas, from_arrays or from_xarray."
            )
    return paths


def _check_names(settings: Mapping[str, Any], names: list[str]) -> None:
    for option, setting in settings.items():
        for name in setting if isinstance(setting, Mapping) else ():
            if name not in names:
                raise InputError(f"{option} has an entry for {name!r}, but the outcomes are {names}.")


def _read_group(
    name: str, paths: list[FilePath], named: bool, options: Options, resample: str | None, notes: list[str]
) -> Contents:
    """The outcomes in files that were given one name. Parts of an outcome are joined."""
    parts: dict[str, list[Outcome]] = {}
    info = None
    point_per_file = options.tau is not None and len(options.tau) == len(paths) > 1
    for position, path in enumerate(paths):
        own = replace(options, tau=[options.tau[position]]) if options.tau and point_per_file else options
        found = _read_file(path, name, own, notes)
        for part in found.outcomes:
            key = name if named and len(found.outcomes) == 1 else part.name
            parts.setdefault(key, []).append(replace(part, name=Path(path).name))
        info = merged_info(info, found.series_info)
    return Contents([_joined(key, pieces, resample) for key, pieces in parts.items()], info)


def _read_file(path: FilePath, name: str, options: Options, notes: list[str]) -> Contents:
    loaded, file = load(path, options), Path(path).name
    if isinstance(loaded, pd.DataFrame):
        found, remarks = contents_of_frame(loaded, file, name, options)
    else:
        found, remarks = interpret(loaded, name), loaded.notes
        labels = [part.name for part in found.outcomes if part.name != name]
        labels += [str(label) for part in found.outcomes if part.series is not None for label in part.series]
        loaded.warn_of_guessed_text(labels)
    notes.append(f"{file}: {'; '.join(remarks)}")
    return found


def _joined(name: str, parts: list[Outcome], resample: str | None) -> Outcome:
    if len(parts) == 1:
        return replace(parts[0], name=name)
    try:
        parts = same_steps(parts)
    except InputError:
        if resample is None:
            raise
        parts = same_steps([part.resample(resample) for part in parts])
    return overlay(name, parts)


def _cut(outcome: Outcome, resample: str | None, start: Any, end: Any) -> Outcome:
    outcome = outcome if resample is None else outcome.resample(resample)
    steps = between(outcome.time, start, end)
    if steps.start >= steps.stop:
        raise nothing_between(f"Outcome {outcome.name!r}", outcome.time, start, end)
    return outcome.take(steps)


def _without_holidays(outcomes: list[Outcome], notes: list[str]) -> list[Outcome]:
    """Some publishers list holidays as empty rows and others leave them out. Both give the same steps."""
    observed = [outcome.take(outcome.has_curve) for outcome in outcomes]
    if not all(is_business_daily(outcome.time) for outcome in observed):
        return outcomes
    if dropped := len(union_of_times(outcomes)) - len(union_of_times(observed)):
        notes.append(f"dates without any value, taken as holidays: {dropped}")
    return observed
