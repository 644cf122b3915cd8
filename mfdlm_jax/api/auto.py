"""A model chosen from the data."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from mfdlm_jax.blocks import checks
from mfdlm_jax.blocks.dynamics.base import Dynamics
from mfdlm_jax.blocks.dynamics.common_trend import CommonTrend
from mfdlm_jax.blocks.dynamics.lagged_var import LaggedVAR
from mfdlm_jax.blocks.dynamics.named import NAMES, named_dynamics
from mfdlm_jax.blocks.dynamics.shared_factors import SharedFactors
from mfdlm_jax.blocks.dynamics.trends import Drift, LocalSlope
from mfdlm_jax.blocks.loadings.shrunk import ShrunkLoadings
from mfdlm_jax.blocks.mean import MeanCurve, points_repeat
from mfdlm_jax.blocks.noise.base import Noise
from mfdlm_jax.blocks.noise.composed import ComposedNoise
from mfdlm_jax.blocks.noise.gaussian import GaussianNoise
from mfdlm_jax.blocks.regression import Regression
from mfdlm_jax.blocks.volatility.wishart import Wishart
from mfdlm_jax.data import Curves
from mfdlm_jax.data.beside import EXPOSURES, WEIGHTS, cells_of
from mfdlm_jax.data.carry_over import CarrySetting, weights_of
from mfdlm_jax.data.terms import relative_to_usual
from mfdlm_jax.data.transforms import Transform
from mfdlm_jax.inference.selection import spread
from mfdlm_jax.inference.selection.ages import like_death_rates
from mfdlm_jax.inference.selection.carry_over import choose_carry_over
from mfdlm_jax.inference.selection.cohort import choose_cohort
from mfdlm_jax.inference.selection.completion import is_sparse
from mfdlm_jax.inference.selection.dynamics import Choice, choose_dynamics
from mfdlm_jax.inference.selection.effects import choose_effects
from mfdlm_jax.inference.selection.factors import count_for_var, count_for_walks, principal_components
from mfdlm_jax.inference.selection.fading import choose_fading
from mfdlm_jax.inference.selection.moving_mean import choose_moving_mean
from mfdlm_jax.inference.selection.persistence import choose_persistence
from mfdlm_jax.inference.selection.repeats import Repeats, find_repeats
from mfdlm_jax.inference.selection.sharing import find_sharing
from mfdlm_jax.inference.selection.stretch import choose_stretch
from mfdlm_jax.inference.selection.transform import FOR_SPIKES, choose_transform
from mfdlm_jax.inference.selection.volatility import choose_volatility, why_unsteady
from mfdlm_jax.model.mfdlm import MFDLM
from mfdlm_jax.model.problem import usable
from mfdlm_jax.model.source import as_python
from mfdlm_jax.runtime.threads import single_threaded_lapack

#: A common trend costs the square of the outcomes, so more than this many are left unlinked.
_MOST_LINKED = 16
#: A VAR that ignores a correlation of its innovations above this has several modes.
_CLOSELY_RELATED = 0.7


def _regression(
    data: Curves, covariates: Any, calendar: Sequence[str] | None
) -> tuple[Regression | None, str]:
    """The user's plain covariates, with the curves and calendar effects that help; and the reason."""
    given = Regression(covariates, calendar=calendar or None)
    columns = given.checked_columns
    observed = np.any([~np.isnan(values).all((0, 2)) for values in data.values], axis=0)
    known = columns._replace(curves={}).at(data.time).values
    plain = columns.curves_at(data.time, observed)
    positive = {name: relative_to_usual(columns.curves[name]) for name in plain if plain[name].min() >= 0}
    relative = columns._replace(curves=positive).curves_at(data.time, observed)
    found = choose_effects(data, plain, relative, known, calendar is None)
    curves = None if len(found.curves) == len(columns.curves) else found.curves
    chosen = replace(
        given,
        calendar=given.calendar or found.calendar or None,
        curves=curves,
        bends=found.bends or None,
        relative=found.relative or None,
    )
    reason = "; ".join(
        ["as asked"] * (known.shape[1] > 1 or not found.reason) + [found.reason] * bool(found.reason)
    )
    return chosen.without_intercept() if len(chosen.names) > 1 else None, reason


