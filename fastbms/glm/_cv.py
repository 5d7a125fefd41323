"""Cross-validated log model evidence of the general linear model."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from .._arrays.checks import Array
from .._arrays.display import Result
from .._arrays.folds import FoldsLike
from .._arrays.labels import warns_of_other_orders
from .._arrays.launch import DEGENERATE, touch_pages, warn_nan
from .._arrays.process import isolated
from .._arrays.voxels import Voxels
from .._linear.covariance import Covariance, differs_by_voxel
from .._linear.designs import (
    DesignsLike,
    in_batches,
    lists_series,
    model_space,
    read_data,
    read_designs,
)
from .._linear.evaluate import Output
from .._linear.fits import Unseen, unseen_policy
from .._linear.plan import Planner
from .._linear.voxelwise import evaluate_under
from ..kernels.glm.plan import Plan


@dataclass(frozen=True, repr=False, eq=False)
class AccuracyComplexity(Result):
    """The result of `cv_accuracy_complexity`: ``accuracy - complexity`` is the cvLME."""

    accuracy: Array
    complexity: Array


def _in_turn(data: Voxels, cov: Covariance, planners: list[Planner], output: Output) -> Array:
    """Evaluate one batch of models after another, into the rows that all would have together."""
    counts = [len(planner.models.models) for planner in planners]
    layers = 2 if output.with_accuracy else 1
    rows_of_model = len(planners[0].space.folds) if output.per_fold else 1
    out = data.empty(layers * sum(counts) * rows_of_model)
    touch_pages(out)
    by_model = out.reshape(layers, sum(counts), rows_of_model, data.count)
    for planner, part in zip(planners, np.split(by_model, np.cumsum(counts), 1), strict=False):
        part[:] = evaluate_under(data, cov, planner, output).out.reshape(part.shape)
    return out


def _cross_validate(
    Y: ArrayLike,
    X: DesignsLike,
    folds: FoldsLike,
    cov: Covariance,
    nuisance: ArrayLike | None,
    unseen: Unseen,
    output: Output,
) -> Array:
    data = read_data(Y, X)
    models, model_axis = read_designs(X, data.rows, for_model_space=True)
    unseen = unseen_policy(unseen)
    shared = None if differs_by_voxel(cov) else cov
    # All are planned first, so that a design is refused before any voxel is read.
    planners = [
        Planner(batch, folds=folds, cov=shared, nuisance=nuisance, unseen=unseen)
        for batch in in_batches(model_space(models))
    ]
    fold_rows = [fold.rows for fold in planners[0].space.folds]
    if len(planners) == 1:
        out, checked = evaluate_under(data, cov, planners[0], output)
    else:
        out = checked = _in_turn(data, cov, planners, output)
    warn_nan(checked, [data], DEGENERATE, np.concatenate(fold_rows))
    accuracy_axis = [2] if output.with_accuracy else []
    fold_axis = [len(fold_rows)] if output.per_fold else []
    return data.shaped(out, *accuracy_axis, *model_axis, *fold_axis)


@isolated
@warns_of_other_orders
def cv_lme(
    Y: ArrayLike,
    X: DesignsLike,
    *,
    folds: FoldsLike = 2,
    cov: Covariance = None,
    nuisance: ArrayLike | None = None,
    unseen: Unseen = "raise",
    per_fold: bool = False,
) -> Array:
    """Cross-validated log model evidence in each voxel.

    Parameters
    ----------
    Y : array_like, shape (n, v) or (n,)
        Observations by voxels, on any number of axes. In an xarray, the observations are the
        dim that is named like ``trial`` or ``scan``, or as in ``X``; the others keep their order.
    X : array_like, shape (n, p), or a list or dict of them
        One design, or several of any widths, which share one pass over ``Y``. A dict maps each
        model's name to its design, and the results are in its order.
    folds : int or array_like, shape (n,)
        A number of contiguous blocks, or each row's label. Rows with a negative
        label are left out.
    cov : None, AR1, ARMA11, array_like of shape (n,) or (n, n), or sparse matrix
        The noise covariance up to a factor. Only blocks within a fold are used.
        An `AR1` or `ARMA11` may differ by voxel, as from `estimate_ar1` or `estimate_arma11`.
    nuisance : array_like, shape (n, q), optional
        Regressors of all models that get their own weights in each fold. No constant is added,
        so pass at least ``np.ones(n)``, unless the designs have one.
    unseen : {"raise", "unit-information"}
        What to do with columns that are zero in all training rows of a fold.
    per_fold : bool
        Keep each fold's term, in the order of the sorted labels.

    Returns
    -------
    ndarray, shape ([models,] [folds,] v)
        NaN where a voxel has missing data, is constant, or is fitted exactly.

    See Also
    --------
    estimate_arma11, cv_family, cv_accuracy_complexity, fastbms.group.rfx
    fastbms.neuro.cv_lme_maps, fastbms.kernels.glm_cv_lme_block

    References
    ----------
    Soch, Haynes and Allefeld (2016), NeuroImage 141, 469-489.

    Soch, *cvLME: a multi-language library to perform cross-validated Bayesian model selection*,
    section 2.7.

    Examples
    --------
    >>> import numpy as np, fastbms as fb
    >>> rng = np.random.default_rng(0)
    >>> X = np.column_stack([np.ones(100), rng.normal(size=100)])
    >>> Y = X @ [[5, 5], [0, 2]] + rng.normal(size=(100, 2))
    >>> fb.glm.cv_lme(Y, [X[:, :1], X], folds=4).argmax(axis=0)
    array([0, 1])
    """
    return _cross_validate(Y, X, folds, cov, nuisance, unseen, Output(per_fold))


@isolated
@warns_of_other_orders
def cv_accuracy_complexity(
    Y: ArrayLike,
    X: DesignsLike,
    *,
    folds: FoldsLike = 2,
    cov: Covariance = None,
    nuisance: ArrayLike | None = None,
    unseen: Unseen = "raise",
    per_fold: bool = False,
) -> AccuracyComplexity:
    """Split the cvLME into accuracy and complexity.

    Accuracy is the posterior expected log-likelihood of each test fold. Complexity is
    the Kullback-Leibler divergence of that posterior from the training folds'.

    Parameters
    ----------
    Y, X, folds, cov, nuisance, unseen, per_fold
        As for `cv_lme`, whose shape both results have.

    Returns
    -------
    AccuracyComplexity

    See Also
    --------
    cv_lme

    Examples
    --------
    >>> import numpy as np, fastbms as fb
    >>> y, X = np.random.default_rng(0).normal(size=40), np.ones((40, 1))
    >>> parts = fb.glm.cv_accuracy_complexity(y, X)
    >>> bool(np.isclose(parts.accuracy - parts.complexity, fb.glm.cv_lme(y, X)))
    True
    """
    output = Output(per_fold, with_accuracy=True)
    return AccuracyComplexity(*_cross_validate(Y, X, folds, cov, nuisance, unseen, output))


@isolated
@warns_of_other_orders
def plan(
    X: DesignsLike,
    *,
    folds: FoldsLike = 2,
    cov: Covariance = None,
    nuisance: ArrayLike | None = None,
    unseen: Unseen = "raise",
) -> Plan:
    """Prepare the designs for the kernels of the cvLME.

    Parameters
    ----------
    X, folds, cov, nuisance, unseen
        As for `cv_lme`. A list of 1-D arrays holds the rows of one design. If that cannot be
        planned, and the list is shorter than the arrays, it holds designs of one column.

    Returns
    -------
    Plan
        An opaque tuple that jitted code accepts.

    See Also
    --------
    fastbms.kernels.glm_cv_lme_block, fastbms.kernels.glm_cv_lme, cv_lme

    Examples
    --------
    >>> import numpy as np, fastbms as fb
    >>> fb.glm.plan(np.ones((20, 1)), folds=4)
    Plan(n=20, models=1, folds=4)
    """
    unseen = unseen_policy(unseen)

    def planned(designs: DesignsLike) -> Plan:
        models, _ = read_designs(designs, None)
        return Planner(models, folds=folds, cov=cov, nuisance=nuisance, unseen=unseen).plan()

    # There are no data whose length would tell designs from rows.
    if lists_series(X) and len(X) < len(X[0]):
        with suppress(ValueError):
            return planned(X)
        return planned(dict(enumerate(X)))
    return planned(X)
