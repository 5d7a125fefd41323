"""Poisson counts with exposures, for many voxels at once (Soch, cvLME manual, 4)."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ._arrays.checks import Array, finite_floats, require
from ._arrays.folds import Folds, FoldsLike, one_fold, split
from ._arrays.labels import warns_of_other_orders
from ._arrays.launch import block_size, launch, warn_count
from ._arrays.messages import quoted, warn
from ._arrays.voxels import Voxels, per_voxel
from ._linear.designs import DesignsLike, by_model, read_data
from ._probability.conjugate import IMPROPER, Gamma
from .kernels._vector.lanes import LANES
from .kernels.poisson import LARGEST_COUNT, LOG_ZERO, PEAK, TOTAL, counts_job

__all__ = ["cv_lme", "lme", "mle", "posterior"]


def _exposure(value: Any, name: str, n: int) -> Array:
    if value is None:
        return np.ones(n)
    exposure = finite_floats(value, name)
    if exposure.shape not in ((), (n,), (n, 1)):
        raise ValueError(
            f"{name} must have one value for each of the {n} observations, and several "
            f"models go in a list; got shape {exposure.shape}"
        )
    require(exposure, exposure >= 0, name, "non-negative")
    return np.full(n, exposure.ravel())


def _exposures(exposure: Any, n: int) -> tuple[Array, tuple[int, ...]]:
    """A ``(models, n)`` array, and the shape of the model axis."""
    exposure = by_model(exposure)
    if isinstance(exposure, list | tuple) and any(x is None or np.size(x) > 1 for x in exposure):
        exposure = dict(enumerate(exposure))
    if isinstance(exposure, Mapping) and exposure:
        each = [_exposure(x, f"exposure {quoted(name)}", n) for name, x in exposure.items()]
        return np.array(each), (len(each),)
    return _exposure(exposure, "exposure", n)[None], ()


def _checked(prior: Any) -> Gamma:
    if prior is None:
        return Gamma(np.zeros(()), np.zeros(()))
    if not isinstance(prior, Gamma):
        raise TypeError(f"prior must be a fastbms.Gamma; got {type(prior).__name__}")
    return prior


def _parameters(prior: Gamma, data: Voxels) -> list[Voxels]:
    pairs = ("shape", prior.shape), ("rate", prior.rate)
    return [per_voxel(np.asarray(value), f"the prior's {name}", (), data) for name, value in pairs]


def _require_counts(data: Voxels, rows: Array, peaks: Array) -> None:
    for voxel in np.flatnonzero(peaks > LARGEST_COUNT)[:1]:
        values = data.take(voxel[None])[rows, 0]
        at = np.argmax((values < 0) | (np.floor(values) < values) | (values > LARGEST_COUNT))
        raise ValueError(
            f"Y must hold counts: non-negative integers up to 2**53, none fractional; got "
            f"{values[at]} in row {rows[at]} of voxel {voxel}"
        )


def _run(
    data: Voxels, exposures: Array, folds: Folds, prior: Gamma, results: int
) -> tuple[Array, Array]:
    """Each voxel's total count, and ``results`` rows of evidence."""
    rows, bounds = np.concatenate(folds.rows), np.cumsum([0, *map(len, folds.rows)])
    ordered = np.ascontiguousarray(exposures[:, rows])
    logs = np.log(ordered, out=np.full(ordered.shape, LOG_ZERO), where=ordered > 0)
    within = np.add.reduceat(ordered, bounds[:-1], axis=1)
    outside = np.zeros(within.shape)  # summed from both sides, so that 0 stays exact
    outside[:, 1:] += np.cumsum(within[:, :-1], axis=1)
    outside[:, :-1] += np.cumsum(within[:, :0:-1], axis=1)[:, ::-1]
    summary, out = data.empty(2), data.empty(results)
    cost = len(rows) * (6e-10 + 1e-10 * len(ordered)) + 2e-8 * within.size
    launch(
        counts_job,
        [data, *_parameters(prior, data)],
        *(rows, bounds, ordered, logs if results and logs.any() else logs[:0]),
        *(np.stack([within, outside], axis=-1), summary, out),
        cost=cost,
        step=block_size(cost, LANES) if data.in_place else LANES,
    )
    _require_counts(data, rows, summary[PEAK])
    return summary[TOTAL], out


def _totals(data: Voxels, exposures: Array) -> Array:
    return _run(data, exposures, one_fold(np.arange(data.rows)), _checked(None), 0)[0]


