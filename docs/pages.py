"""MkDocs calls this for the site's two derived pages: the README as its front, and the docstrings as a reference."""

import inspect
import re
from pathlib import Path
from textwrap import dedent
from typing import Any

from mkdocs.structure.files import File

import mfdlm_jax as mf


def _front() -> str:
    text = (Path(__file__).parents[1] / "README.md").read_text(encoding="utf-8")
    return re.sub(r"\[(\w+/)\]\(\w+\)", r"`\1`", text.replace("](docs/", "]("))


def _markdown(docstring: str) -> str:
    """Arguments and attributes become lists, and examples blocks of code."""
    text, _, example = re.sub(r"\n+Example:\n", "\n\n", docstring).partition(">>>")
    text = re.sub(r"(?m)^(Args|Attributes|Returns):$", r"**\1**\n", text)
    text = re.sub(r"(?m)^    (\w+(?:, \w+)*): ", r"- `\1`: ", text)
    indent = text[len(text.rstrip(" ")) :]
    return text.rstrip() + (f"\n\n```pycon\n{dedent(indent + '>>>' + example)}\n```" if example else "")


def _entry(name: str, item: Any, level: int) -> str:
    call = ""
    if callable(item) and not (isinstance(item, type) and issubclass(item, BaseException)):
        parameters = list(inspect.signature(item).parameters.values())[
            level > 2 and inspect.isfunction(item) :
        ]
        bare = inspect.Signature(
            [p.replace(annotation=p.empty) for p in parameters if not p.name.startswith("_")]
        )
        call = f"```python\n{name}{bare}\n```\n\n"
    return f"{'#' * level} {name}\n\n{call}{_markdown(inspect.getdoc(item) or '')}\n"


def _reference() -> str:
    entries = ["# Functions and classes\n"]
    for name in sorted(mf.__all__, key=str.lower):
        item = getattr(mf, name)
        entries.append(_entry(f"mf.{name}", item, 2))
        if item in (mf.Curves, mf.Fit, mf.MFDLM, mf.GibbsAlgorithm, mf.plots):
            members = [*getattr(item, "__all__", ())] or [
                own for own in vars(item) if not own.startswith("_")
            ]
            members += ["save", "summary", "diagnostics", "converged", "verdict"] * (item is mf.Fit)
            for member, own in ((member, getattr(item, member)) for member in sorted(members)):
                if inspect.isroutine(own) or isinstance(own, property):
                    entries.append(_entry(f"{name}.{member}", own, 2 if item is mf.plots else 3))
    return "\n".join(entries)


def on_files(files: Any, config: Any) -> None:
    files.append(File.generated(config, "index.md", content=_front()))
    files.append(File.generated(config, "api.md", content=_reference()))
