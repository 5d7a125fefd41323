"""Johnston et al., figure 4: two relations that correlate alike (simulated)."""

from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

import fastbms as fb


def draw(draws=10_000, seed=0):
    x1, x2, e1, e2 = np.random.default_rng(seed).normal(size=(4, 100, draws))
    series = x1, 5 * x1 + 8 * e1, x2, x2 + 2 * e2
    return series, fb.correlation.change(*series, demean=False)


def main(folder):
    (x1, y1, x2, y2), result = draw()
    figure, closest = (
        Figure(figsize=(9, 3.5), layout="constrained"),
        np.abs(result.fisher_z).argmin(),
    )
    scatter, histogram = figure.subplots(1, 2)
    scatter.plot(x1[:, closest], y1[:, closest], ".", label="slope 5, noise 8")
    scatter.plot(x2[:, closest], y2[:, closest], ".", label="slope 1, noise 2")
    title = (
        f"Fisher p = {result.fisher_p[closest]:.2f}, log Bayes factor {result.log_bf[closest]:.1f}"
    )
    scatter.set(xlabel="x", ylabel="y", title=title)
    scatter.legend(frameon=False)
    histogram.hist(result.log_bf, 50)
    histogram.axvline(83.7, color="black", label="the paper's draw")
    histogram.set(xlabel="log Bayes factor", ylabel="draws")
    histogram.legend(frameon=False)
    figure.savefig(folder / "equal_correlations.png", dpi=90)
    print("5th, 50th and 95th percentile:", np.percentile(result.log_bf, [5, 50, 95]).round(1))


if __name__ == "__main__":
    main(Path(__file__).parents[1] / "figures")
