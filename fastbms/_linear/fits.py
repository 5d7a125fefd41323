"""Factorise the least-squares fits that cross-validation needs.

Each model has a *full* fit to all folds, and for each fold a *training* fit to all the others. A
fit is kept as a *root* of the inverse of ``X'X``: the lower triangle ``W`` that makes ``X @ W.T``
orthonormal.

Overlapping models of full rank are factorised together. Sorted by their columns, as words are by
their letters, they share leading columns with their neighbours, and the root of such a prefix is a
corner of the longer model's root. All other models are factorised one by one. That also deals with
redundant columns, and with *unseen* ones, which are zero in all training rows of a fold.
"""

from functools import cache
from typing import Literal, NamedTuple, TypeAlias

import numpy as np

from .._arrays.checks import Array, choice
from .._arrays.launch import launch
from .._arrays.linalg import (
    RANK_TOLERANCE,
    independent_root,
    inverse_root,
    log_det_of_root,
    qr_triangle,
    triangular_inverse,
)
from ..kernels.glm.plan import (
    FULL_FIT,
    LEFT_OUT,
    NO_FOLD,
    PRIOR_START,
    PRIOR_STOP,
    TRAINING_FIT,
    WIDTH,
)
from ..kernels.glm.roots import roots_job
from .designs import MANY_DESIGNS, ModelSpace
from .projection import Projection

# Fills up the list of columns of a fit that is narrower than the widest.
PADDING = -1
_BATCH_ENTRIES = 1 << 17
# So many models are factorised together even if they share no columns.
_FEWEST_APART = 24

Unseen: TypeAlias = Literal["raise", "unit-information"]
# A column takes part in a dependence if it has this much weight in it.
_LEAST_INVOLVED = 1e-6


def unseen_policy(unseen: Unseen) -> Unseen:
    choice(unseen, "unseen", ("raise", "unit-information"))
    return unseen


class FitTable(NamedTuple):
    """All models' fits as arrays, in the order in which kernels visit them.

    A model's fits are adjacent. The first five fields are those of `Plan`.
    """

    design: Array
    fits: Array
    columns: Array
    roots: Array
    terms: Array
    owners: Array  # each fit's model
    prior_log_dets: Array
    unseen_columns: list[list[object]]  # each model's columns that vary in one fold only

    @property
    def flat_columns(self) -> Array:
        """Each fit's columns that have a flat prior, with padding in place of the others."""
        widths = self.fits[:, WIDTH] - (self.fits[:, PRIOR_STOP] - self.fits[:, PRIOR_START])
        return np.where(np.arange(self.columns.shape[1]) < widths[:, None], self.columns, PADDING)


class _SortedModels(NamedTuple):
    order: Array  # the models' numbers
    columns: Array  # (models, widest), padded
    widths: Array


def _sort_models(membership: Array) -> _SortedModels:
    widths = membership.sum(axis=1)
    columns = np.argsort(~membership, axis=1, kind="stable")[:, : widths.max()]
    columns[np.arange(columns.shape[1]) >= widths[:, None]] = PADDING
    order = np.lexsort(columns.T[::-1]) if columns.size else np.arange(len(widths))
    return _SortedModels(order, columns[order], widths[order])


def shared_with_previous(columns: Array) -> Array:
    """Count the leading entries that each row has in common with the row above."""
    same = (columns[1:] == columns[:-1]) & (columns[1:] != PADDING)
    return np.append(0, np.logical_and.accumulate(same, axis=1).sum(axis=1))


