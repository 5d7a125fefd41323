"""Seeded, simulated inputs. FASTBMS_BENCH_QUICK=1 shrinks them, to check that all runs."""

import itertools
import os

import numpy as np

QUICK = os.environ.get("FASTBMS_BENCH_QUICK") == "1"
VOXELS = 64 if QUICK else 53_268


def normal(*shape, seed=0):
    return np.random.default_rng(seed).standard_normal(shape)


def bold(voxels, scans=800):
    data = normal(scans, voxels)
    data *= 10
    data += 1000
    return data


def design(columns=16, scans=800, seed=1):
    return np.column_stack([np.ones(scans), normal(scans, columns - 1, seed=seed)])


def nine_designs():
    """Nine designs that share 12 of their 16 columns, and their union."""
    union = design(48)
    return [
        np.hstack([union[:, :12], distinct]) for distinct in np.split(union[:, 12:], 9, axis=1)
    ], union


def subsets(optional, fixed=6):
    """Every design with the first ``fixed`` columns and some of the ``optional`` next ones."""
    X = design(fixed + optional)
    choices = itertools.product([False, True], repeat=optional)
    return [X[:, [True] * fixed + list(chosen)] for chosen in choices]


def coloured(voxels, scans=800):
    """AR(1) noise whose coefficients are scattered over 0 to 0.6."""
    data, rho = 10 * normal(scans, voxels), np.random.default_rng(1).uniform(0, 0.6, voxels)
    for scan in range(1, scans):
        data[scan] += rho * data[scan - 1]
    data += 1000
    return data


def slow_plus_white(voxels, scans=800):
    """ARMA(1,1) noise whose decays and slow shares are scattered over all that is estimated."""
    rng = np.random.default_rng(1)
    phi, share = 0.95 * np.sqrt(rng.random(voxels)), rng.random(voxels)
    data = normal(scans, voxels)
    for scan in range(1, scans):
        data[scan] = phi * data[scan - 1] + np.sqrt(1 - phi**2) * data[scan]
    for row in data:
        row[:] = np.sqrt(share) * row + np.sqrt(1 - share) * rng.standard_normal(voxels)
    data *= 10
    data += 1000
    return data


def study_designs():
    """Twelve designs of 8 distinct columns, 40 nuisance columns, and all 136 together."""
    union = design(136)
    return np.split(union[:, 40:], 12, axis=1), union[:, :40], union


def evidence(voxels, models=3, subjects=22, spread=3.0):
    """Each voxel has its own typical differences between the models."""
    lme = normal(subjects, models, voxels)
    lme += normal(models, voxels, seed=2) / 2
    lme *= spread
    lme -= 2000
    return lme


def alpha(voxels, models=3):
    """What 22 subjects give, each shared among the models by its evidence."""
    shares = np.exp(evidence(voxels, models) + 2000)
    return 1 + (shares / shares.sum(axis=1, keepdims=True)).sum(axis=0)


def counts(voxels, scans=800):
    return np.random.default_rng(0).poisson(5, (scans, voxels))


def regions(count, voxels, size=30):
    """Overlapping runs of adjacent columns."""
    return [start + np.arange(size) for start in np.linspace(0, voxels - size, count).astype(int)]
