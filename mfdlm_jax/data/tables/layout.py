"""A wide or long table to outcomes."""

import re
from dataclasses import replace
from functools import reduce
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from mfdlm_jax.data.axis_names import axis_names, corner_names
from mfdlm_jax.data.outcome import Outcome, from_cells
from mfdlm_jax.data.tables import folding
from mfdlm_jax.data.tables.point_labels import Point, parse_label, parse_points
from mfdlm_jax.data.tables.roles import columns_for, columns_named, show_label
from mfdlm_jax.data.tables.stamps import read_stamps
from mfdlm_jax.data.tables.table import Table, holds_dates, holds_numbers, is_blank
from mfdlm_jax.data.tables.wide import point_columns, wide_outcomes
from mfdlm_jax.errors import InputError


class Contents(NamedTuple):
    outcomes: list[Outcome]
    series_info: pd.DataFrame | None
    notes: tuple[str, ...] = ()


class _Keys(NamedTuple):
    """The columns that say where a row belongs."""

    tau: int | None
    outcome: list[int]
    series: list[int]


def interpret(table: Table, name: str) -> Contents:
    """The outcomes in a table; `name` is for a table that does not name its own."""
    if table.options.time_column is not None:
        table.find(table.options.time_column, "time_column")
    keys = _key_columns(table)
    aside = [i for label in table.options.aside for i in columns_named(label, table.labels)]
    rest = [
        i
        for i in range(len(table.labels))
        if i not in (table.time_column, keys.tau, *keys.outcome, *keys.series, *aside)
    ]
    series = _series_labels(table, keys.series)
    time_header = None if table.time_column is None else table.labels[table.time_column]
    if table.options.fold is not None:
        used, outcomes, point_name = _folded(table, rest, _groups(table, keys.outcome, name), series)
        names = axis_names(tau=point_name, value=table.labels[used[0]] if len(used) == 1 else None)
    elif keys.tau is None:
        used = point_columns(table, rest)
        outcomes = wide_outcomes(table, used, _groups(table, keys.outcome, name), series)
        names = corner_names(time_header)
    else:
        used = _value_columns(table, rest)
        outcomes = _long(table, keys.tau, used, _groups(table, keys.outcome, name), series)
        value_header = table.labels[used[0]] if len(used) == 1 else None
        names = axis_names(time=time_header, tau=table.labels[keys.tau], value=value_header)
    unused = [i for i in rest if i not in used and not is_blank(table.columns[i])]
    info = (
        None if series is None else _series_info(table, series, unused + keys.series * (len(keys.series) > 1))
    )
    ignored = [table.show(i) for i in unused if info is None or show_label(table.labels[i]) not in info]
    if ignored and table.options.columns is None:
        table.notes.append(f"columns not used: {', '.join(ignored)}")
    return Contents([replace(outcome, axis_names=names) for outcome in outcomes], info, tuple(table.notes))


def _split_at_commas(names: Any, table: Table) -> list[Any]:
    """A name with commas is a list, unless a column has that very name."""
    return [
        part
        for name in names
        for part in (
            [name] if columns_named(name, table.labels) else [x.strip() for x in str(name).split(",")]
        )
    ]


def _key_columns(table: Table) -> _Keys:
    options = table.options
    taken = [table.time_column, *(table.find(name, "value_column") for name in options.value_column or ())]
    stated = {
        role: [table.find(name, f"{role}_column") for name in names if name is not None]
        for role, names in (
            ("tau", [options.tau_column]),
            ("outcome", _split_at_commas(options.outcome_column or (), table)),
            ("series", options.series_column or ()),
        )
    }
    taken += [i for columns in stated.values() for i in columns]
    found = {
        role: stated[role] or [i for i in columns_for(role, table.labels) if i not in taken]
        for role in stated
    }
    if options.fold or (not stated["tau"] and (options.tau is not None or options.columns is not None)):
        found["tau"] = []
    elif not stated["tau"] and columns_for("value", table.labels):
        found["tau"] = _columns_of_points(table, found["tau"], taken)
        for role in ("outcome", "series"):
            found[role] = [i for i in found[role] if i not in found["tau"]]
    if len(found["tau"]) > 1 and show_label(table.labels[found["tau"][0]]).lower() != "tau":
        raise InputError(
            f"{table.name}: the points may be in column {table.show(found['tau'][0])} or "
            f"{table.show(found['tau'][1])}. Name one with {options.spell('tau_column')}."
        )
    if options.value_column and not (found["tau"] or options.fold):
        raise InputError(
            f"{table.name}: name the column of points too, with {options.spell('tau_column')}.{table.folding_hint}"
        )
    series = found["series"]
    if not stated["series"] and series and show_label(table.labels[series[0]]).lower() == "series":
        series = series[:1]
    return _Keys(next(iter(found["tau"]), None), stated["outcome"] or found["outcome"][:1], series)


