"""Which voxels touch."""

import itertools
import math
from typing import Literal, Protocol, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from .._arrays.checks import Array, real_array
from ..kernels.clusters.masses import Graph


class SparseMatrix(Protocol):
    """One of SciPy's."""

    def tocsr(self) -> object: ...


Adjacency: TypeAlias = SparseMatrix | ArrayLike | Literal[False] | None
# A lattice's margin, and the neighbours of a voxel, grow quickly with its axes.
_MOST_AXES = 5


def lattice_steps(axes: int) -> Array:
    """To the voxels that touch one by a face or an edge, as in SPM."""
    steps = np.array(list(itertools.product((-1, 0, 1), repeat=axes)), np.int64)
    return steps[np.isin(np.count_nonzero(steps, axis=1), (1, 2))]


def lattice(indices: Array) -> Graph:
    """``indices`` is ``(axes, voxels)``."""
    indices = indices[np.ptp(indices, axis=1) > 0]
    if len(indices) > _MOST_AXES:
        raise ValueError(
            f"a lattice may have {_MOST_AXES} voxel axes, but there are {len(indices)}; give a "
            "sparse matrix as adjacency"
        )
    indices = indices - indices.min(axis=1, keepdims=True) + 1
    sizes = indices.max(axis=1) + 2
    strides = np.array([math.prod(sizes[at + 1 :]) for at in range(len(sizes))], np.int64)
    steps = lattice_steps(len(sizes)) @ strides
    return Graph(strides @ indices, int(math.prod(sizes)), np.array([0, len(steps)]), steps, 0)


def isolated(count: int) -> Graph:
    return Graph(np.arange(count), count, np.zeros(2, np.int64), np.zeros(0, np.int64), 0)


class Layout:
    """The neighbours among an array's voxels. Making it refuses what does not fit their shape."""

    def __init__(
        self, shape: tuple[int, ...], adjacency: Adjacency, mask: ArrayLike | None
    ) -> None:
        self._shape, self._is_isolated = shape, adjacency is False or not shape
        self._matrix = None
        self._places: Array | None = None
        if mask is not None:
            inside = real_array(mask, "mask")
            if adjacency is not None:
                raise ValueError("mask and adjacency both say which voxels touch; give one of them")
            if not (inside.ndim and np.isin(inside, (0, 1)).all()):
                raise ValueError("mask must be an array of True and False")
            self._shape, self._places = inside.shape, np.flatnonzero(inside)
            if shape != self._places.shape:
                raise ValueError(
                    f"mask has {len(self._places):,} voxels inside, but the voxel axes have shape "
                    f"{shape}; expected one axis, as volume[mask] gives"
                )
        elif adjacency is not None and adjacency is not False:
            from .matrices import checked_matrix, over_all_axes

            self._matrix = over_all_axes(checked_matrix(adjacency), shape)

    def graph(self, voxels: Array) -> Graph:
        """Among these voxels, of which there is at least one."""
        if self._matrix is not None:
            from .matrices import graph_of

            return graph_of(self._matrix[voxels][:, voxels])
        if self._is_isolated:
            return isolated(len(voxels))
        places = voxels if self._places is None else self._places[voxels]
        return lattice(np.array(np.unravel_index(places, self._shape)))
