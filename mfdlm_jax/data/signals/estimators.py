"""Smoothed periodograms and cross-periodograms.

Each way of smoothing is a weighted sum of a few periodograms. So each gives Fourier coefficients q with axes
(..., term, frequency), scaled so that the one-sided cross-spectral density is the sum of q_a conj(q_b) over terms.
"""

from dataclasses import dataclass
from numbers import Integral
from typing import Any

import numpy as np
import scipy  # It loads `signal` when first used, which spares every other fit most of a second.

from mfdlm_jax.data.signals.checks import interval, listed
from mfdlm_jax.errors import InputError

_SMOOTHINGS = ("frequencies", "segments", "multitaper")
_LEAST_SEGMENT = 4


def daniell(width: int) -> np.ndarray:
    """The modified Daniell kernel: equal weights, halved at both ends."""
    weights = np.ones(width)
    weights[[0, -1]] = 0.5
    return weights / weights.sum()


def cross_spectrum(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """The cross-spectral density of two channels, from their coefficients."""
    return (first * second.conj()).sum(-2)


@dataclass(frozen=True)
class Estimator:
    """Spectra of bins of `size` samples, at the Fourier frequencies of a whole bin that lie in `band`."""

    size: int
    fs: float
    band: Any
    smoothing: str
    width: int
    taper: Any

    def __post_init__(self) -> None:
        if self.smoothing not in _SMOOTHINGS:
            raise InputError(f"smoothing must be one of {listed(_SMOOTHINGS)}; got {self.smoothing!r}.")
        if not isinstance(self.width, Integral) or self.width < 1:
            raise InputError(f"width (--width) must be a whole number of at least 1; got {self.width!r}.")
        if self.smoothing == "frequencies" and self.width % 2 == 0:
            raise InputError(f"Smoothing across frequencies needs an odd width (--width); got {self.width}.")
        if self.smoothing == "multitaper" and self.taper is not None:
            raise InputError("Multitaper smoothing has its own tapers. Leave out taper (--taper).")
        most = self.size // (_LEAST_SEGMENT if self.smoothing == "segments" else 2)
        if self.width > most:
            raise InputError(
                f"Bins of {self.size} samples allow a width (--width) of at most {most}; got {self.width}. "
                "Lower it, or raise bin_seconds (--bin-seconds)."
            )
        if len(self.harmonics) < 2:
            raise InputError(
                f"The band {tuple(self.band)} holds fewer than two of the frequencies, which are "
                f"{self.fs / self.size:.3g} Hz apart and below {self.fs / 2:g} Hz. "
                "Widen the band (--band), or raise bin_seconds (--bin-seconds)."
            )

    @property
    def harmonics(self) -> np.ndarray:
        """Cycles per bin. Zero and the Nyquist frequency are left out: their coefficients have no phase."""
        low, high = np.array(interval(self.band, "band (--band)")) * self.size / self.fs
        cycles = np.arange(1, (self.size + 1) // 2)
        return cycles[(cycles >= low - 1e-9) & (cycles <= high + 1e-9)]

    @property
    def frequencies(self) -> np.ndarray:
        return self.harmonics * self.fs / self.size

    def coefficients(self, pieces: np.ndarray) -> np.ndarray:
        """From bins (..., sample) to coefficients (..., term, frequency)."""
        if self.smoothing == "frequencies":
            neighbours = (self.harmonics + np.arange(self.width)[:, None] - self.width // 2) % self.size
            weights = daniell(self.width)[:, None] * (neighbours != 0)  # Detrending empties frequency zero.
            transform = self._transform(pieces, self._taper(self.size))
            return transform[..., neighbours] * np.sqrt(weights / weights.sum(0))
        if self.smoothing == "segments":
            length = self.size // self.width
            used = pieces[..., self.size % self.width // 2 :][..., : self.width * length]
            transform = self._transform(used.reshape(*used.shape[:-1], -1, length), self._taper(length))
            return transform[..., self.harmonics] * np.sqrt(daniell(self.width))[:, None]
        tapers = scipy.signal.windows.dpss(self.size, (self.width + 1) / 2, self.width)
        return self._transform(pieces[..., None, :], tapers)[..., self.harmonics] / np.sqrt(self.width)

    def _taper(self, length: int) -> np.ndarray:
        try:
            return scipy.signal.get_window("boxcar" if self.taper is None else self.taper, length)
        except (TypeError, ValueError):
            raise InputError(
                f"taper (--taper) must be a window of scipy.signal.get_window, such as 'hann'; got {self.taper!r}."
            ) from None

    def _transform(self, pieces: np.ndarray, taper: np.ndarray) -> np.ndarray:
        density = np.sqrt(2 / (self.fs * (taper**2).sum(-1, keepdims=True)))
        return scipy.fft.fft(scipy.signal.detrend(pieces) * (taper * density), self.size)
