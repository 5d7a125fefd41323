"""How many simulated studies have a false cluster? This prints the table of docs/clusters.md.

Its argument is the number of studies, 400 by default. Each takes about a second.
"""

import sys
from functools import cache

import numpy as np
from scipy import ndimage, optimize, stats

import fastbms as fb

SIZES, SCANS, FOLDS, SMOOTHNESS = (12, 22, 50), 48, 4, 1.27  # that is a FWHM of 3 voxels
# Three regressors, each a shifted copy of the last in every fold, so that they are exchangeable.
_FIRST = np.random.default_rng(0).normal(size=(FOLDS, 3, SCANS // FOLDS // 3))
A, B, C = (np.roll(_FIRST, shift, axis=1).ravel() for shift in range(3))
RIVALS = [A[:, None], B[:, None]]
NESTED = [A[:, None], np.column_stack([A, B])]
FAR_APART = [A[:, None], np.column_stack([A, B, C])]
EMPTY = np.zeros((SCANS, 0))


def smooth(rng, count, grid):
    field = ndimage.gaussian_filter(
        rng.standard_normal((count, *grid), np.float32), (0, *[SMOOTHNESS] * 3), mode="wrap"
    )
    impulse = ndimage.gaussian_filter(np.pad([[[1.0]]], 6), SMOOTHNESS)
    return field / np.linalg.norm(impulse)


def evidence(noise, signal, designs):
    """``noise`` is (scans, subjects, ...); the result is (subjects, models, ...)."""
    if signal.ndim == 1:
        signal = np.expand_dims(signal, tuple(range(1, noise.ndim)))
    lme = fb.glm.cv_lme(noise + signal, designs, folds=FOLDS, nuisance=np.ones(SCANS))
    return lme.swapaxes(0, 1)


@cache
def tying_weight():
    """The weight of B at which the nested models are equally probable, on average."""
    noise = np.random.default_rng(1).normal(size=(SCANS, 200_000))

    def lead(weight):
        return np.tanh(np.diff(evidence(noise, A + weight * B, NESTED)) / 2).mean()

    return optimize.brentq(lead, 0, 1, xtol=1e-4)


@cache
def tying_share():
    """The share of subjects with a strong effect at which a far smaller model ties."""
    noise = np.random.default_rng(1).normal(size=(SCANS, 200_000))
    without, with_effect = (
        np.tanh(np.diff(evidence(noise, signal, FAR_APART)) / 2).mean() for signal in (A, A + B)
    )
    return without / (without - with_effect)


def averaged_weight(noise):
    """That of B, which has no effect, beside A, which has one."""
    data = noise + A.reshape(-1, 1, 1, 1, 1)
    design = np.column_stack([B, A, np.repeat(np.eye(FOLDS), SCANS // FOLDS, axis=0)])
    larger = fb.models.posterior_probabilities(evidence(noise, A, NESTED).swapaxes(0, 1))[1]
    return np.tensordot(np.linalg.pinv(design)[0], data, 1) * larger


def studies(rng, subjects, grid):
    """For each case in which nothing should be found, the evidence and the test's options."""
    noise = smooth(rng, SCANS * subjects, grid).reshape(SCANS, subjects, *grid)

    def split(has_a):
        return evidence(noise, np.multiply.outer(A, has_a) + np.multiply.outer(B, ~has_a), RIVALS)

    def minority(ranks):
        return evidence(noise + np.multiply.outer(B, ranks < tying_share()), A, FAR_APART)

    patchy, empty = split(smooth(rng, subjects, grid) > 0), evidence(noise, 0 * A, [*NESTED, EMPTY])
    ranks = stats.norm.cdf(smooth(rng, subjects, grid))
    return {
        "two equal rivals": (evidence(noise, (A + B) / 2, RIVALS), {}),
        "subjects split evenly, anew in each patch": (patchy, {}),
        "subjects split evenly, alike in all voxels": (
            split(rng.random((subjects, 1, 1, 1)) < 0.5),
            {},
        ),
        "the same patches, as 64 separate regions": (
            patchy[:, :, ::4, ::4, ::3].copy(),
            {"adjacency": False},
        ),
        "nested models that tie on average": (evidence(noise, A + tying_weight() * B, NESTED), {}),
        "nested models that tie, as a third has a strong effect, anew in each patch": (
            minority(ranks),
            {},
        ),
        "the same, with one third in all voxels": (minority(rng.random((subjects, 1, 1, 1))), {}),
        "two equal leaders among three": (evidence(noise, (A + B) / 2, [*RIVALS, C[:, None]]), {}),
        "empty voxels, nested models and the baseline": (empty[:, :2], {"baseline": empty[:, 2]}),
        "the same without the baseline": (empty[:, :2], {}),
        "a regressor without an effect, by its averaged weight": (averaged_weight(noise), None),
    }


def least_p(data, options, subjects, permutations, rng):
    data = data[:subjects]
    if options is None:
        return fb.group.effect_test(data, permutations=permutations, rng=rng).p.min()
    if "baseline" in options:
        options = {"baseline": options["baseline"][:subjects]}
    return fb.group.cluster_test(data, permutations=permutations, rng=rng, **options).p.min()


def false_shares(count=400, sizes=SIZES, grid=(16, 16, 12), permutations=999):
    """For each case and size. The smaller studies are the first subjects of the largest."""
    rng, found = np.random.default_rng(2), {}
    for _ in range(count):
        for case, (data, options) in studies(rng, max(sizes), grid).items():
            row = [least_p(data, options, size, permutations, rng) <= 0.05 for size in sizes]
            found.setdefault(case, []).append(row)
    return {case: np.mean(rows, axis=0) for case, rows in found.items()}


if __name__ == "__main__":
    print("| case |", " | ".join(f"{size} subjects" for size in SIZES), "|")
    for case, shares in false_shares(int(sys.argv[1]) if sys.argv[1:] else 400).items():
        print(f"| {case} |", " | ".join(f"{100 * share:.1f} %" for share in shares), "|")
