"""`mfdlm contrast`."""

import sys
import warnings
from dataclasses import asdict, dataclass
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, Literal

import typer

from mfdlm_jax.cli.modelling import ModelFile, ModelOptions
from mfdlm_jax.cli.options import option, with_groups
from mfdlm_jax.cli.outputs import INTERRUPTED, check_targets, write_table
from mfdlm_jax.errors import ConvergenceWarning, InputError

if TYPE_CHECKING:
    import xarray as xr

    from mfdlm_jax.analysis.contrast.definition import Contrast
    from mfdlm_jax.api.result import Fit
    from mfdlm_jax.data import Curves
    from mfdlm_jax.model.mfdlm import MFDLM

_signals = partial(option, panel="Signals")
_fitting = partial(option, panel="Fitting")
_comparing = partial(option, panel="Contrast")
_PAPER_FACTORS = 10
#: The cost of the default model grows with the cube of the number of outcomes. This is six channels.
_MOST_COUPLED = 21
_MOST_ROWS = 12
_R_HAT = 1.05


@dataclass
class SignalOptions:
    channels: Annotated[
        str | None, _signals("--channels", "The channels to use; all by default.", metavar="A,B")
    ] = None
    window: Annotated[
        tuple[float, float] | None, _signals("--window", "The seconds to use.", metavar="FROM TO")
    ] = None
    band: Annotated[tuple[float, float], _signals("--band", "Frequencies in Hz.", metavar="FROM TO")] = (
        0.1,
        80.0,
    )
    bin_seconds: Annotated[
        float | None, _signals("--bin-seconds", "A bin's length; 1/8 of a trial by default.", metavar="S")
    ] = None
    overlap: Annotated[float, _signals("--overlap", "The share of a bin in the next.", metavar="X")] = 0.5
    smoothing: Annotated[
        Literal["frequencies", "segments", "multitaper"], _signals("--smoothing", "What is averaged.")
    ] = "frequencies"
    width: Annotated[int, _signals("--width", "How many frequencies, segments or tapers.", metavar="N")] = 5
    taper: Annotated[str | None, _signals("--taper", "A SciPy window, such as hann.", metavar="NAME")] = None
    cross: Annotated[
        Literal["coherence", "spectrum", "none"], _signals("--cross", "The measure for pairs of channels.")
    ] = "coherence"
    fs: Annotated[float | None, _signals("--fs", "The sampling rate, if not in the file.", metavar="HZ")] = (
        None
    )
    event: Annotated[float | None, _signals("--event", "The time to mark; 0 by default.", metavar="S")] = None

    def load(self, path: Path) -> "Curves":
        from mfdlm_jax.data.signals import spectra

        channels = None if self.channels is None else [name.strip() for name in self.channels.split(",")]
        options: dict[str, Any] = asdict(self) | {"channels": channels}
        return spectra(path, **options)


@dataclass
class ContrastOptions:
    compare: Annotated[
        tuple[str, str] | None,
        _comparing("--compare", "A less B; by default the two labels there are, sorted.", metavar="A B"),
    ] = None
    by: Annotated[str, _comparing("--by", "The array that holds those labels.", metavar="NAME")] = "condition"
    where: Annotated[
        list[str] | None, _comparing("--where", "Use only these trials. Repeatable.", metavar="NAME=LABEL")
    ] = None
    variation: Annotated[
        Literal["auto", "none", "trials", "subjects"],
        _comparing("--variation", "Infer about these trials (none), new trials, or new subjects."),
    ] = "auto"
    outcome: Annotated[
        list[str] | None, _comparing("--outcome", "Contrast only this outcome. Repeatable.", metavar="NAME")
    ] = None
    probability: Annotated[float, _comparing("--probability", "Of the intervals and bands.", metavar="P")] = (
        0.95
    )

    def build(self, data: "Curves") -> "Contrast":
        from mfdlm_jax.analysis.contrast.definition import Contrast
        from mfdlm_jax.analysis.contrast.design import column

        labels = self.compare or sorted(column(data, self.by).dropna().unique().tolist())
        if len(labels) != 2:
            raise InputError(f"The labels of {self.by} are {list(labels[:12])}. Name two with --compare A B.")
        where: dict[str, list[str]] = {}
        for name, equals, label in (text.partition("=") for text in self.where or ()):
            if not equals:
                raise InputError(f"--where takes NAME=LABEL, such as subject=a; got {name!r}.")
            where.setdefault(name, []).append(label)
        first, second = labels
        return Contrast(
            first, second, by=self.by, variation=self.variation, where=where, outcomes=self.outcome
        )


