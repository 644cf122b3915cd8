"""Groups of options that several commands share."""

import functools
import inspect
from collections.abc import Callable
from dataclasses import fields, is_dataclass
from typing import Any

import typer
from typer.core import TyperCommand

#: The options that most people need, in the order in which the help begins with them.
_FIRST = ("auto", "out", "fold", "value_column", "exposure_column", "covariate_columns", "factors", "resume")


class Command(TyperCommand):
    """Help that begins with the usual options, and names no Python types."""

    def format_help(self, ctx: Any, formatter: Any) -> None:
        params: list[Any] = self.params
        if any(param.name == "auto" for param in params):
            for param in params:
                param.rich_help_panel = None if param.name in _FIRST else param.rich_help_panel
            params.sort(key=lambda param: _FIRST.index(param.name) if param.name in _FIRST else len(_FIRST))
        for param in self.get_params(ctx):
            if param.param_type_name == "argument" or getattr(param, "is_flag", False):
                vars(param)["display_type_rich"] = lambda ctx: None
        super().format_help(ctx, formatter)


def option(flag: str, text: str, panel: str, metavar: str | None = None, show_default: bool = True) -> Any:
    return typer.Option(flag, metavar=metavar, help=text, rich_help_panel=panel, show_default=show_default)


def with_groups(command: Callable[..., None]) -> Callable[..., None]:
    """Show Typer each dataclass parameter of `command` as the options that are its fields."""
    own = inspect.signature(command).parameters
    groups: dict[str, Any] = {name: p.annotation for name, p in own.items() if is_dataclass(p.annotation)}
    keyword = inspect.Parameter.KEYWORD_ONLY
    flat = [p.replace(kind=keyword) for name, p in own.items() if name not in groups]
    flat += [
        inspect.Parameter(f.name, keyword, default=f.default, annotation=f.type)
        for kind in groups.values()
        for f in fields(kind)
    ]

    @functools.wraps(command)
    def flattened(**values: Any) -> None:
        built = {
            name: kind(**{f.name: values.pop(f.name) for f in fields(kind)}) for name, kind in groups.items()
        }
        command(**values, **built)

    flattened.__signature__ = inspect.Signature(flat)  # type: ignore[attr-defined]
    flattened.__annotations__ = {p.name: p.annotation for p in flat}
    return flattened
