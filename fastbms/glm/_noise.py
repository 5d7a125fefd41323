"""Estimate the noise's autocorrelation."""

from __future__ import annotations

import numpy as np
from numpy.typing import ArrayLike

from .._arrays.checks import Array
from .._arrays.folds import FoldsLike, split
from .._arrays.labels import warns_of_other_orders
from .._arrays.launch import DEGENERATE, warn_nan
from .._arrays.process import isolated
from .._arrays.voxels import Voxels
from .._linear.covariance import AR1, ARMA11
from .._linear.designs import DesignsLike, model_space, read_data, read_design, read_designs
from .._linear.noise import (
    AR1Estimator,
    ARMAEstimator,
    Residuals,
    foldwise_residuals,
    neutral_residuals,
)


def _with_constant(nuisance: ArrayLike | None, n: int) -> Array:
    if nuisance is None:
        return np.ones((n, 1))
    return np.hstack([np.ones((n, 1)), read_design(nuisance, "nuisance", n).matrix])


def _report_nan(estimates: Array, data: Voxels, residuals: Residuals) -> None:
    """Warn about voxels without an estimate, or raise if ``Y`` is a single series."""
    if not data.shape and np.isnan(estimates).any():
        raise ValueError("Y has missing values, or does not vary beyond the designs")
    warn_nan(estimates, [data], DEGENERATE, residuals.plan.rows)


@isolated
@warns_of_other_orders
def estimate_ar1(
    Y: ArrayLike,
    X: DesignsLike,
    *,
    folds: FoldsLike = 2,
    nuisance: ArrayLike | None = None,
    pooled: bool = False,
) -> AR1:
    r"""Estimate the AR(1) coefficient of the noise, for the ``cov`` of `cv_lme`.

    Each fold is fitted by all designs together, with its own mean and nuisance, so that no
    model is favoured. The estimate is the :math:`\rho` under which the residuals :math:`r`
    are expected to have the observed :math:`\sum r_t r_{t-1} / \sum r_t^2`. That undoes
    the bias of fitting (Worsley et al., 2002).

    Parameters
    ----------
    Y, X, folds, nuisance
        As for `cv_lme`. If all designs together would leave under half the degrees of
        freedom, the widest is used alone.
    pooled : bool
        Give one coefficient, from the voxels' mean autocorrelation.

    Returns
    -------
    AR1
        Between -0.95 and 0.95. Unless pooled, ``rho`` has the shape of ``Y[0]``, is a multiple
        of 0.025, and is NaN where a voxel has missing data or is fitted exactly.

    See Also
    --------
    estimate_arma11, fastbms.AR1, cv_lme

    References
    ----------
    Worsley et al. (2002), NeuroImage 15, 1-15.

    Examples
    --------
    >>> import numpy as np, fastbms as fb
    >>> from scipy.signal import lfilter
    >>> white = np.random.default_rng(0).normal(size=(4000, 2))
    >>> Y = np.column_stack([white[:, 0], lfilter([1], [1, -0.5], white[:, 1])])
    >>> abs(fb.glm.estimate_ar1(Y, np.ones(4000)).rho).round(1)
    array([0. , 0.5])
    """
    data = read_data(Y, X)
    models, _ = read_designs(X, data.rows)
    shared = _with_constant(nuisance, data.rows)
    union = model_space(models).union
    residuals = foldwise_residuals(union, models, split(folds, data.rows), shared)
    estimator = AR1Estimator(residuals, "give one as cov=AR1(rho)")
    if pooled:
        return AR1(estimator.pooled(data))
    rho = estimator.each_voxel(data)
    _report_nan(rho, data, residuals)
    return AR1(data.shaped(rho))


@isolated
@warns_of_other_orders
def estimate_arma11(
    Y: ArrayLike,
    X: DesignsLike,
    *,
    folds: FoldsLike = 2,
    nuisance: ArrayLike | None = None,
    pooled: bool = False,
) -> ARMA11:
    """Estimate ARMA(1,1) noise, for the ``cov`` of `cv_lme`. For fMRI, prefer it to AR(1).

    All designs are fitted together, beside each fold's mean and nuisance, so that no model is
    favoured. The estimate is the point of a grid under which the residuals' expected
    autocorrelations at lags 1 to 4 are nearest to those observed.

    Parameters
    ----------
    Y, X, folds, nuisance
        As for `cv_lme`. The designs get their own weights in each fold if that takes at most a
        fortieth of the degrees of freedom, and otherwise one weight for all folds.
    pooled : bool
        Give one pair, from the voxels' mean autocorrelations and a finer grid.

    Returns
    -------
    ARMA11
        With ``phi`` up to 0.93, or for a pooled AR(1) process 0.95. Unless pooled, ``rho`` and
        ``phi`` have the shape of ``Y[0]``, and are NaN where a voxel has missing data or is
        fitted exactly. Where ``rho`` is near 0, ``phi`` says little.

    See Also
    --------
    estimate_ar1, fastbms.ARMA11, cv_lme

    Examples
    --------
    >>> import numpy as np, fastbms as fb
    >>> from scipy.signal import lfilter
    >>> rng = np.random.default_rng(0)
    >>> slow = lfilter([0.527], [1, -0.85], rng.normal(size=(1000, 500)), axis=0)
    >>> Y = slow + rng.normal(size=slow.shape)
    >>> noise = fb.glm.estimate_arma11(Y, np.ones(1000))
    >>> float(np.median(noise.rho)), float(np.median(noise.phi))
    (0.45, 0.85)
    """
    data = read_data(Y, X)
    models, _ = read_designs(X, data.rows)
    shared = _with_constant(nuisance, data.rows)
    residuals = neutral_residuals(model_space(models).union, split(folds, data.rows), shared)
    estimator = ARMAEstimator(residuals, "give them as cov=ARMA11(rho, phi)")
    if pooled:
        return estimator.pooled(data)
    estimates = estimator.each_voxel(data)
    _report_nan(estimates, data, residuals)
    return ARMA11(*data.shaped(estimates, 2))
