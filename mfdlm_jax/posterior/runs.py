"""Between a running job and a posterior: collecting its draws, and taking it up again."""

from collections.abc import Mapping
from dataclasses import asdict
from importlib.metadata import version
from typing import Any

import jax
import numpy as np
import xarray as xr

from mfdlm_jax.data.checks import same_data
from mfdlm_jax.errors import InputError
from mfdlm_jax.inference.alignment import align
from mfdlm_jax.inference.driver.draws import Slot
from mfdlm_jax.inference.driver.run import Job
from mfdlm_jax.inference.settings import ARGUMENTS, Settings
from mfdlm_jax.model import coordinates, specification
from mfdlm_jax.model.composition import Bound
from mfdlm_jax.posterior import storage
from mfdlm_jax.posterior.posterior import Kind, Posterior


def collect(kind: type[Kind], job: Job, bound: Bound, track: Mapping[str, Any] | None = None) -> Kind:
    """The draws so far, aligned and labelled. `bound` is the job's data without any padding."""
    draws = job.draws
    layout = job.setup.layout
    values = job.draws.so_far()
    strides = {name: slot.stride for name, slot in job.slots.items()}
    align(values, strides, layout, job.setup.symmetry, bound.basis(coordinates.stored_grid(bound)))
    chains, groups = np.arange(draws.chains), {}
    for stride in sorted(set(strides.values())):
        kept = {name: value for name, value in values.items() if strides[name] == stride}
        leading = {"chain": chains, "draw": np.arange(0, draws.count, stride)}
        groups["posterior" if stride == 1 else "paths"] = coordinates.to_dataset(
            kept, layout, bound, leading
        ).assign_attrs(stride=stride)
    groups["posterior"].attrs = {
        "sampling_time": job.sampling_time,
        "compile_time": job.compile_time,
        "inference_library": "mfdlm_jax",
        "inference_library_version": version("mfdlm-jax"),
    }
    # ArviZ takes a sample statistic called log_likelihood for the pointwise one.
    stats = {
        _stat_name(name): (("chain", "draw"), value[:, : draws.count]) for name, value in draws.stats.items()
    }
    stats |= {
        name: (dims, value.astype(bool)) for name, (dims, value) in stats.items() if name == "diverging"
    }
    groups["sample_stats"] = xr.Dataset(stats, {"chain": chains, "draw": np.arange(draws.count)})
    if job.tracking is not None:
        groups |= job.tracking.datasets(
            {name: value[:, : draws.count] for name, value in draws.tracked.items()}
        )
    groups |= constant_data(bound)
    leaves = zip(*map(jax.tree.leaves, job.states), strict=True)
    groups["sampler_state"] = storage.arrays_to_dataset(
        {f"leaf{place}": np.stack(leaf) for place, leaf in enumerate(leaves)}
    )
    if job.setup.bound.problem.observations is not bound.problem.observations:
        groups["sampler_state"].attrs["padded_length"] = job.setup.bound.problem.frame.n_times
    description = specification.encode(bound.model)
    fit = kind(groups, bound.observed, job.settings, bound.basis, description, bound.model, track or {})
    fit.bound = bound
    return fit


def constant_data(bound: Bound) -> dict[str, xr.Dataset]:
    """Any covariate curves less their mean curve, with which fitted curves need no model."""
    if bound.model.same_point is None:
        return {}
    covariates, labels = bound.problem.frame.covariates, coordinates.axis_labels(bound)
    dims, departures = ("time", "curve", "tau"), covariates.curves * covariates.centres["sd"][:, None]
    return {
        "constant_data": xr.Dataset(
            {"covariate_curves": (dims, departures)}, {dim: labels[dim] for dim in dims}
        )
    }


def padded_length(earlier: Posterior) -> int:
    """The length at which a fit was sampled, or zero if it was not padded."""
    return int(earlier.groups.get("sampler_state", xr.Dataset()).attrs.get("padded_length", 0))


def _stat_name(name: str) -> str:
    return "total_log_likelihood" if name == "log_likelihood" else name


