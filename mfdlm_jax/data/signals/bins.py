"""Overlapping time bins, and which of them hold a usable signal."""

import math
from typing import NamedTuple

import numpy as np
import scipy
from numpy.lib.stride_tricks import sliding_window_view

from mfdlm_jax.data.signals.checks import number
from mfdlm_jax.data.signals.recording import Recording
from mfdlm_jax.errors import InputError

_PAPER_FRACTION = 1 / 8
_LEAST_SAMPLES = 8


class Bins(NamedTuple):
    """`n_bins` bins of `size` samples, of which one starts every `step` samples."""

    size: int
    step: int
    n_bins: int

    @classmethod
    def plan(cls, recording: Recording, seconds: float | None, overlap: float) -> "Bins":
        """Bins of this length, by default an eighth of the longest trial."""
        total, fs = int(recording.lengths.max()), recording.fs
        if not 0 <= number(overlap, "overlap (--overlap)") < 1:
            raise InputError(
                f"overlap (--overlap) is a fraction of a bin, from 0 to below 1; got {overlap!r}."
            )
        if seconds is None:
            exact = total * _PAPER_FRACTION
        else:
            exact = round(number(seconds, "bin_seconds (--bin-seconds)", above=0) * fs)
        # With the size rounded up and the step down, the default is 15 bins that resolve at least 8 / duration.
        size = math.ceil(exact)
        step = max(math.floor(exact * (1 - overlap) + 1e-9), 1)
        if size < _LEAST_SAMPLES:
            raise InputError(
                f"A bin has {size} samples, too few for a spectrum. Set bin_seconds (--bin-seconds) to at least "
                f"{_LEAST_SAMPLES / fs:.3g}, or widen the window."
            )
        if size + step > total:
            raise InputError(
                f"Two bins of {size / fs:g} s do not fit in trials of {total / fs:g} s. "
                "Lower bin_seconds (--bin-seconds), or widen the window."
            )
        return cls(size, step, (total - size) // step + 1)

    @property
    def starts(self) -> np.ndarray:
        return self.step * np.arange(self.n_bins)

    def centres(self, recording: Recording) -> np.ndarray:
        """The middle of each bin in seconds, as SciPy's spectrogram has it."""
        return np.round(recording.start + (self.starts + self.size / 2) / recording.fs, 12)

    def inside(self, recording: Recording) -> np.ndarray:
        """(trial, bin): whether the trial lasts to the end of the bin."""
        return self.starts + self.size <= recording.lengths[:, None]

    def cut(self, signals: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """One channel (trial, sample) as (trial, bin, sample); which bins have gaps; and which are flat.

        A bin with a gap is set to zero. One is flat if it is a straight line up to the rounding of its samples.
        """
        pieces = sliding_window_view(signals, self.size, axis=-1)[:, self.starts].astype(float)
        gaps = ~np.isfinite(pieces).all(-1)
        pieces[gaps] = 0.0
        rounding = max(np.finfo(signals.dtype).eps, 1e-13) * np.abs(pieces).max(-1)
        return pieces, gaps, ~gaps & (scipy.signal.detrend(pieces).std(-1) <= rounding)
