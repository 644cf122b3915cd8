"""Kinds of file that are easily misread, each in several spellings."""

import datetime as dt

import numpy as np
import pandas as pd
import pytest

import mfdlm_jax as mf
from mfdlm_jax.data.io import find_table

DAYS = [f"2024-02-0{day}" for day in range(5, 9)]


@pytest.fixture
def read(tmp_path):
    def read(header, times, encoding="utf-8", **options):
        rows = [
            ",".join([str(time), *(f"{row + column / 7:.2f}" for column in range(header.count(",")))])
            for row, time in enumerate(times)
        ]
        (tmp_path / "a.csv").write_text("\n".join([header, *rows]), encoding)
        return mf.read_curves(tmp_path / "a.csv", **options)

    return read


@pytest.mark.parametrize("corner, years", [("Age", "1990,1991,1992,1993"), ("", "X1990,X1991,X1992,X1993")])
def test_years_across_are_the_times(read, corner, years):
    data = read(f"{corner},{years}", ["0", "1-4", "5+"])
    assert (data.time.tolist(), data.grid.tolist()) == ([1990, 1991, 1992, 1993], [0, 1, 5])
    assert data.values[0][0, 0].tolist() == [0, 1, 2]


@pytest.mark.parametrize(
    "labels, tau, unit",
    [
        ("0,1-4,5-9,10+", [0, 1, 5, 10], None),
        ("<1,1 to 4,85 and over", [0, 1, 85], None),
        ("Under 5 years,5-9 years,10+ years", [0, 5, 10], None),
        ("Y_LT5,Y5-9,Y_GE85", [0, 5, 85], None),
        ("JAN,FEB,MAR", [1, 2, 3], None),
        ("Oktober,November,Dezember,Januar", [10, 11, 12, 13], None),
        ("Q1,Q2,Q3,Q4", [1, 2, 3, 4], None),
        ("depth_0.5m,depth_2m,depth_5m", [0.5, 2, 5], "m"),
        ("10m,50m,100m", [10, 50, 100], "m"),
        ("50cm,1m,2m", [0.5, 1, 2], "m"),
        ("1m,3m,6m", [1, 3, 6], "months"),
        ("3M change,2Y change", [3, 24], "months"),
    ],
)
def test_points(read, labels, tau, unit):
    data = read(f"Year,{labels}", [2001, 2002])
    assert (data.grid.tolist(), data.tau_unit) == (tau, unit)


@pytest.mark.parametrize("label", ["1D change", "Chg 1W", "10Y spread", "1M total return", "52 week range"])
def test_another_quantity_is_refused_by_name(read, label):
    with pytest.raises(mf.InputError, match=label):
        read(f"Date,3M,2Y,5Y,{label}", DAYS)


@pytest.mark.parametrize(
    "header, times, first, following",
    [
        ("Month", "11.2021 12.2021 01.2022 02.2022", "2021-11", "2022-03"),
        ("", "11.202 12.202 1.2021 2.2021", "2020-11", "2021-03"),
        ("time", "2019.09 2019.1 2019.11 2019.12 2020.01", "2019-09", "2020-02"),
        ("Quarter", "2019.1 2019.2 2019.3", "2019-01", "2019-10"),
        ("time", "2019.3 2019.4 2020.1 2020.2", "2019-07", "2020-07"),
        ("Quarter", "2019-3 2019-4 2020-1", "2019-07", "2020-04"),
        ("time", "202401302200 202401302300 202401310000", "2024-01-30 22:00", "2024-01-31 01:00"),
        ("time", "2024013022 2024013023 2024013100", "2024-01-30 22:00", "2024-01-31 01:00"),
        ("time", "20240130T2230 20240130T2300 20240130T2330", "2024-01-30 22:30", "2024-01-31"),
        ("Date", "2022-01-01 2022-01-15 2022-02-01 2022-02-15 2022-03-01", "2022-01-01", "2022-03-15"),
        ("Date", "2022-01-14 2022-01-31 2022-02-15 2022-02-28 2022-03-15", "2022-01-14", "2022-03-31"),
        (
            "Date",
            "2022-01-10 2022-01-20 2022-01-31 2022-02-10 2022-02-20 2022-02-28",
            "2022-01-10",
            "2022-03-10",
        ),
        ("Date", "H31.4.30 R1.5.1 R1.5.2", "2019-04-30", "2019-05-03"),
        ("Date", "平成31年4月30日 令和元年5月1日 令和元年5月2日", "2019-04-30", "2019-05-03"),
    ],
)
def test_times_are_consecutive_steps(read, header, times, first, following):
    data = read(f"{header},3M,2Y", times.split())
    assert len(data.time) == len(times.split())
    assert (data.time[0], data.future_times(1)[0]) == (pd.Timestamp(first), pd.Timestamp(following))
    assert mf.Curves.from_dataset(data.to_dataset()).future_times(3).equals(data.future_times(3))


