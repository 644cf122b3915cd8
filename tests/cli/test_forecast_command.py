"""`mfdlm forecast`, run in this process."""

import io
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import mfdlm_jax as mf
from mfdlm_jax.cli import main
from mfdlm_jax.cli.modelling import read_model
from tests.support.handmade import handmade
from tests.support.simulators import TAU, small_data, small_model

pytestmark = pytest.mark.xdist_group("forecast_command")
OWN_MODEL = """
import numpyro, numpyro.distributions as dist
import mfdlm_jax as mf

class Still(mf.Dynamics):
    def __init__(self, shrink):
        self.shrink = shrink

    def __call__(self, frame):
        return self.system(frame, sd=self.shrink(numpyro.sample("sd", dist.HalfNormal(1.0))))

def model(covariates):
    regression = mf.Regression(covariates.assign(square=covariates["x"] ** 2), intercept=False)
    return mf.MFDLM(mf.SplineLoadings(2, knots=4), Still(lambda sd: 1e-9 * sd), mf.GaussianNoise(1e-9), regression)
"""


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder, levels = tmp_path_factory.mktemp("forecast"), small_data(n_times=43).to_frame()
    levels = levels[(levels["outcome"] == "a") | (levels["tau"] < 0.5)].replace({"outcome": {"b": "=1+1"}})
    handmade(small_model(), mf.Curves.from_pandas(levels).head(41).diff(), 2, 5).save(folder / "fit.nc")
    levels[levels["time"] == "2020-10-16"].to_csv(folder / "new.csv", index=False)
    (folder / "a.csv").write_text("date,0.0,1.0\n2020-10-23,5,6\n")
    return folder


@pytest.fixture
def run(folder, monkeypatch, capsys):
    def run(arguments, command="forecast"):
        monkeypatch.chdir(folder)
        monkeypatch.setattr(sys, "argv", ["mfdlm", command, *arguments.split()])
        monkeypatch.setattr("warnings.showwarning", None)
        with pytest.raises(SystemExit) as stopped:
            main()
        return stopped.value.code, *capsys.readouterr()

    return run


def test_the_table_has_each_outcomes_own_points(run):
    assert run("fit.nc --horizon 2 --out f.csv")[:2] == (0, "")
    table, expected = pd.read_csv("f.csv"), mf.load("fit.nc").forecast(2).sel(outcome="a")
    assert list(table) == ["outcome", "step", "time", "tau", "mean", "sd", "lower", "upper"]
    assert table["outcome"].tolist() == ["a"] * 28 + ["'=1+1"] * 14
    assert table.loc[14, ["step", "time", "tau"]].tolist() == [2, "2020-10-23", 0.0]
    for name in ("mean", "sd", "lower", "upper"):
        np.testing.assert_allclose(table[name][:28], expected[name].to_numpy().ravel())


def test_new_and_given_files(run):
    code, out, _ = run("fit.nc --horizon 1 --new new.csv --given a.csv --at 0,1 --draws 50")
    table = pd.read_csv(io.StringIO(out))
    assert code == 0 and table["time"].eq("2020-10-23").all()
    np.testing.assert_allclose(table.loc[:1, ["mean", "sd"]], [[5, 0], [6, 0]], atol=1e-12)
    assert table["sd"][2:].gt(0.1).all()


def test_a_model_file_brings_its_blocks_and_derives_the_future_covariates(run, folder, monkeypatch):
    (folder / "own.py").write_text(OWN_MODEL)
    (folder / "x.csv").write_text("date,x\n09/10/2020,3\n")
    data = small_data()
    model = read_model(folder / "own.py", pd.DataFrame({"x": np.arange(40.0)}, data.time))
    fit = handmade(model, data, coefficients=1.0)
    fit.save(folder / "own.nc")
    assert "--model" in run("own.nc --horizon 1")[2]
    code, out, error = run("own.nc --horizon 1 --model own.py --covariates x.csv --day-first --draws 10")
    assert code == 0, error
    expected = (3 + 9) * fit["loadings"][0, 0].sum("factor")
    np.testing.assert_allclose(pd.read_csv(io.StringIO(out))["mean"][: len(TAU)], expected, atol=1e-6)

    (folder / "x.csv").write_text("date,x\n2020-10-09,3\n")
    monkeypatch.setattr(mf.Fit, "report", lambda fit, _: print(type(fit.model.dynamics).__name__))
    monkeypatch.setattr(mf.Fit, "dic", lambda fit: {"dic": len(fit.model.regression.names), "mc_error": 0})
    assert run("own.nc --model own.py --covariates x.csv", "report")[1].startswith("Still")
    assert "Add --model" in run("own.nc --covariates x.csv", "report")[2]
    assert "--model" in run("own.nc --criteria dic", "compare")[1]
    compared = run("own.nc --criteria dic --model own.py --covariates x.csv", "compare")[1]
    assert compared.split()[4:6] == ["own.nc", "2"]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("absent.nc --horizon 1", "absent.nc"),
        ("fit.nc --horizon 0", "--horizon"),
        ("fit.nc --horizon 1 --out fit.nc", "one of the input files"),
        ("fit.nc --horizon 1 --given b=a.csv --out a.csv", "one of the input files"),
        ("fit.nc --horizon 1 --out nowhere/f.csv", "does not exist"),
        ("fit.nc --horizon 1 --at long", "--at takes"),
        ("fit.nc --horizon 1 --tau 3,6", "use --at"),
        ("fit.nc --horizon 1 --given a.csv", "raise the horizon"),
        ("fit.nc --horizon 1 --new c=a.csv", "NAME=FILE"),
    ],
)
def test_a_mistake_gets_one_message(run, arguments, message):
    code, out, error = run(arguments)
    assert (code, out, error.count("\n")) == (2, "", 1) and message in error
    assert not Path("nowhere").exists()
