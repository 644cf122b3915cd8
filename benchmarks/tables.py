"""The measurements as the tables and the plot of docs/performance.md."""

import re
from pathlib import Path
from typing import Any

CASES = {"small": "Small", "boe": "BOE alone", "economies": "Four economies", "lfp": "LFP size"}
RACES = {"tiny": "Tiny", "small": "Small", "economies": "Four economies"}


def markdown(header: list[str], rows: list[list[Any]]) -> str:
    def cell(value: Any) -> str:
        return (
            (f"{value:,.0f}" if value >= 100 else f"{value:.3g}") if isinstance(value, float) else str(value)
        )

    return "\n".join(
        "| " + " | ".join(map(cell, row)) + " |" for row in [header, ["---"] * len(header), *rows]
    )


def replace_section(page: Path, name: str, text: str) -> None:
    """Put `text` between the page's comments <!-- name --> and <!-- /name -->."""
    pattern = re.compile(f"(<!-- {name} -->).*?(<!-- /{name} -->)", re.DOTALL)
    page.write_text(pattern.sub(lambda match: f"{match[1]}\n{text}\n{match[2]}", page.read_text()))


def _sweeps(values: dict[str, Any]) -> str:
    rows = []
    for name, label in CASES.items():
        row = values[f"sweep_{name}"]
        times = [row[key] for key in ("gibbs", "paper", "statsmodels", "dynamax")]
        peer = min(times[2:])
        compiling = f"{row['compile_gibbs']:.0f} / {row['compile_paper']:.0f}"
        rows.append([label, *times, peer / row["gibbs"], peer / row["paper"], compiling])
    header = ["Case", "`gibbs` ms", "`paper` ms", "statsmodels ms", "dynamax ms"]
    return markdown([*header, "Faster peer / `gibbs`", "Faster peer / `paper`", "Compiling each, s"], rows)


def _nuts(values: dict[str, Any]) -> str:
    rows = []
    for name, label in RACES.items():
        for sampler, run in values[f"nuts_{name}"].items():
            mixing = ["warming up", ""] if run["r_hat"] is None else [f"{run['r_hat']:.3f}", run["ess"]]
            ratio = run["gibbs_ratio"] or (
                f"at least {run['ratio_at_least']:,.0f}" if run["ratio_at_least"] else ""
            )
            spent = [run["compile_seconds"], run["seconds"], f"{run['transitions']:,}"]
            rows.append(
                [label * (sampler == "gibbs"), sampler, *spent, *mixing, run["ess_per_second"] or "", ratio]
            )
    header = ["Case", "Sampler", "Compiling s", "Sampling s", "Transitions", "R-hat", "ESS", "ESS / s"]
    return markdown([*header, "`gibbs` / NUTS"], rows)


def _scaling(values: dict[str, Any]) -> str:
    growth = markdown(
        ["Ten times the", "Time", "Working memory"],
        [[name, *row.values()] for name, row in values["growth"].items()],
    )
    loop, batch = values["batch"]["loop"], values["batch"]["batch"]
    speedup = values["cores"]["one"] / values["cores"]["all"]
    return (
        f"{growth}\n\nFour chains run {speedup:.2f} times as fast on all cores as on one. 64 small data sets take "
        f"{batch:.1f} s as a batch\nand {loop:.1f} s in a loop of compiled fits: {loop / batch:.1f} times as fast."
    )


def _plot(values: dict[str, Any], path: Path) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(9, 3.4), layout="constrained")
    sweeps, growth = figure.subplots(1, 2, width_ratios=(3, 2))
    styles = {
        "paper": ("whole sweep, paper", "#0072B2", "o"),
        "gibbs": ("whole sweep, gibbs", "#009E73", "s"),
        "statsmodels": ("factors only, statsmodels", "#D55E00", "^"),
        "dynamax": ("factors only, dynamax", "#CC79A7", "v"),
    }
    for key, (label, colour, marker) in styles.items():
        sweeps.plot(
            [values[f"sweep_{name}"][key] for name in CASES],
            list(CASES.values()),
            marker,
            color=colour,
            label=label,
        )
    sweeps.set(xscale="log", xlabel="milliseconds on one core", ylim=(3.5, -0.5))
    sweeps.legend(fontsize="small", loc="upper right")
    sweeps.grid(axis="y", alpha=0.3)
    growth.barh(list(values["growth"]), [row["time"] for row in values["growth"].values()], color="#0072B2")
    growth.axvline(10, color="grey", linestyle=":")
    growth.set(xlabel="time, relative to the base case", ylabel="ten times the")
    figure.savefig(path, dpi=110)


def write(results: dict[str, Any], docs: Path) -> None:
    values = {part: result["value"] for part, result in results.items()}
    sections = {
        "machine": "; ".join(sorted({result["machine"] for result in results.values()})) + ".",
        "sweeps": _sweeps(values),
        "blocks": markdown(["Step", "ms"], [list(row) for row in values["blocks"].items()]),
        "nuts": _nuts(values),
        "scaling": _scaling(values),
    }
    for name, text in sections.items():
        replace_section(docs / "performance.md", name, text)
    _plot(values, docs / "figures" / "performance.png")
