"""CSV output that a spreadsheet opens safely."""

import os
import re
from functools import cache
from typing import IO

import pandas as pd

from mfdlm_jax.errors import InputError
from mfdlm_jax.files import FilePath

_FORMULA = re.compile(r"\s*[=+\-@]|[\t\r']")
_NUMBER = re.compile(r"[+-]?(?:\d+\.?\d*|\.\d+)(?:[eE][+-]?\d+)?")


def write_csv(frame: pd.DataFrame, target: FilePath | IO[str]) -> None:
    """Write a frame as UTF-8 CSV, with its index where that is more than row numbers.

    Text that a spreadsheet would run as a formula gets an apostrophe in front, which `read_curves` removes.
    Numbers stay numbers, at full precision.

    Args:
        frame: The table to write.
        target: A path, which is overwritten, or an open text stream.
    """
    row_numbers = frame.index.names == [None] and frame.index.dtype.kind in "iu"
    frame = frame.reset_index(drop=row_numbers)
    safe = pd.DataFrame({i: _guarded_column(frame.iloc[:, i]) for i in range(frame.shape[1])})
    header = [_guarded(str(label)) for label in frame.columns]
    try:
        safe.to_csv(target, index=False, header=header, lineterminator="\n", encoding="utf-8")
    except OSError as error:
        if not isinstance(target, str | os.PathLike):
            raise
        raise InputError(f"{target} cannot be written: {error.strerror or error}.") from None


def _guarded_column(column: pd.Series) -> pd.Series:
    if column.dtype.kind in "biufM":
        return column
    guard = cache(_guarded)
    return column.astype(object).map(lambda cell: guard(cell) if isinstance(cell, str) else cell)


def _guarded(text: str) -> str:
    text = text.replace("\r\n", "\n").replace("\r", "\n")  # an unquoted carriage return would start a row
    return "'" + text if _FORMULA.match(text) and not _NUMBER.fullmatch(text) else text
