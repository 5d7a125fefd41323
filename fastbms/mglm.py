"""The multivariate general linear model, whose signals have an unknown covariance."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from ._arrays.checks import Array
from ._arrays.display import Result
from ._arrays.folds import FoldsLike
from ._arrays.labels import warns_of_other_orders
from ._arrays.launch import finite_among, launch, warn_count
from ._arrays.linalg import log_det_of_root
from ._arrays.process import isolated
from ._arrays.voxels import Voxels
from ._linear.covariance import Covariance, log_det_precision
from ._linear.designs import DesignsLike, read_data, read_designs, single_design
from ._linear.plan import Planner
from ._linear.posterior import (
    normal_wishart_lme,
    normal_wishart_posterior,
    normal_wishart_update,
    project_signals,
    state_count,
    warn_if_finite,
)
from ._probability.conjugate import IMPROPER, NormalWishart
from .kernels.glm.plan import TRAINING_FIT, TRAINING_SHAPE, WIDTH, Plan
from .kernels.mglm import cv_lme_from_residuals_job, cv_lme_job

__all__ = ["MaximumLikelihood", "cv_lme", "lme", "mle", "posterior"]

# The projected signals of a batch of regions may take this much, or a quarter of the data's size.
_SMALL_TABLE_BYTES = 1 << 22


@dataclass(frozen=True, repr=False, eq=False)
class MaximumLikelihood(Result):
    """The result of `mle`: ``beta``, ``(p, v)``, and the signals' covariance ``sigma2``."""

    beta: Array
    sigma2: Array
    log_likelihood: float


def _read_signals(Y: ArrayLike, X: DesignsLike) -> Voxels:
    data = read_data(Y, X)
    if len(data.shape) > 1 or not data.count:
        raise ValueError(f"Y must have shape (n, v) with v >= 1; got {data.data.shape}")
    return data


@isolated
@warns_of_other_orders
def mle(Y: ArrayLike, X: ArrayLike, *, cov: Covariance = None) -> MaximumLikelihood:
    """Maximum likelihood estimates.

    Parameters
    ----------
    Y : array_like, shape (n, v)
    X : array_like, shape (n, p)
    cov : optional
        The covariance across observations, as for `fastbms.glm.mle`.

    Returns
    -------
    MaximumLikelihood

    See Also
    --------
    posterior, fastbms.glm.mle

    References
    ----------
    Soch, *cvLME: a multi-language library to perform cross-validated Bayesian model selection*,
    eqs. 3.4 and 3.5.

    Examples
    --------
    >>> import numpy as np, fastbms as fb
    >>> fb.mglm.mle([[0, 1], [2, 1], [4, 4]], np.ones(3)).sigma2.round(2)
    array([[2.67, 2.  ],
           [2.  , 2.  ]])
    """
    data = _read_signals(Y, X)
    n, v = data.rows, data.count
    solver, beta, root, full_rank = normal_wishart_update(data, single_design(X, n), None, cov)
    if full_rank and v <= n - solver.rank:
        per_signal = solver.log_det_precision - n * np.log(2 * np.pi * np.e / n)
        log_likelihood = (v * per_signal - n * log_det_of_root(root)) / 2
    else:
        log_likelihood = np.nan
        warn_if_finite(data, "log_likelihood is NaN: the signals' covariance is singular")
    return MaximumLikelihood(beta, root.T @ root / n, log_likelihood)


@isolated
@warns_of_other_orders
def posterior(
    Y: ArrayLike, X: ArrayLike, prior: NormalWishart | None = None, *, cov: Covariance = None
) -> NormalWishart:
    """Update a normal-Wishart prior.

    Parameters
    ----------
    Y, X, cov
        As for `mle`.
    prior : NormalWishart, optional
        By default the non-informative prior of eq. 3.24.

    Returns
    -------
    NormalWishart

    See Also
    --------
    lme, fastbms.NormalWishart

    References
    ----------
    Soch, *cvLME: a multi-language library to perform cross-validated Bayesian model selection*,
    eqs. 3.14 and 3.15.

    Examples
    --------
    >>> import numpy as np, fastbms as fb
    >>> fb.mglm.posterior([[0, 1], [2, 1], [4, 4]], np.ones(3)).mean.round(6)
    array([[2., 2.]])
    """
    data = _read_signals(Y, X)
    return normal_wishart_posterior(data, single_design(X, data.rows), prior, cov)


@isolated
@warns_of_other_orders
def lme(Y: ArrayLike, X: ArrayLike, prior: NormalWishart, *, cov: Covariance = None) -> float:
    """Log model evidence under a proper normal-Wishart prior.

    See Also
    --------
    posterior, cv_lme, fastbms.NormalWishart

    References
    ----------
    Soch, *cvLME: a multi-language library to perform cross-validated Bayesian model selection*, eq.
    3.23.

    Examples
    --------
    >>> import numpy as np, fastbms as fb
    >>> prior = fb.NormalWishart(np.zeros((1, 2)), precision=1, inv_scale=1, df=3)
    >>> round(float(fb.mglm.lme([[0, 1], [2, 1], [4, 4]], np.ones(3), prior)), 2)
    -14.71
    """
    data = _read_signals(Y, X)
    matrix = single_design(X, data.rows)
    if prior is None:
        raise ValueError(IMPROPER.format("got None, which is improper"))
    after = normal_wishart_posterior(data, matrix, prior, cov)
    return normal_wishart_lme(data.rows, log_det_precision(cov, data.rows), prior, after)


