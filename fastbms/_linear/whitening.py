"""Turn every form of ``cov`` into one recursion that whitens a fold."""

from typing import Any, Literal, NamedTuple, Protocol, TypeAlias

import numpy as np
from numpy.typing import ArrayLike
from scipy import linalg

from .._arrays.checks import Array, finite_floats, require
from .._arrays.folds import Folds, one_fold
from .ar1 import AR1
from .arma import ARMA11

_NOT_DEFINITE = "cov must be positive definite, but its Cholesky factorisation fails"


class SparseMatrix(Protocol):
    def tocsr(self) -> object: ...


Covariance: TypeAlias = AR1 | ARMA11 | ArrayLike | SparseMatrix | None


class Whitening(NamedTuple):
    """``w[i] = gain[i] y[i] - lag[i] y[i-1] - sum_j band[i, j] w[i-1-j]``."""

    gain: Array
    lag: Array
    band: Array

    @property
    def log_det_precision(self) -> float:
        return float(2 * np.log(self.gain).sum())

    def apply(self, matrix: Array) -> Array:
        white: Array = self.gain[:, None] * matrix
        if self.lag.any():
            white[1:] -= self.lag[1:, None] * matrix[:-1]
        return self._solve_band(white, "N")

    def inverse(self) -> "Whitening":
        """What colours white noise. The band may have one column at most."""
        return Whitening(
            1 / self.gain, -self.band.sum(axis=1) / self.gain, -(self.lag / self.gain)[:, None]
        )

    def apply_transpose(self, matrix: Array) -> Array:
        solved = self._solve_band(matrix, "T")
        result: Array = self.gain[:, None] * solved
        result[:-1] -= self.lag[1:, None] * solved[1:]
        return result

    def _solve_band(self, matrix: Array, transposed: Literal["N", "T"]) -> Array:
        if not (self.band.size and matrix.size):  # LAPACK writes out of bounds for an empty array
            return matrix
        size, width = self.band.shape
        diagonals = np.zeros((width + 1, size))
        for j in range(width):
            diagonals[j + 1, : size - j - 1] = self.band[j + 1 :, j]
        solved: Array = linalg.lapack.dtbtrs(
            diagonals, matrix, uplo="L", trans=transposed, diag="U"
        )[0]
        return solved


def _diagonal(gain: Array) -> Whitening:
    return Whitening(gain, np.zeros(len(gain)), np.zeros((len(gain), 0)))


def _autoregressive(rho: float, rows: Array) -> Whitening:
    # The process is Markov, so a gap of g rows only turns rho into rho**g.
    carried = np.append(0.0, rho ** np.diff(rows))
    gain = 1 / np.sqrt((1 - carried) * (1 + carried))
    return Whitening(gain, carried * gain, np.zeros((len(rows), 0)))


def _arma(rho: float, phi: float, rows: Array) -> Whitening:
    """Each row's error of prediction, from the row before and that row's own error."""
    if rho == phi:
        return _autoregressive(rho, rows)
    decay = np.append(0.0, phi ** (np.diff(rows) - 1))
    direct, excess = decay * phi, decay * (rho - phi)
    ceilings = (1 - direct) * (1 + direct) - 2 * excess * direct
    variances = [1.0]
    for ceiling, carried in zip(ceilings[1:].tolist(), excess[1:].tolist(), strict=True):
        variances.append(ceiling - carried * carried / variances[-1])
    gain = 1 / np.sqrt(variances)
    return Whitening(gain, direct * gain, (excess * gain * np.roll(gain, 1))[:, None])


def as_arma(cov: AR1 | ARMA11) -> ARMA11:
    return cov if isinstance(cov, ARMA11) else ARMA11(cov.rho, cov.rho)


def _banded_factor(block: Any) -> Array:
    """The lower Cholesky factor of a dense or sparse matrix, by diagonals."""
    rows, columns = block.nonzero()
    size, width = block.shape[0], int(np.max(rows - columns, initial=0))
    diagonals = np.zeros((width + 1, size))
    for j in range(width + 1):
        diagonals[j, : size - j] = block.diagonal(-j)
    try:
        factor: Array = linalg.cholesky_banded(diagonals, lower=True)
    except linalg.LinAlgError:
        raise ValueError(_NOT_DEFINITE) from None
    if (factor[0] ** 2 <= 1e-14 * diagonals[0]).any():
        raise ValueError("cov must be positive definite, but is singular to rounding")
    return factor


def _general(block: Any) -> Whitening:
    factor = _banded_factor(block)
    size, gain = factor.shape[1], 1 / factor[0]
    band = np.zeros((size, len(factor) - 1))
    for j in range(1, len(factor)):
        band[j:, j - 1] = factor[j, : size - j] * gain[j:]
    return Whitening(gain, np.zeros(size), band)


def _from_matrix(matrix: Any, folds: Folds) -> list[Whitening]:
    if abs(matrix - matrix.T).max() > 1e-7 * abs(matrix).max():
        raise ValueError("cov must be symmetric and positive definite; it is not symmetric")
    matrix = (matrix + matrix.T) / 2
    blocks = [matrix[np.ix_(rows, rows)] for rows in folds.rows]
    used = np.sort(np.concatenate(folds.rows))
    whole = matrix[np.ix_(used, used)]
    if (whole != 0).sum() > sum((block != 0).sum() for block in blocks):
        # Entries between folds go unused, yet a wrong matrix should not pass.
        if hasattr(whole, "tocsr"):
            from scipy.sparse.csgraph import reverse_cuthill_mckee

            order = reverse_cuthill_mckee(whole, symmetric_mode=True)
            whole = whole[np.ix_(order, order)]
        _banded_factor(whole)
    return [_general(block) for block in blocks]


def whitenings(cov: Any, n: int, folds: Folds) -> list[Whitening]:
    """One whitening for each fold, from the block of ``cov`` within it."""
    if cov is None:
        return [_diagonal(np.ones(len(rows))) for rows in folds.rows]
    if isinstance(cov, AR1 | ARMA11):
        if not isinstance(cov.rho, float):
            held = "an AR(1) coefficient" if isinstance(cov, AR1) else "ARMA(1,1) parameters"
            wanted = "coefficient" if isinstance(cov, AR1) else "rho and one phi"
            raise ValueError(
                f"cov has {held} for each voxel (shape {cov.rho.shape}), which only "
                f"glm.cv_lme and glm.cv_accuracy_complexity take; pass one {wanted} here"
            )
        return [_arma(cov.rho, float(as_arma(cov).phi), rows) for rows in folds.rows]
    if hasattr(cov, "tocsr"):
        finite_floats(cov.tocsr().data, "cov")
        cov = cov.tocsr().astype(np.float64) if cov.ndim == 2 else cov.toarray()
    else:
        cov = finite_floats(cov, "cov")
    if cov.shape == (n,):
        require(cov, cov > 0, "the variances in cov", "positive (positive definite)")
        return [_diagonal(1 / np.sqrt(cov[rows])) for rows in folds.rows]
    if cov.shape != (n, n):
        raise ValueError(
            f"cov must be a ({n}, {n}) matrix, ({n},) variances, fastbms.AR1(rho) or "
            f"fastbms.ARMA11(rho, phi); got shape {cov.shape}"
        )
    return _from_matrix(cov, folds)


def log_det_precision(cov: Any, n: int, rows: Array | None = None) -> float:
    """``log|P|`` of all rows, or of the given ones."""
    return whitenings(cov, n, one_fold(np.arange(n) if rows is None else rows))[0].log_det_precision
