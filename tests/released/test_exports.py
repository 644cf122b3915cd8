"""The names of the package load when first used, and type checkers know what they are."""

import re
import subprocess
import sys
from pathlib import Path

import pytest

import mfdlm_jax as mf

ROOT = Path(__file__).parents[2]
REVEALED = {
    "mf.Curves.from_arrays([], []).diff()": r"mfdlm_jax\..*\.Curves",
    "mf.read_curves('fed.csv').levels": r"mfdlm_jax\..*\.Curves \| None",
    "mf.load('fit.nc')": r"mfdlm_jax\..*\.Fit",
    "mf.AR()": r"mfdlm_jax\..*\.AR",
    "mf.plots.loadings": r"def \(fit: mfdlm_jax\..*",
    "mf.__version__": r"(builtins\.)?str",
}


def test_importing_the_package_loads_nothing_heavy():
    code = "import sys, mfdlm_jax; sys.exit(any(name in sys.modules for name in ('jax', 'numpy')))"
    subprocess.run([sys.executable, "-c", code], check=True, cwd=ROOT)


def test_the_names_are_listed_and_others_are_refused():
    assert dir(mf) == sorted(mf.__all__)
    assert re.match(r"\d+\.\d+", mf.__version__)
    with pytest.raises(AttributeError, match="no_such_name"):
        _ = mf.no_such_name


def test_a_type_checker_sees_the_real_types(tmp_path):
    """Other libraries are left unread, which is most of mypy's time."""
    program = "\n".join(["import mfdlm_jax as mf", *(f"reveal_type({code})" for code in REVEALED)])
    options = ["--no-site-packages", "--follow-imports=silent", f"--cache-dir={tmp_path}", "--config-file="]
    command = [sys.executable, "-m", "mypy", *options, "-c", program]
    result = subprocess.run(command, capture_output=True, text=True, cwd=ROOT)
    assert result.returncode == 0, result.stdout + result.stderr
    types = re.findall(r'Revealed type is "(.*)"', result.stdout)
    for found, expected in zip(types, REVEALED.values(), strict=True):
        assert re.fullmatch(expected, found)
