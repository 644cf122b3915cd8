"""Dates that are spread over columns: year, month and day, or year and quarter."""

import re
from typing import Any

from mfdlm_jax.data.dates import looks_like_date
from mfdlm_jax.data.tables.options import Options
from mfdlm_jax.data.tables.roles import plain, show_label
from mfdlm_jax.data.tables.table import Row

_PARTS = (("year", "month", "day"), ("year", "month"), ("year", "quarter"), ("year", "week"))


def with_one_date(labels: list[Any], rows: list[Row], options: Options) -> tuple[list[Any], list[Row]]:
    """The table with the whole date in the column of years, and the columns of its other parts left blank."""
    if options.time_column is not None or any(
        looks_like_date(cell) for row in rows[:5] for cell in row.cells
    ):
        return labels, rows
    stated = [options.tau_column, *(options.outcome_column or ()), *(options.series_column or ())]
    places = {plain(label): i for i, label in enumerate(labels) if plain(label) not in map(plain, stated)}
    parts = next((parts for parts in _PARTS if set(parts) <= set(places)), None)
    if parts is None:
        return labels, rows
    columns = [places[part] for part in parts]

    def merged(cells: list[Any], date: str) -> list[Any]:
        return [date if i == columns[0] else "" if i in columns else cell for i, cell in enumerate(cells)]

    def dated(row: Row) -> Row:
        texts = [show_label(row.cells[i]).removesuffix(".0") if i < len(row.cells) else "" for i in columns]
        if not (texts[0].isdigit() and any(texts[1:])):
            return row
        if parts[1] != "month":
            texts[1] = parts[1][0] + texts[1].lower().lstrip("qw").zfill(2 if parts[1] == "week" else 1)
        return Row(row.line, merged(row.cells, "-".join(texts)))

    body = [dated(row) for row in rows]
    first = [row.cells[columns[0]] for row in body[:5] if columns[0] < len(row.cells)]
    return (merged(labels, "date"), body) if any(map(looks_like_date, first)) else (labels, rows)


def with_plain_years(labels: list[Any], rows: list[Row]) -> list[Row]:
    """Years as mortality tables write them: 1950-1954 counts at its start, and of a year that is given twice, as 1959-
    before a change of borders and 1959+ after it, the second is kept.
    """
    if plain(labels[0]) != "year":
        return rows
    found = ((row, re.fullmatch(r"(\d{4})(\+|-|-\d{4})", show_label(row.cells[0]))) for row in rows)
    return [
        Row(row.line, [year[1], *row.cells[1:]]) if year else row
        for row, year in found
        if not year or year[2] != "-"
    ]
