"""Which voxels touch: on a lattice, within a mask, or by a user's matrix.

Only calls that give a matrix import ``scipy.sparse``, which is slow to load.
"""

from __future__ import annotations

import itertools
import math
from typing import TYPE_CHECKING, Literal, Protocol, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from .._arrays.checks import Array, real_array
from ..kernels.clusters.masses import Graph

if TYPE_CHECKING:
    from scipy.sparse import csr_array


class SparseAdjacency(Protocol):
    """Any of SciPy's sparse matrices or arrays."""

    def tocsr(self) -> object: ...


# None is a lattice, and False means that no voxels touch.
Adjacency: TypeAlias = SparseAdjacency | ArrayLike | Literal[False] | None
# A lattice's margin, and the neighbours of a voxel, grow quickly with its axes.
_MOST_AXES = 5


def checked_matrix(adjacency: object) -> csr_array:
    """Check a user's adjacency matrix, dense or sparse, and return it as a sparse one."""
    from scipy import sparse

    if adjacency is True or isinstance(adjacency, str):
        raise TypeError(f"adjacency must be a square matrix, None or False; got {adjacency!r}")
    is_sparse = sparse.issparse(adjacency)
    matrix: csr_array = adjacency if is_sparse else real_array(adjacency, "adjacency")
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


def extend_from_axis(matrix: csr_array, shape: tuple[int, ...], matrix_axis: int) -> csr_array:
    """Extend the matrix of one axis to all voxels. Along each other axis, one touches the next."""
    from scipy import sparse

    count = math.prod(shape)
    whole = sparse.csr_array((count, count))
    for axis, length in enumerate(shape):
        links = matrix if axis == matrix_axis else sparse.eye_array(length, k=1)
        before = sparse.eye_array(math.prod(shape[:axis]))
        after = sparse.eye_array(math.prod(shape[axis + 1 :]))
        whole += sparse.kron(sparse.kron(before, links), after)
    return whole


def _over_all_voxels(matrix: csr_array, shape: tuple[int, ...]) -> csr_array:
    """Return a matrix over all voxels as it is, and extend one that is as long as one axis."""
    size = matrix.shape[0]
    count = math.prod(shape)
    if size == count:
        return matrix
    if shape.count(size) != 1:
        raise ValueError(
            f"adjacency has {size:,} rows, but the voxel axes have shape {shape}; it must be over "
            f"all {count:,} voxels, or over one axis whose length no other has"
        )
    return extend_from_axis(matrix, shape, shape.index(size))


def _matrix_graph(matrix: csr_array) -> Graph:
    """Return the graph of a matrix, of which one triangle is enough."""
    from scipy import sparse

    links = matrix != 0
    links = sparse.csr_array(links + links.T)
    count = links.shape[0]
    bounds = links.indptr.astype(np.int64)
    steps = links.indices - np.repeat(np.arange(count), np.diff(bounds))
    return Graph(np.arange(count), count, bounds, steps, pitch=1)


def _lattice_graph(indices: Array) -> Graph:
    """Return the graph of the voxels at ``indices``, which is ``(axes, voxels)``.

    They touch by a face or an edge, as in SPM.
    """
    indices = indices[np.ptp(indices, axis=1) > 0]
    if len(indices) > _MOST_AXES:
        raise ValueError(
            f"a lattice may have {_MOST_AXES} voxel axes, but there are {len(indices)}; give a "
            "sparse matrix as adjacency"
        )
    # With a margin of one node all round, no step leaves the lattice.
    indices = indices - indices.min(axis=1, keepdims=True) + 1
    sizes = indices.max(axis=1) + 2
    strides = np.array([math.prod(sizes[axis + 1 :]) for axis in range(len(sizes))], np.int64)
    offsets = np.array(list(itertools.product((-1, 0, 1), repeat=len(sizes))), np.int64)
    steps = offsets[np.isin(np.count_nonzero(offsets, axis=1), (1, 2))] @ strides
    bounds = np.array([0, len(steps)])
    return Graph(strides @ indices, int(math.prod(sizes)), bounds, steps, pitch=0)


def _edgeless_graph(count: int) -> Graph:
    return Graph(np.arange(count), count, np.zeros(2, np.int64), np.zeros(0, np.int64), pitch=0)


class Layout:
    """Which of an array's voxels touch, from the arguments ``adjacency`` and ``mask``.

    The constructor checks both against the ``shape`` of the voxel axes.
    """

    def __init__(
        self, shape: tuple[int, ...], adjacency: Adjacency, mask: ArrayLike | None
    ) -> None:
        self._lattice_shape = shape
        self._none_touch = adjacency is False or not shape
        self._matrix = None
        self._places: Array | None = None  # each voxel's flat position in a mask
        if mask is not None:
            inside = real_array(mask, "mask")
            if adjacency is not None:
                raise ValueError("mask and adjacency both say which voxels touch; give one of them")
            if not (inside.ndim and np.isin(inside, (0, 1)).all()):
                raise ValueError("mask must be an array of True and False")
            self._lattice_shape = inside.shape
            self._places = np.flatnonzero(inside)
            if shape != self._places.shape:
                raise ValueError(
                    f"mask has {len(self._places):,} voxels inside, but the voxel axes have shape "
                    f"{shape}; expected one axis, as volume[mask] gives"
                )
        elif adjacency is not None and adjacency is not False:
            self._matrix = _over_all_voxels(checked_matrix(adjacency), shape)

    def graph(self, voxels: Array) -> Graph:
        """Return the graph among the voxels at these flat positions, which must not be empty."""
        if self._matrix is not None:
            return _matrix_graph(self._matrix[voxels][:, voxels])
        if self._none_touch:
            return _edgeless_graph(len(voxels))
        places = voxels if self._places is None else self._places[voxels]
        return _lattice_graph(np.array(np.unravel_index(places, self._lattice_shape)))