def _dynamics(
    choice: Choice,
    smooth: bool,
    data: Curves,
    name: str | None,
    volatility: bool | None,
    linked: int | None,
    unsteady: str | None,
    shared: bool,
) -> tuple[Dynamics, list[str]]:
    """The block for the validated choice, with its volatility and its links; and the reasons."""
    reasons = [choice.reason]
    settings: dict[str, Any] = {}
    alone = len(data.outcomes) == 1 and not shared
    link = spread.reference_outcome(choice.innovations) if len(data.outcomes) <= _MOST_LINKED else None
    # A VAR's innovations may go together or have a volatility, but not both.
    var = NAMES[name or choice.name] is LaggedVAR and linked is None
    if var and volatility is None and link is not None and link[1] > _CLOSELY_RELATED:
        volatility = False
    changing, why = choose_volatility(choice, volatility, smooth and alone, unsteady)
    if changing:
        settings["volatility"] = changing
        reasons.append(why)
    if choice.name == "trend":
        # Smooth noise ends up in the factors, where a local slope would extrapolate it.
        noisy = smooth and not choice.turns
        momentum = noisy and not shared
        fading, why = choose_fading(data)
        drift = Drift(fading=fading, momentum=momentum)
        settings["trend"] = drift if changing or noisy else LocalSlope(fading=fading)
        reasons += [why] * bool(why)
        reasons += [
            "the noise is smooth, so the factors hold some, which their next step takes back"
        ] * momentum
    wishart = var and link is not None and not changing
    common_trend = not var and name is None and (link is not None or linked is not None)
    if link is not None and (wishart or common_trend):
        reasons.append(f"the outcomes' innovations have a correlation of {link[1]:.2f}, so they are linked")
    if wishart:
        settings["volatility"] = Wishart()
    if not common_trend:
        return named_dynamics(name or choice.name, choice.lags, linked, **settings), reasons
    settings |= {"linked": linked, "reference": data.outcomes[link[0]] if link else 0}
    if choice.name == "trend":
        return CommonTrend(**settings), reasons
    return CommonTrend(**settings, **{"mean": True} if choice.returns else {"ar": 1.0}), reasons


def _noise(
    data: Curves,
    residuals: list[np.ndarray],
    n_factors: int,
    repeats: Repeats,
    *,
    smooth: bool,
    wanders: bool,
    dynamics: str | None,
) -> tuple[Noise, str]:
    """The block for what the components leave, and the reason. With no `dynamics`, a persistence is always learnt."""
    if is_sparse(data) and EXPOSURES not in data.beside:
        return GaussianNoise(), "a few points of each curve say too little of the noise to model more"
    if WEIGHTS in data.beside:
        weights = cells_of(data.beside[WEIGHTS], data)
        residuals = [own * np.sqrt(w / np.nanmedian(w)) for own, w in zip(residuals, weights, strict=True)]
    found: dict[str, str] = {}
    given: dict[str, Any] = {}
    if points_repeat(data):
        if EXPOSURES in data.beside:
            # Poisson noise hides the rest from a quick look.
            found["along_tau"] = "the overdispersion of counts may vary along tau"
        else:
            found = spread.noise_properties(residuals, data, n_factors, smooth)
            if dynamics and (lasting := choose_persistence(data, n_factors, dynamics)):
                given["persistent"], found["persistent"] = lasting
        if wanders:
            # The components took the most persistent part of these very data, so the residuals understate it.
            found.setdefault("persistent", "what a few curves leave of wandering data tends to persist")
    dropped = [found.pop(name) for name in repeats.ruled_out if name in found]
    why = "; ".join([*found.values()] + [repeats.reason] * bool(dropped))
    if not found:
        return GaussianNoise(), why or "the residuals look like independent normal errors"
    return ComposedNoise(**dict.fromkeys(found, True) | given), why


