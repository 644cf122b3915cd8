"""`mfdlm forecast`."""

import sys
from dataclasses import replace
from typing import TYPE_CHECKING, Annotated

import typer

from mfdlm_jax.cli.covariates import CovariateOptions
from mfdlm_jax.cli.options import with_groups
from mfdlm_jax.cli.outputs import Out, check_targets, write_table
from mfdlm_jax.cli.reading import ReadingOptions
from mfdlm_jax.cli.stored import ItsModel, StoredFit, load_fit
from mfdlm_jax.errors import InputError

if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr


@with_groups
def forecast(
    path: StoredFit,
    horizon: Annotated[int, typer.Option("--horizon", metavar="H", help="The number of steps ahead.")],
    reading: ReadingOptions,
    future: CovariateOptions,
    out: Out = None,
    at: Annotated[
        str | None,
        typer.Option("--at", metavar="1,3,12,...", help="Points of tau; by default each outcome's own."),
    ] = None,
    changes: Annotated[
        bool, typer.Option("--changes", help="After --diff, forecast changes, not levels.")
    ] = False,
    new: Annotated[
        list[str] | None,
        typer.Option(
            "--new", metavar="FILE", help="Curves observed since the fit. Repeat it for more files."
        ),
    ] = None,
    given: Annotated[
        list[str] | None,
        typer.Option(
            "--given", metavar="FILE", help="Future cells to condition on. Repeat it for more files."
        ),
    ] = None,
    model: ItsModel = None,
    draws: Annotated[
        int, typer.Option("--draws", metavar="N", help="How many futures are simulated.")
    ] = 1000,
    seed: Annotated[int, typer.Option("--seed", metavar="N", help="The same seed gives the same table.")] = 0,
) -> None:
    """Forecast from a stored fit: the mean, sd and 95% interval of each future cell, to --out or standard output."""
    check_targets(
        [out], [path, *future.covariate_paths, model, *reading.paths([*(new or ()), *(given or ())])]
    )
    if reading.diff or (
        reading != ReadingOptions() and not (new or given or any(future.covariate_paths) or reading.exposures)
    ):
        raise InputError(
            "The reading options describe the files of --new, --given and --covariates, which need no --diff. "
            "To choose the points of the forecast use --at, and for changes --changes."
        )
    try:
        tau = None if at is None else [float(point) for point in at.split(",")]
    except ValueError:
        raise InputError(f"--at takes numbers separated by commas, such as 3,12,120; got {at!r}.") from None
    plain = replace(reading, exposures=None, exposure_column=None)
    later, known = reading.load(new, future.aside) if new else None, plain.load(given) if given else None
    # Without new counts, exposures are those of the future.
    exposures = None
    if reading.exposures and not new:
        exposures = replace(plain, value_column=reading.exposure_column or reading.value_column).load(
            reading.exposures
        )
    fit, table = load_fit(path, model, future.table(reading, new))
    start = fit if later is None else fit.update(later, covariates=table, draws=draws, seed=seed)
    result = start.forecast(
        horizon,
        tau=tau,
        levels=False if changes else None,
        given=known,
        covariates=table,
        exposures=exposures,
        draws=draws,
        seed=seed,
    )
    if not fit.converged:
        print(f"Warning: {fit.verdict}", file=sys.stderr)
    write_table(_rows(result, skewed=fit.transform.name is not None), out)


def _rows(result: "xr.Dataset", skewed: bool) -> "pd.DataFrame":
    leading = ["series"] * ("series" in result.dims) + ["outcome"]
    values = ["mean", "sd", "lower", "upper"] + ["median"] * skewed
    table = result[values].to_dataframe([*leading, "time", "tau"]).reset_index().dropna(subset="mean")
    return table[[*leading, "step", "time", "tau", *values]]
