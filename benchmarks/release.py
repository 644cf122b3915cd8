"""This checkout beside an earlier one, in turns: `python -m benchmarks.release FOLDER [WORK...]`.

Each figure is from a new process, which keeps compiled programs in the folder that it is given. All but `unpacking` use
the public names only. The table in docs/performance.md is rewritten.
"""

import compileall
import json
import os
import subprocess
import sys
import tempfile
import time
import warnings
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

ROOT = Path(__file__).parents[1]
RESULTS = ROOT / "docs" / "release.json"


def _figures(fit: Any, names: list[str]) -> dict[str, float]:
    table = fit.diagnostics().loc[names]
    ess = float(table["ess_bulk"].min())
    return {
        "ess": ess,
        "r_hat": float(table["r_hat"].max()),
        "rate": ess / fit.posterior.attrs["sampling_time"],
    }


def economies(mf: Any, cases: Any, draws: Any = 1000) -> dict[str, float]:
    return _figures(
        mf.fit(*cases.case("economies"), draws=draws, seed=int(os.environ["MFDLM_SEED"])),
        ["loadings", "gamma"],
    )


def economies_converged(mf: Any, cases: Any) -> dict[str, float]:
    return economies(mf, cases, "auto" if hasattr(mf, "auto") else 1000)


def monthly(mf: Any, cases: Any, n_times: int = 180) -> dict[str, float]:
    data = cases.simulated(183, 1, 3, 12)
    model = mf.MFDLM(mf.SplineLoadings(3), mf.AR())
    return _figures(mf.fit(model, data.select(data.time[0], data.time[n_times - 1])), ["loadings"])


def more_rows(mf: Any, cases: Any) -> dict[str, float]:
    return monthly(mf, cases, 183)


def contrast(mf: Any, cases: Any) -> dict[str, float]:
    """The first half of the trials against the second, at every time and outcome and at three points."""
    from numpyro.diagnostics import effective_sample_size, split_gelman_rubin

    fit = mf.fit(*cases.case("lfp"), chains=2, store="all", warmup=1000, draws=500, seed=1)
    factors = fit["factors"].to_numpy()
    difference = factors[:, :, :160].mean(2) - factors[:, :, 160:].mean(2)
    values = np.einsum("nmtck,nmpk->nmtcp", difference, fit["loadings"].to_numpy()[:, :, ::14])
    ess = float(effective_sample_size(values).min())
    r_hat = float(split_gelman_rubin(values).max())
    return {"ess": ess, "r_hat": r_hat, "rate": ess / fit.posterior.attrs["sampling_time"]}


def paper(mf: Any, cases: Any) -> dict[str, float]:
    fit = mf.fit(*cases.case("economies", "paper"), method="paper", chains=2, warmup=2000, draws=1000)
    return {"sweep": fit.posterior.attrs["sampling_time"] / 3}


