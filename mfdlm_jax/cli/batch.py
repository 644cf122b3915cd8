"""`mfdlm batch`."""

import sys
import warnings
from functools import partial
from pathlib import Path
from typing import Annotated, Any

import typer

from mfdlm_jax.cli.modelling import ModelOptions
from mfdlm_jax.cli.options import with_groups
from mfdlm_jax.cli.outputs import write_table
from mfdlm_jax.cli.reading import ReadingOptions
from mfdlm_jax.cli.sampling import SamplingOptions
from mfdlm_jax.errors import InputError


def _files(source: Path) -> list[str]:
    if not source.is_dir():
        return [str(source)]
    return sorted(str(path) for path in source.iterdir() if path.is_file() and not path.name.startswith("."))


def _windows(data: Any, window: int, step: int) -> dict[str, Any]:
    if not 2 <= window <= len(data.time) or step < 1:
        raise InputError(
            f"--window must be between 2 and the {len(data.time)} times of the data, and --step at least 1."
        )
    ends = range(len(data.time), window - 1, -step)[::-1]
    return {
        str(data.time[end - 1]).removesuffix(" 00:00:00"): data.select(
            data.time[end - window], data.time[end - 1]
        )
        for end in ends
    }


@with_groups
def batch(
    sources: Annotated[
        list[Path],
        typer.Argument(
            metavar="DATA...", help="A data set each: a file, or a folder with a file for each outcome."
        ),
    ],
    out: Annotated[
        Path,
        typer.Option(
            "--out", metavar="FOLDER", help="Where the fits are stored. Those there are not repeated."
        ),
    ],
    model: ModelOptions,
    sampling: SamplingOptions,
    reading: ReadingOptions,
    window: Annotated[
        int | None,
        typer.Option(
            metavar="N", help="Read all files as one data set, and fit its rolling windows of N times."
        ),
    ] = None,
    step: Annotated[int, typer.Option(metavar="N", help="The times between rolling windows.")] = 1,
    summaries: Annotated[
        bool, typer.Option("--summaries", help="Store means and sds, and no draws.")
    ] = False,
    scheduler: Annotated[
        str | None, typer.Option(metavar="ADDRESS", help="A Dask scheduler to run on.")
    ] = None,
    quiet: Annotated[bool, typer.Option("--quiet", help="Show no progress.")] = False,
) -> None:
    """Fit one model to many data sets. Prints a row for each; the exit code is 1 if any failed."""
    from mfdlm_jax.api.batch.front import fit_batch

    datasets: dict[str, Any]
    shared = None if window is None else [name for source in sources for name in _files(source)]
    if shared is None:
        datasets = {
            source.resolve().name if source.is_dir() else source.stem: partial(
                reading.load, _files(source), quiet=True
            )
            for source in sources
        }
        if len(datasets) < len(sources):
            raise InputError(
                "Two data sets have the same name, which their stored fits would share. Rename one."
            )
    else:
        datasets = _windows(reading.load(shared, model.aside), window or 0, step)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".* data sets failed")  # The table has them.
        result = fit_batch(
            model.build(reading, shared),
            datasets,
            out=out,
            summaries=summaries,
            client=scheduler,
            progress=not quiet,
            **sampling.keywords(),
        )
    write_table(result.summary().round(3).rename_axis("data"), None)
    if result.errors:
        print(
            f"Error: {len(result.errors)} of {len(datasets)} data sets failed. Mend them and repeat the command.",
            file=sys.stderr,
        )
        raise typer.Exit(1)
