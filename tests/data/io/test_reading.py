import datetime as dt
import gzip
import io
import re

import numpy as np
import openpyxl
import pandas as pd
import pytest

from mfdlm_jax.data import Curves, limits, read_curves, write_csv
from mfdlm_jax.data.io import formats
from mfdlm_jax.errors import DataWarning, InputError

pytestmark = pytest.mark.filterwarnings("error")

nan = np.nan
HEADER = "date,3 Mo,10 Yr\n"
BODY = "2024-01-05,1.5,-2.25\n2024-01-12,,3.5\n2024-01-19,1.75,4\n"
CLEAN = HEADER + BODY
EXPECTED = Curves.from_arrays(
    {"rates": [[1.5, -2.25], [nan, 3.5], [1.75, 4]]},
    [3, 120],
    ["2024-01-05", "2024-01-12", "2024-01-19"],
    tau_unit="months",
)
GERMAN = re.sub(r"(\d+)-(\d+)-(\d+)", r"\3.\2.\1", CLEAN.replace(",", ";").replace(".", ","))
SAVED = {
    "clean": CLEAN,
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "utf-16": CLEAN.replace(",", "\t").encode("utf-16"),
    "utf-16 without a mark": CLEAN.encode("utf-16-be"),
    "code page": ("Rendite für Anleihen in €\n" + GERMAN).encode("cp1252"),
    "old line ends": CLEAN.replace("\n", "\r"),
    "gzip": gzip.compress(CLEAN.encode()),
    "declared delimiter": "sep=;\n" + GERMAN,
    "quoted decimal commas": re.sub(r"(-?\d)\.(\d+)", r'"\1,\2"', CLEAN),
    "spaces and case": CLEAN.replace(",", " , ").upper(),
    "title, footer": f"Yields, 2024\nExported,2024-02-01,3\n\n{CLEAN}\n,,\nAverage,1.6,2\nSource: us\n3\n",
    "comments": "# made 2024-02-01, v2\n# " + CLEAN + "#2024-01-26,9,9\n",
    "units row": HEADER + ",%,%\n" + BODY,
    "repeated header": CLEAN.replace("2024-01-19", HEADER + "2024-01-19"),
    "newest first": HEADER + "\n".join(BODY.split()[::-1]),
    "margins": "".join(f",{line},\n" for line in CLEAN.splitlines()),
    "reversed columns": "\n".join(",".join(line.split(",")[::-1]) for line in CLEAN.splitlines()),
    "remarks": "".join(f"{line},checked\n" for line in CLEAN.splitlines()),
    "spreadsheet days": HEADER + "45296,1.5,-2.25\n45303,,3.5\n45310,1.75,4\n",
    "compact dates": CLEAN.replace("-01-", "01"),
    "R": '"X3M" "X10Y"\n"2024-01-05" 1.5 -2.25\n"2024-01-12" NA 3.5\n"2024-01-19" 1.75 4\n',
    "unit in the corner": "years:,0.25,10\n" + BODY,
    "dates across": "maturity,2024-01-05,2024-01-12,2024-01-19\n3M,1.5,,1.75\n10Y,-2.25,3.5,4\n",
    "long": "Yield;Maturity (years);Date\n1,5;0,25;5 Jan 2024\n-2,25;10;5 Jan 2024\n3,5;10;12 Jan 2024\n"
    "1,75;0,25;19 Jan 2024\n4;10;19 Jan 2024\n",
    "year, month and day": "Year,Month,Day,3 Mo,10 Yr\n" + re.sub(r"2024-01-", "2024,Jan,", BODY),
    "side by side": re.sub(r"(?m)^([^,]*)(,[^,]*),", r"\1\2,,\1,", CLEAN),
    "described series": "Title,3 month bill,10 year bond\nDecimals,2,2\nSeries ID,B3,B10\n" + BODY,
    "a column of codes": "KEY,FREQ,TYPE,TIME_PERIOD,OBS_VALUE,DECIMALS\n"
    + "".join(
        f"YC.{code},B,{code},{line.split(',')[0]},{line.split(',')[place]},2\n"
        for place, code in ((1, "SR_3M"), (2, "SR_10Y"))
        for line in BODY.split()
    ),
    **{marker: CLEAN.replace(",,", f",{marker},") for marker in ("NA", "ND", ".", "-", "#VALUE!", "n/a")},
}


