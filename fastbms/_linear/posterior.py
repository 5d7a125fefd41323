"""Fit one design without cross-validation, and update conjugate priors.

`Solver` reduces a regression to one linear map for all voxels. A prior on the weights enters it as
further observations. On that rest the normal-gamma posterior of the GLM, and the normal-Wishart
posterior of the multivariate GLM. Equations are those of Soch's cvLME manual, sections 2.3 to 2.6
and 3.2 to 3.6.

Where a function takes ``rows``, it uses only those rows of the data, the design and ``cov``.
"""

from typing import NamedTuple

import numpy as np
from scipy import special

from .._arrays.checks import Array
from .._arrays.folds import one_fold
from .._arrays.launch import finite_among, launch, warn_nan
from .._arrays.linalg import (
    RANK_TOLERANCE,
    column_norms,
    independent_root,
    log_det_of_root,
    qr,
    qr_triangle,
    triangular_inverse,
)
from .._arrays.messages import warn
from .._arrays.voxels import Voxels, per_voxel
from .._probability.conjugate import IMPROPER, NormalGamma, NormalWishart
from ..kernels.data import EXACT_FIT, SMALLEST_RSS
from ..kernels.glm.fit import fit_job
from ..kernels.glm.plan import COORDINATE_STOP, Plan
from ..kernels.mglm import residual_root, tabulate_job
from ..kernels.special import multigammaln
from .covariance import Covariance
from .projection import Projection, pass_cost, tile_step


class Solver:
    """Least squares on ``X``, with the rows of ``prior_root`` as further observations.

    Attributes
    ----------
    solution : ndarray
        Maps a voxel's coordinates, shift and prior mean to its coefficients, followed
        by its residuals within the basis. Redundant columns get the least norm.
    root : ndarray
        ``root' root`` is the posterior precision; it has as many rows as its rank.
    """

    def __init__(
        self, X: Array, cov: Covariance, prior_root: Array | None = None, rows: Array | None = None
    ) -> None:
        p = X.shape[1]
        space = Projection(X, one_fold(np.arange(len(X)) if rows is None else rows), cov)
        (fold,) = space.folds
        self.n = len(fold.rows)
        self.log_det_precision = fold.log_det_precision
        self.plan = space.plan("once" if fold.spans_constant(np.zeros(0)) else "none")
        prior_root = np.zeros((0, p)) if prior_root is None else prior_root
        self.has_prior = bool(len(prior_root))
        self._data_scale = space.scale

        # ``given`` maps a voxel's coordinates, shift and prior mean to the data of ``stacked``.
        stacked = np.vstack([space.design * space.scale, prior_root])
        size = len(space.design)
        given = np.zeros((len(stacked), size + 1 + (p if self.has_prior else 0)))
        given[:size, :size] = np.eye(size)
        given[:size, size] = fold.ones
        if self.has_prior:
            given[size:, size + 1 :] = prior_root
        self._scale = 2.0 ** np.ceil(np.log2(column_norms(stacked)))
        stacked /= self._scale
        if self.has_prior:  # a very sharp prior is safe only with its rows first
            order = np.argsort(-np.abs(stacked).max(axis=1), kind="stable")
            stacked, given = stacked[order], given[order]

        self._kept = independent_root(stacked, np.arange(p))[0]
        self.rank = rank = len(self._kept)
        rotation, triangle = np.linalg.qr(stacked[:, self._kept], mode="complete")
        self._inverse = triangular_inverse(triangle[:rank])
        explained = rotation[:, :rank].T @ stacked
        self.root = qr_triangle(explained * self._scale)
        self.solution = np.zeros((p + len(stacked) - rank, given.shape[1]))
        self.solution[self._kept] = self._inverse @ (rotation[:, :rank].T @ given)
        self.solution[:p] /= self._scale[:, None]
        self.solution[p:] = rotation[:, rank:].T @ given
        self._carry_shift_exactly(X[fold.rows], size)

        # Removing the null space leaves the solution of least norm.
        redundant = np.setdiff1d(np.arange(p), self._kept)
        self._null = np.eye(p)[:, redundant]
        self._null[self._kept] = -self._inverse @ explained[:, redundant]
        self._null[np.abs(self._null) < 10 * RANK_TOLERANCE] = 0.0
        if len(redundant):
            null = qr(self._null / self._scale[:, None])[0]
            self.solution[:p] -= null @ (null.T @ self.solution[:p])

    def _carry_shift_exactly(self, X: Array, shift: int) -> None:
        """Under a flat prior, let the shift move a constant column's coefficient alone."""
        constant = np.flatnonzero((X[0] == X).all(axis=0) & (X[0] != 0))
        if len(constant) and not self.has_prior:
            self.solution[:, shift] = 0.0
            self.solution[constant[0], shift] = 1 / X[0, constant[0]]

    def run(
        self, data: Voxels, prior_mean: Voxels | None = None, *, coefficients: bool = True
    ) -> tuple[Array, Array, Array]:
        """Return each voxel's coefficients, its RSS (0 for an exact fit), and whether it varies."""
        mean = data.empty(len(self._scale) if coefficients else 0)
        sums = data.empty(2)
        inputs = [data, data if prior_mean is None else prior_mean]
        arguments = self.plan, self.solution, self._data_scale, mean, sums
        cost = pass_cost(self.plan) + 4e-11 * self.solution.size
        launch(fit_job, inputs, *arguments, cost=cost, step=tile_step(self.plan, data))
        return mean, sums[0], sums[1] > 0

    def standardiser(self, contrasts: Array, name: str) -> Array:
        """Return ``M`` such that ``M beta`` spans the contrasts, with unit covariance."""
        scaled = contrasts / self._scale[:, None]
        norms = column_norms(scaled)
        if (np.abs((self._null / column_norms(self._null)).T @ (scaled / norms)) > 1e-8).any():
            raise ValueError(
                f"{name} is not estimable: the design's columns are redundant (rank "
                f"{self.rank} of {len(scaled)}), and it weighs what they cannot tell apart"
            )
        independent = independent_root(scaled / norms, np.arange(len(norms)))[0]
        spread = self._inverse.T @ (scaled / norms)[np.ix_(self._kept, independent)]
        return triangular_inverse(qr_triangle(spread)).T @ (contrasts / norms)[:, independent].T


