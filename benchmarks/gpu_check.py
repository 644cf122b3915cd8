"""On a machine with a GPU: does it agree with the CPU, does it repeat itself, and how fast is it?

    python -m benchmarks.gpu_check [DATA SETS...]

Each device has a process of its own. The exit code is 1 if a check fails.
"""

import json
import os
import subprocess
import sys
import time
import warnings
from typing import Any

import numpy as np

from benchmarks.tables import markdown

#: Posterior means may differ by this many Monte Carlo standard errors.
_LIMIT = 4.5
_MOST_ON_CPU = 16


def _measure(counts: list[int]) -> dict[str, Any]:
    import jax

    import mfdlm_jax as mf
    from benchmarks import cases

    warnings.simplefilter("ignore", mf.ConvergenceWarning)
    model, data = cases.case("small")
    first, second = (mf.fit(model, data, progress=False) for _ in range(2))
    table = first.summary(["loadings", "gamma", "noise_sd"])
    seconds = []
    for count in counts:
        datasets = [cases.simulated(seed=seed) for seed in range(count)]
        for _ in range(2):  # The second has nothing to compile.
            began = time.perf_counter()
            mf.fit_batch(model, datasets, warmup=400, draws=300, summaries=True, progress=False)
            seconds.append(time.perf_counter() - began)
    return {
        "device": jax.local_devices()[0].device_kind,
        "platform": jax.default_backend(),
        "repeats": first.posterior.equals(second.posterior),
        "mean": table["mean"].tolist(),
        "variance": (table["sd"] ** 2 / table["ess_bulk"]).tolist(),
        "seconds": list(zip(counts, seconds[::2], seconds[1::2], strict=True)),
    }


def _in_process(counts: list[int], **environment: str) -> dict[str, Any]:
    command = [sys.executable, "-m", "benchmarks.gpu_check", "--child", *map(str, counts)]
    environment = dict(os.environ) | {"MFDLM_CACHE": ""} | environment
    printed = subprocess.run(command, env=environment, stdout=subprocess.PIPE, check=True).stdout
    return json.loads(printed.splitlines()[-1])


def report(device: dict[str, Any], cpu: dict[str, Any]) -> bool:
    """Print the checks and the timing table, and say whether all checks passed."""
    errors = np.abs(np.subtract(device["mean"], cpu["mean"])) / np.sqrt(
        np.add(device["variance"], cpu["variance"])
    )
    print(
        f"Posterior means differ from the CPU's by at most {errors.max():.1f} standard errors (limit {_LIMIT})."
    )
    print(f"The same seed gives the same draws: {device['repeats']}.\n")
    rows = [
        [run["device"], count, first - second, second, 60 * count / second]
        for run in (cpu, device)
        for count, first, second in run["seconds"]
    ]
    print(
        markdown(["Device", "Data sets", "Compiling, s", "4 x 700 sweeps of each, s", "Fits a minute"], rows)
    )
    return bool(errors.max() <= _LIMIT and device["repeats"])


if __name__ == "__main__":
    sizes = [int(word) for word in sys.argv[1:] if word != "--child"] or [16, 256, 1024]
    if "--child" in sys.argv:
        print(json.dumps(_measure(sizes)))
        sys.exit()
    probe = [sys.executable, "-c", "import jax, sys; sys.exit(jax.default_backend() == 'cpu')"]
    if subprocess.run(probe, check=False).returncode:
        sys.exit(
            "JAX finds no GPU. Check the driver with nvidia-smi, and install the extra cuda12 or cuda13."
        )
    sys.exit(not report(_in_process(sizes), _in_process([min(sizes[0], _MOST_ON_CPU)], JAX_PLATFORMS="cpu")))
