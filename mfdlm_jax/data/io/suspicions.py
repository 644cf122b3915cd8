"""Warnings about files that were read, but probably not as their user meant."""

import re
import warnings
from collections.abc import Sequence

import numpy as np

from mfdlm_jax.data.outcome import Outcome
from mfdlm_jax.errors import DataWarning

#: Nines, the ends of the integer types, and huge powers of ten.
_USUAL_MARKER = re.compile(r"-?(?:9{2,}(?:\.9+)?|8{4,}|3276[78]|65535|1e\+\d\d|9\.9\d*e\+\d\d)")
#: A value is far out if the gap to the others is this many times their range.
_FAR = 3.0


def _marker(values: np.ndarray) -> tuple[float, str] | None:
    """The lowest or highest value, if it stands apart and is a usual marker or is repeated; and on which side."""
    seen = values[~np.isnan(values)]
    for sign, side in ((-1, "below"), (1, "above")) if seen.size else ():
        extreme = (sign * seen).max()
        others = sign * seen[sign * seen < extreme]
        if not (others.size and extreme and np.ptp(others)):
            continue
        usual, repeated = _USUAL_MARKER.fullmatch(f"{sign * extreme:.12g}"), len(seen) - len(others) > 2
        gap = extreme - others.max()
        only_negative = sign < 0 and extreme >= 99 and others.max() <= 50 * bool(usual)
        if (usual or repeated) and (only_negative or gap > (1 if usual else _FAR) * np.ptp(others)):
            return sign * extreme, side
    return None


def warn_of_likely_mistakes(outcomes: Sequence[Outcome]) -> None:
    messages = []
    in_months = [outcome for outcome in outcomes if outcome.tau_unit == "months"]
    for outcome in outcomes:
        if found := _marker(outcome.values):
            messages.append(
                f"Outcome {outcome.name!r} holds {found[0]:.12g}, far {found[1]} its other values. If that marks "
                f"a missing value, pass missing={found[0]:.12g} (--missing={found[0]:.12g})."
            )
        if in_months and outcome.tau_unit is None and 6 * outcome.tau[-1] <= in_months[0].tau[-1]:
            messages.append(
                f"The points of {in_months[0].name!r} are in months, up to {in_months[0].tau[-1]:g}, and "
                f"those of {outcome.name!r} have no unit and end at {outcome.tau[-1]:g}. If they are "
                "years, write them like 10Y."
            )
    single = [outcome for outcome in outcomes if len(outcome.tau) == 1]
    if len({outcome.tau[0] for outcome in single}) > 1:
        messages.append(
            f"{single[0].name!r} and {single[1].name!r} have one point each and were read as separate "
            "outcomes. To join such files into one, give them one name: {name: [file, file]} (NAME=FILE "
            "NAME=FILE)."
        )
    for message in messages:
        warnings.warn(message, DataWarning, stacklevel=4)
