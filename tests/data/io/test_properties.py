"""However a table is saved it reads the same, and however it is damaged the error is an InputError."""

import contextlib
import csv
import io

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from mfdlm_jax.data import Curves, read_covariates, read_curves, write_csv
from mfdlm_jax.errors import InputError

pytestmark = pytest.mark.filterwarnings("ignore::mfdlm_jax.errors.DataWarning")
seeded = settings(derandomize=True, database=None, deadline=None, max_examples=100)


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    return tmp_path_factory.mktemp("properties") / "y.csv"


@st.composite
def curves(draw, name=st.just("y")):  # noqa: B008
    tau = draw(st.lists(st.integers(1, 360), min_size=1, max_size=4, unique=True))
    start = draw(st.dates(pd.Timestamp("1960").date(), pd.Timestamp("2040").date()))
    time = pd.date_range(
        start, periods=draw(st.integers(3, 7)), freq=draw(st.sampled_from(["7D", "ME", "B"]))
    )
    number = st.integers(-(10**6), 10**6).map(lambda n: n / 100)
    first = st.lists(number, min_size=len(tau), max_size=len(tau))
    others = st.tuples(number, *[number | st.just(np.nan)] * (len(tau) - 1))
    values = [draw(first), *(draw(others) for _ in time[1:])]
    return Curves.from_arrays(values, tau, time, [draw(name)])


@st.composite
def saved(draw, data):
    """The bytes of a wide or long file in some dialect, and the options that it may need."""

    def pick(*choices):
        return draw(st.sampled_from(choices))

    delimiter, mark, blank = (
        pick(",", ";", "\t", "|"),
        pick(".", ","),
        pick("", "NA", "nd", ".", "-", "#VALUE!"),
    )
    spelling, pad = pick("%Y-%m-%d", "%d/%m/%Y", "%m/%d/%Y", "%d.%m.%Y", "%b %d, %Y", "%Y%m%d"), pick("", " ")
    times = data.time.strftime(spelling)
    cells = [
        [blank if np.isnan(x) else f"{x:.2f}".replace(".", mark) for x in row] for row in data.values[0][0]
    ]
    points = [f"{point:g}" for point in data.tau[0]]
    if draw(st.booleans()):
        header = [pick("date", "Date", "TIME"), *points]
        rows = [[time, *row] for time, row in zip(times, cells, strict=True)]
    else:
        header = ["Date", "Tau", "Value"]
        rows = [
            [t, p, x] for t, row in zip(times, cells, strict=True) for p, x in zip(points, row, strict=True)
        ]
    title, footer = pick([], [["Zinssätze"], []], [["Table", "2"]]), pick([], [[], ["Source: survey, 2020"]])
    table = [*title, header, *draw(st.permutations(rows)), *footer]
    stream = io.StringIO()
    dialect = {"lineterminator": pick("\n", "\r\n", "\r"), "quoting": pick(csv.QUOTE_MINIMAL, csv.QUOTE_ALL)}
    csv.writer(stream, delimiter=delimiter, **dialect).writerows(
        [[pad + c + pad for c in row] for row in table]
    )
    encoding = pick("utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-32", "cp1252")
    return stream.getvalue().encode(encoding), spelling.startswith("%d")


@seeded
@given(data=st.data())
def test_every_dialect_reads_the_same(data, path, assert_same):
    expected = data.draw(curves())
    content, dayfirst = data.draw(saved(expected))
    path.write_bytes(content)
    try:
        found = read_curves(path)
    except InputError as error:
        assert "--day-first" in str(error)
        found = read_curves(path, dayfirst=dayfirst)
    assert_same(found, expected)


@seeded
@given(data=st.data())
def test_a_damaged_file_is_read_or_refused(data, path):
    content = bytearray(data.draw(saved(data.draw(curves())))[0])
    for _ in range(data.draw(st.integers(1, 4))):
        at, length = data.draw(st.integers(0, len(content))), data.draw(st.integers(0, 30))
        content[at : at + length] = data.draw(st.text(',;\n"-./:#09e xé', max_size=4)).encode()
    path.write_bytes(content)
    for read in (read_curves, read_covariates):
        with contextlib.suppress(InputError):
            read(path)


@seeded
@given(
    expected=curves(st.text("=+-@'\",;#<>/$_ a1ü", min_size=1, max_size=6).filter(lambda s: s == s.strip()))
)
def test_written_and_stored_curves_come_back(expected, path, assert_same):
    write_csv(expected.to_frame(), path)
    assert_same(read_curves(path), expected)
    assert_same(Curves.from_dataset(expected.diff().to_dataset()), expected.diff())
