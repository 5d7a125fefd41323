"""Evidence under a flat prior, and information criteria (Johnston, Mareels and Egan)."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from .._arrays.checks import Array, finite_floats
from .._arrays.display import Result
from .._arrays.labels import warns_of_other_orders
from .._arrays.launch import DEGENERATE, warn_nan
from .._arrays.linalg import log_det_of_root
from .._arrays.voxels import Voxels
from .._linear.designs import Design, DesignsLike, data_for, designs
from .._linear.solver import Solver
from ._classical import log_likelihood


@dataclass(frozen=True, repr=False, eq=False)
class InformationCriteria(Result):
    """The ``eic``, ``aic`` and ``bic``, each ``([models,] v)``; lower is better."""

    eic: Array
    aic: Array
    bic: Array


def _criteria_of(data: Voxels, model: Design, log_prior: float) -> list[Array]:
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
    deviance, half = -2 * log_likelihood(solver, rss, varies), (n - p) / 2
    log_rss = np.log(np.where(np.isnan(deviance), np.nan, rss))
    evidence = special.gammaln(half) - np.log(2) - half * (np.log(np.pi) + log_rss) + log_prior
    return [log_det_of_root(solver.root) - 2 * evidence, deviance + 2 * p, deviance + p * np.log(n)]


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
    data = data_for(Y, X)
    (models, model_axis), priors = designs(X, data.rows), finite_floats(log_prior, "log_prior")
    if priors.shape not in ((), model_axis):
        raise ValueError(
            f"log_prior must be one number, or one for each design; got shape {priors.shape}"
        )
    pairs = zip(models, np.broadcast_to(priors, len(models)), strict=True)
    out = np.stack([_criteria_of(data, *pair) for pair in pairs], axis=1)
    warn_nan(out[0], [data], DEGENERATE)
    return InformationCriteria(*data.shaped(out, 3, *model_axis))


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
