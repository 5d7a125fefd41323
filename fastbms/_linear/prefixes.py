"""Fit many overlapping models at once.

Sorted by their columns, as words are by their letters, models share their leading columns
with their neighbours. The root of a prefix is a corner of the longer model's root.
"""

from typing import NamedTuple

import numpy as np

from .._arrays.checks import Array
from .._arrays.linalg import RANK_TOLERANCE, qr_triangle
from .projection import Projection

PADDING = -1
_BATCH_ENTRIES = 1 << 17


class SortedModels(NamedTuple):
    order: Array  # the models' numbers
    columns: Array  # (models, widest), padded
    widths: Array


def sort_models(membership: Array) -> SortedModels:
    widths = membership.sum(axis=1)
    columns = np.argsort(~membership, axis=1, kind="stable")[:, : widths.max()]
    columns[np.arange(columns.shape[1]) >= widths[:, None]] = PADDING
    order = np.lexsort(columns.T[::-1]) if columns.size else np.arange(len(widths))
    return SortedModels(order, columns[order], widths[order])


def shared_with_previous(columns: Array) -> Array:
    """How many leading entries each row has in common with the row above."""
    same = (columns[1:] == columns[:-1]) & (columns[1:] != PADDING)
    return np.append(0, np.logical_and.accumulate(same, axis=1).sum(axis=1))


def _roots(matrices: Array) -> tuple[Array, Array]:
    """`inverse_root` for each model and set of rows, and whether all of a model's are sound."""
    triangles, width = np.asarray(np.linalg.qr(matrices, mode="r")), matrices.shape[-1]
    sound = (np.abs(triangles.diagonal(0, -2, -1)) > RANK_TOLERANCE).all(axis=(1, 2))
    triangles[~sound] = np.eye(width)
    roots = np.linalg.inv(triangles).swapaxes(-1, -2)
    return roots, sound & (np.abs(roots).max(axis=(1, 2, 3)) * width < 0.1 / RANK_TOLERANCE)


def regular_roots(space: Projection, models: SortedModels) -> tuple[Array, Array]:
    """The roots ``(models, 1 + folds, widest, widest)`` of the full fit and each training fit.

    They are valid for the models that the second result flags: those of plainly full rank.
    """
    columns, widths, folds = models.columns, models.widths, len(space.folds)
    (count, widest), union = columns.shape, space.design.shape[1]
    roots = np.zeros((count, 1 + folds, widest, widest))
    # Reducing all columns to triangles pays only if the models overlap.
    if (widths**2).sum() < union**2 or not widest:
        return roots, np.zeros(count, bool)
    sets = np.zeros((1 + folds, union, min(union, len(space.design))))
    for at, rows in enumerate([space.design, *map(space.design_without, range(folds))]):
        sets[at, :, : min(rows.shape)] = qr_triangle(rows).T
    is_leaf = np.append(shared_with_previous(columns)[1:] < widths[:-1], True)
    sound = np.zeros(count, bool)
    most = min(sets.shape[2], space.sizes.sum() - space.sizes.max() - 1)
    for width in {*widths[is_leaf & (widths > 0) & (widths <= most)].tolist()}:
        leaves = np.flatnonzero(is_leaf & (widths == width))
        step = max(1, _BATCH_ENTRIES // (sets.size // union * width))
        for batch in (leaves[start : start + step] for start in range(0, len(leaves), step)):
            matrices = sets[:, columns[batch, :width]].transpose(1, 0, 3, 2)
            roots[batch, :, :width, :width], sound[batch] = _roots(matrices)
    for model in np.flatnonzero(~is_leaf)[::-1]:
        corner = np.s_[:, : widths[model], : widths[model]]
        roots[model][corner], sound[model] = roots[model + 1][corner], sound[model + 1]
    return roots, sound
