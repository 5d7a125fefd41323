"""One multivariate fit: estimates, posterior and evidence (Soch, cvLME manual, 3.2 to 3.6)."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from .._arrays.checks import Array
from .._arrays.display import Result
from .._arrays.labels import warns_of_other_orders
from .._arrays.linalg import log_det_of_root
from .._linear.designs import single_design
from .._linear.normal_wishart import evidence, posterior_of_rows, update, warn_if_finite
from .._linear.signals import signals_of
from .._linear.whitening import Covariance, log_det_precision
from .._probability.conjugate import IMPROPER, NormalWishart


@dataclass(frozen=True, repr=False, eq=False)
class MaximumLikelihood(Result):
    """The result of `mle`: ``beta``, ``(p, v)``, and the signals' covariance ``sigma2``."""

    beta: Array
    sigma2: Array
    log_likelihood: float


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
    data = signals_of(Y, X)
    solver, beta, root, regular = update(data, single_design(X, data.rows), None, cov, None)
    n, v, log_likelihood = data.rows, data.count, np.nan
    if regular and v <= n - solver.rank:
        per_signal = solver.log_det_precision - n * np.log(2 * np.pi * np.e / n)
        log_likelihood = (v * per_signal - n * log_det_of_root(root)) / 2
    else:
        warn_if_finite(data, "log_likelihood is NaN: the signals' covariance is singular")
    return MaximumLikelihood(beta, root.T @ root / n, log_likelihood)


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
    data = signals_of(Y, X)
    return posterior_of_rows(data, single_design(X, data.rows), prior, cov, None)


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
    data = signals_of(Y, X)
    matrix = single_design(X, data.rows)
    if prior is None:
        raise ValueError(IMPROPER.format("got None, which is improper"))
    after = posterior_of_rows(data, matrix, prior, cov, None)
    return evidence(data.rows, log_det_precision(cov, data.rows), prior, after)
