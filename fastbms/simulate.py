"""Simulated studies whose true models are known."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from ._arrays.checks import Array, Seed, number, positive, whole_number
from ._arrays.display import Result
from ._arrays.process import isolated

__all__ = ["Study", "study"]

# The data's mean, and the standard deviation of their noise.
_BASELINE = 1000.0
_NOISE = 10.0


@dataclass(frozen=True, repr=False, eq=False)
class Study(Result):
    """A simulated study. Iterating makes each subject's data in turn.

    Attributes
    ----------
    designs : list of ndarray, shape (scans, 3)
        One for each model: a constant, a shared regressor and one of its own.
    folds : ndarray, shape (scans,)
        The run of each scan.
    true_model : ndarray, shape (voxels,)
        The model that is most frequent in the population.
    subjects : int
    """

    designs: list[Array]
    folds: Array
    true_model: Array
    subjects: int
    _effect: float
    _prevalence: float
    _seed: int

    def __len__(self) -> int:
        return self.subjects

    def __iter__(self) -> Iterator[Array]:
        return map(self.subject, range(self.subjects))

    def subject(self, index: int) -> Array:
        """One subject's float32 data, ``(scans, voxels)``; the same on every call."""
        if whole_number(index, "index", 0) >= self.subjects:
            raise ValueError(f"index {index} is out of range for {self.subjects} subjects")
        generator = np.random.default_rng([self._seed, index])
        voxels = len(self.true_model)
        typical = generator.random(voxels) < self._prevalence
        model = np.where(
            typical, self.true_model, generator.integers(len(self.designs), size=voxels)
        )
        distinct = np.column_stack([design[:, 2] for design in self.designs])
        signals = _BASELINE + _NOISE * self._effect * (distinct + self.designs[0][:, 1:2])
        data = generator.standard_normal((len(self.folds), voxels), dtype=np.float32)
        data *= _NOISE
        for scan, signal in zip(data, signals.astype(np.float32), strict=True):
            scan += signal[model]
        return data


@isolated
def study(
    *,
    subjects: int = 22,
    voxels: int = 53_268,
    models: int = 3,
    scans: int = 200,
    runs: int = 4,
    effect: float = 0.15,
    prevalence: float = 0.6,
    rng: Seed = 0,
) -> Study:
    """Simulate a study, by default of the size in Soch and Allefeld (2016).

    Parameters
    ----------
    subjects, voxels, models, scans, runs : int
        ``scans`` counts all runs of a subject together.
    effect : float
        The weight of each regressor, in standard deviations of the noise.
    prevalence : float
        The chance that a subject follows a voxel's true model. Otherwise it follows
        one drawn at random.
    rng : int, numpy.random.Generator or None

    Returns
    -------
    Study

    See Also
    --------
    fastbms.neuro.simulate_study, fastbms.glm.cv_lme

    References
    ----------
    Soch and Allefeld (2016), *Exceedance probabilities for the Dirichlet distribution*.

    Examples
    --------
    >>> import fastbms as fb
    >>> study = fb.simulate.study(subjects=4, voxels=10)
    >>> [Y.shape for Y in study][0], len(study.designs)
    ((200, 10), 3)
    """
    runs = whole_number(runs, "runs", 2)
    models = whole_number(models, "models", 1)
    scans = whole_number(scans, "scans", 4 * runs)
    generator = np.random.default_rng(rng)
    if not 0 <= number(prevalence, "prevalence") <= 1:
        raise ValueError(f"prevalence must lie between 0 and 1; got {prevalence}")
    shared, *distinct = generator.standard_normal((models + 1, scans))
    return Study(
        designs=[np.column_stack([np.ones(scans), shared, regressor]) for regressor in distinct],
        folds=np.arange(scans) * runs // scans,
        true_model=generator.integers(models, size=whole_number(voxels, "voxels", 1)),
        subjects=whole_number(subjects, "subjects", 1),
        _effect=positive(effect, "effect"),
        _prevalence=float(prevalence),
        _seed=int(generator.integers(1 << 63)),
    )