def _columns_of_points(table: Table, named: list[int], taken: list[int | None]) -> list[int]:
    """Where the points of a long table may be. `named` columns may hold something else, as frequency does "daily"."""
    free = [i for i in range(len(table.labels)) if i not in taken]
    first = {i: point for i in free if (point := parse_label(table.columns[i][0]))}
    melted = [i for i in first if table.labels[i] == "variable"]  # as pandas and R melt a wide table
    clocks = [i for i in columns_for("time", table.labels) if i in first and first[i].unit == "hours"]
    coded = [i for i in first if first[i].unit == "months"]  # as central banks label their series
    found = [i for i in named if i in first] or melted or clocks or coded or named

    def points(column: int) -> list[Point | None]:
        codes, labels = pd.factorize(table.columns[column], use_na_sentinel=False)
        parsed = [parse_label(label) for label in labels]
        return [parsed[code] for code in codes]

    # A code often has its description beside it.
    return found[:1] if all(points(i) == points(found[0]) for i in found[1:]) else found


def _groups(table: Table, columns: list[int], name: str) -> dict[str, np.ndarray]:
    """The rows of each outcome, in order of appearance."""
    if not columns:
        return {name: np.arange(len(table.lines))}
    parts = [table.names(column) for column in columns]
    for column, part in zip(columns, parts, strict=True):
        _check_one_spelling(table, column, list(pd.unique(part)))
    codes, names = pd.factorize(reduce(lambda joined, part: joined + " " + part, parts))
    return dict(
        zip(
            names, np.split(np.argsort(codes, kind="stable"), np.cumsum(np.bincount(codes))[:-1]), strict=True
        )
    )


def _check_one_spelling(table: Table, column: int, names: list[str]) -> None:
    seen: dict[str, str] = {}
    for name in names:
        other = seen.setdefault(" ".join(name.casefold().split()), name)
        if other != name and not table.options.in_memory:
            raise InputError(
                f"{table.name}, column {table.show(column)} has both {other!r} and {name!r}. "
                "Spell one outcome one way, and two outcomes differently."
            )


def _series_labels(table: Table, columns: list[int]) -> pd.Index | None:
    if not columns:
        return None
    if len(columns) > 1:
        return pd.Index(["/".join(parts) for parts in zip(*map(table.names, columns), strict=True)])
    return _typed(table, columns[0], table.names(columns[0]))


def _typed(table: Table, column: int, texts: np.ndarray) -> pd.Index:
    """Labels as they were in a frame; from a file, whole numbers as such, and 007 as text."""
    if table.options.in_memory or table.columns[column].dtype != object:
        return pd.Index(table.columns[column])
    whole = all(re.fullmatch(r"0|-?[1-9]\d{0,17}", text) for text in set(texts))
    return pd.Index(texts.astype(np.int64) if whole else texts.tolist())


def _series_info(table: Table, series: pd.Index, columns: list[int]) -> pd.DataFrame | None:
    """The columns that hold one value for each series."""
    info = {}
    for column in columns:
        texts = np.array([show_label(cell) for cell in table.columns[column]], dtype=object)
        cells = pd.Series(_typed(table, column, texts), index=series)
        if cells.groupby(level=0).nunique(dropna=False).max() == 1:
            info[show_label(table.labels[column])] = cells[~series.duplicated()]
    return pd.DataFrame(info) if info else None


def _value_columns(table: Table, columns: list[int]) -> list[int]:
    if table.options.value_column:
        return [table.find(name, "value_column") for name in table.options.value_column]
    named = [i for i in columns_for("value", table.labels) if i in columns]
    if named and show_label(table.labels[named[0]]).lower() in ("value", "obs_value"):
        return [table.find(table.labels[named[0]], "value_column")]
    numeric = [
        i
        for i in columns
        if table.labels[i] != "" and holds_numbers(table.columns[i]) and not holds_dates(table.columns[i])
    ]
    if len(numeric) != 1:
        choices = " or ".join(table.show(i) for i in numeric[:6])
        raise InputError(
            f"{table.name} has a row for each point, "
            + (f"and the values may be in {choices}. " if numeric else "but no column of values. ")
            + f"Name the column with {table.options.spell('value_column')}; several are an outcome each."
        )
    return numeric