def check_same_run(earlier: Posterior, bound: Bound, settings: Settings, where: str) -> None:
    """Refuse to continue a run with other data, another model or other settings. The number of draws may grow."""
    remedy = "Give the original ones, or start again without resuming."
    if not same_data(earlier.data, bound.observed):
        raise InputError(f"Cannot resume {where}: the data have changed. {remedy}")
    if not specification.same_model(earlier.description, specification.encode(bound.model)):
        raise InputError(f"Cannot resume {where}: the model has changed. {remedy}")
    before, now = asdict(earlier.settings), asdict(settings)
    changed = [
        f"{name} was {before[name]!r} and is {now[name]!r}"
        for name in ARGUMENTS
        if name != "draws" and before[name] != now[name]
    ]
    if settings.draws < earlier.posterior.sizes["draw"]:
        changed.append(
            f"it already has {earlier.posterior.sizes['draw']} draws, more than the {settings.draws} asked for"
        )
    if changed:
        raise InputError(f"Cannot resume {where}: {'; '.join(changed)}. {remedy}")


def stored_slots(earlier: Posterior) -> dict[str, Slot]:
    """How densely and precisely a fit keeps each variable."""
    return {
        str(name): Slot(variable.shape[2:], int(group.attrs.get("stride", 1)), variable.dtype)
        for group in (earlier.posterior, earlier.groups.get("paths", xr.Dataset()))
        for name, variable in group.data_vars.items()
    }


def _same_tracking(job: Job, earlier: Posterior) -> bool:
    summaries = {} if job.tracking is None else job.tracking.summaries
    groups = {
        name[len("tracked_") :]: group
        for name, group in earlier.groups.items()
        if name.startswith("tracked_")
    }
    return summaries.keys() == groups.keys() and all(
        np.array_equal(value, {**groups[name].attrs, **groups[name].coords}.get(key, ()))
        for name, summary in summaries.items()
        for key, value in (summary.attrs | summary.coords).items()
    )


def _restore_chains(job: Job, earlier: Posterior) -> None:
    template, structure = jax.tree.flatten(job.states[0])
    stored = earlier.groups.get("sampler_state", xr.Dataset())
    leaves = [stored[f"leaf{place}"].to_numpy() for place in range(len(stored.data_vars))]
    chains, count = range(job.settings.chains), earlier.posterior.sizes["draw"]
    if [leaf.shape[1:] for leaf in leaves] == [leaf.shape for leaf in template]:
        leaves = [leaf.astype(like.dtype) for leaf, like in zip(leaves, template, strict=True)]
        job.states = [
            jax.tree.unflatten(structure, [leaf[chain, ...] for leaf in leaves]) for chain in chains
        ]
    elif count:  # The states are those of another release.
        last = earlier.states_at(earlier.groups.get("paths", earlier.posterior)["draw"].to_numpy()[-1:])
        draws = [{name: value[chain] for name, value in last.items()} for chain in chains]
        job.warm_up_from(draws, job.settings.warmup + count * job.settings.thin)


def restore(job: Job, earlier: Posterior) -> None:
    """Give a started job the draws and the chain states of an earlier run."""
    draws, count = job.draws, earlier.posterior.sizes["draw"]
    if count and not _same_tracking(job, earlier):
        raise InputError("To continue this fit, pass the same `track` as when it began.")
    _restore_chains(job, earlier)
    for name, slot in job.slots.items():
        kept = earlier[name].sel(draw=np.arange(0, count, slot.stride))
        draws.values[name][:, : slot.count(count)] = kept.to_numpy().reshape(*kept.shape[:2], *slot.shape)
    if count:
        stats = {name: earlier.sample_stats[_stat_name(name)] for name in job.states[0].stats}
        summaries = job.tracking.summaries if job.tracking else ()
        tracked = {name: earlier.groups[f"tracked_{name}"]["value"] for name in summaries}
        for target, arrays in ((draws.stats, stats), (draws.tracked, tracked)):
            draws.put(target, {name: array.to_numpy() for name, array in arrays.items()})
    draws.count = count
    job.sampling_time = float(earlier.posterior.attrs["sampling_time"])
