"""The command line. Commands import the library when they run, so that `--help` answers at once."""

import os
import sys
import warnings
from pathlib import Path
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


def _cache_compiled_programs() -> None:
    """Keep compiled programs on disk, unless the user has configured JAX's cache or set MFDLM_CACHE to nothing."""
    default = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "mfdlm_jax"
    folder = os.environ.get("MFDLM_CACHE", str(default))
    if folder and "JAX_COMPILATION_CACHE_DIR" not in os.environ:
        try:
            Path(folder).mkdir(parents=True, exist_ok=True)
        except OSError:
            return
        os.environ["JAX_COMPILATION_CACHE_DIR"] = folder
        os.environ.setdefault("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0.2")


def main() -> None:
    """Run a command. A user's mistake gets one message and a non-zero exit."""
    warnings.showwarning = _show_warning
    _cache_compiled_programs()
    try:
        app()
    except (InputError, SamplingError) as error:
        print(f"Error: {error}", file=sys.stderr)
        sys.exit(2 if isinstance(error, InputError) else 1)
