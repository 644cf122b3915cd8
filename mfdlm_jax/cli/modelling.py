"""The options that describe a model."""

import inspect
import runpy
import traceback
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, Literal

from mfdlm_jax.cli.options import option
from mfdlm_jax.cli.reading import ReadingOptions
from mfdlm_jax.errors import InputError

if TYPE_CHECKING:
    from mfdlm_jax.model.mfdlm import MFDLM

_model = partial(option, panel="Model", show_default=False)
DynamicsName = Literal["random-walk", "ar", "var", "common-trend", "regime-switching"]
ModelFile = Annotated[Path | None, _model("--model", "A Python file that defines `model`.", metavar="FILE")]


@dataclass
class ModelOptions:
    factors: Annotated[
        int | None, _model("--factors", "The number of curves; by default from the SVD.", metavar="K")
    ] = None
    dynamics: Annotated[
        DynamicsName | None, _model("--dynamics", "How factors move: random-walk by default, ar with --diff.")
    ] = None
    linked: Annotated[
        int | None, _model("--linked", "Factors with a slope in a common trend; all by default.", metavar="N")
    ] = None
    volatility: Annotated[bool, _model("--volatility", "Stochastic volatility of the factors.")] = False
    priors: Annotated[
        Literal["default", "paper"] | None,
        _model("--priors", "Priors that scale with the data, or the paper's."),
    ] = None
    covariates: Annotated[
        Path | None, _model("--covariates", "A table of covariates, a row for each time.", metavar="FILE")
    ] = None
    model: ModelFile = None

    def build(self, reading: ReadingOptions | None = None) -> "MFDLM":
        """The model that the options describe, for data that are read in this way."""

        reading = reading or ReadingOptions()
        table = reading.covariates(self.covariates)
        if self.model is None:
            return self._from_flags(table, reading.diff)
        flags = {
            "--dynamics": self.dynamics,
            "--linked": self.linked,
            "--volatility": self.volatility or None,
        }
        if given := [flag for flag, value in flags.items() if value is not None]:
            raise InputError(
                f"--model defines the dynamics, so {' and '.join(given)} cannot be used with it. Edit the file."
            )
        model = read_model(self.model, table)
        if self.factors not in (None, model.loadings.n_factors):
            if not model.loadings.orthonormal:
                raise InputError(
                    f"The loadings of {self.model} have {model.loadings.n_factors} factors. Leave out --factors."
                )
            model = model.with_factors(self.factors)
        return model if self.priors is None else replace(model, priors=self.priors)

    def _from_flags(self, table: Any, differenced: bool) -> "MFDLM":
        import mfdlm_jax as mf

        name = self.dynamics or ("ar" if differenced else "random-walk")
        settings: dict[str, Any] = {"volatility": mf.StochasticVolatility()} if self.volatility else {}
        if name in ("common-trend", "regime-switching"):
            settings["linked"] = self.linked
        elif self.linked is not None:
            raise InputError(
                "--linked applies to --dynamics common-trend or regime-switching. Add one, or leave it out."
            )
        if name in ("ar", "var") and table is not None:
            settings["mean"] = False
        kinds = {
            "random-walk": mf.RandomWalk,
            "ar": mf.AR,
            "var": mf.VAR,
            "common-trend": mf.CommonTrend,
            "regime-switching": mf.RegimeSwitching,
        }
        regression = None if table is None else mf.Regression(table, intercept=name != "random-walk")
        return mf.MFDLM(
            mf.SplineLoadings(self.factors),
            kinds[name](**settings),
            regression=regression,
            priors=self.priors or "default",
        )


def read_model(path: Path, covariates: Any = None) -> "MFDLM":
    """Run a model file. Its `model` is an MFDLM, or a function that returns one and may take the covariates."""
    from mfdlm_jax.model.mfdlm import MFDLM

    if not path.is_file():
        raise InputError(f"There is no model file {path}. Check the name; models/ has examples.")
    try:
        model = runpy.run_path(str(path), run_name="mfdlm_model").get("model")
        parameters = inspect.signature(model).parameters if inspect.isfunction(model) else {}
        if covariates is not None and not parameters:
            raise InputError(
                f"{path} takes no covariates. Define `def model(covariates):` there, or leave out --covariates."
            )
        if covariates is None and any(p.default is p.empty for p in parameters.values()):
            raise InputError(f"{path} needs covariates. Pass --covariates FILE.")
        if inspect.isfunction(model):
            model = model() if covariates is None else model(covariates)
    except InputError:
        raise
    except Exception as error:
        lines = [
            frame.lineno for frame in traceback.extract_tb(error.__traceback__) if frame.filename == str(path)
        ]
        raise InputError(
            f"{path} failed{f' at line {lines[-1]}' if lines else ''}: {type(error).__name__}: {error}"
        ) from None
    if not isinstance(model, MFDLM):
        raise InputError(f"{path} must define `model`: an mf.MFDLM, or a function that returns one.")
    return model
