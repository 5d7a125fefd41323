"""Update a normal-gamma prior on some rows (Soch, cvLME manual, 2.3 to 2.6)."""

from typing import Any

import numpy as np
from scipy import special

from .._arrays.checks import Array
from .._arrays.launch import warn_nan
from .._arrays.linalg import log_det_of_root
from .._arrays.voxels import Voxels, per_voxel
from .._probability.conjugate import IMPROPER, NormalGamma
from .solver import Solver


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
    data: Voxels, solver: Solver, prior: NormalGamma, *, coefficients: bool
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
    mean, rate, added = _update(data, solver, prior, coefficients=True)
    warn_nan(rate + added, [data], "too large to square, or NaN in the prior", rows)
    return NormalGamma._computed(
        mean=data.shaped(mean, len(mean)),
        precision=solver.root.T @ solver.root,
        shape=prior.shape + solver.n / 2,
        rate=data.shaped(rate + added),
        _root=solver.root,
    )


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
    _, rate, added = _update(data, solver, prior, coefficients=False)
    with np.errstate(invalid="ignore"):
        noise = gamma_terms(prior.shape, rate, solver.n / 2, added)
    return gaussian_terms(solver.n, solver.log_det_precision, prior._root, solver.root) + noise
