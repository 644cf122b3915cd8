"""Which trials a contrast averages, with what weights, and which of them count as replicates."""

import warnings
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from mfdlm_jax.data import Curves
from mfdlm_jax.errors import DataWarning, InputError

#: The spread of replicates is used where it has this many degrees of freedom,
LEAST_FREEDOM = 2
#: and gives a band of useful width from this many on.
_USEFUL_FREEDOM = 4


class Average(NamedTuple):
    """A weighted sum of the means of strata. The units of a stratum are replicates.

    Attributes:
        stratum: (unit,)
        present: (unit, time, outcome), whether a unit has data there.
        weight: (stratum, time, outcome), zero for a stratum that does not count there.
    """

    stratum: np.ndarray
    present: np.ndarray
    weight: np.ndarray

    @property
    def freedom(self) -> np.ndarray:
        """(time, outcome): units less strata."""
        return self.present.sum(0) - (self.weight != 0).sum(0)


class Design(NamedTuple):
    """A contrast as arrays. Subject i's trials with the first label are stratum 2i, and with the second 2i + 1.

    Attributes:
        rows: The series that are used.
        trials: The contrast as an average of trials.
        subjects: The same contrast as an average of each subject's first less second mean.
    """

    rows: np.ndarray
    trials: Average
    subjects: Average

    def defined(self, variation: str) -> np.ndarray:
        """(time, outcome): where there are enough data for the contrast and its uncertainty."""
        replicates = self.subjects if variation == "subjects" else self.trials
        return replicates.present.sum(0) > 0 if variation == "none" else replicates.freedom >= LEAST_FREEDOM

    @property
    def between(self) -> bool:
        """Whether groups of subjects are compared."""
        return bool(self.subjects.stratum.any())


def column(data: Curves, name: str) -> pd.Series:
    """A label of every trial."""
    if data.series_info is None or name not in data.series_info:
        known = [] if data.series_info is None else list(data.series_info)
        raise InputError(
            f"The trials have no label {name!r}{f'; they have {known}' if known else ''}. "
            "Give one for each trial: in the signals file, to mf.spectra, or in the series_info of the curves."
        )
    return data.series_info[name]


def _matching(labels: pd.Series, wanted: Any) -> np.ndarray:
    """The trials with this label, or any of a list of them. Text also matches the number that it spells.

    A label that no trial has is read as MNE's tags: "left" matches "left/loud" and "quiet/left".
    """
    found = np.zeros(len(labels), bool)
    for label in wanted if isinstance(wanted, list | tuple) else [wanted]:
        same = (labels == label) | (labels.astype(str) == str(label))
        if pd.api.types.is_numeric_dtype(labels):
            same |= labels == pd.to_numeric(str(label), errors="coerce")
        own = same.to_numpy(bool, na_value=False)
        if not own.any():
            tags = set(str(label).split("/"))
            own = np.array([tags <= set(str(each).split("/")) for each in labels])
        if not own.any():
            known = labels.dropna().unique().tolist()
            raise InputError(
                f"No trial has {labels.name} {label!r}. Choose from {known[:12]}{' and more' * (len(known) > 12)}."
            )
        found |= own
    return found


def sides(
    data: Curves, by: str, labels: tuple[Any, Any], where: Mapping[str, Any]
) -> tuple[np.ndarray, np.ndarray]:
    """Which trials have the first of `labels`, and which the second. A first of None is all, and a second none."""
    everything = np.ones(len(data.values[0]), bool)
    first = everything if labels[0] is None else _matching(column(data, by), labels[0])
    second = ~everything if labels[1] is None else _matching(column(data, by), labels[1])
    if (first & second).any():
        raise InputError(f"{labels[0]!r} and {labels[1]!r} share trials. Compare different labels.")
    used = np.ones(len(first), bool)
    for name, wanted in where.items():
        used &= _matching(column(data, name), wanted)
    if data.series_info is not None and "use" in data.series_info and "use" not in where:
        if not data.series_info["use"].isin([0, 1]).all():
            raise InputError("The label 'use' must be True or False for each trial.")
        used &= data.series_info["use"].to_numpy(bool)
    for side, label in zip((first, second), labels, strict=True):
        if side.any() and not (side & used).any():
            raise InputError(f"'use' or where (--where) leaves no trial with {by} {label!r}. Allow some.")
    return first & used, second & used


def _subjects(data: Curves, rows: np.ndarray) -> tuple[np.ndarray, Any]:
    if data.series_info is None or "subject" not in data.series_info:
        return np.zeros(len(rows), int), pd.Index(["all"])
    codes, names = pd.factorize(data.series_info["subject"].iloc[rows])
    if (codes < 0).any():
        raise InputError(
            f"Trial {rows[codes < 0][0]} has no subject. Give it one, or set its 'use' to False."
        )
    return codes, names


def design(data: Curves, first: np.ndarray, second: np.ndarray, present: np.ndarray) -> Design:
    """Average within and then across subjects. A trial of either side counts only where it is `present`."""
    rows = np.flatnonzero(first | second)
    subject, names = _subjects(data, rows)
    stratum = 2 * subject + second[rows]
    filled = np.zeros((2 * len(names), *present.shape[1:]), bool)
    np.logical_or.at(filled, stratum, present)
    has = np.isin(np.arange(2 * len(names)), stratum).reshape(-1, 2)
    if has.all(1).any():
        if lacking := names[~has.all(1)].tolist():
            message = f"The contrast leaves out subjects that lack one of its two labels: {lacking}."
            warnings.warn(message, DataWarning, stacklevel=2)
        group = np.zeros(len(names), int)
        counted = filled[::2] & filled[1::2]
        n_groups = 1
    else:
        group = has[:, 1].astype(int)
        counted = filled[::2] | filled[1::2]
        n_groups = 1 + int(second.any())
    sizes = np.stack([counted[group == at].sum(0) for at in range(n_groups)])
    counted &= sizes.all(0)
    share = sizes.all(0) / np.maximum(sizes, 1)
    signs = np.tile([1.0, -1.0], len(names))[:, None, None]
    weight = signs * filled * np.repeat(counted * share[group], 2, axis=0)
    subjects = Average(group, counted, 1.0 * (share > 0))
    return Design(rows, Average(stratum, present & counted[subject], weight), subjects)


def settle_variation(design: Design, variation: str) -> str:
    """The variation to include, if the data can measure it."""
    subjects = design.subjects.freedom.max()
    trials = design.trials.freedom.max()
    if not design.defined("none").any():
        raise InputError(
            "The two sides of the contrast never have data in the same bin. Choose other trials."
        )
    if variation == "auto":
        enough = LEAST_FREEDOM if design.between or trials < LEAST_FREEDOM else _USEFUL_FREEDOM
        variation = "subjects" if subjects >= enough else "trials"
    count = design.subjects.present.sum(0).max()
    if variation == "subjects" and subjects < LEAST_FREEDOM:
        raise InputError(
            f"Variation between subjects cannot be measured with {count} of them: it takes "
            f"{LEAST_FREEDOM + 1 + design.between}. With variation 'trials' (--variation) the contrast describes "
            "new trials of these subjects."
        )
    if variation == "trials" and trials < LEAST_FREEDOM:
        raise InputError(
            "Too few trials repeat a subject and label to measure the variation between trials. "
            "With variation 'none' (--variation) the contrast describes these trials only."
        )
    if variation != "none" and (subjects if variation == "subjects" else trials) < _USEFUL_FREEDOM:
        warnings.warn(
            f"So few {variation} say little about their variation: intervals are wide, and the simultaneous band "
            "is rough.",
            DataWarning,
            stacklevel=2,
        )
    return variation
