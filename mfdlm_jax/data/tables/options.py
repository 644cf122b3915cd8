"""What the user may say about how a table is to be read."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any


@dataclass(frozen=True)
class Options:
    """The arguments of `read_curves` that apply to one file. None leaves the matter to detection."""

    columns: Sequence[str] | None = None
    tau: Sequence[Any] | None = None
    time_column: str | None = None
    tau_column: str | None = None
    value_column: Sequence[str] | None = None
    outcome_column: Sequence[str] | None = None
    series_column: Sequence[str] | None = None
    sheet: str | int | None = None
    dayfirst: bool | None = None
    decimal: str | None = None
    delimiter: str | None = None
    encoding: str | None = None
    missing: Sequence[Any] = ()
    fold: str | None = None
    #: Columns that are read by themselves, and so are not the values.
    aside: Sequence[str] = ()
    in_memory: bool = False

    def spell(self, option: str) -> str:
        """An option as the caller would write it; `from_pandas` has shorter names and no command line."""
        if self.in_memory:
            return option.removesuffix("_column") + "="
        return f"{option}= (--{option.replace('_', '-')})"


def listed(setting: Any) -> list[Any] | None:
    """A list from one item or several."""
    if setting is None:
        return None
    return [setting] if isinstance(setting, str) or not hasattr(setting, "__iter__") else list(setting)
