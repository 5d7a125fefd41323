"""Estimate a subject's noise so that no model is favoured, and see whether that is enough."""

from functools import cached_property
from typing import Literal, TypeAlias

import numpy as np

from .._arrays.checks import Array
from .._arrays.folds import Folds
from .._arrays.linalg import RANK_TOLERANCE, column_norms
from .._arrays.voxels import Voxels
from .._linear.covariance import ARMA11
from .._linear.designs import Design
from .._linear.noise import (
    NOTHING_VARIES,
    WHITENESS_SAMPLE,
    AR1Estimator,
    ARMAEstimator,
    Residuals,
    Whiteness,
    foldwise_residuals,
    neutral_residuals,
    whiteness,
)
from .rank import JointDesign

NoiseKind: TypeAlias = Literal["arma", "ar1"]
_FEWEST_RESIDUALS = 20
# An idle column's mean score times the degrees of freedom, as docs/examples/compare_errors.py finds
# it. The second is weighted by the square of the column's autocorrelation at lag 1.
_GAIN_OF_ANY_COLUMN, _GAIN_OF_SLOW_COLUMN = 4.0, 18.0


class NoiseEstimator:
    """Estimates the noise from the residuals of all designs together.

    ``remedy`` tells the user what to do if the designs leave too few degrees of freedom.
    """

    def __init__(
        self, designs: list[Design], joint: JointDesign, folds: Folds, nuisance: Array, remedy: str
    ) -> None:
        self._designs = designs
        self._joint = joint
        self._folds = folds
        self._nuisance = nuisance
        self._remedy = remedy

    @cached_property
    def _neutral(self) -> Residuals:
        across_folds, by_fold = self._joint.across_folds, self._joint.by_fold
        return neutral_residuals(across_folds, self._folds, self._nuisance, by_fold=by_fold)

    @cached_property
    def _foldwise(self) -> Residuals:
        return foldwise_residuals(self._joint.by_fold, self._designs, self._folds, self._nuisance)

    def pooled(self, kind: NoiseKind, data: Voxels) -> ARMA11:
        """Estimate one covariance for all voxels."""
        if kind == "arma":
            return ARMAEstimator(self._neutral, self._remedy).pooled(data)
        rho = AR1Estimator(self._foldwise, self._remedy).pooled(data)
        return ARMA11(rho, rho)

    def each_voxel(self, kind: NoiseKind, data: Voxels) -> Array:
        """Estimate rho and phi ``(2, voxels)``, which are equal for AR(1)."""
        if kind == "arma":
            return ARMAEstimator(self._neutral, self._remedy).each_voxel(data)
        return np.tile(AR1Estimator(self._foldwise, self._remedy).each_voxel(data), (2, 1))

    def each_usable_voxel(self, kind: NoiseKind, data: Voxels, is_usable: Array) -> ARMA11:
        """Estimate each voxel's covariance, with NaN for the voxels that are not usable."""
        estimates = self.each_voxel(kind, data)
        if np.isnan(estimates[:, is_usable]).all():
            raise ValueError(NOTHING_VARIES)
        return ARMA11(*np.where(is_usable, estimates, np.nan))

    def allowance(self, kind: NoiseKind) -> float:
        """Return about the most that estimating each voxel's noise adds to an idle column's score.

        If the designs were fitted with one weight for all folds, the residuals still hold the
        folds' disagreement about it. The estimate puts some of that down to noise, so it then
        counts too little against the column. Fits fold by fold leave none of it.
        """
        if kind == "ar1" or not self._neutral.shared:
            return 0.0
        unit = self._joint.across_folds / column_norms(self._joint.across_folds)
        parts = [unit[rows] - unit[rows].mean(axis=0) for rows in self._folds.rows]
        lagged = sum((part[1:] * part[:-1]).sum(axis=0) for part in parts)
        squares = sum((part * part).sum(axis=0) for part in parts)
        smoothness = float(np.max((lagged / (squares + RANK_TOLERANCE)) ** 2))
        return (_GAIN_OF_ANY_COLUMN + _GAIN_OF_SLOW_COLUMN * smoothness) / self._neutral.spare

    def whiteness(self, data: Voxels, voxels: Array, noise: ARMA11) -> Whiteness | None:
        """Measure the autocorrelation that ``noise`` leaves in a sample of these voxels.

        Returns None if the designs leave too little to tell.
        """
        residuals = self._neutral
        if residuals.spare < _FEWEST_RESIDUALS:
            return None
        sample = voxels[np.unique(np.linspace(0, len(voxels) - 1, WHITENESS_SAMPLE).astype(int))]
        rows = np.concatenate(residuals.rows)
        series = np.zeros((data.rows, len(sample)))
        series[rows] = data.take(sample)[rows]
        rho = np.broadcast_to(noise.rho, data.count)[sample]
        phi = np.broadcast_to(noise.phi, data.count)[sample]
        series /= np.abs(series).max(axis=0)  # so that any units can be squared
        valid = residuals.vary(series) & ~np.isnan(rho)
        if not valid.any():
            return None
        return whiteness(series[:, valid], ARMA11(rho[valid], phi[valid]), residuals)
