"""Is a model with exceedance p the most frequent in a share p of studies? (simulated)"""

from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from scipy import stats

import fastbms as fb

SUBJECTS, MODELS, BINS = 22, 3, 10
STYLES = {"exact": "o-", "gibbs": "x", "ep": "^--", "vb": "s:"}
SAMPLED_STUDIES = 4000


def studies(separation, count, rng):
    """Evidences, and which model is the most frequent. Model j has its own mean in channel j."""
    frequencies = rng.dirichlet(np.ones(MODELS), count)
    means = separation * np.eye(MODELS)
    data = rng.normal(rng.multinomial(1, frequencies, (SUBJECTS, count)) @ means)
    lme = np.stack([stats.norm.logpdf(data, mean).sum(axis=-1) for mean in means], axis=1)
    return lme, frequencies.argmax(axis=1) == np.arange(MODELS)[:, None]


def calibration(lme, is_best, method):
    """In each bin of exceedances: their mean, the share that were right, and their number."""
    exceedance = fb.group.rfx(lme, method=method, rng=0, samples=20_000).exceedance.ravel()
    bins = np.minimum(exceedance * BINS, BINS - 1).astype(int)
    _, bins, counts = np.unique(bins, return_inverse=True, return_counts=True)
    claimed, right = (
        np.bincount(bins, values.ravel()) / counts for values in (exceedance, is_best)
    )
    return claimed, right, counts


def main(folder, count=40_000):
    figure, rng = Figure(figsize=(10, 3.7), layout="constrained"), np.random.default_rng(0)
    panels = figure.subplots(1, 3, sharey=True)
    for axes, separation in zip(panels, (0.5, 1, 2), strict=True):
        lme, is_best = studies(separation, count, rng)
        axes.plot([0, 1], [0, 1], color="0.8", linewidth=5)
        for method, style in STYLES.items():
            some = slice(min(count // 4, SAMPLED_STUDIES) if method == "gibbs" else None)
            claimed, right, _ = calibration(lme[..., some], is_best[:, some], method)
            axes.plot(claimed, right, style, label=method, markersize=4, linewidth=1)
        axes.set(title=f"means {separation} SD from 0", xlabel="exceedance probability")
        axes.spines[["top", "right"]].set_visible(False)
    panels[0].set_ylabel("share that were the most frequent")
    panels[0].legend(frameon=False)
    figure.savefig(folder / "calibration.png", dpi=90)


if __name__ == "__main__":
    main(Path(__file__).parents[1] / "figures")
