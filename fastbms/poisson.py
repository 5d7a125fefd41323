"""Poisson counts with exposures, for many voxels at once (Soch, cvLME manual, 4)."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np
from numpy.typing import ArrayLike

from ._arrays.checks import Array, finite_floats, require
from ._arrays.folds import Folds, FoldsLike, one_fold, split
from ._arrays.labels import warns_of_other_orders
from ._arrays.launch import block_size, launch, warn_count
from ._arrays.messages import quoted, warn
from ._arrays.process import isolated
from ._arrays.voxels import Voxels, per_voxel
from ._linear.designs import DesignsLike, by_model, read_data
from ._probability.conjugate import IMPROPER, Gamma
from .kernels._vector.lanes import LANES
from .kernels.poisson import LARGEST_COUNT, LOG_ZERO, PEAK, TOTAL, counts_job

__all__ = ["cv_lme", "lme", "mle", "posterior"]


def _checked_exposure(value: ArrayLike | None, name: str, n: int) -> Array:
    """Check one model's exposure, and return a value for each of the n observations."""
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


def _exposures(exposure: DesignsLike | None, n: int) -> tuple[Array, tuple[int, ...]]:
    """Return the exposures as ``(models, n)``, and the shape of the results' model axis.

    That shape is empty unless the user gave a list or dict of exposures.
    """
    exposure = by_model(exposure)
    if isinstance(exposure, list | tuple) and any(x is None or np.size(x) > 1 for x in exposure):
        exposure = dict(enumerate(exposure))
    if isinstance(exposure, Mapping) and exposure:
        models = [
            _checked_exposure(x, f"exposure {quoted(name)}", n) for name, x in exposure.items()
        ]
        return np.array(models), (len(models),)
    return _checked_exposure(exposure, "exposure", n)[None], ()


def _checked_prior(prior: Gamma | None) -> Gamma:
    """Check the prior. None stands for the non-informative one, whose shape and rate are 0."""
    if prior is None:
        return Gamma(np.zeros(()), np.zeros(()))
    if not isinstance(prior, Gamma):
        raise TypeError(f"prior must be a fastbms.Gamma; got {type(prior).__name__}")
    return prior


def _prior_by_voxel(prior: Gamma, data: Voxels) -> list[Voxels]:
    """Return the prior's shape and rate for each voxel of the data."""
    pairs = ("shape", prior.shape), ("rate", prior.rate)
    return [per_voxel(np.asarray(value), f"the prior's {name}", (), data) for name, value in pairs]


def _require_counts(data: Voxels, rows: Array, peaks: Array) -> None:
    """Raise at the first value that is no count. The kernel marks its voxel by a huge peak."""
    invalid = np.flatnonzero(peaks > LARGEST_COUNT)
    if not len(invalid):
        return
    values = data.take(invalid[:1])[rows, 0]
    first = np.argmax((values < 0) | (np.floor(values) < values) | (values > LARGEST_COUNT))
    raise ValueError(
        f"Y must hold counts: non-negative integers up to 2**53, none fractional; got "
        f"{values[first]} in row {rows[first]} of voxel {invalid[0]}"
    )


def _totals_and_evidence(
    data: Voxels, exposures: Array, folds: Folds, prior: Gamma, results: int
) -> tuple[Array, Array]:
    """Return each voxel's total count, and ``results`` rows of log evidence.

    There may be a row for each model, one for each model and fold, or none.
    """
    rows = np.concatenate(folds.rows)
    bounds = np.cumsum([0, *map(len, folds.rows)])
    ordered = np.ascontiguousarray(exposures[:, rows])
    logs = np.log(ordered, out=np.full(ordered.shape, LOG_ZERO), where=ordered > 0)
    if not (results and logs.any()):  # then the kernel skips them
        logs = logs[:0]
    in_fold = np.add.reduceat(ordered, bounds[:-1], axis=1)
    in_others = np.zeros(in_fold.shape)  # summed from both sides, so that 0 stays exact
    in_others[:, 1:] += np.cumsum(in_fold[:, :-1], axis=1)
    in_others[:, :-1] += np.cumsum(in_fold[:, :0:-1], axis=1)[:, ::-1]
    summary = data.empty(2)
    out = data.empty(results)
    arguments = rows, bounds, ordered, logs, np.stack([in_fold, in_others], axis=-1), summary, out
    cost = len(rows) * (6e-10 + 1e-10 * len(ordered)) + 2e-8 * in_fold.size
    step = block_size(cost, LANES) if data.in_place else LANES
    launch(counts_job, [data, *_prior_by_voxel(prior, data)], *arguments, cost=cost, step=step)
    _require_counts(data, rows, summary[PEAK])
    return summary[TOTAL], out


def _total_counts(data: Voxels, exposures: Array) -> Array:
    totals, _ = _totals_and_evidence(
        data, exposures, one_fold(np.arange(data.rows)), _checked_prior(None), results=0
    )
    return totals


@isolated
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
    rates = _total_counts(data, exposures) / exposures.sum(axis=1, keepdims=True)
    return data.shaped(rates, *model_axis)


@isolated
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
    data = read_data(Y, exposure)
    prior = _checked_prior(prior)
    exposures, model_axis = _exposures(exposure, data.rows)
    if model_axis:
        raise ValueError(f"posterior takes one exposure vector; got a list of {len(exposures)}")
    shape, rate = (voxels.take(slice(None))[0] for voxels in _prior_by_voxel(prior, data))
    return Gamma._computed(
        shape=data.shaped(shape + _total_counts(data, exposures)),
        rate=(data.shaped(rate) if np.ndim(prior.rate) else prior.rate) + exposures.sum(),
    )


@isolated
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
    data = read_data(Y, exposure)
    prior = _checked_prior(prior)
    if any(np.size(value) and not np.any(value) for value in (prior.shape, prior.rate)):
        raise ValueError(IMPROPER.format("its shape or rate is 0, which is improper"))
    exposures, model_axis = _exposures(exposure, data.rows)
    _, out = _totals_and_evidence(
        data, exposures, one_fold(np.arange(data.rows)), prior, len(exposures)
    )
    warn_count(
        np.isneginf(out).any(axis=0),
        "gave -inf: they have counts where the exposure or their prior's shape is 0",
    )
    return data.shaped(out, *model_axis)


@isolated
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
    exposures, model_axis = _exposures(exposure, data.rows)
    parts = split(folds, data.rows)
    fold_axis = (len(parts.rows),) if per_fold else ()
    results = len(exposures) * (len(parts.rows) if per_fold else 1)
    _, out = _totals_and_evidence(data, exposures, parts, _checked_prior(prior), results)
    count = np.count_nonzero(np.isneginf(out).any(axis=0))
    if count:
        warn(
            f"{count} of {data.count} voxels gave -inf: they have counts in one fold only, "
            "which a proper prior= remedies, or counts at zero exposure"
        )
    return data.shaped(out, *model_axis, *fold_axis)