def _outcome_name(table: Table, column: int, n_columns: int, group: str, n_groups: int) -> str:
    label = show_label(table.labels[column])
    return group if n_columns == 1 else label if n_groups == 1 else f"{group} {label}"


def _folded(
    table: Table, rest: list[int], groups: dict[str, np.ndarray], series: pd.Index | None
) -> tuple[list[int], list[Outcome], str]:
    """The columns of values, which by default are all those of numbers; their outcomes; and the name of the points."""
    stamps, step, clock = read_stamps(table)
    options, places = table.options, folding.places(table, stamps, step)
    places["series"] = 0 if series is None else series
    named = options.value_column or options.columns
    columns = (
        [i for name in named for i in table.find_all(name, "value_column")]
        if named
        else [
            i
            for i in rest
            if i != clock
            and table.labels[i] != ""
            and not table.counts_rows(i)
            and holds_numbers(table.columns[i])
            and not holds_dates(table.columns[i])
        ]
    )
    if not columns:
        raise InputError(
            f"{table.name} has no column of values. Name one with {options.spell('value_column')}."
        )
    shown = ", ".join(map(table.show, columns))
    table.notes.insert(
        0, f"folded into a curve for each {options.fold}, {table.time_note}, values from {shown}"
    )
    table.notes += dict.fromkeys(
        note for rows in groups.values() for note in folding.remarks(table, places.iloc[rows])
    )
    outcomes = []
    for column in columns:
        values = table.numbers(column)
        for group, rows in groups.items():
            name = _outcome_name(table, column, len(columns), group, len(groups))
            outcomes.append(folding.folded(name, places.iloc[rows], values[rows], series is not None))
    return columns, outcomes, places.attrs["name"]


def _days_of_stamps(table: Table, time: pd.Index, tau: np.ndarray) -> pd.Index:
    """Where the points only repeat the time of day of the stamps, a curve is a day."""
    if not isinstance(time, pd.DatetimeIndex) or time.is_normalized:
        return time
    local = table.times(local=True)
    pairs = (
        pd.DataFrame({"clock": local - local.normalize(), "tau": tau}).drop_duplicates().sort_values("clock")
    )
    if len(pairs) < 2 or pairs["clock"].duplicated().any():
        return time
    if pairs["tau"].duplicated().any():
        raise InputError(f"{table.name} has one point at each time.{table.folding_hint}")
    table.notes.append("the points are the times of day, so a curve is a day")
    # The stamp of hour 24 is on the next day.
    return (local - pairs["clock"].iloc[pairs["tau"].argmin()]).normalize()


def _long(
    table: Table, tau_column: int, columns: list[int], groups: dict[str, np.ndarray], series: pd.Index | None
) -> list[Outcome]:
    if table.time_column is None:
        raise InputError(f"{table.name}: name the column of times with {table.options.spell('time_column')}.")
    tau, unit = _column_points(table, tau_column)
    time = _days_of_stamps(table, table.times(), tau)
    shown = ", ".join(map(table.show, columns))
    table.notes.insert(
        0, f"long, {table.time_note}, points from {table.show(tau_column)}, values from {shown}"
    )
    outcomes = []
    for column in columns:
        values = table.numbers(column)
        for group, rows in groups.items():
            name = _outcome_name(table, column, len(columns), group, len(groups))
            labels = None if series is None else series[rows]
            outcomes.append(from_cells(name, time[rows], tau[rows], values[rows], labels, unit))
    return outcomes


def _column_points(table: Table, column: int) -> tuple[np.ndarray, str | None]:
    codes, labels = pd.factorize(table.columns[column], use_na_sentinel=False)

    def refuse(position: int) -> InputError:
        where = table.where(int(np.argmax(codes == position)), column)
        return InputError(
            f"{where}: {labels[position]!r} is not a point such as 3, 10Y, 00:30 or 12 Hz. Correct it, or name "
            f"the column of points with {table.options.spell('tau_column')}."
        )

    tau, unit = parse_points(
        list(labels), table.decimal, refuse, table.name, show_label(table.labels[column])
    )
    return tau[codes], unit
