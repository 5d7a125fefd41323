"""The noise's covariance, and the filter that whitens each fold under it.

Every form of ``cov`` becomes the same recursion, a `Whitening`, so kernels need to know only that.
SciPy is imported on first use, since settings that merely name an `AR1` should load quickly.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Literal, NamedTuple, Protocol, TypeAlias, TypeGuard

import numpy as np
from numpy.typing import ArrayLike

from .._arrays.checks import Array, finite_floats, floats, number, require
from .._arrays.display import describe
from .._arrays.folds import Folds, one_fold
from .._arrays.process import isolated_methods

# Lets a value on the boundary pass, however it was rounded.
_SLACK = 1e-15

# In place of the number of a voxel's covariance, where its parameters are NaN.
NO_COVARIANCE = -1
# Knuth's multiplicative hash takes the leading bits of a product with 2**64 over the golden ratio.
_GOLDEN, _HASH_BITS = np.uint64(0x9E3779B97F4A7C15), 16


@dataclass(frozen=True, repr=False, eq=False)
class AR1:
    """AR(1) noise: the covariance ``V[i, j] = rho**|i - j|``, which is never built as a matrix.

    Parameters
    ----------
    rho : float or array_like
        One coefficient; or one for each voxel, in the shape of ``Y[0]``, for
        `fastbms.glm.cv_lme` and `fastbms.glm.cv_accuracy_complexity`. A voxel whose
        coefficient is NaN gives NaN.

    See Also
    --------
    ARMA11, fastbms.glm.estimate_ar1, fastbms.glm.cv_lme

    Examples
    --------
    >>> import fastbms as fb
    >>> fb.AR1(0.3), fb.AR1([0.1, 0.4])
    (AR1(rho=0.3), AR1(rho=[0.1, 0.4]))
    """

    rho: float | Array

    if TYPE_CHECKING:

        def __init__(self, rho: ArrayLike) -> None: ...

    def __post_init__(self) -> None:
        given = floats(self.rho, "rho").copy()
        given.flags.writeable = False
        object.__setattr__(self, "rho", given if given.ndim else number(given, "rho"))
        expected = "strictly between -1 and 1, for a positive definite covariance"
        require(given, ~(np.abs(given) >= 1), "rho", expected)

    def __repr__(self) -> str:
        return f"AR1(rho={describe(self.rho)})"

    def __eq__(self, other: object) -> bool:
        return isinstance(other, AR1) and np.array_equal(self.rho, other.rho, equal_nan=True)

    def __hash__(self) -> int:
        return hash(self.rho if isinstance(self.rho, float) else self.rho.shape)


@isolated_methods
@dataclass(frozen=True, repr=False, eq=False)
class ARMA11:
    """ARMA(1,1) noise, whose correlation at lag ``j >= 1`` is ``rho * phi**(j - 1)``.

    With ``phi > rho > 0`` this is a slow AR(1) process of coefficient ``phi`` plus white noise,
    and ``rho / phi`` is the slow share of the variance. With ``phi == rho`` it is `AR1`.

    Parameters
    ----------
    rho : float or array_like
        The correlation at lag 1, from ``(phi - 1) / 2`` to ``(phi + 1) / 2``.
    phi : float or array_like
        The factor from each lag to the next, strictly between -1 and 1.

    See Also
    --------
    AR1, fastbms.glm.estimate_arma11, fastbms.glm.cv_lme

    Notes
    -----
    Either may have a value for each voxel, in the shape of ``Y[0]``, for `fastbms.glm.cv_lme`
    and `fastbms.glm.cv_accuracy_complexity`. Both then get that shape. A voxel with NaN in
    either gives NaN.

    Examples
    --------
    >>> import fastbms as fb
    >>> fb.ARMA11(0.4, 0.85)
    ARMA11(rho=0.4, phi=0.85)
    >>> fb.ARMA11([0.1, 0.4], 0.85)
    ARMA11(rho=[0.1, 0.4], phi=[0.85, 0.85])
    """

    rho: float | Array
    phi: float | Array

    if TYPE_CHECKING:

        def __init__(self, rho: ArrayLike, phi: ArrayLike) -> None: ...

    def __post_init__(self) -> None:
        rho, phi = floats(self.rho, "rho"), floats(self.phi, "phi")
        if rho.ndim and phi.ndim and rho.shape != phi.shape:
            raise ValueError(
                "rho and phi must have one shape, unless either is one number; got "
                f"{rho.shape} and {phi.shape}"
            )
        for name, given in ("rho", rho), ("phi", phi):
            if not given.ndim:
                number(given, name)
        definite = ", for a positive definite covariance"
        require(phi, ~(np.abs(phi) >= 1), "phi", "strictly between -1 and 1" + definite)
        rho, phi = (values.copy() for values in np.broadcast_arrays(rho, phi))
        impossible = (np.abs(2 * rho - phi) > 1 + _SLACK) | (np.abs(rho) >= 1)
        require(rho, ~impossible, "rho", "between (phi - 1) / 2 and (phi + 1) / 2" + definite)
        for name, values in ("rho", rho), ("phi", phi):
            values.flags.writeable = False
            object.__setattr__(self, name, values if values.ndim else float(values))

    def __repr__(self) -> str:
        return f"ARMA11(rho={describe(self.rho)}, phi={describe(self.phi)})"

    def __eq__(self, other: object) -> bool:
        return (
            isinstance(other, ARMA11)
            and np.array_equal(self.rho, other.rho, equal_nan=True)
            and np.array_equal(self.phi, other.phi, equal_nan=True)
        )

    def __hash__(self) -> int:
        return hash((self.rho, self.phi) if isinstance(self.rho, float) else self.rho.shape)


class SparseMatrix(Protocol):
    def tocsr(self) -> object: ...


Covariance: TypeAlias = AR1 | ARMA11 | ArrayLike | SparseMatrix | None


def as_arma(cov: AR1 | ARMA11) -> ARMA11:
    return cov if isinstance(cov, ARMA11) else ARMA11(cov.rho, cov.rho)


def differs_by_voxel(cov: Covariance) -> TypeGuard[AR1 | ARMA11]:
    return isinstance(cov, AR1 | ARMA11) and not isinstance(cov.rho, float)


class DistinctCovariances(NamedTuple):
    """The distinct covariances, and each voxel's number among them or ``NO_COVARIANCE``."""

    rho: Array
    phi: Array
    of_voxel: Array

    def covariance(self, index: int) -> ARMA11:
        return ARMA11(self.rho[index], self.phi[index])


