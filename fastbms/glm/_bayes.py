"""The normal-gamma posterior and its evidence (Soch, cvLME manual, 2.3 to 2.6)."""

from typing import Any

import numpy as np
from scipy import special

from .._checks import Array
from .._designs import designs, single_design
from .._distributions import NormalGamma
from .._linalg import log_det_of_root
from .._report import DEGENERATE, warn_nan
from .._voxels import Voxels, per_voxel
from ._solver import Solver

IMPROPER = (
    "lme needs a proper prior, but {}. Without prior knowledge, use cv_lme, which takes "
    "its prior from the other folds"
)


def _checked(prior: Any, p: int) -> NormalGamma:
    if prior is None:
        return NormalGamma(np.zeros(p), np.zeros((p, p)), 0.0, np.zeros(()))
    if not isinstance(prior, NormalGamma):
        raise TypeError(f"prior must be a fastbms.NormalGamma; got {type(prior).__name__}")
    if len(prior.precision) != p:
        raise ValueError(
            f"the prior has {len(prior.precision)} coefficients, but X has {p} columns"
        )
    return prior


def _update(
    data: Voxels, solver: Solver, prior: NormalGamma, coefficients: bool
) -> tuple[Array, Array, Array]:
    """The posterior mean, the prior's rate, and what the data add to that rate."""
    p = len(prior.precision)
    mean = per_voxel(prior.mean, "the prior's mean", (p,), data) if p else None
    rate = per_voxel(np.asarray(prior.rate), "the prior's rate", (), data).take(slice(None))[0]
    found, rss, _ = solver.run(data, mean, coefficients=coefficients)
    return found, rate, rss / 2


def posterior_of_rows(
    data: Voxels, X: Array, prior: Any, cov: Any, rows: Array | None
) -> NormalGamma:
    prior = _checked(prior, X.shape[1])
    solver = Solver(X, cov, prior._root, rows)
    mean, rate, added = _update(data, solver, prior, True)
    warn_nan(rate + added, [data], "too large to square, or NaN in the prior", rows)
    return NormalGamma._computed(
        mean=data.shaped(mean, len(mean)),
        precision=solver.root.T @ solver.root,
        shape=prior.shape + solver.n / 2,
        rate=data.shaped(rate + added),
        _root=solver.root,
    )


def posterior(Y: Any, X: Any, prior: NormalGamma | None = None, *, cov: Any = None) -> NormalGamma:
    """Update a normal-gamma prior in each voxel (eqs. 2.15 and 2.16).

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

    Examples
    --------
    >>> import numpy as np, fastbms as fb
    >>> fb.glm.posterior([1.0, 2.0, 6.0], np.ones(3), fb.NormalGamma(0, 1, 1, 1)).mean
    array([2.25])
    """
    data = Voxels(Y, "Y")
    return posterior_of_rows(data, single_design(X, data.rows), prior, cov, None)


def gaussian_terms(n: int, log_det_precision: float, before: Array, after: Array) -> float:
    """The first four terms of eq. 2.24, from the roots of both precisions."""
    volumes = log_det_of_root(before) - log_det_of_root(after)
    return (log_det_precision - n * np.log(2 * np.pi) + volumes) / 2


def gamma_terms(shape: float, rate: Array, added_shape: float, added_rate: Array) -> Array:
    """The last four terms of eq. 2.24, arranged not to cancel under a sharp prior."""
    rate = np.where(rate > 0, rate, np.nan)
    rising = special.gammaln(added_shape) - special.betaln(shape, added_shape)
    growth = np.logaddexp(0, np.log(added_rate + np.finfo(float).tiny) - np.log(rate))
    return rising - shape * growth - added_shape * np.log(rate + added_rate)


def require_proper(prior: NormalGamma) -> None:
    if len(prior._root) < len(prior.precision):
        raise ValueError(IMPROPER.format("its precision is singular"))
    if prior.shape == 0 or (np.size(prior.rate) and not np.any(prior.rate)):
        raise ValueError(IMPROPER.format("its shape or rate is 0"))


def lme_of_rows(data: Voxels, X: Array, prior: Any, cov: Any, rows: Array | None) -> Array:
    if prior is None:
        raise ValueError(IMPROPER.format("got None, which is improper"))
    require_proper(prior := _checked(prior, X.shape[1]))
    solver = Solver(X, cov, prior._root, rows)
    if solver.rank < X.shape[1]:
        raise ValueError(IMPROPER.format("it is too vague for the redundant columns of X"))
    _, rate, added = _update(data, solver, prior, False)
    with np.errstate(invalid="ignore"):
        noise = gamma_terms(prior.shape, rate, solver.n / 2, added)
    return gaussian_terms(solver.n, solver.log_det_precision, prior._root, solver.root) + noise


def lme(Y: Any, X: Any, prior: Any, *, cov: Any = None) -> Array:
    """Log model evidence under a proper normal-gamma prior (eq. 2.24).

    Parameters
    ----------
    Y, X, prior, cov
        As for `posterior`. A list of designs takes one prior, or a list of as many.

    Returns
    -------
    ndarray, shape ([models,] v)

    Examples
    --------
    >>> import numpy as np, fastbms as fb
    >>> round(float(fb.glm.lme([1.0, 2.0, 6.0], np.ones(3), fb.NormalGamma(0, 1, 1, 1))), 3)
    -9.244
    """
    data = Voxels(Y, "Y")
    models, model_axis = designs(X, data.rows)
    priors = prior if model_axis and isinstance(prior, list | tuple) else [prior] * len(models)
    if len(priors) != len(models):
        raise ValueError(f"got {len(priors)} priors for {len(models)} designs")
    pairs = zip(models, priors, strict=True)
    out = np.array([lme_of_rows(data, model.matrix, own, cov, None) for model, own in pairs])
    warn_nan(out, [data], "their prior is improper or NaN, or they are too large to square")
    return data.shaped(out, *model_axis)


def unit_information_prior(Y: Any, X: Any, *, cov: Any = None) -> NormalGamma:
    """The data-based prior of Penny (2013), eq. 25, under which effect sizes have variance 1.

    Its mean is 0, its shape 2, and its rate twice the unbiased residual variance of
    each voxel. Its precision is ``2 X'PX / n``, which is 2 for a column of ones.

    Examples
    --------
    >>> import numpy as np, fastbms as fb
    >>> prior = fb.glm.unit_information_prior([1.0, 2.0, 6.0], np.ones(3))
    >>> prior.precision.round(6), round(float(prior.rate), 6)
    (array([[2.]]), 14.0)
    """
    data = Voxels(Y, "Y")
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
