"""Delimited text to rows of cells."""

import csv
import re
from collections.abc import Iterator

from mfdlm_jax.data.dates import looks_like_date
from mfdlm_jax.data.limits import check_table
from mfdlm_jax.data.tables.numbers import is_number
from mfdlm_jax.data.tables.table import Row
from mfdlm_jax.errors import InputError

_DELIMITERS = ("\t", ";", "|", ",", " ")
_SPELLED = {"tab": "\t", "\\t": "\t", "space": " ", "comma": ",", "semicolon": ";"}


def split_rows(text: str, name: str, delimiter: str | None = None) -> tuple[Iterator[Row], str]:
    """The rows that are not blank, one by one and with their cells trimmed; and the delimiter."""
    if re.match(r"\s*(?:<[!?a-zA-Z][^,;\t\n]*>\s*[<\n]|\[?\s*\{\s*\")", text):
        raise InputError(f"{name} is a web page, XML or JSON, not a table. Download or export it as CSV.")
    if declared := re.match(r'"?sep=(.)"?[,;\t]*(?=\n)', text, re.IGNORECASE):
        delimiter, text = delimiter or declared[1], text[declared.end() :]
    delimiter = _SPELLED.get(delimiter, delimiter) if delimiter else _detect(text)
    if len(delimiter) != 1 or delimiter in '"\n':
        raise InputError(f'delimiter (--delimiter) is one character or "tab", not {delimiter!r}.')
    check_table(name, text.count(delimiter) * (delimiter != " ") + text.count("\n"))
    return _rows(text, name, delimiter), delimiter


def _rows(text: str, name: str, delimiter: str) -> Iterator[Row]:
    swallowed_row = re.compile(rf"\n\s*\d[^\n]*{re.escape(delimiter)}")
    reader = _reader(text, delimiter)
    line = 1
    try:
        for cells in reader:
            if reader.line_num > line and any(map(swallowed_row.search, cells)):  # type: ignore[attr-defined]
                raise csv.Error
            trimmed = list(map(str.strip, cells))
            if any(trimmed):
                yield Row(line, trimmed)
            line = reader.line_num + 1  # type: ignore[attr-defined]
    except csv.Error:
        raise InputError(f"{name}, line {line}: a quotation mark is not closed.") from None


def _reader(text: str, delimiter: str) -> Iterator[list[str]]:
    lines = (match[0] for match in re.finditer(r".*\n|.+", text))
    if delimiter == " ":
        lines = (line.replace("\t", " ").strip() + "\n" for line in lines)
    return csv.reader(lines, delimiter=delimiter, skipinitialspace=True)


def _detect(text: str) -> str:
    """The delimiter that cuts a sample of the lines into the most numbers and dates."""
    lines = [line for line in text[:2_000_000].split("\n") if line.strip()]
    sample = [line[:300] for line in lines[:: max(1, len(lines) // 60)]]

    def score(delimiter: str) -> int:
        rows = [next(_reader(line, delimiter), []) for line in sample if delimiter in line]
        cells = [cell.strip() for row in rows if len(row) > 1 for cell in row]
        readable = [cell for cell in cells if cell and cell[-1] != ","]
        return sum(
            2 * (is_number(cell) and cell.count(",") < 2) + 5 * looks_like_date(cell) for cell in readable
        )

    present = [mark for mark in _DELIMITERS[:-1] if sum(mark in line for line in sample) > len(sample) / 2]
    if len(present) == 1:
        return present[0]
    best = max(present or _DELIMITERS, key=score)
    return best if score(best) else next(iter(present), ",")
