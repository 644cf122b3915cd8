"""The options that turn a recording into curves."""

import sys
import warnings
from dataclasses import asdict, dataclass
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, Literal

from mfdlm_jax.cli.options import option
from mfdlm_jax.errors import InputError

if TYPE_CHECKING:
    from mfdlm_jax.data import Curves

_signals = partial(option, panel="Signals")
#: Up to this many channels, all pairs are taken, which makes as many outcomes as the default model couples.
_FEW_CHANNELS, _MOST_COUPLED = 6, 21
#: The default model takes this many pairs, which is a seed channel of a cap of 64.
_MOST_PAIRS = 64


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
        Literal["coherence", "spectrum", "none"] | None,
        _signals("--cross", "The measure for pairs; coherence by default, or none beyond six channels."),
    ] = None
    pairs: Annotated[str | None, _signals("--pairs", "Only these pairs of channels.", metavar="A:B,A:C")] = (
        None
    )
    seed_channel: Annotated[
        str | None, _signals("--seed-channel", "Pair this channel with each other.", metavar="A")
    ] = None
    fs: Annotated[float | None, _signals("--fs", "The sampling rate, if not in the file.", metavar="HZ")] = (
        None
    )
    event: Annotated[float | None, _signals("--event", "The time to mark; 0 by default.", metavar="S")] = None

    def couples(self, data: "Curves") -> bool:
        """Whether the default model couples the outcomes: those of a few channels, or up to 21 with --cross none."""
        few = sum(name.startswith("power ") for name in data.outcomes) <= _FEW_CHANNELS
        return few or (self.cross == "none" and len(data.outcomes) <= _MOST_COUPLED)

    def load(self, path: Path, own_model: bool) -> "Curves":
        from mfdlm_jax.data.signals import channels, spectra
        from mfdlm_jax.data.signals.recording import Recording
        from mfdlm_jax.data.signals.sources import fields_of

        fields = fields_of(path) | ({} if self.fs is None else {"fs": self.fs})
        chosen: dict[str, Any] = {
            "channels": None if self.channels is None else _split(self.channels, ","),
            "pairs": None if self.pairs is None else [_split(pair, ":") for pair in self.pairs.split(",")],
            "seed_channel": self.seed_channel,
        }
        with warnings.catch_warnings(action="ignore"):
            recording, pairs = channels.choose(Recording.from_fields(fields), fields, **chosen)
        cross, count = self.cross or "coherence", len(recording.channels)
        how = "Name pairs with --pairs A:B,A:C, or one channel to pair with the others with --seed-channel A"
        if not (self.cross or self.pairs or self.seed_channel or own_model) and count > _FEW_CHANNELS:
            cross = "none"
            print(f"Power only: {count} channels have {len(pairs)} pairs. {how}.", file=sys.stderr)
        if cross != "none" and len(pairs) > _MOST_PAIRS and not own_model:
            raise InputError(
                f"These {count} channels give {len(pairs)} pairs, and the default model takes {_MOST_PAIRS}. {how}; "
                "keep fewer with --channels, or take power only with --cross none."
            )
        chosen["cross"] = cross
        return spectra(fields, **asdict(self) | chosen)


def _split(text: str, separator: str) -> list[str]:
    return [name.strip() for name in text.split(separator)]
