"""What is said of a selection's winners: which lead, by how much, and what they explain.

Winners are numbered from 1, and 0 is none.
"""

from collections.abc import Callable, Iterator
from functools import reduce
from typing import TypeAlias

import numpy as np

from .._arrays.checks import Array

# Gives a copy of the log evidence in some voxels, as ``(subjects, models, voxels)``.
EvidenceAt: TypeAlias = Callable[[Array], Array]

_BATCH = 8192
_TIE = 1e-8


def _batches(voxels: Array) -> Iterator[Array]:
    """These voxels, few enough at a time for a copy of their evidence to stay small."""
    for start in range(0, len(voxels), _BATCH):
        yield voxels[start : start + _BATCH]


def mean_of_present(values: Array) -> Array:
    """The mean over the first axis, leaving out NaN. Where all are NaN, it does not warn."""
    counts = np.count_nonzero(~np.isnan(values), axis=0)
    return np.nansum(values, axis=0) / np.where(counts > 0, counts, np.nan)


def leaders(method: str, alpha: Array, exceedance: Array) -> Array:
    """Whether each model is the most frequent, or ties for that."""
    # Under exact inference the likeliest to be most frequent need not have the largest alpha.
    lead = exceedance if method == "exact" else alpha
    return lead >= lead.max(axis=0) - _TIE


def margins(evidence_at: EvidenceAt, winners: Array) -> Array:
    """The median subject's log Bayes factor for each voxel's winner, against its best rival."""
    found = np.zeros(len(winners))
    for voxels in _batches(np.flatnonzero(winners)):
        lme = evidence_at(voxels)
        at_winners = np.s_[:, winners[voxels] - 1, np.arange(len(voxels))]
        best = lme[at_winners]
        lme[at_winners] = -np.inf
        log_bf = best - lme.max(axis=1)
        median = np.nanmedian if np.isnan(log_bf).any() else np.median  # the first is slower
        found[voxels] = median(log_bf, axis=0)
    return found


def explained_variance(
    evidence_at: EvidenceAt, winners: Array, baseline: Array, spare_scans: Array
) -> Array:
    """The share of the variance that each voxel's winner explains out of sample.

    A subject's is ``1 - exp(-2 (lme - baseline) / spare_scans)``. This is the mean over the
    subjects who have one.
    """
    means = np.empty(len(winners))
    for voxels in _batches(np.arange(len(winners))):
        lme = evidence_at(voxels)[:, winners[voxels] - 1, np.arange(len(voxels))]
        with np.errstate(over="ignore", invalid="ignore"):  # where a model is ruled out
            shares = -np.expm1(-2 * (lme - baseline[:, voxels]) / spare_scans[:, None])
        means[voxels] = mean_of_present(shares)
    return means


def summed_evidence(lme: Array) -> Array:
    """One model's log evidence over all subjects. A subject without data adds nothing."""
    summed = lme.sum(axis=0)
    return np.nansum(lme, axis=0) if np.isnan(summed).any() else summed


def probability_by_row(evidence_of: Callable[[int], Array], models: int) -> Callable[[int], Array]:
    """A function that gives one model's posterior probability, so that not all need be held."""
    greatest = reduce(np.maximum, map(evidence_of, range(models)))
    greatest = np.where(np.isfinite(greatest), greatest, np.nan)
    total = sum(np.exp(evidence_of(model) - greatest) for model in range(models))
    return lambda model: np.exp(evidence_of(model) - greatest) / total
