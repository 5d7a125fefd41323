"""Least-squares residuals: their autocorrelations, observed and expected."""

import numpy as np
from scipy import linalg

from .._arrays.checks import Array
from .._arrays.folds import Folds
from .._arrays.launch import launch
from .._arrays.linalg import RANK_TOLERANCE, column_norms, column_space, qr, quiet_blas
from .._arrays.voxels import Voxels
from ..kernels._vector.strips import in_strips
from ..kernels.glm.lags import autocorrelation_job
from .designs import Design
from .projection import Projection, bare_plan, fold_tile, pass_cost

# A column with this share of its sum of squares to itself surely adds to the rank.
_CLEARLY_NEW = 1e-8
# Regressors are slow, so with more weights than this for each degree of freedom, a fit fold by
# fold would leave too little of the slow noise to estimate it.
_SLIGHT_SHARE = 1 / 40
# Weights for all folds together leave at least this share of the degrees of freedom.
_LEAST_SHARE_LEFT = 0.25


def _neighbour_mean(matrix: Array, lag: int) -> Array:
    """``D @ matrix``, where ``r'Dr`` is the sum of the products of rows ``lag`` apart."""
    result = np.zeros(matrix.shape)
    result[lag:] += matrix[:-lag] / 2
    result[:-lag] += matrix[lag:] / 2
    return result


class _ByDistance:
    """Sums ``basis @ other.T`` over the pairs of rows at each distance in time."""

    def __init__(self, basis: Array, rows: Array) -> None:
        self._times = rows - rows[0]
        self._length = 2 * (int(self._times[-1]) + 1)
        self._basis = self._spectra(basis)

    def _spectra(self, matrix: Array) -> Array:
        """Real and imaginary parts side by side."""
        padded = np.zeros((matrix.shape[1], self._length))
        padded[:, self._times] = matrix.T
        spectra: Array = np.fft.rfft(padded).view(np.float64)
        return spectra

    def sums(self, other: Array | None = None) -> Array:
        """Without ``other``, of the basis with itself."""
        spectra = self._basis if other is None else self._spectra(other)
        parts = np.einsum("ij,ij->j", self._basis, spectra)
        sums: Array = (
            2 * np.fft.irfft(parts[::2] + parts[1::2], self._length)[: self._times[-1] + 1]
        )
        sums[0] /= 2
        return sums


class Residuals:
    """What each fold's basis leaves of its rows. Each basis must span the constant.

    The last ``shared`` columns of each have one weight for all folds, and are orthonormal over all.
    """

    def __init__(self, n: int, rows: list[Array], bases: list[Array], shared: int = 0) -> None:
        self.rows, self._bases, self.shared = rows, bases, shared
        unshared = [basis.shape[1] - shared for basis in bases]
        self.spare = sum(map(len, rows)) - sum(unshared) - shared
        self.plan = bare_plan(n, rows, bases, unshared, "each fold")

    def of(self, series: list[Array]) -> list[Array]:
        """The residuals themselves, from each fold's series."""
        weights = [basis.T @ part for basis, part in zip(self._bases, series, strict=True)]
        self._pool([block[len(block) - self.shared :] for block in weights])
        fits = (basis @ block for basis, block in zip(self._bases, weights, strict=True))
        return [part - fit for part, fit in zip(series, fits, strict=True)]

    def vary(self, series: Array) -> Array:
        """Whether the fit leaves more than rounding of each column, of at most unit size."""
        left = np.vstack(self.of([series[rows] - series[rows[0]] for rows in self.rows]))
        varies: Array = np.abs(left).max(axis=0) > 10 * RANK_TOLERANCE
        return varies

    @staticmethod
    def _pool(blocks: list[Array]) -> None:
        total = np.sum(blocks, axis=0)
        for block in blocks:
            block[:] = total

    def autocorrelations(self, data: Voxels, lags: int) -> Array:
        """``(lags, voxels)``, from lag 1. A lag counts rows that are kept, not time."""
        out, plan = data.empty(lags), self.plan
        projectors = in_strips([basis.T for basis in self._bases])
        removers = in_strips([-basis for basis in self._bases])
        arguments = plan, projectors, removers, self.shared > 0, out
        cost, step = 2 * pass_cost(plan), fold_tile(plan, min(data.count, data.slab_limit))
        launch(autocorrelation_job, [data], *arguments, cost=cost, step=step)
        return out

    def expectations(self, lags: int) -> Array:
        """What the noise's correlation at each distance in time adds to the sum of products.

        ``(1 + lags, distances)``, from lag 0.
        """
        terms = np.zeros((1 + lags, max(rows[-1] - rows[0] for rows in self.rows) + 1))
        summers = list(map(_ByDistance, self._bases, self.rows))
        for lag, total in enumerate(terms):
            for rows in self.rows:
                distances = rows[lag:] - rows[: max(len(rows) - lag, 0)]
                total += np.bincount(distances, minlength=len(total))
            with quiet_blas(*self.plan.basis.shape):
                for sums in self._fitted_away(summers, lag):
                    total[: len(sums)] -= sums
        return terms

    def _fitted_away(self, summers: list[_ByDistance], lag: int) -> list[Array]:
        """For each fold, the sums of ``D - M D M``, where ``M`` forms the residuals."""
        if lag == 0:
            return [summer.sums() for summer in summers]
        shifted = [_neighbour_mean(basis, lag) for basis in self._bases]
        inner = [basis.T @ moved for basis, moved in zip(self._bases, shifted, strict=True)]
        self._pool(
            [block[len(block) - self.shared :, len(block) - self.shared :] for block in inner]
        )
        parts = zip(summers, self._bases, shifted, inner, strict=True)
        return [summer.sums(2 * moved - basis @ block) for summer, basis, moved, block in parts]


