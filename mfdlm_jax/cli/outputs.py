"""Where commands put their results."""

import io
import sys
from collections.abc import Iterable
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from mfdlm_jax.errors import InputError
from mfdlm_jax.files import check_writable, replacing

if TYPE_CHECKING:
    import pandas as pd

INTERRUPTED = 130
Out = Annotated[
    Path | None, typer.Option("--out", metavar="FILE", help="Where the table is written, as CSV.")
]


def check_targets(targets: Iterable[Path | None], inputs: Iterable[Path | None]) -> None:
    """Refuse a target that cannot be written, or that would replace an input or another target."""
    sources = [path for path in inputs if path is not None and path.exists()]
    taken = set()
    for target in filter(None, targets):
        check_writable(target)
        if target.suffix.lower() in (".xlsx", ".xls", ".parquet"):
            raise InputError(
                f"{target} would not open: no command writes {target.suffix}. Tables end in .csv."
            )
        if target.exists() and any(map(target.samefile, sources)):
            raise InputError(f"The output {target} is one of the input files. Choose another name.")
        if target.resolve() in taken:
            raise InputError(f"{target} is named for two outputs. Give each file its own name.")
        taken.add(target.resolve())


def write_table(table: "pd.DataFrame", out: Path | None) -> None:
    """Write UTF-8 CSV to a file, whole or not at all, or to standard output."""
    from mfdlm_jax.data import write_csv

    if out is None:
        if isinstance(sys.stdout, io.TextIOWrapper):
            sys.stdout.reconfigure(encoding="utf-8")
        write_csv(table, sys.stdout)
        return
    with replacing(out) as temporary, open(temporary, "w", encoding="utf-8", newline="") as file:
        write_csv(table, file)
