"""Poisson counts with exposures: Soch's cvLME manual, section 4."""

from types import SimpleNamespace
from typing import Any

import numpy as np
from scipy import special

from ._shared import Array, along_first, each_of, floats, fold_rows


def _exposure(exposure: Any, Y: Array) -> Array:
    return along_first(np.ones(len(Y)) if exposure is None else exposure, Y)


def _is_list(exposure: Any) -> bool:
    if isinstance(exposure, dict):
        return True
    return isinstance(exposure, list | tuple) and not np.isscalar(exposure[0])


def mle(Y: Any, *, exposure: Any = None) -> Array:
    """The rate of greatest likelihood (eq. 4.4)."""
    if _is_list(exposure):
        return np.array([mle(Y, exposure=one) for one in each_of(exposure)])
    after = posterior(Y, exposure=exposure)
    return after.shape / after.rate


def posterior(Y: Any, prior: Any = None, *, exposure: Any = None) -> SimpleNamespace:
    """The gamma posterior of the rate (eq. 4.11)."""
    Y = np.asarray(Y)
    shape, rate = (0.0, 0.0) if prior is None else (prior.shape, prior.rate)
    total = Y.sum(axis=0, dtype=float)
    return SimpleNamespace(shape=shape + total, rate=rate + _exposure(exposure, Y).sum())


def lme(Y: Any, prior: Any, *, exposure: Any = None) -> Array:
    """Eq. 4.17, and its limit for a prior without counts."""
    if _is_list(exposure):
        return np.array([lme(Y, prior, exposure=one) for one in each_of(exposure)])
    Y = floats(Y)
    after, data_terms = posterior(Y, prior, exposure=exposure), -special.gammaln(Y + 1).sum(axis=0)
    if exposure is not None:
        data_terms += special.xlogy(Y, _exposure(exposure, Y)).sum(axis=0)
    with np.errstate(invalid="ignore"):
        evidence = (
            data_terms
            + special.gammaln(after.shape)
            - special.gammaln(prior.shape)
            + special.xlogy(prior.shape, prior.rate)
            - special.xlogy(after.shape, after.rate)
        )
    return np.where(after.shape == 0, 0.0, evidence)[()]


def cv_lme(
    Y: Any, *, exposure: Any = None, folds: Any = 2, prior: Any = None, per_fold: bool = False
) -> Array:
    """The sum over folds of the held-out log evidence (section 4.7)."""
    if _is_list(exposure):
        options = {"folds": folds, "prior": prior, "per_fold": per_fold}
        return np.array([cv_lme(Y, exposure=one, **options) for one in each_of(exposure)])
    Y = np.asarray(Y)
    parts = [
        (Y[rows], None if exposure is None else floats(exposure)[rows])
        for rows in fold_rows(folds, len(Y))
    ]
    terms = []
    for test in parts:
        trained = prior
        for counts, exposed in (part for part in parts if part is not test):
            trained = posterior(counts, trained, exposure=exposed)
        terms.append(lme(test[0], trained, exposure=test[1]))
    return np.array(terms) if per_fold else np.sum(terms, axis=0)
