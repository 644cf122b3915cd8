"""The options that say how files are read, and `mfdlm inspect`.

NumPy and pandas are imported inside the functions, so that `--help` answers at once.
"""

import csv
import glob
import io
import os
import sys
from typing import TYPE_CHECKING, Annotated, Any

import typer

from mfdlm_jax.errors import InputError

if TYPE_CHECKING:
    from mfdlm_jax.data import Curves


def _option(flag: str, metavar: str | None, text: str) -> Any:
    return typer.Option(flag, metavar=metavar, help=text, rich_help_panel="Reading files", show_default=False)


Files = Annotated[
    list[str],
    typer.Argument(
        metavar="FILE...",
        help="CSV, TSV, Excel or Parquet files. NAME=FILE names an outcome; files with one NAME are joined.",
        show_default=False,
    ),
]
Text = str | None
Columns = Annotated[Text, _option("--columns", "A,B,...", "The columns of a wide file to keep.")]
Tau = Annotated[Text, _option("--tau", "1,3,10Y,...", "The points of the columns, in place of the header's.")]
TauUnit = Annotated[Text, _option("--tau-unit", "UNIT", "A label for points that are bare numbers.")]
TimeColumn = Annotated[Text, _option("--time-column", "NAME", "The column of dates or times.")]
TauColumn = Annotated[Text, _option("--tau-column", "NAME", "The column of points in a long file.")]
ValueColumn = Annotated[Text, _option("--value-column", "NAME,...", "The values in a long file.")]
OutcomeColumn = Annotated[Text, _option("--outcome-column", "NAME", "The column that names outcomes.")]
SeriesColumn = Annotated[Text, _option("--series-column", "NAME,...", "What tells trials or subjects apart.")]
Sheet = Annotated[Text, _option("--sheet", "NAME", "The sheet of a workbook.")]
DayFirst = Annotated[
    bool | None, _option("--day-first/--month-first", None, "How to read 01/02/2024, if no date shows it.")
]
Decimal = Annotated[Text, _option("--decimal", ".|,", "The decimal mark, if no number shows it.")]
Delimiter = Annotated[Text, _option("--delimiter", "CHAR", "The character between cells, or 'tab'.")]
Encoding = Annotated[Text, _option("--encoding", "NAME", "The encoding of text files, such as cp1250.")]
Missing = Annotated[list[str] | None, _option("--missing", "TEXT", "Another marker of a missing value.")]
Resample = Annotated[Text, _option("--resample", "week|month", "Keep the last curve of each period.")]
Start = Annotated[Text, _option("--start", "DATE", "The first time to keep.")]
End = Annotated[Text, _option("--end", "DATE", "The last time to keep.")]
Diff = Annotated[bool, _option("--diff", None, "Use the changes from one time to the next.")]


def load_curves(files: list[str], *, diff: bool = False, **options: Any) -> "Curves":
    """The curves in FILE... The options are those of `read_curves`, with lists separated by commas."""
    from mfdlm_jax.data import read_curves

    for key in ("columns", "tau", "value_column", "series_column"):
        if options.get(key) is not None:
            options[key] = [
                item.strip() for item in next(csv.reader([options[key]], skipinitialspace=True), [])
            ]
    curves = read_curves(_sources(files), **options)
    return curves.diff() if diff else curves


def inspect(
    files: Files,
    as_csv: Annotated[
        bool, typer.Option("--csv", help="Print outcome,time,tau,value for observed cells.")
    ] = False,
    columns: Columns = None,
    tau: Tau = None,
    tau_unit: TauUnit = None,
    time_column: TimeColumn = None,
    tau_column: TauColumn = None,
    value_column: ValueColumn = None,
    outcome_column: OutcomeColumn = None,
    series_column: SeriesColumn = None,
    sheet: Sheet = None,
    dayfirst: DayFirst = None,
    decimal: Decimal = None,
    delimiter: Delimiter = None,
    encoding: Encoding = None,
    missing: Missing = None,
    resample: Resample = None,
    start: Start = None,
    end: End = None,
    diff: Diff = False,
) -> None:
    """Show what was understood of data files."""
    from mfdlm_jax.data import describe, write_csv

    curves = load_curves(
        files,
        columns=columns,
        tau=tau,
        tau_unit=tau_unit,
        time_column=time_column,
        tau_column=tau_column,
        value_column=value_column,
        outcome_column=outcome_column,
        series_column=series_column,
        sheet=sheet,
        dayfirst=dayfirst,
        decimal=decimal,
        delimiter=delimiter,
        encoding=encoding,
        missing=missing,
        resample=resample,
        start=start,
        end=end,
        diff=diff,
    )
    if isinstance(sys.stdout, io.TextIOWrapper):  # names may be outside the locale's characters
        sys.stdout.reconfigure(encoding="utf-8" if as_csv else None, errors="backslashreplace")
    if as_csv:
        write_csv(curves.to_frame(), sys.stdout)
    else:
        print(describe(curves))


def _sources(arguments: list[str]) -> list[Any]:
    """Paths and {name: paths}, in the order of their first mention."""
    sources: list[Any] = []
    named: dict[str, list[str]] = {}
    for argument in arguments:
        name, path = _split(argument)
        if name is None:
            sources += _expand(path)
            continue
        if name not in named:
            sources.append({name: named.setdefault(name, [])})
        named[name] += _expand(path)
    return sources


def _split(argument: str) -> tuple[str | None, str]:
    """Both a name and a path may contain "=", so the split is where the rest is a file."""
    cuts = [i for i, character in enumerate(argument) if character == "=" and i]
    if not cuts or os.path.exists(argument) or "://" in argument:
        return None, argument
    cut = next((i for i in cuts if os.path.exists(_expand(argument[i + 1 :])[0])), cuts[0])
    if not argument[cut + 1 :]:
        raise InputError(f"{argument} names no file. Write NAME=FILE, without spaces.")
    return argument[:cut], argument[cut + 1 :]


def _expand(path: str) -> list[str]:
    """No shell expands the pattern in us=DGS*.csv."""
    return [path] if os.path.exists(path) else sorted(glob.glob(os.path.expanduser(path))) or [path]
