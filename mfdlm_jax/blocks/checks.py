"""Checks of a block's settings at construction."""

from collections.abc import Collection
from numbers import Integral
from typing import Any

import numpy as np
from numpyro.distributions import Distribution

from mfdlm_jax.errors import InputError


def whole(value: Any, name: str, least: int, most: int | None = None) -> None:
    """Require a whole number in a range."""
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise InputError(f"{name} must be a whole number of at least {least}; got {value!r}.")
    if most is not None and int(value) > most:
        raise InputError(f"{name} must be at most {most}; got {value!r}.")


def seed(value: Any) -> None:
    """Require a seed."""
    whole(value, "seed (--seed)", 0, 2**63 - 1)


def one_of(value: Any, name: str, choices: Collection[str]) -> None:
    """Require one of a few words."""
    if not isinstance(value, str) or value not in choices:
        raise InputError(f"{name} must be one of {', '.join(map(repr, choices))}; got {value!r}.")


def bounds(prior: Distribution) -> tuple[Any, Any]:
    """The ends of a prior's support."""
    support = getattr(prior.support, "base_constraint", prior.support)
    return getattr(support, "lower_bound", -np.inf), getattr(support, "upper_bound", np.inf)


def within(setting: Any, name: str, low: float = -np.inf, high: float = np.inf) -> None:
    """Require that a fixed value, or the support of a prior, lies between `low` and `high`."""
    if setting is None:
        return
    if isinstance(setting, Distribution):
        least, most = bounds(setting)
        if setting.event_dim or setting.is_discrete or np.min(least) < low or np.max(most) > high:
            raise InputError(
                f"The prior of {name} must be a continuous scalar distribution within ({low:g}, {high:g}), "
                f"which this {type(setting).__name__} is not. Truncate it, or choose another."
            )
        return
    try:
        values = np.asarray(setting, float)
    except (TypeError, ValueError):
        raise InputError(
            f"{name} must be numbers, a NumPyro distribution or None; got {setting!r}."
        ) from None
    if not ((values > low) & (values < high)).all():
        raise InputError(f"A fixed {name} must lie strictly between {low:g} and {high:g}; got {setting!r}.")


def instance(value: Any, name: str, kind: type, example: str) -> None:
    """Require a block of a kind."""
    if not isinstance(value, kind):
        given = f"the class {value.__name__}, not an instance" if isinstance(value, type) else repr(value)
        raise InputError(f"{name} must be a {kind.__name__} block, such as {example}; got {given}.")


def broadcasts(given: tuple[int, ...], name: str, shape: tuple[int, ...]) -> None:
    """Require a shape that broadcasts to `shape`."""
    if len(given) > len(shape) or any(
        a not in (1, b) for a, b in zip(given[::-1], shape[::-1], strict=False)
    ):
        raise InputError(f"{name} has shape {given}. Give one value, or a shape that broadcasts to {shape}.")
