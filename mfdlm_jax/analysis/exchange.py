"""A fit as ArviZ's own type."""

from typing import Any

import numpy as np
import xarray as xr

from mfdlm_jax.analysis import curves
from mfdlm_jax.analysis.evidence import pointwise
from mfdlm_jax.posterior.posterior import Posterior

#: Each added group has at most this many values, and these many draws.
_MOST_VALUES, _LIKELIHOOD_DRAWS, _PREDICTIVE_DRAWS = 2**24, 4000, 500


def _by_curve(fit: Posterior) -> xr.DataArray:
    """ArviZ takes no NaN, so where some curves are empty the others are listed along one axis."""
    size = sum(values[..., 0].size for values in fit.data.values)
    densities = pointwise.log_likelihood(fit, int(np.clip(_MOST_VALUES // size, 100, _LIKELIHOOD_DRAWS)))
    if not densities.isnull().any():
        return densities
    listed = (
        densities.stack(observed_curve=densities.dims[2:])
        .dropna("observed_curve")
        .reset_index("observed_curve")
    )
    return listed.assign_coords(observed_curve=np.arange(listed.sizes["observed_curve"]))


def to_arviz(
    fit: Posterior, log_likelihood: bool = False, posterior_predictive: bool = False, seed: int = 0
) -> Any:
    """The fit as ArviZ's own type: InferenceData before ArviZ 1, and a DataTree from then on.

    Each added group has the variable `curves`, at as many evenly spread draws as fit in 128 MB.

    Args:
        log_likelihood: Add what `az.loo` and `az.compare` need: the log density of each curve given the others.
        posterior_predictive: Add replicated data, for ArviZ's predictive checks. They are missing where the data are.
        seed: The same seed gives the same replicates.
    """
    import arviz

    groups: Any = {name: group for name, group in fit.groups.items() if name != "sampler_state"}
    observed = fit.data.to_xarray()
    groups["observed_data"] = observed.to_dataset(name="curves")
    if log_likelihood:
        groups["log_likelihood"] = _by_curve(fit).to_dataset(name="curves")
    if posterior_predictive:
        count = int(np.clip(_MOST_VALUES // observed.size, 1, _PREDICTIVE_DRAWS))
        replicates = curves.predictive(fit, seed, tau=fit.data.grid, draws=count)
        groups["posterior_predictive"] = replicates.where(observed.notnull().to_numpy()).to_dataset(
            name="curves"
        )
    old = arviz.__version__.startswith("0.")
    return arviz.InferenceData(**groups) if old else xr.DataTree.from_dict(groups)
