"""Find the table in the rows of a file: its header, its body, and the titles and notes around them."""

import re
import warnings
from collections.abc import Iterable, Iterator
from itertools import chain, islice
from typing import Any

import numpy as np
import pandas as pd

from mfdlm_jax.data.dates import looks_like_date
from mfdlm_jax.data.io.split_dates import with_one_date, with_plain_years
from mfdlm_jax.data.limits import check_table
from mfdlm_jax.data.tables.numbers import is_missing, is_number, parse_plain
from mfdlm_jax.data.tables.options import Options
from mfdlm_jax.data.tables.point_labels import parse_label, unit_of
from mfdlm_jax.data.tables.roles import columns_for, columns_named, show_label
from mfdlm_jax.data.tables.table import Row, Table, find_time_column
from mfdlm_jax.errors import DataWarning, InputError

_SEARCHED_ROWS = 200
#: Rows take many times the memory of columns, so only about this many cells are held as rows at a time.
_CELLS_AT_ONCE = 200_000
_SUMMARY = re.compile(
    r"\W*(?:grand |sub)?(?:totals?|sum|summe|gesamt|average|avg|mean|median|"
    r"min(?:imum)?|max(?:imum)?|std|sd|stdev|count|rows?|records?|page|notes?|sources?)\b",
    re.IGNORECASE,
)
_METADATA = re.compile(r"decimals|dezimalstellen|precision|scale|(?:unit )?multiplier", re.IGNORECASE)


def locate_table(source: Iterable[Row], name: str, options: Options, delimiter: str | None) -> Table:
    """The table in these rows. A row that may hold data is never dropped: it is read, or it is an error."""
    rest = iter(source)
    rows = list(islice(rest, 2 * _SEARCHED_ROWS))
    if rows and all(row.cells[0] == "" for row in rows):
        rows = _without_margin([*rows, *rest])
    header = _find_header(rows, options)
    if header is None:
        return _without_header(rows, rest, name, options, delimiter)
    labels, body = list(rows[header].cells), rows[header + 1 :]
    if _times_run_across(labels, body, name, options):
        across = _transposed([*rows[header:], *rest])
        if _years_across(labels):
            across = [Row(row.line, [show_label(row.cells[0]).lstrip("X"), *row.cells[1:]]) for row in across]
            across[0].cells[0] = f"year\\{labels[0]}"
        table = locate_table(across, name, options, delimiter)
        table.notes.append("times run across the columns")
        return table
    if isinstance(labels[0], str):
        labels[0] = labels[0].lstrip("# ")
    table = _under(labels, chain(body, rest), name, options, delimiter)
    if header:
        table.above = rows[header - 1].cells
        table.notes.append(f"header on line {rows[header].line}")
    return table


def _times_run_across(labels: list[Any], body: list[Row], name: str, options: Options) -> bool:
    if not (_runs_across(labels) or _years_across(labels)):
        return False
    dated = any(looks_like_date(row.cells[0]) for row in body[:5])
    if dated and _runs_across(labels) and options.tau is None and options.time_column is None:
        raise InputError(
            f"{name} has dates both across its header and down its first column. If the rows are the times, give the "
            f"columns' points with {options.spell('tau')}, such as 1,2,3 for months ahead."
        )
    return not dated and (_runs_across(labels) or options.time_column is None)


def _years_across(labels: list[Any]) -> bool:
    """Whether a header is years, above a first column that is not named as times."""
    points = [parse_label(label) for label in labels[1:] if label != ""]
    years = all(point and point.unit is None and point.tau in range(1750, 2111) for point in points)
    corner = show_label(labels[0])
    return (
        years
        and len(points) > 1
        and not _is_time(corner)
        and not columns_for("time", re.split(r"[/\\]", corner)[:1])
    )


def _without_margin(rows: list[Row]) -> list[Row]:
    """Without the empty columns to the left of the table."""
    margin = 0
    while all(len(row.cells) > margin and row.cells[margin] == "" for row in rows):
        margin += 1
    return [Row(row.line, row.cells[margin:]) for row in rows]


def _filled(row: Row) -> int:
    return sum(cell != "" for cell in row.cells)


