"""A table with a row for each time and a column for each point."""

import re
import warnings

import numpy as np
import pandas as pd

from mfdlm_jax.data.dates import month_named
from mfdlm_jax.data.limits import check_cells
from mfdlm_jax.data.outcome import Outcome, from_cells, from_grid
from mfdlm_jax.data.tables.numbers import is_missing, is_number
from mfdlm_jax.data.tables.point_labels import parse_label, parse_points, past_midnight
from mfdlm_jax.data.tables.roles import show_label
from mfdlm_jax.data.tables.table import Table, holds_dates, holds_numbers, is_blank
from mfdlm_jax.errors import DataWarning, InputError

_DERIVED = re.compile(
    r"chang|chg|diff|delta|\u03b4|spread|return|volume|average|avg|\bma\b|\bago\b|move|high|low\b|\bvs\b"
)


def point_columns(table: Table, columns: list[int]) -> list[int]:
    """The columns of a wide table that hold values."""
    options = table.options
    if options.columns is not None:
        return [column for name in options.columns for column in table.find_all(name, "columns")]

    def is_aside(column: int) -> bool:
        label, cells = table.labels[column], table.columns[column]
        if label == "":
            return is_blank(cells) or table.counts_rows(column)
        if parse_label(label, table.decimal) is not None:
            return False
        return holds_dates(cells) or not (
            holds_numbers(cells) or (options.tau is not None and is_blank(cells))
        )

    kept = [column for column in columns if not is_aside(column)]
    if not kept:
        raise InputError(f"{table.name} is empty: it has no column of numbers beside its times.")
    return kept


def wide_outcomes(
    table: Table, columns: list[int], groups: dict[str, np.ndarray], series: pd.Index | None
) -> list[Outcome]:
    """The outcome of each group of rows."""
    tau, unit = _header_points(table, columns)
    time = table.times()
    _check_orientation(table, time)
    _check_one_table(table, columns)
    values = np.column_stack([table.numbers(column) for column in columns])
    _warn_of_mixed_percent(table, columns)
    table.notes.insert(0, f"wide, {table.time_note}, {_points_note(table, columns, tau, unit)}")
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
    if re.match(
        "tau|matur|tenor|freq|wavelength|ages?$", show_label(table.labels[table.time_column]).lower()
    ):
        raise InputError(
            f"{table.name} looks transposed: its rows are headed {table.show(table.time_column)}, and a wide "
            "table has a row for each time. If they are times, say so with "
            f"{table.options.spell('time_column')}."
        )


def _check_one_table(table: Table, columns: list[int]) -> None:
    """Tables that were pasted side by side may be read as one only if their dates agree."""
    time = table.time_column
    if time is None:
        return
    past_values = False
    for column in range(time + 1, max(columns)):
        cells = table.columns[column]
        if not holds_dates(cells):
            past_values = past_values or holds_numbers(cells)
        elif past_values:
            for row, (own, first) in enumerate(zip(cells, table.columns[time], strict=True)):
                if not is_missing(own) and own != first:
                    raise InputError(
                        f"{table.where(row, column)}: {own} is beside {first}, so these look like two tables side "
                        "by side. Save each as a file and join them with {name: [file, ...]} (NAME=FILE NAME=FILE), "
                        "or delete the second column of dates."
                    )


def _check_one_outcome(table: Table, columns: list[int], tau: np.ndarray) -> None:
    """A row of names above the points, which start again under each name, is a header of two levels."""
    if table.options.columns is not None or len(table.above) <= columns[0]:
        return
    names = [show_label(table.above[i]) if i < len(table.above) else "" for i in columns]
    starts = [at for at, name in enumerate(names) if name and name not in names[:at]]
    if 1 < len(starts) < len(columns) and starts[0] == 0 and all(tau[at] <= tau[at - 1] for at in starts[1:]):
        raise InputError(
            f"{table.name} has points under both {names[0]!r} and {names[starts[1]]!r}, and a wide file is one "
            f"outcome. Save a file for each, or keep one with {table.options.spell('columns')}."
        )


def _check_one_quantity(table: Table, columns: list[int]) -> None:
    """A header may mention a span of time and be no point, as "1D change" beside 3M and 10Y."""
    words = [re.sub(r"[\d_]+", " ", show_label(table.labels[i]).lower()) for i in columns]
    bare = [bool(re.fullmatch(r"\W*[a-z]{0,6}\W*", own)) and not _DERIVED.search(own) for own in words]
    derived = [bool(_DERIVED.search(own)) for own in words]
    usual = re.compile(r"bill|note|bond|yield|rate|swap|overnight|o/n|over|older|under|[ap]m|y +m")
    odd = [
        column
        for column, own, is_bare, is_derived in zip(columns, words, bare, derived, strict=True)
        if (is_derived and not all(derived))
        or (
            not is_bare
            and 2 * sum(bare) > len(bare)
            and re.search(r"[a-z]\W+[a-z]{3}|%", own)
            and not usual.search(own)
        )
    ]
    if odd and table.options.columns is None:
        drop = (
            "Drop it"
            if table.options.in_memory
            else f"Pick the columns with {table.options.spell('columns')}"
        )
        raise InputError(
            f"{table.name}: column {table.show(odd[0])} seems to be another quantity, and no point of the "
            f"curve. {drop}, "
            f"or give the points with {table.options.spell('tau')}."
        )


def _warn_of_mixed_percent(table: Table, columns: list[int]) -> None:
    signed = {}
    for column in columns:
        first = next(filter(is_number, table.columns[column]), None)
        if first is not None:
            signed["%" in str(first)] = column
    if len(signed) == 2:
        warnings.warn(
            f"{table.name}: column {table.show(signed[True])} has percent signs and {table.show(signed[False])} "
            "has none. 4.5% was read as 4.5; check that both are in one unit.",
            DataWarning,
            stacklevel=2,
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
            f"{options.spell('value_column')}.{table.folding_hint}"
        )

    corner = "" if table.time_column is None else show_label(table.labels[table.time_column])
    heading = corner if re.search(r":$|matur|tenor|freq", corner.lower()) else ""
    tau, unit = parse_points([table.labels[i] for i in columns], table.decimal, refuse, table.name, heading)
    _check_one_outcome(table, columns, tau)
    _check_one_quantity(table, columns)
    if options.columns is None and all(month_named(str(table.labels[i]).lower()) for i in columns):
        tau = past_midnight(tau, 12)
    if unit == "hours" and options.columns is None:
        tau = past_midnight(tau)
    twice = pd.Index(tau).duplicated(keep=False)
    if twice.any():
        first, second = np.asarray(columns)[tau == tau[twice][0]][:2]
        raise InputError(
            f"{table.name}: columns {table.show(first)} and {table.show(second)} are both the point "
            f"{tau[twice][0]:g}. Keep one"
            + ("." if options.in_memory else f", or use {options.spell('columns')}.")
        )
    return tau, unit


def _points_note(table: Table, columns: list[int], tau: np.ndarray, unit: str | None) -> str:
    ends = dict.fromkeys((0, len(columns) - 1))
    return " ... ".join(f"{table.show(columns[i])} is tau {tau[i]:g} {unit or ''}".rstrip() for i in ends)
