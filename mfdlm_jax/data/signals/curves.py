"""The entry point: signals in, `Curves` out."""

from collections.abc import Sequence
from typing import Any

import pandas as pd

from mfdlm_jax.data.curves import Curves
from mfdlm_jax.data.signals.bins import Bins
from mfdlm_jax.data.signals.channels import choose
from mfdlm_jax.data.signals.checks import listed, number
from mfdlm_jax.data.signals.estimators import Estimator
from mfdlm_jax.data.signals.outcomes import COHERENCE, outcomes
from mfdlm_jax.data.signals.recording import NOT_LABELS, Recording
from mfdlm_jax.data.signals.sources import fields_of
from mfdlm_jax.errors import InputError

_CROSS = ("coherence", "spectrum", "none")


def spectra(
    source: Any,
    fs: float | None = None,
    *,
    start: float | None = None,
    event: float | None = None,
    channel_names: Sequence[str] | None = None,
    condition: Any = None,
    subject: Any = None,
    use: Any = None,
    labels: Any = None,
    channels: Sequence[str | int] | str | None = None,
    window: tuple[float | None, float | None] | None = None,
    band: tuple[float | None, float | None] = (0.1, 80.0),
    bin_seconds: float | None = None,
    overlap: float = 0.5,
    smoothing: str = "frequencies",
    width: int = 5,
    taper: Any = None,
    cross: str = "coherence",
    pairs: Sequence[tuple[str | int, str | int]] | None = None,
    seed_channel: str | int | None = None,
) -> Curves:
    """Log-spectra and probit squared coherences of trials: a series for each trial, a curve for each time bin.

    The outcomes are "power A" for each channel and "coherence A & B" for each pair. Flat or incomplete bins and
    coherences of 1 are missing, with a warning. An argument overrides what the source says.

    Args:
        source: An array (trial, channel, sample), a list of (channel, sample) arrays of any lengths, an .npz file
            or a dict with its arrays, or MNE Epochs or their .fif file.
        fs: The sampling rate in Hz.
        start: The time of every trial's first sample in seconds; 0 by default.
        event: The time that plots mark; 0 by default if the source has times or `start` is given.
        channel_names: A name for each channel; "0", "1", ... by default.
        condition, subject: A label for each trial.
        use: Whether each trial counts in contrasts. All trials are fitted.
        labels: More labels of the trials, such as a group, as a dict of columns or a frame.
        channels: The names or positions of the channels to keep; by default all but those that MNE marks as bad or
            as no data, such as EOG.
        window: The seconds to keep, without the end.
        band: The frequencies to keep in Hz, with both ends.
        bin_seconds: The length of a bin; an eighth of the longest trial within the window by default.
        overlap: The fraction of a bin that the next one shares.
        smoothing: Modified Daniell weights across "frequencies" or across "segments" of a bin, or "multitaper".
        width: How many frequencies, segments or tapers are averaged.
        taper: A window of `scipy.signal.get_window`; none by default.
        cross: For each pair of channels: "coherence", "spectrum" (the log squared modulus) or "none".
        pairs, seed_channel: Only these pairs, and those of this channel with each of the others.

    Example:
        >>> signals = np.random.default_rng(0).normal(size=(6, 2, 800))
        >>> curves = mf.spectra(signals, fs=200, channel_names=["PFC", "PPC"], band=(4, 40))
        >>> curves.outcomes
        ('power PFC', 'power PPC', 'coherence PFC & PPC')
        >>> curves.values[0].shape  # trial, time bin, frequency
        (6, 15, 19)
    """
    if cross not in _CROSS:
        raise InputError(f"cross must be one of {listed(_CROSS)}; got {cross!r}.")
    if not isinstance(labels, dict | pd.DataFrame | None):
        raise InputError("labels must be a dict of columns or a frame, such as {'group': groups}.")
    extra = {} if labels is None else {str(name): labels[name] for name in labels}
    given: dict[str, Any] = {"fs": fs, "start": start, "event": event, "channels": channel_names}
    given |= {"condition": condition, "subject": subject, "use": use}
    if reserved := [name for name in extra if name in NOT_LABELS]:
        raise InputError(f"{listed(reserved)} cannot name a label of the trials. Rename it in labels.")
    fields = fields_of(source) | extra | {name: value for name, value in given.items() if value is not None}
    recording = Recording.from_fields(fields, required=extra)
    if cross == "none" and (pairs is not None or seed_channel is not None):
        raise InputError("Pairs are named, but cross (--cross) is 'none'. Leave out one of the two.")
    recording, paired = choose(recording, fields, channels, pairs, seed_channel)
    recording = recording.crop((None, None) if window is None else window)
    bins = Bins.plan(recording, bin_seconds, overlap)
    estimator = Estimator(bins.size, recording.fs, band, smoothing, width, taper)
    if width == 1 and cross != "none" and len(recording.channels) > 1:
        raise InputError("Unsmoothed, every coherence is 1. Raise width (--width), or set cross to 'none'.")
    values = outcomes(recording, bins, estimator, cross, paired)
    event = fields.get("event", 0.0 if "times" in fields or "start" in fields else None)
    return Curves.from_arrays(
        values,
        estimator.frequencies,
        bins.centres(recording),
        series_info=recording.labels if len(recording.labels.columns) else None,
        tau_unit="Hz",
        attrs={
            "probit": [name for name in values if name.startswith(COHERENCE)],
            "event_time": None if event is None else number(event, "event (--event)"),
            "time_unit": "s",
            "bin_seconds": bins.size / recording.fs,
        },
    )
