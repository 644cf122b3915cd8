"""A trend whose differences along tau fade, against the steps of the same forecast without it."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import mfdlm_jax as mf
from tests.support.handmade import handmade
from tests.support.simulators import TAU, small_data

H, FADING, TINY = 5, 0.7, 1e-7
CALM = {"volatility": mf.ConstantVolatility(TINY)}
DRIFT = np.array([[0.3, -0.4], [0.1, 0.2]])
#: Dynamics from a `fading`, and values of their sites. Nothing but the trend moves the curves.
CASES = {
    "slope": (
        lambda fading: mf.RandomWalk(trend=mf.LocalSlope(DRIFT, ratio=1, fading=fading), **CALM),
        {"standard_slope": 0.5 / TINY},
    ),
    "linked": (lambda fading: mf.CommonTrend(gamma=0.8, trend=mf.Drift(DRIFT, fading=fading), **CALM), {}),
    "shared": (
        lambda fading: mf.SharedFactors(
            mf.RandomWalk(trend=mf.Drift(DRIFT[0], fading=fading), **CALM), sd=TINY
        ),
        {"common_factors": 0.0},
    ),
}


def fitted(name, fading):
    dynamics, values = CASES[name]
    model = mf.MFDLM(mf.SplineLoadings(2, knots=4), dynamics(fading), mf.GaussianNoise(TINY))
    return handmade(model, small_data(), **values)


@pytest.mark.parametrize("name", CASES)
def test_each_step_keeps_its_mean_and_a_shrinking_share_of_the_rest(name, tmp_path):
    steps = np.diff(fitted(name, None).forecast(H, draws=1)["mean"], axis=0, prepend=0)
    level = steps.mean(-1, keepdims=True)
    expected = np.cumsum(level + FADING ** np.arange(1, H + 1)[:, None, None] * (steps - level), 0)
    fitted(name, FADING).save(tmp_path / "fit.nc")
    fit = mf.load(tmp_path / "fit.nc")
    assert abs(steps - level).max() > 0.1
    assert_allclose(fit.forecast(H, draws=1)["mean"], expected, atol=1e-4)
    # The mean is over the data's points, whichever are asked for.
    assert_allclose(fit.forecast(H, tau=TAU[:2], draws=1)["mean"], expected[..., :2], atol=1e-4)


def test_fading_starts_after_the_last_given_step():
    fits = [fitted("linked", fading) for fading in (None, FADING)]
    first = [fit.forecast(1, draws=1)["mean"] for fit in fits]
    given = first[0][:, :1, :1].to_dataframe("value").reset_index()
    plain, faded = (fit.forecast(2, given=given, draws=1)["mean"] for fit in fits)
    assert_allclose(faded[0], plain[0], atol=1e-4)
    assert_allclose(faded[1] - plain[1], (first[1] - first[0])[0], atol=1e-4)


@pytest.mark.parametrize("fading", [-0.1, 1.5, np.nan, [0.5, 0.9], "fast"])
def test_a_fading_that_is_no_share_is_refused(fading):
    with pytest.raises(mf.InputError, match="fading must be one number"):
        mf.LocalSlope(fading=fading)


def test_auto_lets_differences_fade_only_if_they_did_not_last(rng):
    time, noise = np.arange(40)[:, None], 0.1 * rng.normal(size=(40, len(TAU)))
    lasting, passing = (time + tilted * (TAU - 0.5) + noise for tilted in (time, np.minimum(time, 20)))
    chosen = [mf.auto(mf.Curves.from_arrays(values, TAU), quiet=True) for values in (lasting, passing)]
    assert [model.dynamics.trend.fading for model in chosen] == [None, 0.9]
