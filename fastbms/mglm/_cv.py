"""Cross-validated evidence of regions (Soch, cvLME manual, 3.7)."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._arrays.checks import Array
from .._arrays.folds import FoldsLike
from .._arrays.labels import warns_of_other_orders
from .._arrays.launch import finite_among, launch, warn_count
from .._arrays.voxels import Voxels
from .._linear.designs import DesignsLike, designs
from .._linear.planner import Planner
from .._linear.signals import signals_of, table_rows, tabulate
from .._linear.whitening import Covariance
from ..kernels.glm.plan import TRAINING_FIT, TRAINING_SHAPE, WIDTH, Plan
from ..kernels.mglm.cv import cv_lme_job
from ..kernels.mglm.residuals import cv_lme_from_residuals_job

_SMALL_TABLE_BYTES = 1 << 22


def _indices(region: Any, number: int, v: int) -> Array:
    indices = np.asarray(region)
    if indices.dtype == bool and indices.shape == (v,):
        indices = np.flatnonzero(indices)
    if indices.ndim != 1 or not indices.size or indices.dtype.kind not in "iu":
        raise ValueError(
            f"regions must be a list of non-empty arrays of column indices; region {number} "
            f"has shape {indices.shape} and dtype {indices.dtype}"
        )
    return indices


def _flatten(regions: Any, v: int) -> tuple[Array, Array]:
    """All regions' columns end to end, and the bounds between regions."""
    if regions is None:
        return np.arange(v), np.array([0, v])
    if not hasattr(regions, "__iter__") or hasattr(regions, "keys"):
        raise TypeError(f"regions must be a list of index arrays; got {type(regions).__name__}")
    parts = [_indices(region, number, v) for number, region in enumerate(regions)]
    if not parts:
        raise ValueError("regions is empty; expected at least one array of column indices")
    columns, bounds = np.concatenate(parts, dtype=np.int64), np.cumsum([0, *map(len, parts)])
    if len(outside := np.flatnonzero((columns < 0) | (columns >= v))):
        raise ValueError(
            f"region {np.searchsorted(bounds, outside[0], 'right') - 1} has the index "
            f"{columns[outside[0]]}, out of range for the columns 0 to {v - 1} of Y"
        )
    return columns, bounds


def _require_support(plan: Plan, sizes: Array, *, named: bool) -> None:
    ranks = plan.fits[plan.terms[..., TRAINING_FIT], WIDTH]
    limit = int((2 * plan.constants[..., TRAINING_SHAPE] - ranks).min())
    if sizes.max() > limit:
        raise ValueError(
            f"{f'region {sizes.argmax()}' if named else 'Y'} has {sizes.max()} signals, but the "
            f"training residuals support at most {limit} (training rows less the ranks of "
            "design and nuisance). Use more folds, or smaller regions="
        )


def _batches(data: Voxels, plan: Plan, columns: Array, bounds: Array) -> Iterator[tuple[int, int]]:
    """Runs of regions whose table stays small beside the data; usually just one."""
    per_column = 8 * (table_rows(plan) + (0 if data.in_place else 2 * data.rows))
    limit = max(_SMALL_TABLE_BYTES, data.data.nbytes // 4) // per_column
    if np.count_nonzero(np.bincount(columns)) <= limit:
        limit = len(columns)
    first = 0
    while first < len(bounds) - 1:
        last = max(first + 1, int(np.searchsorted(bounds, bounds[first] + limit, "right")) - 1)
        yield first, last
        first = last


def _evaluate(data: Voxels, plan: Plan, columns: Array, bounds: Array, rows: int) -> Array:
    used = np.bincount(columns) > 0
    slots, table = (np.cumsum(used) - 1)[columns], tabulate(data, plan, np.flatnonzero(used))
    sizes = np.diff(bounds)
    out, redo = np.empty((rows, len(sizes))), np.empty(len(sizes), bool)
    work = (sizes + 30.0) * sizes * (len(plan.rows) + len(plan.fits) * sizes)
    inputs = [table.data, table.states]
    arguments = plan, table.columns[slots], slots, bounds, int(sizes.max()), redo, out
    launch(cv_lme_job, inputs, *arguments, cost=3e-11 * work.mean(), step=1, count=len(sizes))
    if redo.any():
        cost = 3e-10 * work.mean()
        launch(cv_lme_from_residuals_job, inputs, *arguments, cost=cost, step=1, count=len(sizes))
    return out


@warns_of_other_orders
def cv_lme(
    Y: ArrayLike,
    X: DesignsLike,
    *,
    folds: FoldsLike = 2,
    cov: Covariance = None,
    nuisance: ArrayLike | None = None,
    regions: Iterable[ArrayLike] | None = None,
    per_fold: bool = False,
) -> Array:
    """Cross-validated log model evidence of all signals together, or of each region.

    Parameters
    ----------
    Y : array_like, shape (n, v)
    X, folds, cov, nuisance, per_fold
        As for `fastbms.glm.cv_lme`.
    regions : list of array_like, optional
        Each region's column indices, or boolean mask. They may overlap and differ in
        size, up to the training rows less the rank of the design.

    Returns
    -------
    ndarray, shape ([models,] [folds,] [regions])
        NaN for a region with missing data, or with constant or collinear signals.

    See Also
    --------
    fastbms.glm.cv_lme, lme, fastbms.kernels.mglm_cv_lme

    References
    ----------
    Soch, *cvLME: a multi-language library to perform cross-validated Bayesian model selection*.

    Examples
    --------
    >>> import numpy as np, fastbms as fb
    >>> Y = np.random.default_rng(0).normal(size=(40, 5))
    >>> fb.mglm.cv_lme(Y, np.ones((40, 1)), regions=[[0, 1], [1, 2, 3, 4]]).shape
    (2,)
    """
    data = signals_of(Y, X)
    (models, model_axis), (columns, bounds) = designs(X, data.rows), _flatten(regions, data.count)
    plan = Planner(models, folds=folds, cov=cov, nuisance=nuisance, unseen=None).plan()
    _require_support(plan, np.diff(bounds), named=regions is not None)
    fold_axis = (len(plan.folds),) if per_fold else ()
    out = np.empty((len(models) * (len(plan.folds) if per_fold else 1), len(bounds) - 1))
    for first, last in _batches(data, plan, columns, bounds):
        batch, edges = columns[bounds[first] : bounds[last]], bounds[first : last + 1]
        out[:, first:last] = _evaluate(data, plan, batch, edges - edges[0], len(out))
    if (failed := np.isnan(out).any(axis=0)).any():
        finite = finite_among(np.bincount(columns, minlength=data.count) > 0, [data], plan.rows)
        failed &= np.logical_and.reduceat(finite[columns], bounds[:-1])
        warn_count(failed, "gave NaN: a signal is constant, collinear or fitted exactly", "regions")
    return out.reshape(model_axis + fold_axis + (() if regions is None else (-1,)))[()]
