"""How a model is to be sampled, checked before anything compiles."""

from collections.abc import Mapping
from dataclasses import dataclass, fields, replace
from typing import Any

from mfdlm_jax.blocks import checks
from mfdlm_jax.errors import InputError

_MOST_SWEEPS = 2**31 - 1
_MOST_CHAINS = 4096

#: `draws="auto"` checks at these numbers of draws. After the last, it halves the draws and doubles `thin`.
CHECKS = (300, 400, 550, 750, 1000, 1400, 2000)
#: It stops after this many sweeps a chain beyond warm-up, times the `thin` that was asked for.
CAP = 32_000
_FIRST_WARMUP, _FORECAST_WARMUP = 400, 200
#: A run for forecasts alone has its first check at this many draws in all chains together.
_FORECAST_DRAWS = 600
#: With fewer draws in all chains together, an ESS of 400 and an R-hat of 1.01 would be luck.
_PLAUSIBLE_DRAWS = 1200
#: The fields in which such a run records its course. They are not arguments.
COURSE = ("for_forecasts", "auto_draws", "auto_warmup", "restarts", "doublings", "stopped")


@dataclass(frozen=True)
class Settings:
    """The arguments of `mf.fit` that determine its draws and what is kept of them.

    Under `draws="auto"`, `warmup`, `draws` and `thin` describe the run up to its next check, and in the end all of it.

    Attributes:
        auto_draws, auto_warmup: Whether the run chooses that number itself.
        restarts: How often it has dropped its draws and warmed up for longer.
        doublings: How often it has doubled `thin`.
        stopped: Why it ended: "converged", "forecasts", "cap", or "hopeless" if the cap would not have done.
        for_forecasts: Whether it waits only for what forecasts depend on.
    """

    method: str = "gibbs"
    chains: int = 4
    warmup: int = 1000
    draws: int = 1000
    thin: int = 1
    seed: int = 0
    init: str = "svd"
    store: Any = "auto"
    smoother: str = "auto"
    chain_method: str = "auto"
    integrate: bool | None = None
    max_tree_depth: int = 10
    dtype: str = "float64"
    auto_draws: bool = False
    auto_warmup: bool = False
    restarts: int = 0
    doublings: int = 0
    stopped: str = ""
    for_forecasts: bool = False

    def __post_init__(self) -> None:
        checks.one_of(self.method, "method (--method)", ("gibbs", "paper", "nuts"))
        checks.one_of(self.init, "init (--init)", ("svd", "random", "map"))
        checks.one_of(self.smoother, "smoother (--smoother)", ("auto", "sequential", "parallel"))
        checks.one_of(self.chain_method, "chain_method", ("auto", "threads", "vectorized"))
        counts = {
            "chains": (1, _MOST_CHAINS),
            "warmup": (0, None),
            "draws": (1, None),
            "thin": (1, None),
            "seed": (0, 2**63 - 1),
        }
        for name, (least, most) in counts.items():
            checks.whole(getattr(self, name), f"{name} (--{name})", least, most)
            object.__setattr__(self, name, int(getattr(self, name)))
        checks.whole(self.max_tree_depth, "max_tree_depth", 1, 20)
        if self.sweeps > _MOST_SWEEPS:
            raise InputError(
                f"warmup + draws * thin is {self.sweeps:,}, above the limit of {_MOST_SWEEPS:,} sweeps."
            )
        if isinstance(self.store, list | tuple | set):
            object.__setattr__(self, "store", sorted(map(str, self.store)))
        else:
            checks.one_of(self.store, "store (--store)", ("auto", "all", "thinned"))
        if self.integrate is not None and self.method != "nuts":
            raise InputError('integrate applies to method="nuts" only. Leave it out.')
        if str(self.dtype) != "float64":
            raise InputError(
                f"dtype={self.dtype!r} is refused: the precisions of a curve's coefficients span more than the seven "
                "digits of single precision, so draws would be wrong without failing. Use float64, also on a GPU."
            )

    @property
    def sweeps(self) -> int:
        return self.warmup + self.draws * self.thin

    @property
    def open_ended(self) -> bool:
        """Whether a check has yet to end the run."""
        return self.auto_draws and not self.stopped

    @property
    def largest(self) -> "Settings":
        """The settings at which the run holds the most draws."""
        return replace(self, draws=max(self.draws, CHECKS[-1])) if self.open_ended else self


ARGUMENTS = tuple(field.name for field in fields(Settings) if field.name not in COURSE)


def first_check(chains: int, restarts: int = 0) -> int:
    """The draws a chain at the first check. Chains that had to warm up again are slow, so theirs comes later."""
    least = max(_PLAUSIBLE_DRAWS / chains, 1000 * restarts)
    return next((count for count in CHECKS if count >= least), CHECKS[-1])


def settle(arguments: Mapping[str, Any], chosen: bool = False, earlier: Settings | None = None) -> Settings:
    """The settings for arguments of `mf.fit`, in which `draws` may be "auto", and it and `warmup` None.

    Args:
        chosen: Whether `mf.auto` chose the model, which makes "auto" the default.
        earlier: Those of a run to continue. What that chose for itself holds unless the arguments say otherwise.
    """
    given = dict(arguments)
    draws = given.pop("draws", None)
    warmup = given.pop("warmup", None)
    if isinstance(draws, str) and draws not in ("auto", "forecasts"):
        raise InputError(f'draws (--draws) must be a whole number or "auto" or "forecasts"; got {draws!r}.')
    automatic = chosen if draws is None else isinstance(draws, str)
    if warmup is not None:
        given["warmup"] = warmup
    if draws is not None and not automatic:
        given["draws"] = draws
    settings = Settings(**given)
    if automatic:
        settings = replace(settings, auto_draws=True, draws=first_check(settings.chains))
        # NUTS compiles its schedule of adaptation, and the paper's sweep has none.
        if warmup is None and settings.method == "gibbs":
            settings = replace(settings, auto_warmup=True, warmup=_FIRST_WARMUP)
    if draws == "forecasts":
        shorter = _FORECAST_WARMUP if settings.auto_warmup else settings.warmup
        first = max(_FORECAST_DRAWS // settings.chains, 100)
        settings = replace(settings, for_forecasts=True, draws=first, warmup=shorter)
    if earlier is None:
        return settings
    if warmup is None and (automatic or earlier.auto_warmup):
        settings = replace(
            settings, warmup=earlier.warmup, auto_warmup=earlier.auto_warmup, restarts=earlier.restarts
        )
    if earlier.thin in (settings.thin, settings.thin * 2**earlier.doublings):
        settings = replace(settings, thin=earlier.thin, doublings=earlier.doublings)
    stopped = "" if earlier.stopped == "forecasts" and not settings.for_forecasts else earlier.stopped
    return replace(settings, draws=earlier.draws, stopped=stopped) if automatic else settings
