"""Johnston et al., figure 3: ROC curves of three tests of correlation change (simulated)."""

from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from scipy import stats

import fastbms as fb


def scores(data_sets=10_000, seed=0):
    """Each test's statistic without a change, and with one."""
    rng, results = np.random.default_rng(seed), []
    for distinct in 1, 2:
        slope, noise = (rng.uniform(*ends, (distinct, 1, data_sets)) for ends in ((-1, 1), (0, 3)))
        x = rng.normal(size=(2, 200, data_sets))
        y = slope * x + noise * rng.normal(size=x.shape)
        found = fb.correlation.change(x[0], y[0], x[1], y[1], demean=False)
        results.append([found.log_bf, found.log_lr, np.abs(found.fisher_z)])
    return dict(
        zip(("evidence", "likelihood ratio", "Fisher"), np.swapaxes(results, 0, 1), strict=True)
    )


def area(same, changed):
    return stats.mannwhitneyu(changed, same).statistic / len(same) / len(changed)


def main(folder):
    figure = Figure(figsize=(5, 4), layout="constrained")
    axes = figure.subplots()
    for name, (same, changed) in scores().items():
        hits = 1 - np.searchsorted(np.sort(changed), np.sort(same)) / len(changed)
        axes.plot(
            np.linspace(1, 0, len(same)), hits, label=f"{name}: area {area(same, changed):.3f}"
        )
        print(name, round(area(same, changed), 4))
    axes.set(xlabel="false positive rate", ylabel="true positive rate", ylim=(0.6, 1.005))
    axes.legend(frameon=False)
    figure.savefig(folder / "correlation_roc.png", dpi=90)


if __name__ == "__main__":
    main(Path(__file__).parents[1] / "figures")
