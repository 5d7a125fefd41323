"""Estimate the noise's autocorrelation."""

import numpy as np
from numpy.typing import ArrayLike

from .._arrays.folds import FoldsLike, split
from .._arrays.labelled import warns_of_other_orders
from .._arrays.report import DEGENERATE, warn_nan
from .._arrays.voxels import Voxels
from .._linear.ar1 import AR1
from .._linear.designs import DesignsLike, design, designs
from .._linear.model_space import model_space
from .._linear.noise import NoiseEstimator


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

    Examples
    --------
    >>> import numpy as np, fastbms as fb
    >>> from scipy.signal import lfilter
    >>> white = np.random.default_rng(0).normal(size=(4000, 2))
    >>> Y = np.column_stack([white[:, 0], lfilter([1], [1, -0.5], white[:, 1])])
    >>> abs(fb.glm.estimate_ar1(Y, np.ones(4000)).rho).round(1)
    array([0. , 0.5])
    """
    data = Voxels(Y, "Y")
    models, shared = designs(X, data.rows)[0], np.ones((data.rows, 1))
    if nuisance is not None:
        shared = np.hstack([shared, design(nuisance, "nuisance", data.rows).matrix])
    widest = max((model.matrix for model in models), key=lambda matrix: matrix.shape[1])
    candidates, remedy = [model_space(models).union, widest], "give one as cov=AR1(rho)"
    estimator = NoiseEstimator(candidates, split(folds, data.rows), shared, remedy)
    if pooled:
        return AR1(estimator.pooled(data))
    rho = estimator.each_voxel(data)
    if not data.shape and np.isnan(rho[0]):
        raise ValueError("Y has missing values, or does not vary beyond the designs")
    warn_nan(rho, [data], DEGENERATE, estimator.plan.rows)
    return AR1(data.shaped(rho))
