"""Limits on the size of the input, checked before the memory is taken."""

from mfdlm_jax.errors import InputError

MAX_FILE_BYTES = 250_000_000
MAX_TABLE_CELLS = 20_000_000
MAX_STEPS = 2_000_000
MAX_CELLS = 250_000_000


def check_steps(steps: float) -> None:
    if steps > MAX_STEPS:
        raise InputError(
            f"The times span {steps:,.0f} steps and the limit is {MAX_STEPS:,}. Look for a mistyped time, "
            "choose a range with start= and end= (--start, --end), or pass resample= (--resample)."
        )


def check_cells(name: str, series: int, steps: int, points: int) -> None:
    if series * steps * points > MAX_CELLS:
        raise InputError(
            f"Outcome {name!r} would take {series:,} series x {steps:,} times x {points:,} distinct points, "
            f"and the limit is {MAX_CELLS:,} cells. Round tau so that curves share points, or use fewer "
            "times or series."
        )


def check_table(name: str, cells: int) -> None:
    if cells > MAX_TABLE_CELLS:
        raise InputError(
            f"{name} has more than {MAX_TABLE_CELLS:,} cells, the limit for one file. Keep only the rows and "
            "columns you need, or load it yourself and call Curves.from_arrays."
        )
