"""A regression's columns at given times: the user's own, the calendar's, and the shapes of covariate curves."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from mfdlm_jax.blocks.frame import Covariates
from mfdlm_jax.data import terms
from mfdlm_jax.data.covariates import rows_at


class Design(NamedTuple):
    """`numbers` and each of `curves` are tables by time."""

    intercept: bool
    numbers: pd.DataFrame
    calendar: Sequence[str]
    curves: dict[str, pd.DataFrame]
    bends: Sequence[str]

    def shapes(self, curves: dict[str, np.ndarray], overall: np.ndarray) -> dict[str, np.ndarray]:
        found: dict[str, np.ndarray] = {}
        for (name, values), bend in zip(curves.items(), overall, strict=True):
            found |= terms.shape_terms(name, values, bend if name in self.bends else None)
        return found

    @property
    def shape_names(self) -> list[str]:
        empty = {name: table.to_numpy()[:0] for name, table in self.curves.items()}
        return list(self.shapes(empty, np.ones((len(empty), 2))))

    @property
    def names(self) -> list[str]:
        own = ["intercept"] * self.intercept + [str(name) for name in self.numbers.columns]
        return [*own, *terms.calendar_terms(pd.DatetimeIndex([]), self.calendar), *self.shape_names]

    def curves_at(self, time: pd.Index, observed: np.ndarray | None) -> dict[str, np.ndarray]:
        """Given the times at which anything is `observed`, gaps are filled: along tau, and at other times too."""
        found = {}
        for name, table in self.curves.items():
            if observed is not None and table.index.dtype.kind == time.dtype.kind:
                table = table.reindex(time)
                if table.isna().any(axis=None):
                    table = table.interpolate("index", axis=1, limit_direction="both")
                    table[~observed] = table.ffill().bfill()[~observed]
            found[name] = rows_at(
                table.rename(columns=lambda tau, name=name: f"{name} at tau = {tau:g}"), time
            )
        return found

    def at(
        self,
        time: pd.Index,
        observed: np.ndarray | None = None,
        grid: np.ndarray | None = None,
        like: Covariates | None = None,
    ) -> Covariates:
        """Derived columns are centred, on these times or as in `like`. With a `grid`, the curves are put on it."""
        curves = self.curves_at(time, observed)
        known = {} if like is None else like.centres or {}
        overall = known.get("overall", np.array([[x.mean(), x.std() or 1.0] for x in curves.values()]))
        derived = [
            *terms.calendar_terms(time, self.calendar).values(),
            *self.shapes(curves, overall).values(),
        ]
        columns = [np.ones((len(time), int(self.intercept)))]
        columns += [rows_at(self.numbers, time)] if self.numbers.shape[1] else []
        centres, standard = None, None
        if derived:
            centres = {"overall": overall, "columns": known.get("columns", _centres(np.transpose(derived)))}
            columns.append(np.transpose(derived) - centres["columns"])
        if centres and curves and grid is not None:
            points = (table.columns.to_numpy(float) for table in self.curves.values())
            hats = (np.array([np.interp(grid, tau, unit) for unit in np.eye(len(tau))]) for tau in points)
            on_grid = np.stack([x @ own for x, own in zip(curves.values(), hats, strict=True)], axis=1)
            centres["curve"] = known.get("curve", _centres(on_grid))
            centres["sd"] = known.get("sd", _root_mean_square(on_grid - centres["curve"], (0, 2)))
            standard = (on_grid - centres["curve"]) / centres["sd"][:, None]
        values = np.hstack(columns)
        return Covariates(
            values, _root_mean_square(values, 0) if like is None else like.size, standard, centres
        )


def _root_mean_square(values: np.ndarray, axis: int | tuple[int, ...]) -> np.ndarray:
    size = np.sqrt((values**2).mean(axis))
    return np.where(size > 0, size, 1.0)


def _centres(values: np.ndarray) -> np.ndarray:
    """Means over time, which leave exactly nothing of a constant."""
    return values[0] + (values - values[0]).mean(0)