@pytest.mark.parametrize("form", SAVED)
def test_a_file_as_people_save_it_gives_the_same_data(form, write, assert_same):
    assert_same(read_curves(write(SAVED[form])), EXPECTED)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "rates.csv is empty"),
        (HEADER, "no numbers below its header"),
        (BODY, r"line 1 looks like data.*--tau"),
        (CLEAN + "2024-01-12,1,2\n", "2024-01-12 twice"),
        (CLEAN + "2024-01-26,inf,2\n", "infinite at time 2024-01-26, tau 3"),
        (CLEAN + "2024-01-26,about 1,2\n", "line 5, column '3 Mo': 'about 1' is not a number"),
        (CLEAN + "2024-01-26,1%,2\n", "percent sign"),
        (CLEAN + "2024-02-30,1,2\n", "line 5.*not a valid date"),
        (CLEAN + "2024-01-2b,1,2\n", "line 5: '2024-01-2b' is not a date"),
        (HEADER + "2023-12-2g,1,2\n" + BODY, "line 2: '2023-12-2g' is not a date"),
        (CLEAN + ",1,2\n", "line 5: the time is missing"),
        (CLEAN + "########,1,2\n", "line 5"),
        (CLEAN + "2024-01-26,1,5,2,5\n", "line 5 has 5 cells"),
        (CLEAN + '2024-01-26,"1,5",2\n', "both decimal points"),
        (HEADER + '2023-12-29,"1,2\n' + BODY, "line 2: a quotation mark"),
        (CLEAN + "date,1Y,2Y\n2024-01-26,1,2\n", "line 5"),
        (HEADER + "13/01/2024,1,2\n01/14/2024,1,2\n", "another order"),
        (HEADER + "2024-11-01,1,2\n2024-12-01,1,2\n13/01/2024,1,2\n", "swapped day and month"),
        (HEADER + "24-01-05,1,2\n24-01-12,1,2\n", "two-digit year first"),
        (HEADER + "12/31/49,1,2\n01/31/50,1,2\n", "'12/31/49'.*century is unclear"),
        (HEADER + "19-Jan,1,2\n26-Jan,1,2\n02-Feb,1,2\n", "without a year"),
        (HEADER + "2008-09,1,2\n2009-10,1,2\n2010-11,1,2\n", "fiscal year"),
        (HEADER + "Jan 12,1,2\nJan 19,1,2\n", "without a year"),
        ("date,2Y,date,10Y\n2024-01-05,1,2024-01-05,2\n2024-01-12,1,2024-01-19,2\n", "line 3.*side by side"),
        (",us,,uk\ndate,3M,1Y,6M\n2024-01-05,1,2,3\n", "both 'us' and 'uk'"),
        ("date,12M,1Y\n" + BODY, "'12M' and '1Y' are both the point 12"),
        ("date,3M,10\n" + BODY, "not in one unit"),
        ("tau,0,1\n3,1,2\n6,3,4\n", "transposed"),
        ("outcome,time,tau,value\nUK,0,1,2\nuk,1,1,3\n", "both 'UK' and 'uk'"),
        ("time,tau,value\n0,1,2\n0,1,3\n", "time 0, tau 1 twice"),
        ("<!DOCTYPE html>\n<html>", "web page"),
        (b"\xd0\xcf\x11\xe0\xa1", r"\.xls"),
        (b"PK\x03\x04 cut short", "damaged"),
        (b"PAR1 cut short", "damaged"),
        (bytes(range(256)), "not a text file"),
    ],
)
def test_a_faulty_file_is_refused_with_its_cause(content, message, write):
    with pytest.raises(InputError, match=message):
        read_curves(write(content))


