"""Factors in use and signs of misfit, on data simulated with and without each fault."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import mfdlm_jax as mf
from tests.support.simulators import TAU, autoregression, observe, waves

pytestmark = [
    pytest.mark.xdist_group("misfit"),
    pytest.mark.filterwarnings("ignore::mfdlm_jax.ConvergenceWarning"),
]
TIMES = 150
SHORT = {"chains": 2, "warmup": 150, "draws": 50, "progress": False}
MODEL = mf.MFDLM(mf.SplineLoadings(5, knots=4), mf.RandomWalk())


def walk(rng, changes=0.0, errors=None):
    """Two true factors."""
    factors = np.cumsum((rng.normal(size=(TIMES, 1, 2)) + changes) * [0.5, 0.2], axis=0)
    return observe(rng, factors, waves(), noise=0.1 if errors is None else errors)


@pytest.mark.parametrize("seed", range(3))
def test_data_from_the_model_use_their_two_factors_and_raise_no_alarm(seed):
    fit = mf.fit(MODEL, walk(np.random.default_rng(seed)), **SHORT)
    assert fit.factors_in_use == 2
    assert "5 factors (2 in use)" in fit.headline
    assert "contradict" not in fit.verdict


def faults(rng):
    noise = 0.1 * rng.normal(size=(TIMES, 1, len(TAU)))
    steps = np.arange(TIMES)[:, None, None]
    return {
        "noise varies": {"errors": noise * np.where(np.arange(len(TAU)) % 2, 4.0, 0.4)},
        "residuals persist": {"errors": autoregression(noise, 0.8)},
        "too high or too low": {"errors": noise + 0.3 * (-1) ** np.arange(len(TAU))},
        "factors drift": {"changes": 0.8},
        "every 7 steps": {"changes": 3.0 * (steps % 7 == 0) - 3.0 * (steps % 7 == 2)},
    }


@pytest.mark.parametrize("sign", faults(np.random.default_rng(0)))
def test_each_fault_is_named_unless_the_model_was_chosen(rng, sign):
    fit = mf.fit(MODEL, walk(rng, **faults(rng)[sign]), **SHORT)
    line = fit.verdict.splitlines()[-1]
    assert sign in line and "--auto" in line
    chosen = fit.description | {"settings": fit.description["settings"] | {"reasons": "Because."}}
    assert "contradict" not in replace(fit, description=chosen).verdict


@pytest.mark.slow
def test_log_death_rates_contradict_the_default_model(real_data):
    rates = (
        pd.read_csv(real_data / "mortality" / "ew_male_rates.csv", index_col=0).loc[1960:1996].iloc[:, :96]
    )
    data = mf.Curves.from_arrays(np.log(rates.to_numpy()), np.arange(96.0))
    assert "The data contradict this model" in mf.fit(mf.MFDLM(), data, **SHORT).verdict
