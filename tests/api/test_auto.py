"""`mf.auto` finds what simulated data were given, and prints a model that can be pasted."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy.ndimage import gaussian_filter1d

import mfdlm_jax as mf
from mfdlm_jax.inference.selection.dynamics import choose_dynamics
from mfdlm_jax.model import specification
from tests.support.simulators import autoregression, log_variances, observe, small_data

TAU = np.linspace(0, 1, 30)
T, SD = 240, np.array([1.0, 0.5])


@pytest.fixture(params=range(3))
def random(request):
    return np.random.default_rng(request.param)


def choose(random, factors, noise=0.3, **options):
    return mf.auto(observe(random, factors, noise=noise, tau=TAU), quiet=True, **options)


def shocks(random, n_outcomes=1):
    return SD * random.normal(size=(T, n_outcomes, 2))


def test_plain_data_get_a_plain_model(random):
    model = choose(random, autoregression(shocks(random), 0.5))
    assert type(model.dynamics) is mf.AR or model.dynamics.lags == (1,)
    assert type(model.dynamics.volatility) is mf.ConstantVolatility
    assert type(model.noise) is mf.GaussianNoise
    assert 2 < model.loadings.n_factors <= 6
    assert model.mean is not None
    assert model.transform is None


def test_part_of_a_season_gets_a_mean_that_moves_and_whole_seasons_do_not(random):
    def chosen(n_times, season, **options):
        angles = 2 * np.pi * np.arange(n_times)[:, None, None] / 365 + np.arange(4)
        factors = autoregression(random.normal(size=(n_times, 1, 4)), 0.3) + season * np.sin(angles)
        model = choose(random, factors, **options)
        return model.carry_over, type(model.dynamics.volatility)

    assert chosen(200, season=1.5) == ((0.003, 0.1), mf.SharedVolatility)
    assert chosen(200, season=1.5, carry_over=0)[0] is None
    assert chosen(200, season=0) == (None, mf.ConstantVolatility)
    assert chosen(400, season=1.5)[0] is None


def test_curves_with_points_of_their_own_get_no_carry_over(random):
    """They are pieces of one walk, which on a grid calls for one."""
    time, walk = np.repeat(np.arange(60), 15), np.cumsum(random.normal(size=900))

    def carry_over(jitter):
        tau = np.tile(np.arange(15), 60) + jitter * random.random(900)
        data = mf.Curves.from_pandas(pd.DataFrame({"time": time, "tau": tau, "value": walk}))
        return mf.auto(data, quiet=True).carry_over

    assert carry_over(jitter=0) is not None
    assert carry_over(jitter=0.5) is None


def test_a_walk_has_no_mean_to_move(random):
    assert choose(random, np.cumsum(shocks(random), axis=0), n_factors=2).carry_over is None


def test_death_rates_get_a_trend_even_while_it_pauses(random):
    ages, years = np.arange(0, 96, 3), np.arange(1950, 1975)

    def dynamics(mean, time=years, **options):
        values = mean + 0.1 * random.normal(size=(len(years), 1)) + 0.2 * random.normal(size=(25, len(ages)))
        return mf.auto(mf.Curves.from_arrays(values, ages, time), quiet=True, **options).dynamics

    gompertz = np.log(0.0005 + 0.00005 * np.exp(0.09 * ages))
    assert isinstance(dynamics(gompertz).trend, mf.Drift)
    assert type(dynamics(gompertz, dynamics="ar")) is mf.AR
    others = dynamics(gompertz, time=years - 1950), dynamics(0.1 * gompertz), dynamics(np.cos(ages / 11))
    assert not any(getattr(other, "trend", None) for other in others)


def test_a_trend_is_told_from_a_walk(random):
    steps = shocks(random)
    assert choose(random, np.cumsum(steps, axis=0)).dynamics.trend is None
    assert isinstance(choose(random, np.cumsum(steps + 0.7, axis=0)).dynamics.trend, mf.Drift)


def test_one_long_swing_of_a_walk_is_seldom_taken_for_a_trend_or_a_return(rng):
    """As in interest rates, one component makes most of the movement."""
    walks = np.cumsum([1.0, 0.2] * rng.normal(size=(100, 1, 80, 1, 2)), axis=2)
    assert sum(choose_dynamics(walk).name != "random-walk" for walk in walks) <= 10


def test_passing_departures_from_a_slow_walk_are_not_taken_for_a_walk(random):
    """So are daily loads. Smoothing forecasts them well, but a fitted walk would not smooth what every point shares."""
    factors = np.cumsum(0.15 * shocks(random), axis=0) + shocks(random)
    assert not isinstance(choose(random, factors, noise=0.05).dynamics, mf.RandomWalk)


def test_a_walk_too_short_to_show_a_steady_variance_gets_a_volatility(rng):
    factors = np.cumsum(shocks(rng), axis=0)
    chosen = [choose(rng, factors[:n], dynamics="random-walk").dynamics.volatility for n in (60, T)]
    assert list(map(type, chosen)) == [mf.SharedVolatility, mf.ConstantVolatility]


def test_a_var_of_several_outcomes_has_fewer_factors_unless_it_is_long(rng):
    data = observe(rng, rng.normal(size=(1300, 2, 7)), tau=TAU)
    parts = data, data.select(end=data.time[700]), data.select(end=data.time[700], outcomes="a")
    assert [mf.auto(part, lags=[1], quiet=True).loadings.n_factors for part in parts] == [7, 6, 7]


def test_a_trend_is_found_in_a_short_and_noisy_series(random):
    factors = np.cumsum(0.05 + 0.02 * random.normal(size=(30, 1, 1)), axis=0)
    assert isinstance(choose(random, factors, noise=0.6).dynamics.trend, mf.Drift)


def test_a_trend_is_found_though_a_few_wild_points_make_the_components(rng):
    """So it is with the death rates of a small population, whose young ages have a handful of deaths."""

    def has_trend(drift):
        level = np.cumsum(drift + 0.01 * rng.normal(size=(20, 1)), axis=0)
        values = level + np.where(np.arange(60) < 20, 1.0, 0.1) * rng.normal(size=(20, 60))
        dynamics = mf.auto(mf.Curves.from_arrays(values, np.arange(60)), quiet=True).dynamics
        return getattr(dynamics, "trend", None) is not None

    assert sum(has_trend(-0.02) for _ in range(10)) >= 9
    assert sum(has_trend(0.0) for _ in range(10)) <= 2


def test_a_trend_under_smooth_noise_gets_momentum(random):
    factors = np.cumsum(0.7 + 0.1 * shocks(random)[:40], axis=0)
    rough = random.normal(size=(40, 1, 90))
    for noise, expected in [(gaussian_filter1d(rough, 2), True), (rough, False)]:
        data = observe(random, factors, noise=noise, tau=np.linspace(0, 1, 90))
        assert mf.auto(data, quiet=True).dynamics.trend.momentum is expected


@pytest.mark.parametrize("momentum", [-1.5, 2.0, np.nan, "much"])
def test_a_momentum_outside_the_stationary_range_is_refused(momentum):
    with pytest.raises(mf.InputError, match="momentum"):
        mf.Drift(momentum=momentum)


def test_most_trends_that_turn_are_told_from_a_constant_drift(rng):
    def turns(steps):
        return choose_dynamics(np.cumsum(steps, axis=0)[None]).turns

    steps = rng.normal(size=(20, 70, 1, 2))
    assert sum(turns(own + autoregression(rng.normal(size=own.shape), 0.95)) for own in steps) > 10
    assert sum(turns(own + 0.5) for own in steps) <= 2


def test_among_few_points_noise_is_not_made_a_walk(random):
    level = np.cumsum(1 + random.normal(size=(40, 1)), axis=0)

    def chosen(n_points, **options):
        tau = np.linspace(0, 1, n_points)
        values = level + 4**tau * random.normal(size=(40, n_points))
        return mf.auto(mf.Curves.from_arrays(values, tau), quiet=True, **options)

    few = chosen(12)
    assert (few.loadings.n_factors, few.noise.along_tau) == (2, True)
    assert chosen(12, n_factors=4).loadings.n_factors == 4
    assert chosen(60).loadings.n_factors > 2


def test_fleeting_scores_are_not_taken_for_a_walk(rng):
    # A slow level and heavy tails hide the gain of an autoregression over a walk that smooths.
    level = 0.5 * np.sin(np.arange(T) / 40)[:, None, None]
    choices = [choose_dynamics((level + own)[None]) for own in rng.standard_t(3, (20, T, 1, 2))]
    assert sum(choice.walks for choice in choices) <= 4


def test_twenty_curves_tell_noise_from_a_walk(rng):
    def walks(scores):
        return sum(choose_dynamics(own[None]).walks for own in scores)

    noise = rng.normal(size=(40, 20, 1, 2))
    assert walks(noise) <= 8
    assert walks(noise.cumsum(1)) >= 32


def test_forty_curves_tell_a_moderate_autoregression_from_a_walk(rng):
    def walks(persistence):
        scores = autoregression(rng.normal(size=(40, 40, 2, 2)), persistence).swapaxes(0, 1)
        return sum(choose_dynamics(own[None]).name == "random-walk" for own in scores)

    assert walks(0.65) <= 4
    assert walks(1.0) >= 28


def test_a_short_series_gets_no_wandering_level(rng):
    def choice(walk):
        curves = walk.reshape(90, 24)
        return choose_dynamics((curves @ np.linalg.svd(curves)[2][:4].T)[None, :, None])

    assert all(choice(own.cumsum()).name != "wandering-var" for own in rng.normal(size=(20, 90 * 24)))


def test_a_weekly_pattern_gets_its_lag(random):
    model = choose(random, autoregression(shocks(random), 0.2, *[0.0] * 5, 0.7))
    assert model.dynamics.lags == (1, 7)


def test_most_folded_walks_get_a_wandering_level_and_no_folded_autoregression_does(rng):
    def wanders(series):
        return mf.auto(
            mf.Curves.from_arrays(series.reshape(T, 24), np.arange(24)), quiet=True
        ).dynamics.wanders

    steps = rng.normal(size=(9, 24 * T, 1))
    # A walk may come back by chance, and then a mean forecasts it better.
    assert sum(wanders(np.cumsum(own + 0.03)) for own in steps) > 4
    assert not any(wanders(autoregression(own, 0.95)) for own in steps)


def test_a_level_that_wanders_needs_the_first_lag():
    with pytest.raises(mf.InputError, match="Add 1 to the lags"):
        mf.auto(small_data(), dynamics="wandering-var", lags=[7])


def test_only_related_outcomes_are_linked(random):
    own = autoregression(shocks(random, 3), 0.5)
    assert type(choose(random, own).dynamics) is mf.AR
    related = choose(random, own[:, 1:2] + own * np.array([0.7, 0.0, 0.7])[:, None]).dynamics
    assert (type(related), related.reference) == (mf.CommonTrend, "b")


def test_a_var_gives_up_its_volatility_only_for_a_close_link(random):
    def volatility(own, **options):
        common, wild = shocks(random), np.where(np.arange(T) < 60, 4.0, 1.0)[:, None, None]
        factors = autoregression(wild * np.hstack([common, common + own * shocks(random)]), 0.5)
        return type(choose(random, factors, lags=[1, 2], **options).dynamics.volatility)

    assert volatility(own=0.3) is mf.Wishart
    assert volatility(own=2.0) is volatility(own=0.3, volatility=True) is mf.SharedVolatility


def test_a_changing_variance_is_found(random):
    scale = np.exp(log_variances(random, (T, 1, 1), 0.0, 0.95, 0.6) / 2)
    model = choose(random, autoregression(scale * shocks(random), 0.5), noise=0.05)
    assert isinstance(model.dynamics.volatility, mf.SharedVolatility)


def test_the_factors_of_smooth_walks_have_a_volatility_each(random):
    """As in interpolated yields, only a minor factor has wild spells. It must not widen the others' intervals."""

    def volatility(wild, noise, n_times=T):
        steps = random.normal(size=(T, 10)) * 0.6 ** np.arange(10)
        steps[T // 2 :, 3] *= wild
        values = steps[:n_times].cumsum(0) @ np.cos(np.pi * np.outer(np.arange(10), TAU))
        data = mf.Curves.from_arrays(values + noise * random.normal(size=values.shape), TAU)
        return type(mf.auto(data, dynamics="random-walk", quiet=True).dynamics.volatility)

    assert volatility(wild=5, noise=0) is mf.StochasticVolatility
    assert volatility(wild=1, noise=0) is mf.ConstantVolatility
    assert volatility(wild=1, noise=0, n_times=60) is mf.StochasticVolatility
    assert volatility(wild=30, noise=0.5) is mf.SharedVolatility


def test_a_walk_in_ever_new_directions_is_given_its_persistence(random):
    """As in birth rates, a peak moves along tau. A learnt persistence would undo its latest steps."""
    peak = np.cumsum(0.01 + 0.02 * random.normal(size=(45, 1)), axis=0)
    values = np.exp(-(((TAU - 0.2 - peak) / 0.1) ** 2))

    def model(noise, dynamics="random-walk"):
        data = mf.Curves.from_arrays(values + noise * random.normal(size=values.shape), TAU)
        return mf.auto(data, dynamics=dynamics, n_factors=3, quiet=True)

    assert model(noise=0.001).noise.persistent == 0.95
    assert model(noise=0.001, dynamics="trend").noise.persistent == 0.9
    assert model(noise=0.001, dynamics="ar").noise.persistent is True
    assert model(noise=0.5).noise.persistent is True


@pytest.mark.parametrize("persistent", [1.0, 0.0, -0.5, 2, "yes", np.nan])
def test_a_persistence_outside_the_stationary_range_is_refused(persistent):
    with pytest.raises(mf.InputError, match="strictly between 0 and 1"):
        mf.ComposedNoise(persistent=persistent)


@pytest.mark.parametrize("name", ["along_tau", "persistent", "volatile", "heavy_tails"])
def test_each_property_of_the_noise_is_found_alone(random, name):
    white = 0.4 * random.normal(size=(T, 1, len(TAU)))
    errors = {
        "along_tau": white * 3 ** (TAU - 0.5),
        "persistent": autoregression(white, 0.4),
        "volatile": white * np.where(np.arange(T) < T // 2, 0.4, 1.4)[:, None, None],
        "heavy_tails": 0.3 * random.standard_t(3, white.shape),
    }
    noise = choose(random, autoregression(shocks(random), 0.3), errors[name]).noise
    assert [other for other in errors if getattr(noise, other)] == [name]


@pytest.mark.parametrize(("n_points", "calm"), [(30, 0.2), (14, 0.05)])
def test_wild_curves_get_a_volatile_noise_and_no_heavy_tails(random, n_points, calm):
    errors = np.where(np.arange(T) % 5, calm, 1.0)[:, None, None] * random.normal(size=(T, 1, n_points))
    data = observe(random, autoregression(shocks(random), 0.3), noise=errors, tau=np.linspace(0, 1, n_points))
    noise = mf.auto(data, quiet=True).noise
    assert noise.volatile and not noise.heavy_tails


@pytest.mark.parametrize(
    ("tau", "stretch"),
    [
        (np.geomspace(1, 100, 12), 100),
        (101 - np.geomspace(100, 1, 12), 0.01),
        (np.r_[0, 1, 5:101:5], None),
        (np.r_[0:6, 95:101], None),
    ],
    ids=["maturities", "mirrored", "abridged ages", "a gap in the middle"],
)
def test_points_that_crowd_at_one_end_are_stretched(tau, stretch):
    assert mf.auto(small_data(tau=tau.astype(float)), quiet=True).loadings.stretch == stretch


def test_curves_with_many_ties_get_no_heavy_tails(random):
    values = random.normal(size=(T, 1)) + 0.3 * random.standard_t(3, (T, len(TAU)))
    assert mf.auto(mf.Curves.from_arrays(values, TAU), quiet=True).noise.heavy_tails
    values[: T // 5] = values[: T // 5, :1]
    assert not getattr(mf.auto(mf.Curves.from_arrays(values, TAU), quiet=True).noise, "heavy_tails", False)


@pytest.mark.parametrize("gap", ["stuck", "interpolated", "copied", "missing"])
def test_a_filled_gap_rules_out_a_volatile_noise(rng, gap):
    scales = np.where(np.arange(T) < T // 2, 0.4, 1.4)[:, None]
    values = rng.normal(size=(T, 1)) + scales * rng.normal(size=(T, len(TAU)))
    line = np.linspace(values[49, -1], values[53, 0], 3 * len(TAU)).reshape(3, -1)
    values[50:53] = {"stuck": values[49, -1], "interpolated": line, "copied": values[49], "missing": np.nan}[
        gap
    ]
    model = mf.auto(mf.Curves.from_arrays(values, TAU), quiet=True)
    assert getattr(model.noise, "volatile", False) == (gap == "missing")
    assert ("curves that repeat" in model.reasons) == (gap != "missing")


def test_many_dry_days_rule_out_a_volatility_unless_it_is_asked_for(random):
    def volatility(calm, **options):
        sizes = np.where(np.arange(T) % 80 < 40, calm, 1.0)[:, None]
        values = sizes * (3 * random.normal(size=(T, 1)) + random.normal(size=(T, len(TAU))))
        model = mf.auto(mf.Curves.from_arrays(values, TAU), dynamics="ar", quiet=True, **options)
        return type(model.dynamics.volatility)

    assert volatility(calm=0.2) is mf.SharedVolatility
    assert volatility(calm=0.0) is volatility(calm=0.01) is mf.ConstantVolatility
    assert volatility(calm=0.0, volatility=True) is mf.SharedVolatility


def test_showers_between_dry_hours_get_one_scale_of_noise(random):
    def noise(wet):
        amounts = random.normal(size=(T, len(TAU))) * 4**TAU * (random.random((T, len(TAU))) < wet)
        return mf.auto(mf.Curves.from_arrays(amounts, TAU), quiet=True).noise

    assert noise(wet=0.9).along_tau
    assert type(noise(wet=0.4)) is mf.GaussianNoise


def test_the_days_of_solar_power_are_no_spikes(random):
    values = np.maximum(np.sin(2 * np.pi * TAU) + 0.05, 0) * random.uniform(0.2, 1, (T, len(TAU)))
    assert mf.auto(mf.Curves.from_arrays(values, TAU), quiet=True).transform is None


def test_rates_that_span_orders_of_magnitude_are_logged(random):
    logs = observe(random, 0.05 * np.cumsum(shocks(random), axis=0), noise=0.02, tau=TAU).to_xarray()
    rates = np.exp(logs + 7 * logs["tau"])
    assert mf.auto(mf.Curves.from_xarray(rates), quiet=True).transform == "log"
    rounded = 0.1 * np.round(rates / rates.min())
    assert mf.auto(mf.Curves.from_xarray(rounded), quiet=True).transform == "sqrt"
    rates[3, 0, 0] = 0.0
    assert mf.auto(mf.Curves.from_xarray(rates), quiet=True).transform == "sqrt"


def test_rounded_death_rates_are_logged_though_they_are_next_to_zero(random):
    ages, years = np.arange(0, 96, 3), np.arange(1950, 1975)
    logs = 0.08 * ages - 0.03 * (years[:, None] - 1950) + 0.03 * random.normal(size=(25, len(ages)))
    rates = np.round(0.0003 * np.exp(logs), 4)
    chosen = (mf.auto(mf.Curves.from_arrays(rates, ages, time), quiet=True) for time in (years, years - 1950))
    assert [model.transform for model in chosen] == ["log", "sqrt"]


def test_growing_curves_get_the_root_only_if_their_changes_grow_too(random):
    level, errors = np.geomspace(10, 50, 40)[:, None], random.normal(size=(40, 12))

    def transform(values):
        return mf.auto(mf.Curves.from_arrays(values, np.arange(12)), quiet=True).transform

    assert transform(level * (1 + 0.03 * errors)) == "sqrt"
    assert transform(level + errors) is None
    assert transform(level * (1 + 0.03 * errors) - 20) is None


def test_the_choice_does_not_depend_on_the_units():
    data = small_data(n_times=T)
    rescaled = mf.Curves.from_xarray(data.to_xarray() * np.array([1e6, 1e-4])[:, None] + 3)
    assert mf.auto(rescaled, quiet=True).reasons == mf.auto(data, quiet=True).reasons


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"n_factors": 3, "knots": [0.2, 0.5], "transform": "asinh"},
        {"lags": [1, 3], "volatility": True},
        {"dynamics": "trend"},
        {"dynamics": "wandering-var", "lags": [1, 2]},
        {"dynamics": "common-trend", "linked": 1},
    ],
)
def test_the_printed_python_builds_the_same_model(options, capsys):
    model = mf.auto(small_data(), **options)
    printed, names = capsys.readouterr().out, {"mf": mf}
    exec(printed, names)
    assert printed.count("#") >= 4
    pasted, chosen = (specification.encode(replace(one, reasons=None)) for one in (names["model"], model))
    assert pasted == chosen


def test_the_sparsest_outcome_limits_the_factors(rng):
    dense = observe(rng, rng.normal(size=(T, 1, 7)), tau=TAU).values[0][0]
    both = mf.Curves.from_arrays({"a": dense, "b": dense[:, ::3]}, {"a": TAU, "b": TAU[::3]})
    counts = [mf.auto(data, quiet=True).loadings.n_factors for data in (both.select(outcomes="a"), both)]
    assert counts == [7, 4]


@pytest.mark.parametrize("related", [False, True])
def test_outcomes_with_few_points_that_err_together_get_one_noise_scale(random, related):
    errors = random.normal(size=(2, 100, 12))
    errors[1] += 2 * related * errors[0]
    values = errors * np.linspace(1, 3, 12) + 5 * random.normal(size=(100, 1))
    data = mf.Curves.from_arrays({"high": values[0], "low": values[1]}, np.arange(12))
    assert getattr(mf.auto(data, n_factors=3, quiet=True).noise, "along_tau", False) != related


@pytest.mark.parametrize("repeats", [False, True])
def test_a_walk_gets_the_time_of_year_only_if_its_swing_repeats(random, repeats):
    weeks, time = np.arange(110)[:, None, None], pd.date_range("2020-01-03", periods=110, freq="W-FRI")
    swing = 12 * np.sin(2 * np.pi * weeks / 52) * ((weeks < 52) | repeats)
    walk = np.cumsum(shocks(random)[:110], axis=0)
    model = mf.auto(observe(random, walk + swing, time=time), quiet=True)
    assert (model.regression is not None) == repeats


def test_a_few_events_at_night_do_not_hide_that_counts_vary_with_their_size(random):
    usual = 3 + 600 * np.sin(np.pi * TAU) ** 4
    counts = random.poisson(usual * random.lognormal(0, 0.3, size=(T, 1))).astype(float)
    counts[[40, 130]] += 5000
    assert mf.auto(mf.Curves.from_arrays({"y": counts}, TAU), quiet=True).transform == "sqrt"


def test_what_is_given_holds():
    model = mf.auto(
        small_data(), n_factors=3, knots=5, lags=[2, 1], volatility=True, transform="asinh", quiet=True
    )
    assert (model.loadings.n_factors, model.loadings.knots, model.dynamics.lags) == (3, 5, (1, 2))
    assert isinstance(model.dynamics.volatility, mf.SharedVolatility)
    assert model.transform == "asinh"


def test_curves_at_points_of_their_own_get_no_value_for_each_point(rng):
    tau = rng.random((60, 12))
    values = np.cumsum(rng.normal(size=(60, 1)), axis=0) * np.sin(3 * tau) + 0.1 * rng.normal(size=tau.shape)
    table = pd.DataFrame({"time": np.repeat(np.arange(60), 12), "tau": tau.ravel(), "value": values.ravel()})
    model = mf.auto(mf.Curves.from_pandas(table), quiet=True)
    assert model.mean is None
    assert type(model.noise) is mf.GaussianNoise


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"dynamics": "arima"}, "random-walk"),
        ({"transform": "cube"}, "asinh"),
        ({"lags": [0]}, "lags"),
        ({"n_factors": 0}, "n_factors"),
    ],
)
def test_mistakes_are_named(options, message):
    with pytest.raises(mf.InputError, match=message):
        mf.auto(small_data(), **options)
