"""The report, as a parser and as a real browser see it."""

import json
import os
import re
import shutil
import subprocess
from dataclasses import replace
from html import unescape

import pytest
from typer.testing import CliRunner

import mfdlm_jax as mf
from mfdlm_jax.cli import app
from mfdlm_jax.report import markup
from tests.support.simulators import small_data, small_model

NAMES = ("=1+1 a/b $x_$ Zürich", '</title><b id="x">x</b>')
pytestmark = pytest.mark.xdist_group("small")
#: Loads the report in a frame as narrow as a phone, and writes down what the browser made of it.
PROBE = """<iframe src="fit.html" width="380" height="700" onload="
  const page = this.contentDocument, all = name => [...page.querySelectorAll(name)];
  document.querySelector('pre').textContent = JSON.stringify({
    title: page.title, injected: all('b').length, verdict: all('.verdict')[0].textContent,
    top: all('.verdict')[0].getBoundingClientRect().top, widths: all('img').map(image => image.naturalWidth),
    overflow: page.documentElement.scrollWidth - page.documentElement.clientWidth,
    links: all('a').map(link => page.querySelector(link.hash) !== null)})"></iframe><pre></pre>"""


@pytest.fixture(scope="module")
def fit():
    data = replace(small_data(), outcomes=NAMES)
    return mf.fit(small_model(), data, chains=2, warmup=50, draws=30, progress=False)


@pytest.fixture(scope="module")
def page(fit, tmp_path_factory):
    stored = tmp_path_factory.mktemp("report") / "fit.nc"
    fit.save(stored)
    result = CliRunner().invoke(app, ["report", str(stored)], catch_exceptions=False)
    assert fit.verdict in result.stdout
    return stored.with_suffix(".html")


def test_the_page_is_whole_escaped_and_begins_with_the_verdict(fit, page):
    text = page.read_text(encoding="utf-8")
    assert text.index("Not converged") < min(text.index("<h2"), text.index("<img"))
    assert "<b id" not in text and "<script" not in text and "Not shown" not in text
    assert all(f"noise_sd[{name}]" in unescape(text) for name in NAMES)
    assert all(target.startswith(("#", "data:")) for target in re.findall(r'(?:src|href)="([^"]*)', text))
    assert f"{fit.dic()['dic']:,.1f}" in text


def test_a_browser_shows_the_page(fit, page, tmp_path):
    browser = next(filter(None, map(shutil.which, ("chromium", "chromium-browser", "google-chrome"))), None)
    if browser is None:
        pytest.skip("No Chromium or Chrome is on the PATH")
    probe = page.with_name("probe.html")
    probe.write_text(PROBE)
    flags = ["--headless", "--no-first-run", "--allow-file-access-from-files", f"--user-data-dir={tmp_path}"]
    flags += [
        f"--disable-{part}" for part in ("gpu", "quic", "background-networking", "component-update", "sync")
    ]
    flags += ["--no-sandbox"] * (hasattr(os, "geteuid") and os.geteuid() == 0)
    dom = subprocess.run(
        [browser, *flags, "--dump-dom", probe.as_uri()],
        capture_output=True,
        encoding="utf-8",
        timeout=120,
        check=True,
    ).stdout
    seen = json.loads(unescape(re.search("<pre>(.*)</pre>", dom)[1]))
    assert seen["title"] == f"MFDLM fit of {', '.join(NAMES)}" and seen["injected"] == 0
    assert seen["verdict"] == fit.verdict and seen["top"] < 300
    assert len(seen["widths"]) == 10 and min(seen["widths"]) > 500
    assert seen["overflow"] == 0 and all(seen["links"])


def test_the_page_repeats_the_choice_of_the_model(fit, page):
    reasons = "mf.MFDLM(\n    # 3 < 4 </pre><b>\n)"
    chosen = replace(fit, description={**fit.description, "settings": {"reasons": reasons}})
    assert unescape(re.search("<pre.*?>(.*?)</pre>", markup.choice(chosen), re.DOTALL)[1]) == reasons
    assert "<pre" not in page.read_text(encoding="utf-8")


def test_a_notebook_gets_the_verdict_and_the_diagnostics(fit):
    card = fit._repr_html_()
    assert card.index("Not converged") < card.index("<table") and "<b id" not in card
    assert f"{fit.diagnostics().loc['noise_sd', 'r_hat']:.3f}" in card


def test_a_fit_without_draws_still_gets_its_verdict(fit, tmp_path):
    empty = {name: group.isel(draw=slice(0), missing_dims="ignore") for name, group in fit.groups.items()}
    replace(fit, groups=empty).report(tmp_path / "empty.html")
    assert "cannot be judged from 0 draws" in (tmp_path / "empty.html").read_text(encoding="utf-8")


@pytest.mark.parametrize(
    ("out", "message"), [("fit.nc", "one of the input files"), ("no/a.html", "does not exist")]
)
def test_the_command_refuses_a_bad_target(page, out, message):
    result = CliRunner().invoke(
        app, ["report", str(page.with_suffix(".nc")), "--out", str(page.parent / out)]
    )
    assert isinstance(result.exception, mf.InputError) and message in str(result.exception)
