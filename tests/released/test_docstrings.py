"""Every public callable documents each of its arguments, and its examples run."""

import doctest
import inspect
import re
from functools import reduce

import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot

import mfdlm_jax as mf
from tests.released.surface import python_surface
from tests.support.simulators import small_data, small_model

SURFACE = python_surface()


def docstring(name):
    """A class has only its own docstring, never that of a base. Plain attributes have none."""
    value = reduce(lambda owner, attribute: getattr(owner, attribute, None), name.split("."), mf)
    if isinstance(value, type):
        return inspect.cleandoc(value.__doc__ or "")
    if callable(value) or isinstance(value, property):
        return inspect.getdoc(value) or ""
    return ""


def documented(text, section="Args"):
    """The names that have an entry in a section, alone or as in `a, b: text`."""
    body = "".join(re.findall(rf"^{section}:\n((?: {{4}}.*\n|\n)*)", text + "\n", re.MULTILINE))
    entries = re.findall(r"^ {4}(\*{0,2}\w+(?:, \*{0,2}\w+)*):\s+\S", body, re.MULTILINE)
    return {name.lstrip("*") for entry in entries for name in entry.split(", ")}


@pytest.fixture(scope="module")
def fit():
    return mf.fit(small_model(), small_data(), chains=2, warmup=200, draws=300, progress=False)


@pytest.mark.parametrize("name", sorted(name for name, arguments in SURFACE.items() if arguments))
def test_every_argument_is_documented(name):
    section = "Attributes" if name in ("Curves", "data.Curves") else "Args"
    arguments = {argument for argument, _, _ in SURFACE[name] if not argument.startswith("_")}
    assert sorted(arguments - documented(docstring(name), section)) == []


def test_only_entries_of_the_section_count():
    text = "About a.\n\nArgs:\n    b, c: Like d,\n        e: or so.\n    **f: More.\n\nReturns:\n    g: One."
    assert documented(text) == {"b", "c", "f"}


@pytest.mark.xdist_group("small")
@pytest.mark.parametrize("name", sorted(name for name in SURFACE if ">>>" in docstring(name)))
def test_the_examples_run(name, request, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    request.addfinalizer(lambda: pyplot.close("all"))
    names = {"mf": mf, "np": np, "pd": pd, "model": small_model(), "data": small_data()}
    test = doctest.DocTestParser().get_doctest(docstring(name), names, name, None, 0)
    if any(re.search(r"(?<![\w.])fit\b", example.source) for example in test.examples):
        test.globs["fit"] = request.getfixturevalue("fit")
    report = []
    result = doctest.DocTestRunner(verbose=False, optionflags=doctest.ELLIPSIS).run(test, out=report.append)
    assert not result.failed, "".join(report)
