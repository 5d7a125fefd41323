"""One subject's evidence for each model, and the scores that free it of the charge for weights."""

from collections.abc import Mapping
from contextlib import suppress
from functools import partial
from typing import NamedTuple

import numpy as np

from .._arrays.checks import Array
from .._arrays.folds import FoldsLike, split
from .._arrays.linalg import qr_triangle
from .._arrays.messages import listed
from .._arrays.voxels import Voxels
from .._linear.covariance import Covariance, differs_by_voxel
from .._linear.designs import Design
from .._linear.evaluate import Output, Sums, evaluate, root_bounds
from .._linear.family import FamilyFit, Members, fit_family
from .._linear.plan import Planner, volume_terms
from .._linear.voxelwise import evaluate_voxelwise
from ..kernels.glm.plan import FULL_FIT
from .family import digests_of, spread_of
from .fits import Fits, FittedFamily, FittedModel
from .rank import RoundedColumns, rounding_errors


class FittedEvidence(NamedTuple):
    """A subject's evidence, with the fits that came from the same pass over the data."""

    lme: Array  # (models, voxels)
    fits: Fits
    charges: Array  # (tables, models): what a model loses on average if its columns do nothing
    families: dict[int, FamilyFit]  # by their models' positions

    def scores(self, baseline: int) -> Array:
        """Return each model's cvLME plus its charge, less that of the empty model ``baseline``."""
        scores = self.charges.T.take(self.fits.table_of_voxel, axis=1)
        scores += self.lme - self.lme[baseline]
        return scores


def unseen_note(design: Design, columns: list[object]) -> str:
    return (
        f"{design.name}: {listed(columns)} vary in one fold only, and get the unit-information "
        "prior there"
    )


def unspanned_note(name: str) -> str:
    return (
        f"{name}: its members differ in too many ways for a few columns to span them, so its "
        "weights can take up what the true member has beyond their mean"
    )


class PlannedModels:
    """Designs with their plan of cross-validation. Those that allow none raise a ValueError.

    A column that varies in one fold only gets the unit-information prior there.
    ``unseen_columns`` names those of each design.

    ``families`` has the members of those models that are families, by their positions. Such a
    model's design stands in for it in the fits. Only `fit` computes the family's own evidence.
    """

    def __init__(
        self,
        designs: list[Design],
        folds: FoldsLike,
        nuisance: Array,
        families: Mapping[int, Members],
    ) -> None:
        self.folds = split(folds, len(nuisance))
        self._folds = folds
        self._nuisance = nuisance
        self._families = families
        self._count = len(designs)
        self._digests = {model: digests_of(members) for model, members in families.items()}
        plan = partial(Planner, folds=folds, cov=None, nuisance=nuisance, unseen="unit-information")
        # A family is charged and nested by its fixed columns, so those are fitted alone too.
        planned = [*designs, *(members.fixed for members in families.values())]
        self._white = plan(planned)
        self.union = self._white.models.union
        # Each widened family's place among the planned designs, and whether that spans its members.
        self._wide: dict[int, tuple[int, bool]] = {}
        places = {}
        for model in families:
            # A lone column has no other to mislead, unless a larger family adds one.
            has_several = bool(families[model].fixed.columns) or len(designs[model].columns) > 1
            if has_several or self._lies_within_another(model):
                spread, is_spanned = spread_of(families[model], self.folds, nuisance)
                matrix = np.hstack([designs[model].matrix, spread])
                places[model] = len(planned), is_spanned
                planned.append(Design(matrix, designs[model].name, list(range(matrix.shape[1]))))
        if places:
            with suppress(ValueError):  # the folds cannot bear so many columns
                self._white = plan(planned)
                self._wide = places
        # The families beside whose members' mean other columns can take up a member's misfit.
        self.unspanned = [model for model in places if not self._wide.get(model, (0, False))[1]]
        self.unseen_columns = self._white.unseen_columns[: len(designs)]

    def _lies_within_another(self, family: int) -> bool:
        return sum(digests >= self._digests[family] for digests in self._digests.values()) > 1

    def costs_of_weights(self, per_run: Array) -> tuple[Array, Array]:
        """Return what each model's evidence pays for its weights, and would if folds were alike.

        ``per_run`` counts each one's columns that are meant for one fold, which both leave out.
        """
        sizes = self._white.space.sizes
        paid = -volume_terms(self._white.table, self._white.space)[0].sum(axis=1)[: self._count]
        fair_per_column = -np.log1p(-sizes / sizes.sum()).sum() / 2
        shared = self._white.ranks(FULL_FIT)[: self._count, 0] - per_run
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
        used = self._white.models.union[np.concatenate(self.folds.rows)]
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
        charges = self._white.chance_fits().sum(axis=1) - factors.volumes[is_used]
        found = {
            model: fit_family(data, members, self._folds, noise, self._nuisance)
            for model, members in self._families.items()
        }
        for fixed, (model, fit) in enumerate(found.items(), self._count):
            lme[model] = fit.lme
            # A charge depends on the voxel only through its table.
            known = np.flatnonzero(~(np.isnan(fit.lme) | failed))
            tables, first = np.unique(table_of_voxel[known], return_index=True)
            charges[tables, model] = charges[tables, fixed] + fit.charge[known[first]]
            doubt = float(fit.doubt[known].mean()) if len(known) else 0.0
            wide, is_spanned = self._wide.get(model, (model, model not in self.unspanned))
            columns, spread = np.split(models[wide].columns, [len(models[model].columns)])
            family = FittedFamily(
                models[fixed].independent, self._digests[model], doubt, spread, is_spanned
            )
            models[model] = models[wide]._replace(columns=columns, family=family)
        count = self._count
        df = int(space.sizes.sum())
        union = self._white_columns()
        fits = Fits(models[:count], sums.values, table_of_voxel, union, space.scale, df)
        return FittedEvidence(lme[:count], fits, charges[:, :count], found)
