"""The options that say how files are read, and `mfdlm inspect`.

NumPy and pandas are imported inside the functions, so that `--help` answers at once.
"""

import csv
import glob
import io
import os
import sys
from collections.abc import Sequence
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from mfdlm_jax.cli.options import option, with_groups
from mfdlm_jax.cli.outputs import write_table
from mfdlm_jax.errors import InputError

if TYPE_CHECKING:
    import pandas as pd

    from mfdlm_jax.data import Curves


def _option(flag: str, metavar: str | None, text: str) -> Any:
    return option(flag, text, "Reading files", metavar, show_default=False)


Files = Annotated[
    list[str],
    typer.Argument(
        metavar="FILE...",
        help="CSV, TSV, Excel or Parquet files. NAME=FILE names an outcome; files with one NAME are joined.",
        show_default=False,
    ),
]
Text = str | None
_BESIDE = ("exposures", "weights", "standard_errors")


@dataclass
class ReadingOptions:
    """The options of `read_curves`, with lists separated by commas."""

    columns: Annotated[
        Text, _option("--columns", "A,B,...", "The columns of a wide file to keep; * matches any text.")
    ] = None
    tau: Annotated[
        Text, _option("--tau", "1,3,10Y,...", "The points of the columns, in place of the header's.")
    ] = None
    tau_unit: Annotated[Text, _option("--tau-unit", "UNIT", "A label for points that are bare numbers.")] = (
        None
    )
    time_column: Annotated[Text, _option("--time-column", "NAME", "The column of dates or times.")] = None
    tau_column: Annotated[Text, _option("--tau-column", "NAME", "The column of points in a long file.")] = (
        None
    )
    value_column: Annotated[Text, _option("--value-column", "NAME,...", "The values in a long file.")] = None
    outcome_column: Annotated[
        Text, _option("--outcome-column", "NAME,...", "The column or columns that name outcomes.")
    ] = None
    series_column: Annotated[
        Text, _option("--series-column", "NAME,...", "What tells trials or subjects apart.")
    ] = None
    sheet: Annotated[Text, _option("--sheet", "NAME", "The sheet of a workbook.")] = None
    dayfirst: Annotated[
        bool | None,
        _option("--day-first/--month-first", None, "How to read 01/02/2024, if no date shows it."),
    ] = None
    decimal: Annotated[Text, _option("--decimal", ".|,", "The decimal mark, if no number shows it.")] = None
    delimiter: Annotated[Text, _option("--delimiter", "CHAR", "The character between cells, or 'tab'.")] = (
        None
    )
    encoding: Annotated[
        Text, _option("--encoding", "NAME", "The encoding of text files, such as cp1250.")
    ] = None
    missing: Annotated[
        list[str] | None, _option("--missing", "TEXT", "Another marker of a missing value.")
    ] = None
    fold: Annotated[
        Text,
        _option(
            "--fold", "day|week|year", "Make a curve of each period from rows of a timestamp and values."
        ),
    ] = None
    resample: Annotated[Text, _option("--resample", "week|month", "Keep the last curve of each period.")] = (
        None
    )
    start: Annotated[Text, _option("--start", "DATE", "The first time to keep.")] = None
    end: Annotated[Text, _option("--end", "DATE", "The last time to keep.")] = None
    diff: Annotated[bool, _option("--diff", None, "Use the changes from one time to the next.")] = False
    exposure_column: Annotated[
        Text, _option("--exposure-column", "NAME", "The values are counts, with these exposures.")
    ] = None
    exposures: Annotated[
        list[str] | None, _option("--exposures", "FILE", "The same from a file like the data's. Repeatable.")
    ] = None
    weight_column: Annotated[Text, _option("--weight-column", "NAME", "Known weights of the values.")] = None
    weights: Annotated[
        list[str] | None, _option("--weights", "FILE", "The same from a file. Repeatable.")
    ] = None
    standard_error_column: Annotated[
        Text, _option("--standard-error-column", "NAME", "Known standard errors of the values.")
    ] = None
    standard_errors: Annotated[
        list[str] | None, _option("--standard-errors", "FILE", "The same from a file. Repeatable.")
    ] = None

    def paths(self, files: list[str]) -> list[Path]:
        """All files that `load` reads."""
        return paths_in([*files, *(name for key in _BESIDE for name in getattr(self, key) or ())])

    def load(self, files: list[str], aside: Sequence[str] = (), quiet: bool = False) -> "Curves":
        """The curves in FILE..., without the columns that are set `aside`."""
        from mfdlm_jax.data import read_curves

        options = {name: value for name, value in asdict(self).items() if name != "diff"}
        for key in (
            "columns",
            "tau",
            "value_column",
            "series_column",
            *(f"{key[:-1]}_column" for key in _BESIDE),
        ):
            if options[key] is not None:
                options[key] = [
                    item.strip() for item in next(csv.reader([options[key]], skipinitialspace=True), [])
                ]
        options |= {key: _sources(options[key]) if options[key] else None for key in _BESIDE}
        curves = read_curves(_sources(files), **options, skip_columns=aside)
        if self.fold and not quiet:
            print(*curves.attrs["reading"], sep="\n", file=sys.stderr)
        return curves.diff() if self.diff else curves

    def other_curves(self, files: list[str], columns: Sequence[str] = ()) -> "Curves":
        """Covariates or others' forecasts, at all their times. Files of their own need not be laid out like
        the data.
        """
        from mfdlm_jax.data import read_curves

        names = ("sheet", "dayfirst", "decimal", "delimiter", "encoding", "missing")
        plain = {name: getattr(self, name) for name in names}
        same = plain | {
            name: getattr(self, name) for name in ("time_column", "tau_column", "fold", "resample")
        }
        try:
            curves = read_curves(_sources(files), **same, value_column=columns or None)
        except InputError as error:
            try:
                curves = read_curves(_sources(files), **plain, value_column=columns or None)
            except InputError:
                raise error from None
        return (
            replace(curves, outcomes=tuple(columns)) if len(columns) == len(curves.outcomes) == 1 else curves
        )

    def covariates(self, path: Path | None) -> "pd.DataFrame | None":
        """The table of --covariates. It may be written unlike the curves, so the options only settle doubts."""
        from mfdlm_jax.data import read_covariates

        if path is None:
            return None
        try:
            return read_covariates(path)
        except InputError:
            names = ("time_column", "sheet", "dayfirst", "decimal", "delimiter", "encoding", "missing")
            return read_covariates(path, **{name: getattr(self, name) for name in names})


@with_groups
def inspect(
    files: Files,
    reading: ReadingOptions,
    as_csv: Annotated[
        bool, typer.Option("--csv", help="Print outcome,time,tau,value for observed cells.")
    ] = False,
) -> None:
    """Show what was understood of data files."""
    from mfdlm_jax.data import describe

    curves = reading.load(files, quiet=not as_csv)
    if as_csv:
        write_table(curves.to_frame(), None)
        return
    if isinstance(sys.stdout, io.TextIOWrapper):  # names may be outside the locale's characters
        sys.stdout.reconfigure(errors="backslashreplace")
    print(describe(curves))


def paths_in(arguments: list[str]) -> list[Path]:
    """The files that FILE... names."""
    return [Path(path) for argument in arguments for path in _expand(_split(argument)[1])]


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
