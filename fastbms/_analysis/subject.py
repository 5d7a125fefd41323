"""Score one subject's models on runs as images store them, and average their weights."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from .._arrays.checks import Array
from .._arrays.voxels import OpenSource, Voxels
from .._linear.covariance import ARMA11
from .._linear.family import FamilyFit
from .._notes import note
from ..kernels._runtime.source import SCALING
from ..models import log_family_evidence
from .designs import SubjectDesigns
from .evidence import FittedEvidence, PlannedModels, unseen_note, unspanned_note
from .family import subject_edge_notes
from .fits import Fits
from .noise import NoiseEstimator


class ScaledVoxels(Voxels):
    """``(scans, voxels)`` in their stored type. Kernels scale them as they read, without a copy.

    ``scaling`` has each scan's slope and intercept.
    """

    def __init__(self, stored: Array, scaling: Array) -> None:
        super().__init__(stored, "the runs")
        self._scaling = np.ascontiguousarray(scaling, np.float64)
        self._is_scaled = bool((scaling != (1, 0)).any())

    def source(self, start: int, stop: int) -> OpenSource:
        opened = super().source(start, stop)
        if self.in_place and self._is_scaled:  # otherwise `take` has scaled a copy
            opened.fields[SCALING] = self._scaling.ctypes.data
        return opened

    def take(self, voxels: Array | slice) -> Array:
        values = np.multiply(self.data[:, voxels], self._scaling[:, :1], order="C", dtype=float)
        if self._scaling[:, 1].any():
            values += self._scaling[:, 1:]
        return values


def mean_evidence(lme: Array) -> Array:
    """The log of the mean evidence over the first axis, as of a family's models."""
    return lme[0] if len(lme) == 1 else log_family_evidence(lme, np.zeros(len(lme)))[0]


class MemberEstimates(NamedTuple):
    """What the group needs of a family's results. Each field has the voxels on its last axis."""

    best: Array  # as a float, so that it can be NaN
    mean: Array  # (parameters, voxels)
    sd: Array
    gain: Array  # its score over its fixed columns, less the doubt


class SubjectFits(NamedTuple):
    """What turns a subject's evidence into scores, and gives its weights, without its series.

    A model's columns are its regressors, and then each fold's copy of any confounds of its own.
    """

    fits: Fits
    charges: Array  # (tables, models), less that of each model's baseline
    baselines: Array  # (sets of confounds, voxels)
    baseline_of_model: Array
    allowance: float  # as in `SubjectScores`
    estimates: list[MemberEstimates | None]  # for each model

    def of_voxels(self, voxels: Array) -> "SubjectFits":
        """Keep these voxels. One that is given as -1 has no result."""
        fits = self.fits.of_voxels(voxels)
        fits.sums[:, voxels < 0] = np.nan

        def picked(values: Array) -> Array:
            return np.where(voxels < 0, np.nan, values[..., voxels])

        estimates = [of and MemberEstimates(*map(picked, of)) for of in self.estimates]
        return self._replace(fits=fits, baselines=picked(self.baselines), estimates=estimates)

    def of_models(self, models: list[int]) -> "SubjectFits":
        fits = replace(self.fits, models=[self.fits.models[model] for model in models])
        return self._replace(
            fits=fits,
            charges=self.charges[:, models],
            baseline_of_model=self.baseline_of_model[models],
            estimates=[self.estimates[model] for model in models],
        )

    def scores(self, lme: Array) -> Array:
        """Turn the models' evidence into scores, each against the baseline with its confounds."""
        charges = self.charges.T.take(self.fits.table_of_voxel, axis=1)
        return charges + (lme - self.baselines[self.baseline_of_model])


