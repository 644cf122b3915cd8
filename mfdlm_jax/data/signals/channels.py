"""Which channels of a recording are used, and which pairs of them."""

import warnings
from collections.abc import Mapping
from itertools import combinations
from typing import Any

from mfdlm_jax.data.signals.checks import listed
from mfdlm_jax.data.signals.recording import Recording
from mfdlm_jax.errors import DataWarning, InputError

Pair = tuple[str, str]


def named_pairs(recording: Recording, pairs: Any) -> list[Pair]:
    """Pairs of names or positions, as names. One that is given twice counts once."""
    if isinstance(pairs, str) or not all(isinstance(pair, list | tuple) and len(pair) == 2 for pair in pairs):
        raise InputError('pairs must be a list such as [("Fz", "Cz"), ("Fz", "Pz")] (--pairs Fz:Cz,Fz:Pz).')
    found: dict[frozenset[str], Pair] = {}
    for pair in pairs:
        first, second = (recording.channels[recording.place(channel)] for channel in pair)
        if first == second:
            raise InputError(f"The channel {first!r} is paired with itself. Name two channels.")
        found.setdefault(frozenset((first, second)), (first, second))
    return list(found.values())


def choose(
    recording: Recording, fields: Mapping[str, Any], channels: Any, pairs: Any, seed_channel: Any
) -> tuple[Recording, list[Pair]]:
    """The recording with the wanted channels, which include those named in pairs; and the pairs."""
    chosen = [] if pairs is None else named_pairs(recording, pairs)
    seeds = [] if seed_channel is None else [recording.channels[recording.place(seed_channel)]]
    named = [*seeds, *(name for pair in chosen for name in pair)]
    if channels is None:
        unwanted = {*fields.get("unwanted", ()), *fields.get("not_data", ())}
        channels = [name for name in recording.channels if name not in unwanted or name in named]
        if left := [name for name in fields.get("not_data", ()) if name not in channels]:
            message = f"The channels {listed(left)} are not data, and are left out. To use one, name it (--channels)."
            warnings.warn(message, DataWarning, stacklevel=3)
    kept = recording.pick(channels)
    if not set(named) <= set(kept.channels):
        kept = recording.pick(list(dict.fromkeys([*kept.channels, *named])))
    if pairs is None and not seeds:
        return kept, list(combinations(kept.channels, 2))
    chosen += [(seed, name) for seed in seeds for name in kept.channels if name != seed]
    return kept, named_pairs(kept, chosen)