def test_decimal_years_stay_numbers(read):
    assert read("time,3M,2Y", [2019.0, 2019.25, 2019.5, 2019.75, 2020.0]).future_times(1)[0] == 2020.25


def test_hours_and_days_that_never_have_a_curve_are_no_steps(read):
    days = pd.bdate_range("2024-02-05", "2024-02-16").delete(3)
    times = [day + pd.Timedelta(hours=hour) for day in days for hour in (9.5, 10.5, 13, 14)]
    data = read("time,3M,2Y", times[:5] + times[6:])
    assert data.time.tolist() == times and data.future_times(1)[0] == pd.Timestamp("2024-02-19 09:30")
    assert data.head(9).append(data.select(start=times[9])).time.equals(data.time)


def test_forecast_dates_follow_the_recent_working_week(read):
    early = pd.bdate_range("1988-01-04", "1991-12-31", freq="C", weekmask="1111110")
    dates = early.append(pd.bdate_range("1992-01-01", "1992-10-30"))
    data = read("Date,3M,2Y", dates.date)
    assert len(data.time) == len(dates) and data.future_times(1)[0] == pd.Timestamp("1992-11-02")


@pytest.mark.parametrize("first", [0, 1])
def test_a_timestamp_beside_its_hour_gives_daily_curves(first):
    times = pd.date_range("2024-03-01", periods=72, freq="h") + pd.Timedelta(hours=first)
    frame = pd.DataFrame({"datetime": times, "hour": first + np.arange(72) % 24, "value": np.arange(72.0)})
    assert mf.Curves.from_pandas(frame).values[0].tolist() == [np.arange(72.0).reshape(3, 24).tolist()]


@pytest.mark.parametrize("marker", [9999, 999.9, -200, -32768])
def test_a_marker_of_missing_values_is_named(tmp_path, rng, marker):
    values = rng.uniform(1, 300 if marker == -200 else 9, (20, 3))
    values[[2, 7, 9], 1] = marker
    pd.DataFrame(values, columns=[1, 2, 3]).to_csv(tmp_path / "a.csv", index_label="t")
    with pytest.warns(mf.DataWarning, match=f"--missing={marker}"):
        mf.read_curves(tmp_path / "a.csv")


def test_dates_both_ways_need_the_points(read):
    with pytest.raises(mf.InputError, match="--tau"):
        read("Date,Mar-24,Apr-24,May-24", DAYS)
    assert read("Date,Mar-24,Apr-24,May-24", DAYS, tau=[1, 2, 3]).values[0].shape == (1, 4, 3)


def test_a_mistyped_step_is_named(read):
    with pytest.raises(mf.InputError, match="followed by 1900005"):
        read("t,1,2", [1, 2, 3, 4, 1900005, 6, 7, 8, 9, 10])


def test_a_star_picks_columns(read):
    assert read("Date,BETA0,SVENF01,SVENY01,SVENY10", DAYS, columns="SVENY*").grid.tolist() == [12, 120]


@pytest.mark.filterwarnings("ignore:a.csv is not UTF-8")
@pytest.mark.parametrize("name", ["Москва", "Казань", "Нижний Новгород"])
@pytest.mark.parametrize("encoding", ["cp1251", "koi8_r", "cp866"])
def test_one_cyrillic_name_is_enough(tmp_path, name, encoding):
    (tmp_path / "a.csv").write_text(
        "date,market,3M,2Y\n" + "".join(f"{day},{name},1,2\n" for day in DAYS), encoding
    )
    assert mf.read_curves(tmp_path / "a.csv").outcomes == (name,)