def _checked_prior(prior: object, p: int) -> NormalGamma:
    """Check a prior for ``p`` coefficients. None stands for the non-informative one."""
    if prior is None:
        return NormalGamma(np.zeros(p), np.zeros((p, p)), 0.0, np.zeros(()))
    if not isinstance(prior, NormalGamma):
        raise TypeError(f"prior must be a fastbms.NormalGamma; got {type(prior).__name__}")
    if len(prior.precision) != p:
        raise ValueError(
            f"the prior has {len(prior.precision)} coefficients, but X has {p} columns"
        )
    return prior


def _normal_gamma_update(
    data: Voxels, solver: Solver, prior: NormalGamma, *, coefficients: bool
) -> tuple[Array, Array, Array]:
    """Return the posterior mean, the prior's rate, and what the data add to that rate."""
    p = len(prior.precision)
    mean = per_voxel(prior.mean, "the prior's mean", (p,), data) if p else None
    rate = per_voxel(np.asarray(prior.rate), "the prior's rate", (), data).take(slice(None))[0]
    found, rss, _ = solver.run(data, mean, coefficients=coefficients)
    return found, rate, rss / 2


def normal_gamma_posterior(
    data: Voxels, X: Array, prior: NormalGamma | None, cov: Covariance, rows: Array | None = None
) -> NormalGamma:
    """Return each voxel's posterior, by eqs. 2.15 and 2.16."""
    prior = _checked_prior(prior, X.shape[1])
    solver = Solver(X, cov, prior._root, rows)
    mean, rate, added = _normal_gamma_update(data, solver, prior, coefficients=True)
    warn_nan(rate + added, [data], "too large to square, or NaN in the prior", rows)
    return NormalGamma._computed(
        mean=data.shaped(mean, len(mean)),
        precision=solver.root.T @ solver.root,
        shape=prior.shape + solver.n / 2,
        rate=data.shaped(rate + added),
        _root=solver.root,
    )


