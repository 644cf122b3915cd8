"""Excel workbooks to rows of cells."""

import datetime as dt
import io
import warnings
import zipfile
from collections.abc import Iterable, Mapping
from typing import Any

from mfdlm_jax.data.limits import MAX_FILE_BYTES, check_table
from mfdlm_jax.data.tables.numbers import is_number
from mfdlm_jax.data.tables.roles import columns_named
from mfdlm_jax.data.tables.table import Row
from mfdlm_jax.errors import InputError


def sheet_rows(raw: bytes, name: str, sheet: str | int | None) -> tuple[list[Row], str]:
    """The rows of a sheet that are not blank, and its title. Numbers are floats and all else is text."""
    try:
        with zipfile.ZipFile(io.BytesIO(raw)) as archive:
            members = archive.infolist()
        if not any(member.filename.startswith("xl/workbook.xml") for member in members):
            raise InputError(
                f"{name} is an archive, not an .xlsx workbook. Unpack it, or save it as .xlsx or CSV."
            )
        if sum(member.file_size for member in members) > 4 * MAX_FILE_BYTES:
            raise InputError(
                f"{name} unpacks to more than {4 * MAX_FILE_BYTES // 10**6:,} MB. Save the sheet as CSV."
            )
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", module="openpyxl")  # about styles and extensions
            book = _open(raw, results=True)
            sheets = {own.title: own.iter_rows(max_row=200, values_only=True) for own in book.worksheets}
            hidden = [own.title for own in book.worksheets if own.sheet_state != "visible"]
            title = _choose(sheets, hidden, name, sheet)
            return _rows(book[title], raw, name), title
    except InputError:
        raise
    except Exception as error:  # openpyxl lets the errors of zipfile, zlib and its XML parser through
        raise InputError(f"{name} is damaged or is not an Excel workbook ({error}). Save it again.") from None


def _open(raw: bytes, results: bool) -> Any:
    import openpyxl  # slow to import, and most files are not workbooks

    book = openpyxl.load_workbook(io.BytesIO(raw), read_only=True, data_only=results)
    for sheet in book.worksheets:
        sheet.reset_dimensions()  # some writers declare a wrong size
    return book


def _choose(
    sheets: Mapping[str, Iterable[Any]], hidden: list[str], name: str, wanted: str | int | None
) -> str:
    """The title of the sheet that is `wanted`, or of the only visible one whose first rows have numbers."""
    if wanted is not None:
        if matches := columns_named(wanted, list(sheets)):
            return list(sheets)[matches[0]]
        raise InputError(f"{name} has no sheet {wanted!r}. Pass sheet= (--sheet) with one of {list(sheets)}.")
    visible = [title for title in sheets if title not in hidden]
    titles = [
        title for title in visible if sum(any(map(is_number, row)) for row in sheets[title]) >= 2
    ] or visible[:1]
    if len(titles) != 1:
        raise InputError(f"{name} has several sheets with data. Pass sheet= (--sheet) with one of {titles}.")
    return titles[0]


def old_sheet_rows(raw: bytes, name: str, sheet: str | int | None) -> tuple[list[Row], str]:
    """`sheet_rows` for an .xls workbook."""
    import xlrd

    def value(cell: Any) -> str | float:
        if cell.ctype == xlrd.XL_CELL_DATE:
            moment = xlrd.xldate_as_datetime(cell.value, book.datemode)
            return _plain(dt.timedelta(days=cell.value) if cell.value <= 1 else moment)
        if cell.ctype == xlrd.XL_CELL_ERROR:
            return str(xlrd.error_text_from_code[cell.value])
        return _plain(bool(cell.value) if cell.ctype == xlrd.XL_CELL_BOOLEAN else cell.value)

    try:
        book = xlrd.open_workbook(file_contents=raw, logfile=io.StringIO())
        sheets = {own.name: map(own.row_values, range(min(own.nrows, 200))) for own in book.sheets()}
        title = _choose(sheets, [own.name for own in book.sheets() if own.visibility], name, sheet)
        rows = (
            Row(line, list(map(value, cells)))
            for line, cells in enumerate(book.sheet_by_name(title).get_rows(), 1)
        )
        return [row for row in rows if any(cell != "" for cell in row.cells)], title
    except InputError:
        raise
    except Exception as error:  # xlrd's errors for a damaged file are of many kinds.
        raise InputError(
            f"{name} is encrypted, damaged or no workbook ({error}). Save it as .xlsx or CSV."
        ) from None


def _rows(sheet: Any, raw: bytes, name: str) -> list[Row]:
    rows, blanks, size = [], set(), 0
    for line, cells in enumerate(sheet.iter_rows(), start=1):
        size += len(cells) + 1
        check_table(name, size)
        blanks |= {
            c.coordinate for c in cells if c.value is None and c.data_type == "n" and hasattr(c, "row")
        }
        values = [_plain(cell.value) for cell in cells]
        if any(value != "" for value in values):
            rows.append(Row(line, values))
    if blanks:
        for cells in _open(raw, results=False)[sheet.title].iter_rows():
            for cell in cells:
                if cell.data_type == "f" and cell.coordinate in blanks:
                    raise InputError(
                        f"{name}, cell {cell.coordinate}: the formula has no stored result. "
                        "Open the workbook in a spreadsheet program and save it."
                    )
    width = max((len(row.cells) for row in rows), default=0)
    return [Row(row.line, row.cells + [""] * (width - len(row.cells))) for row in rows]


def _plain(value: Any) -> str | float:
    if isinstance(value, dt.timedelta):
        minutes, seconds = divmod(round(value.total_seconds()), 60)
        return f"{minutes // 60}:{minutes % 60:02}:{seconds:02}"
    if isinstance(value, int | float) and not isinstance(value, bool):
        return float(value)
    return "" if value is None else str(value).strip().removesuffix(" 00:00:00")
