"""Simulate the random-effects selection of many studies, for `power`.

A study starts as a row of counts: how many of its subjects follow each model. `CertainSubjects`
takes each subject's model as known. `UncertainSubjects` gives each subject the evidence of one
simulated fit from a recovery. The two have the same attributes and methods.
"""

import copy
import math
import warnings
from collections.abc import Callable, Iterator, Sequence
from functools import cached_property
from typing import Literal, NamedTuple, TypeAlias

import numpy as np
from scipy import special

from .._arrays.checks import Array, choice, whole_number
from .._arrays.labels import Names
from .._arrays.launch import launch
from .._arrays.linalg import column_space
from .._arrays.messages import VoxelWarning
from .._options import option_at_fault
from ..group import rfx
from ..kernels._vector.lanes import LANES
from ..kernels.planning import Windows, leader_job
from ..models import posterior_probabilities
from ._recovery import Recovery

Method: TypeAlias = Literal["auto", "exact", "ep", "vb"]

# Limits for certain subjects: on the models, and on the studies times the models.
_MOST_MODELS = 100
_MOST_COUNTS = 50_000_000
# The root of a gamma variate has an SD of about 1/2, and is this far from its centre too seldom.
_HALF_WIDTH = 3.7
# With a smaller sum of shapes, the integrand's corner at 0 needs a finer grid.
_LEAST_TOTAL = 10

# The evidences of uncertain subjects that are gathered at a time, and in all.
_BATCH_EVIDENCES = 1 << 21
_MOST_EVIDENCES = 1_000_000_000
# Probabilities that vary by less among the fits have no part in the error.
_LEAST_SPREAD = 1e-6


class SimulatedStudies(NamedTuple):
    leaders: Array  # each study's model of the greatest exceedance
    exceedances: Array  # that model's
    # For uncertain subjects, yields again which fit each got, as (some studies, subjects).
    replay_fits: Callable[[], Iterator[Array]] | None


def _gamma_tables(counts: Array) -> Windows:
    """Tabulate the density and CDF of the root of ``Gamma(1 + count)``, for each count in use."""
    models = counts.shape[1]
    step = 0.33 / (0.55 + 0.72 * math.log(models + 1))
    if counts[0].sum() + models < _LEAST_TOTAL:
        step /= 16
    width = LANES * math.ceil((2 * _HALF_WIDTH / step + 1) / LANES)
    shapes = np.arange(1.0, counts.max() + 2)[:, None]
    starts = np.maximum(1, (np.sqrt(shapes) - _HALF_WIDTH) / step).astype(np.int64)
    weights = np.zeros((len(shapes), width))
    cdfs = np.ones((len(shapes), 2 * width))
    used = np.flatnonzero(np.bincount(counts.ravel()))
    shapes = shapes[used]
    t = (starts[used] + np.arange(width)) * step
    weights[used] = 2 * step * np.exp((2 * shapes - 1) * np.log(t) - t**2 - special.gammaln(shapes))
    cdfs[used, :width] = special.gammainc(shapes, t**2)
    return Windows(starts.ravel(), weights, cdfs)


def leading_exceedance(counts: Array) -> Array:
    """Return the greatest exceedance of ``Dir(1 + counts)``, for each row of the counts."""
    studies, models = counts.shape
    out = np.empty(studies)
    tables = _gamma_tables(counts)
    launch(leader_job, [], counts, tables, out, cost=2e-8 * models, step=1, count=studies)
    return out


class CertainSubjects:
    """Subjects in each of whom so many models are told apart without error."""

    method = None  # all methods of selection agree
    most_subjects = 10_000
    default_simulations = 60_000

    def __init__(self, models: int) -> None:
        whole_number(models, option_at_fault("models"), 2, _MOST_MODELS)
        self.names: Names = range(models)

    def most_simulations(self, subjects: int) -> int:
        return _MOST_COUNTS // len(self.names)

    def simulate(self, counts: Array, rng: np.random.Generator) -> SimulatedStudies:
        """Run the selection of each study in ``counts``, which is ``(studies, models)``."""
        return SimulatedStudies(counts.argmax(axis=1), leading_exceedance(counts), None)

    def error_from_fits(
        self, studies: Sequence[SimulatedStudies], weights: Sequence[Array]
    ) -> float:
        return 0.0