def gaussian_terms(n: int, log_det_precision: float, before: Array, after: Array) -> float:
    """Return the first four terms of eq. 2.24, from the roots of both precisions."""
    volumes = log_det_of_root(before) - log_det_of_root(after)
    return (log_det_precision - n * np.log(2 * np.pi) + volumes) / 2


def _gamma_terms(shape: float, rate: Array, added_shape: float, added_rate: Array) -> Array:
    """Return the last four terms of eq. 2.24, arranged not to cancel under a sharp prior."""
    rate = np.where(rate > 0, rate, np.nan)
    rising = special.gammaln(added_shape) - special.betaln(shape, added_shape)
    growth = np.logaddexp(0, np.log(added_rate + np.finfo(float).tiny) - np.log(rate))
    return rising - shape * growth - added_shape * np.log(rate + added_rate)


def require_proper(prior: NormalGamma) -> None:
    if len(prior._root) < len(prior.precision):
        raise ValueError(IMPROPER.format("its precision is singular"))
    if prior.shape == 0 or (np.size(prior.rate) and not np.any(prior.rate)):
        raise ValueError(IMPROPER.format("its shape or rate is 0"))


def normal_gamma_lme(
    data: Voxels, X: Array, prior: object, cov: Covariance, rows: Array | None = None
) -> Array:
    """Return each voxel's log model evidence under a proper prior, by eq. 2.24."""
    if prior is None:
        raise ValueError(IMPROPER.format("got None, which is improper"))
    prior = _checked_prior(prior, X.shape[1])
    require_proper(prior)
    solver = Solver(X, cov, prior._root, rows)
    if solver.rank < X.shape[1]:
        raise ValueError(IMPROPER.format("it is too vague for the redundant columns of X"))
    _, rate, added = _normal_gamma_update(data, solver, prior, coefficients=False)
    with np.errstate(invalid="ignore"):
        noise = _gamma_terms(prior.shape, rate, solver.n / 2, added)
    return gaussian_terms(solver.n, solver.log_det_precision, prior._root, solver.root) + noise


class ProjectedSignals(NamedTuple):
    """``states`` has a column for each of ``columns``, which index the signals in ``data``."""

    data: Voxels
    columns: Array
    states: Voxels


def state_count(plan: Plan) -> int:
    """Count the numbers in a signal's state.

    Those are its coordinates, each fold's sum of squares, each fold's shift, and the last row read.
    """
    return int(plan.folds[-1, COORDINATE_STOP] + 2 * len(plan.folds) + 1)


def project_signals(data: Voxels, plan: Plan, columns: Array) -> ProjectedSignals:
    """Project the chosen signals once, for all regions that share them."""
    if not data.in_place:
        data = Voxels(data.take(columns), data.name)
        columns = np.arange(len(columns))
    states = np.empty((state_count(plan), len(columns)))
    cost = pass_cost(plan)
    step = tile_step(plan, data)
    launch(tabulate_job, [data], plan, columns, states, cost=cost, step=step, count=len(columns))
    return ProjectedSignals(data, columns, Voxels(states, "states"))


class WishartUpdate(NamedTuple):
    solver: Solver
    mean: Array
    scale_root: Array  # a root of the posterior's inv_scale
    full_rank: bool  # whether no signal's residuals are rounding error, given the others


