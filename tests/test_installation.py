"""The main job runs from an installed copy, in a new environment outside the checkout."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
CHECK = """
import sys, arviz, mfdlm_jax as mf
assert arviz.__version__.startswith("0.") == (sys.version_info < (3, 12))
assert "site-packages" in mf.__file__
fit = mf.load("fit.nc")
assert arviz.from_netcdf("fit.nc").posterior["gamma"].shape == (2, 100, 4, 6)
assert len(arviz.summary(fit.to_arviz(), var_names="noise_sd")) == 4
assert abs(fit["gamma"].sel(outcome="boe", factor=1).mean() - 0.63) < 0.06
"""


@pytest.mark.slow
@pytest.mark.parametrize("source", ["wheel", "git"])
def test_an_installed_copy_fits_the_yields(source, real_data, tmp_path):
    """MFDLM_PYTHON names another interpreter to try."""

    def run(*command):
        subprocess.run([str(part) for part in command], check=True, cwd=tmp_path)

    run(shutil.which(os.environ.get("MFDLM_PYTHON", sys.executable)), "-m", "venv", "venv")
    scripts, target = tmp_path / "venv" / "bin", f"git+{ROOT.as_uri()}"
    if source == "wheel":
        run(scripts / "pip", "wheel", "--quiet", "--no-deps", ROOT)
        (target,) = tmp_path.glob("*.whl")
    run(scripts / "pip", "install", "--quiet", target)
    files = [real_data / "yields" / f"{name}.csv" for name in ("fed", "boe", "ecb", "boc")]
    model = "--diff --factors 6 --dynamics common-trend --linked 4 --volatility --method paper --priors paper"
    run(
        scripts / "mfdlm", "fit", *files, *f"{model} --chains 2 --warmup 200 --draws 100 --out fit.nc".split()
    )
    run(scripts / "mfdlm", "forecast", "fit.nc", "--horizon", "2", "--out", "forecast.csv")
    run(scripts / "mfdlm", "report", "fit.nc")
    run(scripts / "python", "-c", CHECK)
