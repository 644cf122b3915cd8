"""A wide or long table to outcomes."""

import re
from typing import NamedTuple

import numpy as np
import pandas as pd

from mfdlm_jax.data.headers import parse_label, parse_points
from mfdlm_jax.data.limits import check_cells
from mfdlm_jax.data.locate import holds_row_numbers
from mfdlm_jax.data.outcome import Outcome, from_cells, from_grid
from mfdlm_jax.data.roles import columns_for, show_label
from mfdlm_jax.data.table import Table, holds_dates, holds_numbers, is_blank
from mfdlm_jax.errors import InputError


class Contents(NamedTuple):
    outcomes: list[Outcome]
    series_info: pd.DataFrame | None


class _Keys(NamedTuple):
    """The columns that say where a row belongs."""

    tau: int | None
    outcome: int | None
    series: list[int]


def interpret(table: Table, name: str) -> Contents:
    """The outcomes in a table; `name` is for a table that does not name its own."""
    if table.options.time_column is not None:
        table.find(table.options.time_column, "time_column")
    keys = _key_columns(table)
    rest = [
        i
        for i in range(len(table.labels))
        if i not in (table.time_column, keys.tau, keys.outcome, *keys.series)
    ]
    series = _series_labels(table, keys.series)
    if keys.tau is None:
        used = _point_columns(table, rest)
        outcomes = _wide(table, used, _groups(table, keys.outcome, name), series)
    else:
        used = _value_columns(table, rest)
        outcomes = _long(table, keys.tau, used, _groups(table, keys.outcome, name), series)
    unused = [i for i in rest if i not in used and not is_blank(table.columns[i])]
    info = (
        None if series is None else _series_info(table, series, unused + keys.series * (len(keys.series) > 1))
    )
    ignored = [table.show(i) for i in unused if info is None or show_label(table.labels[i]) not in info]
    if ignored and table.options.columns is None:
        table.notes.append(f"columns not used: {', '.join(ignored)}")
    return Contents(outcomes, info)


def _key_columns(table: Table) -> _Keys:
    options = table.options
    taken = [table.time_column, *(table.find(name, "value_column") for name in options.value_column or ())]
    stated = {
        role: [table.find(name, f"{role}_column") for name in names if name is not None]
        for role, names in (
            ("tau", [options.tau_column]),
            ("outcome", [options.outcome_column]),
            ("series", options.series_column or ()),
        )
    }
    taken += [i for columns in stated.values() for i in columns]
    found = {
        role: stated[role] or [i for i in columns_for(role, table.labels) if i not in taken]
        for role in stated
    }
    if not stated["tau"] and (options.tau is not None or options.columns is not None):
        found["tau"] = []
    elif not found["tau"] and columns_for("value", table.labels):  # as pandas and R melt a wide table
        melted = [
            i for i in found["outcome"] if table.labels[i] == "variable" and parse_label(table.columns[i][0])
        ]
        found["tau"], found["outcome"] = melted, [i for i in found["outcome"] if i not in melted]
        clocks = [i for i in columns_for("time", table.labels) if i not in taken and _holds_clock(table, i)]
        found["tau"] = melted or clocks
    if len(found["tau"]) > 1 and show_label(table.labels[found["tau"][0]]).lower() != "tau":
        raise InputError(
            f"{table.name}: the points may be in column {table.show(found['tau'][0])} or "
            f"{table.show(found['tau'][1])}. Name one with {options.spell('tau_column')}."
        )
    if options.value_column and not found["tau"]:
        raise InputError(f"{table.name}: name the column of points too, with {options.spell('tau_column')}.")
    series = found["series"]
    if not stated["series"] and series and show_label(table.labels[series[0]]).lower() == "series":
        series = series[:1]
    return _Keys(next(iter(found["tau"]), None), next(iter(found["outcome"]), None), series)


def _holds_clock(table: Table, column: int) -> bool:
    point = parse_label(table.columns[column][0])
    return point is not None and point.unit == "hours"


def _groups(table: Table, column: int | None, name: str) -> dict[str, np.ndarray]:
    """The rows of each outcome, in order of appearance."""
    if column is None:
        return {name: np.arange(len(table.lines))}
    codes, names = pd.factorize(table.names(column))
    _check_one_spelling(table, column, list(names))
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


def _point_columns(table: Table, columns: list[int]) -> list[int]:
    """The columns of a wide table that hold values."""
    options = table.options
    if options.columns is not None:
        return [table.find(name, "columns") for name in options.columns]

    def is_aside(column: int) -> bool:
        label, cells = table.labels[column], table.columns[column]
        if label == "":
            return is_blank(cells) or (column < (table.time_column or 0) and holds_row_numbers(cells))
        if parse_label(label, table.decimal) is not None:
            return False
        return holds_dates(cells) or not (
            holds_numbers(cells) or (options.tau is not None and is_blank(cells))
        )

    kept = [column for column in columns if not is_aside(column)]
    if not kept:
        raise InputError(f"{table.name} is empty: it has no column of numbers beside its times.")
    return kept


