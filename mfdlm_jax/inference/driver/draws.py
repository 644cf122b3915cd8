"""Room for the draws: which variables are kept at every draw, and which at some."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from mfdlm_jax.blocks.base import FACTORS
from mfdlm_jax.errors import InputError
from mfdlm_jax.inference.driver.lanes import Records
from mfdlm_jax.inference.settings import Settings
from mfdlm_jax.model.composition import Bound
from mfdlm_jax.model.coordinates import stored_grid
from mfdlm_jax.model.sites import Sites
from mfdlm_jax.runtime.memory import available_memory, release_freed_memory

_MB = 2**20
#: By default, per-time variables are all kept while they take this little,
_ALL_PATHS = 256 * _MB
#: the factors alone are kept in single precision while they take this little,
_SINGLE_FACTORS = 768 * _MB
#: and whatever else is thinned to this much, and to at most this many draws.
_THINNED, _THINNED_DRAWS = 128 * _MB, 1000
#: Before draws of this size are copied, freed memory is given back to the system.
_LARGE_DRAWS = 128 * _MB
#: Single precision serves while its rounding is far below the changes from step to step.
_SINGLE_RANGE = 1e3
#: The working arrays of a chain, in multiples of factors times factors for each curve.
_WORKING_COPIES = 16


class Slot(NamedTuple):
    """A variable is kept at every `stride`-th draw."""

    shape: tuple[int, ...]
    stride: int = 1
    dtype: Any = np.float64

    def count(self, draws: int) -> int:
        return -(-draws // self.stride)

    def size(self, chains: int, draws: int) -> int:
        return chains * self.count(draws) * int(np.prod(self.shape)) * np.dtype(self.dtype).itemsize


def plan_storage(layout: Sites, bound: Bound, settings: Settings) -> dict[str, Slot]:
    """The slots of a fit. Strides are powers of two, so that a longer run keeps a subset of a shorter one's draws."""
    slots, frame = {name: Slot(site.shape) for name, site in layout.items()}, bound.problem.frame
    thinned = {name for name, site in layout.items() if site.per_time}

    def size(names: set[str], stride: int = 1) -> int:
        return sum(
            slots[name]._replace(stride=stride).size(settings.chains, settings.draws) for name in names
        )

    if not thinned or settings.store == "all" or (settings.store == "auto" and size(thinned) <= _ALL_PATHS):
        return slots
    if isinstance(settings.store, list):
        thinned -= set(settings.store)
    elif settings.store == "auto" and size({FACTORS}) <= _ALL_PATHS:
        thinned.remove(FACTORS)
    elif (
        settings.store == "auto"
        and size({FACTORS}) <= 2 * _SINGLE_FACTORS
        and np.all(frame.level < _SINGLE_RANGE * frame.change)
    ):
        slots[FACTORS] = slots[FACTORS]._replace(dtype=np.float32)
        thinned.remove(FACTORS)
    stride = 1
    while stride < settings.draws and (
        size(thinned, stride) > _THINNED or settings.chains * settings.draws > _THINNED_DRAWS * stride
    ):
        stride *= 2
    return slots | {name: slots[name]._replace(stride=stride) for name in thinned}


def no_denser(slots: dict[str, Slot], before: dict[str, Slot]) -> dict[str, Slot]:
    """The slots of a run that goes on: what was thinned or rounded before cannot be kept more fully now."""
    stride = max(slot.stride for slot in (*slots.values(), *before.values()))
    kept = {}
    for name, slot in slots.items():
        if max(slot.stride, before[name].stride) > 1:
            kept[name] = slot._replace(stride=stride, dtype=np.float64)
        else:
            kept[name] = slot._replace(dtype=np.float32) if before[name].dtype == np.float32 else slot
    return kept


def memory_needed(slots: dict[str, Slot], bound: Bound, settings: Settings) -> tuple[int, int]:
    """Bytes for the draws, and for the working arrays of the chains."""
    frame = bound.problem.frame
    curves = Slot((bound.model.loadings.n_sets(frame), len(stored_grid(bound)), frame.n_factors))
    kept = sum(slot.size(settings.chains, settings.draws) for slot in (*slots.values(), curves))
    return kept, 8 * _WORKING_COPIES * settings.chains * int(np.prod(frame.shape)) * frame.n_factors


def check_memory(slots: dict[str, Slot], bound: Bound, settings: Settings, free: float | None = None) -> None:
    """Refuse a run that at its largest, with these slots, would not fit in memory."""
    (kept, working), free = memory_needed(slots, bound, settings.largest), free or available_memory()
    if kept + working > free:
        raise InputError(
            f"This fit needs about {kept / 1e9:,.1f} GB for its draws and {working / 1e9:,.1f} GB to work in, but "
            f"{free / 1e9:,.1f} GB of memory are free. Keep fewer draws (--draws, with --thin to run as long), "
            'use fewer chains or factors, or pass store="thinned" (--store thinned).'
        )


@dataclass
class Draws:
    """The draws of all chains so far, with axes (chain, draw, ...)."""

    slots: dict[str, Slot]
    chains: int
    planned: int

    def __post_init__(self) -> None:
        self.count = 0
        self.values = {
            name: np.empty((self.chains, slot.count(self.planned), *slot.shape), slot.dtype)
            for name, slot in self.slots.items()
        }
        self.stats: dict[str, np.ndarray] = {}
        self.tracked: dict[str, np.ndarray] = {}

    def put(self, target: dict[str, np.ndarray], rows: dict[str, np.ndarray]) -> None:
        """Write statistics or tracked summaries (chain, draw, ...) from the current draw on."""
        for name, value in rows.items():
            if name not in target:
                target[name] = np.empty((self.chains, self.planned, *value.shape[2:]))
            target[name][:, self.count : self.count + value.shape[1]] = value

    def append(self, records: Records) -> None:
        """Add the next draws of every chain."""
        values, stats = records
        self.put(self.stats, stats)
        for name, slot in self.slots.items():
            rows, at = values[name][:, -self.count % slot.stride :: slot.stride], slot.count(self.count)
            self.values[name][:, at : at + rows.shape[1]] = rows
        self.count += stats["log_likelihood"].shape[1]

    def take_from(self, earlier: "Draws", every: int) -> None:
        """Begin with each `every`-th of the earlier draws. Each variable leaves them as it comes, to save memory."""
        if sum(values.nbytes for values in self.values.values()) > _LARGE_DRAWS:
            release_freed_memory()
        self.count = -(-earlier.count // every)
        for name in self.slots:
            values = earlier.values.pop(name)[:, : earlier.slots[name].count(earlier.count)]
            rows = values[:, :: every * self.slots[name].stride // earlier.slots[name].stride]
            self.values[name][:, : rows.shape[1]] = rows
        for target, source in ((self.stats, earlier.stats), (self.tracked, earlier.tracked)):
            for name, values in source.items():
                target[name] = np.empty((self.chains, self.planned, *values.shape[2:]))
                target[name][:, : self.count] = values[:, : earlier.count : every]

    def so_far(self) -> dict[str, np.ndarray]:
        """Views of the filled part."""
        return {name: self.values[name][:, : slot.count(self.count)] for name, slot in self.slots.items()}
