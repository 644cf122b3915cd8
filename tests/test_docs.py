"""The manual's examples and the notebooks run, and its links lead somewhere."""

import re
from pathlib import Path

import nbformat
import pytest
from nbclient import NotebookClient

import mfdlm_jax as mf
from tests.support.simulators import small_data, small_model

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def examples(page):
    return re.findall(r"^```python\n(.*?)^```", page.read_text(encoding="utf-8"), re.DOTALL | re.MULTILINE)


@pytest.fixture(scope="module")
def fit():
    return mf.fit(small_model(), small_data(), chains=2, warmup=200, draws=300, progress=False)


@pytest.mark.xdist_group("small")
@pytest.mark.parametrize("page", [page for page in PAGES if examples(page)], ids=lambda page: page.stem)
def test_the_examples_run(page, fit, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {"mf": mf, "model": small_model(), "data": small_data(), "fit": fit}
    for number, code in enumerate(examples(page), start=1):
        exec(compile(code, f"{page.name}, example {number}", "exec"), names)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_links_and_names_exist(page):
    text = page.read_text(encoding="utf-8")
    targets = re.findall(r"(?<!\w)\[[^]]*\]\((?!https?:)([^)#]+)", text)
    assert [target for target in targets if not (page.parent / target).exists()] == []
    assert set(re.findall(r"\bmf\.(\w+)", text)) <= set(mf.__all__)


def test_the_reference_lists_every_public_name():
    text = (ROOT / "docs" / "reference.md").read_text(encoding="utf-8")
    assert [name for name in mf.__all__ if not re.search(rf"`(mf\.)?{name}\b", text)] == []


@pytest.mark.parametrize("path", sorted((ROOT / "notebooks").glob("*.ipynb")), ids=lambda path: path.stem)
def test_the_notebooks_run_without_the_real_data(path, tmp_path, monkeypatch):
    monkeypatch.setenv("MFDLM_SMALL", "1")
    monkeypatch.setenv("JAX_DISABLE_MOST_OPTIMIZATIONS", "1")  # A few sweeps run faster than they compile.
    monkeypatch.delenv("MFDLM_DATA", raising=False)
    monkeypatch.delenv("MPLBACKEND")
    notebook = nbformat.read(path, as_version=4)
    assert not any(cell.get("outputs") for cell in notebook.cells), "clear the outputs before committing"
    NotebookClient(notebook, timeout=900, resources={"metadata": {"path": str(tmp_path)}}).execute()
    assert any(
        "image/png" in output.get("data", {}) for cell in notebook.cells for output in cell.get("outputs", ())
    )
