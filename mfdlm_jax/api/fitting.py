"""Fitting a model to one data set."""

import sys
import warnings
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any, Literal

import jax
import numpy as np
import xarray as xr

from mfdlm_jax.api.result import Fit, load
from mfdlm_jax.api.sampling import Checkpoints, sample_posterior
from mfdlm_jax.blocks import checks
from mfdlm_jax.blocks.base import Block
from mfdlm_jax.data import Curves, mixed_scales
from mfdlm_jax.data.components import factor_range
from mfdlm_jax.errors import ConvergenceWarning, DataWarning, InputError
from mfdlm_jax.files import FilePath, check_writable
from mfdlm_jax.inference.alignment import align
from mfdlm_jax.inference.driver import setup
from mfdlm_jax.inference.driver.tracking import Tracked
from mfdlm_jax.inference.settings import Settings, settle
from mfdlm_jax.inference.starts.principal import first_guesses, start_values
from mfdlm_jax.model import coordinates, sites
from mfdlm_jax.model.composition import Bound
from mfdlm_jax.model.mfdlm import MFDLM
from mfdlm_jax.posterior import runs
from mfdlm_jax.runtime.compiler import compile_program

#: A search for the mode has ended if no coordinate is further from it than about this many posterior sd.
_MODE_GRADIENT = 0.5

#: A model, or a function such as `mf.auto` that chooses one for a data set.
ModelSource = MFDLM | Callable[[Curves], MFDLM]


def is_chooser(model: Any) -> bool:
    """Whether it is a function of the data. Blocks and their classes can be called too."""
    return callable(model) and not isinstance(model, Block | type)


def model_for(model: ModelSource, data: Curves) -> MFDLM:
    """The model itself, or the one that a function chooses for these data."""
    chosen: Any = model
    name = "The first argument"
    if is_chooser(model):
        checks.instance(data, "The data", Curves, 'mf.read_curves("curves.csv")')
        chosen = chosen(data)
        name = "What the function of the data returns"
    checks.instance(chosen, name, MFDLM, "mf.MFDLM(loadings=mf.SplineLoadings(4))")
    return chosen


def fit(
    model: ModelSource,
    data: Curves,
    *,
    method: str = "gibbs",
    chains: int = 4,
    warmup: int | None = None,
    draws: int | Literal["auto", "forecasts"] | None = None,
    thin: int = 1,
    seed: int = 0,
    init: str = "svd",
    store: str | Sequence[str] = "auto",
    track: Mapping[str, Tracked] | None = None,
    progress: bool = True,
    checkpoint: FilePath | None = None,
    checkpoint_seconds: float = 30.0,
    resume: bool = False,
    smoother: str = "auto",
    chain_method: str = "auto",
    integrate: bool | None = None,
    max_tree_depth: int = 10,
    dtype: str = "float64",
) -> Fit:
    """Sample the posterior. The same seed gives the same draws. An interrupt returns the draws so far.

    Args:
        model, data: An `mf.MFDLM` or a function of the data that returns one, and the `mf.Curves` to fit it to.
        method: "gibbs" targets the model's posterior; "paper" is the published sweep, which does not; "nuts" is
            NumPyro's NUTS.
        chains, warmup, draws, thin: Each chain makes `warmup + draws * thin` sweeps and keeps `draws`.
            Both numbers are 1000 by default. `draws="auto"`, the default for a model from `mf.auto`, samples until
            the chains have converged, for at most 32,000 times `thin` sweeps; it keeps at most 2,000 draws a chain,
            and warms up as long as it needs unless `warmup` is given. "forecasts" waits only for the log likelihood,
            the noise and the mean curve, and not for single loading curves.
        seed: Any whole number from zero on.
        init: "svd" starts near the principal curves, apart except for the paper's method; "random" turns them by a
            uniformly random rotation; "map" starts at the mode.
        store: Which per-time variables are kept at every draw: "all", none ("thinned"), a list of names, or what
            fits a modest budget ("auto"). The others are kept at up to 1,000 evenly spaced draws.
        track: Summaries to compute from every draw while sampling, by name.
        progress: Whether to show a bar.
        checkpoint, checkpoint_seconds: A file for the run so far, and how often it is written. It is also written
            on an interrupt and at the end.
        resume: Continue from `checkpoint` if it exists. `draws` may be larger than before, or "auto".
        smoother: "sequential" or "parallel" in time; "auto" is sequential on a CPU only.
        chain_method: "threads", or "vectorized" (vmapped, and sharded over devices); "auto" is threads on a CPU.
        integrate: For NUTS, whether the factors are integrated out; by default where possible.
        max_tree_depth: For NUTS, the most doublings of a trajectory.
        dtype: Only "float64" is accurate enough.

    >>> short = mf.fit(model, data, chains=2, warmup=100, draws=50, progress=False)
    >>> short["noise_sd"].shape
    (2, 50, 2)
    """
    arguments = {
        "method": method,
        "chains": chains,
        "warmup": warmup,
        "draws": draws,
        "thin": thin,
        "seed": seed,
        "init": init,
        "store": store,
        "smoother": smoother,
        "chain_method": chain_method,
        "integrate": integrate,
        "max_tree_depth": max_tree_depth,
        "dtype": dtype,
    }
    if resume and checkpoint is None:
        raise InputError("resume=True needs the checkpoint to resume from: pass checkpoint=path.")
    checkpoints = (
        None if checkpoint is None else Checkpoints(checkpoint, checkpoint_seconds, final=checkpoint)
    )
    source = checkpoint if resume and Path(checkpoint or "").exists() else None
    return run_fit(model, data, arguments, track, progress, checkpoints, source)


