"""`mf.auto` on curves that lack some points, most or all, and on outcomes that start late."""

import numpy as np
import pytest

import mfdlm_jax as mf
from mfdlm_jax.inference.selection.bridges import bridge_gaps
from mfdlm_jax.inference.selection.completion import completed
from tests.support.simulators import autoregression

TAU = np.linspace(0, 1, 40)
MEAN = 5 * np.sin(3 * np.pi * TAU)
SHAPES = np.stack([np.ones(40), np.cos(np.pi * TAU), np.cos(2 * np.pi * TAU)])
SD = np.array([1.0, 0.6, 0.3])


@pytest.fixture(params=range(3))
def random(request):
    return np.random.default_rng(request.param)


def thinned(random, curves, n_points, noise=0.1):
    seen = random.random(curves.shape).argsort(1) < n_points
    return np.where(seen, curves + noise * random.normal(size=curves.shape), np.nan)


def as_curves(values):
    return mf.Curves.from_arrays({"y": values}, TAU)


def test_sparse_curves_are_completed_nearly_as_well_as_by_their_true_law(random):
    curves = MEAN + SD * random.normal(size=(300, 3)) @ SHAPES
    values = thinned(random, curves, 4)
    covariance, best = SHAPES.T * SD**2 @ SHAPES, []
    for row, seen in zip(values, np.isfinite(values), strict=True):
        weights = np.linalg.solve(covariance[seen][:, seen] + 0.01 * np.eye(4), (row - MEAN)[seen])
        best.append(MEAN + covariance[:, seen] @ weights)
    found = completed(as_curves(values))[0, :, 0]
    assert np.std(found - curves) < 1.25 * np.std(best - curves)


@pytest.mark.parametrize("n_points", [5, 7])
def test_a_sparse_walk_is_a_walk_with_few_factors(random, n_points):
    walk = np.cumsum(0.3 * SD * random.normal(size=(200, 3)), axis=0)
    model = mf.auto(as_curves(thinned(random, MEAN + walk @ SHAPES, n_points)), quiet=True)
    assert (type(model.dynamics), model.carry_over) == (mf.RandomWalk, None)
    assert (model.loadings.n_factors, type(model.noise)) == (3, mf.GaussianNoise)


def test_sparse_curves_get_lags_only_if_asked(random):
    factors = autoregression(SD * random.normal(size=(300, 1, 3)), 0.7)[:, 0]
    data = as_curves(thinned(random, MEAN + factors @ SHAPES, 3, noise=0.5))
    assert type(mf.auto(data, quiet=True).dynamics) is mf.AR
    assert mf.auto(data, lags=[1, 2], quiet=True).dynamics.lags == (1, 2)
    assert mf.auto(data, dynamics="lagged-var", quiet=True).dynamics.lags[0] == 1


@pytest.mark.parametrize(
    ("n_times", "n_points", "scale"), [(4, 2, 1), (30, 1, 1), (30, 3, 1e-12), (30, 3, 1e12)]
)
def test_the_sparsest_data_get_a_model(rng, n_times, n_points, scale):
    values = scale * thinned(rng, MEAN + rng.normal(size=(n_times, 1)), n_points)
    assert np.isfinite(completed(as_curves(values))).all()
    assert 1 <= mf.auto(as_curves(values), quiet=True).loadings.n_factors <= 3


def test_missing_cells_among_few_points_do_not_change_the_choice(random):
    walk = np.cumsum(0.1 * SD * random.normal(size=(200, 3)), axis=0)
    values = (MEAN + walk @ SHAPES + 0.02 * random.normal(size=(200, 40)))[:, ::4]
    holed = np.where(random.random(values.shape) < 0.2, np.nan, values)
    whole, rest = (mf.Curves.from_arrays({"y": own}, TAU[::4]) for own in (values, holed))
    assert np.std(completed(rest)[0, :, 0] - values) < 0.02
    for data in (whole, rest):
        model = mf.auto(data, quiet=True)
        assert (type(model.dynamics), model.carry_over) == (mf.RandomWalk, None)


def test_fragments_get_three_factors(random):
    curves = random.normal(size=(200, 7)) @ np.cos(np.pi * np.arange(7)[:, None] * TAU)
    place = np.arange(40) - random.integers(-3, 26, size=(200, 1))
    model = mf.auto(as_curves(np.where((place >= 0) & (place < 18), curves, np.nan)), quiet=True)
    assert model.loadings.n_factors == 3


