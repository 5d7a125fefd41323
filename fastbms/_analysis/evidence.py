"""One subject's evidence for each model, and the scores that free it of the charge for weights."""

from typing import NamedTuple

import numpy as np
from scipy import special

from .._arrays.checks import Array
from .._arrays.folds import FoldsLike, split
from .._arrays.linalg import qr_triangle
from .._arrays.messages import listed
from .._arrays.voxels import Voxels
from .._linear.covariance import Covariance, differs_by_voxel
from .._linear.designs import Design
from .._linear.evaluate import Output, Sums, evaluate, root_bounds
from .._linear.plan import Planner, volume_terms
from .._linear.voxelwise import evaluate_voxelwise
from ..kernels.glm.plan import FULL_FIT, TRAINING_FIT, WIDTH
from .fits import Fits, FittedModel
from .rank import RoundedColumns, rounding_errors


class FittedEvidence(NamedTuple):
    """A subject's evidence, with the fits that came from the same pass over the data."""

    lme: Array  # (models, voxels)
    fits: Fits
    charges: Array  # (tables, models): what a model loses on average if its columns do nothing

    def scores(self, baseline: int) -> Array:
        """Return each model's cvLME plus its charge, less that of the empty model ``baseline``."""
        scores = self.charges.T.take(self.fits.table_of_voxel, axis=1)
        scores += self.lme - self.lme[baseline]
        return scores


def _expected_log_share(rows: Array | int, columns: Array) -> Array:
    """Return ``rows / 2`` times the mean of ``log(RSS / y'y)``, if the columns explain nothing."""
    return rows / 2 * (special.digamma((rows - columns) / 2) - special.digamma(rows / 2))


def unseen_note(design: Design, columns: list[object]) -> str:
    return (
        f"{design.name}: {listed(columns)} vary in one fold only, and get the unit-information "
        "prior there"
    )


class PlannedModels:
    """Designs with their plan of cross-validation. Those that allow none raise a ValueError.

    A column that varies in one fold only gets the unit-information prior there.
    ``unseen_columns`` names those of each design.
    """

    def __init__(self, designs: list[Design], folds: FoldsLike, nuisance: Array) -> None:
        self.folds = split(folds, len(nuisance))
        self._white = Planner(
            designs, folds=folds, cov=None, nuisance=nuisance, unseen="unit-information"
        )
        self.union = self._white.models.union
        self.unseen_columns = self._white.unseen_columns

    def _ranks(self, kind: int) -> Array:
        """Count the independent columns ``(models, folds)`` of the training or the full fits."""
        table = self._white.table
        return table.fits[table.terms[..., kind], WIDTH]

    def costs_of_weights(self, per_run: Array) -> tuple[Array, Array]:
        """Return what each model's evidence pays for its weights, and would if folds were alike.

        ``per_run`` counts each one's columns that are meant for one fold, which both leave out.
        """
        sizes = self._white.space.sizes
        paid = -volume_terms(self._white.table, self._white.space)[0].sum(axis=1)
        fair_per_column = -np.log1p(-sizes / sizes.sum()).sum() / 2
        shared = self._ranks(FULL_FIT)[:, 0] - per_run
        return paid - per_run * np.log1p(sizes.mean()) / 2, shared * fair_per_column

    def evidence(self, data: Voxels, noise: Covariance, sums: Sums | None = None) -> Array:
        """Compute each model's cvLME in each voxel, under one covariance or each voxel's own."""
        if differs_by_voxel(noise):
            return evaluate_voxelwise(data, noise, self._white, Output(), sums)
        planner = self._white if noise is None else self._white.under(noise)
        lme = evaluate(data, planner.plan(), Output(), sums=sums.values if sums else None).out
        if sums and noise is not None:
            sums.assign(slice(None), sums.add_planner(planner), planner.space.scale)
        return lme

    def _white_columns(self) -> RoundedColumns:
        """Return the union's columns as `Fits` holds them."""
        space = self._white.space
        used = self.union[np.concatenate(self.folds.rows)]
        columns = RoundedColumns.of(used / space.scale, rounding_errors(used) / space.scale)
        return columns._replace(matrix=qr_triangle(space.design * space.present.any(axis=0)))

    def fit(self, data: Voxels, noise: Covariance) -> FittedEvidence:
        """Compute the evidence, and keep from that pass over the data all that later fits need."""
        space = self._white.space
        sums = Sums(self._white, data.count)
        lme = self.evidence(data, noise, sums)
        failed = np.isnan(lme).any(axis=0)
        sums.values[:, failed] = np.nan
        sums.table_of_voxel[failed] = 0
        # Only the tables that some voxel uses are kept, and the first, which is for white noise.
        factors = sums.factors()
        is_used = np.bincount(sums.table_of_voxel, minlength=len(factors.roots)) > 0
        is_used[0] = True
        table_of_voxel = (np.cumsum(is_used, dtype=np.int32) - 1)[sums.table_of_voxel]
        roots = np.hsplit(factors.roots[is_used], root_bounds(sums.columns)[1:-1])
        models = list(map(FittedModel, self._white.models.members, sums.columns, roots))
        df = int(space.sizes.sum())
        fits = Fits(models, sums.values, table_of_voxel, self._white_columns(), space.scale, df)
        full = _expected_log_share(df, self._ranks(FULL_FIT))
        training = _expected_log_share(df - space.sizes, self._ranks(TRAINING_FIT))
        return FittedEvidence(lme, fits, (full - training).sum(axis=1) - factors.volumes[is_used])
