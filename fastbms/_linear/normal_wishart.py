"""Update a normal-Wishart prior on some rows (Soch, cvLME manual, 3.2 to 3.6)."""

from typing import Any, NamedTuple

import numpy as np

from .._arrays.checks import Array
from .._arrays.launch import finite_among
from .._arrays.linalg import log_det_of_root, qr_triangle
from .._arrays.messages import warn
from .._arrays.voxels import Voxels
from .._probability.conjugate import IMPROPER, NormalWishart
from ..kernels.glm.projection import EXACT_FIT, SMALLEST_RSS
from ..kernels.mglm.residuals import residual_root
from ..kernels.special import multigammaln
from .normal_gamma import gaussian_terms
from .signals import tabulate
from .solver import Solver


class _Update(NamedTuple):
    solver: Solver
    mean: Array
    scale_root: Array
    regular: bool  # whether no signal's residuals are rounding error, given the others


def update(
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
    signals, projected = [voxels.source(0, v).fields for voxels in (table.data, table.states)]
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


def warn_if_finite(data: Voxels, message: str, rows: Array | None = None) -> None:
    if finite_among(np.ones(data.count, bool), [data], rows).all():
        warn(message)


def posterior_of_rows(
    data: Voxels, X: Array, prior: NormalWishart | None, cov: Any, rows: Array | None
) -> NormalWishart:
    solver, mean, root, regular = update(data, X, prior, cov, rows)
    if np.isnan(root).any():
        warn_if_finite(data, "the posterior is NaN: Y is too large, or the prior NaN", rows)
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
