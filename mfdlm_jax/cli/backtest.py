"""`mfdlm backtest`."""

from pathlib import Path
from typing import Annotated, Any

import typer

from mfdlm_jax.cli.modelling import ModelOptions
from mfdlm_jax.cli.options import option, with_groups
from mfdlm_jax.cli.outputs import Out, check_targets, write_table
from mfdlm_jax.cli.reading import Files, ReadingOptions
from mfdlm_jax.cli.sampling import SamplingOptions
from mfdlm_jax.errors import InputError

_PANEL = "Backtest"


@with_groups
def backtest(
    files: Files,
    model: ModelOptions,
    sampling: SamplingOptions,
    reading: ReadingOptions,
    horizons: Annotated[str, option("--horizons", "The numbers of steps ahead.", _PANEL, "1,4,...")] = "1",
    origins: Annotated[
        int,
        option(
            "--origins",
            "How many origins, at the end of the data. Short data get fewer than the default.",
            _PANEL,
            "N",
        ),
    ] = 100,
    every: Annotated[int, option("--every", "Steps from one origin to the next.", _PANEL, "N")] = 1,
    refit_every: Annotated[
        int, option("--refit-every", "Origins from one fit to the next.", _PANEL, "N")
    ] = 25,
    window: Annotated[
        int | None,
        option("--window", "Steps that a fit sees; by default all up to the first origin.", _PANEL, "N"),
    ] = None,
    baselines: Annotated[
        str | None,
        option(
            "--baselines",
            "Some of random-walk, pca-ar, nelson-siegel, drift, mean and lee-carter.",
            _PANEL,
            "A,B,...",
        ),
    ] = None,
    forecast_draws: Annotated[
        int, option("--forecast-draws", "Futures simulated at each origin.", _PANEL, "N")
    ] = 500,
    forecasts: Annotated[
        Path | None, option("--forecasts", "Write all the model's forecasts here, as CSV.", _PANEL, "FILE")
    ] = None,
    against: Annotated[
        list[str] | None,
        option(
            "--against",
            "Others' forecasts for the shortest horizon, a method in each column. Repeatable.",
            _PANEL,
            "FILE",
        ),
    ] = None,
    out: Out = None,
    quiet: Annotated[bool, typer.Option("--quiet", help="Show no progress.")] = False,
) -> None:
    """Score forecasts from rolling origins: RMSE, CRPS and coverage, beside those of simple baselines."""
    check_targets(
        [out, forecasts], [*reading.paths([*files, *(against or ())]), model.model, *model.covariate_paths]
    )
    try:
        steps = [int(step) for step in horizons.split(",")]
    except ValueError:
        raise InputError(
            f"--horizons takes whole numbers separated by commas, such as 1,4; got {horizons!r}."
        ) from None
    data = reading.load(files, model.aside)

    others: dict[str, Any] = {}
    for file in against or ():
        curves = reading.other_curves([file])
        if len(data.outcomes) == 1:
            others |= {name: curves.select(outcomes=name) for name in curves.outcomes}
        else:
            others[Path(file).stem] = curves

    import mfdlm_jax as mf

    result = mf.backtest(
        model.build(reading, files),
        data,
        horizons=steps,
        origins=origins,
        every=every,
        refit_every=refit_every,
        window=window,
        baselines=None if baselines is None else baselines.replace(",", " ").split(),
        forecast_draws=forecast_draws,
        keep_forecasts=forecasts is not None,
        against=others,
        progress=not quiet,
        **sampling.keywords(),
    )
    print(result)
    if forecasts is not None and result.forecasts is not None:
        write_table(result.forecasts, forecasts)
    if out is not None:
        write_table(result.summary(), out)
