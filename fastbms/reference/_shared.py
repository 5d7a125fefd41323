"""Arguments in their plainest form: float arrays, boolean folds, dense covariances."""

import math
from collections.abc import Iterator, Mapping
from types import SimpleNamespace
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray
from scipy import linalg

Array: TypeAlias = NDArray[Any]


def floats(value: Any) -> Array:
    return np.ma.filled(np.ma.asarray(value, dtype=float), np.nan)


def columns(value: Any) -> Array:
    """Return a matrix of floats, with all axes but the first flattened."""
    array = floats(value)
    return array.reshape(len(array), math.prod(array.shape[1:]))


def like_voxels(result: Array, Y: Any) -> Any:
    """Give the last axis the voxel shape of ``Y``."""
    return result.reshape(result.shape[:-1] + np.shape(Y)[1:])[()]


def along_first(value: Any, like: Array) -> Array:
    """Let a parameter of the first axes broadcast over the rest of ``like``."""
    array = floats(value)
    return array.reshape(array.shape + (1,) * (like.ndim - array.ndim))


def is_list_of_designs(X: Any) -> bool:
    if isinstance(X, Mapping):
        return True
    return isinstance(X, list | tuple) and any(np.ndim(item) == 2 for item in X)


def each_of(models: Any) -> list[Any]:
    """The items of a list, or the values of a dict."""
    return list(models.values() if isinstance(models, Mapping) else models)


def membership(families: Any) -> Array:
    """A boolean (families, models) matrix, by sorted label."""
    return np.unique(families)[:, None] == np.asarray(families)


def fold_rows(folds: Any, n: int) -> list[Array]:
    """Return each fold's rows, from a number of folds or from each row's label."""
    if np.ndim(folds) == 0:
        return np.array_split(np.arange(n), folds)
    labels = np.asarray(folds)
    kept = [label for label in np.unique(labels) if labels.dtype.kind not in "if" or label >= 0]
    return [np.flatnonzero(labels == label) for label in kept]


def covariance(cov: Any, rows: Array) -> Array | None:
    """Return the dense covariance of these rows, or None for white noise."""
    if cov is None:
        return None
    if hasattr(cov, "phi"):
        lags = np.abs(rows[:, None] - rows)
        return np.where(lags > 0, cov.rho * cov.phi ** np.maximum(lags - 1, 0), 1.0)
    if hasattr(cov, "rho"):
        return cov.rho ** np.abs(rows[:, None] - rows)
    matrix = cov.toarray() if hasattr(cov, "toarray") else floats(cov)
    return np.diag(matrix[rows]) if matrix.ndim == 1 else matrix[np.ix_(rows, rows)]


def voxels_by_covariance(cov: Any, count: int) -> list[tuple[Array, Any]]:
    """Pair each distinct covariance with its voxels. One whose parameters are NaN has none."""
    if not np.ndim(getattr(cov, "rho", 0)):
        return [(np.arange(count), cov)]
    pairs = np.column_stack([np.ravel(cov.rho), np.ravel(getattr(cov, "phi", cov.rho))])
    return [
        (np.flatnonzero((pairs == (rho, phi)).all(axis=1)), SimpleNamespace(rho=rho, phi=phi))
        for rho, phi in np.unique(pairs[~np.isnan(pairs).any(axis=1)], axis=0)
    ]


class WhitenedData(NamedTuple):
    """Whitened data and design, and the log determinant of the precision that whitened them."""

    Y: Array
    X: Array
    log_det: float


def whiten(Y: Array, X: Array, V: Array | None) -> WhitenedData:
    if V is None:
        return WhitenedData(Y, X, 0.0)
    root = linalg.cholesky(V, lower=True)
    Y, X = (linalg.solve_triangular(root, M, lower=True, check_finite=False) for M in (Y, X))
    return WhitenedData(Y, X, -2 * np.log(root.diagonal()).sum())


def whiten_all(Y: Any, X: Any, cov: Any) -> WhitenedData:
    return whiten(columns(Y), columns(X), covariance(cov, np.arange(len(Y))))


def unit_columns(X: Array) -> Array:
    norms = np.linalg.norm(X, axis=0)
    return X / np.where(norms > 0, norms, 1.0)


def span(X: Array) -> Array:
    """Return an orthonormal basis of X, whose columns must be of at most unit length."""
    left, values, _ = np.linalg.svd(X, full_matrices=False)
    return left[:, values > 1e-13]


def white_folds(Y: Any, X: Any, folds: Any, cov: Any, nuisance: Any) -> list[WhitenedData]:
    """Return ``K'Y`` and ``K'X`` of each fold, whitened by ``K'VK``. K removes the nuisance."""
    Y, X, parts = columns(Y), unit_columns(columns(X)), []
    for rows in fold_rows(folds, len(Y)):
        y, x, V = Y[rows], X[rows], covariance(cov, rows)
        if nuisance is not None:
            known = span(unit_columns(columns(nuisance)[rows]))
            K = np.linalg.qr(known, mode="complete")[0][:, known.shape[1] :]
            y, x, V = K.T @ y, K.T @ x, None if V is None else K.T @ V @ K
        parts.append(whiten(y, x, V))
    return parts


def train_and_test(parts: list[WhitenedData]) -> Iterator[tuple[WhitenedData, WhitenedData]]:
    """Yield all other folds, joined, with each fold in turn."""
    for test in parts:
        Ys, Xs, log_dets = zip(*(part for part in parts if part is not test), strict=True)
        yield WhitenedData(np.vstack(Ys), np.vstack(Xs), sum(log_dets)), test


def least_squares(Y: Array, X: Array) -> tuple[Array, Array]:
    """Coefficients and residuals; a voxel with NaN leaves the others alone."""
    Q, R = np.linalg.qr(X)
    coordinates = Q.T @ Y
    return np.linalg.solve(R, coordinates), Y - Q @ coordinates


def update(data: WhitenedData, mean: Array, precision: Array) -> tuple[Array, Array, Array]:
    """Posterior mean and precision, and residuals whose products add to the rate.

    This is eq. 7 of Penny (2013), which equals the manual's 2.16 without cancelling.
    """
    values, vectors = np.linalg.eigh(precision)
    root = (vectors * np.sqrt(values.clip(0))).T
    prior_rows = np.broadcast_to(root @ mean, (len(root), data.Y.shape[1]))
    mean, residuals = least_squares(np.vstack([data.Y, prior_rows]), np.vstack([data.X, root]))
    return mean, data.X.T @ data.X + precision, residuals


def log_det(matrix: Array) -> float:
    return float(2 * np.log(np.linalg.cholesky(matrix).diagonal()).sum())
