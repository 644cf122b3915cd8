"""`--auto` and the flags beside it, from the file to the report."""

import html
import sys
import warnings

import numpy as np
import pandas as pd
import pytest

import mfdlm_jax as mf
from mfdlm_jax.cli import main
from mfdlm_jax.cli.modelling import ModelOptions

AGES, YEARS = np.arange(20), np.arange(1980, 2015)


@pytest.fixture
def rates(tmp_path, monkeypatch, rng):
    """Falling death rates with a bend after age 0. The file lacks the last five years."""
    index = np.cumsum(-0.03 + 0.01 * rng.normal(size=(len(YEARS), 1)), axis=0)
    logs = -9 + 4 * (AGES == 0) + AGES / 4 + index * (2 - AGES / 15)
    noise = (0.08 - 0.003 * AGES) * rng.normal(size=logs.shape)
    table = pd.DataFrame(np.exp(logs + noise), pd.Index(YEARS, name="year"), AGES)
    table[:-5].to_csv(tmp_path / "rates.csv")
    monkeypatch.chdir(tmp_path)
    return table


@pytest.fixture
def run(monkeypatch):
    """A function that runs a command and returns its exit code."""

    def run(command):
        monkeypatch.setattr(sys, "argv", ["mfdlm", *command.split()])
        with warnings.catch_warnings(), pytest.raises(SystemExit) as stopped:
            main()
        return stopped.value.code

    return run


def test_a_first_fit_converges_and_beats_the_last_curve(rates, run, capsys):
    assert run("fit rates.csv --auto --out fit.nc") == 0
    fit, printed = mf.load("fit.nc"), capsys.readouterr()
    assert fit.model.reasons in printed.out + printed.err
    assert (fit.model.transform, fit.settings.stopped, fit.factors_in_use) == ("log", "converged", 1)

    assert run("forecast fit.nc --horizon 5 --out f.csv") == 0
    forecast, truth = pd.read_csv("f.csv"), rates[-5:].to_numpy()
    errors = np.log(forecast["mean"] / truth.ravel())
    assert errors.pow(2).mean() < 0.6 * (np.log(rates.to_numpy()[-6] / truth) ** 2).mean()
    assert pd.Series(truth.ravel()).between(forecast["lower"], forecast["upper"]).mean() > 0.85

    assert run("report fit.nc --out fit.html") == 0
    with open("fit.html", encoding="utf-8") as page:
        assert fit.model.reasons in html.unescape(page.read())


@pytest.mark.parametrize("auto", [False, True])
def test_flags_hold_with_and_without_it(auto, rates):
    model = ModelOptions(3, auto=auto, knots="2,5.5", lags="1,3", transform="sqrt").build()
    model = model(mf.read_curves("rates.csv")) if auto else model
    assert (model.loadings.n_factors, list(model.loadings.knots)) == (3, [2, 5.5])
    assert (model.dynamics.lags, model.transform) == ((1, 3), "sqrt")


@pytest.mark.parametrize("auto", [False, True])
@pytest.mark.parametrize(
    ("name", "given", "expected"),
    [("cohort", True, True), ("carry_over", "0.4", 0.4), ("carry_over", "0.4,0.2", (0.4, 0.2))],
)
def test_what_is_taken_off_the_curves_holds_too(name, given, expected, auto, rates):
    model = ModelOptions(auto=auto, **{name: given}).build()
    model = model(mf.read_curves("rates.csv")) if auto else model
    assert getattr(model, name) == expected


@pytest.mark.parametrize(
    ("weights", "dynamics"), [("0", mf.RandomWalk), ("0,0", mf.RandomWalk), ("0,0.2", mf.AR)]
)
def test_only_a_carry_over_with_some_weight_makes_ar_the_default(weights, dynamics):
    assert type(ModelOptions(carry_over=weights).build().dynamics) is dynamics


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--auto --lags 1,x", "such as 1,2,7"),
        ("--auto --lags 1 --dynamics ar", "Leave one out"),
        ("--auto --model m.py", "--auto cannot be used"),
        ("--cohort --carry-over 1", "Leave one out"),
        ("--carry-over half", "0.5 or 0.3,0.2"),
        ("--carry-over 0.1,0.2,0.3", "two of them"),
        ("--auto --knots 3,50", "strictly between 0 and 19"),
        ("--auto --dynamics common-trend", "only one"),
    ],
)
def test_mistakes_are_named(flags, message, rates, run, capsys):
    assert run(f"fit rates.csv --out fit.nc {flags}") == 2
    assert message in capsys.readouterr().err
