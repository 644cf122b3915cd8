"""The manual's examples and the notebooks run, and its links lead somewhere."""

import re
from pathlib import Path

import jax
import nbformat
import pytest

import mfdlm_jax as mf
from tests.support.notebooks import NOTEBOOKS, executed, outputs
from tests.support.simulators import small_data, small_model

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def examples(page):
    return re.findall(r"^```python\n(.*?)^```", page.read_text(encoding="utf-8"), re.DOTALL | re.MULTILINE)


@pytest.fixture(scope="module")
def fit():
    return mf.fit(small_model(), small_data(), chains=2, warmup=200, draws=300, progress=False)


#: These pages fit models of their own.
SLOW = {"README", "tutorial", "auto", "forecasts", "mortality", "performance", "results", "sampler"}


def marks(page):
    return [pytest.mark.slow, pytest.mark.ci] if page.stem in SLOW else [pytest.mark.xdist_group("small")]


@pytest.mark.parametrize(
    "page", [pytest.param(page, id=page.stem, marks=marks(page)) for page in PAGES if examples(page)]
)
def test_the_examples_run(page, fit, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {"mf": mf, "model": small_model(), "data": small_data(), "fit": fit}
    for name, outcome in {"fed": "a", "boe": "b"}.items():
        small_data().to_xarray().sel(outcome=outcome).to_pandas().to_csv(f"{name}.csv")
    with jax.enable_x64(page.stem == "sampler"):
        for number, code in enumerate(examples(page), start=1):
            exec(compile(code, f"{page.name}, example {number}", "exec"), names)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_links_and_names_exist(page):
    text = page.read_text(encoding="utf-8")
    targets = re.findall(r"(?<!\w)\[[^]]*\]\((?!https?:)([^)#]+)", text)
    assert [target for target in targets if not (page.parent / target).exists()] == []
    assert "```py\n" not in text, "only examples marked python are run"
    assert set(re.findall(r"\bmf\.(\w+)", text)) <= set(mf.__all__)


def test_the_reference_lists_every_public_name():
    text = (ROOT / "docs" / "reference.md").read_text(encoding="utf-8")
    assert [name for name in mf.__all__ if not re.search(rf"`(mf\.)?{name}\b", text)] == []


@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)
def test_the_notebooks_are_stored_with_their_outputs_and_no_warning(path):
    stored = outputs(nbformat.read(path, as_version=4))
    assert any("image/png" in output.get("data", {}) for output in stored), "run make notebooks"
    assert not re.search("ConvergenceWarning|Not converged", str(stored)) and path.stat().st_size < 1e6


@pytest.mark.slow
@pytest.mark.parametrize(
    "path",
    [
        pytest.param(path, id=path.stem, marks=[pytest.mark.ci] * (path.stem[0] in "1478"))
        for path in NOTEBOOKS
    ],
)
def test_the_notebooks_run_without_the_real_data(path, tmp_path, monkeypatch):
    monkeypatch.setenv("MFDLM_SMALL", "1")
    monkeypatch.setenv("JAX_DISABLE_MOST_OPTIMIZATIONS", "1")  # A few sweeps run faster than they compile.
    monkeypatch.delenv("MFDLM_DATA", raising=False)
    monkeypatch.delenv("MPLBACKEND")
    assert any("image/png" in output.get("data", {}) for output in outputs(executed(path, tmp_path)))
