"""Models as JSON: how a stored fit keeps its model, and how compiled programs are recognised.

Reading builds only blocks whose classes are already defined and NumPyro's own distributions. It imports nothing
and evaluates nothing.
"""

import inspect
import json
from collections.abc import Hashable
from dataclasses import dataclass, field, fields, is_dataclass
from typing import Any

import jax
import numpy as np
import numpyro.distributions as dist
import pandas as pd

from mfdlm_jax.blocks import registry
from mfdlm_jax.blocks.base import Block
from mfdlm_jax.data.terms import curve_of


class UnknownPart(Exception):
    """A stored model has a part that cannot be rebuilt from its description."""


def _settings(block: Block, notes: bool) -> dict[str, Any]:
    """What a block was built from. Fields that are left out of comparisons are `notes`: no program reads them."""
    if not is_dataclass(block):
        return vars(block)
    return {f.name: getattr(block, f.name) for f in fields(block) if f.init and (notes or f.compare)}


def _arguments(prior: dist.Distribution) -> dict[str, Any] | None:
    kind = type(prior)
    if getattr(dist, kind.__name__, None) is not kind:
        return None
    names = [
        name for name in inspect.signature(kind.__init__).parameters if name not in ("self", "validate_args")
    ]
    return (
        {name: getattr(prior, name) for name in names}
        if all(hasattr(prior, name) for name in names)
        else None
    )


@dataclass(frozen=True)
class _Foreign:
    """A user's class or object, known by its place in memory. Holding it keeps that place from being used again."""

    place: int
    value: Any = field(compare=False)


def encode(value: Any, foreign: list[_Foreign] | None = None) -> Any:
    """A description of a block or one of its settings that JSON can hold.

    With a list `foreign` only the program counts, and the list receives what is not this package's own.
    """
    tables = foreign is None
    if value is None or isinstance(value, bool | int | float | str):
        return value
    if isinstance(value, Block):
        settings = {
            name: encode(setting, foreign) for name, setting in _settings(value, notes=tables).items()
        }
        name = registry.stored_name(type(value))
        if foreign is not None and ":" in name:
            foreign.append(_Foreign(id(type(value)), type(value)))
        return {"block": name, "settings": settings}
    if isinstance(value, dist.Distribution) and (arguments := _arguments(value)) is not None:
        return {
            "prior": type(value).__name__,
            "settings": {name: encode(x, foreign) for name, x in arguments.items()},
        }
    if isinstance(value, pd.DataFrame):
        return {"table": _encode_table(value) if tables else list(map(curve_of, value.columns))}
    if isinstance(value, list | tuple | range):
        return [encode(item, foreign) for item in value]
    if isinstance(value, np.ndarray | np.generic | jax.Array | pd.Series):
        return {"array": np.asarray(value).tolist()} if np.ndim(value) else np.asarray(value).item()
    if foreign is not None:
        foreign.append(_Foreign(id(value), value))
    return {"opaque": type(value).__name__}


def _encode_table(table: pd.DataFrame) -> dict[str, Any]:
    dated = isinstance(table.index, pd.DatetimeIndex)
    return {
        "columns": [str(name) for name in table.columns],
        "dated": dated,
        "index": [time.isoformat() for time in table.index] if dated else table.index.tolist(),
        "values": table.to_numpy(float).tolist(),
    }


def fingerprint(block: Block) -> Hashable:
    """Equal for models that trace to the same program."""
    foreign: list[_Foreign] = []
    return json.dumps(encode(block, foreign), sort_keys=True), *foreign


def decode(description: Any) -> Any:
    """The inverse of `encode`. Raises `UnknownPart` for what only the user's own code can supply."""
    if isinstance(description, list):
        return [decode(item) for item in description]
    if not isinstance(description, dict):
        return description
    if "array" in description:
        return np.array(description["array"])
    if "table" in description:
        table = description["table"]
        index = pd.DatetimeIndex(table["index"]) if table["dated"] else pd.Index(table["index"])
        return pd.DataFrame(
            np.reshape(table["values"], (len(index), len(table["columns"]))),
            index=index,
            columns=table["columns"],
        )
    if "opaque" in description:
        raise UnknownPart(description["opaque"])
    settings = {name: decode(setting) for name, setting in description["settings"].items()}
    if "prior" in description:
        prior = getattr(dist, description["prior"], None)
        if not (isinstance(prior, type) and issubclass(prior, dist.Distribution)):
            raise UnknownPart(description["prior"])
        with jax.enable_x64(True):
            return prior(**settings)
    kind = registry.find(description["block"], Block)
    if kind is None:
        raise UnknownPart(description["block"].rpartition(":")[2])
    if is_dataclass(kind):
        return kind(**settings)
    block: Block = object.__new__(kind)
    vars(block).update(settings)
    return block


def same_model(first: Any, second: Any) -> bool:
    """Whether two descriptions agree, wherever the user's blocks were defined.

    A setting of None is the same as none at all, which is what an earlier release stored for one that came later.
    """

    def plain(value: Any) -> Any:
        if not isinstance(value, dict):
            return value
        kept = {key: item for key, item in value.items() if item is not None and key != "reasons"}
        return {key: item.rpartition(":")[2] if key == "block" else plain(item) for key, item in kept.items()}

    return json.dumps(plain(first), sort_keys=True) == json.dumps(plain(second), sort_keys=True)
