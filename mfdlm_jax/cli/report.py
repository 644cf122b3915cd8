"""`mfdlm report`."""

from pathlib import Path
from typing import Annotated

import typer

from mfdlm_jax.cli.outputs import check_targets
from mfdlm_jax.cli.reading import ReadingOptions
from mfdlm_jax.cli.stored import ItsModel, StoredFit, load_fit
from mfdlm_jax.errors import InputError


def report(
    fit: StoredFit,
    out: Annotated[
        Path | None,
        typer.Option("--out", metavar="FILE", help="The page; by default FIT with the ending .html."),
    ] = None,
    model: ItsModel = None,
    covariates: Annotated[
        Path | None,
        typer.Option("--covariates", metavar="FILE", help="The table that --model takes, if any."),
    ] = None,
) -> None:
    """Write a fit's verdict, figures and tables as one self-contained HTML page."""
    out = out or fit.parent / f"{fit.stem}.html"
    check_targets([out], [fit, model, covariates])
    if covariates is not None and model is None:
        raise InputError("--covariates is the table that a --model file takes. Add --model, or leave it out.")
    result, _ = load_fit(fit, model, ReadingOptions().covariates(covariates))
    result.report(out)
    print(result.verdict, f"The report is in {out}", sep="\n")
