"""How lanes are grouped into packs. A lane is one chain of one data set, and a pack is one call of a program."""

from dataclasses import dataclass
from typing import NamedTuple

import jax

from mfdlm_jax.runtime import backend

#: Packs hold at most this many times the lanes that were asked for.
_MOST_PADDED = 1.25
_MOST_LANES = 4096


class Shape(NamedTuple):
    """Each of some `devices` has `rows` data sets, with `columns` chains that share one copy of their data."""

    rows: int
    columns: int
    devices: int

    @property
    def lanes(self) -> int:
        return self.rows * self.columns * self.devices


def plan(n_sets: int, chains: int, most: int, n_devices: int) -> Shape:
    """The shape with the most devices, and then the most columns and rows, that wastes little.

    Args:
        most: The lanes for which one device has room.
    """
    divisors = [columns for columns in range(min(chains, most), 0, -1) if chains % columns == 0]
    for devices in range(n_devices, 0, -1):
        for columns in divisors:
            wanted = n_sets * chains // columns
            fewest_packs = -(-wanted // (most // columns * devices))
            for packs in (fewest_packs, fewest_packs + 1):
                rows = -(-wanted // (packs * devices))
                if -(-wanted // (rows * devices)) * rows * devices <= _MOST_PADDED * wanted:
                    return Shape(rows, columns, devices)
    return Shape(1, 1, 1)


@dataclass
class Packing:
    """The packs of `n_sets` data sets. `most` lanes go on a device at once, which falls as its memory turns out to be
    too small; with None nothing is vmapped.
    """

    n_sets: int = 1
    most: int | None = None

    def shape(self, chains: int) -> Shape | None:
        return None if self.most is None else plan(self.n_sets, chains, self.most, jax.local_device_count())


def side_by_side() -> bool:
    """Whether packs run on a core each. Otherwise one pack at a time has all devices."""
    return backend.current().serial and jax.local_device_count() == 1


def packing_for(chain_method: str, n_sets: int = 1) -> Packing:
    """A thread for each chain on a single CPU device, and otherwise packs as large as will fit."""
    threads = chain_method == "threads" or (chain_method == "auto" and side_by_side())
    return Packing(n_sets, None if threads else _MOST_LANES)
