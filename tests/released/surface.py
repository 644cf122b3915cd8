"""The public surface as data. `python -m tests.released.surface NAME` pins a release; never rewrite an old file."""

import dataclasses
import inspect
import json
import sys
from pathlib import Path

import typer

import mfdlm_jax as mf
from mfdlm_jax import data
from mfdlm_jax.cli import app

#: The classes whose methods the manual describes. Of a block, only the construction is public.
WITH_METHODS = ("Curves", "Fit", "GibbsAlgorithm", "GibbsKernel")
BLOCK_METHODS = ("MFDLM.__call__", "MFDLM.bind", "MFDLM.simulate", "Dynamics.system")


def arguments(function):
    """The name, kind and default of each argument, without the object that a method is called on."""

    def default(value):
        if value is inspect.Parameter.empty:
            return "required"
        return "factory" if repr(value) == "<factory>" else repr(value)

    return [
        [p.name, p.kind.name, default(p.default)] for p in inspect.signature(function).parameters.values()
    ]


def member(kind, name):
    value = inspect.getattr_static(kind, name, None)
    if inspect.isfunction(value):
        return arguments(value)[1:]
    return arguments(getattr(kind, name)) if isinstance(value, classmethod | staticmethod) else []


def python_surface():
    names = {name: getattr(mf, name) for name in mf.__all__ if name != "plots"}
    names |= {f"plots.{name}": getattr(mf.plots, name) for name in mf.plots.__all__}
    names |= {f"data.{name}": getattr(data, name) for name in data.__all__}
    surface = {}
    for name, value in names.items():
        built_by_users = name != "Fit" and not (isinstance(value, type) and issubclass(value, Exception))
        surface[name] = arguments(value) if built_by_users else []
    for name in WITH_METHODS:
        kind = names[name]
        fields = [field.name for field in dataclasses.fields(kind)] if dataclasses.is_dataclass(kind) else []
        ours = [vars(base) for base in kind.__mro__ if base.__module__.startswith("mfdlm_jax")]
        for attribute in set(fields).union(*ours):
            if not attribute.startswith("_"):
                surface[f"{name}.{attribute}"] = member(kind, attribute)
    for path in BLOCK_METHODS:
        name, attribute = path.split(".")
        surface[path] = member(names[name], attribute)
    return surface


def command_surface():
    """For each command, the default of every flag and positional argument."""
    return {
        name: {
            flag: repr(option.default)
            for option in command.params
            for flag in option.opts + option.secondary_opts
        }
        for name, command in typer.main.get_command(app).commands.items()
    }


if __name__ == "__main__":
    lines = [
        f"{json.dumps(name)}: {json.dumps(value)}"
        for part in (python_surface(), {f"mfdlm {name}": flags for name, flags in command_surface().items()})
        for name, value in sorted(part.items())
    ]
    Path(__file__).with_name(f"{sys.argv[1]}.json").write_text("{\n" + ",\n".join(lines) + "\n}\n")
