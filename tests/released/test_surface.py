"""A program written against a release keeps working: its names, arguments, defaults and flags are all still there."""

import json
from pathlib import Path

import pytest

from mfdlm_jax.inference.settings import settle
from tests.released.surface import command_surface, python_surface

RELEASES = sorted(Path(__file__).parent.glob("*.json"))


#: These defaults became None, which still means 1000 for every model that a release could build.
NOW_UNSET = ("warmup", "draws")


def still_accepts(old, new):
    """Positional arguments keep their places, all keep their defaults, and new ones are optional.

    One that was required may gain a default.
    """
    required = [name for name, _, default in old if default == "required"]
    new = [[name, kind, "required" if name in required else default] for name, kind, default in new]
    positional = [argument for argument in old if argument[1] == "POSITIONAL_OR_KEYWORD"]
    added = [argument for argument in new if argument not in old]
    return (
        new[: len(positional)] == positional
        and all(argument in new for argument in old)
        and all(default != "required" for _, _, default in added)
    )


@pytest.fixture(params=RELEASES, ids=lambda path: path.stem)
def released(request):
    return json.loads(request.param.read_text())


def test_names_and_arguments_are_kept(released):
    now = python_surface()
    now["fit"] = [
        [name, kind, "1000" if name in NOW_UNSET and default == "None" else default]
        for name, kind, default in now["fit"]
    ]
    names = [name for name in released if not name.startswith("mfdlm ")]
    assert [name for name in names if name not in now or not still_accepts(released[name], now[name])] == []


def test_commands_and_flags_are_kept(released):
    for command, flags in command_surface().items():
        flags |= {f"--{name}": "1000" for name in NOW_UNSET if flags.get(f"--{name}") == "None"}
        # Unset, it is still coherence for every recording that a release accepted.
        flags |= {"--cross": "'coherence'"} if flags.get("--cross") == "None" else {}
        assert released.pop(f"mfdlm {command}", {}).items() <= flags.items(), command
    assert [name for name in released if name.startswith("mfdlm ")] == []


def test_unset_lengths_mean_what_they_did():
    settings = settle(dict.fromkeys(NOW_UNSET))
    assert (settings.warmup, settings.draws, settings.auto_draws) == (1000, 1000, False)


def test_a_break_is_noticed():
    old = [["a", "POSITIONAL_OR_KEYWORD", "required"], ["b", "KEYWORD_ONLY", "1"]]
    assert still_accepts(old, [*old, ["c", "KEYWORD_ONLY", "None"]])
    assert not still_accepts(old, [*old, ["c", "KEYWORD_ONLY", "required"]])
    assert not still_accepts(old, [["c", "POSITIONAL_OR_KEYWORD", "None"], *old])
    assert not still_accepts(old, [old[0], ["b", "KEYWORD_ONLY", "2"]])