@single_threaded_lapack()
def auto(
    data: Curves,
    *,
    n_factors: int | None = None,
    knots: Any = None,
    dynamics: str | None = None,
    lags: Sequence[int] | None = None,
    volatility: bool | None = None,
    linked: int | None = None,
    transform: str | None = None,
    carry_over: CarrySetting = None,
    cohort: bool | None = None,
    covariates: Any = None,
    calendar: Sequence[str] | None = None,
    priors: str = "default",
    quiet: bool = False,
) -> MFDLM:
    """Choose a model from the data, and print it as Python with a reason for each part. What you give holds.

    `mf.fit` samples such a model until it has converged. docs/auto.md has the rules.

    Args:
        data: The curves that will be fitted, and no later ones.
        n_factors, knots: As in `ShrunkLoadings`.
        dynamics: "random-walk", "trend", "ar", "var", "lagged-var", "wandering-var", "common-trend",
            "regime-switching" or "shared-factors".
        lags: The lags of a `LaggedVAR`, which they imply.
        volatility: Whether the factors have stochastic volatility.
        linked: How many factors have a slope on a common trend.
        transform, carry_over, cohort, priors: As in `MFDLM`. `carry_over=0` asks for none.
        covariates, calendar: As in `Regression`. Curves that do not help are left out; `calendar=()` asks for none.
        quiet: Do not print. The text stays in the model's `reasons`.

    >>> chosen = mf.auto(data, n_factors=2)
    model = mf.MFDLM(
        # Loadings: as asked...
    """
    data = usable(data)
    MFDLM(
        ShrunkLoadings(n_factors), transform=transform, carry_over=carry_over, priors=priors
    ).loadings.check_points(data)
    dynamics = "lagged-var" if lags is not None and dynamics is None else dynamics
    if dynamics is not None:
        checks.one_of(dynamics, "dynamics (--dynamics)", NAMES)
    reasons = dict.fromkeys(("transform", "carry_over", "cohort", "regression", "priors"), "as asked")
    if transform is None:
        transform, reasons["transform"] = choose_transform(data)
    scaled = Transform.of(transform, data).apply(data)
    repeats = find_repeats(scaled)
    mortal, on_grid, sparse = like_death_rates(scaled), points_repeat(scaled), is_sparse(scaled)
    moving: CarrySetting = None
    if carry_over is None and dynamics is None and linked is None and not (cohort or mortal):
        # Where a point is seldom seen, the shape that is carried to it would be little but its own last value.
        carries = on_grid and not sparse
        if carries:
            carry_over, reasons["carry_over"] = choose_carry_over(scaled)
        if carry_over is None:
            moving, reasons["carry_over"] = choose_moving_mean(scaled)
            carry_over = moving if carries else None
    carry_over = carry_over if weights_of(carry_over) else None
    if cohort is None and not carry_over and transform != "running" and not sparse:
        cohort, reasons["cohort"] = choose_cohort(scaled)
    data = Transform.of(transform, data, carry_over, cohort).apply(data)
    regression, reasons["regression"] = _regression(data, covariates, calendar)
    design = MFDLM(regression=regression).covariates(data).values

    shared = dynamics == "shared-factors"
    sharing = find_sharing(data, shared) if shared or (dynamics is None and linked is None) else None
    # Shared factors are chosen as for one outcome that stands for all.
    leading, kind = (data, dynamics) if sharing is None else (sharing.pooled, None)
    scores, residuals, reasons["loadings"], level = principal_components(
        leading, n_factors, design, spare=not (sharing or EXPOSURES in data.beside)
    )
    daily = str(data._steps) == "daily"
    # On sparse curves a VAR wins by averaging out the errors of filling them in, and its fit mixes slowly.
    coupled = sharing is None and (kind is not None or not sparse)
    choice = choose_dynamics(
        scores, kind, coupled=coupled, daily=daily, returning=bool(carry_over), level=level
    )
    if mortal and kind is None and not carry_over and choice.name != "trend":
        reason = "the curves look like log death rates, whose trend may pause but seldom ends"
        choice = choose_dynamics(scores, "trend")._replace(reason=reason)
    choice = choice if lags is None else choice._replace(lags=tuple(lags))
    if sharing is not None:
        residuals = principal_components(data, scores.shape[3], design).residuals
    smooth = not sparse and any(map(spread.is_smooth, residuals))
    free = n_factors is None and sharing is None and EXPOSURES not in data.beside
    if free and choice.walks and (count := count_for_walks(data, scores)) < scores.shape[3]:
        scores, residuals, *_ = principal_components(data, count, design)
        reasons["loadings"] = "further components do not last, and as walks they would carry noise on"
    if free and choice.lags and (count := count_for_var(data)) < scores.shape[3]:
        scores, residuals, *_ = principal_components(data, count, design)
        reasons["loadings"] = "further factors would only slow a VAR of several outcomes"
    unsteady = why_unsteady(
        choice,
        len(data.time),
        smooth=smooth,
        spikes=transform in FOR_SPIKES,
        carries=bool(carry_over),
        moving_mean=bool(moving) and len(data.outcomes) == 1,
    )
    steady = volatility is None and "volatility" in repeats.ruled_out
    volatility = False if steady else volatility
    block, why = _dynamics(choice, smooth, leading, kind, volatility, linked, unsteady, sharing is not None)
    why += [repeats.reason] * steady
    if sharing is not None:
        transient = smooth and EXPOSURES not in data.beside
        block = SharedFactors(block, sharing.groups, transient=transient)
        why = [sharing.reason, *why] + ["the noise is smooth, so the factors hold some of it"] * transient
    reasons["dynamics"] = "; ".join(why)
    reasons["mean"] = "the factors need then describe only departures from it"
    noise, reasons["noise"] = _noise(
        data,
        residuals,
        scores.shape[3],
        repeats,
        smooth=smooth,
        # With shared factors, each outcome's own departures from counts persist already.
        wanders=bool(choice.walks or carry_over) and not (sharing and EXPOSURES in data.beside),
        # Unless they were smoothed, death rates have sampling noise, whatever else they leave.
        dynamics=None if sharing or (mortal and not smooth) else choice.name,
    )

    stretch, crowded = choose_stretch(data)
    reasons["loadings"] = "; ".join(filter(None, [reasons["loadings"], crowded]))
    loadings = ShrunkLoadings(
        max(n_factors or scores.shape[3], linked or 1), placement="curvature", stretch=stretch
    )
    model = MFDLM(
        loadings if knots is None else replace(loadings, knots=knots),
        block,
        noise,
        regression,
        mean=MeanCurve() if on_grid else None,
        transform=transform,
        carry_over=carry_over,
        cohort=cohort or None,
        priors=priors,
    )
    unused = (
        f"# Covariates: {reasons['regression']}.\n" if regression is None and covariates is not None else ""
    )
    model = replace(model, reasons=unused + as_python(model, reasons))
    if not quiet:
        print(model.reasons)
    return model
