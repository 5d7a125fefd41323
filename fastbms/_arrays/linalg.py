"""Small dense factorisations, with rank decisions that ignore the columns' units.

A *root* of a symmetric matrix is a ``T`` for which ``T'T`` is that matrix.

BLAS's threads spin for tens of milliseconds once woken, on the cores that the next kernel needs. So
these functions factorise tall matrices in blocks that are too small to wake them, and `quiet_blas`
keeps them asleep during other small work.
"""

import math
import threading
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from functools import cache, lru_cache
from typing import TYPE_CHECKING

import numpy as np
from scipy import linalg

from ..kernels.data import RANK_TOLERANCE as RANK_TOLERANCE
from .checks import Array

if TYPE_CHECKING:
    from threadpoolctl import ThreadpoolController

# Rows times squared columns. Smaller designs wake no threads, and larger ones gain from them.
_LEAST_WORK = 1e6
_MOST_WORK = 5e8
_LIMITING = threading.Lock()

# OpenBLAS factorises a matrix of up to this many entries on one thread.
_UNTHREADED_SIZE = 8192
# Those that a larger factorisation applies at a time.
_REFLECTORS = 32


@cache
def _blas_libraries() -> "ThreadpoolController | None":
    try:
        from threadpoolctl import ThreadpoolController
    except ImportError:
        return None
    return ThreadpoolController().select(user_api="blas")


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """Limit BLAS to one thread within the block, if threadpoolctl is there."""
    libraries = _blas_libraries()
    # The limit is the whole process's, so only one caller at a time sets and restores it. No other
    # could lift it for that one: threadpoolctl obeys only the thread that has set it.
    if libraries is None or not _LIMITING.acquire(blocking=False):
        yield
        return
    try:
        with libraries.limit(limits=1):
            yield
    finally:
        _LIMITING.release()


def quiet_blas(rows: int, columns: int) -> AbstractContextManager[None]:
    """Limit BLAS to one thread, unless work on a matrix of this shape would gain from more."""
    return one_blas_thread() if _LEAST_WORK < rows * columns**2 < _MOST_WORK else nullcontext()


