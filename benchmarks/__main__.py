"""Run the benchmarks and rewrite their tables and plots in docs/: `python -m benchmarks [PART...]`.

Each measurement has a new process with no cache of compiled programs. Use an idle machine. JAX picks a GPU if
there is one.
"""

import json
import os
import platform
import subprocess
import sys
import time
from pathlib import Path
from typing import Any

from benchmarks import tables

RESULTS = Path(__file__).parents[1] / "docs" / "benchmarks.json"
#: For each part: a function in this package, its arguments, and whether it is confined to one core.
PARTS: dict[str, tuple[str, tuple, bool]] = {
    **{
        f"sweep_{name}": ("sweeps.beside_peers", (name,), True)
        for name in ("small", "boe", "economies", "lfp")
    },
    "blocks": ("sweeps.by_block", (), True),
    "growth": ("sweeps.growth", (), True),
    "cores": ("sweeps.four_chains", (), False),
    "batch": ("sweeps.batch", (), False),
    "fit_small": ("sweeps.whole_fit", ("small", "gibbs", 2, 500, 4000), False),
    "fit_paper": ("sweeps.whole_fit", ("economies", "paper", 2, 2000, 5000), False),
    "fit_economies": ("sweeps.whole_fit", ("economies", "gibbs", 4, 1000, 1000), False),
    "fit_lfp": ("sweeps.whole_fit", ("lfp", "paper", 1, 2000, 5000), False),
    "nuts_small": ("nuts.effective_draws", ("small", True, 300, 25.0), False),
    "nuts_sampled_small": ("nuts.effective_draws", ("small", False, 300, 25.0), False),
    "nuts_economies": ("nuts.effective_draws", ("economies", True, 150, 150.0), False),
    "nuts_sampled_economies": ("nuts.effective_draws", ("economies", False, 150, 100.0), False),
}
#: These times have no peer beside them, so the median of several processes is kept.
_REPEATS = {"fit_economies": 3}
_CHILD = """
import importlib, json, os, sys, warnings
name, arguments, one_core = json.loads(sys.argv[1])
if one_core and hasattr(os, "sched_setaffinity"):
    os.sched_setaffinity(0, {min(os.sched_getaffinity(0))})
warnings.simplefilter("ignore", UserWarning)
import jax
module, function = name.split(".")
with jax.enable_x64(True):
    value = getattr(importlib.import_module("benchmarks." + module), function)(*arguments)
print(json.dumps({"value": value, "machine": f"JAX {jax.__version__} on {jax.default_backend()}"}))
"""


def measure(part: str) -> dict[str, Any]:
    environment = os.environ | {"JAX_ENABLE_COMPILATION_CACHE": "false", "JAX_ENABLE_X64": "1"}
    began = time.perf_counter()
    command = [sys.executable, "-c", _CHILD, json.dumps(PARTS[part])]
    printed = subprocess.run(
        command, env=environment, cwd=RESULTS.parents[1], stdout=subprocess.PIPE, check=True
    ).stdout
    result = json.loads(printed.splitlines()[-1])
    machine = f"{result['machine']}, Python {platform.python_version()}, {os.cpu_count()} {platform.machine()} cores"
    return result | {"process": time.perf_counter() - began, "machine": machine}


if __name__ == "__main__":
    if unknown := set(sys.argv[1:]) - PARTS.keys() - {"tables"}:
        sys.exit(
            f"Unknown parts {sorted(unknown)}. Choose from {list(PARTS)}, or `tables` to measure nothing."
        )
    results = json.loads(RESULTS.read_text()) if RESULTS.exists() else {}
    for part in (name for name in sys.argv[1:] or PARTS if name != "tables"):
        runs = sorted((measure(part) for _ in range(_REPEATS.get(part, 1))), key=lambda run: run["process"])
        results[part] = runs[len(runs) // 2] | {"processes": [run["process"] for run in runs]}
        print(part, results[part], flush=True)
        RESULTS.write_text(json.dumps(results, indent=1) + "\n")
    if PARTS.keys() <= results.keys():
        tables.write(results, RESULTS.parent)
