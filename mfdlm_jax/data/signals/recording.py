"""Trials of multichannel signals, checked and in one form."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd

from mfdlm_jax.data.signals.checks import interval, listed, number
from mfdlm_jax.errors import InputError

NOT_LABELS = ("signals", "fs", "times", "start", "event", "channels", "unwanted", "not_data")
_LAYOUT = "an array (trial, channel, sample), or a list of (channel, sample) arrays"


@dataclass(frozen=True)
class Recording:
    """Trials that share their channels, their sampling rate and the time of their first sample.

    Attributes:
        signals: (trial, channel, sample), with NaN after the end of a shorter trial.
        lengths: The number of samples of each trial.
        labels: A row for each trial.
    """

    signals: np.ndarray
    lengths: np.ndarray
    fs: float
    start: float
    channels: list[str]
    labels: pd.DataFrame

    @classmethod
    def from_fields(cls, fields: Mapping[str, Any], required: Any = ()) -> "Recording":
        """From the arrays of a signals file. Fields that fit the trials are labels; `required` ones must fit."""
        signals, lengths = _padded(fields["signals"])
        if "fs" not in fields:
            raise InputError("The sampling rate is unknown. Pass fs in Hz (--fs), or store it as 'fs'.")
        fs = number(fields["fs"], "The sampling rate fs", above=0)
        return cls(
            signals,
            lengths,
            fs,
            _start(fields, fs, signals.shape[2]),
            _channel_names(fields.get("channels"), signals.shape),
            _labels(fields, len(signals), {"condition", "subject", "use", *required}),
        )

    def place(self, channel: Any) -> int:
        """Of the channel with this name or position."""
        if isinstance(channel, Integral) and 0 <= int(channel) < len(self.channels):
            return int(channel)
        if channel not in self.channels:
            raise InputError(f"There is no channel {channel!r}. Choose from {listed(self.channels, 32)}.")
        return self.channels.index(channel)

    def pick(self, channels: Any) -> "Recording":
        """The channels with these names or positions, in this order."""
        places = [self.place(channel) for channel in ([channels] if np.ndim(channels) == 0 else channels)]
        if not places or len(set(places)) < len(places):
            raise InputError("Choose at least one channel, and each only once.")
        return replace(self, signals=self.signals[:, places], channels=[self.channels[at] for at in places])

    def crop(self, window: Any) -> "Recording":
        """The samples from the first time of `window` up to, but without, the second."""
        size = self.signals.shape[2]
        ends = (np.array(interval(window, "window (--window)")) - self.start) * self.fs
        first, last = np.clip(np.ceil(ends - 1e-6), 0, size).astype(int)
        if first == last:
            raise InputError(
                f"No sample lies in the window {tuple(window)}: the trials run from {self.start:g} to "
                f"{self.start + size / self.fs:g} s. Give the window in those seconds."
            )
        return replace(
            self,
            signals=self.signals[..., first:last],
            lengths=np.clip(self.lengths, first, last) - first,
            start=self.start + first / self.fs,
        )


def _real(values: Any) -> np.ndarray:
    try:
        array = np.ma.asarray(values)
    except ValueError:
        raise InputError(f"The channels of a trial differ in length. Give {_LAYOUT}.") from None
    if array.dtype.kind not in "iuf":
        raise InputError(f"Signals must be real numbers, not {array.dtype}. Give {_LAYOUT}.")
    return np.ma.filled(array.astype(np.float32 if array.dtype == np.float32 else float, copy=False), np.nan)


def _padded(signals: Any) -> tuple[np.ndarray, np.ndarray]:
    if isinstance(signals, list | tuple):
        trials = [_real(trial) for trial in signals]
        if not trials:
            raise InputError(f"There are no trials. Give {_LAYOUT}.")
        for place, trial in enumerate(trials):
            if trial.ndim != 2 or len(trial) != len(trials[0]):
                raise InputError(
                    f"Trial {place} has shape {trial.shape}. Give {_LAYOUT}, with the same channels in each."
                )
        lengths = np.array([trial.shape[1] for trial in trials])
        gaps = lengths.max() - lengths
        array = np.stack(
            [
                np.pad(x, [(0, 0), (0, gap)], constant_values=np.nan)
                for x, gap in zip(trials, gaps, strict=True)
            ]
        )
    else:
        array = _real(signals)
    if array.ndim != 3 or not array.size:
        raise InputError(
            f"The signals have shape {array.shape}. Give {_LAYOUT}: signals[:, None] for trials of one channel, "
            "signals[None] for one trial."
        )
    if array.shape[1] > array.shape[2]:
        raise InputError(
            f"The signals have {array.shape[1]} channels of {array.shape[2]} samples, so they look transposed. "
            f"Give {_LAYOUT}."
        )
    # A trial ends with its last sample in any channel, whoever padded it.
    recorded = ~np.isnan(array).all(1)
    return array, array.shape[2] - recorded[:, ::-1].argmax(1)


def _start(fields: Mapping[str, Any], fs: float, size: int) -> float:
    if "start" in fields or "times" not in fields:
        return number(fields.get("start", 0.0), "start")
    times = np.ravel(fields["times"])
    if len(times) != size or times.dtype.kind not in "iuf":
        raise InputError(
            f"'times' must be {size} numbers, one for each sample, and has {len(times)} of type {times.dtype}. "
            f"The signals must be {_LAYOUT}."
        )
    if not (np.abs(times - times[0] - np.arange(size) / fs) <= max(1, 1e-3 * size) / fs).all():
        raise InputError(
            f"'times' runs from {times[0]:g} to {times[-1]:g}, which is not {size} even samples at {fs:g} Hz. "
            "Give times in seconds and fs in Hz."
        )
    return float(times[0])


def _text(values: Any) -> np.ndarray:
    array = np.asarray(values, object if isinstance(values, list | tuple) else None)
    return np.char.decode(array, "utf-8", "replace") if array.dtype.kind == "S" else array


def _channel_names(given: Any, shape: tuple[int, ...]) -> list[str]:
    names = [str(name) for name in (range(shape[1]) if given is None else _text(given).ravel())]
    if len(names) != shape[1]:
        raise InputError(
            f"There are {len(names)} channel names for signals of shape {shape}. The signals must be {_LAYOUT}."
        )
    if twice := sorted({name for name in names if names.count(name) > 1}):
        raise InputError(f"More than one channel is named {listed(twice)}. Give each its own name.")
    return names


def _labels(fields: Mapping[str, Any], n_trials: int, required: set[str]) -> pd.DataFrame:
    columns = {}
    for name in (name for name in fields if name not in NOT_LABELS):
        values = _text(fields[name])
        if values.size == n_trials and n_trials in values.shape:
            columns[name] = values.ravel()
        elif name in required and values.ndim == 0:
            columns[name] = np.repeat(values, n_trials)
        elif name in required:
            raise InputError(
                f"{name!r} has {values.size} entries for {n_trials} trials. Give one for each trial."
            )
    if "use" in columns:
        if not all(value is not pd.NA and value in (0, 1) for value in columns["use"]):
            raise InputError("'use' must be True or False (1 or 0) for each trial.")
        columns["use"] = columns["use"].astype(bool)
    return pd.DataFrame(columns, pd.RangeIndex(n_trials)).infer_objects()
