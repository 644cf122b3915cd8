"""What each hand-written piece and each XLA option pays, beside the library's way: `python -m benchmarks.own_code`.

Every variant of a sweep is compiled in this process, and all are then timed in turns. Use an idle machine.
"""

from contextlib import AbstractContextManager, nullcontext
from functools import partial
from typing import Any
from unittest.mock import patch

import arviz
import jax
import numpy as np
import xarray as xr

import mfdlm_jax as mf
from benchmarks import cases
from benchmarks.timing import Chains, interleaved
from mfdlm_jax.inference.diagnostics import rhat_and_ess
from mfdlm_jax.kernels import generator
from mfdlm_jax.runtime import compiler


def _without(option: str) -> AbstractContextManager:
    kept = {name: value for name, value in compiler._CPU_OPTIONS.items() if name != option}
    return patch.object(compiler, "_CPU_OPTIONS", kept)


def _with_pass(name: str) -> AbstractContextManager:
    passes = compiler._CPU_OPTIONS["xla_disable_hlo_passes"].split(",")
    return patch.dict(compiler._CPU_OPTIONS, xla_disable_hlo_passes=",".join(set(passes) - {name}))


def sweeps(model: mf.MFDLM, data: mf.Curves, variants: dict[str, Any], **options: Any) -> None:
    """Print the time to compile and to sweep, over that of the package as it is."""
    Chains(model, data, **options)  # The first compilation also pays for imports.
    chains = {}
    for name, change in ({"as it is": nullcontext()} | variants).items():
        compiler._kept.clear()
        jax.clear_caches()
        with change:
            chains[name] = Chains(model, data, **options)
    times = interleaved({name: partial(each.sweep, 20) for name, each in chains.items()}, 15)
    for name, each in chains.items():
        compiling = each.compile_seconds / chains["as it is"].compile_seconds
        print(f"{name}: compiling {compiling:.2f}, sweep {times[name] / times['as it is']:.2f}", flush=True)


def diagnostics() -> None:
    draws = np.random.default_rng(0).normal(size=(4, 1000, 400))
    dataset = xr.Dataset({"x": (("chain", "draw", "value"), draws)})
    times = interleaved(
        {
            "ours": lambda: rhat_and_ess(draws),
            "ArviZ": lambda: len([arviz.rhat(dataset), arviz.ess(dataset)]),
        },
        3,
    )
    print(f"ArviZ's R-hat and ESS: {times['ArviZ'] / times['ours']:.1f}")


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_enable_compilation_cache", False)
    diagnostics()
    library = {
        "JAX's generator": patch.object(generator, "SPLITMIX", "threefry2x32"),
        "JAX's normals": patch.object(generator, "normal", jax.random.normal),
    }
    options = {f"without {name}": _without(name) for name in compiler._CPU_OPTIONS if "passes" not in name}
    passes = {
        f"with {name}": _with_pass(name)
        for name in compiler._CPU_OPTIONS["xla_disable_hlo_passes"].split(",")
    }
    fusion = {"with library fusion": patch.object(compiler, "NO_LIBRARY_FUSION", {"unknown_option": ""})}
    sweeps(*cases.case("economies", "paper"), library | options | passes | fusion, method="paper", chains=2)
