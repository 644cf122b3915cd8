"""`mfdlm fit` in real processes, and its options in this one."""

import runpy
import signal
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import mfdlm_jax as mf
from mfdlm_jax.cli import main
from mfdlm_jax.cli.modelling import ModelOptions, read_model
from mfdlm_jax.inference.driver.setup import describe
from tests.support.simulators import small_data, small_model

MODELS = Path(__file__).parents[2] / "models"
COMMAND = [sys.executable, "-m", "mfdlm_jax"]
small = pytest.mark.xdist_group("small")


@pytest.fixture
def folder(tmp_path, monkeypatch):
    data = small_data()
    for name, values in zip(data.outcomes, data.values, strict=True):
        pd.DataFrame(values[0], data.time.rename("date"), data.grid).to_csv(tmp_path / f"{name}.csv")
    (tmp_path / "small.py").write_text(
        "import mfdlm_jax as mf\nmodel = mf.MFDLM(mf.SplineLoadings(2, knots=4), mf.AR())\n"
    )
    monkeypatch.chdir(tmp_path)
    return tmp_path


def fit_command(draws):
    return [
        *COMMAND,
        *f"fit a.csv b.csv --model small.py --chains 2 --warmup 50 --draws {draws} --out fit.nc".split(),
    ]


def unbroken(draws):
    return mf.fit(
        small_model(), mf.read_curves(["a.csv", "b.csv"]), chains=2, warmup=50, draws=draws, progress=False
    )


@small
def test_a_run_survives_ctrl_c_and_a_kill(folder, ctrl_c):
    expected, checkpoint = unbroken(5000), folder / "fit.nc.checkpoint"
    command = [*fit_command(5000), "--resume", "--checkpoint-seconds", "0"]
    for stop, code in ((signal.SIGINT, 130), (signal.SIGKILL, -signal.SIGKILL)):
        before = checkpoint.stat().st_mtime_ns if checkpoint.exists() else None
        with subprocess.Popen(
            command,
            stderr=subprocess.PIPE,
            text=True,
        ) as process:
            while process.poll() is None and (
                not checkpoint.exists() or checkpoint.stat().st_mtime_ns == before
            ):
                time.sleep(0.01)
            process.send_signal(stop)
            message = process.communicate()[1]
        assert process.returncode == code, message
        assert "Traceback" not in message
        assert stop == signal.SIGKILL or "repeat the command with --resume" in message
        assert not (folder / "fit.nc").exists()
    refused = subprocess.run(fit_command(5000), capture_output=True, text=True)
    assert "Add --resume" in refused.stderr

    finished = subprocess.run(command, capture_output=True, text=True, check=True)
    assert "Converged" in finished.stdout and "noise_sd[b]" in finished.stdout
    assert "sweeps" in finished.stderr and "sweeps/s" not in finished.stdout
    assert not checkpoint.exists()
    xr.testing.assert_equal(mf.load("fit.nc").posterior, expected.posterior)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("a.csv c.csv", "c.csv"),
        ("a.csv --factors 0", "--factors"),
        ("a.csv --factors 40", "14 distinct points"),
        ("a.csv --dynamics common-trend", "only one"),
        ("a.csv b.csv --linked 1", "--linked applies"),
        ("a.csv b.csv --factors 2 --dynamics common-trend --linked 3", "cannot be linked"),
        ("a.csv --model small.py --volatility", "--volatility cannot"),
        ("a.csv --model absent.py", "no model file"),
        ("a.csv --model a.csv", "failed"),
        (f"a.csv --model {MODELS / 'electricity.py'}", "--covariates"),
        ("a.csv --factors 2 --thin 0", "--thin"),
        ("a.csv --out nowhere/fit.nc", "does not exist"),
        ("a.csv --out fit.xlsx", "no command writes"),
        ("old.nc", "mf.load"),
        ("a.csv --out a.csv", "one of the input files"),
        ("us=a*.csv --out a.csv", "one of the input files"),
    ],
)
def test_a_mistake_gets_one_message(folder, arguments, message, monkeypatch, capsys):
    monkeypatch.setattr(sys, "argv", ["mfdlm", "fit", "--out", "fit.nc", "--quiet", *arguments.split()])
    monkeypatch.setattr("warnings.showwarning", None)
    with pytest.raises(SystemExit) as stopped:
        main()
    out, error = capsys.readouterr()
    assert stopped.value.code == 2
    assert message in error and error.count("\n") == 1 and out == ""
    assert not (folder / "fit.nc").exists()


def test_help_answers_without_jax():
    code = (
        "import sys, atexit; atexit.register(lambda: print('jax' in sys.modules)); import mfdlm_jax.__main__"
    )
    printed = subprocess.run(
        [sys.executable, "-c", code, "--help"], capture_output=True, text=True, check=True
    ).stdout
    assert "inspect" in printed and printed.endswith("False\n")


@pytest.mark.parametrize("dynamics", ["random-walk", "ar", "var", "common-trend", "regime-switching"])
def test_flags_compose_with_volatility_and_covariates(folder, dynamics, x64):
    pd.DataFrame({"holiday": np.arange(40) % 2}, small_data().time.rename("date")).to_csv("x.csv")
    model = ModelOptions(factors=2, dynamics=dynamics, volatility=True, covariates=Path("x.csv")).build()
    assert {"coefficients", "log_variance"} <= describe(model.bind(small_data())).keys()


@pytest.mark.parametrize("path", sorted(MODELS.glob("*.py")), ids=lambda path: path.stem)
def test_every_model_file_binds_to_data(path, x64):
    data = mf.Curves.from_xarray(np.exp(small_data(tau=np.linspace(1, 120, 14)).to_xarray()))
    if path.stem == "mortality":
        data = mf.Curves.from_xarray(data.to_xarray().assign_coords(time=np.arange(1980, 2020)))
    covariates = (
        pd.DataFrame({"holiday": np.arange(40) % 2}, data.time) if path.stem == "electricity" else None
    )
    assert "factors" in describe(read_model(path, covariates).bind(data))


def test_the_demo_has_real_yields():
    data = runpy.run_path(str(MODELS / "demo.py"))["us_yields"]()
    assert (len(data.time), data.time[-1], data.grid[-1]) == (531, pd.Timestamp("1991-02-28"), np.log(120))


def test_the_help_begins_with_the_usual_options_and_names_no_types():
    from typer.testing import CliRunner

    from mfdlm_jax.cli import app

    text = CliRunner().invoke(app, ["fit", "--help"], env={"COLUMNS": "200", "NO_COLOR": "1"}).output
    assert text.index("--auto") < text.index("--fold") < text.index("--chains")
    assert not any(word in text for word in ("<bool>", "<list", "<path>"))
