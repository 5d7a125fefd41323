"""Penny (2013), one-sample test: posteriors and the losses of three estimates (simulated)."""

from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from scipy import stats

import fastbms as fb

PRIOR = fb.NormalGamma.from_scale(w0=0, B0=1, b0=10, c0=0.1)


def effect(n, data_sets, seed=0):
    Y = np.random.default_rng(seed).normal(1, 1, (n, data_sets))
    return fb.glm.posterior(Y, np.ones(n), PRIOR).contrast([1])


def losses(data_sets=200_000):
    found = effect(12, data_sets)
    estimates = {"mean": found.loc, "5th percentile": found.bayes_estimate(), "null": np.zeros(1)}
    return {name: np.where(a <= 1, 1 - a, 19 * (a - 1)).mean() for name, a in estimates.items()}


def main(folder):
    figure, w, results = (
        Figure(figsize=(10, 3), layout="constrained"),
        np.linspace(-1, 3, 300),
        losses(),
    )
    *panels, bars = figure.subplots(1, 3)
    for axes, n in zip(panels, (4, 12), strict=True):
        one = effect(n, 1)
        axes.plot(w, one.pdf(w), label="t posterior")
        axes.plot(w, stats.norm.pdf(w, one.loc, one.scale), "--", label="normal")
        axes.set(title=f"N = {n}", xlabel="effect w", ylabel="density")
    panels[0].legend(frameon=False, loc="upper left", fontsize=8)
    bars.bar_label(bars.bar(list(results), list(results.values())), fmt="%.2f")
    bars.set(title="N = 12, 200,000 data sets", ylabel="mean loss", ylim=(0, 1.8))
    figure.savefig(folder / "t_prior_losses.png", dpi=90)
    print({name: round(float(loss), 3) for name, loss in results.items()})


if __name__ == "__main__":
    main(Path(__file__).parents[1] / "figures")