class UncertainSubjects:
    """Subjects who each have one of a recovery's fits. ``method`` is that of `rfx`."""

    most_subjects = 2000
    default_simulations = 10_000

    def __init__(self, recovery: Recovery, method: Method) -> None:
        choice(method, option_at_fault("method"), ("auto", "exact", "ep", "vb"))
        self.names: Names = recovery.names
        self.method = method
        # All fits lie end to end as (fits, models). Each true model has a start and a size there.
        self._sizes = recovery.simulations
        self._starts = np.cumsum(self._sizes) - self._sizes
        blocks = [lme[:, :size] for lme, size in zip(recovery.lme, self._sizes, strict=True)]
        self._fits = np.ascontiguousarray(np.hstack(blocks).T)

    def most_simulations(self, subjects: int) -> int:
        return _MOST_EVIDENCES // (max(subjects, 20) * len(self.names))

    def _draw_fits(self, counts: Array, rng: np.random.Generator) -> Iterator[Array]:
        """Yield a fit of each subject's true model, as positions ``(some studies, subjects)``."""
        subjects = int(counts[0].sum())
        models = len(self.names)
        step = max(1, _BATCH_EVIDENCES // (subjects * models))
        for start in range(0, len(counts), step):
            batch = counts[start : start + step]
            each_model = np.tile(np.arange(models), len(batch))
            true = each_model.repeat(batch.ravel()).reshape(-1, subjects)
            yield self._starts[true] + (rng.random(true.shape) * self._sizes[true]).astype(np.int64)

    def simulate(self, counts: Array, rng: np.random.Generator) -> SimulatedStudies:
        """Run the selection of each study in ``counts``, which is ``(studies, models)``."""
        rng_before = copy.deepcopy(rng)  # the draws are too many to keep, so they are replayed
        leaders = []
        exceedances = []
        for drawn in self._draw_fits(counts, rng):
            lme = self._fits.take(drawn, axis=0).transpose(1, 2, 0)
            # Its warnings are of fields that are not used, or of single studies among thousands.
            with warnings.catch_warnings(action="ignore", category=VoxelWarning):
                exceedance = rfx(lme, method=self.method).exceedance
            leaders.append(exceedance.argmax(axis=0))
            exceedances.append(exceedance.max(axis=0))
        return SimulatedStudies(
            np.concatenate(leaders),
            np.concatenate(exceedances),
            replay_fits=lambda: self._draw_fits(counts, copy.deepcopy(rng_before)),
        )

    @cached_property
    def _probability_bases(self) -> list[Array]:
        """For each true model, a basis of how the posterior probabilities vary among its fits."""
        bases = []
        for fits in np.split(self._fits, self._starts[1:]):
            probabilities = posterior_probabilities(fits.T).T
            centred = probabilities - probabilities.mean(axis=0)
            varying = np.flatnonzero(centred.std(axis=0) > _LEAST_SPREAD)
            bases.append(column_space(centred[:, varying[:-1]]))  # they sum to 0
        return bases

    def error_from_fits(
        self, studies: Sequence[SimulatedStudies], weights: Sequence[Array]
    ) -> float:
        """Return the standard error that a finite number of fits gives to the sum of the weights.

        Each set of ``studies`` comes with a weight for each study. By the infinitesimal jackknife,
        a fit's influence is the sum of the weights of the studies that drew it. That is noisy, so
        only the part counts that is linear in the fit's posterior probabilities.
        """
        influence = np.zeros(len(self._fits))
        for simulated, study_weights in zip(studies, weights, strict=True):
            assert simulated.replay_fits, "they are from `simulate`"
            centred = study_weights - study_weights.mean()
            done = 0
            for drawn in simulated.replay_fits():
                subject_weights = centred[done : done + len(drawn)].repeat(drawn.shape[1])
                influence += np.bincount(drawn.ravel(), subject_weights, len(influence))
                done += len(drawn)
        by_model = zip(np.split(influence, self._starts[1:]), self._probability_bases, strict=True)
        return float(np.linalg.norm(np.concatenate([part @ basis for part, basis in by_model])))
