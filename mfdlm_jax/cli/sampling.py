"""The options that say how a model is sampled."""

from dataclasses import asdict, dataclass
from functools import partial
from typing import Annotated, Any, Literal

from mfdlm_jax.cli.options import option
from mfdlm_jax.errors import InputError

_sampling = partial(option, panel="Sampling")


@dataclass
class SamplingOptions:
    method: Annotated[
        Literal["gibbs", "paper", "nuts"], _sampling("--method", "Exact Gibbs, the published sweep, or NUTS.")
    ] = "gibbs"
    init: Annotated[Literal["svd", "random", "map"], _sampling("--init", "Where the chains start.")] = "svd"
    chains: Annotated[int, _sampling("--chains", "Independent chains.", metavar="N")] = 4
    warmup: Annotated[
        int | None,
        _sampling(
            "--warmup",
            "Sweeps of each chain that are discarded: 1000, or with --draws auto as many as needed.",
            metavar="N",
            show_default=False,
        ),
    ] = None
    draws: Annotated[
        str | None,
        _sampling(
            "--draws",
            "Draws of each chain that are kept: 1000 by default. auto, the default with --auto, samples until "
            "converged, for at most 32,000 sweeps; forecasts does not wait for single loading curves.",
            metavar="N|auto",
            show_default=False,
        ),
    ] = None
    thin: Annotated[int, _sampling("--thin", "Sweeps for each kept draw.", metavar="N")] = 1
    seed: Annotated[int, _sampling("--seed", "The same seed gives the same draws.", metavar="N")] = 0
    store: Annotated[
        Literal["auto", "all", "thinned"],
        _sampling("--store", "Which draws of large per-time arrays are kept."),
    ] = "auto"
    smoother: Annotated[
        Literal["auto", "sequential", "parallel"],
        _sampling("--smoother", "Step by step or parallel in time."),
    ] = "auto"

    def keywords(self) -> dict[str, Any]:
        """The arguments of `mf.fit`."""
        if self.draws in (None, "auto", "forecasts"):
            return asdict(self)
        try:
            return asdict(self) | {"draws": int(self.draws or "")}
        except ValueError:
            raise InputError(f"--draws takes a whole number or auto; got {self.draws!r}.") from None