@pytest.mark.parametrize(
    ("content", "flag", "options", "first"),
    [
        ("date,1\n01/02/2024,5\n", "--day-first", {"dayfirst": True}, ("2024-02-01", 1, 5)),
        ("date,1\n01/02/2024,5\n", "--month-first", {"dayfirst": False}, ("2024-01-02", 1, 5)),
        ("date\t1\n2024-01-05\t1,234\n", "--decimal", {"decimal": "."}, ("2024-01-05", 1, 1234)),
        ("date;1\n2024-01-05;1.234\n", "--decimal", {"decimal": ","}, ("2024-01-05", 1, 1234)),
        ("date,spread,2Y\n2024-01-05,5,6\n", "--columns", {"columns": ["2y"]}, ("2024-01-05", 24, 6)),
        ("date,short,long\n2024-01-05,5,6\n", "--tau", {"tau": ["1Y", "5Y"]}, ("2024-01-05", 12, 5)),
        (
            "date,tenor,bid,ask\n2024-01-05,3M,5,6\n",
            "--value-column",
            {"value_column": "ask"},
            ("2024-01-05", 3, 6),
        ),
        ("date,k,z\n2024-01-05,7,6\n", "--tau-column", {"tau_column": "k"}, ("2024-01-05", 7, 6)),
        ("date,1,2\n2024-01-05,shut,6\n", "--missing", {"missing": "shut"}, ("2024-01-05", 2, 6)),
    ],
)
def test_an_ambiguity_names_the_option_that_settles_it(content, flag, options, first, write):
    with pytest.raises(InputError, match=flag) as error:
        read_curves(write(content))
    assert f"{next(iter(options))}=" in str(error.value)
    cell = read_curves(write(content), **options).to_frame().iloc[0]
    assert (str(cell["time"].date()), cell["tau"], cell["value"]) == first


@pytest.mark.parametrize(
    ("header", "times", "expected"),
    [
        ("year,month", ["2023,11", "2023,12", "2024.0,1.0"], ["2023-11-01", "2023-12-01", "2024-01-01"]),
        ("Year,Quarter", ["2023,Q4", "2024,Q1"], ["2023-10-01", "2024-01-01"]),
        ("year,week", ["2023,52", "2024,1"], ["2023-12-25", "2024-01-01"]),
        ("week", ["202352", "202401"], ["2023-12-25", "2024-01-01"]),
        ("month", ["Dec-23", "Jan-24"], ["2023-12-01", "2024-01-01"]),
        ("year", ["Dec-22", "Dec-23"], ["2022-12-01", "2023-12-01"]),
    ],
)
def test_periods_continue_over_the_new_year(header, times, expected, write):
    for columns, cells in (("3M", "1"), ("tenor,value", "3M,1")):
        curves = read_curves(write(f"{header},{columns}\n" + "".join(f"{time},{cells}\n" for time in times)))
        assert list(curves.time) == list(pd.DatetimeIndex(expected))


def test_months_may_be_the_points_of_a_year(write):
    curves = read_curves(write("year,month,value\n2023,1,5\n2023,2,6\n2024,1,7\n"), tau_column="month")
    assert (curves.time.tolist(), curves.tau[0].tolist()) == ([2023, 2024], [1, 2])


def test_a_row_of_publication_dates_is_not_the_times(write):
    text = "Title,2 year,5 year,10 year\nPublished,9-Feb-2024,9-Feb-2024,9-Feb-2024\n5-Jan-2024,1,2,3\n"
    assert read_curves(write(text)).tau[0].tolist() == [24, 60, 120]


