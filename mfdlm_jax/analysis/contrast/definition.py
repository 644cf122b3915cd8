"""The description of a contrast, which is computed while sampling or afterwards."""

from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Array, PRNGKeyArray

from mfdlm_jax.analysis.contrast.averages import Averages, Ranges, averages
from mfdlm_jax.analysis.contrast.design import Design, design, settle_variation, sides
from mfdlm_jax.analysis.contrast.draws import Form, contrast_draws
from mfdlm_jax.blocks import checks
from mfdlm_jax.blocks.base import MEAN_CURVE, Params
from mfdlm_jax.data import Curves
from mfdlm_jax.data.signals.checks import interval
from mfdlm_jax.errors import InputError
from mfdlm_jax.inference.driver.tracking import Summary
from mfdlm_jax.model.composition import Bound
from mfdlm_jax.model.coordinates import stored_grid

_QUESTIONS = {
    "none": "How do these trials differ?",
    "trials": "How would new trials of these subjects differ on average?",
    "subjects": "How would new subjects differ on average?",
}


@dataclass(frozen=True)
class Contrast:
    """The curves of trials labelled `first` less those labelled `second`, averaged within and then across subjects.

    Pass it to `fit.contrast`, or to `mf.fit(track={name: contrast})`. If no subject has both labels, groups of
    subjects are compared. Subjects are the label "subject" of the series, and trials whose "use" is False are left
    out. Probit coherences are contrasted as squared coherences.

    Args:
        first, second: A label each, a list of labels to pool, or MNE's tags. With a baseline, `second` may be left
            out, and then `first` too for all trials.
        by: The column of `series_info` that holds them.
        variation: What the uncertainty includes. "none" is the paper's contrast, of these trials; "trials" is about
            new trials of these subjects; "subjects" is about new subjects, with their trials. "auto" is "subjects"
            with at least five of them, or four in two groups, and otherwise "trials".
        where: Use only trials with these labels, such as {"subject": "a"}.
        outcomes: The outcomes to contrast; all by default.
        baseline: Seconds (from, to). Each trial's average over the bins inside them is taken off it.
        bands, windows: Ranges by name, such as {"alpha": (8, 12)}, of frequencies and of the bins' middles to average
            over. The result then has the axes `band` and `window` in place of `tau` and `time`.
    """

    first: Any = None
    second: Any = None
    _: KW_ONLY
    by: str = "condition"
    variation: str = "auto"
    where: Mapping[str, Any] | None = None
    outcomes: Sequence[str] | str | None = None
    baseline: tuple[float | None, float | None] | None = None
    bands: Ranges | None = None
    windows: Ranges | None = None

    def __post_init__(self) -> None:
        if self.baseline is None if self.second is None else self.first is None:
            raise InputError("A contrast needs two labels, or a baseline period (--baseline FROM TO).")
        checks.one_of(self.variation, "variation", ("auto", *_QUESTIONS))
        if not isinstance(self.where, Mapping | None):
            raise InputError(f"where must be a dict such as {{'subject': 'a'}}; got {self.where!r}.")

    def summary(self, bound: Bound) -> Summary:
        """What `mf.fit` computes from each draw."""
        grid = stored_grid(bound)
        plan, basis = make_plan(self, bound.data, grid), bound.basis(grid)
        return Summary(
            lambda key, values: plan.draws(key, values, basis, 1),
            {"part": plan.parts, **plan.coords},
            plan.attrs,
        )


class Plan(NamedTuple):
    """A contrast, settled for one data set."""

    design: Design
    averages: Averages
    form: Form
    coords: dict[str, Any]
    attrs: dict[str, Any]

    @property
    def parts(self) -> list[str]:
        """The variation that each of the results of a draw includes."""
        return list(dict.fromkeys(["none", self.form.variation]))

    def draws(self, key: PRNGKeyArray, values: Params, basis: np.ndarray, repeats: int) -> Array:
        """See `contrast_draws`."""
        sites = values["loading_coefficients"], values["factors"]
        return contrast_draws(
            key, *sites, values.get(MEAN_CURVE), basis, self.design, self.averages, self.form, repeats
        )


def _named(labels: Any) -> str:
    return " or ".join(map(str, labels)) if isinstance(labels, list | tuple) else str(labels)


def _described(contrast: Contrast) -> str:
    text = "all trials" if contrast.first is None else f"{contrast.by} {_named(contrast.first)}"
    text += "" if contrast.second is None else f" less {_named(contrast.second)}"
    if contrast.baseline is not None:
        text += ", against the baseline from {:g} to {:g}".format(*interval(contrast.baseline, "baseline"))
    return text + "".join(f", {name} {_named(label)}" for name, label in (contrast.where or {}).items())


def make_plan(contrast: Contrast, data: Curves, grid: np.ndarray) -> Plan:
    """Check the contrast against the data."""
    names = data.outcomes if contrast.outcomes is None else data.select(outcomes=contrast.outcomes).outcomes
    places = [data.outcomes.index(name) for name in names]
    trials = sides(data, contrast.by, (contrast.first, contrast.second), contrast.where or {})
    seen = np.stack([~np.isnan(data.values[at][trials[0] | trials[1]]).all(-1) for at in places], axis=-1)
    reduced = averages(data, seen, grid, contrast.baseline, contrast.windows, contrast.bands)
    layout = design(data, *trials, reduced.present)
    variation = settle_variation(layout, contrast.variation)
    probit = tuple(name in data.attrs.get("probit", ()) for name in names)
    attrs = {
        "contrast": _described(contrast),
        "variation": variation,
        "question": _QUESTIONS[variation],
        "comparison": "between subjects" if layout.between else "within subjects",
        "n_trials": int(layout.trials.present.any((1, 2)).sum()),
        "n_subjects": int(layout.subjects.present.any((1, 2)).sum()),
    }
    attrs |= {
        name: data.attrs[name] for name in ("event_time", "time_unit") if data.attrs.get(name) is not None
    }
    times = {"time": data.time.to_numpy()} if contrast.windows is None else {"window": list(contrast.windows)}
    points = {"tau": grid} if contrast.bands is None else {"band": list(contrast.bands)}
    coords = {**times, "outcome": list(names), **points}
    return Plan(layout, reduced, Form(tuple(places), probit, variation), coords, attrs)
