"""A drop-in for the module ``cvBMS.py`` of Soch's cvLME toolbox.

It keeps that module's names and conventions, and calls the native functions. Models and
families count from 1, and ``cvLME(S)`` drops the last ``n % S`` rows.

Examples
--------
>>> import numpy as np
>>> from fastbms import cvBMS
>>> Y = np.random.default_rng(0).normal(size=(20, 3))
>>> cvBMS.GLM(Y, np.ones((20, 1))).cvLME(S=2).shape
(3,)
"""

from __future__ import annotations

from collections.abc import Iterator
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from . import glm, mglm, models, poisson
from ._arrays.checks import Array, floats, real_array, whole_number
from ._arrays.folds import split
from ._arrays.launch import DEGENERATE, warn_nan
from ._arrays.linalg import column_norms, independent_columns
from ._arrays.process import isolated_methods
from ._arrays.voxels import Voxels
from ._linear.covariance import Covariance, log_det_precision
from ._linear.designs import single_design
from ._linear.posterior import (
    gaussian_terms,
    normal_gamma_lme,
    normal_gamma_posterior,
    normal_wishart_lme,
    normal_wishart_posterior,
    require_proper,
)
from ._probability.conjugate import Gamma, NormalGamma, NormalWishart

__all__ = ["GLM", "MGLM", "MS", "Poiss"]


def _matrix(value: ArrayLike, name: str) -> Array:
    array = real_array(value, name)
    if array.ndim not in (1, 2):
        raise ValueError(f"{name} must be a matrix; got shape {array.shape}")
    return array if array.ndim == 2 else array[:, None]


def _per_signal(value: ArrayLike, name: str) -> Array:
    """Read a value for each signal, which scripts hold as a row, a column or a number."""
    return np.squeeze(floats(value, name))


def _equal_folds(n: int, S: int) -> Array:
    """Label ``S`` folds of equal size, and give -1 to the rows that are left over."""
    if whole_number(S, "S", 2) > n:
        raise ValueError(f"S={S} exceeds the {n} rows of the data")
    labels = np.arange(n) // (n // S)
    return np.where(labels < S, labels, -1)


def _log_gamma_normaliser(shape: Array | float, rate: Array | float) -> Array:
    return special.gammaln(shape) - special.xlogy(shape, rate)


@isolated_methods
class MS:
    """A model space: ``LME`` holds ``M`` models by ``N`` instances.

    See Also
    --------
    fastbms.models.posterior_probabilities, fastbms.models.log_bayes_factor
    fastbms.models.log_family_evidence
    """

    def __init__(self, LME: ArrayLike) -> None:
        self.LME = real_array(LME, "LME")
        self.M, self.N = _matrix(LME, "LME").shape

    def _indices(self, *numbers: int) -> list[int]:
        for number in numbers:
            if not 1 <= number <= self.M:
                raise ValueError(f"models count from 1 to {self.M} here; got {number}")
        return [number - 1 for number in numbers]

    def LBF(self, m1: int = 1, m2: int = 2) -> Array:
        """Log Bayes factors of model ``m1`` against ``m2``."""
        return models.log_bayes_factor(self.LME, *self._indices(m1, m2))

    def BF(self, m1: int = 1, m2: int = 2) -> Array:
        """Bayes factors of model ``m1`` against ``m2``."""
        return models.bayes_factor(self.LME, *self._indices(m1, m2))

    def PP(self, prior: ArrayLike | None = None) -> Array:
        """Posterior probabilities, for a prior of shape ``(M,)``, ``(M, 1)`` or ``(M, N)``."""
        if prior is not None and np.size(prior) == self.M:
            prior = np.ravel(prior)
        return models.posterior_probabilities(self.LME, prior=prior)

    def LFE(self, m2f: ArrayLike) -> Array:
        """Log family evidences; ``m2f`` gives each model's family, from 1."""
        families = floats(m2f, "m2f").ravel()
        distinct = np.unique(families)
        if not np.array_equal(distinct, np.arange(len(distinct)) + 1):
            raise ValueError(f"m2f must number the families 1, 2, ... without gaps; got {distinct}")
        return models.log_family_evidence(self.LME, families)


