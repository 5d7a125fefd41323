"""Studies in which each subject has the evidence of one simulated fit."""

import copy
import warnings
from collections.abc import Iterator, Sequence
from functools import cached_property, partial
from typing import Literal, TypeAlias

import numpy as np

from .. import group
from .._arrays.checks import Array, choice
from .._arrays.labels import Names
from .._arrays.linalg import column_space
from .._arrays.messages import VoxelWarning
from .._options import option_at_fault
from ..models import posterior_probabilities
from ._recovery import Recovery
from ._studies import Studies

Method: TypeAlias = Literal["auto", "exact", "ep", "vb"]
# Evidences that are gathered at a time, and in all.
_BATCH, _MOST_EVIDENCES = 1 << 21, 1_000_000_000
# Probabilities that vary by less among the fits have no part in the error.
_LEAST_SPREAD = 1e-6


class Uncertain:
    """The models of a recovery, which ``method`` selects among."""

    most_subjects, usual_simulations = 2000, 10_000

    def __init__(self, recovery: Recovery, method: Method) -> None:
        choice(method, option_at_fault("method"), ("auto", "exact", "ep", "vb"))
        self.names: Names = recovery.names
        self.method: str | None = method
        self._select, self._sizes = partial(group.rfx, method=method), recovery.simulations
        self._starts = np.cumsum(self._sizes) - self._sizes
        pairs = zip(recovery.lme, self._sizes, strict=True)
        self._fits = np.ascontiguousarray(np.hstack([lme[:, :size] for lme, size in pairs]).T)

    def most_simulations(self, subjects: int) -> int:
        return _MOST_EVIDENCES // (max(subjects, 20) * len(self.names))

    def _picks(self, counts: Array, rng: np.random.Generator) -> Iterator[Array]:
        subjects, models = int(counts[0].sum()), len(self.names)
        step = max(1, _BATCH // (subjects * models))
        for start in range(0, len(counts), step):
            some = counts[start : start + step]
            true = np.tile(np.arange(models), len(some)).repeat(some.ravel()).reshape(-1, subjects)
            yield self._starts[true] + (rng.random(true.shape) * self._sizes[true]).astype(np.int64)

    def _picks_again(self, counts: Array, before: np.random.Generator) -> Iterator[Array]:
        return self._picks(counts, copy.deepcopy(before))

    def studies(self, counts: Array, rng: np.random.Generator) -> Studies:
        again, leaders, greatest = partial(self._picks_again, counts, copy.deepcopy(rng)), [], []
        for picks in self._picks(counts, rng):
            lme = self._fits.take(picks, axis=0).transpose(1, 2, 0)
            # Its warnings are of fields that are not used, or of single studies among thousands.
            with warnings.catch_warnings(action="ignore", category=VoxelWarning):
                exceedance = self._select(lme).exceedance
            leaders.append(exceedance.argmax(axis=0))
            greatest.append(exceedance.max(axis=0))
        return Studies(np.concatenate(leaders), np.concatenate(greatest), again)

    @cached_property
    def _bases(self) -> list[Array]:
        """For each true model, the ways in which its fits' posterior probabilities vary."""
        bases = []
        for fits in np.split(self._fits, self._starts[1:]):
            probabilities = posterior_probabilities(fits.T).T
            centred = probabilities - probabilities.mean(axis=0)
            varying = np.flatnonzero(centred.std(axis=0) > _LEAST_SPREAD)
            bases.append(column_space(centred[:, varying[:-1]]))  # they sum to 0
        return bases

    def error_of_fits(self, studies: Sequence[Studies], weights: Sequence[Array]) -> float:
        """By the infinitesimal jackknife.

        A fit's influence is the sum of the weights of the studies that have it. That is noisy, so
        only the part counts that is linear in the fit's posterior probabilities.
        """
        influence = np.zeros(len(self._fits))
        for batch, of_studies in zip(studies, weights, strict=True):
            assert batch.picks, "they are from `studies`"
            done, centred = 0, of_studies - of_studies.mean()
            for picks in batch.picks():
                of_subjects = centred[done : done + len(picks)].repeat(picks.shape[1])
                influence += np.bincount(picks.ravel(), of_subjects, len(influence))
                done += len(picks)
        pairs = zip(self._bases, np.split(influence, self._starts[1:]), strict=True)
        return float(np.linalg.norm(np.concatenate([part @ basis for basis, part in pairs])))