def batch(mf: Any, cases: Any, count: int = 1000) -> dict[str, float]:
    """Fits are stored as they finish. Only those that converge count, by a sample of 50 read afterwards."""
    count = int(os.environ.get("MFDLM_BATCH", count))
    datasets = {str(seed): partial(cases.simulated, 100, 1, seed=seed) for seed in range(count)}
    model, draws = mf.MFDLM(mf.SplineLoadings(3), mf.AR()), "auto" if hasattr(mf, "auto") else 1000
    with tempfile.TemporaryDirectory() as folder:
        began = time.perf_counter()
        fits = mf.fit_batch(model, datasets, out=folder, draws=draws, progress=False)
        minutes = (time.perf_counter() - began) / 60
        share = float(np.mean([fits[name].converged for name in list(fits)[:: -(-count // 50)]]))
    return {"fits": count * share / minutes, "count": count, "converged": share}


def unpacking(mf: Any, cases: Any) -> dict[str, float]:
    driver = "mfdlm_jax.inference" + ".driver" * hasattr(mf, "auto")
    model = mf.MFDLM(mf.SplineLoadings(3), mf.AR())
    return {"draw": __import__("unpacking").milliseconds(driver, model, cases.simulated(100, 1))}


#: What is run, one process after another with one cache; the last is measured.
WORKS = {
    "economies": [economies],
    "converged": [economies_converged],
    "more_rows": [monthly, more_rows],
    "contrast": [contrast],
    "paper": [paper],
    "batch": [batch],
    "unpacking": [unpacking],
}
#: Effective sample sizes, and where a run stops, vary much with the seed. So these works are run with several.
SEEDS = {"economies": (1, 2, 3), "converged": (1, 2, 3), "more_rows": (1, 1, 1)}
#: The work, the figure, its label, and whether more is better.
ROWS = [
    (
        "economies",
        "rate",
        "Four economies, 4 x (1,000 + 1,000): ESS a second of the worst loading or slope",
        True,
    ),
    ("converged", "process", "The same from an empty cache to a converged fit, s", False),
    ("converged", "megabytes", "Its peak memory, MB", False),
    ("more_rows", "process", "180 curves, K = 3, AR; then a new process with three more rows, s", False),
    ("contrast", "rate", "LFP size, 2 x (1,000 + 500): ESS a second of the worst cell of a contrast", True),
    ("paper", "sweep", "A `paper` sweep of the four economies, ms", False),
    ("batch", "fits", "A batch of {count:,} data sets of 100 x 20, K = 3: converged fits a minute", True),
    ("batch", "megabytes", "Its peak memory, MB", False),
    ("unpacking", "draw", "The host unpacks one of 1,000 draws (12 MB) of 4,096 such chains, ms", False),
]


def _child(function: str) -> None:
    warnings.simplefilter("ignore")
    import resource

    import mfdlm_jax as mf

    sys.path.append(str(ROOT / "benchmarks"))
    figures = globals()[function](mf, __import__("cases"))
    print(json.dumps(figures | {"megabytes": resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e3}))


def _measure(checkout: Path, work: str, seed: int) -> dict[str, float]:
    with tempfile.TemporaryDirectory() as folder:
        # A release that has no cache of its own gets JAX's, as its command line had.
        own = (checkout / "mfdlm_jax" / "runtime" / "cache.py").exists()
        environment = os.environ | {"MFDLM_CACHE" if own else "JAX_COMPILATION_CACHE_DIR": folder}
        for function in WORKS[work]:
            began = time.perf_counter()
            printed = subprocess.run(
                [sys.executable, "-P", __file__, "--child", function.__name__],
                env=environment | {"PYTHONPATH": str(checkout), "MFDLM_SEED": str(seed)},
                capture_output=True,
                check=True,
            ).stdout
    return dict(json.loads(printed.splitlines()[-1]), process=time.perf_counter() - began)


def _row(pairs: list[list[dict[str, float]]], figure: str, label: str, more_is_better: bool) -> list[Any]:
    """Geometric means over the seeds with which both checkouts converged."""
    label = label.format(**pairs[0][1])
    kept = [
        pair
        for pair in pairs
        if all(run.get("r_hat", 1) <= 1.01 and run.get("ess", 400) >= 400 for run in pair)
    ]
    if not kept:
        return [label, "", "", "not converged"]
    if len(pairs) > 1:
        label += f" ({len(kept)} of {len(pairs)} runs)"
    old, new = np.exp(np.log([[run[figure] for run in pair] for pair in kept]).mean(0)).tolist()
    return [label, old, new, new / old if more_is_better else old / new]


def main(earlier: Path, works: list[str]) -> None:
    from benchmarks.tables import markdown, replace_section

    for checkout in (earlier, ROOT):
        compileall.compile_dir(checkout / "mfdlm_jax", quiet=1)  # As installing does.
    results = json.loads(RESULTS.read_text()) if RESULTS.exists() else {}
    for work in works or WORKS:
        results[work] = [
            [_measure(checkout, work, seed) for checkout in (earlier.resolve(), ROOT)]
            for seed in SEEDS.get(work, (1,))
        ]
        print(work, results[work], flush=True)
        RESULTS.write_text(json.dumps(results, indent=1) + "\n")
    rows = [_row(results[work], *rest) for work, *rest in ROWS if work in results]
    table = markdown(["Work", "Release 0.1.0", "Now", "Times better"], rows)
    replace_section(ROOT / "docs" / "performance.md", "release", table)


if __name__ == "__main__":
    if sys.argv[1:2] == ["--child"]:
        _child(sys.argv[2])
    elif len(sys.argv) < 2 or set(sys.argv[2:]) - WORKS.keys():
        sys.exit(f"Name the folder of an earlier checkout, and any of {list(WORKS)}.")
    else:
        main(Path(sys.argv[1]), sys.argv[2:])
