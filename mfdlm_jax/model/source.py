"""A model as the Python that builds it."""

from collections.abc import Mapping
from dataclasses import MISSING, fields
from typing import Any

import pandas as pd

from mfdlm_jax.blocks.base import Block
from mfdlm_jax.model.composition import Model


def _arguments(block: Any) -> dict[str, str]:
    """The settings of a built-in block that differ from its defaults, as source."""
    arguments = {}
    for field in fields(block):
        default = field.default if field.default_factory is MISSING else field.default_factory()
        text = _source(getattr(block, field.name))
        if field.init and field.repr and (default is MISSING or text != _source(default)):
            arguments[field.name] = text
    return arguments


def _source(value: Any) -> str:
    if isinstance(value, Block):
        return f"mf.{type(value).__name__}({', '.join(map('='.join, _arguments(value).items()))})"
    if isinstance(value, pd.DataFrame):
        return "covariates" if value.shape[1] else "None"
    return repr(value.tolist() if hasattr(value, "tolist") else value)


def as_python(model: Model, reasons: Mapping[str, str]) -> str:
    """An assignment to `model`, with a comment above each part that gives its reason."""
    parts = {name: _source(getattr(model, name)) for name in ("loadings", "dynamics", "noise")} | _arguments(
        model
    )
    lines = [
        f"    # {name.capitalize().replace('_', '-')}: {reasons[name]}.\n    {name}={text},"
        for name, text in parts.items()
    ]
    return "\n".join(["model = mf.MFDLM(", *lines, ")"])
