"""How often fake block conditions pass a log Bayes factor of 3, under each noise model.

All data are simulated. It prints the table of docs/glm.md.
"""

import numpy as np
from scipy import linalg, signal, stats

import fastbms as fb

TR, VOXELS = 0.72, 40_000
NOISES = {
    "slow plus white": fb.ARMA11(0.425, 0.85),
    "AR(1), 0.5": fb.ARMA11(0.5, 0.5),
    "white": fb.ARMA11(0, 0),
}


def block_design(rng, scans):
    """Four conditions in blocks of 15 s, convolved with a haemodynamic response."""
    length, start, boxes = round(15 / TR), 5, np.zeros((scans, 4))
    for condition in np.resize(rng.permutation(4), scans):
        boxes[start : start + length, condition] = 1
        start += round(length * rng.uniform(1.3, 2))
    seconds = np.arange(0, 32, TR)
    response = stats.gamma.pdf(seconds, 6) - stats.gamma.pdf(seconds, 16) / 6
    return signal.lfilter(response / response.sum(), 1, boxes, axis=0)


def drifts(scans):
    """The constant, and cosines slower than 128 s."""
    orders = np.arange(1 + int(2 * scans * TR / 128))
    return np.cos(np.pi * np.outer(np.arange(scans) + 0.5, orders) / scans)


def shares_passing(Y, X, nuisance, truth, rivals=()):
    designs, options = [X, X[:, :0], *rivals], {"folds": 2, "nuisance": nuisance}
    estimators = fb.glm.estimate_ar1, fb.glm.estimate_arma11
    for cov in *(estimate(Y, designs, **options) for estimate in estimators), truth:
        task, nothing = fb.glm.cv_lme(Y, designs[:2], cov=cov, **options)
        yield np.mean(task - nothing > 3)


def print_row(rng, name, scans, models=1):
    truth, nuisance = NOISES[name], np.vstack([drifts(scans)] * 2)
    X, *rivals = (np.vstack([block_design(rng, scans) for _ in range(2)]) for _ in range(models))
    correlations = np.append(1, truth.rho * truth.phi ** np.arange(scans - 1))
    root = linalg.cholesky(linalg.toeplitz(correlations), lower=True)
    noise = np.vstack(root @ rng.normal(size=(2, scans, VOXELS)))
    effects = X @ rng.normal(0, 7 / np.sqrt(scans), (4, VOXELS))
    false = [f"{100 * p:.1f}" for p in shares_passing(noise, X, nuisance, truth, rivals)]
    found = [f"{100 * p:.0f}" for p in shares_passing(noise + effects, X, nuisance, truth, rivals)]
    print(f"| {name} | {scans} | {models} | {' | '.join(false + found)} |")


if __name__ == "__main__":
    rng = np.random.default_rng(0)
    for name in NOISES:
        for scans in 200, 400, 1200:
            print_row(rng, name, scans)
    for scans, models in (150, 1), (400, 6), (400, 24):
        print_row(rng, "slow plus white", scans, models)