def run_fit(
    model: ModelSource,
    data: Curves,
    arguments: Mapping[str, Any],
    track: Mapping[str, Tracked] | None,
    progress: bool,
    checkpoints: Checkpoints | None = None,
    source: FilePath | None = None,
) -> Fit:
    """`fit` with these sampling arguments, continuing from the stored fit `source` if one is given."""
    settle(arguments)  # Mistakes are found before any work is done.
    if checkpoints is not None:
        check_writable(checkpoints.path)
    model = model_for(model, data)
    with jax.enable_x64(True):
        bound = bind(model, data, progress)
        earlier = None if source is None else load(source)
        settings = settle(arguments, bool(model.reasons), None if earlier is None else earlier.settings)
        if earlier is not None:
            runs.check_same_run(earlier, bound, settings, str(source))
        return sample_posterior(Fit, bound, settings, track, progress, earlier, checkpoints)


def bind(model: MFDLM, data: Curves, announce: bool) -> Bound:
    """Bind the model, and tell the user what was chosen for them and what deserves a look."""
    bound = model.bind(data)
    if model.loadings.n_factors is None and announce:
        low, high = factor_range(bound.data)
        print(
            f"Using {bound.model.loadings.n_factors} factors: {low} to {high} explain 80% to 99% of the variance. "
            "Choose with n_factors (--factors).",
            file=sys.stderr,
        )
    one_scale = model.priors == "paper" or model.scale is not None or model.dynamics.links_outcomes
    if one_scale and (message := mixed_scales(data)):
        warnings.warn(message, DataWarning, stacklevel=4)
    return bound


def find_map(model: MFDLM, data: Curves) -> xr.Dataset:
    """A quick estimate: the posterior mode with the factors integrated out, and the factors' mean given it.

    The mode is that of the unconstrained parameters. The persistence and sd of a stochastic volatility, and the
    parameters of time-varying coefficients, stay at their start values. The attribute `log_density` is up to a
    constant.

    Args:
        model, data: As in `mf.fit`.
    """
    from mfdlm_jax.inference.starts.mode import find_mode

    with jax.enable_x64(True):
        prepared = setup.prepare(bind(model, data, announce=True), Settings(init="map"))
        bound, layout = prepared.bound, prepared.layout

        def estimate(guess: Any, problem: Any) -> tuple:
            params, *rest = find_mode(bound.model, layout, start_values(bound.model, problem, guess), problem)
            return sites.reported_values(bound.model, problem, params), *rest

        arguments = first_guesses(bound, "svd", 0, 1)[0], bound.problem
        program = compile_program(estimate, *arguments, identity=(prepared.identity, "mode"))
        values, log_density, gradient = program(*arguments)
    values = {name: np.array(value)[None, None] for name, value in values.items()}
    align(values, {}, layout, prepared.symmetry, bound.basis(coordinates.stored_grid(bound)))
    if not gradient < _MODE_GRADIENT:
        warnings.warn(
            f"The search for the mode stopped at a gradient of {gradient:.2g}: take it as rough.",
            ConvergenceWarning,
            stacklevel=2,
        )
    result = coordinates.to_dataset({name: value[0, 0] for name, value in values.items()}, layout, bound, {})
    return result.assign_attrs(log_density=float(log_density))
