"""The result of a backtest, and the comparisons that it allows."""

import textwrap
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from mfdlm_jax.analysis.forecast.scores import diebold_mariano
from mfdlm_jax.blocks import checks
from mfdlm_jax.data.calendar import show_time
from mfdlm_jax.errors import InputError

SCORES = ["squared_error", "crps", "coverage", "absolute_error"]
#: How many failed fits the printed result explains, and in how many characters each.
_MOST_VERDICTS, _VERDICT_WIDTH = 5, 320
_MOST_OUTCOMES = 12


@dataclass(frozen=True, eq=False, repr=False)
class Backtest:
    """What `mf.backtest` returns.

    Attributes:
        scores: A row for each origin, outcome, horizon and method, with the number of `cells` scored and their mean
            `squared_error` of the mean, `crps`, `coverage` and `absolute_error` of the median.
        refits: For each origin of a refit: whether it `converged`, its worst R-hat and ESS, its `verdict`, why it
            `stopped`, and the `seconds` that it took with compilation, which fits made together share equally.
        thirds: As `scores`, for each `third` of an outcome's points: 1 has the lowest tau, and 3 the highest.
        diagnostics: `fit.diagnostics()` of every refit, by origin and variable.
        forecasts: If they were kept, the model's `mean`, `median` and 95% interval for every cell.
        every: The steps between origins.
    """

    scores: pd.DataFrame
    refits: pd.DataFrame
    thirds: pd.DataFrame
    diagnostics: pd.DataFrame
    forecasts: pd.DataFrame | None = None
    every: int = 1

    def summary(self, by: str | Sequence[str] = ("outcome", "horizon")) -> pd.DataFrame:
        """RMSE, CRPS, the coverage of 95% intervals and the median's MAE of each method, over each group's cells."""
        keys = [by] if isinstance(by, str) else list(by)
        if not set(keys) <= {"origin", "outcome", "horizon", "third"}:
            raise InputError(f"by takes some of 'origin', 'outcome', 'horizon' and 'third'; got {by!r}.")
        table = self.thirds if "third" in keys else self.scores
        means = pooled(table, [*keys, "method"])[SCORES]
        means.insert(0, "rmse", np.sqrt(means.pop("squared_error")))
        origins = table.groupby([*keys, "method"], observed=True)["origin"].nunique()
        return means.assign(origins=origins, mae=means["absolute_error"]).drop(columns="absolute_error")

    def compare(self, method: str = "model", loss: str = "absolute_error") -> pd.DataFrame:
        """Diebold-Mariano tests of one method against each other one, at each horizon.

        The loss at an origin is the mean over all its cells. Returns the mean `difference`, which is negative where
        `method` is better, the `statistic`, and the two-sided `p_value`.

        Args:
            method: The method to test.
            loss: "absolute_error", "squared_error" or "crps".
        """
        checks.one_of(loss, "loss", ("absolute_error", "squared_error", "crps"))
        checks.one_of(method, "method", list(self.scores["method"].cat.categories))
        losses, rows = pooled(self.scores, ["horizon", "origin", "method"])[loss].unstack("method"), {}
        for horizon, table in losses.groupby("horizon"):
            for other in table.columns.drop(method):
                if len(differences := (table[method] - table[other]).dropna().to_numpy()):
                    rows[horizon, other] = (
                        differences.mean(),
                        *diebold_mariano(differences, -(-horizon // self.every)),
                    )
        index = pd.MultiIndex.from_tuples(list(rows), names=["horizon", "method"])
        return pd.DataFrame(list(rows.values()), index, ["difference", "statistic", "p_value"])

    def __repr__(self) -> str:
        many = self.scores["outcome"].nunique() > _MOST_OUTCOMES
        table = self.summary("horizon" if many else ("outcome", "horizon")).to_string(
            float_format="{:.4g}".format, formatters={"coverage": "{:.1%}".format}, na_rep="-"
        )
        if len(tests := self.compare().dropna()):
            table += "\n\nDiebold-Mariano: the model's absolute error less each method's\n"
            table += tests.to_string(float_format="{:.3g}".format)
        origins = self.scores["origin"]
        first, last = (show_time(origin) for origin in origins.iloc[[0, -1]])
        converged = f"{self.refits['converged'].sum()} of {len(self.refits)} fits converged"
        enough = ~self.refits["converged"] & (self.refits.get("stopped") == "forecasts")
        if enough.any():
            converged += (
                f", and {enough.sum()} stopped once their likelihood had (--draws auto waits for all)"
            )
        lines = [table, "", f"Origins from {first} to {last}; {converged}."]
        failed = self.refits.loc[~self.refits["converged"] & ~enough, "verdict"]
        for origin, verdict in failed.iloc[:_MOST_VERDICTS].items():
            lines.append(f"The fit up to {show_time(origin)}. {textwrap.shorten(verdict, _VERDICT_WIDTH)}")
        if len(failed) > _MOST_VERDICTS:
            others = ", ".join(map(show_time, failed.index[_MOST_VERDICTS:]))
            lines.append(f"Nor did the fits up to {others} converge; `refits` has their verdicts.")
        return "\n".join(lines)


def pooled(table: pd.DataFrame, keys: list[str], sort: bool = True) -> pd.DataFrame:
    """The number of cells in each group, and their mean scores."""
    weighted = table.assign(**{name: table[name] * table["cells"] for name in SCORES})
    totals = weighted.groupby(keys, observed=True, sort=sort)[["cells", *SCORES]].sum(min_count=1)
    return totals.assign(**{name: totals[name] / totals["cells"] for name in SCORES})
