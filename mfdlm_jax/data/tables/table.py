"""A header and its columns, whatever file or frame they came from."""

import datetime as dt
import unicodedata
import warnings
from collections.abc import Sequence
from dataclasses import dataclass, field
from fnmatch import fnmatchcase
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from mfdlm_jax.data.dates import dates_from_numbers, looks_like_date, parse_times
from mfdlm_jax.data.tables.numbers import decimal_mark, is_missing, is_number, parse_numbers
from mfdlm_jax.data.tables.options import Options
from mfdlm_jax.data.tables.periods import as_periods
from mfdlm_jax.data.tables.roles import columns_for, columns_named, plain, show_label
from mfdlm_jax.data.times import as_times
from mfdlm_jax.errors import DataWarning, InputError


class Row(NamedTuple):
    line: int
    cells: list[Any]


@dataclass(eq=False)
class Table:
    """Columns under labels. `notes` collects what was decided in reading them, for the user to check."""

    name: str
    labels: list[Any]
    columns: list[np.ndarray]
    lines: Sequence[int]
    options: Options
    time_column: int | None
    delimiter: str | None = None
    notes: list[str] = field(default_factory=list)
    guessed_encoding: str | None = None
    above: Sequence[Any] = ()  # the cells of the row above the labels

    @cached_property
    def decimal(self) -> str:
        if self.options.decimal:
            return self.options.decimal
        texts = [column for column in self.columns if column.dtype == object and not holds_dates(column)]
        mark = decimal_mark(np.concatenate(texts) if texts else (), self.delimiter, self.name)
        if mark == ",":
            self.notes.append("decimal commas")
        return mark

    @property
    def time_note(self) -> str:
        column = self.time_column
        return "times 0, 1, 2, ..." if column is None else f"times from column {self.show(column)}"

    def where(self, row: int, column: int) -> str:
        unit = "line" if self.delimiter else "row"
        return f"{self.name}, {unit} {self.lines[row]}, column {self.show(column)}"

    def show(self, column: int) -> str:
        label = show_label(self.labels[column])
        short = label if len(label) <= 60 else f"{label[:40]}...{label[-15:]}"
        return repr(short) if label else f"{column + 1} (unnamed)"

    def find(self, name: Any, option: str) -> int:
        """The column that an option names."""
        matches = columns_named(name, self.labels)
        if len(matches) != 1:
            known = ", ".join(self.show(i) for i in range(min(len(self.labels), 15)))
            raise InputError(
                f"{self.name} has {len(matches) or 'no'} columns named {name!r}, as "
                f"{self.options.spell(option)} asks. Its columns are "
                f"{known}{', ...' if len(self.labels) > 15 else ''}."
            )
        return matches[0]

    def find_all(self, name: Any, option: str) -> list[int]:
        """The same, where * and ? may stand for any characters."""
        pattern = str(name).casefold().replace("[", "[[]")
        matches = [
            i for i, label in enumerate(self.labels) if fnmatchcase(show_label(label).casefold(), pattern)
        ]
        matches = [i for i in matches if i != self.time_column]
        return matches if matches and not columns_named(name, self.labels) else [self.find(name, option)]

    @property
    def folding_hint(self) -> str:
        """For a message, if the rows may be a timestamp and values."""
        if self.time_column is None or not holds_dates(self.columns[self.time_column]):
            return ""
        option = 'fold="day"' if self.options.in_memory else 'fold="day" (--fold day)'
        return f" If each row is a time and its values, pass {option}, or week or year, for a curve of each period."

    def counts_rows(self, column: int) -> bool:
        """Whether a column is row numbers, which stand before the times."""
        return column < (self.time_column or 0) and holds_row_numbers(self.columns[column])

    def warn_of_guessed_text(self, labels: Sequence[str]) -> None:
        """Numbers read the same in every code page; names may not."""
        foreign = [label for label in labels if not label.isascii()]
        if foreign and self.guessed_encoding:
            warnings.warn(
                f"{self.name} is not UTF-8 and was read as {self.guessed_encoding}, which gives the name "
                f"{foreign[0]!r}. If that is wrong, pass {self.options.spell('encoding')}.",
                DataWarning,
                stacklevel=2,
            )

    def numbers(self, column: int, advice: str | None = None) -> np.ndarray:
        marker = "make it NaN" if self.options.in_memory else f"pass {self.options.spell('missing')}"
        advice = advice or f" Correct it, or if it marks a missing value {marker}."
        return parse_numbers(
            self.columns[column],
            self.decimal,
            lambda row: self.where(row, column),
            self.options.missing,
            advice,
        )

    def names(self, column: int) -> np.ndarray:
        """A column of labels, without the apostrophe that `write_csv` puts before a formula."""
        codes, distinct = pd.factorize(self.columns[column])
        texts = [unicodedata.normalize("NFC", show_label(label)) for label in distinct]
        blank = np.array([text == "" for text in texts] + [True])[codes]
        if blank.any():
            raise InputError(
                f"{self.where(int(blank.argmax()), column)} is empty. Every row needs a label there."
            )
        guarded = ("'=", "'+", "'-", "'@", "''")
        texts = [text[1:] if self.delimiter and text.startswith(guarded) else text for text in texts]
        return np.array(texts, dtype=object)[codes]

    def times(self, local: bool = False) -> pd.Index:
        """The time of each row; 0, 1, 2, ... where the table has no time column. `local` ignores time zones."""
        column = self.time_column
        if column is None:
            return pd.RangeIndex(len(self.lines), name="time")
        cells = self.columns[column]
        blank = pd.isna(cells)
        if blank.any():
            raise InputError(f"{self.where(int(blank.argmax()), column)}: the time is missing.")
        if cells.dtype.kind in "mM" or isinstance(cells[0], dt.date | pd.Period):
            if local and getattr(cells[0], "tzinfo", None) is not None:
                cells = np.array([cell.replace(tzinfo=None) for cell in cells])
            return as_times(cells, self.name)
        texts = as_periods(self.labels[column], cells) or (
            list(map(show_label, cells)) if holds_dates(cells) else None
        )
        if texts:
            where = None if self.options.in_memory else lambda row: self.where(row, column)
            return as_times(parse_times(texts, self.name, self.options.dayfirst, where, local), self.name)
        advice = f" Times are dates or numbers; name their column with {self.options.spell('time_column')}."
        numbers = parse_numbers(cells, self.decimal, lambda row: self.where(row, column), advice=advice)
        if np.isnan(numbers).any():
            raise InputError(f"{self.where(int(np.isnan(numbers).argmax()), column)}: the time is missing.")
        named_date = bool({"date", "dates", "datum", "fecha"} & set(plain(self.labels[column]).split()))
        dates = dates_from_numbers(numbers, named_date) if named_date or not self.options.in_memory else None
        if dates is not None:
            self.notes.append(f"the numbers in column {self.show(column)} are dates")
        return as_times(numbers if dates is None else dates, self.name)


def holds_dates(cells: Sequence[Any] | np.ndarray) -> bool:
    """Whether a column holds dates, judged from a few cells along it."""
    sample = cells[:: max(1, len(cells) // 7)]
    return any(
        isinstance(cell, dt.date | np.datetime64 | pd.Period) or looks_like_date(cell) for cell in sample
    )


def holds_numbers(cells: np.ndarray) -> bool:
    return any(map(is_number, cells))


def is_blank(cells: np.ndarray) -> bool:
    return all(map(is_missing, cells))


def holds_row_numbers(cells: Any) -> bool:
    texts = [show_label(cell) for cell in cells]
    return all(text.isdigit() for text in texts) and len(set(texts)) == len(texts)


def find_time_column(labels: Sequence[Any], columns: Sequence[Any], options: Options) -> int | None:
    """The column named by the user, else one of dates, else one with a name that times go by."""
    if options.time_column is not None:
        return next(iter(columns_named(options.time_column, labels)), None)
    tau = [] if options.tau_column is None else columns_named(options.tau_column, labels)
    named = [i for i in columns_for("time", labels) if i not in tau]
    dated = (i for i in [*named, *range(min(len(columns), 20))] if i not in tau and holds_dates(columns[i]))
    return next(dated, next(iter(named), None))
