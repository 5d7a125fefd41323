"""One regression, solved once for all voxels as a linear map."""

from typing import Any

import numpy as np

from .._arrays.checks import Array
from .._arrays.folds import one_fold
from .._arrays.launch import launch
from .._arrays.linalg import (
    RANK_TOLERANCE,
    column_norms,
    independent_root,
    qr,
    qr_triangle,
    triangular_inverse,
)
from .._arrays.voxels import Voxels
from ..kernels.glm.fit import fit_job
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
        self, X: Array, cov: Any, prior_root: Array | None = None, rows: Array | None = None
    ) -> None:
        p = X.shape[1]
        space = Projection(X, one_fold(np.arange(len(X)) if rows is None else rows), cov)
        (fold,) = space.folds
        self.n, self.log_det_precision = len(fold.rows), fold.log_det_precision
        self.plan = space.plan("once" if fold.spans_constant(np.zeros(0)) else "none")
        prior_root = np.zeros((0, p)) if prior_root is None else prior_root
        self.has_prior, self._data_scale = bool(len(prior_root)), space.scale

        stacked = np.vstack([space.design * space.scale, prior_root])
        size = len(space.design)
        given = np.zeros((len(stacked), size + 1 + p * self.has_prior))
        given[:size, :size], given[:size, size] = np.eye(size), fold.ones
        given[size:, size + 1 :] = prior_root if self.has_prior else 0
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

        redundant = np.setdiff1d(np.arange(p), self._kept)
        self._null = np.eye(p)[:, redundant]
        self._null[self._kept] = -self._inverse @ explained[:, redundant]
        self._null[np.abs(self._null) < 10 * RANK_TOLERANCE] = 0.0
        if len(redundant):
            null = qr(self._null / self._scale[:, None])[0]
            self.solution[:p] -= null @ (null.T @ self.solution[:p])

    def _carry_shift_exactly(self, X: Array, shift: int) -> None:
        """Under a flat prior, a shift moves a constant column's coefficient alone."""
        constant = np.flatnonzero((X[0] == X).all(axis=0) & (X[0] != 0))
        if len(constant) and not self.has_prior:
            self.solution[:, shift] = 0.0
            self.solution[constant[0], shift] = 1 / X[0, constant[0]]

    def run(
        self, data: Voxels, prior_mean: Voxels | None = None, *, coefficients: bool = True
    ) -> tuple[Array, Array, Array]:
        """Coefficients, the residual sum of squares (0 if exact), and whether data vary."""
        mean, sums = data.empty(len(self._scale) if coefficients else 0), data.empty(2)
        inputs = [data, data if prior_mean is None else prior_mean]
        arguments = self.plan, self.solution, self._data_scale, mean, sums
        cost = pass_cost(self.plan) + 4e-11 * self.solution.size
        launch(fit_job, inputs, *arguments, cost=cost, step=tile_step(self.plan, data))
        return mean, sums[0], sums[1] > 0

    def standardiser(self, contrasts: Array, name: str) -> Array:
        """``M`` such that ``M beta`` spans the contrasts with unit covariance."""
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
