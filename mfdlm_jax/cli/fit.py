"""`mfdlm fit`."""

import os
import signal
import sys
import warnings
from pathlib import Path
from typing import Annotated

import typer

from mfdlm_jax.cli.modelling import ModelOptions
from mfdlm_jax.cli.options import option, with_groups
from mfdlm_jax.cli.outputs import INTERRUPTED, check_targets
from mfdlm_jax.cli.reading import Files, ReadingOptions
from mfdlm_jax.cli.sampling import SamplingOptions
from mfdlm_jax.errors import ConvergenceWarning, InputError

_HEADLINE_VARIABLES = ("gamma", "decay", "noise_sd", "smoothing")
_MOST_ROWS = 60


def _one_stream() -> bool:
    """Whether standard output and standard error end in the same terminal, pipe or file."""
    try:
        return os.path.sameopenfile(sys.stdout.fileno(), sys.stderr.fileno())
    except (OSError, ValueError):
        return False


@with_groups
def fit(
    files: Files,
    out: Annotated[Path, typer.Option("--out", metavar="FILE", help="Where the fit is stored, as NetCDF.")],
    model: ModelOptions,
    sampling: SamplingOptions,
    reading: ReadingOptions,
    resume: Annotated[
        bool, option("--resume", "Continue an interrupted run, or extend a finished one.", "Sampling")
    ] = False,
    checkpoint_seconds: Annotated[
        float, option("--checkpoint-seconds", "How often the run so far is saved.", "Sampling", "S")
    ] = 60.0,
    quiet: Annotated[bool, typer.Option("--quiet", help="Show no progress.")] = False,
) -> None:
    """Fit a model to curves, store the fit and print a summary."""
    check_targets([out], [*reading.paths(files), model.model, *model.covariate_paths])
    arguments = sampling.keywords()
    data = reading.load(files, model.aside)
    checkpoint = out.with_name(out.name + ".checkpoint")
    source = next((path for path in (checkpoint, out) if path.exists()), None) if resume else None
    if checkpoint.exists() and not resume:
        raise InputError(
            f"{checkpoint} holds an unfinished run. Add --resume to continue it, or delete it to start again."
        )
    if resume and source is None:
        print(f"There is no {checkpoint} to resume, so the run starts from the beginning.", file=sys.stderr)

    from mfdlm_jax.api.fitting import model_for, run_fit
    from mfdlm_jax.api.sampling import Checkpoints

    chosen = model_for(model.build(reading, files), data)
    if chosen.reasons and not quiet:
        print(chosen.reasons, end="\n\n", file=sys.stderr)
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    checkpoints = Checkpoints(checkpoint, checkpoint_seconds, final=out)
    result = None
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)  # The summary gives the verdict.
        try:
            result = run_fit(chosen, data, arguments, None, not quiet, checkpoints, source)
        except KeyboardInterrupt:
            if not checkpoint.exists():
                raise
    if result is None or not result.complete:
        print(
            f"\nInterrupted. The run so far is in {checkpoint}: repeat the command with --resume.",
            file=sys.stderr,
        )
        raise typer.Exit(INTERRUPTED)
    checkpoint.unlink(missing_ok=True)
    formats = {"ess_bulk": "{:.0f}".format, "r_hat": "{:.3f}".format}
    table = result.summary([name for name in _HEADLINE_VARIABLES if name in result])
    if chosen.reasons and (quiet or not _one_stream()):
        print(chosen.reasons, end="\n\n")
    print(
        result,
        "",
        table.to_string(float_format="{:.4g}".format, formatters=formats, max_rows=_MOST_ROWS)
        if len(table)
        else "",
        f"\nStored in {out}",
        sep="\n",
    )