def normal_wishart_update(
    data: Voxels, X: Array, prior: NormalWishart | None, cov: Covariance, rows: Array | None = None
) -> WishartUpdate:
    """Fit all signals together, by eqs. 3.14 and 3.15. None is the non-informative prior."""
    p, v = X.shape[1], data.count
    if prior is not None and not isinstance(prior, NormalWishart):
        raise TypeError(f"prior must be a fastbms.NormalWishart; got {type(prior).__name__}")
    if prior is not None and prior.mean.shape != (p, v):
        raise ValueError(
            f"the prior's mean must have shape (p, v) = {p, v}; got {prior.mean.shape}"
        )
    solver = Solver(X, cov, None if prior is None else prior._root, rows)
    signals = project_signals(data, solver.plan, np.arange(v))
    data_source = signals.data.source(0, v).fields
    state_source = signals.states.source(0, v).fields
    outside = np.empty((v, v))  # a root of the residuals' cross products outside the basis
    usable = residual_root(data_source, state_source, solver.plan, signals.columns, outside)

    coordinates = signals.states.data[:-3]
    squares, shift, _ = signals.states.data[-3:]
    given = [coordinates, shift]
    if prior is not None and solver.has_prior:
        given.append(prior.mean)
    with np.errstate(invalid="ignore", over="ignore"):
        # The last term gives NaN to a signal whose sum of squares is not finite.
        found = solver.solution @ np.vstack(given) + 0 * squares
        floor = EXACT_FIT * squares + solver.plan.rounding[0] * shift**2 + SMALLEST_RSS
    parts = [outside, found[p:]]
    if prior is not None:
        parts.append(prior._scale_root)
    root = qr_triangle(np.vstack(parts))
    if not np.isfinite(root).all():
        root[:] = np.nan
    full_rank = usable and bool((root.diagonal() ** 2 > floor).all())
    return WishartUpdate(solver, found[:p], root, full_rank)


def warn_if_finite(data: Voxels, message: str, rows: Array | None = None) -> None:
    """Warn unless the data have NaN or infinity, which would explain a NaN result."""
    if finite_among(np.ones(data.count, bool), [data], rows).all():
        warn(message)


def normal_wishart_posterior(
    data: Voxels, X: Array, prior: NormalWishart | None, cov: Covariance, rows: Array | None = None
) -> NormalWishart:
    solver, mean, root, full_rank = normal_wishart_update(data, X, prior, cov, rows)
    if np.isnan(root).any():
        warn_if_finite(data, "the posterior is NaN: Y is too large, or the prior NaN", rows)
    inv_scale = root.T @ root
    proper_before = prior is not None and _has_definite_scale(prior)
    # A factor that is not square marks a singular inv_scale.
    if not (full_rank or proper_before or np.isnan(root).any()):
        root = np.vstack([root, np.zeros(data.count)])
    return NormalWishart._computed(
        mean=mean,
        precision=solver.root.T @ solver.root,
        inv_scale=inv_scale,
        df=(0.0 if prior is None else prior.df) + solver.n,
        _root=solver.root,
        _scale_root=root,
    )


def _has_definite_scale(distribution: NormalWishart) -> bool:
    return len(distribution._scale_root) == len(distribution.inv_scale)


def normal_wishart_lme(
    n: int, log_det: float, before: NormalWishart, after: NormalWishart
) -> float:
    """Return the log model evidence of ``n`` rows that turned one distribution into the other.

    This is eq. 3.23. ``log_det`` is ``log|P|`` of those rows.
    """
    v = len(before.inv_scale)
    if len(before._root) < len(before.precision) or len(after._root) < len(before.precision):
        raise ValueError(IMPROPER.format("its precision is singular"))
    if not _has_definite_scale(before):
        raise ValueError(IMPROPER.format("its inv_scale is singular"))
    if before.df <= v - 1:
        raise ValueError(IMPROPER.format(f"its df must exceed v - 1 = {v - 1}"))
    total = v * gaussian_terms(n, log_det, before._root, after._root)
    for sign, side in (-1, before), (1, after):
        volume = log_det_of_root(side._scale_root) - v * np.log(2)
        total += sign * (multigammaln(side.df / 2, v) - side.df / 2 * volume)
    return total
