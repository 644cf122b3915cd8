"""The options that describe a model."""

import inspect
import runpy
import traceback
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, Literal, get_args

from mfdlm_jax.cli.covariates import CovariateOptions
from mfdlm_jax.cli.options import option
from mfdlm_jax.cli.reading import ReadingOptions
from mfdlm_jax.errors import InputError

if TYPE_CHECKING:
    from mfdlm_jax.model.mfdlm import MFDLM

_model = partial(option, panel="Model", show_default=False)
DynamicsName = Literal[
    "random-walk",
    "trend",
    "ar",
    "var",
    "lagged-var",
    "wandering-var",
    "common-trend",
    "regime-switching",
    "shared-factors",
]
ModelFile = Annotated[Path | None, _model("--model", "A Python file that defines `model`.", metavar="FILE")]


@dataclass
class ModelOptions(CovariateOptions):
    factors: Annotated[
        int | None, _model("--factors", "The number of curves; by default from the SVD.", metavar="K")
    ] = None
    dynamics: Annotated[
        DynamicsName | None,
        _model(
            "--dynamics",
            f"How factors move: {', '.join(get_args(DynamicsName))}. "
            "The first by default, ar with --diff or --carry-over.",
            metavar="NAME",
        ),
    ] = None
    linked: Annotated[
        int | None, _model("--linked", "Factors with a slope in a common trend; all by default.", metavar="N")
    ] = None
    volatility: Annotated[bool, _model("--volatility", "Stochastic volatility of the factors.")] = False
    priors: Annotated[
        Literal["default", "paper"] | None,
        _model("--priors", "Priors that scale with the data, or the paper's."),
    ] = None
    model: ModelFile = None
    auto: Annotated[
        bool, _model("--auto", "Choose from the data what no other flag gives. Start with this.")
    ] = False
    transform: Annotated[
        Literal["log", "sqrt", "asinh", "spikes", "running", "logit"] | None,
        _model("--transform", "Fit on this scale. Results come back in the data's units."),
    ] = None
    carry_over: Annotated[
        str | None,
        _model(
            "--carry-over",
            "Start each curve of a folded series where the last ended, with this weight on its last point; 0 not to. "
            "A second weight lets the shape change.",
            metavar="W[,S]",
        ),
    ] = None
    cohort: Annotated[
        bool | None,
        _model("--cohort/--no-cohort", "For yearly curves over age: an effect of the year of birth."),
    ] = None
    knots: Annotated[
        str | None, _model("--knots", "How many knots, or their places in tau.", metavar="N|A,B,...")
    ] = None
    lags: Annotated[str | None, _model("--lags", "A VAR with these lags and shrinkage.", metavar="1,2,7")] = (
        None
    )

    calendar: Annotated[
        str | None,
        option(
            "--calendar", "Effects of the date: weekday, year, both, or none.", "Covariates", "A,B", False
        ),
    ] = None

    def build(self, reading: ReadingOptions | None = None, files: list[str] | None = None) -> Any:
        """The model that the options describe or, with --auto, the function that chooses it from the data."""
        reading = reading or ReadingOptions()
        table = self.table(reading, files)
        if self.model is not None:
            return self._from_file(self.model, table)
        if self.lags is not None and self.dynamics not in (None, "lagged-var", "wandering-var"):
            raise InputError(f"--lags gives a lagged VAR, not --dynamics {self.dynamics}. Leave one out.")
        name = self.dynamics or ("lagged-var" if self.lags is not None else None)
        if not self.auto:
            from mfdlm_jax.data.carry_over import weights_of

            stationary = reading.diff or weights_of(self._carry_over)
            return self._from_flags(name or ("ar" if stationary else "random-walk"), table)
        from mfdlm_jax.api.auto import auto

        settings = {"n_factors": self.factors, "knots": self._knots, "dynamics": name, "lags": self._lags}
        settings |= {
            "volatility": self.volatility or None,
            "linked": self.linked,
            "transform": self.transform,
            "carry_over": self._carry_over,
            "cohort": self.cohort,
            "calendar": self._calendar,
        }
        return partial(auto, **settings, covariates=table, priors=self.priors or "default", quiet=True)  # type: ignore[arg-type]

    @property
    def _knots(self) -> Any:
        """A single whole number is a count. A single place has a decimal point or a comma after it."""
        if self.knots is None:
            return None
        return (
            int(self.knots)
            if self.knots.isdecimal()
            else _numbers(self.knots, float, "--knots", "20 or 1,5,15")
        )

    @property
    def _calendar(self) -> Any:
        return (
            None
            if self.calendar is None
            else [name.strip() for name in self.calendar.split(",") if name != "none"]
        )

    @property
    def _carry_over(self) -> Any:
        if self.carry_over is None:
            return None
        weights = _numbers(self.carry_over, float, "--carry-over", "0.5 or 0.3,0.2")
        return weights[0] if len(weights) == 1 else tuple(weights)

    @property
    def _lags(self) -> Any:
        return None if self.lags is None else _numbers(self.lags, int, "--lags", "1,2,7")

    def _from_file(self, path: Path, table: Any) -> "MFDLM":
        flags: dict[str, Any] = {
            "--dynamics": self.dynamics,
            "--linked": self.linked,
            "--volatility": self.volatility or None,
            "--auto": self.auto or None,
            "--lags": self.lags,
            "--knots": self.knots,
            "--calendar": self.calendar,
        }
        if given := [flag for flag, value in flags.items() if value is not None]:
            raise InputError(
                f"--model defines the dynamics and the knots, so {' and '.join(given)} cannot be used with it. "
                "Edit the file."
            )
        model = read_model(path, table)
        if self.factors not in (None, model.loadings.n_factors):
            if not model.loadings.orthonormal:
                raise InputError(
                    f"The loadings of {path} have {model.loadings.n_factors} factors. Leave out --factors."
                )
            model = model.with_factors(self.factors)
        model = model if self.carry_over is None else replace(model, carry_over=self._carry_over)
        model = model if self.cohort is None else replace(model, cohort=self.cohort)
        return replace(model, priors=self.priors or model.priors, transform=self.transform or model.transform)

    def _from_flags(self, name: str, table: Any) -> "MFDLM":
        import mfdlm_jax as mf
        from mfdlm_jax.blocks.dynamics.named import named_dynamics

        settings = {"volatility": mf.StochasticVolatility()} if self.volatility else {}
        dynamics = named_dynamics(name, self._lags, self.linked, **settings)
        intercept = name not in ("random-walk", "trend", "shared-factors")
        plain = table is None and not self._calendar
        return mf.MFDLM(
            mf.SplineLoadings(self.factors, **{} if self.knots is None else {"knots": self._knots}),
            dynamics if plain else dynamics.without_mean(),
            regression=None
            if plain
            else mf.Regression(table, intercept=intercept, calendar=self._calendar or None),
            priors=self.priors or "default",
            transform=self.transform,
            carry_over=self._carry_over,
            cohort=self.cohort,
        )


def _numbers(text: str, kind: type, flag: str, example: str) -> list[Any]:
    try:
        return [kind(part) for part in text.rstrip(",").split(",")]
    except ValueError:
        raise InputError(
            f"{flag} takes numbers separated by commas, such as {example}; got {text!r}."
        ) from None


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
