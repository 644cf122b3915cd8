"""The arithmetic and the calibration of contrasts, on known surfaces in place of a fit's."""

import jax
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from scipy import ndimage, stats

import mfdlm_jax as mf
from mfdlm_jax.analysis.contrast import definition
from mfdlm_jax.analysis.contrast.summary import summarise

pytestmark = pytest.mark.usefixtures("x64")


def curves(surfaces, probit=(), **labels):
    """Curves from (trial, time, outcome, point)."""
    values = {"yz"[at]: surfaces[:, :, at] for at in range(surfaces.shape[2])}
    return mf.Curves.from_arrays(
        values, np.arange(surfaces.shape[3]), series_info=labels, attrs={"probit": probit}
    )


def make_plan(contrast, data):
    return definition.make_plan(contrast, data, data.grid)


def draws(plan, surfaces, repeats=1, seed=0):
    identity = np.eye(surfaces.shape[3])
    values = {"loading_coefficients": identity[None], "factors": surfaces}
    return np.asarray(plan.draws(jax.random.key(seed), values, identity, repeats))


def crossed(n_subjects, first, second):
    return {
        "subject": np.repeat(np.arange(n_subjects), first + second),
        "condition": np.tile(["a"] * first + ["b"] * second, n_subjects),
    }


def nested(first, second, n_trials):
    return {
        "subject": np.repeat(np.arange(first + second), n_trials),
        "condition": np.repeat(["a"] * first + ["b"] * second, n_trials),
    }


def test_the_papers_formula_with_a_mask_missing_bins_and_a_subject_that_lacks_a_condition():
    random = np.random.default_rng(0)
    surfaces = random.normal(size=(40, 3, 2, 4))
    labels = pd.DataFrame(
        {"subject": random.integers(3, size=40), "condition": random.choice(list("abc"), 40), "use": True}
    )
    labels.loc[:3, "use"] = False
    labels.loc[39] = 9, "a", True
    observed = surfaces.copy()
    observed[4:12, 2], observed[12:15, :, 1] = np.nan, np.nan
    observed[(labels.subject == 0) & (labels.condition == "b"), 0] = np.nan
    with pytest.warns(mf.DataWarning, match=r"leaves out subjects .*\[9\]"):
        plan = make_plan(mf.Contrast("a", "b", variation="none"), curves(observed, ["z"], **labels))
    observed[:, :, 1] = stats.norm.cdf(observed[:, :, 1])
    means = (
        pd.DataFrame(observed.reshape(40, -1))[labels.use].groupby([labels.condition, labels.subject]).mean()
    )
    assert_allclose(draws(plan, surfaces).ravel(), (means.loc["a"] - means.loc["b"]).mean())


def test_groups_weigh_subjects_equally_and_a_bin_without_one_side_is_missing():
    surfaces = np.array([1.0, 1, 1, 5, 0, 2, 7])[:, None, None, None] * np.ones((2, 1, 2))
    observed = surfaces.copy()
    observed[4:, 1] = np.nan
    data = curves(observed, subject=list("pppqrrs"), dose=[10.0] * 4 + [0.0] * 3)
    plan = make_plan(mf.Contrast("10", 0, by="dose", variation="none"), data)
    assert_allclose(draws(plan, surfaces)[0, :, 0, 0], [3 - 4, np.nan])
    assert plan.attrs["comparison"] == "between subjects"


@pytest.mark.parametrize("kind", ["trials", "paired", "groups"])
def test_errors_have_the_t_distribution_of_the_classical_test(kind):
    labels = {"trials": crossed(1, 6, 18), "paired": crossed(12, 1, 1), "groups": nested(8, 16, 1)}[kind]
    first = labels["condition"] == "a"
    surfaces = (
        np.random.default_rng(1).normal(size=(24, 2, 1, 2)) * np.where(first, 2, 1)[:, None, None, None]
    )
    a, b = surfaces[first, 0, 0, 0], surfaces[~first, 0, 0, 0]
    test = stats.ttest_rel(a, b) if kind == "paired" else stats.ttest_ind(a, b, equal_var=False)
    result = draws(make_plan(mf.Contrast("a", "b"), curves(surfaces, **labels)), surfaces, 5000)[:, 0, 0, 0]
    assert result[0] == pytest.approx(a.mean() - b.mean())
    assert stats.kstest((result[1:] / result[0] - 1) * test.statistic, stats.t(test.df - 1).cdf).pvalue > 0.01


