"""The command line. Commands import the library when they run, so that `--help` answers at once."""

import sys
import warnings
from typing import Any

import typer

from mfdlm_jax.cli import backtest, batch, compare, contrast, fit, forecast, reading, report
from mfdlm_jax.errors import InputError, SamplingError

app = typer.Typer(
    help="Fit the Bayesian Multivariate Functional Dynamic Linear Model to series of curves.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
)
app.command()(fit.fit)
app.command()(reading.inspect)
app.command()(batch.batch)
app.command()(forecast.forecast)
app.command()(backtest.backtest)
app.command()(contrast.contrast)
app.command()(compare.compare)
app.command()(report.report)


def _show_warning(message: Any, *_: Any, **__: Any) -> None:
    print(f"Warning: {message}", file=sys.stderr)


def main() -> None:
    """Run a command. A user's mistake gets one message and a non-zero exit."""
    warnings.showwarning = _show_warning
    try:
        app()
    except (InputError, SamplingError) as error:
        print(f"Error: {error}", file=sys.stderr)
        sys.exit(2 if isinstance(error, InputError) else 1)
