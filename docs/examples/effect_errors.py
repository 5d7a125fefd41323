"""How many simulated studies have a false effect? This prints the table of docs/effects.md.

Run it as ``python -m docs.examples.effect_errors STUDIES``.
"""

import sys
import warnings

import numpy as np

import fastbms as fb

from .cluster_errors import smooth
from .compare_errors import GRID, PERMUTATIONS, SIZES


def studies(rng, subjects):
    """For each case in which nothing should be found, the values, the covariate and ``adjust``."""

    def each(values):
        return values[:, None, None, None]

    noise, other = smooth(rng, 2 * subjects, GRID).reshape(2, subjects, *GRID)
    variables, is_patient = rng.normal(size=(subjects, 3)), np.arange(subjects) % 4 == 0
    age = variables[:, 0]
    score, aged = age + rng.normal(size=subjects), noise + 2 * each(age - age.mean())
    # A subject with less signal has weaker evidence for the larger of two models.
    lme = np.stack([0 * noise, 2 * noise + each(1 - age)], axis=1)
    return {
        "no effect": (noise, None, None),
        "no effect, and subjects differ in their noise": (
            noise * each(np.exp(age / 2)),
            None,
            None,
        ),
        "no effect, adjusted for three variables of which one matters": (aged, None, variables),
        "no effect, adjusted for a skewed variable with which the spread rises": (
            noise * each(np.exp(age / 2)),
            None,
            np.exp(age / 2),
        ),
        "no effect, adjusted for two groups, of which the smaller has four times the spread": (
            noise * each(1 + 3 * is_patient),
            None,
            is_patient,
        ),
        "an unrelated covariate": (noise + 1, score, None),
        "two groups, of which the smaller has twice the spread": (
            noise * each(1 + is_patient),
            is_patient,
            None,
        ),
        "the same with four times the spread": (noise * each(1 + 3 * is_patient), is_patient, None),
        "a skewed covariate, with which the spread rises": (
            noise * each(np.exp(age / 2)),
            np.exp(age),
            None,
        ),
        "a covariate that goes with age, which matters and is adjusted for": (aged, score, age),
        "the same, adjusted for two more": (aged, score, variables),
        "the same, and the spread rises with the covariate": (
            noise * each(np.exp(score / 3)) + 2 * each(age),
            score,
            variables,
        ),
        "the same, and a sixth are missing in each patch": (
            np.where(other > 1, np.nan, aged),
            score,
            variables,
        ),
        "a covariate, adjusted for a skewed variable with which it and the spread rise": (
            noise * each(np.exp(age / 2)),
            score,
            np.exp(age / 2),
        ),
        "`covariate_test` of a score that goes with the data's quality, adjusted": (
            lme,
            score,
            age,
        ),
        "the same, not adjusted": (lme, score, None),
        "skewed values with the mean 0, as of a score": ((noise**2 + other**2) / 2 - 1, None, None),
    }


def is_false(values, covariate, adjust, rng):
    options = {"adjust": adjust, "permutations": PERMUTATIONS, "rng": rng, "nan_policy": "omit"}
    test = fb.group.covariate_test if values.ndim > 1 + len(GRID) else fb.group.effect_test
    with warnings.catch_warnings(action="ignore", category=UserWarning):  # of a group of three
        return np.nanmin(test(values, covariate=covariate, **options).p) <= 0.05


def false_shares(count=1000, sizes=SIZES):
    rng, found = np.random.default_rng(5), {}
    for _ in range(count):
        by_size = [studies(rng, size) for size in sizes]
        for case in by_size[0]:
            found.setdefault(case, []).append([is_false(*cases[case], rng) for cases in by_size])
    return {case: np.mean(rows, axis=0) for case, rows in found.items()}


if __name__ == "__main__":
    print("| case |", " | ".join(f"{size} subjects" for size in SIZES), "|")
    for case, shares in false_shares(*map(int, sys.argv[1:])).items():
        print(f"| {case} |", " | ".join(f"{100 * share:.1f} %" for share in shares), "|")
