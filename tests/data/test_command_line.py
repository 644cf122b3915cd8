import subprocess
import sys

import typer
from typer.testing import CliRunner

from mfdlm_jax.cli.reading import ReadingOptions, inspect


def run(*arguments):
    app = typer.Typer()
    app.command()(inspect)
    return CliRunner().invoke(app, list(map(str, arguments)), catch_exceptions=False).stdout


def test_inspect(write):
    path = write("date,a,b,c\n01/02/2024,1,2,3\n08/02/2024,4,,6\n")
    options = ("--day-first", "--columns", "a, b", "--tau", "3M,1Y")
    assert run(path, "--csv", *options).splitlines() == [
        "outcome,time,tau,value",
        "rates,2024-02-01,3.0,1.0",
        "rates,2024-02-01,12.0,2.0",
        "rates,2024-02-08,3.0,4.0",
    ]
    assert "2024-02-01 to 2024-02-08, weekly" in run(path, *options)
    assert "3, 12 months" in run(path, *options)


def test_names_join_files_and_may_hold_an_equals_sign(write, tmp_path):
    short, long = write("t,1Y\n0,1\n", "us1.csv"), write("t,2Y\n0,2\n", "us2.csv")
    odd = write("t,1Y,2Y\n0,3,4\n", "=1+1.csv")
    curves = ReadingOptions().load([f"us={long}", str(odd), f"us={short}", f"a=b={tmp_path}/us*.csv"])
    assert curves.outcomes == ("us", "=1+1", "a=b")
    assert [values.ravel().tolist() for values in curves.values] == [[1, 2], [3, 4], [1, 2]]


def test_the_options_import_nothing_heavy():
    code = "import sys, mfdlm_jax.cli.reading; sys.exit(bool({'jax', 'pandas'} & set(sys.modules)))"
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0
