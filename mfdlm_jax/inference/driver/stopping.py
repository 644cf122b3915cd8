"""`draws="auto"`: at each check, whether a run stops, goes on, or warms up again.

A decision depends on the settings and the draws alone, so rounds, checkpoints and resuming do not change it.
"""

from dataclasses import replace

import numpy as np
import xarray as xr
from numpyro.diagnostics import split_gelman_rubin

from mfdlm_jax.blocks.base import COEFFICIENTS, MEAN_CURVE
from mfdlm_jax.data.components import representative
from mfdlm_jax.inference import convergence
from mfdlm_jax.inference.alignment import align
from mfdlm_jax.inference.diagnostics import rhat_and_ess
from mfdlm_jax.inference.driver.draws import Draws
from mfdlm_jax.inference.driver.setup import Setup
from mfdlm_jax.inference.settings import CAP, CHECKS, Settings, first_check
from mfdlm_jax.model import coordinates

#: A run stops only with this multiple of the ESS that it needs, so that a lucky estimate seldom ends it.
_ESS_MARGIN = 1.1
#: Most checks fail, which this many suspect values of each variable are enough to show.
_SCREENED = 4
#: Chains plainly disagree if an R-hat is this far above its limit.
_PLAIN_EXCESS = 0.15
_MOST_RESTARTS = 2
#: A repeated warm-up is as long as the run so far, and this many sweeps more.
_EXTRA_WARMUP = 600
#: After this many draws, a run is given up if at its present rate it needs this many times the cap.
_PATIENCE, _HOPELESS = 4000, 3


def _watched(setup: Setup, draws: Draws) -> dict[str, xr.DataArray]:
    """What `fit.converged` will judge, aligned on a copy, and the log likelihood."""
    layout, bound = setup.layout, setup.bound
    values = {name: value.copy() for name, value in draws.so_far().items() if not layout[name].per_time}
    grid = coordinates.stored_grid(bound)
    align(values, {}, layout, setup.symmetry, bound.basis(grid))
    design = bound.basis(representative(grid, convergence.POINTS_WATCHED))
    loadings = np.moveaxis(design @ values.pop(COEFFICIENTS), 3, 2)
    leading = {"chain": np.arange(draws.chains), "draw": np.arange(draws.count)}
    variables = convergence.watched_variables(coordinates.to_dataset(values, layout, bound, leading))
    log_likelihood = draws.stats["log_likelihood"][:, : draws.count]
    return variables | {
        "loadings": xr.DataArray(loadings, dims=(*leading, "tau", "set", "factor")),
        "log_likelihood": xr.DataArray(log_likelihood, dims=(*leading,), attrs={"judged": "leniently"}),
    }


def _suspects(draws: np.ndarray, most: int) -> np.ndarray:
    """The values (chain, draw, value) with the largest plain split R-hat, which needs no ranks and so costs little."""
    if draws.shape[2] <= most:
        return draws
    with np.errstate(divide="ignore", invalid="ignore"):
        return draws[:, :, np.argsort(split_gelman_rubin(draws))[-most:]]


def _distance(variables: dict[str, xr.DataArray], most: int) -> tuple[float, float]:
    """How many times as long the run must be, and the furthest that an R-hat is above its limit."""
    shortfall = excess = 0.0
    for variable in variables.values():
        values = _suspects(convergence.varying(variable), most)
        if values.size:
            rhat, ess = rhat_and_ess(values)
            limits = convergence.limits_for(variable)
            shortfall = max(shortfall, convergence.shortfall(rhat, ess / _ESS_MARGIN, limits).max())
            excess = max(excess, np.nan_to_num(rhat, nan=np.inf).max() - limits.r_hat)
    return shortfall, excess


def _central(variables: dict[str, xr.DataArray]) -> dict[str, xr.DataArray]:
    """The variables that are judged strictly, and the log likelihood."""
    return {
        name: variable
        for name, variable in variables.items()
        if name == "log_likelihood" or convergence.limits_for(variable) == convergence.LIMITS["strictly"]
    }


def _lengthened(settings: Settings) -> Settings:
    """The run up to its next check. At the most draws that are kept, every other one makes room."""
    if settings.draws >= CHECKS[-1] and settings.draws % 2 == 0:
        settings = replace(
            settings, draws=settings.draws // 2, thin=2 * settings.thin, doublings=settings.doublings + 1
        )
    # A run that began with a fixed number of draws may be past the last of the checks.
    beyond = 2 * int(0.7 * settings.draws)
    return replace(settings, draws=next((count for count in CHECKS if count > settings.draws), beyond))


def decide(settings: Settings, variables: dict[str, xr.DataArray]) -> Settings:
    """The settings with which a run goes on from a check of these variables, or with `stopped` set."""
    if settings.for_forecasts:
        # What does not change when the curves turn or change places.
        kept = (name for name in variables if name.startswith(("log_likelihood", "noise_", MEAN_CURVE)))
        variables = {name: variables[name].assign_attrs(judged="leniently") for name in kept}
    shortfall, excess = _distance(variables, _SCREENED)
    if shortfall <= 1:
        shortfall, excess = _distance(variables, convergence.MOST_WATCHED)
    if shortfall <= 1:
        return replace(settings, stopped="forecasts" if settings.for_forecasts else "converged")
    length = settings.draws * 2**settings.doublings
    early = length == first_check(settings.chains, settings.restarts)
    hopeless = length >= _PATIENCE and length * shortfall > _HOPELESS * CAP
    # Chains that agreed at first and have parted since are leaving, one by one, the place where they all began.
    parted = hopeless and not settings.restarts and length < 2 * _PATIENCE
    may_restart = settings.auto_warmup and settings.restarts < _MOST_RESTARTS
    if early and excess > _PLAIN_EXCESS and not settings.for_forecasts:
        # In so few draws, one chain's excursion in a hyperparameter looks like disagreement. A longer run mends it.
        excess = _distance(_central(variables), _SCREENED)[1]
    if may_restart and (early or parted) and excess > _PLAIN_EXCESS:
        # The sweeps go on counting, so the first half of the longer warm-up, with its bolder moves, is not yet over.
        warmup = 2 * settings.sweeps + _EXTRA_WARMUP
        restarts = settings.restarts + 1
        return replace(
            settings, warmup=warmup, restarts=restarts, draws=first_check(settings.chains, restarts)
        )
    if length >= CAP:
        return replace(settings, stopped="cap")
    if hopeless:
        return replace(settings, stopped="hopeless")
    return _lengthened(settings)


def review(setup: Setup, settings: Settings, draws: Draws) -> Settings:
    """`decide`, for a run that has reached a check."""
    return decide(settings, _watched(setup, draws))
