"""`mfdlm report`."""

from pathlib import Path
from typing import Annotated

import typer

from mfdlm_jax.cli.modelling import ModelFile, read_model
from mfdlm_jax.cli.outputs import check_targets


def report(
    fit: Annotated[Path, typer.Argument(metavar="FIT", help="A fit stored by `mfdlm fit`.")],
    out: Annotated[
        Path | None,
        typer.Option("--out", metavar="FILE", help="The page; by default FIT with the ending .html."),
    ] = None,
    model: ModelFile = None,
) -> None:
    """Write a fit's verdict, figures and tables as one self-contained HTML page."""
    out = out or fit.parent / f"{fit.stem}.html"
    check_targets([out], [fit, model])

    from mfdlm_jax.result import load

    result = load(fit, None if model is None else read_model(model))
    result.report(out)
    print(result.verdict, f"The report is in {out}", sep="\n")
