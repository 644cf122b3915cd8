"""Which outcomes form a group."""

from collections.abc import Mapping, Sequence
from typing import Any

from mfdlm_jax.errors import InputError

#: A name such as "New South Wales female" has a last word, and what comes before it.
PARTS = {"last": 2, "first": 0}


def group_labels(groups: Any, outcomes: Sequence[str]) -> tuple[str, ...]:
    """A label for each outcome."""
    if isinstance(groups, str):
        labels = [name.rpartition(" ")[PARTS[groups]] for name in outcomes] if groups in PARTS else []
    elif isinstance(groups, Mapping):
        labels = [groups[name] for name in outcomes if name in groups]
    else:
        labels = list(groups) if hasattr(groups, "__iter__") else []
    if len(labels) != len(outcomes):
        raise InputError(
            f"grouping must give a label to each of the {len(outcomes)} outcomes: as a list, a dict by name, or "
            '"last" for the last word of the name or "first" for what comes before it.'
        )
    if not 1 < len(set(labels)) < len(labels):
        raise InputError("grouping needs at least two groups, and one with several outcomes. Leave it out.")
    return tuple(map(str, labels))