def _region_indices(region: ArrayLike, number: int, v: int) -> Array:
    indices = np.asarray(region)
    if indices.dtype == bool and indices.shape == (v,):
        indices = np.flatnonzero(indices)
    if indices.ndim != 1 or not indices.size or indices.dtype.kind not in "iu":
        raise ValueError(
            f"regions must be a list of non-empty arrays of column indices; region {number} "
            f"has shape {indices.shape} and dtype {indices.dtype}"
        )
    return indices


def _flatten_regions(regions: Iterable[ArrayLike] | None, v: int) -> tuple[Array, Array]:
    """Return all regions' columns end to end, and the bounds between the regions."""
    if regions is None:
        return np.arange(v), np.array([0, v])
    if not hasattr(regions, "__iter__") or hasattr(regions, "keys"):
        raise TypeError(f"regions must be a list of index arrays; got {type(regions).__name__}")
    parts = [_region_indices(region, number, v) for number, region in enumerate(regions)]
    if not parts:
        raise ValueError("regions is empty; expected at least one array of column indices")
    columns = np.concatenate(parts, dtype=np.int64)
    bounds = np.cumsum([0, *map(len, parts)])
    outside = np.flatnonzero((columns < 0) | (columns >= v))
    if len(outside):
        raise ValueError(
            f"region {np.searchsorted(bounds, outside[0], 'right') - 1} has the index "
            f"{columns[outside[0]]}, out of range for the columns 0 to {v - 1} of Y"
        )
    return columns, bounds


def _require_enough_rows(plan: Plan, sizes: Array, *, named: bool) -> None:
    """Raise if a region has more signals than some training fit has degrees of freedom."""
    ranks = plan.fits[plan.terms[..., TRAINING_FIT], WIDTH]
    limit = int((2 * plan.constants[..., TRAINING_SHAPE] - ranks).min())
    if sizes.max() > limit:
        name = f"region {sizes.argmax()}" if named else "Y"
        raise ValueError(
            f"{name} has {sizes.max()} signals, but the "
            f"training residuals support at most {limit} (training rows less the ranks of "
            "design and nuisance). Use more folds, or smaller regions="
        )


def _batches(data: Voxels, plan: Plan, columns: Array, bounds: Array) -> Iterator[tuple[int, int]]:
    """Yield ranges of regions whose projected signals stay small beside the data; usually one."""
    per_column = 8 * (state_count(plan) + (0 if data.in_place else 2 * data.rows))
    limit = max(_SMALL_TABLE_BYTES, data.data.nbytes // 4) // per_column
    if np.count_nonzero(np.bincount(columns)) <= limit:
        limit = len(columns)
    first = 0
    while first < len(bounds) - 1:
        last = max(first + 1, int(np.searchsorted(bounds, bounds[first] + limit, "right")) - 1)
        yield first, last
        first = last


def _evaluate_regions(data: Voxels, plan: Plan, columns: Array, bounds: Array, rows: int) -> Array:
    """Return the regions' cvLME. Those that cross products cannot give are done from residuals."""
    used = np.bincount(columns) > 0
    table = project_signals(data, plan, np.flatnonzero(used))
    slots = (np.cumsum(used) - 1)[columns]  # each column's place in the table
    sizes = np.diff(bounds)
    out = np.empty((rows, len(sizes)))
    redo = np.empty(len(sizes), bool)
    work = (sizes + 30.0) * sizes * (len(plan.rows) + len(plan.fits) * sizes)
    inputs = [table.data, table.states]
    arguments = plan, table.columns[slots], slots, bounds, int(sizes.max()), redo, out
    launch(cv_lme_job, inputs, *arguments, cost=3e-11 * work.mean(), step=1, count=len(sizes))
    if redo.any():
        cost = 3e-10 * work.mean()
        launch(cv_lme_from_residuals_job, inputs, *arguments, cost=cost, step=1, count=len(sizes))
    return out


@isolated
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
    data = _read_signals(Y, X)
    models, model_axis = read_designs(X, data.rows)
    columns, bounds = _flatten_regions(regions, data.count)
    plan = Planner(models, folds=folds, cov=cov, nuisance=nuisance, unseen=None).plan()
    _require_enough_rows(plan, np.diff(bounds), named=regions is not None)
    fold_axis = (len(plan.folds),) if per_fold else ()
    out = np.empty((len(models) * (len(plan.folds) if per_fold else 1), len(bounds) - 1))
    for first, last in _batches(data, plan, columns, bounds):
        batch = columns[bounds[first] : bounds[last]]
        batch_bounds = bounds[first : last + 1] - bounds[first]
        out[:, first:last] = _evaluate_regions(data, plan, batch, batch_bounds, len(out))
    failed = np.isnan(out).any(axis=0)
    if failed.any():
        finite = finite_among(np.bincount(columns, minlength=data.count) > 0, [data], plan.rows)
        failed &= np.logical_and.reduceat(finite[columns], bounds[:-1])
        warn_count(failed, "gave NaN: a signal is constant, collinear or fitted exactly", "regions")
    region_axis = () if regions is None else (-1,)
    return out.reshape(model_axis + fold_axis + region_axis)[()]
