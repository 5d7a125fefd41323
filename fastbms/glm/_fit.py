"""Fit the GLM to all rows at once: classical tests, posteriors, and evidence under given priors.

Maximum likelihood and the normal-gamma posterior follow sections 2.2 to 2.6 of Soch's cvLME manual.
The flat prior's evidence and the information criteria follow Johnston, Mareels and Egan.
"""

from __future__ import annotations

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from .._arrays.checks import Array, finite_floats
from .._arrays.display import Result
from .._arrays.labels import warns_of_other_orders
from .._arrays.launch import DEGENERATE, warn_nan
from .._arrays.linalg import log_det_of_root
from .._arrays.messages import listed
from .._arrays.process import isolated
from .._arrays.voxels import Voxels
from .._linear.covariance import Covariance
from .._linear.designs import Design, DesignsLike, read_data, read_designs, single_design
from .._linear.posterior import Solver, normal_gamma_lme, normal_gamma_posterior
from .._probability.conjugate import NormalGamma, contrast_vector
from .._probability.student import f_p_value


class TTest(NamedTuple):
    """Student's t and its two-sided p-value, in each voxel."""

    t: Array
    p: Array


class FTest(NamedTuple):
    """Fisher's F and its p-value, in each voxel."""

    f: Array
    p: Array


@dataclass(frozen=True, repr=False, eq=False)
class MaximumLikelihood(Result):
    """Least-squares weights and residual variance, with their tests, from `mle`.

    Attributes
    ----------
    beta : ndarray, shape (p, v)
        Of least norm, if columns are redundant.
    sigma2 : ndarray, shape (v,)
        ``RSS / n``. It is 0 for an exact fit, whose likelihood and tests are NaN.
    log_likelihood : ndarray, shape (v,)
    df : int
        The residual degrees of freedom of the tests, ``n - rank``.
    """

    beta: Array
    sigma2: Array
    log_likelihood: Array
    df: int
    _solver: Solver

    def _standardised(self, contrasts: Array, name: str) -> Array:
        """Return independent combinations of the contrasts, in units of their standard errors."""
        if self.df < 1:
            raise ValueError("no test is possible: the design leaves no degrees of freedom")
        effects = np.tensordot(self._solver.standardiser(contrasts, name), self.beta, 1)
        variance = np.where(np.isnan(self.log_likelihood), np.nan, self.sigma2)
        return effects / np.sqrt(variance * self._solver.n / self.df)

    def t_test(self, c: ArrayLike) -> TTest:
        """Test ``c @ beta = 0``, for ``c`` of shape ``(p,)``."""
        weights = contrast_vector(c, len(self.beta))
        size = np.abs(self._standardised(weights[:, None], "c")[0])
        t = np.copysign(size, np.tensordot(weights, self.beta, 1))
        return TTest(t, f_p_value(t * t, 1, self.df))

    def f_test(self, C: ArrayLike) -> FTest:
        """Test ``C.T @ beta = 0``, for ``C`` of shape ``(p, q)``: a contrast per column."""
        contrasts = finite_floats(C, "C")
        p = len(self.beta)
        if contrasts.ndim not in (1, 2) or len(contrasts) != p:
            raise ValueError(
                f"C must have shape ({p}, q), with one contrast in each column (transpose "
                f"it if they are rows); got shape {contrasts.shape}"
            )
        if not contrasts.any():
            raise ValueError("C is all zeros; a contrast needs a weight that is not")
        effects = self._standardised(contrasts.reshape(p, -1), "C")
        f = (effects**2).mean(axis=0)
        return FTest(f, f_p_value(f, len(effects), self.df))


def _log_likelihood(solver: Solver, rss: Array, varies: Array) -> Array:
    """Return eq. 2.4 at its maximum, with NaN for constant data and exact fits."""
    variance = np.where(varies & (rss > 0), rss, np.nan) / solver.n
    return (solver.log_det_precision - solver.n * (np.log(2 * np.pi * variance) + 1)) / 2


@isolated
@warns_of_other_orders
def mle(Y: ArrayLike, X: ArrayLike, *, cov: Covariance = None) -> MaximumLikelihood:
    """Ordinary or generalised least squares in each voxel.

    Parameters
    ----------
    Y : array_like, shape (n, v) or (n,)
    X : array_like, shape (n, p)
    cov : optional
        As for `cv_lme`; here all of it is used.

    Returns
    -------
    MaximumLikelihood

    See Also
    --------
    posterior, fastbms.mglm.mle

    References
    ----------
    Soch, *cvLME: a multi-language library to perform cross-validated Bayesian model selection*,
    eqs. 2.4 to 2.7.

    Examples
    --------
    >>> import fastbms as fb
    >>> fit = fb.glm.mle([1.0, 2.1, 2.9, 4.0], [[1, 0], [1, 1], [1, 2], [1, 3]])
    >>> fit.beta.round(2), round(float(fit.t_test([0, 1]).t), 1)
    (array([1.03, 0.98]), 23.1)
    """
    data = read_data(Y, X)
    solver = Solver(single_design(X, data.rows), cov)
    beta, rss, varies = solver.run(data)
    likelihood = _log_likelihood(solver, rss, varies)
    warn_nan(likelihood, [data], DEGENERATE)
    return MaximumLikelihood(
        beta=data.shaped(beta, len(beta)),
        sigma2=data.shaped(rss / solver.n),
        log_likelihood=data.shaped(likelihood),
        df=solver.n - solver.rank,
        _solver=solver,
    )


