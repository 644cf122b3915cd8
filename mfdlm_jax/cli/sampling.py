"""The options that say how a model is sampled."""

from dataclasses import asdict, dataclass
from functools import partial
from typing import Annotated, Any, Literal

from mfdlm_jax.cli.options import option

_sampling = partial(option, panel="Sampling")


@dataclass
class SamplingOptions:
    method: Annotated[
        Literal["gibbs", "paper", "nuts"], _sampling("--method", "Exact Gibbs, the published sweep, or NUTS.")
    ] = "gibbs"
    init: Annotated[Literal["svd", "random", "map"], _sampling("--init", "Where the chains start.")] = "svd"
    chains: Annotated[int, _sampling("--chains", "Independent chains.", metavar="N")] = 4
    warmup: Annotated[int, _sampling("--warmup", "Sweeps of each chain that are discarded.", metavar="N")] = (
        1000
    )
    draws: Annotated[int, _sampling("--draws", "Draws of each chain that are kept.", metavar="N")] = 1000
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
        return asdict(self)
