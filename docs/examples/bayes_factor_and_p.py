"""Penny (2013), figures 2 to 4: log Bayes factor against log p for two samples (simulated)."""

from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

import fastbms as fb

SETTINGS = [(6, 1), (12, 1), (24, 1), (12, 10), (12, 1), (12, 0.1)]  # group size, noise precision


def tests(n, precision, data_sets=100, seed=0):
    A, B = np.random.default_rng(seed).normal(0, precision**-0.5, (2, n, data_sets))
    return fb.ttest.two_sample(A + 2, B + 1, prior=fb.ttest.TPrior())


def summary(result):
    """The correlation of the two logs, and the shares with p < 0.05 and with BF > 3."""
    correlation = np.corrcoef(result.log_bf, np.log(result.p))[0, 1]
    return correlation, np.mean(result.p < 0.05), np.mean(result.log_bf > np.log(3))


def main(folder):
    figure = Figure(figsize=(10, 5.5), layout="constrained")
    for axes, (n, precision) in zip(figure.subplots(2, 3).flat, SETTINGS, strict=True):
        result = tests(n, precision)
        axes.plot(np.log(result.p), result.log_bf, ".")
        axes.axhline(np.log(3), color="0.5", linewidth=1)
        axes.axvline(np.log(0.05), color="0.5", linewidth=1)
        axes.set(
            title=f"N = {n}, noise precision {precision}", xlabel="log p", ylabel="log Bayes factor"
        )
        print(n, precision, np.round(summary(result), 3))
    figure.savefig(folder / "bayes_factor_and_p.png", dpi=90)


if __name__ == "__main__":
    main(Path(__file__).parents[1] / "figures")
