"""The stored fit: NetCDF with one group for each dataset. docs/reference.md describes the layout."""

import json
from dataclasses import fields
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from mfdlm_jax.blocks import registry
from mfdlm_jax.blocks.loadings.basis import Basis
from mfdlm_jax.errors import InputError
from mfdlm_jax.files import FilePath
from mfdlm_jax.posterior.migrations import FORMAT_VERSION, migrate
from mfdlm_jax.posterior.netcdf import write_groups

_REQUIRED = ("posterior", "sample_stats", "curves", "basis", "mfdlm")
_STATE = "sampler_state"


def arrays_to_dataset(arrays: dict[str, Any], **attrs: str) -> xr.Dataset:
    """Unlabelled arrays as a dataset."""
    variables = {
        name: ([f"{name}_{axis}" for axis in range(np.ndim(value))], np.asarray(value))
        for name, value in arrays.items()
    }
    return xr.Dataset(variables, attrs=attrs)


def basis_to_dataset(basis: Basis) -> xr.Dataset:
    return arrays_to_dataset(
        {field.name: getattr(basis, field.name) for field in fields(basis)}, kind=type(basis).__name__
    )


def basis_from_dataset(dataset: xr.Dataset) -> Basis:
    kind = registry.find(dataset.attrs["kind"], Basis)
    if kind is None:
        raise KeyError(dataset.attrs["kind"])
    return kind(**{str(name): value.to_numpy() for name, value in dataset.data_vars.items()})


def text_to_dataset(**texts: Any) -> xr.Dataset:
    """JSON documents as variables, which unlike attributes may have any size."""
    return arrays_to_dataset(
        {name: np.frombuffer(json.dumps(value).encode(), np.uint8) for name, value in texts.items()}
    )


def text_from_dataset(dataset: xr.Dataset, name: str) -> Any:
    return json.loads(dataset[name].to_numpy().astype(np.uint8).tobytes())


def _joined(state: xr.Dataset) -> xr.Dataset:
    """The chains' many small arrays as one: NetCDF takes milliseconds for each variable and each axis."""
    arrays = {str(name): variable.to_numpy() for name, variable in state.data_vars.items()}
    layout = json.dumps({name: (array.shape, array.dtype.name) for name, array in arrays.items()})
    values = np.concatenate([array.ravel().astype(float) for array in arrays.values()] or [np.zeros(0)])
    return arrays_to_dataset({"joined": values}).assign_attrs(state.attrs, layout=layout)


def _separated(state: xr.Dataset) -> xr.Dataset:
    values, arrays = state["joined"].to_numpy(), {}
    for name, (shape, kind) in json.loads(state.attrs.pop("layout")).items():
        own, values = np.split(values, [np.prod(shape, dtype=int)])
        arrays[name] = own.reshape(shape).astype(kind)
    return arrays_to_dataset(arrays).assign_attrs(state.attrs)


def write(path: FilePath, groups: dict[str, xr.Dataset]) -> None:
    """Write all groups, or leave `path` as it was."""
    root = xr.Dataset(attrs={"mfdlm_format_version": FORMAT_VERSION})
    if _STATE in groups:
        groups = groups | {_STATE: _joined(groups[_STATE])}
    write_groups(path, {"/": root} | groups)


def read(path: FilePath) -> dict[str, xr.Dataset]:
    """All groups, in memory and in the current format."""
    if not Path(path).is_file():
        raise InputError(f"There is no file {path}. Check the name, or fit the model first.")
    try:
        # Nanoseconds reach only from 1678 to 2262.
        dates = xr.coders.CFDatetimeCoder(time_unit="us")
        with xr.open_datatree(path, engine="h5netcdf", phony_dims="sort", decode_times=dates) as tree:
            version = tree.attrs.get("mfdlm_format_version")
            known = version in range(1, FORMAT_VERSION + 1)
            groups = {name: node.to_dataset().load() for name, node in tree.children.items() if known}
            if "joined" in groups.get(_STATE, ()):
                groups[_STATE] = _separated(groups[_STATE])
    except (OSError, ValueError, KeyError, RuntimeError) as error:
        raise InputError(
            f"{path} cannot be read as a fit: it is truncated, damaged or not NetCDF "
            f"({str(error)[:120].strip()}). Name a file from mfdlm fit or fit.save; if it is one, copy it again."
        ) from None
    if version is None:
        raise InputError(
            f"{path} is NetCDF, but not a fit of this package. Use a file written by fit.save or mfdlm fit."
        )
    if not known:
        raise InputError(
            f"{path} has format version {version}, but this release reads up to {FORMAT_VERSION}. Upgrade mfdlm_jax."
        )
    if missing := [name for name in _REQUIRED if name not in groups]:
        raise InputError(
            f"{path} is damaged: it lacks the groups {missing}. Copy it again, or repeat the fit."
        )
    return migrate(groups, int(version))
