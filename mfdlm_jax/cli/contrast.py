"""`mfdlm contrast`."""

import sys
import warnings
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, Literal

import typer

from mfdlm_jax.cli.modelling import ModelFile, ModelOptions
from mfdlm_jax.cli.options import option, with_groups
from mfdlm_jax.cli.outputs import INTERRUPTED, check_targets, write_table
from mfdlm_jax.cli.signals import SignalOptions
from mfdlm_jax.errors import ConvergenceWarning, InputError

if TYPE_CHECKING:
    import xarray as xr

    from mfdlm_jax.analysis.contrast.definition import Contrast
    from mfdlm_jax.api.result import Fit
    from mfdlm_jax.data import Curves
    from mfdlm_jax.model.mfdlm import MFDLM

_fitting = partial(option, panel="Fitting")
_comparing = partial(option, panel="Contrast")
_PAPER_FACTORS = 10
_MOST_ROWS = 12
_R_HAT = 1.05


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
    condition: Annotated[
        str | None, _comparing("--condition", "Only this label, against --baseline.", metavar="A")
    ] = None
    baseline: Annotated[
        tuple[float, float] | None,
        _comparing("--baseline", "Take each trial's average over these seconds off it.", metavar="FROM TO"),
    ] = None
    average_band: Annotated[
        list[str] | None,
        _comparing("--average-band", "As alpha=8:12, in Hz. Repeatable.", metavar="NAME=A:B"),
    ] = None
    average_window: Annotated[
        list[str] | None,
        _comparing("--average-window", "As early=0:0.3, in seconds. Repeatable.", metavar="NAME=A:B"),
    ] = None
    outcome: Annotated[
        list[str] | None, _comparing("--outcome", "Contrast only this outcome. Repeatable.", metavar="NAME")
    ] = None
    probability: Annotated[float, _comparing("--probability", "Of the intervals and bands.", metavar="P")] = (
        0.95
    )

    def _labels(self, data: "Curves") -> tuple[Any, Any]:
        from mfdlm_jax.analysis.contrast.design import column

        if self.compare and self.condition:
            raise InputError("Give either --compare A B, or --condition A with --baseline.")
        if self.compare or self.condition or self.baseline:
            return self.compare or (self.condition, None)
        labels = sorted(column(data, self.by).dropna().unique().tolist())
        if len(labels) != 2:
            raise InputError(f"The labels of {self.by} are {list(labels[:12])}. Name two with --compare A B.")
        return labels[0], labels[1]

    def build(self, data: "Curves") -> "Contrast":
        from mfdlm_jax.analysis.contrast.definition import Contrast

        where: dict[str, list[str]] = {}
        for name, equals, label in (text.partition("=") for text in self.where or ()):
            if not equals:
                raise InputError(f"--where takes NAME=LABEL, such as subject=a; got {name!r}.")
            where.setdefault(name, []).append(label)
        return Contrast(
            *self._labels(data),
            by=self.by,
            variation=self.variation,
            where=where,
            outcomes=self.outcome,
            baseline=self.baseline,
            bands=_ranges(self.average_band, "--average-band"),
            windows=_ranges(self.average_window, "--average-window"),
        )


