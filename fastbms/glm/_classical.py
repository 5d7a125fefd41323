"""Maximum likelihood, and classical t and F tests (Soch, cvLME manual, 2.2)."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from .._arrays.checks import Array, finite_floats
from .._arrays.display import Result
from .._arrays.labels import warns_of_other_orders
from .._arrays.launch import DEGENERATE, warn_nan
from .._linear.designs import data_for, single_design
from .._linear.solver import Solver
from .._linear.whitening import Covariance
from .._probability.conjugate import contrast_vector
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
        contrasts, p = finite_floats(C, "C"), len(self.beta)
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


def log_likelihood(solver: Solver, rss: Array, varies: Array) -> Array:
    """Eq. 2.4 at its maximum; NaN for constant data and exact fits."""
    variance = np.where(varies & (rss > 0), rss, np.nan) / solver.n
    return (solver.log_det_precision - solver.n * (np.log(2 * np.pi * variance) + 1)) / 2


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
    data = data_for(Y, X)
    solver = Solver(single_design(X, data.rows), cov)
    beta, rss, varies = solver.run(data)
    likelihood = log_likelihood(solver, rss, varies)
    warn_nan(likelihood, [data], DEGENERATE)
    return MaximumLikelihood(
        beta=data.shaped(beta, len(beta)),
        sigma2=data.shaped(rss / solver.n),
        log_likelihood=data.shaped(likelihood),
        df=solver.n - solver.rank,
        _solver=solver,
    )