def _sorted_covariances(rho: Array, phi: Array) -> DistinctCovariances:
    known = ~np.isnan(rho + phi)
    rhos, phis = np.unique(rho[known]), np.unique(phi[known])
    # One integer for each pair is much quicker to sort than the pairs.
    codes = rhos.searchsorted(rho[known]) * len(phis) + phis.searchsorted(phi[known])
    distinct = np.unique(codes)
    of_voxel = np.full(len(rho), NO_COVARIANCE)
    of_voxel[known] = distinct.searchsorted(codes)
    rho_places, phi_places = np.divmod(distinct, max(len(phis), 1))
    return DistinctCovariances(rhos[rho_places], phis[phi_places], of_voxel)


def distinct_covariances(noise: ARMA11) -> DistinctCovariances:
    """Estimates lie on a grid, so most voxels are matched by a hash, and need not be sorted."""
    rho, phi = np.ravel(noise.rho), np.ravel(noise.phi)
    voxels = np.arange(len(rho))
    bits = (rho + math.pi * phi).view(np.uint64)
    slots = (bits * _GOLDEN >> np.uint64(64 - _HASH_BITS)).view(np.int64)
    holders = np.empty(1 << _HASH_BITS, np.int64)
    holders[slots] = voxels
    like = holders[slots]
    like = np.where((rho[like] == rho) & (phi[like] == phi), like, voxels)
    standing = np.flatnonzero(like == voxels)
    found = _sorted_covariances(rho[standing], phi[standing])
    voxels[standing] = found.of_voxel
    return found._replace(of_voxel=voxels[like])


class Whitening(NamedTuple):
    """A filter that turns a series ``y`` into white noise ``w``.

    ``w[i] = gain[i] y[i] - lag[i] y[i-1] - sum_j band[i, j] w[i-1-j]``
    """

    gain: Array
    lag: Array
    band: Array

    @property
    def log_det_precision(self) -> float:
        return float(2 * np.log(self.gain).sum())

    def apply(self, matrix: Array) -> Array:
        """Whiten each column."""
        white: Array = self.gain[:, None] * matrix
        if self.lag.any():
            white[1:] -= self.lag[1:, None] * matrix[:-1]
        return self._solve_band(white, "N")

    def inverse(self) -> Whitening:
        """Return the filter that colours white noise. The band may have one column at most."""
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
        from scipy import linalg

        size, width = self.band.shape
        diagonals = np.zeros((width + 1, size))
        for j in range(width):
            diagonals[j + 1, : size - j - 1] = self.band[j + 1 :, j]
        solved: Array = linalg.lapack.dtbtrs(
            diagonals, matrix, uplo="L", trans=transposed, diag="U"
        )[0]
        return solved


