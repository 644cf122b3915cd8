"""Whether the chains of a fit have converged, what can be trusted, and what to try, in words."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from mfdlm_jax.inference import convergence
from mfdlm_jax.inference.convergence import LIMITS, Limits, limits_for, shortfall
from mfdlm_jax.inference.diagnostics import FEWEST_DRAWS, rhat_and_ess
from mfdlm_jax.inference.settings import CAP, Settings

_MARGIN = 1.25
_MOST_NAMED = 4
#: Chains disagree above the first R-hat. Each has settled if, with its own mean and sd removed, it is below the second.
_DISAGREEING, _SETTLED = 1.2, 1.05
#: Chains shorter than this have had no time to settle anywhere.
_FEWEST_TO_SETTLE = 200


class Evidence(NamedTuple):
    """What a verdict rests on.

    Attributes:
        tables: The summaries of `convergence.watched`.
        label_free: Draws of quantities that do not change when the curves turn or change places, by name.
        unused: The numbers of the factors that the data do not need.
        shrunk: Whether the model already shrinks such factors.
        partly_linked: Whether it links some factors across outcomes, and not others.
    """

    posterior: xr.Dataset
    tables: dict[str, pd.DataFrame]
    settings: Settings
    label_free: dict[str, xr.DataArray]
    divergences: int = 0
    unused: tuple[int, ...] = ()
    shrunk: bool = False
    partly_linked: bool = False


def _listed(items: Iterable[object]) -> str:
    *others, last = map(str, items)
    return f"{', '.join(others)} and {last}" if others else last


def _factors(numbers: list[int]) -> str:
    return f"factor{'s' * (len(numbers) > 1)} {_listed(numbers)}"


def _figures(rhat: float, ess: float) -> str:
    """Rounded towards failing, so that a figure never seems to meet a limit that it misses."""
    return f"R-hat {np.ceil(1000 * rhat) / 1000:.3f}, ESS {np.floor(ess):.0f}"


def _aim(limits: Limits) -> str:
    return f"R-hat at most {limits.r_hat}, ESS at least {limits.ess_bulk}"


def _shortfalls(evidence: Evidence, name: str) -> pd.Series:
    table = evidence.tables[name]
    ratios = shortfall(table["r_hat"], table["ess_bulk"], limits_for(evidence.posterior[name]))
    return pd.Series(ratios, table.index)


def _by_factor(evidence: Evidence, name: str) -> pd.Series:
    """The shortfall of each factor in a variable; empty unless its last axis is the factors'."""
    if evidence.posterior[name].dims[-1] != "factor":
        return pd.Series(dtype=float)
    shortfalls = _shortfalls(evidence, name)
    numbers = shortfalls.index.str.extract(r"(\d+)\]$", expand=False).astype(int)
    return shortfalls.groupby(numbers).max()


def _by_limits(evidence: Evidence, table: pd.DataFrame) -> dict[Limits, pd.DataFrame]:
    groups = {
        limits: table.loc[[name for name in table.index if limits_for(evidence.posterior[name]) == limits]]
        for limits in LIMITS.values()
    }
    return {limits: rows for limits, rows in groups.items() if len(rows)}


def _passed(evidence: Evidence, table: pd.DataFrame) -> str:
    parts = []
    for limits, rows in _by_limits(evidence, table).items():
        names = (
            _listed(rows.index) if len(rows) <= _MOST_NAMED else f"{rows.index[0]} and {len(rows) - 1} more"
        )
        figures = _figures(rows["r_hat"].max(), rows["ess_bulk"].min())
        parts.append(f"{figures} for {names} (limits {limits.r_hat} and {limits.ess_bulk})")
    if not parts:
        return "every parameter is fixed, so the draws of the factors are independent."
    return f"at worst {'; '.join(parts)}."


def _missed(evidence: Evidence, failed: pd.DataFrame) -> str:
    parts = []
    for limits, rows in _by_limits(evidence, failed).items():
        names = [f"{name} ({_figures(row.r_hat, row.ess_bulk)})" for name, row in rows.iterrows()]
        if len(names) > _MOST_NAMED + 1:
            names[_MOST_NAMED:] = [f"{len(names) - _MOST_NAMED} more"]
        parts.append(f"{_listed(names)} need{'s' * (len(names) == 1)} {_aim(limits)}")
    return f"{'; '.join(parts)}."


def _why_stopped(settings: Settings) -> str:
    cap = f"{CAP * settings.thin // 2**settings.doublings:,} sweeps a chain"
    reasons = {
        "cap": f"Sampling stopped at the cap of {cap}.",
        "hopeless": f"Sampling stopped early: at this rate the cap of {cap} would not do.",
    }
    return reasons.get(settings.stopped, "")


def _settled_apart(variable: xr.DataArray) -> bool:
    """Whether, where the chains disagree most, each is steady around a level of its own."""
    draws = convergence.varying(variable)
    if draws.shape[0] == 1 or draws.shape[1] < _FEWEST_TO_SETTLE:
        return False
    draws = draws[:, :, [np.nan_to_num(rhat_and_ess(draws)[0]).argmax()]]
    if not np.ptp(draws, axis=1).all():
        return True
    standardised = (draws - draws.mean(1, keepdims=True)) / draws.std(1, keepdims=True)
    return bool(rhat_and_ess(standardised)[0][0] < _SETTLED)