class SubjectModels:
    """Designs that are planned for cross-validation, which refuses those that cannot be.

    Evidence has a row for each design in ``scored``: the models', and then any baselines'.
    ``baseline_of_model`` says which of those baselines is each model's.
    """

    def __init__(self, designs: SubjectDesigns, *, with_baselines: bool) -> None:
        self.designs = designs
        baselines, self.baseline_of_model = designs.baselines() if with_baselines else ([], [])
        self.scored = [*designs.models.values(), *baselines]
        names = list(designs.models)
        families = {names.index(model): members for model, members in designs.families.items()}
        self._planned = PlannedModels(self.scored, designs.labels, designs.nuisance, families)
        for model, unseen in zip(designs.models, self._planned.unseen_columns, strict=False):
            if regressors := [name for name in unseen if name not in designs.per_fold]:
                note(unseen_note(designs.models[model], regressors), model=model)
        for model in (names[at] for at in self._planned.unspanned):
            note(unspanned_note(designs.models[model].name), model=model)

    def costs_of_weights(self) -> tuple[Array, Array]:
        """What each model pays for its weights: as it is, and if all folds were alike."""
        per_fold = self.designs.per_fold
        confounds = [len(per_fold.intersection(names)) for names in self._planned.unseen_columns]
        paid, fair = self._planned.costs_of_weights(np.array(confounds))
        count = len(self.designs.models)
        return paid[:count], fair[:count]

    def noise_estimator(self, remedy: str) -> NoiseEstimator:
        designs = self.designs
        models = list(designs.models.values())
        return NoiseEstimator(models, designs.joint, designs.folds, designs.nuisance, remedy)

    def estimates(self, fitted: FittedEvidence, is_usable: Array) -> dict[str, FamilyFit]:
        """Each family's results in the usable voxels. Those at a grid's edge get a note."""
        found = {}
        for model, members in self.designs.families.items():
            fit = found[model] = fitted.families[list(self.designs.models).index(model)]
            fit.best[~is_usable] = -1
            for values in fit.mean, fit.sd, fit.lead:
                values[..., ~is_usable] = np.nan
            for text in subject_edge_notes(fit, members):
                note(f"{members.name}: {text}", model=model)
        return found

    def largest_region(self) -> int:
        """The most voxels that the training scans can score together, by the multivariate GLM."""
        spare_scans = self.designs.spare_scans
        widest = max(design.matrix.shape[1] for design in self.designs.models.values())
        return int(sum(spare_scans) - max(spare_scans) - widest)

    def evidence(
        self, data: Voxels, noise: ARMA11, *, with_fits: bool
    ) -> tuple[Array, FittedEvidence | None]:
        """Each scored design's cvLME in each voxel, and on request the fits."""
        covariance = None if isinstance(noise.rho, float) and not noise.rho else noise
        if not with_fits:
            return self._planned.evidence(data, covariance), None
        fitted = self._planned.fit(data, covariance)
        return fitted.lme, fitted

    def for_the_group(self, fitted: FittedEvidence, allowance: float) -> SubjectFits:
        """Set the models' fits apart from the baselines', which must have been scored too."""
        count = len(self.designs.models)
        baselines = np.array(self.baseline_of_model)
        fits = replace(fitted.fits, models=fitted.fits.models[:count])
        charges = fitted.charges[:, :count] - fitted.charges[:, count + baselines]
        estimates: list[MemberEstimates | None] = [None] * count
        for model, fit in fitted.families.items():
            best = np.where(fit.best < 0, np.nan, fit.best)
            gain = fit.lead + fit.charge - fit.doubt - allowance
            estimates[model] = MemberEstimates(best, fit.mean, fit.sd, gain)
        return SubjectFits(fits, charges, fitted.lme[count:], baselines, allowance, estimates)

    def average(self, regressor: str, fits: Fits, probabilities: Array) -> Array:
        """A regressor's weight, averaged over the models by their posterior probabilities."""
        positions = {
            model: design.columns.index(regressor)
            for model, design in enumerate(self.designs.models.values())
            if regressor in design.columns
        }
        return fits.average(positions, probabilities)