@pytest.mark.parametrize(
    ("header", "tau", "values"),
    [
        ("08:00,16:00,00:00", [8, 16, 24], [1, 2, 3]),
        ("23:00-00:00,00:00-01:00,01:00-02:00", [23, 24, 25], [1, 2, 3]),
        ("10:00,11:00,9:00", [9, 10, 11], [3, 1, 2]),
    ],
)
def test_times_of_day_run_on_past_midnight(header, tau, values, write):
    curves = read_curves(write(f"date,{header}\n2024-01-05,1,2,3\n"))
    assert (curves.tau[0].tolist(), curves.values[0].ravel().tolist()) == (tau, values)


def test_doubtful_files_draw_a_warning(write):
    with pytest.warns(DataWarning, match="'10 Yr' has percent signs"):
        read_curves(write(HEADER + "2024-01-05,0.015,2.25%\n"))
    with pytest.warns(DataWarning, match="line 5 has 2 cells"):
        read_curves(write(CLEAN + "2024-01-26,1"))
    with pytest.warns(DataWarning, match="missing=-999"):
        read_curves(write(CLEAN.replace(",,", ",-999,")))
    assert np.isnan(read_curves(write(CLEAN.replace(",,", ",-999.0,")), missing=-999).values[0][0, 1, 0])
    with pytest.warns(DataWarning, match="If they are years"):
        read_curves([write(CLEAN), write("date,0.25,10\n" + BODY, "years.csv")])


def test_names_in_a_code_page(write):
    text = "outcome,time,tau,value\n{},0,1,2\n"
    with pytest.warns(DataWarning, match="--encoding"):
        assert read_curves(write(text.format("Zürich").encode("cp1252"))).outcomes == ("Zürich",)
    assert read_curves(write(text.format("Łódź").encode("cp1250")), encoding="cp1250").outcomes == ("Łódź",)


def workbook(**sheets):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    book.save(stream := io.BytesIO())
    return stream.getvalue()


ROWS = [
    [None, "Yields"],
    ["date", "3M", "10Y"],
    [dt.datetime(2024, 1, 5), 1.5, "-2,25"],
    [dt.date(2024, 1, 12), "#N/A", 3.5],
    ["2024-01-19", 1.75, 4],
]


def test_workbooks(write, assert_same):
    assert_same(read_curves(write(workbook(notes=[["Read me"]], spot=ROWS), "rates.xlsx")), EXPECTED)
    path = write(workbook(forward=ROWS[:4], spot=ROWS), "rates.xlsx")
    assert_same(read_curves(path, sheet="Spot"), EXPECTED)
    both = read_curves({"f": path, "s": path}, sheet={"f": "forward", "s": "spot"})
    assert [np.isfinite(values).sum() for values in both.values] == [3, 5]
    for sheet in (None, "other"):
        with pytest.raises(InputError, match=r"--sheet.*'forward', 'spot'"):
            read_curves(path, sheet=sheet)


def test_a_formula_without_a_result_is_not_taken_for_missing(write):
    with pytest.raises(InputError, match="cell B6: the formula"):
        read_curves(write(workbook(spot=[*ROWS, ["2024-01-26", "=B5+1", 2]]), "rates.xlsx"))


def test_times_of_day_in_a_workbook(write):
    curves = read_curves(
        write(workbook(load=[["day", dt.time(0), dt.time(0, 30)], [1, 5, 6], [2, 7, 8]]), "a.xlsx")
    )
    assert (curves.tau[0].tolist(), curves.tau_unit) == ([0, 0.5], "hours")


def test_parquet(tmp_path, assert_same):
    wide = pd.read_csv(io.StringIO(CLEAN), parse_dates=["date"])
    for frame in (wide, wide.set_index("date"), wide.melt("date", var_name="tenor")):
        frame.to_parquet(tmp_path / "rates.parquet")
        assert_same(read_curves(tmp_path / "rates.parquet"), EXPECTED)


def test_series_and_their_labels(write):
    curves = read_curves(write("subject,trial,group,time,4 Hz\nal,1,x,0.5,1\nal,1,x,1,2\nbo,1,y,0.5,3\n"))
    assert curves.series_info["group"].to_dict() == {"al/1": "x", "bo/1": "y"}
    np.testing.assert_array_equal(curves.values[0][:, :, 0], [[1, 2], [3, nan]])