def _is_comment(row: Row) -> bool:
    return isinstance(row.cells[0], str) and row.cells[0].startswith(("#", "//"))


def _is_time(cell: Any) -> bool:
    return looks_like_date(cell) or is_number(cell)


def _find_header(rows: list[Row], options: Options) -> int | None:
    """The position of the header: the best of the rows above the first row of data."""
    start = rows[:_SEARCHED_ROWS]
    width = max(map(_filled, start), default=0)
    for position, row in enumerate(start):
        if _runs_across(row.cells) and _filled(row) >= width - 1:
            return position
    first = _first_data_row(start)
    above = [i for i in range(first) if _filled(start[i]) > (start[i].cells[0] != "")]
    if not above:
        return None
    widest = max(_filled(start[i]) for i in above)

    def merit(position: int) -> tuple[Any, ...]:
        row = start[position]
        labels = [cell for cell in row.cells[1:] if cell != ""]
        asked = [
            *(options.columns or ()),
            *(options.value_column or ()),
            options.time_column,
            options.tau_column,
        ]
        points = {parse_label(label) for label in labels}
        wide_enough = 2 * _filled(row) > min(widest, _filled(start[min(first, len(start) - 1)]))
        dated = any(map(looks_like_date, row.cells))
        return (
            wide_enough and not dated,
            any(columns_named(name, row.cells) for name in asked if name is not None),
            bool(columns_for("time", row.cells)) and len(labels) >= widest - 2,
            len(labels),
            None not in points and len(points) == len(labels),
            not _is_comment(row),
            -position,
        )

    return max(above, key=merit)


def _first_data_row(rows: list[Row]) -> int:
    """The first row with a date and a number; failing that, the first whose cells begin like those below."""
    for position, row in enumerate(rows):
        if (
            not _is_comment(row)
            and any(map(looks_like_date, row.cells[:20]))
            and any(map(is_number, row.cells))
        ):
            later = rows[position + 1 : position + 3]
            # "Exported, 2024-01-31, 3" is a title if the header is still to come.
            titled = not _is_time(row.cells[0]) and any(
                columns_for("time", other.cells[:1]) for other in later
            )
            if not titled or (position and columns_for("time", rows[position - 1].cells)):
                return position
    for position, row in enumerate(rows):
        numeric = sum(map(is_number, row.cells))
        if _filled(row) < 2 or _is_comment(row) or not numeric or columns_for("time", row.cells):
            continue
        if is_number(row.cells[0]) or (position and _names_columns(rows[position - 1], row)):
            return position
    return len(rows)


def _names_columns(header: Row, row: Row) -> bool:
    return (
        bool(columns_for("time", header.cells)) and 2 * _filled(header) > _filled(row) and _filled(header) > 2
    )


def _runs_across(labels: list[Any]) -> bool:
    """Whether a row is dates from end to end, as the header of a table with a row for each point is."""
    filled = [label for label in labels[1:] if label != ""]
    distinct = 2 * len(set(filled)) > len(filled)  # unlike a row of publication dates
    return len(filled) > 2 and distinct and not _is_time(labels[0]) and all(map(looks_like_date, filled))


def _transposed(rows: list[Row]) -> list[Row]:
    rows = [row for row in rows if _filled(row) > 1]
    width = max(len(row.cells) for row in rows)
    columns = zip(*(row.cells + [""] * (width - len(row.cells)) for row in rows), strict=True)
    return [Row(rows[0].line, list(cells)) for cells in columns if any(cell != "" for cell in cells)]


def _without_header(
    rows: list[Row], rest: Iterator[Row], name: str, options: Options, delimiter: str | None
) -> Table:
    body = rows[_first_data_row(rows[:_SEARCHED_ROWS]) :]
    if not body:
        raise InputError(
            f"{name} holds no table of numbers. Expected a header, then rows with a time and values"
            + (
                f"; if the delimiter was missed, pass {options.spell('delimiter')}."
                if rows and delimiter
                else "."
            )
        )
    if options.tau is None:
        raise InputError(
            f"{name}, line {body[0].line} looks like data, with no header above it. Add a header that "
            "starts with "
            f'"time", or give the points with {options.spell("tau")}.'
        )
    width = len(body[0].cells)
    timed = looks_like_date(body[0].cells[0]) or width != len(options.tau)
    labels = ["time"] * timed + [f"column {i + 1}" for i in range(timed, width)]
    return _under(labels, chain(body, rest), name, options, delimiter, timed)


