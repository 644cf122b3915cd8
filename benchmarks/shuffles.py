"""How often a 95% band finds an effect of shuffled labels: `python -m benchmarks.shuffles [macaque] [cap]`.

MFDLM_DATA names the folder that holds signals/macaque_v1_lfp.npz. Conditions are shuffled within each subject. The
model ignores labels, so one fit serves all shuffles. The tables and the figure in docs/signals.md are rewritten.
"""

import os
import runpy
import subprocess
import sys
import tempfile
import time
from dataclasses import replace
from pathlib import Path

import numpy as np
from scipy.signal import lfilter
from scipy.stats import binomtest

import mfdlm_jax as mf
from benchmarks.tables import markdown, replace_section
from mfdlm_jax import plots
from mfdlm_jax.posterior.fitted import path_group

ROOT = Path(__file__).parents[1]
LABELS = "contrast100", "contrast25"
HEADER = ["`variation`", "Shuffles with a finding", "Rate (95% interval)"]


def false_alarms(fit: mf.Fit, labels: tuple[str, str], variation: str, count: int) -> list[str]:
    """In how many shuffles the band excludes zero anywhere, as a row of a table."""
    random, info, found = np.random.default_rng(0), fit.data.series_info, 0
    for seed in range(count):
        shuffled = info.groupby("subject")["condition"].transform(lambda own: random.permutation(own))
        relabelled = replace(fit, data=replace(fit.data, series_info=info.assign(condition=shuffled)))
        result = relabelled.contrast(mf.Contrast(*labels, variation=variation), seed=seed)
        found += bool(((result["simultaneous_lower"] > 0) | (result["simultaneous_upper"] < 0)).any())
    low, high = binomtest(found, count).proportion_ci()
    return [f'`"{variation}"`', f"{found} of {count}", f"{found / count:.1%} ({low:.1%} to {high:.1%})"]


def _few_draws(fit: mf.Fit) -> mf.Fit:
    """Trials vary far more than the posterior does, so four draws a chain serve their band."""
    draws = path_group(fit.groups)["draw"]
    kept = draws[:: len(draws) // 4]
    thinned = {name: fit.groups[name].sel(draw=kept) for name in {"posterior", "paths"} & fit.groups.keys()}
    return replace(fit, groups=fit.groups | thinned)


def macaque() -> str:
    if not os.environ.get("MFDLM_DATA"):
        sys.exit(__doc__)
    data = mf.spectra(Path(os.environ["MFDLM_DATA"]) / "signals" / "macaque_v1_lfp.npz", window=(-1, 2))
    model = runpy.run_path(str(ROOT / "models" / "lfp.py"))["model"]
    fit = mf.fit(model, data, method="paper", chains=1, warmup=100, draws=100)
    figure = plots.contrast(fit.contrast(mf.Contrast(*LABELS)))[0, 0].figure
    figure.savefig(ROOT / "docs" / "figures" / "macaque_contrast.png", dpi=80)
    return markdown(
        HEADER, [false_alarms(_few_draws(fit), LABELS, "trials", 200), false_alarms(fit, LABELS, "none", 10)]
    )


def cap() -> str:
    """30 channels that mix 12 sources with falling spectra, whose amplitudes change from trial to trial."""
    random = np.random.default_rng(0)
    amplitudes = random.lognormal(0, 0.4, (80, 12, 1))
    sources = amplitudes * lfilter([1], [1, -0.9], random.normal(size=(80, 12, 384)))
    signals = random.normal(size=(30, 12)) @ sources + random.normal(size=(80, 30, 384))
    with tempfile.TemporaryDirectory() as folder:
        np.savez(
            Path(folder) / "cap.npz", signals=signals, fs=128, condition=["a", "b"] * 40, subject=["s"] * 80
        )
        options = ["cap.npz", "--out", "c.csv", "--save", "fit.nc", "--quiet"]
        command = [sys.executable, "-m", "mfdlm_jax", "contrast", *options]
        began = time.perf_counter()
        subprocess.run(command, cwd=folder, env=os.environ | {"MFDLM_CACHE": ""}, check=True)
        minutes, fit = (time.perf_counter() - began) / 60, mf.load(Path(folder) / "fit.nc")
        r_hat = fit.contrast("contrast").attrs["r_hat"]
        row = false_alarms(_few_draws(fit), ("a", "b"), "trials", 100)
    remark = f"The command took {minutes:.1f} minutes, and the contrast's worst R-hat was {r_hat:.3f}."
    return f"{markdown(HEADER, [row])}\n\n{remark}"


if __name__ == "__main__":
    studies = {study.__name__: study for study in (macaque, cap)}
    for name in sys.argv[1:] or studies:
        print(text := studies[name](), flush=True)
        replace_section(ROOT / "docs" / "signals.md", name, text)
