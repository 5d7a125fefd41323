"""Print the table of performance ratios: ``python -m asv_bench``."""

import argparse
import re

from matplotlib.figure import Figure

from . import floors
from .benchmarks._targets import TARGETS


def _amount(value, unit):
    if unit == "B":
        return f"{value / 1e6:.3g} MB"
    return f"{value * 1e3:.3g} ms" if value < 0.9995 else f"{value:.3g} s"


def _ratio(value):
    return f"{value:,.0f}" if value >= 100 else f"{value:.2g}" if value < 1 else f"{value:.3g}"


def _draw(rows, path):
    figure = Figure(figsize=(9, 1.2 + 0.25 * len(rows)), layout="constrained")
    axes = figure.subplots()
    names, margins, texts = zip(*rows, strict=True)
    colours = ["#0072B2" if margin >= 1 else "#D55E00" for margin in margins]
    bars = axes.barh(names, [min(margin, 30) - 0.3 for margin in margins], left=0.3, color=colours)
    axes.bar_label(bars, texts, padding=4, fontsize=8)
    axes.axvline(1, color="black", linewidth=1)
    axes.set(
        xscale="log", xlim=(0.3, 300), xlabel="margin over the target (1 = just met; cut at 30)"
    )
    axes.set_xticks([0.5, 1, 2, 5, 10, 30], ["0.5", "1", "2", "5", "10", "30"])
    axes.set_ylim(len(rows) - 0.4, -0.6)
    axes.spines[["top", "right"]].set_visible(False)
    figure.savefig(path, dpi=100)


def main():
    parser = argparse.ArgumentParser(prog="python -m asv_bench", description=__doc__)
    parser.add_argument("--only", default="", help="a regular expression for the jobs' names")
    parser.add_argument("--chart", help="a file in which to draw each margin over its target")
    options, rows = parser.parse_args(), []
    bandwidth, rate = floors.machine_rates()
    print(f"Floors: {bandwidth / 1e9:.0f} GB/s read, {rate / 1e9:.0f} G multiply-adds/s.\n")
    print("| job | fastbms | baseline | ratio | target | met | over floor |\n" + "|---" * 7 + "|")
    for name, target in TARGETS.items():
        if re.search(options.only, name):
            ours, baseline = target.measure()
            ratio, unit = target.ratio(ours, baseline), target.unit
            shown = _ratio(ratio) + (" x faster" if target.faster else " x")
            print(
                f"| {name} | {_amount(ours, unit)} | {target.baseline}: "
                f"{_amount(baseline, unit)} | {shown} | "
                f"{'≥' if target.faster else '≤'} {target.bound:,g} | "
                f"{'yes' if target.is_met(ratio) else '**no**'} | "
                f"{floors.distance(name, ours)} |",
                flush=True,
            )
            margin = ratio / target.bound if target.faster else target.bound / ratio
            rows.append((name, margin, f"{shown} ({target.baseline.replace('`', '')})"))
    if rows and options.chart:
        _draw(rows, options.chart)


if __name__ == "__main__":
    main()
