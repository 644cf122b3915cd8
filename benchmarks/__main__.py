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
    "nuts_tiny": ("nuts.race", ("tiny", 4, 1000, 1000, 120.0), False),
    "nuts_small": ("nuts.race", ("small", 2, 400, 1500, 120.0), False),
    "nuts_economies": ("nuts.race", ("economies", 2, 400, 3000, 45.0), False),
}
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
    environment = os.environ | {
        "JAX_ENABLE_COMPILATION_CACHE": "false",
        "MFDLM_CACHE": "",
        "JAX_ENABLE_X64": "1",
    }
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
    stored = json.loads(RESULTS.read_text()) if RESULTS.exists() else {}
    results = {part: result for part, result in stored.items() if part in PARTS}
    for part in (name for name in sys.argv[1:] or PARTS if name != "tables"):
        results[part] = measure(part)
        print(part, results[part], flush=True)
        RESULTS.write_text(json.dumps(results, indent=1) + "\n")
    if PARTS.keys() <= results.keys():
        tables.write(results, RESULTS.parent)
