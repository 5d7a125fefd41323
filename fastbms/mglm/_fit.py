"""One multivariate fit: estimates, posterior and evidence (Soch, cvLME manual, 3.2 to 3.6)."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from .._checks import Array
from .._designs import single_design
from .._distributions import NormalWishart
from .._linalg import log_det_of_root, qr_triangle
from .._report import Result, finite_among, warn
from .._voxels import Voxels
from .._whitening import log_det_precision
from ..glm._bayes import IMPROPER, gaussian_terms
from ..glm._solver import Solver
from ..kernels.glm.projection import EXACT_FIT, SMALLEST_RSS
from ..kernels.mglm.residuals import residual_root
from ..kernels.special import multigammaln
from ._table import signals_of, tabulate


@dataclass(frozen=True, repr=False, eq=False)
class MaximumLikelihood(Result):
    """``beta`` is ``(p, v)``, and ``sigma2`` the ``(v, v)`` covariance of the signals."""

    beta: Array
    sigma2: Array
    log_likelihood: float


class _Update(NamedTuple):
    solver: Solver
    mean: Array
    scale_root: Array
    regular: bool  # whether no signal's residuals are rounding error, given the others


def _update(
    data: Voxels, X: Array, prior: NormalWishart | None, cov: Any, rows: Array | None
) -> _Update:
    p, v = X.shape[1], data.count
    if prior is not None and not isinstance(prior, NormalWishart):
        raise TypeError(f"prior must be a fastbms.NormalWishart; got {type(prior).__name__}")
    if prior is not None and prior.mean.shape != (p, v):
        raise ValueError(
            f"the prior's mean must have shape (p, v) = {p, v}; got {prior.mean.shape}"
        )
    solver = Solver(X, cov, None if prior is None else prior._root, rows)
    table, outside = tabulate(data, solver.plan, np.arange(v)), np.empty((v, v))
    signals, projected = [voxels.source(0, v)[0] for voxels in (table.data, table.states)]
    usable = residual_root(signals, projected, solver.plan, table.columns, outside)
    states = table.states.data
    given = [states[:-3], states[-2:-1]] + ([prior.mean] if prior and solver.has_prior else [])
    with np.errstate(invalid="ignore", over="ignore"):
        found = solver.solution @ np.vstack(given) + 0 * states[-3]
        floor = EXACT_FIT * states[-3] + solver.plan.rounding[0] * states[-2] ** 2 + SMALLEST_RSS
    parts = [outside, found[p:]] + ([] if prior is None else [prior._scale_root])
    root = qr_triangle(np.vstack(parts))
    if not np.isfinite(root).all():
        root[:] = np.nan
    return _Update(solver, found[:p], root, usable and bool((root.diagonal() ** 2 > floor).all()))


def _warn_if_finite(data: Voxels, message: str, rows: Array | None = None) -> None:
    if finite_among(np.ones(data.count, bool), [data], rows).all():
        warn(message)


def mle(Y: Any, X: Any, *, cov: Any = None) -> MaximumLikelihood:
    """Maximum likelihood estimates (eqs. 3.4 and 3.5).

    Parameters
    ----------
    Y : array_like, shape (n, v)
    X : array_like, shape (n, p)
    cov : optional
        The covariance across observations, as for `fastbms.glm.mle`.

    Examples
    --------
    >>> import numpy as np, fastbms as fb
    >>> fb.mglm.mle([[0, 1], [2, 1], [4, 4]], np.ones(3)).sigma2.round(2)
    array([[2.67, 2.  ],
           [2.  , 2.  ]])
    """
    data = signals_of(Y)
    solver, beta, root, regular = _update(data, single_design(X, data.rows), None, cov, None)
    n, v, log_likelihood = data.rows, data.count, np.nan
    if regular and v <= n - solver.rank:
        per_signal = solver.log_det_precision - n * np.log(2 * np.pi * np.e / n)
        log_likelihood = (v * per_signal - n * log_det_of_root(root)) / 2
    else:
        _warn_if_finite(data, "log_likelihood is NaN: the signals' covariance is singular")
    return MaximumLikelihood(beta, root.T @ root / n, log_likelihood)


def posterior_of_rows(
    data: Voxels, X: Array, prior: NormalWishart | None, cov: Any, rows: Array | None
) -> NormalWishart:
    solver, mean, root, regular = _update(data, X, prior, cov, rows)
    if np.isnan(root).any():
        _warn_if_finite(data, "the posterior is NaN: Y is too large, or the prior NaN", rows)
    inv_scale, proper_before = root.T @ root, prior is not None and is_definite(prior)
    # A factor that is not square marks a singular inv_scale.
    if not (regular or proper_before or np.isnan(root).any()):
        root = np.vstack([root, np.zeros(data.count)])
    return NormalWishart._computed(
        mean=mean,
        precision=solver.root.T @ solver.root,
        inv_scale=inv_scale,
        df=(0.0 if prior is None else prior.df) + solver.n,
        _root=solver.root,
        _scale_root=root,
    )


def posterior(
    Y: Any, X: Any, prior: NormalWishart | None = None, *, cov: Any = None
) -> NormalWishart:
    """Update a normal-Wishart prior (eqs. 3.14 and 3.15).

    Parameters
    ----------
    Y, X, cov
        As for `mle`.
    prior : NormalWishart, optional
        By default the non-informative prior of eq. 3.24.

    Examples
    --------
    >>> import numpy as np, fastbms as fb
    >>> fb.mglm.posterior([[0, 1], [2, 1], [4, 4]], np.ones(3)).mean.round(6)
    array([[2., 2.]])
    """
    data = signals_of(Y)
    return posterior_of_rows(data, single_design(X, data.rows), prior, cov, None)


def is_definite(distribution: NormalWishart) -> bool:
    return len(distribution._scale_root) == len(distribution.inv_scale)


def evidence(n: int, log_det: float, before: NormalWishart, after: NormalWishart) -> float:
    """Eq. 3.23."""
    v = len(before.inv_scale)
    if len(before._root) < len(before.precision) or len(after._root) < len(before.precision):
        raise ValueError(IMPROPER.format("its precision is singular"))
    if not is_definite(before):
        raise ValueError(IMPROPER.format("its inv_scale is singular"))
    if before.df <= v - 1:
        raise ValueError(IMPROPER.format(f"its df must exceed v - 1 = {v - 1}"))
    total = v * gaussian_terms(n, log_det, before._root, after._root)
    for sign, side in (-1, before), (1, after):
        volume = log_det_of_root(side._scale_root) - v * np.log(2)
        total += sign * (multigammaln(side.df / 2, v) - side.df / 2 * volume)
    return total


def lme(Y: Any, X: Any, prior: NormalWishart, *, cov: Any = None) -> float:
    """Log model evidence under a proper normal-Wishart prior (eq. 3.23).

    Examples
    --------
    >>> import numpy as np, fastbms as fb
    >>> prior = fb.NormalWishart(np.zeros((1, 2)), precision=1, inv_scale=1, df=3)
    >>> round(float(fb.mglm.lme([[0, 1], [2, 1], [4, 4]], np.ones(3), prior)), 2)
    -14.71
    """
    data = signals_of(Y)
    matrix = single_design(X, data.rows)
    if prior is None:
        raise ValueError(IMPROPER.format("got None, which is improper"))
    after = posterior_of_rows(data, matrix, prior, cov, None)
    return evidence(data.rows, log_det_precision(cov, data.rows), prior, after)