def misses(labels, variation, subject_sd, count, shape=(6, 1, 12)):
    """In how many of `count` experiments without an effect the simultaneous band leaves out zero."""
    random, found = np.random.default_rng(2), 0
    cell = 2 * labels["subject"] + (labels["condition"] == "a")

    def fields(size):
        return ndimage.gaussian_filter(random.normal(size=(size, *shape)), (0, 0.5, 0, 1))

    plan = make_plan(mf.Contrast("a", "b", variation=variation), curves(fields(len(cell)), **labels))
    for seed in range(count):
        surfaces = np.exp(fields(len(cell))) + subject_sd * fields(cell.max() + 1)[cell]
        values = draws(plan, surfaces, 500, seed)[None, None]
        result = summarise(
            xr.DataArray(values, dims=("chain", "draw", "part", "time", "outcome", "tau")), 0.95
        )
        found += (result.simultaneous_lower.data > 0).any() or (result.simultaneous_upper.data < 0).any()
    return found


@pytest.mark.parametrize(
    "labels, variation, subject_sd",
    [(crossed(2, 8, 8), "trials", 0), (crossed(8, 2, 2), "subjects", 2), (nested(6, 10, 2), "subjects", 2)],
)
def test_the_simultaneous_band_holds_under_dependent_skewed_errors(labels, variation, subject_sd):
    assert misses(labels, variation, subject_sd, 150) <= stats.binom.ppf(0.99, 150, 0.05)


def test_a_band_for_trials_does_not_speak_for_new_subjects():
    assert misses(crossed(2, 8, 8), "trials", 2, 10) == 10


@pytest.mark.parametrize(
    "labels, expected",
    [(crossed(2, 5, 5), "trials"), (crossed(5, 2, 2), "subjects"), (nested(3, 3, 4), "subjects")],
)
def test_subjects_count_as_replicates_where_there_are_enough(labels, expected):
    data = curves(np.ones((len(labels["subject"]), 2, 1, 2)), **labels)
    assert make_plan(mf.Contrast("a", "b"), data).attrs["variation"] == expected


@pytest.mark.parametrize(
    "change, message",
    [
        ({"first": "A"}, r"No trial has condition 'A'. Choose from \['a', 'b'\]"),
        ({"second": ["a", "b"]}, "share trials"),
        ({"by": "group"}, "no label 'group'"),
        ({"where": {"condition": "a"}}, "leaves no trial with condition 'b'"),
        ({"where": "subject=0"}, "must be a dict"),
        ({"outcomes": "w"}, "no outcome 'w'"),
        ({"variation": "subjects"}, "with 2 of them: it takes 3"),
        ({"variation": "trials"}, "Too few trials"),
        ({"variation": "all"}, "must be one of"),
    ],
)
def test_a_contrast_that_cannot_be_made_says_why(change, message):
    data = curves(np.ones((4, 2, 1, 2)), **crossed(2, 1, 1))
    with pytest.raises(mf.InputError, match=message):
        make_plan(mf.Contrast(**{"first": "a", "second": "b"} | change), data)


def test_a_baseline_bands_and_windows_give_the_t_interval_of_the_trials_own_averages():
    surfaces = np.random.default_rng(0).normal(size=(30, 6, 1, 5)).cumsum(1).cumsum(3)
    observed = surfaces.copy()
    observed[0, :2], observed[1, 0], observed[2, 4] = np.nan, np.nan, np.nan
    wanted = mf.Contrast(baseline=(0, 1), bands={"low": (0, 2)}, windows={"late": (3, 5)})
    result = draws(make_plan(wanted, curves(observed, subject=[0] * 30)), surfaces, 20_000)[:, 0, 0, 0]
    change = np.nanmean(observed[1:, 3:, :, :3], (1, 2, 3)) - np.nanmean(observed[1:, :2, :, :3], (1, 2, 3))
    assert_allclose(result[0], change.mean())
    interval = stats.ttest_1samp(change, 0).confidence_interval()
    assert_allclose(np.quantile(result[1:], [0.025, 0.975]), interval, atol=0.08 * stats.sem(change))


def test_labels_are_matched_by_their_tags_unless_one_is_the_whole_name():
    surfaces = np.arange(4.0)[:, None, None, None] * np.ones((2, 1, 2))
    data = curves(surfaces, condition=["left/loud", "quiet/left", "right/loud", "loud"])
    for first, second, expected in [("left", "right", -1.5), ("loud", "left/quiet", 2)]:
        assert (
            draws(make_plan(mf.Contrast(first, second, variation="none"), data), surfaces).mean() == expected
        )


@pytest.mark.parametrize(
    "arguments, message",
    [
        ({"first": "a"}, "two labels, or a baseline"),
        ({"baseline": (-3, -2)}, "holds none of the 2 values"),
        ({"baseline": (0, 1), "bands": {"alpha": (12, 8)}}, "the lower first"),
        ({"baseline": (0, 1), "windows": (0, 1)}, "needs a name and a range"),
    ],
)
def test_ranges_that_cannot_be_used_say_why(arguments, message):
    with pytest.raises(mf.InputError, match=message):
        make_plan(mf.Contrast(**arguments), curves(np.ones((4, 2, 1, 2)), **crossed(1, 2, 2)))
