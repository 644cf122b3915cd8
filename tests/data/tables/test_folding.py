"""Rows of a timestamp and a value, folded into curves."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

import mfdlm_jax as mf

HOURS = pd.date_range("2024-02-13", periods=72, freq="h")
HOUR = pd.Timedelta(hours=1)


@pytest.fixture
def fold(tmp_path):
    def fold(header, stamps, period="day", **options):
        rows = [f"{stamp},{value}" for value, stamp in enumerate(stamps)]
        shuffled = np.random.default_rng(0).permutation(rows)
        (tmp_path / "a.csv").write_text("\n".join([f"{header},MW", *shuffled]))
        return mf.read_curves(tmp_path / "a.csv", fold=period, **options)

    return fold


SPELLINGS = {
    "plain": ("Datetime", lambda t: t),
    "offset": ("time", lambda t: f"{t:%Y-%m-%dT%H:%M}+01:00"),
    "late by seconds": ("time", lambda t: t + pd.Timedelta(seconds=t.hour % 5)),
    "interval": ("MTU", lambda t: f"{t:%d.%m.%Y %H:%M} - {t + HOUR:%d.%m.%Y %H:%M} (CET)"),
    "short interval": ("time", lambda t: f"{t:%Y-%m-%d %H:%M}-{t + HOUR:%H:%M}"),
    "iso interval": ("time", lambda t: f"{t:%Y-%m-%dT%H:%MZ}/{t + HOUR:%Y-%m-%dT%H:%MZ}"),
    "ending at 24:00": ("time", lambda t: f"{t:%m/%d/%Y} {t.hour + 1:02}:00"),
    "ending at midnight": ("Datetime", lambda t: t + HOUR),
    "dotted time": ("Date,Time", lambda t: f"{t:%d/%m/%Y,%H.%M.%S}"),
    "twelve hours": ("Date,Start", lambda t: f"{t:%Y-%m-%d,%I:%M %p}"),
    "hours from 0": ("Date,Hour", lambda t: f"{t:%Y-%m-%d},{t.hour}"),
    "hours from 1": ("Date,Hour Ending", lambda t: f"{t:%Y-%m-%d},{t.hour + 1}"),
    "clock ending": ("Date,HourEnding", lambda t: f"{t:%Y-%m-%d},{t.hour + 1:02}:00"),
    "span of hours": ("Date,Hours", lambda t: f"{t:%Y-%m-%d},{t.hour:02} - {(t.hour + 1) % 24:02}"),
    "in columns": ("year,month,day,hour", lambda t: f"{t.year},{t.month},{t.day},{t.hour}"),
    "spreadsheet": ("time", lambda t: round(t.timestamp() / 86400 + 25569, 8)),
    "unix": ("timestamp", lambda t: int(t.timestamp())),
}


@pytest.mark.parametrize("header, spell", SPELLINGS.values(), ids=SPELLINGS)
def test_every_spelling_gives_the_same_days(fold, header, spell):
    data = fold(header, map(spell, HOURS))
    assert (data.time.tolist(), data.grid.tolist(), data.tau_unit) == (
        HOURS[::24].tolist(),
        list(range(24)),
        "hours",
    )
    assert_array_equal(data.values[0][0], np.arange(72).reshape(3, 24))


@pytest.mark.parametrize("spelling", ["local", "offset", "numbered"])
@pytest.mark.parametrize(
    "start, expected, note",
    [("2023-10-28", [24, 25, 26.5, 28], "averaged"), ("2023-03-25", [24, 25, np.nan, 26], "skipped")],
)
def test_a_repeated_hour_is_averaged_and_a_skipped_one_is_missing(fold, spelling, start, expected, note):
    times = pd.date_range(start, pd.Timestamp(start) + 71 * HOUR, freq="h", tz="Europe/Berlin")
    numbers = 1 + pd.Series(times.date).groupby(times.date).cumcount()
    data = {
        "local": lambda: fold("time", times.tz_localize(None)),
        "offset": lambda: fold("time", times),
        "numbered": lambda: fold(
            "date,hour", [f"{day},{hour}" for day, hour in zip(times.date, numbers, strict=True)]
        ),
    }[spelling]()
    assert data.values[0].shape == (1, 3, 24) and note in data.attrs["reading"][0]
    assert_array_equal(data.values[0][0, 1, :4], expected)
    series = mf.Curves.from_pandas(pd.Series(np.arange(len(times)), times), fold="day")
    assert_array_equal(series.values, data.values)


def test_incomplete_periods_keep_what_they_have(fold):
    data = fold("time", pd.date_range("2024-02-14", periods=16), "week")
    assert data.time.day.tolist() == [12, 19, 26] and data.grid.tolist() == list(range(7))
    assert_array_equal(data.values[0].ravel(), [np.nan] * 2 + list(range(16)) + [np.nan] * 3)


def test_a_leap_day_does_not_shift_the_year(fold):
    data = fold("date", pd.date_range("2023-01-01", "2024-12-31").date, "year")
    assert data.time.tolist() == [2023, 2024] and "29 February" in data.attrs["reading"][0]
    assert_array_equal(data.values[0][0, :, [58, 59, 364]], [[58, 423.5], [59, 425], [364, 730]])
    assert fold("date", pd.date_range("2023-01", periods=24, freq="MS").date, "year").grid.tolist() == list(
        range(1, 13)
    )


def test_rows_that_hold_only_covariates_are_no_steps_of_the_data():
    frame = pd.DataFrame({"time": HOURS, "price": np.where(HOURS.day < 15, 1.0, np.nan), "wind": 2.0})
    assert [len(mf.Curves.from_pandas(frame, fold="day", value=name).time) for name in ("price", "wind")] == [
        2,
        3,
    ]


@pytest.mark.parametrize(
    "stamps, period, message",
    [
        (HOURS, None, "--fold day"),
        (HOURS, "month", '"day", "week" or "year"'),
        (HOURS[::24], "day", "too few"),
        (HOURS.repeat(2), "day", "--outcome-column"),
        (range(72), "day", "needs dates"),
    ],
)
def test_what_cannot_be_folded_says_why(fold, stamps, period, message):
    with pytest.raises(mf.InputError, match=message):
        fold("time", stamps, period)


def test_a_column_that_is_asked_for_names_its_curves(fold):
    assert fold("time", HOURS).outcomes == ("a",)
    assert fold("time", HOURS, value_column="MW").outcomes == ("MW",)


def test_row_numbers_before_the_times_are_no_outcome(tmp_path):
    pd.DataFrame({"time": HOURS, "MW": 1.0}).to_csv(tmp_path / "a.csv", index_label="rownames")
    data = mf.read_curves(tmp_path / "a.csv", fold="day")
    assert data.outcomes == ("a",) and "not used: 'rownames'" in data.attrs["reading"][0]
