"""Comparing numbers of factors, or any fits of the same data."""

import sys
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from mfdlm_jax.analysis.evidence.criteria import standard_error
from mfdlm_jax.api import fitting
from mfdlm_jax.api.result import Fit
from mfdlm_jax.blocks import checks
from mfdlm_jax.data import Curves
from mfdlm_jax.data.checks import same_data
from mfdlm_jax.data.components import factor_range
from mfdlm_jax.errors import InputError
from mfdlm_jax.model.mfdlm import MFDLM

CRITERIA = ("dic", "loo", "marginal_likelihood")


def compare(
    model: fitting.ModelSource | Mapping[Any, Fit] | Sequence[Fit],
    data: Curves | None = None,
    n_factors: Iterable[int] | None = None,
    *,
    criteria: str | Sequence[str] = CRITERIA,
    **sampling: Any,
) -> pd.DataFrame:
    """Fit a model with each of several numbers of factors, or take fits of the same data, and score them.

    Lower `dic` is better, and higher `elpd` and `log_marginal_likelihood`. A criterion that a model does not allow
    is left empty, and the list `attrs["notes"]` of the result says why.

    Args:
        model: A model with spline loadings, or a function of the data that returns one; or fits, as a list or by name.
        data: The curves, with a model.
        n_factors: The numbers to try. By default from the lower end of `factor_range` to the default number.
        criteria: Some of "dic", "loo" and "marginal_likelihood".
        sampling: Arguments of `mf.fit`.
    """
    criteria = [criteria] if isinstance(criteria, str) else list(criteria)
    for criterion in criteria or [""]:
        checks.one_of(criterion, "Each of criteria (--criteria)", CRITERIA)
    if fitting.is_chooser(model):
        model = fitting.model_for(model, data)  # type: ignore[arg-type]
    if isinstance(model, MFDLM):
        fits, label = _fitted(model, data, n_factors, sampling), "n_factors"
    elif data is None and n_factors is None and not sampling:
        fits, label = iter(_given(model).items()), "fit"
    else:
        raise InputError("Data and settings go with a model. Pass fits alone: mf.compare([first, second]).")
    rows, curves, notes = {}, {}, []
    for name, fit in fits:
        row: dict[str, Any] = {}
        for criterion in criteria:
            try:
                columns, curves_of_fit = _score(fit, criterion)
            except InputError as refusal:
                notes.append(str(refusal))
                continue
            row |= columns
            if curves_of_fit is not None:
                curves[name] = curves_of_fit
        rows[name] = row | {"converged": fit.converged}
    best = max(curves.values(), key=np.nansum, default=None)
    for name, own in curves.items():
        rows[name] |= {"elpd_diff": np.nansum(own - best), "elpd_diff_se": standard_error(own - best)}
    table = pd.DataFrame(list(rows.values()), pd.Index(list(rows), name=label))
    table = table[[column for column in _COLUMNS if column in table]]
    table.attrs["notes"] = list(dict.fromkeys(notes))
    return table


_COLUMNS = (
    *("dic", "dic_error", "elpd", "elpd_diff", "elpd_diff_se", "unreliable_curves"),
    *("log_marginal_likelihood", "marginal_error", "marginal_reliable", "converged"),
)


def _score(fit: Fit, criterion: str) -> tuple[dict[str, Any], Any]:
    """The columns of one criterion and, for "loo", each curve's share."""
    if criterion == "dic":
        dic = fit.dic()
        return {"dic": dic["dic"], "dic_error": dic["mc_error"]}, None
    if criterion == "loo":
        loo = fit.loo()
        columns = {name: loo[name].item() for name in ("elpd", "unreliable_curves")}
        return columns, loo["elpd_curve"].to_numpy()
    names = {"mc_error": "marginal_error", "reliable": "marginal_reliable"}
    return fit.marginal_likelihood().rename(names).to_dict(), None


def _given(fits: Any) -> dict[Any, Fit]:
    named = dict(fits if isinstance(fits, Mapping) else enumerate(fits if isinstance(fits, Sequence) else ()))
    if not named or not all(isinstance(fit, Fit) for fit in named.values()):
        raise InputError(
            "Give a model and data, mf.compare(model, data), or fits, mf.compare([first, second])."
        )
    first, *others = named
    for name in others:
        if not same_data(named[first].data, named[name].data):
            raise InputError(
                f"The fits {first!r} and {name!r} are of different data, so their criteria cannot be compared. "
                "Fit both to the same outcomes, times and units."
            )
        if named[first].transform.label != named[name].transform.label:
            raise InputError(
                f"The fits {first!r} and {name!r} have different transforms, and criteria are densities on the "
                "fitted scale. Compare them by mf.backtest, which scores in the data's units."
            )
    return named


def _fitted(model: MFDLM, data: Any, n_factors: Any, sampling: dict[str, Any]) -> Iterator[tuple[Any, Fit]]:
    """One fit at a time, so that only one is in memory. Every number is checked before the first."""
    loadings = model.loadings
    if not loadings.orthonormal:
        raise InputError(
            f"{type(loadings).__name__} has a fixed number of factors. Fit each model, and compare the fits."
        )
    if "checkpoint" in sampling:
        raise InputError("Several fits cannot share a checkpoint. Fit each model, and compare the fits.")
    if n_factors is None:
        most = int(MFDLM(loadings).with_factors(None).bind(data).model.loadings.n_factors or 1)
        least = max(min(factor_range(data)[0], most - 1), model.dynamics.fewest_factors)
        n_factors = range(least, max(least, most) + 1)
    counts = list(n_factors) if isinstance(n_factors, Iterable) else [n_factors]
    if not counts:
        raise InputError("n_factors is empty. Give the numbers to try, such as [2, 3, 4].")
    for count in counts:
        checks.whole(count, "Each of n_factors (--factors)", 1)
    models = {int(count): model.with_factors(int(count)) for count in counts}
    for each in models.values():
        each.bind(data)
    for place, (count, each) in enumerate(models.items(), 1):
        if sampling.get("progress", True):
            print(f"Fit {place} of {len(models)}: K = {count}", file=sys.stderr)
        yield count, fitting.fit(each, data, **sampling)