def _ranges(texts: list[str] | None, flag: str) -> dict[str, tuple[float, float]] | None:
    ranges = {}
    for text in texts or ():
        name, _, ends = text.rpartition("=")
        try:
            low, high = map(float, ends.split(":"))
        except ValueError:
            raise InputError(f"{flag} takes NAME=FROM:TO, such as first=0.5:4; got {text!r}.") from None
        ranges[name or ends] = low, high
    return ranges or None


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

    def build(self, data: "Curves", coupled: bool) -> "MFDLM":
        """The model of the file, or the paper's, whose coupling costs the cube of the outcomes."""
        import mfdlm_jax as mf

        if self.model is not None:
            return ModelOptions(self.factors, priors=self.priors, model=self.model).build()
        factors = min(_PAPER_FACTORS, max(len(data.grid) // 2, 1)) if self.factors is None else self.factors
        return mf.MFDLM(
            mf.SplineLoadings(factors),
            mf.RandomWalk(volatility=mf.Wishart()) if coupled else mf.RandomWalk(),
            priors=self.priors or "default",
        )

    def run(
        self, model: "MFDLM", data: "Curves", wanted: "Contrast", seed: int, quiet: bool, store: str
    ) -> "Fit":
        from mfdlm_jax.api.fitting import fit

        settings = {name: getattr(self, name) for name in ("method", "chains", "warmup", "draws")}
        with warnings.catch_warnings():
            # That verdict is on the curves one by one. The contrast does not change when they turn, and has its own.
            warnings.simplefilter("ignore", ConvergenceWarning)
            result = fit(
                model,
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
    file: Annotated[
        Path, typer.Argument(help="Signals (.npz or MNE's .fif), or a fit (.nc) stored by --save.")
    ],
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
        data, wanted = signals.load(file, fitting.model is not None), "contrast"
        if not quiet:
            print(data, file=sys.stderr)
        model = fitting.build(data, signals.couples(data))
        fit = fitting.run(
            model, data, comparison.build(data), seed, quiet, "thinned" if save is None else "auto"
        )
    if save is not None:
        fit.save(save)
    result = fit.contrast(wanted, comparison.probability, seed)
    write_table(result.to_dataframe(result["mean"].dims), out)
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
    if len(names) > _MOST_ROWS and not {"band", "window"} <= set(result.dims):
        print(f"The figure shows the clearest {_MOST_ROWS} of {len(names)} outcomes.", file=sys.stderr)
        clearness = abs(result["mean"] / result["sd"]).fillna(0).max(result["mean"].dims[1:]).to_numpy()
        names = [names[at] for at in sorted((-clearness).argsort()[:_MOST_ROWS])]
    figure = Sheet(layout="constrained")
    spectrogram.contrast(result, names, ax=figure)
    with replacing(path) as temporary:
        figure.savefig(temporary, format=path.suffix[1:].lower(), dpi=120)


def _place(labels: tuple, dims: tuple) -> str:
    units = {"time": "{:.2f} s", "tau": "{:.1f} Hz"}
    return " and ".join(units.get(dim, "{}").format(label) for label, dim in zip(labels, dims, strict=True))


def _report(result: "xr.Dataset") -> str:
    attrs: dict[Any, Any] = result.attrs
    lines = [
        f"{attrs['contrast']}, {attrs['comparison']}: {attrs['n_trials']} trials of {attrs['n_subjects']} "
        f"subject{'s' * (attrs['n_subjects'] != 1)}",
        f"Variation: {attrs['variation']}. {attrs['question']}",
        f"Worst R-hat {attrs['r_hat']:.3f}, least ESS {attrs['ess_bulk']:.0f}",
        f"\nWhere the simultaneous {100 * attrs['probability']:g}% band excludes zero:",
    ]
    names, dims, silent = result["outcome"].to_numpy(), result["mean"].dims[1:], 0
    for name in names:
        table = result.sel(outcome=name).to_dataframe(dims)
        parts = []
        sides = {"higher": table["simultaneous_lower"] > 0, "lower": table["simultaneous_upper"] < 0}
        for word, found in sides.items():
            if found.any():
                peak = table["mean"][found].abs().idxmax()
                cells = f"{found.sum()} cell{'s' * int(found.sum() > 1)}"
                parts.append(f"{word} in {cells}, most at {_place(peak, dims)} ({table['mean'][peak]:+.3g})")
        if parts or len(names) <= _MOST_ROWS:
            lines.append(f"  {name}: {'; '.join(parts) or 'nowhere'}")
        else:
            silent += 1
    return "\n".join(lines + [f"  nowhere in {silent} of the {len(names)} outcomes"] * bool(silent))
