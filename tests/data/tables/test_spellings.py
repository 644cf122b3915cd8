import pandas as pd
import pytest

from mfdlm_jax.data.dates import parse_times
from mfdlm_jax.data.tables.numbers import to_number
from mfdlm_jax.data.tables.point_labels import parse_label

MONTHS = {
    1: ["1 Mo", "1m", "RIFLGFCM01_N.B", "DGS1MO", "X1.Mo", "Yield at 1-month  constant maturity"],
    3: ["3 months", "ZC025YR", "DTB3", "TB3MS", "0.25Y", "0,25 y", "yield_3m", "13W"],
    18: ["1Y6M", "YC.B.U2.EUR.4F.G_N_A.SV_C_YM.SR_1Y6M", "1.5 Yr"],
    120: ["10Y", "DGS10", "gs10", "SVENY10", "RIFLGFCY10_N.B", "ZC1000YR", "IUDMNZC", "BD.CDN.10YR.DQ.YLD"],
}


@pytest.mark.parametrize(
    ("label", "months"), [(label, n) for n, labels in MONTHS.items() for label in labels]
)
def test_maturities_become_months(label, months):
    assert parse_label(label) == (months, "months")


@pytest.mark.parametrize(
    ("label", "point"),
    [
        ("00:30", (0.5, "hours")),
        ("12:15 AM", (0.25, "hours")),
        ("1 pm", (13, "hours")),
        ("12 Hz", (12, "Hz")),
        ("1.5kHz", (1500, "Hz")),
        ("400 nm", (400, "nm")),
        ("X0.5", (0.5, None)),
        ("-1e-3", (-0.001, None)),
        ("T10Y2Y", None),
        ("10Y minus 2Y", None),
        ("spread", None),
        ("1/2 year", None),
        ("3-5 year", None),
        ("5 to 10 years", None),
    ],
)
def test_other_labels(label, point):
    assert parse_label(label) == point


@pytest.mark.parametrize(
    "text",
    [
        *(
            "2024-03-15",
            "2024/3/15",
            "20240315",
            "15.03.2024",
            "3/15/24",
            "15-Mar-24",
            "15MAR2024",
            "15 Mar 2024",
        ),
        *("Friday, March 15th, 2024", "15. März 2024", "15 de marzo de 2024", "2024年3月15日", "2024-W11-5"),
        *("2024-03-15T00:00:00Z", "3/15/2024 12:00:00 AM"),
    ],
)
def test_dates(text):
    assert parse_times([text], "file")[0] == pd.Timestamp("2024-03-15")


@pytest.mark.parametrize("text", ["1994-04", "1994M04", "Apr 1994", "Apr-94", "04/1994", "1994Q2", "Q2 1994"])
def test_months_and_quarters(text):
    assert parse_times([text], "file")[0] == pd.Timestamp("1994-04-01")


@pytest.mark.parametrize(
    ("text", "decimal", "number"),
    [
        ("1,234.5", ".", 1234.5),
        ("1.234,5", ",", 1234.5),
        ("1\xa0234,5", ",", 1234.5),
        ("1'234.5", ".", 1234.5),
        ("\u22121.5", ".", -1.5),
        ("(1.5)", ".", -1.5),
        ("1,5-", ",", -1.5),
        ("4.5 %", ".", 4.5),
        ("1,5E-2", ",", 0.015),
        ("1,5", ".", None),
        ("1.2.3", ".", None),
        ("1 2", ".", None),
        ("1_0", ".", None),
    ],
)
def test_numbers(text, decimal, number):
    assert to_number(text, decimal) == number