def test_files_of_one_maturity_join(write, assert_same):
    short = write("DATE,DGS3MO\n2024-01-05,1.5\n2024-01-12,.\n2024-01-19,1.75\n", "short.csv")
    long = write("DATE,DGS10\n2024-01-05,-2.25\n2024-01-12,3.5\n2024-01-19,4\n", "long.csv")
    assert_same(read_curves({"rates": [long, short]}), EXPECTED)
    assert_same(read_curves({"rates": [long, short, write(CLEAN)]}), EXPECTED)
    assert read_curves({"rates": [long, short]}, tau=[10, 0.25]).values[0][0, 0].tolist() == [1.5, -2.25]
    with pytest.warns(DataWarning, match="NAME=FILE"):
        read_curves([long, short])
    with pytest.raises(InputError, match="two values at time 2024-01-19, tau 120"):
        read_curves({"rates": [long, write(CLEAN.replace(",4\n", ",5\n"))]})
    with pytest.raises(InputError, match="Two outcomes are named 'long'"):
        read_curves([long, long])


def test_holidays_are_the_same_listed_or_left_out(write, assert_same):
    days = "date,1\n2024-01-11,1\n2024-01-12,2\n2024-01-15,ND\n2024-01-16,4\n"
    listed = read_curves(write(days))
    assert_same(listed, read_curves(write(days.replace("2024-01-15,ND\n", ""))))
    assert listed.diff().values[0].ravel().tolist() == [1, 2]


def test_daily_and_weekly_files_meet_by_resampling(write):
    days = "".join(f"{day.date()},{day.day},0\n" for day in pd.bdate_range("2024-01-01", "2024-01-31"))
    paths = [write(HEADER + days, "daily.csv"), write(CLEAN)]
    with pytest.raises(InputError, match="--resample week"):
        read_curves(paths)
    curves = read_curves(paths, resample="week", start="2024-01-08", end="2024-01")
    assert curves.values[0][0, :, 0].tolist() == [12, 19, 26]
    np.testing.assert_array_equal(curves.values[1][0, :, 1], [3.5, 4, nan])


def test_missing_files_and_limits(write, tmp_path, monkeypatch):
    with pytest.raises(InputError, match="There is no file"):
        read_curves(tmp_path / "absent.csv")
    with pytest.raises(InputError, match="is a folder"):
        read_curves(tmp_path)
    with pytest.raises(InputError, match="from_pandas"):
        read_curves(pd.DataFrame())
    for module, limit in ((limits, "MAX_CELLS"), (limits, "MAX_TABLE_CELLS"), (formats, "MAX_FILE_BYTES")):
        with monkeypatch.context() as patch, pytest.raises(InputError, match="limit"):
            patch.setattr(module, limit, 3)
            read_curves(write("time,tau,value\n0,1,2\n1,2,3\n"))


def test_written_names_are_no_formulas_and_read_back(tmp_path, assert_same):
    names = ["=1+1", "@x", "-a", "'q", "<b>x</b>", "a/b", "$x_$", "Zürich", "NA", "#1"]
    curves = Curves.from_arrays({name: [[-1.5, 0.1]] for name in names}, [-1, 2])
    write_csv(curves.to_frame(), tmp_path / "out.csv")
    lines = (tmp_path / "out.csv").read_text("utf-8").splitlines()
    assert lines[:2] == ["outcome,time,tau,value", "'=1+1,0,-1.0,-1.5"]
    assert not any(line[0] in "=+-@" for line in lines)
    assert_same(read_curves(tmp_path / "out.csv"), curves)


def test_write_csv_guards_headers_and_a_labelled_index():
    write_csv(pd.DataFrame({"=a": ["-1.5"], -2: [-3]}, pd.Index(["+b"], name="who")), stream := io.StringIO())
    assert stream.getvalue() == "who,'=a,-2\n'+b,-1.5,-3\n"
