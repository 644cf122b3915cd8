"""How often a simultaneous 95% band finds an effect of shuffled labels: `python -m benchmarks.shuffles [COUNT]`.

MFDLM_DATA names the folder that holds signals/macaque_v1_lfp.npz. Conditions are shuffled within each monkey. The
model ignores labels, so one fit serves all shuffles. The table and the figure in docs/signals.md are rewritten.
"""

import os
import runpy
import sys
from dataclasses import replace
from pathlib import Path

import numpy as np
from scipy.stats import binomtest

import mfdlm_jax as mf
from benchmarks.tables import markdown, replace_section
from mfdlm_jax import plots

ROOT = Path(__file__).parents[1]
LABELS = "contrast100", "contrast25"


def false_alarms(fit: mf.Fit, variation: str, count: int) -> int:
    """In how many shuffles the band excludes zero anywhere."""
    random, info, found = np.random.default_rng(0), fit.data.series_info, 0
    for seed in range(count):
        shuffled = info.groupby("subject")["condition"].transform(lambda own: random.permutation(own))
        relabelled = replace(fit, data=replace(fit.data, series_info=info.assign(condition=shuffled)))
        result = relabelled.contrast(mf.Contrast(*LABELS, variation=variation), seed=seed)
        found += bool(((result["simultaneous_lower"] > 0) | (result["simultaneous_upper"] < 0)).any())
    return found


def report(fit: mf.Fit, count: int) -> None:
    """Rewrite the figure and the table."""
    figure = plots.contrast(fit.contrast(mf.Contrast(*LABELS)))[0, 0].figure
    figure.savefig(ROOT / "docs" / "figures" / "macaque_contrast.png", dpi=80)
    # Trials vary far more than the posterior does, so a few posterior draws serve that band.
    thinned = replace(fit, groups=fit.groups | {"posterior": fit.posterior.isel(draw=slice(None, None, 25))})
    rows = []
    for variation, source, shuffles in (("trials", thinned, count), ("none", fit, max(count // 20, 1))):
        found = false_alarms(source, variation, shuffles)
        low, high = binomtest(found, shuffles).proportion_ci()
        rows.append(
            [
                f'`"{variation}"`',
                f"{found} of {shuffles}",
                f"{found / shuffles:.1%} ({low:.1%} to {high:.1%})",
            ]
        )
    table = markdown(["`variation`", "Shuffles with a finding", "Rate (95% interval)"], rows)
    replace_section(ROOT / "docs" / "signals.md", "shuffles", table)
    print(table)


def main(count: int = 200) -> None:
    if not os.environ.get("MFDLM_DATA"):
        sys.exit("Set MFDLM_DATA to the folder that holds signals/macaque_v1_lfp.npz.")
    data = mf.spectra(Path(os.environ["MFDLM_DATA"]) / "signals" / "macaque_v1_lfp.npz", window=(-1, 2))
    model = runpy.run_path(str(ROOT / "models" / "lfp.py"))["model"]
    report(mf.fit(model, data, method="paper", chains=1, warmup=100, draws=100), count)


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