@dataclass
class FittingOptions:
    model: ModelFile = None
    factors: Annotated[
        int | None, _fitting("--factors", "The number of curves; 10 by default, if they fit.", metavar="K")
    ] = None
    priors: Annotated[
        Literal["default", "paper"] | None,
        _fitting("--priors", "Priors that scale with the data, or the paper's."),
    ] = None
    method: Annotated[
        Literal["gibbs", "paper"], _fitting("--method", "Exact Gibbs or the published sweep.")
    ] = "gibbs"
    chains: Annotated[int, _fitting("--chains", "Independent chains.", metavar="N")] = 2
    warmup: Annotated[int, _fitting("--warmup", "Sweeps of each chain that are discarded.", metavar="N")] = (
        200
    )
    draws: Annotated[int, _fitting("--draws", "Draws of each chain that are kept.", metavar="N")] = 500

    def build(self, data: "Curves") -> "MFDLM":
        """The model of the file, or the paper's."""
        import mfdlm_jax as mf

        if self.model is not None:
            return ModelOptions(self.factors, priors=self.priors, model=self.model).build()
        if len(data.outcomes) > _MOST_COUPLED:
            raise InputError(
                f"These channels give {len(data.outcomes)} outcomes, and the default model couples at most "
                f"{_MOST_COUPLED}. Choose up to six with --channels A,B,..., drop the pairs with --cross none, or "
                "pass a --model, such as one whose dynamics are a plain mf.RandomWalk()."
            )
        factors = min(_PAPER_FACTORS, max(len(data.grid) // 2, 1)) if self.factors is None else self.factors
        return mf.MFDLM(
            mf.SplineLoadings(factors),
            mf.RandomWalk(volatility=mf.Wishart()),
            priors=self.priors or "default",
        )

    def run(self, data: "Curves", wanted: "Contrast", seed: int, quiet: bool, store: str) -> "Fit":
        from mfdlm_jax.api.fitting import fit

        settings = {name: getattr(self, name) for name in ("method", "chains", "warmup", "draws")}
        with warnings.catch_warnings():
            # That verdict is on the curves one by one. The contrast does not change when they turn, and has its own.
            warnings.simplefilter("ignore", ConvergenceWarning)
            result = fit(
                self.build(data),
                data,
                **settings,
                seed=seed,
                store=store,
                track={"contrast": wanted},
                progress=not quiet,
            )
        if not result.complete:
            print("\nInterrupted. Nothing was written.", file=sys.stderr)
            raise typer.Exit(INTERRUPTED)
        return result


@with_groups
def contrast(
    file: Annotated[Path, typer.Argument(help="Signals (.npz), or a fit (.nc) stored by --save.")],
    out: Annotated[Path, typer.Option("--out", metavar="FILE", help="Where the table is written, as CSV.")],
    comparison: ContrastOptions,
    signals: SignalOptions,
    fitting: FittingOptions,
    figure: Annotated[
        Path | None, typer.Option("--figure", metavar="FILE", help="The figure; by default --out as .png.")
    ] = None,
    save: Annotated[
        Path | None, typer.Option("--save", metavar="FILE", help="Also store the fit, for other contrasts.")
    ] = None,
    seed: Annotated[
        int, typer.Option("--seed", metavar="N", help="The same seed gives the same result.")
    ] = 0,
    quiet: Annotated[bool, typer.Option("--quiet", help="Show no progress.")] = False,
) -> None:
    """Find the times and frequencies at which power and coherence differ between two conditions or groups."""
    check_targets([out], [])  # A folder has no suffix to change.
    figure = figure or out.with_suffix(".png")
    check_targets([out, figure, save], [file, fitting.model])
    _check_format(figure)

    from mfdlm_jax.analysis.bands import check_probability
    from mfdlm_jax.api.result import load

    check_probability(comparison.probability)
    wanted: Contrast | str
    if file.suffix.lower() == ".nc":
        if (signals, fitting) != (SignalOptions(), FittingOptions()):
            raise InputError(f"{file} is already fitted. Leave out the options for signals and fitting.")
        fit = load(file)
        wanted = comparison.build(fit.data)
    else:
        data, wanted = signals.load(file), "contrast"
        if not quiet:
            print(data, file=sys.stderr)
        fit = fitting.run(data, comparison.build(data), seed, quiet, "thinned" if save is None else "auto")
    if save is not None:
        fit.save(save)
    result = fit.contrast(wanted, comparison.probability, seed)
    write_table(result.to_dataframe(["outcome", "time", "tau"]), out)
    _draw(result, figure)
    print(_report(result), f"\nWrote {out} and {figure}", sep="\n")
    if result.attrs["r_hat"] > _R_HAT:
        message = (
            f"The contrast has not converged (R-hat {result.attrs['r_hat']:.2f}). Raise --warmup and --draws."
        )
        warnings.warn(message, ConvergenceWarning, stacklevel=1)


def _check_format(figure: Path) -> None:
    if figure.suffix.lower() not in (".png", ".pdf", ".svg", ".jpg", ".jpeg", ".eps", ".tif", ".tiff"):
        raise InputError(f"The format of the figure {figure} is unknown. End its name in .png, .pdf or .svg.")


def _draw(result: "xr.Dataset", path: Path) -> None:
    from mfdlm_jax.files import replacing
    from mfdlm_jax.plots import spectrogram
    from mfdlm_jax.plots.canvas import Sheet

    names = result["outcome"].to_numpy().tolist()
    if len(names) > _MOST_ROWS:
        message = (
            f"The figure shows the first {_MOST_ROWS} of {len(names)} outcomes. Choose others with --outcome."
        )
        print(message, file=sys.stderr)
    figure = Sheet(layout="constrained")
    spectrogram.contrast(result, names[:_MOST_ROWS], ax=figure)
    with replacing(path) as temporary:
        figure.savefig(temporary, format=path.suffix[1:].lower(), dpi=120)


def _report(result: "xr.Dataset") -> str:
    attrs: dict[Any, Any] = result.attrs
    lines = [
        f"{attrs['contrast']}, {attrs['comparison']}: {attrs['n_trials']} trials of {attrs['n_subjects']} "
        f"subject{'s' * (attrs['n_subjects'] != 1)}",
        f"Variation: {attrs['variation']}. {attrs['question']}",
        f"Worst R-hat {attrs['r_hat']:.3f}, least ESS {attrs['ess_bulk']:.0f}",
        f"\nWhere the simultaneous {100 * attrs['probability']:g}% band excludes zero:",
    ]
    for name in result["outcome"].to_numpy():
        table = result.sel(outcome=name).to_dataframe(["time", "tau"])
        parts = []
        sides = {"higher": table["simultaneous_lower"] > 0, "lower": table["simultaneous_upper"] < 0}
        for word, found in sides.items():
            if found.any():
                time, tau = peak = table["mean"][found].abs().idxmax()
                size = table["mean"][peak]
                parts.append(
                    f"{word} in {found.sum()} cells, most at {time:.2f} s and {tau:.1f} Hz ({size:+.3g})"
                )
        lines.append(f"  {name}: {'; '.join(parts) or 'nowhere'}")
    return "\n".join(lines)