@warns_of_other_orders
def mle(Y: ArrayLike, *, exposure: DesignsLike | None = None) -> Array:
    """The rate of greatest likelihood: total count over total exposure.

    Parameters
    ----------
    Y : array_like, shape (n, v) or (n,)
        Counts. NaN marks a voxel without data.
    exposure : array_like, shape (n,), or a list or dict of them
        Not negative; 1 by default. A list or dict puts a model axis first.

    See Also
    --------
    posterior

    References
    ----------
    Soch, *cvLME: a multi-language library to perform cross-validated Bayesian model selection*, eq.
    4.4.

    Examples
    --------
    >>> import fastbms as fb
    >>> float(fb.poisson.mle([3, 5], exposure=[1.0, 3.0]))
    2.0
    """
    data = read_data(Y, exposure)
    exposures, model_axis = _exposures(exposure, data.rows)
    if not exposures.any(axis=1).all():
        raise ValueError("exposure is zero throughout, so no rate can be estimated")
    return data.shaped(_totals(data, exposures) / exposures.sum(axis=1, keepdims=True), *model_axis)


@warns_of_other_orders
def posterior(
    Y: ArrayLike, prior: Gamma | None = None, *, exposure: ArrayLike | None = None
) -> Gamma:
    """Update a gamma prior on the rate.

    Parameters
    ----------
    Y, exposure
        As for `mle`, with one exposure vector.
    prior : Gamma, optional
        Shared or per voxel. By default the non-informative prior of eq. 4.18.

    Returns
    -------
    Gamma

    See Also
    --------
    lme, fastbms.Gamma

    References
    ----------
    Soch, *cvLME: a multi-language library to perform cross-validated Bayesian model selection*, eq.
    4.11.

    Examples
    --------
    >>> import fastbms as fb
    >>> after = fb.poisson.posterior([3, 5], exposure=[1.0, 3.0])
    >>> float(after.shape), float(after.rate)
    (8.0, 4.0)
    """
    data, prior = read_data(Y, exposure), _checked(prior)
    exposures, model_axis = _exposures(exposure, data.rows)
    if model_axis:
        raise ValueError(f"posterior takes one exposure vector; got a list of {len(exposures)}")
    shape, rate = (voxels.take(slice(None))[0] for voxels in _parameters(prior, data))
    return Gamma._computed(
        shape=data.shaped(shape + _totals(data, exposures)),
        rate=(data.shaped(rate) if np.ndim(prior.rate) else prior.rate) + exposures.sum(),
    )


@warns_of_other_orders
def lme(Y: ArrayLike, prior: Gamma, *, exposure: DesignsLike | None = None) -> Array:
    """Log model evidence under a proper gamma prior.

    Parameters
    ----------
    Y, prior, exposure
        As for `posterior`; a list of exposures puts a model axis first.

    See Also
    --------
    cv_lme, posterior, fastbms.Gamma

    References
    ----------
    Soch, *cvLME: a multi-language library to perform cross-validated Bayesian model selection*, eq.
    4.17.

    Examples
    --------
    >>> import fastbms as fb
    >>> round(float(fb.poisson.lme([0], fb.Gamma(1, 1))), 4)
    -0.6931
    """
    data, prior = read_data(Y, exposure), _checked(prior)
    if any(np.size(value) and not np.any(value) for value in (prior.shape, prior.rate)):
        raise ValueError(IMPROPER.format("its shape or rate is 0, which is improper"))
    exposures, model_axis = _exposures(exposure, data.rows)
    out = _run(data, exposures, one_fold(np.arange(data.rows)), prior, len(exposures))[1]
    warn_count(
        np.isneginf(out).any(axis=0),
        "gave -inf: they have counts where the exposure or their prior's shape is 0",
    )
    return data.shaped(out, *model_axis)


@warns_of_other_orders
def cv_lme(
    Y: ArrayLike,
    *,
    exposure: DesignsLike | None = None,
    folds: FoldsLike = 2,
    prior: Gamma | None = None,
    per_fold: bool = False,
) -> Array:
    """Cross-validated log model evidence of counts, in each voxel.

    Parameters
    ----------
    Y, exposure
        As for `mle`.
    folds, per_fold
        As for `fastbms.glm.cv_lme`.
    prior : Gamma, optional
        The prior before training. Without one, a fold whose training folds have no
        counts gives 0 if it has none either, and otherwise ``-inf``.

    Returns
    -------
    ndarray, shape ([models,] [folds,] v)

    See Also
    --------
    lme, fastbms.group.rfx, fastbms.kernels.poisson_cv_lme

    References
    ----------
    Soch, *cvLME: a multi-language library to perform cross-validated Bayesian model selection*,
    section 4.7.

    Examples
    --------
    >>> import fastbms as fb
    >>> fb.poisson.cv_lme([2, 9, 3, 11], exposure=[None, [1, 4, 1, 4]]).round(1)
    array([-12.9,  -8. ])
    """
    data = read_data(Y, exposure)
    (exposures, model_axis), parts = _exposures(exposure, data.rows), split(folds, data.rows)
    results = len(exposures) * (len(parts.rows) if per_fold else 1)
    out = _run(data, exposures, parts, _checked(prior), results)[1]
    if count := np.count_nonzero(np.isneginf(out).any(axis=0)):
        warn(
            f"{count} of {data.count} voxels gave -inf: they have counts in one fold only, "
            "which a proper prior= remedies, or counts at zero exposure"
        )
    return data.shaped(out, *model_axis, *([len(parts.rows)] if per_fold else []))