@isolated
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
    data = read_data(Y, X)
    return normal_gamma_posterior(data, single_design(X, data.rows), prior, cov)


@isolated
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
    data = read_data(Y, X)
    models, model_axis = read_designs(X, data.rows)
    if isinstance(prior, Mapping):
        if not isinstance(X, Mapping) or prior.keys() != X.keys():
            raise ValueError(f"prior has the names {listed(prior)}, so X must be a dict of those")
        prior = [prior[name] for name in X]
    priors = prior if model_axis and isinstance(prior, list | tuple) else [prior] * len(models)
    if len(priors) != len(models):
        raise ValueError(f"got {len(priors)} priors for {len(models)} designs")
    pairs = zip(models, priors, strict=True)
    out = np.array(
        [normal_gamma_lme(data, model.matrix, model_prior, cov) for model, model_prior in pairs]
    )
    warn_nan(out, [data], "their prior is improper or NaN, or they are too large to square")
    return data.shaped(out, *model_axis)


@isolated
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
    data = read_data(Y, X)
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


@dataclass(frozen=True, repr=False, eq=False)
class InformationCriteria(Result):
    """The ``eic``, ``aic`` and ``bic``, each ``([models,] v)``; lower is better."""

    eic: Array
    aic: Array
    bic: Array


def _criteria_of(data: Voxels, model: Design, log_prior: float) -> list[Array]:
    """Return one model's EIC, AIC and BIC in each voxel."""
    n, p = model.matrix.shape
    if n <= p:
        raise ValueError(f"{model.name} has {p} columns, which need more than {n} observations")
    solver = Solver(model.matrix, None)
    if solver.rank < p:
        raise ValueError(
            f"{model.name} has redundant columns (rank {solver.rank} of {p}), for which a "
            "flat prior gives no finite evidence; drop them"
        )
    _, rss, varies = solver.run(data, coefficients=False)
    deviance = -2 * _log_likelihood(solver, rss, varies)
    half = (n - p) / 2
    log_rss = np.log(np.where(np.isnan(deviance), np.nan, rss))
    evidence = special.gammaln(half) - np.log(2) - half * (np.log(np.pi) + log_rss) + log_prior
    return [log_det_of_root(solver.root) - 2 * evidence, deviance + 2 * p, deviance + p * np.log(n)]


@isolated
@warns_of_other_orders
def information_criteria(
    Y: ArrayLike, X: DesignsLike, *, log_prior: ArrayLike = 0.0
) -> InformationCriteria:
    """The evidence, Akaike and Bayesian information criteria.

    Parameters
    ----------
    Y, X, log_prior
        As for `flat_evidence`, of which the EIC is -2 times.

    Returns
    -------
    InformationCriteria

    See Also
    --------
    flat_evidence, cv_lme

    References
    ----------
    Johnston, Mareels and Egan, *Bayesian model evidence for order selection and correlation
    testing*, eqs. 7 to 9.

    Examples
    --------
    >>> import numpy as np, fastbms as fb
    >>> round(float(fb.glm.information_criteria([1.0, 2.0, 6.0], np.ones(3)).aic), 3)
    15.135
    """
    data = read_data(Y, X)
    models, model_axis = read_designs(X, data.rows)
    priors = finite_floats(log_prior, "log_prior")
    if priors.shape not in ((), model_axis):
        raise ValueError(
            f"log_prior must be one number, or one for each design; got shape {priors.shape}"
        )
    pairs = zip(models, np.broadcast_to(priors, len(models)), strict=True)
    out = np.stack([_criteria_of(data, *pair) for pair in pairs], axis=1)
    warn_nan(out[0], [data], DEGENERATE)
    return InformationCriteria(*data.shaped(out, 3, *model_axis))


@isolated
def flat_evidence(Y: ArrayLike, X: DesignsLike, *, log_prior: ArrayLike = 0.0) -> Array:
    """Log evidence under a flat prior on the coefficients and ``1 / sigma``.

    Parameters
    ----------
    Y : array_like, shape (n, v) or (n,)
    X : array_like, shape (n, p), or a list or dict of them
        Of full rank. The result depends on the columns' units.
    log_prior : float, or one for each design
        ``ln f(p)``, the log of the flat prior's density.

    Returns
    -------
    ndarray, shape ([models,] v)

    See Also
    --------
    information_criteria, lme, cv_lme

    References
    ----------
    Johnston, Mareels and Egan, *Bayesian model evidence for order selection and correlation
    testing*, eq. 3.

    Examples
    --------
    >>> import numpy as np, fastbms as fb
    >>> round(float(fb.glm.flat_evidence([1.0, 2.0, 6.0], np.ones(3))), 3)
    -5.026
    """
    return information_criteria(Y, X, log_prior=log_prior).eic / -2
