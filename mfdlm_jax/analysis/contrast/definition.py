"""The description of a contrast, which is computed while sampling or afterwards."""

from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Array, PRNGKeyArray

from mfdlm_jax.analysis.contrast.design import Design, design, settle_variation, sides
from mfdlm_jax.analysis.contrast.draws import Form, contrast_draws
from mfdlm_jax.blocks import checks
from mfdlm_jax.blocks.base import MEAN_CURVE, Params
from mfdlm_jax.data import Curves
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
        first, second: A label each, or a list of labels to pool.
        by: The column of `series_info` that holds them.
        variation: What the uncertainty includes. "none" is the paper's contrast, of these trials; "trials" is about
            new trials of these subjects; "subjects" is about new subjects, with their trials. "auto" is "subjects"
            with at least five of them, or four in two groups, and otherwise "trials".
        where: Use only trials with these labels, such as {"subject": "a"}.
        outcomes: The outcomes to contrast; all by default.
    """

    first: Any
    second: Any
    _: KW_ONLY
    by: str = "condition"
    variation: str = "auto"
    where: Mapping[str, Any] | None = None
    outcomes: Sequence[str] | str | None = None

    def __post_init__(self) -> None:
        checks.one_of(self.variation, "variation", ("auto", *_QUESTIONS))
        if not isinstance(self.where, Mapping | None):
            raise InputError(f"where must be a dict such as {{'subject': 'a'}}; got {self.where!r}.")

    def summary(self, bound: Bound) -> Summary:
        """What `mf.fit` computes from each draw."""
        plan, grid = make_plan(self, bound.data), stored_grid(bound)
        basis = bound.basis(grid)
        return Summary(
            lambda key, values: plan.draws(key, values, basis, 1),
            {"part": plan.parts, **plan.coords, "tau": grid},
            plan.attrs,
        )


class Plan(NamedTuple):
    """A contrast, settled for one data set."""

    design: Design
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
        return contrast_draws(key, *sites, values.get(MEAN_CURVE), basis, self.design, self.form, repeats)


def _named(labels: Any) -> str:
    return " or ".join(map(str, labels)) if isinstance(labels, list | tuple) else str(labels)


def make_plan(contrast: Contrast, data: Curves) -> Plan:
    """Check the contrast against the data."""
    names = data.outcomes if contrast.outcomes is None else data.select(outcomes=contrast.outcomes).outcomes
    places = [data.outcomes.index(name) for name in names]
    trials = sides(data, contrast.by, (contrast.first, contrast.second), contrast.where or {})
    layout = design(data, *trials, np.array(places))
    variation = settle_variation(layout, contrast.variation)
    probit = tuple(name in data.attrs.get("probit", ()) for name in names)
    among = "".join(f", {name} {_named(label)}" for name, label in (contrast.where or {}).items())
    attrs = {
        "contrast": f"{contrast.by} {_named(contrast.first)} less {_named(contrast.second)}{among}",
        "variation": variation,
        "question": _QUESTIONS[variation],
        "comparison": "between subjects" if layout.between else "within subjects",
        "n_trials": int(layout.trials.present.any((1, 2)).sum()),
        "n_subjects": int(layout.subjects.present.any((1, 2)).sum()),
    }
    attrs |= {
        name: data.attrs[name] for name in ("event_time", "time_unit") if data.attrs.get(name) is not None
    }
    coords = {"time": data.time.to_numpy(), "outcome": list(names)}
    return Plan(layout, Form(tuple(places), probit, variation), coords, attrs)