def _roots_by_lapack(row_sets: Array, columns: Array, models: Array, roots: Array) -> Array:
    """Write the roots of models of one width, and return a bound on each one's entries."""
    width = columns.shape[1]
    sizes = np.empty(len(models))
    step = max(1, _BATCH_ENTRIES // (row_sets[:, 0].size * width))
    for start in range(0, len(models), step):
        batch = slice(start, start + step)
        matrices = row_sets[:, columns[batch]].transpose(1, 0, 3, 2)
        triangles = np.asarray(np.linalg.qr(matrices, mode="r"))
        singular = (np.abs(triangles.diagonal(0, -2, -1)) <= RANK_TOLERANCE).any(axis=(1, 2))
        triangles[singular] = np.eye(width)
        found = np.linalg.inv(triangles).swapaxes(-1, -2)
        roots[models[batch], :, :width, :width] = found
        sizes[batch] = np.where(singular, np.inf, np.abs(found).max(axis=(1, 2, 3)))
    return sizes


def _roots_by_kernel(row_sets: Array, columns: Array, models: Array, roots: Array) -> Array:
    """Do as `_roots_by_lapack` does, on all cores."""
    sizes = np.empty(len(models))
    cost = 5e-10 * row_sets[:, 0].size * columns.shape[1] ** 2
    launch(roots_job, [], row_sets, columns, models, roots, sizes, cost=cost, count=len(models))
    return sizes


def _prefix_roots(space: Projection, models: _SortedModels) -> tuple[Array, Array]:
    """Return the roots of each model's full fit and training fits, and where they are valid.

    The roots are ``(models, 1 + folds, widest, widest)``. They are valid only for models that are
    clearly of full rank, and for none if the models are few and hardly overlap.
    """
    columns, widths = models.columns, models.widths
    count, widest = columns.shape
    folds = len(space.folds)
    union = space.design.shape[1]
    roots = np.zeros((count, 1 + folds, widest, widest))
    # Reducing all columns to triangles pays only if the models overlap, or are many.
    is_wide = (widths**2).sum() < union**2
    if not widest or (is_wide and count < _FEWEST_APART):
        return roots, np.zeros(count, bool)
    row_sets = np.zeros((1 + folds, union, min(union, len(space.design))))
    for at, rows in enumerate([space.design, *map(space.design_without, range(folds))]):
        row_sets[at, :, : min(rows.shape)] = qr_triangle(rows).T

    # A leaf is a model that is no prefix of the next. Only leaves are factorised.
    is_leaf = np.append(shared_with_previous(columns)[1:] < widths[:-1], True)
    full_rank = np.zeros(count, bool)
    most = min(row_sets.shape[2], space.sizes.sum() - space.sizes.max() - 1)
    factorise = _roots_by_kernel if count >= MANY_DESIGNS else _roots_by_lapack
    for width in set(widths[is_leaf & (widths > 0) & (widths <= most)].tolist()):
        leaves = np.flatnonzero(is_leaf & (widths == width))
        sizes = factorise(row_sets, columns[leaves, :width], leaves, roots)
        full_rank[leaves] = sizes * width < 0.1 / RANK_TOLERANCE
    for model in np.flatnonzero(~is_leaf)[::-1]:
        corner = np.s_[:, : widths[model], : widths[model]]
        roots[model][corner] = roots[model + 1][corner]
        full_rank[model] = full_rank[model + 1]
    return roots, full_rank


class _LeastSquares(NamedTuple):
    """A fit of some columns of the union, to all folds but ``left_out``.

    If the last few columns have a prior, ``prior`` has as many further rows, whose data are 0.
    """

    columns: Array
    root: Array
    left_out: int = NO_FOLD
    prior: Array | None = None


class _ModelFits(NamedTuple):
    """One model's fits. ``terms`` has, for each fold, the places of its training and full fit."""

    fits: list[_LeastSquares]
    terms: list[tuple[int, int]]
    unseen: list[object]  # the columns that vary in one fold only


class _ModelFitter:
    """Factorises the fits of one model at a time, whatever its rank."""

    def __init__(
        self, models: ModelSpace, space: Projection, fold_names: list[object], unseen: Unseen | None
    ) -> None:
        self._models = models
        self._space = space
        self._fold_names = fold_names
        self._unseen = unseen
        self._training_rows = cache(space.design_without)

    def fits(self, model: int, *, with_flat: bool) -> _ModelFits:
        space = self._space
        used = np.unique(self._models.members[model])
        used = used[space.present[:, used].any(axis=0)]
        in_one_fold = space.present[:, used].sum(axis=0) == 1
        whole = _LeastSquares(*independent_root(space.design, used))
        full_fits = [whole] if with_flat else []
        training_fits = []
        full_of_fold = []
        for fold in range(len(space.folds)):
            unseen = used[in_one_fold & space.present[fold, used]]
            flat = full = whole
            if len(unseen) and self._unseen == "unit-information":
                flat = _LeastSquares(*independent_root(space.design, np.setdiff1d(used, unseen)))
                full = self._with_unit_information(flat, unseen, fold)
            training_fits.append(self._training_fit(model, fold, flat.columns))
            if not any(fit is full for fit in full_fits):
                full_fits.append(full)
            full_of_fold.append([fit is full for fit in full_fits].index(True))
        terms = [(len(full_fits) + fold, full) for fold, full in enumerate(full_of_fold)]
        return _ModelFits(
            full_fits + training_fits, terms, self._models.names(model, used[in_one_fold])
        )

    def _training_fit(self, model: int, fold: int, columns: Array) -> _LeastSquares:
        self._require_rows(model, fold, len(columns))
        training = self._training_rows(fold)
        root = inverse_root(training[:, columns])
        if root is None:
            raise self._unseen_error(model, fold, training, columns)
        return _LeastSquares(columns, root, fold)

    def _with_unit_information(
        self, flat: _LeastSquares, unseen: Array, fold: int
    ) -> _LeastSquares:
        """Add the ``unseen`` columns to a fit, with a prior worth one observation of their fold."""
        matrix = self._space.design
        held_out = self._space.folds[fold]
        unseen = independent_root(held_out.triangle, unseen)[0]
        prior = np.zeros((len(unseen), matrix.shape[1]))
        prior[:, unseen] = qr_triangle(held_out.triangle[:, unseen]) / np.sqrt(held_out.size)
        columns = np.concatenate([flat.columns, unseen])
        triangle = qr_triangle(np.vstack([matrix, prior])[:, columns])
        return _LeastSquares(columns, triangular_inverse(triangle).T, NO_FOLD, prior)

    def _require_rows(self, model: int, fold: int, rank: int) -> None:
        rows = self._space.sizes.sum() - self._space.sizes[fold]
        if rows <= rank:
            has_nuisance = any(part.nuisance_rank for part in self._space.folds)
            raise ValueError(
                f"too few training rows for {self._models.models[model].name}: without fold "
                f"{self._fold_names[fold]!r} there are {rows}"
                f"{' after removing the nuisance' if has_nuisance else ''}, but {rank} "
                f"independent columns need at least {rank + 1}"
            )

    def _unseen_error(self, model: int, fold: int, training: Array, columns: Array) -> ValueError:
        """Explain which columns are dependent in the training rows, but not in ``fold``."""
        _, values, directions = np.linalg.svd(training[:, columns])
        rank = min(np.count_nonzero(values > 10 * RANK_TOLERANCE), len(columns) - 1)
        involved = columns[np.abs(directions[rank:]).max(axis=0) > _LEAST_INVOLVED]
        zero = (self._space.present[:, involved].sum(axis=0) == 1).all()
        remedy = "recode them so that they differ in other folds too"
        if self._unseen is not None and zero:
            remedy = 'pass unseen="unit-information"'
        elif self._unseen is not None:
            remedy += " (the unit-information prior covers zero columns only)"
        return ValueError(
            f"{self._models.models[model].name} cannot predict fold {self._fold_names[fold]!r}: "
            f"its columns {self._models.names(model, involved)} are "
            f"{'zero' if zero else 'collinear'} in the training rows but not in that fold. Move "
            f"them to nuisance=, choose other folds, or {remedy}"
        )


def tabulate_fits(
    models: ModelSpace,
    space: Projection,
    fold_names: list[object],
    unseen: Unseen | None,
    *,
    with_flat: bool,
) -> FitTable:
    """Factorise all fits of all models, or raise if a model cannot be cross-validated.

    With ``unseen=None``, the error about unseen columns does not offer the unit-information prior.
    ``with_flat`` starts each model's fits with the full one under a flat prior, even where all
    folds have unseen columns, so that none needs it.
    """
    ordered = _sort_models(models.membership() & space.present.any(axis=0))
    count, widest = ordered.columns.shape
    folds = len(space.folds)
    prefix_roots, by_prefix = _prefix_roots(space, ordered)
    fitter = _ModelFitter(models, space, fold_names, unseen)
    # In the users' order, so that an error is about the first model that has one.
    others = {
        model: fitter.fits(model, with_flat=with_flat)
        for model in sorted(ordered.order[~by_prefix].tolist())
    }

    sizes = np.array(
        [len(others[m].fits) if m in others else 1 + folds for m in ordered.order.tolist()]
    )
    starts = np.cumsum(sizes) - sizes
    total = sizes.sum()
    roots_shape = total, widest, widest
    table = FitTable(
        design=space.design,
        fits=np.zeros((total, 4), np.int64),
        columns=np.full((total, widest), PADDING),
        roots=np.zeros(roots_shape) if others else prefix_roots.reshape(roots_shape),
        terms=np.empty((count, folds, 2), np.int64),
        owners=np.repeat(ordered.order, sizes),
        prior_log_dets=np.zeros(total),
        unseen_columns=[others[m].unseen if m in others else [] for m in range(count)],
    )

    # A model of full rank has its full fit, and then the training fit of each fold.
    places = starts[by_prefix, None] + np.arange(1 + folds)
    table.fits[places, WIDTH] = ordered.widths[by_prefix, None]
    table.fits[places, LEFT_OUT] = [NO_FOLD, *range(folds)]
    table.columns[places] = ordered.columns[by_prefix, None]
    table.terms[ordered.order[by_prefix], :, TRAINING_FIT] = places[:, 1:]
    table.terms[ordered.order[by_prefix], :, FULL_FIT] = places[:, :1]
    if others:
        table.roots[places] = prefix_roots[by_prefix]

    # The other models' priors become further rows of the design.
    blocks = [space.design]
    rows = len(space.design)
    for model, start in zip(ordered.order[~by_prefix], starts[~by_prefix], strict=True):
        table.terms[model] = start + np.array(others[model].terms)
        for at, fit in enumerate(others[model].fits, start):
            width = len(fit.columns)
            table.fits[at, WIDTH] = width
            table.fits[at, LEFT_OUT] = fit.left_out
            table.columns[at, :width] = fit.columns
            table.roots[at, :width, :width] = fit.root
            if fit.prior is not None:
                blocks.append(fit.prior)
                table.fits[at, PRIOR_START] = rows
                rows += len(fit.prior)
                table.fits[at, PRIOR_STOP] = rows
                with_prior = fit.columns[-len(fit.prior) :]
                table.prior_log_dets[at] = log_det_of_root(fit.prior[:, with_prior])
    return table._replace(design=np.vstack(blocks))
