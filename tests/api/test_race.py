"""The comparison of samplers: its rules for ratios, and that the rivals sample the same posterior."""

import numpy as np
import pytest

import mfdlm_jax as mf
from mfdlm_jax.api import race
from tests.support.simulators import small_data

MODEL = mf.MFDLM(mf.SplineLoadings(1, knots=2), mf.AR())


@pytest.mark.slow
@pytest.mark.ci
def test_all_samplers_converge_to_one_posterior(monkeypatch):
    fits, collect = [], race.runs.collect
    monkeypatch.setattr(race.runs, "collect", lambda *given: fits.append(collect(*given)) or fits[-1])
    table = mf.compare_samplers(MODEL, small_data(), chains=2, warmup=400, draws=2000, progress=False)
    assert list(table.index[:3]) == ["gibbs", "numpyro", "blackjax"]
    assert table["converged"].all() and (table["transitions"] == 4800).all()
    rates = table["ess"] / table["seconds"]
    np.testing.assert_allclose(table["gibbs_ratio"], rates["gibbs"] / rates)
    ours, *others = (fit.summary(["noise_sd", "ar", "innovation_sd"]) for fit in fits)
    for theirs in others:
        error = np.sqrt(sum(each["sd"] ** 2 / each["ess_bulk"] for each in (ours, theirs)))
        assert (np.abs(ours["mean"] - theirs["mean"]) < 4.5 * error).all()


def test_no_ratio_comes_from_a_chain_that_has_not_converged(monkeypatch):
    def row(name, *_):
        return {"seconds": 10.0, "transitions": 50, "ess": 500.0, "converged": name != "numpyro"}

    monkeypatch.setattr(race, "_row", row)
    table = mf.compare_samplers(MODEL, small_data(), samplers=["gibbs", "numpyro"], progress=False)
    assert table.loc["numpyro", ["ess_per_second", "gibbs_ratio"]].isna().all()
    assert table.loc["numpyro", "ratio_at_least"] == 10


@pytest.mark.parametrize("options", [{"samplers": ["stan"]}, {"variables": ["factors"]}, {"seconds": -1}])
def test_mistakes_are_named_before_any_work(options):
    with pytest.raises(mf.InputError, match=next(iter(options))):
        mf.compare_samplers(MODEL, small_data(), **options)
