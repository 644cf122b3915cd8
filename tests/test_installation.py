"""A wheel holds the whole package, and the main job runs from a copy installed in a new environment."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
IMPORT_ALL = """
import pathlib, sys, mfdlm_jax as mf
from mfdlm_jax import *
assert pathlib.Path(mf.__file__).is_relative_to(sys.argv[1]), mf.__file__
assert mf.__version__
"""
CHECK = """
import sys, arviz, mfdlm_jax as mf
assert arviz.__version__.startswith("0.") == (sys.version_info < (3, 12))
assert "site-packages" in mf.__file__
fit = mf.load("fit.nc")
assert arviz.from_netcdf("fit.nc").posterior["gamma"].shape == (2, 100, 4, 6)
assert len(arviz.summary(fit.to_arviz(), var_names="noise_sd")) == 4
assert abs(fit["gamma"].sel(outcome="boe", factor=1).mean() - 0.63) < 0.06
"""


def files_in(package):
    files = [path for path in package.rglob("*") if path.is_file() and "__pycache__" not in path.parts]
    return {path.relative_to(package).as_posix() for path in files if not path.name.startswith(".")}


@pytest.mark.slow
@pytest.mark.ci
def test_an_installed_wheel_is_complete(tmp_path):
    """The dependencies are borrowed from this environment, which saves installing them."""
    site = tmp_path / "site"

    def run(*command):
        environment = os.environ | {"PYTHONPATH": str(site)}
        subprocess.run([str(part) for part in command], check=True, cwd=tmp_path, env=environment)

    run(sys.executable, "-m", "pip", "wheel", "--quiet", "--no-deps", ROOT)
    (wheel,) = tmp_path.glob("*.whl")
    run(sys.executable, "-m", "pip", "install", "--quiet", "--no-deps", "--target", site, wheel)
    installed = files_in(site / "mfdlm_jax")
    assert installed == files_in(ROOT / "mfdlm_jax")
    assert {"py.typed", "__init__.pyi"} <= installed
    run(sys.executable, "-c", IMPORT_ALL, site)
    (tmp_path / "rates.csv").write_text("date,3M,10Y\n2024-01-05,5.4,4.0\n2024-01-12,5.3,3.9\n")
    run(site / "bin" / "mfdlm", "inspect", "rates.csv")


@pytest.mark.slow
def test_the_last_commit_fits_the_yields_in_a_new_environment(real_data, tmp_path):
    """MFDLM_PYTHON names another interpreter to try."""

    def run(*command):
        subprocess.run([str(part) for part in command], check=True, cwd=tmp_path)

    run(shutil.which(os.environ.get("MFDLM_PYTHON", sys.executable)), "-m", "venv", "venv")
    scripts = tmp_path / "venv" / "bin"
    run(scripts / "pip", "install", "--quiet", f"git+{ROOT.as_uri()}")
    files = [real_data / "yields" / f"{name}.csv" for name in ("fed", "boe", "ecb", "boc")]
    model = "--diff --factors 6 --dynamics common-trend --linked 4 --volatility --method paper --priors paper"
    run(
        scripts / "mfdlm", "fit", *files, *f"{model} --chains 2 --warmup 200 --draws 100 --out fit.nc".split()
    )
    run(scripts / "mfdlm", "forecast", "fit.nc", "--horizon", "2", "--out", "forecast.csv")
    run(scripts / "mfdlm", "report", "fit.nc")
    run(scripts / "python", "-c", CHECK)
