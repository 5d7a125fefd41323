"""The least-squares fits that cross-validating one model needs, whatever its rank."""

from typing import Literal, NamedTuple, TypeAlias

import numpy as np

from .._arrays.checks import Array, choice
from .._arrays.linalg import (
    RANK_TOLERANCE,
    independent_root,
    inverse_root,
    qr_triangle,
    triangular_inverse,
)
from ..kernels.glm.plan import NO_FOLD
from .model_space import ModelSpace
from .projection import Projection

Unseen: TypeAlias = Literal["raise", "unit-information"]
# A column takes part in a dependence if it has this much weight in it.
_INVOLVED = 1e-6


def unseen_policy(unseen: Unseen) -> Unseen:
    choice(unseen, "unseen", ("raise", "unit-information"))
    return unseen


class Fit(NamedTuple):
    """Least squares on some columns. ``prior`` has a row, with data 0, for each of the last."""

    columns: Array
    root: Array
    left_out: int = NO_FOLD
    prior: Array | None = None


class ModelFits(NamedTuple):
    """For each fold, ``terms`` has the positions in ``fits`` of the fits without and with it."""

    fits: list[Fit]
    terms: list[tuple[int, int]]
    unseen: list[object]  # the columns that vary in one fold only


class Fitter:
    """``unseen=None`` raises for unseen columns without offering the unit-information prior."""

    def __init__(
        self, models: ModelSpace, space: Projection, fold_names: list[object], unseen: Unseen | None
    ) -> None:
        self._models = models
        self._space = space
        self._fold_names = fold_names
        self._unseen = unseen

    def fits(self, model: int) -> ModelFits:
        space, used = self._space, np.unique(self._models.members[model])
        used = used[space.present[:, used].any(axis=0)]
        lonely = space.present[:, used].sum(axis=0) == 1
        whole = Fit(*independent_root(space.design, used))
        full_fits, training_fits, full_of_fold = list[Fit](), [], []
        for fold in range(len(space.folds)):
            unseen, flat, full = used[lonely & space.present[fold, used]], whole, whole
            if len(unseen) and self._unseen == "unit-information":
                flat = Fit(*independent_root(space.design, np.setdiff1d(used, unseen)))
                full = self._with_unit_information(flat, unseen, fold)
            training_fits.append(self._training_fit(model, fold, flat.columns))
            if not any(fit is full for fit in full_fits):
                full_fits.append(full)
            full_of_fold.append([fit is full for fit in full_fits].index(True))
        terms = [(len(full_fits) + fold, full) for fold, full in enumerate(full_of_fold)]
        return ModelFits(full_fits + training_fits, terms, self._models.names(model, used[lonely]))

    def _training_fit(self, model: int, fold: int, columns: Array) -> Fit:
        self._require_rows(model, fold, len(columns))
        training = self._space.design_without(fold)
        root = inverse_root(training[:, columns])
        if root is None:
            raise self._unseen_error(model, fold, training, columns)
        return Fit(columns, root, fold)

    def _with_unit_information(self, flat: Fit, unseen: Array, fold: int) -> Fit:
        matrix, held_out = self._space.design, self._space.folds[fold]
        unseen = independent_root(held_out.triangle, unseen)[0]
        prior = np.zeros((len(unseen), matrix.shape[1]))
        prior[:, unseen] = qr_triangle(held_out.triangle[:, unseen]) / np.sqrt(held_out.size)
        columns = np.concatenate([flat.columns, unseen])
        triangle = qr_triangle(np.vstack([matrix, prior])[:, columns])
        return Fit(columns, triangular_inverse(triangle).T, NO_FOLD, prior)

    def _require_rows(self, model: int, fold: int, rank: int) -> None:
        rows = self._space.sizes.sum() - self._space.sizes[fold]
        if rows <= rank:
            spent = any(part.nuisance_rank for part in self._space.folds)
            raise ValueError(
                f"too few training rows for {self._models.models[model].name}: without fold "
                f"{self._fold_names[fold]!r} there are {rows}"
                f"{' after removing the nuisance' if spent else ''}, but {rank} "
                f"independent columns need at least {rank + 1}"
            )

    def _unseen_error(self, model: int, fold: int, training: Array, columns: Array) -> ValueError:
        _, values, directions = np.linalg.svd(training[:, columns])
        rank = min(np.count_nonzero(values > 10 * RANK_TOLERANCE), len(columns) - 1)
        involved = columns[np.abs(directions[rank:]).max(axis=0) > _INVOLVED]
        zero = (self._space.present[:, involved].sum(axis=0) == 1).all()
        remedy = "recode them so that they differ in other folds too"
        if self._unseen is not None:
            hint = f"{remedy} (the unit-information prior covers zero columns only)"
            remedy = 'pass unseen="unit-information"' if zero else hint
        return ValueError(
            f"{self._models.models[model].name} cannot predict fold {self._fold_names[fold]!r}: "
            f"its columns {self._models.names(model, involved)} are "
            f"{'zero' if zero else 'collinear'} in the training rows but not in that fold. Move "
            f"them to nuisance=, choose other folds, or {remedy}"
        )
