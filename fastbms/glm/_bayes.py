"""The normal-gamma posterior and its evidence (Soch, cvLME manual, 2.3 to 2.6)."""

from __future__ import annotations

from collections.abc import Hashable, Mapping, Sequence

import numpy as np
from numpy.typing import ArrayLike

from .._arrays.checks import Array
from .._arrays.labels import warns_of_other_orders
from .._arrays.launch import DEGENERATE, warn_nan
from .._arrays.messages import listed
from .._linear.designs import DesignsLike, data_for, designs, single_design
from .._linear.normal_gamma import lme_of_rows, posterior_of_rows
from .._linear.solver import Solver
from .._linear.whitening import Covariance
from .._probability.conjugate import NormalGamma


@warns_of_other_orders
def posterior(
    Y: ArrayLike, X: ArrayLike, prior: NormalGamma | None = None, *, cov: Covariance = None
) -> NormalGamma:
    """Update a normal-gamma prior in each voxel.

    Parameters
    ----------
    Y : array_like, shape (n, v) or (n,)
    X : array_like, shape (n, p)
    prior : NormalGamma, optional
        Its mean and rate may be shared or per voxel. By default it is the
        non-informative prior of eq. 2.25.
    cov : optional
        As for `cv_lme`; here all of it is used.

    Returns
    -------
    NormalGamma
        With mean ``(p, v)`` and rate ``(v,)``. It can be the next prior.

    See Also
    --------
    lme, mle, fastbms.NormalGamma

    References
    ----------
    Soch, *cvLME: a multi-language library to perform cross-validated Bayesian model selection*,
    eqs. 2.15 and 2.16.

    Examples
    --------
    >>> import numpy as np, fastbms as fb
    >>> fb.glm.posterior([1.0, 2.0, 6.0], np.ones(3), fb.NormalGamma(0, 1, 1, 1)).mean
    array([2.25])
    """
    data = data_for(Y, X)
    return posterior_of_rows(data, single_design(X, data.rows), prior, cov, None)


@warns_of_other_orders
def lme(
    Y: ArrayLike,
    X: DesignsLike,
    prior: NormalGamma | Sequence[NormalGamma] | Mapping[Hashable, NormalGamma],
    *,
    cov: Covariance = None,
) -> Array:
    """Log model evidence under a proper normal-gamma prior.

    Parameters
    ----------
    Y, X, prior, cov
        As for `posterior`. Several designs take one prior, or a list or dict with one for each.

    Returns
    -------
    ndarray, shape ([models,] v)

    See Also
    --------
    posterior, cv_lme, fastbms.NormalGamma

    References
    ----------
    Soch, *cvLME: a multi-language library to perform cross-validated Bayesian model selection*, eq.
    2.24.

    Examples
    --------
    >>> import numpy as np, fastbms as fb
    >>> round(float(fb.glm.lme([1.0, 2.0, 6.0], np.ones(3), fb.NormalGamma(0, 1, 1, 1))), 3)
    -9.244
    """
    data = data_for(Y, X)
    models, model_axis = designs(X, data.rows)
    if isinstance(prior, Mapping):
        if not isinstance(X, Mapping) or prior.keys() != X.keys():
            raise ValueError(f"prior has the names {listed(prior)}, so X must be a dict of those")
        prior = [prior[name] for name in X]
    priors = prior if model_axis and isinstance(prior, list | tuple) else [prior] * len(models)
    if len(priors) != len(models):
        raise ValueError(f"got {len(priors)} priors for {len(models)} designs")
    pairs = zip(models, priors, strict=True)
    out = np.array([lme_of_rows(data, model.matrix, belief, cov, None) for model, belief in pairs])
    warn_nan(out, [data], "their prior is improper or NaN, or they are too large to square")
    return data.shaped(out, *model_axis)


@warns_of_other_orders
def unit_information_prior(Y: ArrayLike, X: ArrayLike, *, cov: Covariance = None) -> NormalGamma:
    """The data-based prior of Penny (2013), under which effect sizes have variance 1.

    Its mean is 0, its shape 2, and its rate twice the unbiased residual variance of
    each voxel. Its precision is ``2 X'PX / n``, which is 2 for a column of ones.

    Returns
    -------
    NormalGamma

    See Also
    --------
    lme, fastbms.ttest.one_sample

    References
    ----------
    Penny (2013), *Bayesian general linear models with T-priors*, eq. 25.

    Examples
    --------
    >>> import numpy as np, fastbms as fb
    >>> prior = fb.glm.unit_information_prior([1.0, 2.0, 6.0], np.ones(3))
    >>> prior.precision.round(6), round(float(prior.rate), 6)
    (array([[2.]]), 14.0)
    """
    data = data_for(Y, X)
    solver = Solver(single_design(X, data.rows), cov)
    if solver.n <= solver.rank:
        raise ValueError(f"{solver.n} observations leave no residual variance to estimate")
    _, rss, varies = solver.run(data, coefficients=False)
    rate = np.where(varies & (rss > 0), 2 * rss / (solver.n - solver.rank), np.nan)
    warn_nan(rate, [data], DEGENERATE)
    root = solver.root * np.sqrt(2 / solver.n)
    return NormalGamma._computed(
        mean=np.zeros(root.shape[1]),
        precision=root.T @ root,
        shape=2.0,
        rate=data.shaped(rate),
        _root=root,
    )