def related_walks(random):
    steps = SD * (random.normal(size=(240, 3)) + 0.5 * random.normal(size=(2, 240, 3)))
    return np.cumsum(steps, axis=1) @ SHAPES + 0.1 * random.normal(size=(2, 240, 40))


def test_an_outcome_that_starts_late_is_judged_from_then_on(random):
    early, late = related_walks(random)
    late[:160] = np.nan
    data = mf.Curves.from_arrays({"early": early, "late": late}, TAU)
    whole, common = (mf.auto(own, quiet=True).dynamics for own in (data, data.select(start=160)))
    assert type(whole) is type(common) is mf.CommonTrend


@pytest.mark.parametrize("before", [np.nan, 0.0])
def test_an_outcome_that_stands_still_nearly_to_the_end_gets_a_model(rng, before):
    early, late = related_walks(rng)
    late[:230] = before
    assert mf.auto(mf.Curves.from_arrays({"early": early, "late": late}, TAU), quiet=True).reasons


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
def test_two_values_get_a_model():
    values = np.full((16, 40), np.nan)
    values[[3, 9], [5, 20]] = 1.0, 2.0
    assert mf.auto(as_curves(values), quiet=True).loadings.n_factors >= 1


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
@pytest.mark.parametrize("seed", range(60))
def test_any_pattern_of_missing_values_gets_a_model_or_a_clear_error(seed):
    random = np.random.default_rng(seed)
    n_times, outcomes = random.choice([3, 16, 55, 130]), {}
    for name in "abc"[: random.integers(1, 4)]:
        values = random.normal(size=(n_times, 1)).cumsum(0) + random.normal(size=(n_times, 40))
        values[random.random(values.shape) < random.choice([0, 0.1, 0.8, 0.95])] = np.nan
        values[: random.integers(n_times) * random.integers(2)] = np.nan
        outcomes[name] = values
    data = mf.Curves.from_arrays(outcomes, TAU)
    try:
        data.check_usable()
    except mf.InputError:
        with pytest.raises(mf.InputError):
            mf.auto(data)
    else:
        assert 1 <= mf.auto(data, quiet=True).loadings.n_factors <= 8


def test_stand_ins_for_missing_curves_have_their_law_given_the_others(rng):
    """Many series of a VAR(1) lack the same steps. With stand-ins, they keep their covariance over all times."""
    transition, n_series, n_times = np.array([[0.6, 0.5], [-0.3, 0.7]]), 4000, 12
    truth = np.zeros((n_series, 50 + n_times, 2))
    for step in range(1, truth.shape[1]):
        truth[:, step] = truth[:, step - 1] @ transition.T + [1.0, 0.4] * rng.normal(size=(n_series, 2))
    truth = truth[:, 50:]
    missing = np.isin(np.arange(n_times), [2, 5, 6, 7, 11])
    found = bridge_gaps(np.where(missing[:, None], np.nan, truth)[:, :, None])[:, :, 0]
    np.testing.assert_array_equal(found[:, ~missing], truth[:, ~missing])
    ours, exact = (np.cov(paths.reshape(n_series, -1).T) for paths in (found, truth))
    error = np.sqrt(2 * (np.outer(np.diag(exact), np.diag(exact)) + exact**2) / n_series)
    assert (np.abs(ours - exact) < 4 * error).all()


def test_a_long_gap_is_neither_a_calm_spell_nor_a_moving_mean(random):
    factors = autoregression(SD * random.normal(size=(300, 1, 3)), 0.4)[:, 0]
    values = thinned(random, MEAN + factors @ SHAPES, 40)
    values[90:180] = np.nan
    model = mf.auto(as_curves(values), quiet=True)
    assert (model.carry_over, type(model.dynamics.volatility)) == (None, mf.ConstantVolatility)


def test_missing_curves_do_not_hide_that_each_starts_where_the_last_ended(random):
    values = (np.cumsum(random.normal(size=80 * 12)) + random.normal(size=80 * 12)).reshape(80, 12)
    values[1:-1][random.random(78) < 0.3] = np.nan
    assert mf.auto(mf.Curves.from_arrays(values, np.arange(12)), quiet=True).carry_over[0] >= 0.3
