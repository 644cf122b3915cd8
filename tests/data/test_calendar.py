import numpy as np
import pandas as pd
import pytest

from mfdlm_jax.data import Curves
from mfdlm_jax.errors import DataWarning, InputError


def dates(text):
    return pd.to_datetime(text.split())


def counting(time):
    return np.arange(len(time), dtype=float)[:, None] + [0, 0.5]


def on(time):
    return Curves.from_arrays(counting(time), [1, 2], time)


def beside(**times):
    return Curves.from_arrays({name: counting(time) for name, time in times.items()}, [1, 2], times)


@pytest.mark.parametrize(
    ("given", "gaps", "following"),
    [
        ([0, 1, 3, 4], [2], [5, 6]),
        ([2000, 2005, 2015], [2], [2020, 2025]),
        ([0.1875, 0.375, 0.75], [2], [0.9375, 1.125]),
        (np.arange(4) * 0.1, [], [0.4, 0.5]),
        (dates("2024-01-05 2024-01-12 2024-01-26"), [2], dates("2024-02-02 2024-02-09")),
        (dates("2024-03-15 2024-03-22 2024-03-28"), [], dates("2024-04-05 2024-04-12")),
        (dates("2024-01-05 2024-01-19 2024-02-02"), [], dates("2024-02-16 2024-03-01")),
        (dates("2024-01-11 2024-01-12 2024-01-16 2024-01-17 2024-01-18"), [], dates("2024-01-19 2024-01-22")),
        (
            dates("2024-01-04 2024-01-05 2024-01-15 2024-01-16"),
            [2, 3, 4, 5, 6],
            dates("2024-01-17 2024-01-18"),
        ),
        (dates("2024-01-05 2024-01-06 2024-01-08"), [2], dates("2024-01-09 2024-01-10")),
        (dates("2023-11-30 2023-12-31 2024-01-31"), [], dates("2024-02-29 2024-03-31")),
        (dates("2024-02-29 2024-03-28 2024-04-30"), [], dates("2024-05-31 2024-06-28")),
        (dates("2024-01-01 2024-02-01 2024-04-01"), [2], dates("2024-05-01 2024-06-01")),
        (dates("2024-01-02 2024-02-01 2024-03-01 2024-04-01"), [], dates("2024-05-01 2024-06-03")),
        (dates("2023-03-31 2023-06-30 2023-12-31"), [2], dates("2024-03-31 2024-06-30")),
        (dates("2021-01-01 2022-01-01 2023-01-01"), [], dates("2024-01-01 2025-01-01")),
        (
            dates("2024-01-01T22:00 2024-01-01T23:00 2024-01-02T01:00"),
            [2],
            dates("2024-01-02T02:00 2024-01-02T03:00"),
        ),
    ],
)
def test_steps_gaps_and_the_future(given, gaps, following):
    curves = on(given)
    missing = np.isnan(curves.values[0][0, :, 0])
    assert np.flatnonzero(missing).tolist() == gaps
    assert list(curves.time[~missing]) == list(given)
    assert list(curves.future_times(2)) == list(following)


def test_rounded_decimal_years_are_consecutive():
    assert len(on(np.round(2004 + np.arange(30) / 12, 2)).time) == 30


def test_a_working_week_from_sunday_to_thursday():
    days = pd.bdate_range("2024-01-07", periods=50, freq="C", weekmask="Sun Mon Tue Wed Thu")
    assert list(on(days).time) == list(days)
    assert on(days).future_times(1)[0].day_name() == "Sunday"


def test_hours_are_consecutive_when_the_clocks_change():
    hours = pd.date_range("2024-10-26 22:00", periods=8, freq="h", tz="Europe/Berlin")
    assert list(on(hours).time) == list(hours.tz_convert(None))


def test_a_slice_remembers_its_calendar():
    assert on(pd.bdate_range("2024-01-05", periods=9)).head(1).future_times(1)[0] == pd.Timestamp(
        "2024-01-08"
    )


def test_faulty_times():
    with pytest.raises(InputError, match="2024-01-12 twice"):
        on(dates("2024-01-05 2024-01-12 2024-01-12"))
    with pytest.raises(InputError, match=r"not evenly spaced; 2 is followed by 3\.5"):
        on([0, 1, 2, 3.5])
    with pytest.raises(InputError, match="mistyped"):
        on([0, 1, 10**9])
    with pytest.warns(DataWarning, match="2024-01-19 to 2042-01-24"):
        on(dates("2024-01-05 2024-01-12 2024-01-19 2042-01-24"))


def test_different_holidays_are_missing_cells():
    days = pd.bdate_range("2024-01-01", periods=10)
    curves = beside(us=days.delete(3), uk=days.delete(6))
    assert list(curves.time) == list(days)
    assert [np.flatnonzero(np.isnan(values[0, :, 0])).tolist() for values in curves.values] == [[3], [6]]


def test_weeks_and_months_take_the_dates_of_the_first_outcome():
    weeks = beside(us=dates("2024-01-12 2024-01-19 2024-01-26"), uk=dates("2024-01-04 2024-01-11 2024-01-18"))
    assert list(weeks.time) == list(dates("2024-01-05 2024-01-12 2024-01-19 2024-01-26"))
    np.testing.assert_array_equal(weeks.values[1][0, :, 0], [0, 1, 2, np.nan])
    ends = dates("2024-03-31 2024-06-30 2024-09-30")
    assert list(beside(us=ends, uk=dates("2024-01-01 2024-04-01 2024-07-01")).time) == list(ends)


def test_daily_beside_weekly_is_refused():
    with pytest.raises(InputError, match=r"'us' is business days but 'uk' is weekly.*--resample week"):
        beside(us=pd.bdate_range("2024-01-01", periods=20), uk=dates("2024-01-05 2024-01-12 2024-01-19"))


def test_resampling_keeps_the_last_curve_that_has_data():
    days = pd.date_range("2024-01-22", "2024-02-03")
    values = counting(days)
    values[4] = np.nan  # the first Friday
    values[11, 1] = np.nan  # part of the second
    curves = Curves.from_arrays(values, [1, 2], days)
    weekly = curves.resample("week")
    assert list(weekly.time) == list(dates("2024-01-26 2024-02-02 2024-02-09"))
    np.testing.assert_array_equal(weekly.values[0][0], [[3, 3.5], [11, np.nan], [12, 12.5]])
    monthly = curves.diff().resample("month")
    assert (list(monthly.time), monthly.values[0].tolist()) == (list(dates("2024-02-29")), [[[3, 3]]])
