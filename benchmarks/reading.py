"""The memory that reading takes: `python -m benchmarks.reading`. The table in docs/data.md is rewritten."""

import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks.tables import markdown, replace_section

_CHILD = """
import sys, time, mfdlm_jax.data
peak = lambda: int(open("/proc/self/status").read().split("VmHWM:")[1].split()[0]) / 1e3
before, began = peak(), time.perf_counter()
mfdlm_jax.data.read_curves(sys.argv[1])
print(time.perf_counter() - began, peak() - before)
"""


def main() -> None:
    days = pd.date_range("1970-01-01", periods=20_000, name="date")
    wide = pd.DataFrame(np.random.default_rng(0).normal(size=(len(days), 500)).round(6), days).rename_axis(
        columns="tau"
    )
    rows = []
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "a.csv"
        for name, table in (("long", wide.iloc[:, :210].stack().rename("value")), ("wide", wide)):
            table.to_csv(path)
            seconds, memory = map(
                float, subprocess.check_output([sys.executable, "-c", _CHILD, path]).split()
            )
            size = path.stat().st_size / 1e6
            rows.append([name, size, seconds, memory, memory / size])
    print(
        text := markdown(["layout", "file, MB", "seconds", "added peak memory, MB", "times the file"], rows)
    )
    replace_section(Path(__file__).parents[1] / "docs" / "data.md", "memory", text)


if __name__ == "__main__":
    main()