def _least_rank(block: Array) -> int:
    """Quickly, from columns of at most unit length."""
    if not block.size:
        return 0
    products = block.T @ block
    if products.diagonal().max() <= _CLEARLY_NEW:
        return 0
    return int(linalg.lapack.dpstrf(products, tol=_CLEARLY_NEW)[2])


class _Fitting:
    """The ways to fit a matrix beside each fold's nuisance, which must have a constant."""

    def __init__(self, folds: Folds, nuisance: Array) -> None:
        self._folds, self._nuisance = folds, nuisance
        self._spans = [column_space(nuisance[rows]) for rows in folds.rows]
        self._room = sum(span.shape[0] - span.shape[1] for span in self._spans)

    def _blocks(self, matrix: Array) -> list[Array]:
        unit = matrix / column_norms(matrix[np.concatenate(self._folds.rows)])
        return self._beyond_nuisance([unit[rows] for rows in self._folds.rows])

    def _beyond_nuisance(self, blocks: list[Array]) -> list[Array]:
        pairs = zip(self._spans, blocks, strict=True)
        return [block - span @ (span.T @ block) for span, block in pairs]

    def fold_by_fold(self, matrix: Array) -> Residuals:
        """With its own weights in each fold."""
        space = Projection(matrix, self._folds, None, self._nuisance)
        return Residuals(len(matrix), self._folds.rows, [fold.basis for fold in space.folds])

    def fold_by_fold_within(self, matrix: Array, share: float) -> Residuals | None:
        """Unless that takes more than this share of the degrees of freedom."""
        if sum(map(_least_rank, self._blocks(matrix))) > share * self._room:
            return None
        residuals = self.fold_by_fold(matrix)
        return residuals if self._room - residuals.spare <= share * self._room else None

    def across_folds(self, matrix: Array) -> Residuals:
        """With one weight for all folds; of very many columns, the leading directions only."""
        rows = self._folds.rows
        bounds = np.cumsum(list(map(len, rows)))[:-1]
        basis, triangle = qr(np.vstack(self._blocks(matrix)))
        most = int(self._room * (1 - _LEAST_SHARE_LEFT))
        if not _least_rank(triangle) == triangle.shape[1] <= most:
            directions, lengths, _ = np.linalg.svd(triangle, full_matrices=False)
            basis = basis @ directions[:, : min(most, np.count_nonzero(lengths > RANK_TOLERANCE))]
            # Rounding has mixed some nuisance into the weakest directions.
            basis = qr(np.vstack(self._beyond_nuisance(np.split(basis, bounds))))[0]
        bases = [np.hstack(pair) for pair in zip(self._spans, np.split(basis, bounds), strict=True)]
        return Residuals(len(matrix), rows, bases, basis.shape[1])


def neutral_residuals(
    union: Array, folds: Folds, nuisance: Array, *, by_fold: Array | None = None
) -> Residuals:
    """Of all columns: with weights for each fold if they are few, and otherwise for all.

    ``by_fold`` stands for ``union`` in the first case.
    """
    with quiet_blas(len(union), union.shape[1] + nuisance.shape[1]):
        fitting = _Fitting(folds, nuisance)
        few = fitting.fold_by_fold_within(union if by_fold is None else by_fold, _SLIGHT_SHARE)
        return few or fitting.across_folds(union)


def foldwise_residuals(
    union: Array, models: list[Design], folds: Folds, nuisance: Array
) -> Residuals:
    """With weights for each fold: of all columns if that leaves half, or else the widest model."""
    widest = max((model.matrix for model in models), key=lambda matrix: matrix.shape[1])
    with quiet_blas(len(union), union.shape[1] + nuisance.shape[1]):
        fitting = _Fitting(folds, nuisance)
        return fitting.fold_by_fold_within(union, 0.5) or fitting.fold_by_fold(widest)