@isolated_methods
class _LinearModel:
    """What `GLM` and `MGLM` share. The large matrices ``V`` and ``P`` are built on first use."""

    def __init__(self, Y: ArrayLike, X: ArrayLike, V: Covariance = None) -> None:
        self.Y = _matrix(Y, "Y")
        self.n, self.v = self.Y.shape
        self.X = single_design(X, self.n)
        self.p = self.X.shape[1]
        self.iid = True
        if V is not None:
            self.V = floats(V.toarray() if hasattr(V, "toarray") else V, "V")
            if self.V.shape != (self.n, self.n):
                raise ValueError(f"V must have shape {self.n, self.n}; got {self.V.shape}")
            self.iid = bool(np.count_nonzero(self.V) == self.n and (self.V.diagonal() == 1).all())

    @cached_property
    def V(self) -> Array:
        return np.eye(self.n)

    @cached_property
    def P(self) -> Array:
        return np.eye(self.n) if self.iid else np.linalg.inv(self.V)

    @property
    def _cov(self) -> Array | None:
        return None if self.iid else self.V

    def OLS(self) -> Array:
        """Ordinary least squares estimates, ``(p, v)``."""
        return glm.posterior(self.Y, self.X).mean

    def WLS(self) -> Array:
        """Weighted least squares estimates, ``(p, v)``."""
        return glm.posterior(self.Y, self.X, cov=self._cov).mean

    def _training_spans_folds(self, labels: Array) -> bool:
        """Whether the original's training covariance has blocks that native folds lack."""
        if self.iid or labels.max() < 2:
            return False
        rows, columns = (labels[index] for index in self.V.nonzero())
        return bool(((rows != columns) & (rows >= 0) & (columns >= 0)).any())

    def _train_and_test(self, labels: Array) -> Iterator[tuple[Array, Array]]:
        for fold, test in enumerate(split(labels, self.n).rows):
            yield np.flatnonzero((labels >= 0) & (labels != fold)), test

    def _independent_columns(self, labels: Array) -> Array:
        glm.plan(self.X, folds=labels)  # raises if a fold cannot be predicted
        used = self.X[labels >= 0]
        return self.X[:, independent_columns(used / column_norms(used))]


@isolated_methods
class GLM(_LinearModel):
    """The univariate general linear model of data ``Y``, design ``X`` and covariance ``V``.

    See Also
    --------
    fastbms.glm.cv_lme
    """

    def MLE(self) -> tuple[Array, Array]:
        """Maximum likelihood estimates ``(B, s2)``."""
        fit = glm.mle(self.Y, self.X, cov=self._cov)
        return fit.beta, fit.sigma2

    def Bayes(
        self, m0: ArrayLike, L0: ArrayLike, a0: ArrayLike, b0: ArrayLike
    ) -> tuple[Array, Array, float, Array]:
        """Posterior parameters ``(mn, Ln, an, bn)``."""
        prior = NormalGamma(m0, L0, np.squeeze(a0), _per_signal(b0, "b0"))
        after = glm.posterior(self.Y, self.X, prior, cov=self._cov)
        return after.mean, after.precision.copy(), after.shape, after.rate

    def LME(
        self,
        L0: ArrayLike,
        a0: ArrayLike,
        b0: ArrayLike,
        Ln: ArrayLike,
        an: ArrayLike,
        bn: ArrayLike,
    ) -> Array:
        """Log model evidence from the prior's and the posterior's parameters."""
        before = NormalGamma(np.zeros(self.p), L0, np.squeeze(a0), _per_signal(b0, "b0"))
        after = NormalGamma(np.zeros(self.p), Ln, np.squeeze(an), np.ravel(bn))
        for side in before, after:
            require_proper(side)
        total = gaussian_terms(
            self.n, log_det_precision(self._cov, self.n), before._root, after._root
        )
        updated = total + _log_gamma_normaliser(after.shape, after.rate)
        return updated - _log_gamma_normaliser(before.shape, before.rate)

    def cvLME(self, S: int = 2) -> Array:
        """Cross-validated log model evidence over ``S`` equal folds, ``(v,)``."""
        labels = _equal_folds(self.n, S)
        if not self._training_spans_folds(labels):
            return glm.cv_lme(self.Y, self.X, folds=labels, cov=self._cov)
        data = Voxels(self.Y, "Y")
        X = self._independent_columns(labels)
        total = np.zeros(self.v)
        for train, test in self._train_and_test(labels):
            trained = normal_gamma_posterior(data, X, None, self.V, train)
            if np.any(trained.rate):
                total += normal_gamma_lme(data, X, trained, self.V, test)
            else:  # all signals are fitted exactly, so the prior is improper
                total += np.nan
        warn_nan(total, [data], DEGENERATE, np.flatnonzero(labels >= 0))
        return total


