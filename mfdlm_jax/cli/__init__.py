"""The command line. Commands import the library when they run, so that `--help` answers at once."""

import atexit
import gc
import sys
import warnings
from typing import Any

import typer

from mfdlm_jax.cli import backtest, batch, compare, contrast, fit, forecast, reading, report
from mfdlm_jax.cli.options import Command
from mfdlm_jax.errors import InputError, SamplingError

app = typer.Typer(
    help="Fit the Bayesian Multivariate Functional Dynamic Linear Model to series of curves.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
)
for command in (
    fit.fit,
    reading.inspect,
    forecast.forecast,
    report.report,
    backtest.backtest,
    compare.compare,
    batch.batch,
    contrast.contrast,
):
    app.command(cls=Command)(command)


def _show_warning(message: Any, *_: Any, **__: Any) -> None:
    print(f"Warning: {message}", file=sys.stderr)


def main() -> None:
    """Run a command. A user's mistake gets one message and a non-zero exit."""
    warnings.showwarning = _show_warning
    # Every file is closed by then, and searching all objects for cycles would delay the exit by half a second.
    atexit.register(gc.freeze)
    try:
        app()
    except (InputError, SamplingError) as error:
        print(f"Error: {error}", file=sys.stderr)
        sys.exit(2 if isinstance(error, InputError) else 1)
