"""The forms that signals come in, each reduced to the arrays of a signals file."""

import os
import zipfile
import zlib
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from mfdlm_jax.data.signals.checks import listed
from mfdlm_jax.data.signals.recording import NOT_LABELS
from mfdlm_jax.errors import InputError

_SAVING = "Write one with numpy.savez(path, signals=..., fs=..., condition=..., subject=...)."
#: MNE's kinds of channel that record the brain; near-infrared ones begin with "fnirs".
_DATA_KINDS = ("eeg", "csd", "mag", "grad", "seeg", "ecog", "dbs", "hbo", "hbr", "fnirs")


def fields_of(source: Any) -> dict[str, Any]:
    """`signals`, and whichever of `fs`, `times`, `channels`, `unwanted`, `not_data` and labels the source has."""
    if isinstance(source, str | os.PathLike):
        fields = _from_file(Path(source))
    elif isinstance(source, Mapping):
        fields = dict(source)
    elif _is_mne(source):
        fields = _from_epochs(source)
    elif isinstance(source, list | tuple) and any(map(_is_mne, source)):
        raise InputError(
            "Join several Epochs with mne.concatenate_epochs, after giving their metadata a column named subject."
        )
    else:
        fields = {"signals": source}
    if "signals" not in fields:
        raise InputError(f"There is no array named 'signals', only {listed(fields) or 'nothing'}. {_SAVING}")
    return fields


def _is_mne(source: Any) -> bool:
    return hasattr(source, "get_data") and hasattr(source, "ch_names")


def _from_file(path: Path) -> dict[str, Any]:
    if not path.is_file():
        raise InputError(f"There is no file {path}. Check the name.")
    if ".fif" in path.suffixes:
        return _from_fif(path)
    if not zipfile.is_zipfile(path):
        raise InputError(f"{path} is not an .npz file, or is truncated or unreadable. {_SAVING}")
    name = ""
    try:
        with np.load(path, allow_pickle=False) as file:
            fields = {}
            for name in file:
                fields[name] = file[name]
            return fields
    except (OSError, ValueError, EOFError, zipfile.BadZipFile, zlib.error) as error:
        if "allow_pickle" in str(error):
            raise InputError(
                f"The array {name!r} of {path} holds Python objects, which are not read because they can run code. "
                "Save labels as numpy.array(labels, dtype=str), and pad trials of different lengths with NaN."
            ) from None
        raise InputError(f"{path} is damaged ({error}). Copy it again.") from None


def _from_fif(path: Path) -> dict[str, Any]:
    try:
        import mne
    except ImportError:
        raise InputError(f"{path} is MNE's format. Install it: pip install 'mfdlm-jax[mne]'.") from None
    try:
        epochs = mne.read_epochs(path, verbose="error")
    except Exception as error:  # MNE's errors for a wrong or damaged file are of many kinds.
        raise InputError(
            f"{path} holds no epochs that MNE can read ({error}). If it is a continuous recording, cut it into trials "
            "with mne.Epochs and save those."
        ) from None
    return _from_epochs(epochs)


def _from_epochs(epochs: Any) -> dict[str, Any]:
    if not hasattr(epochs, "events") or hasattr(epochs, "freqs"):
        raise InputError(f"This {type(epochs).__name__} is not a set of trials over time. Pass mne.Epochs.")
    signals = epochs.get_data()  # First, because loading drops rejected epochs from the events.
    names = {code: name for name, code in epochs.event_id.items()}
    kinds = epochs.get_channel_types() if hasattr(epochs, "get_channel_types") else ()
    triggers = [name for name, kind in zip(epochs.ch_names, kinds, strict=False) if kind == "stim"]
    others = [
        name
        for name, kind in zip(epochs.ch_names, kinds, strict=False)
        if kind != "stim" and not kind.startswith(_DATA_KINDS)
    ]
    metadata = getattr(epochs, "metadata", None)
    # Metadata often has columns such as "event" or "start", which describe a trial and not the recording.
    columns = () if metadata is None else metadata.columns
    return {
        "condition": [names.get(code, str(code)) for code in np.asarray(epochs.events)[:, 2]],
        **{f"{name}_" if name in NOT_LABELS else str(name): epochs.metadata[name] for name in columns},
        "signals": signals,
        "fs": epochs.info["sfreq"],
        "times": epochs.times,
        "channels": epochs.ch_names,
        "unwanted": [*epochs.info.get("bads", ()), *triggers],
        # Channels that were never given a kind are all "misc".
        "not_data": others if len(others) + len(triggers) < len(kinds) else [],
    }