@isolated_methods
class MGLM(_LinearModel):
    """The multivariate general linear model of ``Y``, ``X`` and ``V``.

    See Also
    --------
    fastbms.mglm.cv_lme
    """

    def MLE(self) -> tuple[Array, Array]:
        """Maximum likelihood estimates ``(B, Sigma)``."""
        fit = mglm.mle(self.Y, self.X, cov=self._cov)
        return fit.beta, fit.sigma2

    def Bayes(
        self, M0: ArrayLike, L0: ArrayLike, O0: ArrayLike, v0: ArrayLike
    ) -> tuple[Array, Array, Array, float]:
        """Posterior parameters ``(Mn, Ln, On, vn)``."""
        prior = NormalWishart(M0, L0, O0, np.squeeze(v0))
        after = mglm.posterior(self.Y, self.X, prior, cov=self._cov)
        return after.mean, after.precision.copy(), after.inv_scale.copy(), after.df

    def LME(
        self,
        L0: ArrayLike,
        O0: ArrayLike,
        v0: ArrayLike,
        Ln: ArrayLike,
        On: ArrayLike,
        vn: ArrayLike,
    ) -> float:
        """Log model evidence from the prior's and the posterior's parameters."""
        mean = np.zeros((self.p, self.v))
        before = NormalWishart(mean, L0, O0, np.squeeze(v0))
        after = NormalWishart(mean, Ln, On, np.squeeze(vn))
        return normal_wishart_lme(self.n, log_det_precision(self._cov, self.n), before, after)

    def cvLME(self, S: int = 2) -> float:
        """Cross-validated log model evidence over ``S`` equal folds."""
        labels = _equal_folds(self.n, S)
        # The native result also checks the limit on the signals, and finds degenerate data.
        native = float(mglm.cv_lme(self.Y, self.X, folds=labels, cov=self._cov))
        if np.isnan(native) or not self._training_spans_folds(labels):
            return native
        data = Voxels(self.Y, "Y")
        X = self._independent_columns(labels)
        total = 0.0
        for train, test in self._train_and_test(labels):
            trained = normal_wishart_posterior(data, X, None, self.V, train)
            after = normal_wishart_posterior(data, X, trained, self.V, test)
            total += normal_wishart_lme(
                len(test), log_det_precision(self.V, self.n, test), trained, after
            )
        return total


@isolated_methods
class Poiss:
    """The Poisson model of counts ``Y`` with exposures ``x``.

    See Also
    --------
    fastbms.poisson.cv_lme
    """

    def __init__(self, Y: ArrayLike, x: ArrayLike | None = None) -> None:
        self.Y = _matrix(Y, "Y")
        self.n, self.v = self.Y.shape
        self.x = np.ones(self.n) if x is None else floats(x, "x")

    def MLE(self) -> Array:
        """Maximum likelihood estimates of the rates, ``(v,)``."""
        return poisson.mle(self.Y, exposure=self.x)

    def Bayes(self, a0: ArrayLike, b0: ArrayLike) -> tuple[Array, Array]:
        """Posterior parameters ``(an, bn)``."""
        prior = Gamma(_per_signal(a0, "a0"), _per_signal(b0, "b0"))
        after = poisson.posterior(self.Y, prior, exposure=self.x)
        return after.shape, after.rate

    def LME(self, a0: ArrayLike, b0: ArrayLike, an: ArrayLike, bn: ArrayLike) -> Array:
        """Log model evidence from the prior's and the posterior's parameters."""
        prior = Gamma(_per_signal(a0, "a0"), _per_signal(b0, "b0"))
        evidence = poisson.lme(self.Y, prior, exposure=self.x)
        given = np.ravel(an), np.ravel(bn)
        # Eq. 4.17 holds for whatever posterior is passed; for the true one this adds 0.
        true = self.Bayes(a0, b0)
        return evidence + (_log_gamma_normaliser(*given) - _log_gamma_normaliser(*true))

    def cvLME(self, S: int = 2) -> Array:
        """Cross-validated log model evidence over ``S`` equal folds, ``(v,)``."""
        return poisson.cv_lme(self.Y, exposure=self.x, folds=_equal_folds(self.n, S))
