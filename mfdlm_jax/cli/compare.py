"""`mfdlm compare`."""

import re
import warnings
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from mfdlm_jax.cli.modelling import ModelOptions
from mfdlm_jax.cli.options import option, with_groups
from mfdlm_jax.cli.outputs import check_targets, write_table
from mfdlm_jax.cli.reading import ReadingOptions
from mfdlm_jax.cli.sampling import SamplingOptions
from mfdlm_jax.cli.stored import load_fit
from mfdlm_jax.errors import ConvergenceWarning, InputError

if TYPE_CHECKING:
    from mfdlm_jax.api.result import Fit


@dataclass
class _Candidates(ModelOptions):
    factors: Annotated[
        str | None,
        option(
            "--factors",
            "The numbers to try, as 2,4,6 or 2-6; by default from the SVD.",
            "Model",
            "LIST",
            False,
        ),
    ] = None  # type: ignore[assignment]


def _numbers(text: str) -> list[int]:
    numbers: list[int] = []
    for part in text.split(","):
        match = re.fullmatch(r"\s*(\d{1,3})\s*(?:-\s*(\d{1,3})\s*)?", part)
        if match is None or int(match[2] or match[1]) < int(match[1]):
            raise InputError(
                f"--factors takes numbers and rising ranges, such as 2,4,6 or 2-6; got {text!r}."
            )
        numbers += range(int(match[1]), int(match[2] or match[1]) + 1)
    return numbers


def _open(path: Path, options: ModelOptions) -> "Fit":
    """A stored fit. --model serves only those whose model cannot be rebuilt from the file."""
    fit, _ = load_fit(path, None, None)
    try:
        _ = fit.model
    except InputError:
        return load_fit(path, options.model, ReadingOptions().covariates(options.covariates))[0]
    return fit


@with_groups
def compare(
    files: Annotated[
        list[str],
        typer.Argument(
            metavar="FILE...", help="Data files, as for `mfdlm fit`; or stored fits, ending in .nc."
        ),
    ],
    model: _Candidates,
    sampling: SamplingOptions,
    reading: ReadingOptions,
    criteria: Annotated[
        str, typer.Option("--criteria", metavar="LIST", help="Which criteria to compute.")
    ] = "dic,loo,marginal_likelihood",
    out: Annotated[
        Path | None, typer.Option("--out", metavar="FILE", help="Write the table as CSV too.")
    ] = None,
    quiet: Annotated[bool, typer.Option("--quiet", help="Show no progress.")] = False,
) -> None:
    """Compare numbers of factors, or stored fits, by DIC, leave-one-out and marginal likelihood."""
    import mfdlm_jax as mf
    from mfdlm_jax.api.fitting import model_for

    check_targets([out], [*reading.paths(files), model.model, *model.covariate_paths])
    wanted = re.findall(r"\w+", criteria.replace("-", "_"))
    stored = [name.endswith(".nc") for name in files]
    for_stored = _Candidates(model=model.model, covariates=model.covariates)
    if not any(stored):
        numbers = None if model.factors is None else _numbers(model.factors)
        data = reading.load(files, model.aside)
        base = model_for(replace(model, factors=None).build(reading, files), data)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", ConvergenceWarning)  # The table has a column for it.
            table = mf.compare(
                base, data, numbers, criteria=wanted, progress=not quiet, **sampling.keywords()
            )
    elif all(stored) and (model, sampling, reading) == (for_stored, SamplingOptions(), ReadingOptions()):
        table = mf.compare({name: _open(Path(name), model) for name in files}, criteria=wanted)
    else:
        raise InputError(
            "Stored fits are compared as they are. Leave out data files and the options of a fit."
        )
    print(table.reset_index().to_string(index=False, float_format="{:.1f}".format, na_rep="-"))
    for column, best in (("dic", "idxmin"), ("elpd", "idxmax"), ("log_marginal_likelihood", "idxmax")):
        if column in table and table[column].count() > 1:
            print(f"Best by {column}: {table[column].agg(best)}")
    for note in table.attrs["notes"]:
        print(f"Note: {note}")
    if out is not None:
        write_table(table, out)