def _draws_to_try(draws: int, ratio: float) -> int:
    """A round number that should do."""
    wanted = draws * (max(_MARGIN * ratio, 2.0) if np.isfinite(ratio) else 2.0)
    unit = 10 ** int(np.log10(wanted))
    return int(np.ceil(wanted / unit)) * unit


def _remedy(evidence: Evidence, failed: pd.DataFrame) -> str:
    """What to try, by the cause of the worst failure."""
    if evidence.settings.stopped == "forecasts":
        return 'This run did not wait for these: fit.extend("auto"), or --draws auto with --resume, does.'
    ratios = pd.Series({name: _shortfalls(evidence, name).max() for name in failed.index})
    by_factor = _by_factor(evidence, str(ratios.idxmax()))
    in_use = evidence.posterior.sizes.get("factor", 0) - len(evidence.unused)
    failing = list(by_factor.index[by_factor > 1])
    surplus = [number for number in failing if number in evidence.unused]
    # Curves that are not needed turn into the others, which then fail with them.
    if surplus and (by_factor.idxmax() in surplus or 2 * len(surplus) > len(failing)):
        shrinkage = "" if evidence.shrunk else ", or let mf.ShrunkLoadings or --auto shrink them"
        return (
            f"The chains mix badly in {_factors(surplus)}, which the data do not need: "
            f"use fewer factors (--factors {max(in_use, 1)}){shrinkage}."
        )
    if failed["r_hat"].max() > _DISAGREEING:
        variables = convergence.watched_variables(evidence.posterior)
        if _settled_apart(variables[str(failed["r_hat"].idxmax())]):
            linking = ", linking all factors" * evidence.partly_linked
            return (
                "The chains disagree and each has settled, so the posterior has several modes and more draws "
                f"will not help. Fewer factors{linking} or tighter priors often leave one."
            )
        if evidence.settings.stopped:
            return (
                "The chains disagree and still wander: the data say little about these. Try a simpler model."
            )
        return (
            "The chains disagree and are still moving: lengthen the warm-up (--warmup), or use --draws auto."
        )
    wanted = _draws_to_try(evidence.posterior.sizes["draw"], ratios.max())
    automatic = "" if evidence.settings.stopped else ", or --draws auto"
    return (
        f"Mixing is slow. Try {wanted} draws a chain in all{automatic}: "
        "fit.extend, or --draws with --resume, keeps those so far."
    )


def _on_fitted_curves(evidence: Evidence, table: pd.DataFrame) -> str:
    """Judged by what does not depend on how the curves are turned or numbered."""
    noise = table.loc[[name for name in table.index if name.startswith("noise_")]]
    # A run for forecasts alone is held to the limits at which it stops.
    asked = LIMITS["leniently"] if evidence.settings.for_forecasts else None
    rows = [
        (name, row.r_hat, row.ess_bulk, asked or limits_for(evidence.posterior[name]))
        for name, row in noise.iterrows()
    ]
    for name, variable in evidence.label_free.items():
        if (draws := convergence.varying(variable)).size:
            rhat, ess = rhat_and_ess(draws)
            rows.append((name, rhat.max(), ess.min(), LIMITS["leniently"]))
    if not rows:
        return ""
    name, rhat, ess, limits = max(rows, key=lambda row: float(shortfall(*row[1:])))
    figures = f"{_figures(rhat, ess)} for {name} (limits {limits.r_hat} and {limits.ess_bulk})"
    if shortfall(rhat, ess, limits) <= 1:
        return f"Fitted curves and forecasts can be trusted to have converged: at worst {figures}."
    return f"Fitted curves and forecasts cannot be trusted yet: {figures}."


def _on_loadings(evidence: Evidence) -> str:
    if "loadings" not in evidence.tables:
        return ""
    shortfalls = _by_factor(evidence, "loadings")
    failing = list(shortfalls.index[shortfalls > 1])
    if not failing:
        return "Single loading curves can be trusted."
    if len(failing) == len(shortfalls):
        return "No single loading curve can be trusted yet."
    return f"Single loading curves can be trusted, except for {_factors(failing)}."


def verdict(evidence: Evidence) -> list[str]:
    """A line on convergence with any remedy, and then lines on what can be trusted."""
    draws = evidence.posterior.sizes["draw"]
    table = convergence.worst(evidence.tables, evidence.posterior)
    failed = table[~table["ok"].astype(bool)]
    diverged = (
        f"{evidence.divergences} NUTS transitions diverged, so the draws may be biased; compare with method gibbs."
    ) * bool(evidence.divergences)
    if draws < FEWEST_DRAWS:
        count = f"{draws} draw{'s' * (draws != 1)}"
        first = [f"Convergence cannot be judged from {count} a chain. Take more draws (--draws).", diverged]
    elif len(failed):
        stopped = _why_stopped(evidence.settings)
        first = ["Not converged:", _missed(evidence, failed), stopped, _remedy(evidence, failed), diverged]
    elif diverged:
        first = ["Not converged:", diverged]
    else:
        first = ["Converged:", _passed(evidence, table)]
    lines = [" ".join(filter(None, first))]
    judged = draws >= FEWEST_DRAWS and not diverged
    if judged:
        lines.append(_on_fitted_curves(evidence, table))
    if evidence.settings.method == "paper":
        lines.append(
            "The paper's sweep cannot turn the curves inside their span: its results depend on the start "
            "and its intervals are too narrow, whatever these figures say. Use method gibbs for inference."
        )
    elif judged:
        lines.append(_on_loadings(evidence))
    return [line for line in lines if line]