def _row_blocks(matrix: Array) -> list[Array]:
    """Cut the matrix into blocks that OpenBLAS factorises on one thread, if its width allows."""
    rows, width = matrix.shape
    if matrix.size <= _UNTHREADED_SIZE or 2 * width**2 > _UNTHREADED_SIZE:
        return [matrix]
    return np.array_split(matrix, math.ceil(rows / (_UNTHREADED_SIZE // width)))


@lru_cache(64)
def _upper_mask(rows: int, width: int) -> Array:
    return np.arange(rows)[:, None] <= np.arange(width)


def _upper_triangle(factored: Array) -> Array:
    """Extract R from LAPACK's result. ``np.triu`` takes as long as a small factorisation."""
    top = factored[: factored.shape[1]]
    if top.size < _UNTHREADED_SIZE:
        return np.where(_upper_mask(*top.shape), top, 0.0)
    return np.triu(top)


def _thin_qr(block: Array) -> tuple[Array, Array]:
    if not block.size:
        return np.linalg.qr(block)
    if block.size > _UNTHREADED_SIZE:  # the recursive form is two to three times as fast
        rank = min(block.shape)
        factored, mixes = linalg.lapack.dgeqrt(min(_REFLECTORS, rank), block)[:2]
        identity = np.eye(len(block), rank, order="F")
        basis = linalg.lapack.dgemqrt(factored[:, :rank], mixes, identity, overwrite_c=True)[0]
        return basis, _upper_triangle(factored)
    factored, scales = linalg.lapack.dgeqrf(block)[:2]
    return linalg.lapack.dorgqr(factored[:, : len(scales)], scales)[0], _upper_triangle(factored)


def qr(matrix: Array) -> tuple[Array, Array]:
    """Return the thin Householder factorisation ``Q, R``."""
    factors = [_thin_qr(block) for block in _row_blocks(matrix)]
    if len(factors) == 1:
        return factors[0]
    top, triangle = qr(np.vstack([r for _, r in factors]))
    parts = np.split(top, np.cumsum([len(r) for _, r in factors])[:-1])
    return np.vstack([q @ part for (q, _), part in zip(factors, parts, strict=True)]), triangle


def qr_triangle(matrix: Array) -> Array:
    """Return the ``R`` of `qr` alone."""
    if not matrix.size:
        return matrix[:0]
    parts = [_upper_triangle(linalg.lapack.dgeqrf(block)[0]) for block in _row_blocks(matrix)]
    return parts[0] if len(parts) == 1 else qr_triangle(np.vstack(parts))


def column_norms(matrix: Array) -> Array:
    """Return the Euclidean norms, safe from overflow, and with 1 for a column of zeros."""
    peak = np.abs(matrix).max(axis=0, initial=0.0)
    peak[peak == 0] = 1.0
    norms: Array = peak * np.linalg.norm(matrix / peak, axis=0)
    norms[norms == 0] = 1.0
    return norms


def column_space(matrix: Array) -> Array:
    """Return an orthonormal basis of the span of the columns."""
    if not matrix.size:
        return matrix[:, :0]
    basis, triangle = qr(matrix / column_norms(matrix))
    left, values, _ = np.linalg.svd(triangle, full_matrices=False)
    return np.matmul(basis, left[:, values > RANK_TOLERANCE])


def independent_columns(matrix: Array) -> Array:
    """Return ascending indices of columns that span the rest. No column may be longer than 1."""
    if not matrix.size:
        return np.arange(0)
    triangle, order = linalg.qr(qr_triangle(matrix), mode="r", pivoting=True)
    rank = np.count_nonzero(np.abs(triangle.diagonal()) > RANK_TOLERANCE)
    return np.sort(order[:rank])


def inverse_root(matrix: Array) -> Array | None:
    """Return the lower triangle ``W`` that makes ``matrix @ W.T`` orthonormal.

    The result is None if the columns are linearly dependent.
    """
    rows, width = matrix.shape
    if width == 0:
        return np.zeros((0, 0))
    if rows < width:
        return None
    triangle = qr_triangle(matrix)
    inverse, singular = linalg.lapack.dtrtri(triangle)
    root: Array = inverse.T
    doubtful = singular or not np.abs(root).max() * width < 0.1 / RANK_TOLERANCE
    if singular or (doubtful and len(independent_columns(triangle)) < width):
        return None
    return root


def log_det_of_root(triangle: Array) -> float:
    """Return ``log|T'T|`` for a triangular ``T``."""
    return float(2 * np.log(np.abs(triangle.diagonal())).sum())


def semidefinite_root(matrix: Array, name: str) -> Array:
    """Return a root with as many rows as the matrix's rank. It is triangular if it is square."""
    scale = np.sqrt(np.abs(matrix.diagonal()))
    scale[scale == 0] = 1.0
    unit = matrix / scale / scale[:, None]
    if np.abs(unit - unit.T).max(initial=0.0) > 1e-8:
        raise ValueError(f"{name} must be symmetric")
    values, vectors = np.linalg.eigh((unit + unit.T) / 2)
    if values.min(initial=0.0) < -1e-10:
        raise ValueError(f"{name} must be positive semidefinite; it has a negative eigenvalue")
    kept = values > 4 * len(values) * np.finfo(float).eps
    root: Array = (vectors[:, kept] * np.sqrt(values[kept])).T * scale
    return qr_triangle(root)


def triangular_inverse(upper: Array) -> Array:
    return linalg.lapack.dtrtri(upper)[0] if upper.size else upper


def independent_root(matrix: Array, columns: Array) -> tuple[Array, Array]:
    """Return as many of ``columns`` as are linearly independent, and their `inverse_root`."""
    root = inverse_root(matrix[:, columns])
    while root is None:
        # At least one column goes, even if pivoting finds them all independent.
        columns = columns[independent_columns(matrix[:, columns])[: len(columns) - 1]]
        root = inverse_root(matrix[:, columns])
    return columns, root