def _wide(
    table: Table, columns: list[int], groups: dict[str, np.ndarray], series: pd.Index | None
) -> list[Outcome]:
    tau, unit = _header_points(table, columns)
    time = table.times()
    _check_orientation(table, time)
    values = np.column_stack([table.numbers(column) for column in columns])
    table.notes.insert(0, f"wide, {_time_note(table)}, {_points_note(table, columns, tau, unit)}")
    if series is None:
        return [
            from_grid(name, time[rows], tau, values[None, rows], None, unit) for name, rows in groups.items()
        ]
    if table.time_column is None:
        raise InputError(
            f"{table.name} has series but no times. Name them with {table.options.spell('time_column')}."
        )
    outcomes = []
    for name, rows in groups.items():
        check_cells(name, 1, len(rows), len(tau))
        each = rows.repeat(len(tau))
        outcomes.append(
            from_cells(name, time[each], np.tile(tau, len(rows)), values[rows].ravel(), series[each], unit)
        )
    return outcomes


def _check_orientation(table: Table, time: pd.Index) -> None:
    """With numbers both down and across, only the corner says which are the times."""
    if table.time_column is None or table.options.time_column or isinstance(time, pd.DatetimeIndex):
        return
    if re.match("tau|matur|tenor|freq|wavelength", show_label(table.labels[table.time_column]).lower()):
        raise InputError(
            f"{table.name} looks transposed: its rows are headed {table.show(table.time_column)}, and a wide "
            "table has a row for each time. If they are times, say so with "
            f"{table.options.spell('time_column')}."
        )


def _header_points(table: Table, columns: list[int]) -> tuple[np.ndarray, str | None]:
    options = table.options
    if options.tau is not None:
        if len(options.tau) != len(columns):
            choose = "" if options.in_memory else f" Choose the columns with {options.spell('columns')}."
            raise InputError(
                f"{table.name} has {len(columns)} columns of values, but {options.spell('tau')} gives "
                f"{len(options.tau)} points.{choose}"
            )
        given = options.tau
        return parse_points(
            given,
            ".",
            lambda i: InputError(f"{options.spell('tau')}: {given[i]!r} is not a point such as 3 or 10Y."),
            table.name,
        )

    def refuse(position: int) -> InputError:
        drop = "drop the column" if options.in_memory else f"pick the columns with {options.spell('columns')}"
        return InputError(
            f"{table.name}: the header of column {table.show(columns[position])} is not a point such as "
            f"3, 10Y, 00:30 or 12 Hz. Give the points with {options.spell('tau')}, or {drop}. If the "
            f"table has a row for each value, pass {options.spell('tau_column')} and "
            f"{options.spell('value_column')}."
        )

    corner = "" if table.time_column is None else show_label(table.labels[table.time_column])
    heading = corner if re.search(r":$|matur|tenor|freq", corner.lower()) else ""
    tau, unit = parse_points([table.labels[i] for i in columns], table.decimal, refuse, table.name, heading)
    twice = pd.Index(tau).duplicated(keep=False)
    if twice.any():
        first, second = np.asarray(columns)[tau == tau[twice][0]][:2]
        raise InputError(
            f"{table.name}: columns {table.show(first)} and {table.show(second)} are both the point "
            f"{tau[twice][0]:g}. Keep one"
            + ("." if options.in_memory else f", or use {options.spell('columns')}.")
        )
    return tau, unit


def _value_columns(table: Table, columns: list[int]) -> list[int]:
    if table.options.value_column:
        return [table.find(name, "value_column") for name in table.options.value_column]
    named = [i for i in columns_for("value", table.labels) if i in columns]
    if named and show_label(table.labels[named[0]]).lower() == "value":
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


def _long(
    table: Table, tau_column: int, columns: list[int], groups: dict[str, np.ndarray], series: pd.Index | None
) -> list[Outcome]:
    if table.time_column is None:
        raise InputError(f"{table.name}: name the column of times with {table.options.spell('time_column')}.")
    time = table.times()
    tau, unit = _column_points(table, tau_column)
    shown = ", ".join(map(table.show, columns))
    table.notes.insert(
        0, f"long, {_time_note(table)}, points from {table.show(tau_column)}, values from {shown}"
    )
    outcomes = []
    for column in columns:
        values = table.numbers(column)
        for group, rows in groups.items():
            label = show_label(table.labels[column])
            name = group if len(columns) == 1 else label if len(groups) == 1 else f"{group} {label}"
            labels = None if series is None else series[rows]
            outcomes.append(from_cells(name, time[rows], tau[rows], values[rows], labels, unit))
    return outcomes


def _column_points(table: Table, column: int) -> tuple[np.ndarray, str | None]:
    codes, labels = pd.factorize(table.columns[column], use_na_sentinel=False)

    def refuse(position: int) -> InputError:
        where = table.where(int(np.argmax(codes == position)), column)
        return InputError(f"{where}: {labels[position]!r} is not a point such as 3, 10Y, 00:30 or 12 Hz.")

    tau, unit = parse_points(
        list(labels), table.decimal, refuse, table.name, show_label(table.labels[column])
    )
    return tau[codes], unit


def _time_note(table: Table) -> str:
    return (
        "times 0, 1, 2, ..."
        if table.time_column is None
        else f"times from column {table.show(table.time_column)}"
    )


def _points_note(table: Table, columns: list[int], tau: np.ndarray, unit: str | None) -> str:
    ends = dict.fromkeys((0, len(columns) - 1))
    return " ... ".join(f"{table.show(columns[i])} is tau {tau[i]:g} {unit or ''}".rstrip() for i in ends)