def _diagonal_whitening(gain: Array) -> Whitening:
    return Whitening(gain, np.zeros(len(gain)), np.zeros((len(gain), 0)))


def _ar1_whitening(rho: float, rows: Array) -> Whitening:
    # The process is Markov, so a gap of g rows only turns rho into rho**g.
    carried = np.append(0.0, rho ** np.diff(rows))
    gain = 1 / np.sqrt((1 - carried) * (1 + carried))
    return Whitening(gain, carried * gain, np.zeros((len(rows), 0)))


def _arma_whitening(rho: float, phi: float, rows: Array) -> Whitening:
    """Whiten to each row's error of prediction, from the row before and that row's own error."""
    if rho == phi:
        return _ar1_whitening(rho, rows)
    decay = np.append(0.0, phi ** (np.diff(rows) - 1))
    direct = decay * phi
    excess = decay * (rho - phi)
    ceilings = (1 - direct) * (1 + direct) - 2 * excess * direct
    variances = [1.0]
    for ceiling, carried in zip(ceilings[1:].tolist(), excess[1:].tolist(), strict=True):
        variances.append(ceiling - carried * carried / variances[-1])
    gain = 1 / np.sqrt(variances)
    return Whitening(gain, direct * gain, (excess * gain * np.roll(gain, 1))[:, None])


def _banded_factor(block: Any) -> Array:
    """Return the lower Cholesky factor of a dense or sparse matrix, stored by diagonals."""
    from scipy import linalg

    rows, columns = block.nonzero()
    size = block.shape[0]
    width = int(np.max(rows - columns, initial=0))
    diagonals = np.zeros((width + 1, size))
    for j in range(width + 1):
        diagonals[j, : size - j] = block.diagonal(-j)
    try:
        factor: Array = linalg.cholesky_banded(diagonals, lower=True)
    except linalg.LinAlgError:
        raise ValueError(
            "cov must be positive definite, but its Cholesky factorisation fails"
        ) from None
    if (factor[0] ** 2 <= 1e-14 * diagonals[0]).any():
        raise ValueError("cov must be positive definite, but is singular to rounding")
    return factor


def _cholesky_whitening(block: Any) -> Whitening:
    factor = _banded_factor(block)
    size = factor.shape[1]
    gain = 1 / factor[0]
    band = np.zeros((size, len(factor) - 1))
    for j in range(1, len(factor)):
        band[j:, j - 1] = factor[j, : size - j] * gain[j:]
    return Whitening(gain, np.zeros(size), band)


def _matrix_whitenings(matrix: Any, folds: Folds) -> list[Whitening]:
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
    return [_cholesky_whitening(block) for block in blocks]


def whitenings(cov: Any, n: int, folds: Folds) -> list[Whitening]:
    """Check ``cov``, and return each fold's whitening, from the block of ``cov`` within it."""
    if cov is None:
        return [_diagonal_whitening(np.ones(len(rows))) for rows in folds.rows]
    if isinstance(cov, AR1 | ARMA11):
        if not isinstance(cov.rho, float):
            held = "an AR(1) coefficient" if isinstance(cov, AR1) else "ARMA(1,1) parameters"
            wanted = "coefficient" if isinstance(cov, AR1) else "rho and one phi"
            raise ValueError(
                f"cov has {held} for each voxel (shape {cov.rho.shape}), which only "
                f"glm.cv_lme and glm.cv_accuracy_complexity take; pass one {wanted} here"
            )
        return [_arma_whitening(cov.rho, float(as_arma(cov).phi), rows) for rows in folds.rows]
    if hasattr(cov, "tocsr"):
        finite_floats(cov.tocsr().data, "cov")
        cov = cov.tocsr().astype(np.float64) if cov.ndim == 2 else cov.toarray()
    else:
        cov = finite_floats(cov, "cov")
    if cov.shape == (n,):
        require(cov, cov > 0, "the variances in cov", "positive (positive definite)")
        return [_diagonal_whitening(1 / np.sqrt(cov[rows])) for rows in folds.rows]
    if cov.shape != (n, n):
        raise ValueError(
            f"cov must be a ({n}, {n}) matrix, ({n},) variances, fastbms.AR1(rho) or "
            f"fastbms.ARMA11(rho, phi); got shape {cov.shape}"
        )
    return _matrix_whitenings(cov, folds)


def log_det_precision(cov: Any, n: int, rows: Array | None = None) -> float:
    """Return ``log|P|``, where ``P`` is the inverse of ``cov`` in all rows or the given ones."""
    return whitenings(cov, n, one_fold(np.arange(n) if rows is None else rows))[0].log_det_precision
