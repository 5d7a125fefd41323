"""The multivariate general linear model: Soch's cvLME manual, section 3."""

from types import SimpleNamespace
from typing import Any

import numpy as np
from scipy import special

from ._shared import (
    Array,
    WhitenedData,
    columns,
    each_of,
    floats,
    is_list_of_designs,
    least_squares,
    log_det,
    train_and_test,
    update,
    white_folds,
    whiten_all,
)
from .glm import in_training_basis


def mle(Y: Any, X: Any, *, cov: Any = None) -> SimpleNamespace:
    """The weights and the covariance of greatest likelihood (eqs. 3.4 and 3.5)."""
    data = whiten_all(Y, X, cov)
    (n, v), (beta, residuals) = data.Y.shape, least_squares(data.Y, data.X)
    sigma2 = residuals.T @ residuals / n
    log_likelihood = (v * data.log_det - n * v * np.log(2 * np.pi * np.e) - n * log_det(sigma2)) / 2
    return SimpleNamespace(beta=beta, sigma2=sigma2, log_likelihood=log_likelihood)


def _update(data: WhitenedData, prior: Any) -> SimpleNamespace:
    p = data.X.shape[1]
    if prior is None:
        prior = SimpleNamespace(mean=np.zeros(p), precision=np.zeros((p, p)), inv_scale=0, df=0)
    mean, precision, residuals = update(data, columns(prior.mean), floats(prior.precision))
    inv_scale = prior.inv_scale + residuals.T @ residuals
    return SimpleNamespace(
        mean=mean, precision=precision, inv_scale=inv_scale, df=prior.df + len(data.Y)
    )


def _evidence(data: WhitenedData, prior: Any) -> float:
    """The log evidence of whitened data (eq. 3.23)."""
    (n, v), after = data.Y.shape, _update(data, prior)
    return (
        v / 2 * (data.log_det - n * np.log(2 * np.pi))
        + v / 2 * (log_det(floats(prior.precision)) - log_det(after.precision))
        + prior.df / 2 * log_det(floats(prior.inv_scale) / 2)
        - after.df / 2 * log_det(after.inv_scale / 2)
        + special.multigammaln(after.df / 2, v)
        - special.multigammaln(prior.df / 2, v)
    )


def posterior(Y: Any, X: Any, prior: Any = None, *, cov: Any = None) -> SimpleNamespace:
    """The normal-Wishart posterior (eqs. 3.14 and 3.15)."""
    return _update(whiten_all(Y, X, cov), prior)


def lme(Y: Any, X: Any, prior: Any, *, cov: Any = None) -> float:
    """The log evidence under a proper prior (eq. 3.23)."""
    return _evidence(whiten_all(Y, X, cov), prior)


def cv_lme(
    Y: Any,
    X: Any,
    *,
    folds: Any = 2,
    cov: Any = None,
    nuisance: Any = None,
    regions: Any = None,
    per_fold: bool = False,
) -> Array:
    """The sum over folds of the held-out log evidence (section 3.7)."""
    if is_list_of_designs(X):
        options = {"folds": folds, "cov": cov, "nuisance": nuisance, "regions": regions}
        return np.array([cv_lme(Y, design, per_fold=per_fold, **options) for design in each_of(X)])
    terms: list[list[float]] = []
    for train, test in train_and_test(white_folds(Y, X, folds, cov, nuisance)):
        train, test, _ = in_training_basis(train, test, "raise")
        terms.append([])
        for region in [slice(None)] if regions is None else regions:
            prior = _update(train._replace(Y=train.Y[:, region]), None)
            terms[-1].append(_evidence(test._replace(Y=test.Y[:, region]), prior))
    result = np.array(terms)[:, 0] if regions is None else np.array(terms)
    return result if per_fold else result.sum(axis=0)
