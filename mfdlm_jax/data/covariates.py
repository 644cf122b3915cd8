"""Covariates: finding them in a table, and matching them to the times of the curves."""

import numpy as np
import pandas as pd

from mfdlm_jax.data.calendar import show_time
from mfdlm_jax.data.tables.frames import table_from_frame
from mfdlm_jax.data.tables.options import Options
from mfdlm_jax.data.tables.roles import show_label
from mfdlm_jax.data.tables.table import Table, holds_dates, holds_row_numbers, is_blank
from mfdlm_jax.data.times import as_times
from mfdlm_jax.errors import InputError

_TRUTH = {"true": "1", "yes": "1", "false": "0", "no": "0"}


def align_covariates(frame: pd.DataFrame | pd.Series, time: pd.Index) -> np.ndarray:
    """The covariates at these times, as an array (time, covariate).

    Args:
        frame: A column for each covariate, with the times in the index or in a column of their own.
        time: The times wanted, such as `data.time`. Each needs a row of finite values; none is interpolated.
    """
    return rows_at(covariate_table(frame), time)


def covariate_table(frame: pd.DataFrame | pd.Series) -> pd.DataFrame:
    """The frame as floats, indexed by sorted time."""
    frame = frame.to_frame(frame.name or "covariate") if isinstance(frame, pd.Series) else frame
    if isinstance(frame, pd.DataFrame) and not _has_time_column(frame):
        frame = frame.set_axis(frame.index.to_flat_index().rename("time"))
    return covariates_in(table_from_frame(frame, "The table of covariates", Options(in_memory=True)))


def rows_at(table: pd.DataFrame, time: pd.Index) -> np.ndarray:
    """`align_covariates` for a `covariate_table`."""
    wanted = as_times(time, "The curves")
    dated = isinstance(wanted, pd.DatetimeIndex)
    if dated != isinstance(table.index, pd.DatetimeIndex):
        kinds = ("dates", "numbers") if dated else ("numbers", "dates")
        raise InputError(
            f"The curves have {kinds[0]} for times, but the covariates are indexed by {kinds[1]}."
        )
    if dated:
        rows = table.index.get_indexer(wanted)
    else:
        rounding = 1e-12 * np.abs(table.index.to_numpy()).max()
        rows = table.index.astype(float).get_indexer(
            wanted.astype(float), method="nearest", tolerance=rounding
        )
    if (rows < 0).any():
        absent = wanted[rows < 0]
        later = f" and {len(absent) - 1} more" * (len(absent) > 1)
        raise InputError(
            f"The covariates have no row for {show_time(absent[0])}{later}. They run from "
            f"{show_time(table.index[0])} to {show_time(table.index[-1])}. Add the rows, or give them to "
            "the forecast (covariates=, or mfdlm forecast --covariates or --covariate-curves)."
        )
    values = table.to_numpy(dtype=np.float64)[rows]
    if not np.isfinite(values).all():
        row, column = np.argwhere(~np.isfinite(values))[0]
        fault = "missing" if np.isnan(values[row, column]) else "infinite"
        raise InputError(
            f"Covariate {table.columns[column]!r} is {fault} at {show_time(wanted[row])}. "
            "Covariates must be known at every time."
        )
    return values


def _has_time_column(frame: pd.DataFrame) -> bool:
    """Otherwise the index holds the times, and a column called day or month is a covariate."""
    return any(label == "time" or holds_dates(cells.to_numpy()) for label, cells in frame.items())


def covariates_in(table: Table) -> pd.DataFrame:
    """The columns of a table as floats, indexed by sorted time."""
    options = table.options
    if options.time_column is not None:
        table.find(options.time_column, "time_column")
    if table.time_column is None:
        raise InputError(f"{table.name} has no column of times. Name it with {options.spell('time_column')}.")
    chosen = [table.find(name, "columns") for name in options.columns or ()] or [
        i for i in range(len(table.labels)) if i != table.time_column and not _is_aside(table, i)
    ]
    names = pd.Index([show_label(table.labels[i]) for i in chosen])
    if not chosen or names.has_duplicates or "" in names:
        raise InputError(
            f"{table.name} needs a column for each covariate, each with its own name: {list(names)}."
        )
    table.warn_of_guessed_text(list(names))
    for column in chosen:
        if table.columns[column].dtype == object:
            cells = [_TRUTH.get(str(cell).lower(), cell) for cell in table.columns[column]]
            table.columns[column] = np.array(cells, dtype=object)
    time = table.times()
    if time.has_duplicates:
        raise InputError(f"{table.name} has the time {show_time(time[time.duplicated()][0])} twice.")
    choose = "drop the column" if options.in_memory else f"choose the columns with {options.spell('columns')}"
    advice = f" Covariates are numbers: correct it, code a category as 0 and 1, or {choose}."
    values = np.column_stack([table.numbers(column, advice) for column in chosen])
    return pd.DataFrame(values, index=time, columns=names).sort_index()


def _is_aside(table: Table, column: int) -> bool:
    cells = table.columns[column]
    return holds_dates(cells) or (
        table.labels[column] == "" and (is_blank(cells) or holds_row_numbers(cells))
    )
