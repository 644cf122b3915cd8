"""Log-spectra and their pairwise measures, with whatever is not finite turned into missing cells."""

import warnings

import numpy as np
from scipy.special import ndtri

from mfdlm_jax.data.signals.bins import Bins
from mfdlm_jax.data.signals.checks import listed
from mfdlm_jax.data.signals.estimators import Estimator, cross_spectrum
from mfdlm_jax.data.signals.recording import Recording
from mfdlm_jax.errors import DataWarning, InputError

COHERENCE = "coherence "
#: Closer to 1 than this, a squared coherence measures rounding.
_PERFECT = 1 - 1e-10


def outcomes(
    recording: Recording, bins: Bins, estimator: Estimator, cross: str, pairs: list[tuple[str, str]]
) -> dict[str, np.ndarray]:
    """Arrays (trial, bin, frequency) by name: each channel's log power, then a measure for each pair."""
    inside = bins.inside(recording)
    coefficients = {}
    powers = {}
    found = {}
    notes = _note("A trial is shorter than one bin", ~inside[:, :1])
    with np.errstate(divide="ignore", invalid="ignore"):
        for place, name in enumerate(recording.channels):
            pieces, gaps, flat = bins.cut(recording.signals[:, place])
            coefficients[name] = own = estimator.coefficients(pieces)
            own[gaps | flat] = np.nan
            powers[name] = cross_spectrum(own, own).real
            found[f"power {name}"] = np.log(powers[name])
            notes += _note(f"Channel {name!r} has NaN or infinite samples", gaps & inside)
            notes += _note(f"Channel {name!r} is flat", flat)
            notes += _note(f"Channel {name!r} has no power at some frequency", (powers[name] == 0).any(-1))
        for a, b in pairs if cross != "none" else ():
            modulus = np.abs(cross_spectrum(coefficients[a], coefficients[b]))
            if cross == "spectrum":
                found[f"cross-spectrum {a} & {b}"] = 2 * np.log(modulus)
                continue
            squared = (modulus / powers[a]) * (modulus / powers[b])
            extreme = (squared >= _PERFECT) | (squared == 0)
            found[f"{COHERENCE}{a} & {b}"] = np.where(extreme, np.nan, ndtri(squared))
            notes += _note(f"Channels {a!r} and {b!r} have a coherence of 1 or 0", extreme.any(-1))
    return _finite(found, notes)


def _note(what: str, where: np.ndarray) -> list[str]:
    trials = np.flatnonzero(where.any(1)).tolist()
    return [f"{what} (trial{'s' * (len(trials) > 1)} {listed(trials, 5)})."] if trials else []


def _finite(found: dict[str, np.ndarray], notes: list[str]) -> dict[str, np.ndarray]:
    kept = {name: np.where(np.isfinite(x), x, np.nan) for name, x in found.items() if np.isfinite(x).any()}
    causes = " ".join(notes[:8]) + f" There are {len(notes) - 8} more such faults." * (len(notes) > 8)
    if not kept:
        raise InputError(f"No bin holds a usable signal. {causes} Choose other channels or another window.")
    if notes:
        empty = [name for name in found if name not in kept]
        dropped = f" Nothing is left of {listed(empty)}, so that is left out." if empty else ""
        warnings.warn(f"{causes} The cells affected are missing data.{dropped}", DataWarning, stacklevel=4)
    return kept
