"""A fit without its draws: the mean and sd of every variable, and whether the chains converged."""

import numpy as np
import xarray as xr

from mfdlm_jax.blocks.base import COEFFICIENTS
from mfdlm_jax.errors import InputError
from mfdlm_jax.files import FilePath
from mfdlm_jax.inference import convergence
from mfdlm_jax.inference.alignment import align, match_curves
from mfdlm_jax.inference.diagnostics import FEWEST_DRAWS
from mfdlm_jax.inference.driver.run import Job
from mfdlm_jax.model import coordinates
from mfdlm_jax.model.composition import Bound
from mfdlm_jax.model.relabelling import relabel
from mfdlm_jax.model.sites import Sites
from mfdlm_jax.posterior.netcdf import write_groups

_VERSION_KEY, _VERSION = "mfdlm_summary_version", 1
_STATISTICS = {"statistic": ["mean", "sd"]}


def _pooled_paths(job: Job, layout: Sites, reference: np.ndarray) -> dict[str, np.ndarray]:
    """The mean and sd of each per-time site over all chains, labelled like the `reference` curves."""
    means, variances = [], []
    for moments in (state.tuning for state in job.states):
        pairs = zip(moments.mean[COEFFICIENTS], reference, strict=True)
        matches = [match_curves(own[None], other, job.setup.symmetry) for own, other in pairs]
        order, signs = (np.concatenate(parts) for parts in zip(*matches, strict=True))
        means.append({name: relabel(x, layout[name], order, signs) for name, x in moments.mean.items()})
        variances.append(
            {name: relabel(x / moments.count, layout[name], order) for name, x in moments.squares.items()}
        )
    pooled = {}
    for name in means[0].keys() - {COEFFICIENTS}:
        own = (slice(None), *map(slice, layout[name].shape))
        mean, variance = (np.stack([chain[name] for chain in part])[own] for part in (means, variances))
        pooled[name] = np.stack([mean.mean(0), np.sqrt(variance.mean(0) + mean.var(0))])
    return pooled


def summarise(job: Job, bound: Bound, layout: Sites) -> xr.Dataset:
    """Of a finished job that kept moments. `bound` and `layout` are without any padding."""
    values = job.draws.so_far()
    align(values, {}, layout, job.setup.symmetry, bound.basis(coordinates.stored_grid(bound)))
    leading = {"chain": np.arange(job.draws.chains), "draw": np.arange(job.draws.count)}
    draws = coordinates.to_dataset(values, layout, bound, leading)
    table = convergence.worst(convergence.watched(draws), draws)
    fixed = xr.concat([draws.mean(list(leading)), draws.std(list(leading))], "statistic")
    paths = _pooled_paths(job, layout, values[COEFFICIENTS].mean((0, 1)))
    summary = fixed.assign_coords(_STATISTICS).assign(
        coordinates.to_dataset(paths, layout, bound, _STATISTICS)
    )
    diverged = "diverging" in job.draws.stats and job.draws.stats["diverging"][:, : job.draws.count].any()
    return summary.assign_attrs(
        converged=int(table["ok"].all() and job.draws.count >= FEWEST_DRAWS and not diverged),
        r_hat=float(table["r_hat"].max()),
        ess_bulk=float(table["ess_bulk"].min()),
        draws=job.draws.count,
        sampling_time=job.sampling_time,
    )


def write_summary(summary: xr.Dataset, path: FilePath) -> None:
    write_groups(path, {"/": summary.assign_attrs({_VERSION_KEY: _VERSION})})


def read_summary(path: FilePath) -> xr.Dataset:
    try:
        summary = xr.load_dataset(path, engine="h5netcdf")
    except (OSError, ValueError, KeyError, RuntimeError):
        raise InputError(f"{path} cannot be read: it is truncated, damaged or not NetCDF.") from None
    if summary.attrs.pop(_VERSION_KEY, None) != _VERSION:
        raise InputError(f"{path} is not a summary that this release can read.")
    return summary
