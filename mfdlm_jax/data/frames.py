"""Outcomes from pandas and xarray objects."""

from typing import Any


def outcomes_from_pandas(data: Any, roles: Any) -> Any:
    raise NotImplementedError


def outcomes_from_xarray(data: Any, *dims: str) -> Any:
    raise NotImplementedError
