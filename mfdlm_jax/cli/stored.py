"""Opening a stored fit, with the model file that it may need."""

from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from mfdlm_jax.cli.modelling import read_model

if TYPE_CHECKING:
    import pandas as pd

    from mfdlm_jax.api.result import Fit

StoredFit = Annotated[
    Path, typer.Argument(metavar="FIT", help="A fit stored by `mfdlm fit`.", show_default=False)
]
ItsModel = Annotated[
    Path | None,
    typer.Option(
        "--model", metavar="FILE", help="The model file, if it has blocks of your own or derives covariates."
    ),
]


def load_fit(
    path: Path, model_file: Path | None, table: "pd.DataFrame | None"
) -> "tuple[Fit, pd.DataFrame | None]":
    """The fit, and the covariates as its regression takes them: a model file may derive them from the table."""
    import mfdlm_jax as mf
    from mfdlm_jax.model import specification

    fit = mf.load(path)
    if model_file is None:
        return fit, table
    model, stored = read_model(model_file, table), fit.description["settings"]
    # `mfdlm fit` lets --factors and these flags overrule the file.
    model = replace(
        model, **{name: stored.get(name) for name in ("priors", "transform", "carry_over", "cohort")}
    )
    if model.loadings.orthonormal:
        model = model.with_factors(fit.posterior.sizes["factor"])
    if model.regression is not None and stored["regression"] is not None:
        table = model.regression.covariates
        fitted = specification.decode(stored["regression"]["settings"]["covariates"])
        model = replace(model, regression=replace(model.regression, covariates=fitted))
    return mf.load(path, model), table