def _in_parts(rows: Iterator[Row], width: int) -> Iterator[tuple[list[Row], bool]]:
    """Consecutive rows, and whether they are the last. The last part is long enough to hold more than a footer."""
    size = max(_CELLS_AT_ONCE // width, 2 * _SEARCHED_ROWS)
    part = list(islice(rows, size))
    while len(following := list(islice(rows, size))) == size:
        yield part, False
        part = following
    yield part + following, True


def _under(
    header: list[Any],
    body: Iterator[Row],
    name: str,
    options: Options,
    delimiter: str | None,
    timed: bool = True,
) -> Table:
    """The table of this header and the rows of data among those below it."""
    parts: list[list[np.ndarray]] = []
    lines: list[np.ndarray] = []
    skipped: list[int] = []
    for given, last in _in_parts(body, len(header)):
        own, rows = with_one_date(header, with_plain_years(header, given), options)
        if not parts:
            labels, time = _roles(own, _sample(rows, name), options, timed)
        rows = [row for row in rows if not _is_commented_out(row, time)]
        if options.time_column is None or time is not None:
            rows, others = _data_rows(labels, rows, time or 0, name, time is not None, (not parts, last))
            skipped += others
        lines.append(np.array([row.line for row in rows], int))
        check_table(name, len(labels) * sum(map(len, lines)))
        columns = _columns(labels, rows, name, delimiter)
        if (parts or not last) and delimiter not in (None, ";") and options.decimal != ",":
            columns = [cells if i == time else _compact(cells) for i, cells in enumerate(columns)]
        parts.append(columns)
    columns = [np.concatenate([part.pop(0) for part in parts]) for _ in labels]
    table = Table(name, labels, columns, np.concatenate(lines), options, time, delimiter)  # type: ignore[arg-type]
    if skipped:
        shown = ", ".join(map(str, skipped[:8])) + (", ..." if len(skipped) > 8 else "")
        table.notes.append(f"not data: line {shown}")
    return table


def _compact(cells: np.ndarray) -> np.ndarray:
    """Measurements as floats, which take an eighth of the memory of texts. Labels repeat, and stay as they are."""
    distinct = set(cells) - {""}
    measured = 2 * len(distinct) > (cells != "").sum() and any("." in cell for cell in distinct)
    values = parse_plain(cells) if measured else None
    return cells if values is None else values


def _roles(
    labels: list[Any], sample: list[list[Any]], options: Options, timed: bool
) -> tuple[list[Any], int | None]:
    """The labels, and which column holds the times."""
    if _lacks_first_label(labels, sample):
        labels = ["", *labels]
    heads = [[cells[i] if i < len(cells) else "" for cells in sample] for i in range(len(labels))]
    time = find_time_column(labels, heads, options)
    if time is None and timed and options.time_column is None and parse_label(labels[0]) is None:
        time = 0
    return labels, time


def _sample(rows: list[Row], name: str) -> list[list[Any]]:
    """The cells of the first rows of data."""
    start = rows[:_SEARCHED_ROWS]
    start = [row for row in start if not _is_comment(row)] or start
    sample = [row.cells for row in start if any(map(is_number, row.cells))]
    sample = sample or [row.cells for row in start if _filled(row) > 1 and any(map(_is_time, row.cells))]
    if not sample and not any(is_number(cell) for row in rows for cell in row.cells):
        raise InputError(f"{name} is empty: it has no numbers below its header.")
    return sample or [row.cells for row in start]


def _lacks_first_label(labels: list[Any], sample: list[list[Any]]) -> bool:
    """R writes no label above its row names."""
    if not all(len(cells) == len(labels) + 1 and cells[-1] != "" for cells in sample):
        return False
    named = columns_for("time", labels)
    return looks_like_date(sample[0][named[0] + 1 if named else 0]) and not (
        named and looks_like_date(sample[0][0])
    )


def _is_commented_out(row: Row, time: int | None) -> bool:
    """#VALUE! and ##### stand for a lost time, and #1 before a time is a label: those rows are data."""
    if not _is_comment(row):
        return False
    lost_time = is_missing(row.cells[0]) or re.fullmatch("#{3,}", row.cells[0])
    return not lost_time and not (time and time < len(row.cells) and _is_time(row.cells[time]))


def _data_rows(
    labels: list[Any], rows: list[Row], key: int, name: str, has_time: bool, ends: tuple[bool, bool]
) -> tuple[list[Row], list[int]]:
    """The rows with a time in the key column, and the lines of the others. `ends` says whether these rows are the
    first of the table, and whether the last.
    """
    cells = [row.cells[key] if key < len(row.cells) else "" for row in rows]
    verdicts = {cell: _is_time(cell) or (not has_time and is_missing(cell)) for cell in set(cells)}
    timed = [i for i, cell in enumerate(cells) if verdicts[cell] and not _is_note(rows[i], len(labels))]
    if not rows:
        raise InputError(f"{name} is empty: every row below its header is a comment.")
    if not timed:
        raise InputError(
            f"{name}, line {rows[0].line}: {show_label(cells[0])[:40]!r} is not a date or a number. Write "
            "dates like 2024-01-31, or name the column of times with time_column= (--time-column)."
        )
    others = sorted(set(range(len(rows))).difference(timed))
    for i in others:
        if not _may_be_skipped(
            rows[i], key, labels, before=ends[0] and i < timed[0], after=ends[1] and i > timed[-1]
        ):
            problem = "the time is missing" if cells[i] == "" else f"{cells[i]!r} is not a date or a number"
            raise InputError(f"{name}, line {rows[i].line}: {problem}. Correct the row, or delete it.")
    return [rows[i] for i in timed], [rows[i].line for i in others]


def _is_note(row: Row, width: int) -> bool:
    """A count or a date alone on its line, as in a footer. Without values it would add nothing anyway."""
    return len(row.cells) == 1 < width


def _may_be_skipped(row: Row, key: int, labels: list[Any], before: bool, after: bool) -> bool:
    if row.cells[1:] == labels[1:]:
        return True
    time = row.cells[key] if key < len(row.cells) else ""
    values = [cell for i, cell in enumerate(row.cells) if i != key and not is_missing(cell)]
    if not any(map(is_number, values)):
        return before or after or not values
    text = show_label(time) or show_label(row.cells[0])
    if before:
        described = _SUMMARY.match(text) or _METADATA.fullmatch(text)
        return text.endswith(":") or unit_of(text) is not None or bool(described)
    remark = 2 * len(values) < len(labels) - 1 and not is_missing(text) and not re.search(r"\d", text)
    summary = _SUMMARY.match(text) or _SUMMARY.match(show_label(row.cells[0]))
    return after and bool(summary or remark or text.endswith(":"))


def _columns(labels: list[Any], rows: list[Row], name: str, delimiter: str | None) -> list[np.ndarray]:
    width = len(labels)
    named = max((i + 1 for i, label in enumerate(labels) if label != ""), default=0)
    grid = np.full((len(rows), width), "", dtype=object)
    short = []
    for target, row in zip(grid, rows, strict=True):
        if any(cell != "" for cell in row.cells[width:]) or (delimiter == " " and len(row.cells) < width):
            raise InputError(
                f"{name}, line {row.line} has {len(row.cells)} cells, but the header has {width}. "
                "Look for a stray or missing delimiter, or a decimal comma without quotes."
            )
        if len(row.cells) < named:
            short.append(row)
        target[: len(row.cells)] = row.cells[:width]
    if short:
        warnings.warn(
            f"{name}, line {short[0].line} has {len(short[0].cells)} cells, but the header has {named} "
            f"({len(short)} such lines). The last columns were taken as missing; check that no cell was "
            "lost.",
            DataWarning,
            stacklevel=2,
        )
    # Equal cells share one object.
    return [
        distinct[codes]
        for codes, distinct in (pd.factorize(cells, use_na_sentinel=False) for cells in grid.T)
    ]
