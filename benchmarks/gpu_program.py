"""Compile a pack of sweeps for an A100 on a machine with no GPU, and count what the device would run.

    python -m benchmarks.gpu_program [LANES]

`make gpu-program` installs what that needs. The table in docs/performance.md is rewritten.
"""

import collections
import re
import sys
import time
from pathlib import Path
from typing import Any, NamedTuple

import jax
from jax.experimental import topologies

import mfdlm_jax as mf
from benchmarks import cases
from benchmarks.tables import markdown, replace_section
from mfdlm_jax.runtime import backend

#: From NVIDIA's data sheet of the A100 with 80 GB.
_DEVICE = {
    "core_count": 108,
    "fpus_per_core": 64,
    "clock_rate_ghz": 1.41,
    "threads_per_warp": 32,
    "threads_per_block_limit": 1024,
    "threads_per_core_limit": 2048,
    "registers_per_block_limit": 2**16,
    "registers_per_core_limit": 2**16,
    "shared_memory_per_block": 48 * 1024,
    "shared_memory_per_block_optin": 163 * 1024,
    "shared_memory_per_core": 164 * 1024,
    "l2_cache_size": 40 * 2**20,
    "memory_bandwidth": 2039 * 10**9,
    "device_memory_size": 79 * 10**9,
    "block_dim_limit_x": 2**31 - 1,
    "block_dim_limit_y": 2**16 - 1,
    "block_dim_limit_z": 2**16 - 1,
}


class Counts(NamedTuple):
    """Of the program's text, but `launches` repeats each loop's body, and leaves out branches, which warm-up takes."""

    fusions: int
    library_calls: int
    library_calls_in_loops: int
    loops: int
    open_ended_loops: int
    unordered_sums: int
    launches: int


def compiled_for_a100(function: Any, arguments: Any, lanes: int) -> Any:
    """`function`, vmapped over this many lanes of such arguments."""
    facts = " ".join(f"{name}: {value}" for name, value in _DEVICE.items())
    target = f'gpu_device_info {{ {facts} cuda_compute_capability {{ major: 8 }} }} platform_name: "CUDA"'
    target += " dnn_version_info { major: 9 }"
    (device,) = topologies.get_topology_desc(platform="cuda", target_config=target, topology="1x1x1").devices
    place = jax.sharding.SingleDeviceSharding(device)
    shapes = jax.tree.map(
        lambda x: jax.ShapeDtypeStruct((lanes, *x.shape), x.dtype, sharding=place), arguments
    )
    with backend.targeting("gpu"):
        return jax.jit(jax.vmap(function)).lower(*shapes).compile()


def compiled_sweep(model: mf.MFDLM, data: mf.Curves, lanes: int) -> Any:
    with jax.enable_x64(True), backend.targeting("gpu"):
        algorithm, key = mf.GibbsAlgorithm(model, data), jax.random.key(0)
        return compiled_for_a100(algorithm.step, (key, jax.eval_shape(algorithm.init, None, key)), lanes)


def count(text: str) -> Counts:
    bodies = dict(re.findall(r"^(?:ENTRY )?%(\S+) [^\n]*\{\n(.*?)^\}", text, re.MULTILINE | re.DOTALL))
    seen: collections.Counter = collections.Counter()

    def launches(name: str, in_loop: bool) -> int:
        total = 0
        for line in bodies[name].splitlines():
            if " while(" in line:
                trips = re.search(r'"known_trip_count":\{"n":"(\d+)"', line)
                seen["open"] += trips is None
                total += int(trips[1] if trips else 1) * launches(
                    re.findall(r"body=%([\w.\-]+)", line)[0], True
                )
            elif " call(" in line:
                total += launches(re.findall(r"to_apply=%([\w.\-]+)", line)[0], in_loop)
            elif re.search(r" (fusion|custom-call|copy|sort|fft)\(", line):
                seen["in loops"] += in_loop and " custom-call(" in line
                total += 1
        return total

    total = launches(re.findall(r"^ENTRY %(\S+)", text, re.MULTILINE)[0], False)
    adding = {name for name, body in bodies.items() if re.search(r"ROOT \S+ = f\d+\[\] add\(", body)}
    scatters = re.findall(r" scatter\((?!.*unique_indices=true).*to_apply=%([\w.\-]+)", text)
    fusions, calls, loops = (text.count(f" {name}(") for name in ("fusion", "custom-call", "while"))
    return Counts(
        fusions, calls, seen["in loops"], loops, seen["open"], sum(s in adding for s in scatters), total
    )


if __name__ == "__main__":
    n_lanes, began = int(sys.argv[1]) if len(sys.argv) > 1 else 256, time.perf_counter()
    program = compiled_sweep(*cases.case("economies"), n_lanes)
    figures = {
        name.replace("_", " ").capitalize(): n for name, n in count(program.as_text())._asdict().items()
    }
    figures["MB a lane"] = program.memory_analysis().temp_size_in_bytes / n_lanes / 1e6
    figures["Compiling, s"] = time.perf_counter() - began
    table = markdown(list(figures), [list(figures.values())])
    print(table)
    replace_section(Path(__file__).parents[1] / "docs" / "performance.md", "gpu", table)
