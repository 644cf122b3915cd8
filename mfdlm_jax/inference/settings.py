"""How a model is to be sampled, checked before anything compiles."""

from dataclasses import dataclass
from typing import Any

from mfdlm_jax.blocks import checks
from mfdlm_jax.errors import InputError

_MOST_SWEEPS = 2**31 - 1
_MOST_CHAINS = 4096


@dataclass(frozen=True)
class Settings:
    """The arguments of `mf.fit` that determine its draws and what is kept of them."""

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
