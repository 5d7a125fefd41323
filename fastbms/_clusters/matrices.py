"""Adjacency as a sparse matrix. Only calls that give one wait for SciPy's import."""

import math

import numpy as np
from scipy import sparse

from .._arrays.checks import real_array
from ..kernels.clusters.masses import Graph


def graph_of(matrix: sparse.csr_array) -> Graph:
    """One triangle of the matrix is enough."""
    links = matrix != 0
    links = sparse.csr_array(links + links.T)
    count, bounds = links.shape[0], links.indptr.astype(np.int64)
    steps = links.indices - np.repeat(np.arange(count), np.diff(bounds))
    return Graph(np.arange(count), count, bounds, steps, 1)


def checked_matrix(adjacency: object) -> sparse.csr_array:
    if adjacency is True or isinstance(adjacency, str):
        raise TypeError(f"adjacency must be a square matrix, None or False; got {adjacency!r}")
    is_sparse = sparse.issparse(adjacency)
    matrix: sparse.csr_array = adjacency if is_sparse else real_array(adjacency, "adjacency")
    shape = matrix.shape
    if len(shape) != 2 or shape[0] != shape[1]:
        raise ValueError(
            f"adjacency must be a square matrix, None or False; got shape {shape}. The voxels of "
            "a volume go in mask, and a mesh's triangles must be made a matrix"
        )
    links = sparse.csr_array(matrix, dtype=np.float64)
    if not (links.data >= 0).all():
        raise ValueError("adjacency must be positive where voxels touch, and 0 elsewhere")
    return links


def over_all_axes(matrix: sparse.csr_array, shape: tuple[int, ...]) -> sparse.csr_array:
    """A matrix may be for one axis, such as sensors. Along each other, a voxel touches the next."""
    size, count = matrix.shape[0], math.prod(shape)
    if size == count:
        return matrix
    if shape.count(size) != 1:
        raise ValueError(
            f"adjacency has {size:,} rows, but the voxel axes have shape {shape}; it must be over "
            f"all {count:,} voxels, or over one axis whose length no other has"
        )
    return along_axis(matrix, shape, shape.index(size))


def along_axis(matrix: sparse.csr_array, shape: tuple[int, ...], given: int) -> sparse.csr_array:
    """Over all voxels, from the matrix of the axis ``given``."""
    whole = sparse.csr_array((math.prod(shape),) * 2)
    for axis, length in enumerate(shape):
        along = matrix if axis == given else sparse.eye_array(length, k=1)
        before, after = (math.prod(part) for part in (shape[:axis], shape[axis + 1 :]))
        whole += sparse.kron(sparse.kron(sparse.eye_array(before), along), sparse.eye_array(after))
    return whole