def test_japanese_maturities(read):
    assert read("基準日,1年,10年", ["R1.5.7", "R1.5.8"], "cp932").grid.tolist() == [12, 120]


def test_the_mortality_databases_deaths_beside_its_exposures(tmp_path):
    for name, scale in (("Deaths", 1), ("Exposures", 100)):
        rows = [
            f"  {year:<9}{age:>6}{scale * (at + 1):16.2f}{'.':>16}{9:16.2f}"
            for at, year in enumerate(["1958", "1959-", "1959+", "1960"])
            for age in ("0", "1-4", "110+")
        ]
        title = f"Examplia, {name} (period 5x1), \tLast modified: 02 Feb 2020;  Methods Protocol: v6 (2017)"
        (tmp_path / f"{name}.txt").write_text(
            "\n".join([title, "", "  Year   Age   Female   Male   Total", *rows])
        )
    data = mf.read_curves(
        tmp_path / "Deaths.txt", exposures=tmp_path / "Exposures.txt", value_column="Female"
    )
    assert (data.time.tolist(), data.grid.tolist()) == ([1958, 1959, 1960], [0, 1, 110])
    assert (data.values[0] == 0.01).all() and data.beside["exposures"].values[0][0, :, 0].tolist() == [
        100,
        300,
        400,
    ]


def test_an_old_workbook(tmp_path):
    import xlwt

    book = xlwt.Workbook()
    book.add_sheet("notes").write(0, 0, "Spot rates")
    sheet, dated = book.add_sheet("rates"), xlwt.easyxf(num_format_str="DD/MM/YY")
    for row, cells in enumerate(
        [["Date", "3M", "2Y"], [dt.date(2024, 2, 5), 1.5, 2], [dt.date(2024, 2, 6), "n/a", 3]]
    ):
        for column, cell in enumerate(cells):
            sheet.write(row, column, cell, *[dated] * isinstance(cell, dt.date))
    book.save(tmp_path / "a.xls")
    data = mf.read_curves(tmp_path / "a.xls")
    assert data.time[0] == pd.Timestamp("2024-02-05")
    np.testing.assert_array_equal(data.values[0][0], [[1.5, 2], [np.nan, 3]])


def test_a_long_file_is_read_in_parts_as_it_is_whole(read, monkeypatch):
    whole = read("t,1,2", [*range(2000), "Total"])
    monkeypatch.setattr(find_table, "_CELLS_AT_ONCE", 1)
    np.testing.assert_array_equal(read("t,1,2", [*range(2000), "Total"]).values, whole.values)
    for place in (399, 400, 1200):
        with pytest.raises(mf.InputError, match=f"line {place + 2}"):
            read("t,1,2", [*range(place), "Total", *range(place, 2000)])


@pytest.mark.parametrize("layout", ["wide", "long"])
def test_parts_that_are_kept_as_floats_give_the_same_values(layout, tmp_path, monkeypatch):
    values = np.random.default_rng(0).normal(size=(1500, 2)).round(6)
    table = pd.DataFrame(values, pd.RangeIndex(1500, name="time"), pd.Index([0.5, 1.5], name="tau")).astype(
        str
    )
    table.iloc[[3, 700, 1400], 0] = "", "n/a", "-999"
    values[[3, 700, 1400], 0] = np.nan
    (table if layout == "wide" else table.stack().rename("value")).to_csv(tmp_path / "a.csv")
    monkeypatch.setattr(find_table, "_CELLS_AT_ONCE", 1)
    np.testing.assert_array_equal(mf.read_curves(tmp_path / "a.csv", missing=-999).values[0][0], values)
    (tmp_path / "a.csv").write_text((tmp_path / "a.csv").read_text().replace("n/a", "oops"))
    with pytest.raises(mf.InputError, match=r"line \d+.*'oops' is not a number"):
        mf.read_curves(tmp_path / "a.csv")
