"""The options that give covariates."""

from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from mfdlm_jax.cli.options import option
from mfdlm_jax.cli.reading import ReadingOptions, paths_in
from mfdlm_jax.errors import InputError

if TYPE_CHECKING:
    import pandas as pd

_covariates = partial(option, panel="Covariates", show_default=False)


@dataclass(kw_only=True)
class CovariateOptions:
    covariates: Annotated[
        Path | None,
        _covariates("--covariates", "A table of covariates, a row for each time.", metavar="FILE"),
    ] = None
    covariate_columns: Annotated[
        str | None,
        _covariates("--covariate-columns", "Columns of curves that are known in advance.", metavar="A,B"),
    ] = None
    covariate_curves: Annotated[
        list[str] | None,
        _covariates("--covariate-curves", "Such curves in a file of their own. Repeatable.", metavar="FILE"),
    ] = None

    @property
    def covariate_paths(self) -> list[Path | None]:
        return [self.covariates, *paths_in(self.covariate_curves or [])]

    @property
    def aside(self) -> list[str]:
        """The columns that are no outcomes."""
        return [name.strip() for name in (self.covariate_columns or "").split(",") if name.strip()]

    def table(self, reading: ReadingOptions, files: list[str] | None = None) -> "pd.DataFrame | None":
        """All covariates. The named columns are in the files of --covariate-curves, or else in the data's `files`."""
        from mfdlm_jax.data.terms import as_table

        sources, path = self.covariate_curves or (files if self.aside else None), self.covariates
        if self.aside and not sources:
            if path is None:
                raise InputError(
                    "--covariate-columns needs the file that holds them: add --covariate-curves FILE."
                )
            sources, path = [str(path)], None
        parts: list[Any] = [] if path is None else [reading.covariates(path)]
        parts += [reading.other_curves(sources, self.aside)] if sources else []
        return as_table(parts if len(parts) > 1 else parts[0]) if parts else None
