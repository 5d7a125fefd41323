"""Where results lie: which voxels touch, and a cluster's coordinates, vertex or region."""

from collections.abc import Sequence
from typing import Literal, NamedTuple

import numpy as np
import pandas as pd
from nibabel.affines import apply_affine
from nibabel.cifti2.cifti2_axes import BrainModelAxis
from scipy import ndimage, sparse
from scipy.spatial import KDTree

from ..._arrays.checks import Array
from ..._notes import note
from .._sources.formats import Atlas
from .._sources.images import Image
from .._sources.surfaces import FlatImage, MappedSurface, lacks_mesh, structure_name

_UNITS = {".nii.gz": "voxels", ".func.gii": "vertices", ".dscalar.nii": "grayordinates"}
_COORDINATES = ["centre_x", "centre_y", "centre_z", "peak_x", "peak_y", "peak_z"]
# In voxels, those that touch by a face are 1 apart, by an edge 1.41, and by a corner 1.73.
_FACE_OR_EDGE = 1.5
# Voxels touch by a face or an edge, as in SPM.
_TOUCHING = ndimage.generate_binary_structure(3, 2)


class MapGrid(NamedTuple):
    """The voxels that results are for, by their numbers in the grid of ``like``."""

    like: Image
    voxels: Array

    @property
    def unit(self) -> str:
        return _UNITS.get(self.like.suffix, "regions")


class Neighbours(NamedTuple):
    """``adjacency`` and ``mask`` are as for `fastbms.group.cluster_test`."""

    adjacency: sparse.csr_array | Literal[False] | None
    mask: Array | None
    in_words: str


SEPARATE_REGIONS = Neighbours(adjacency=False, mask=None, in_words="single regions")


def _edges(surface: MappedSurface) -> Array:
    corners = surface.places[surface.mesh.triangles]
    edges = np.column_stack([corners.ravel(), np.roll(corners, 1, axis=1).ravel()])
    return edges[(edges >= 0).all(axis=1)]


def _subcortical_edges(axis: BrainModelAxis) -> Array:
    """Within each structure, as a surface's are."""
    places = np.flatnonzero(axis.volume_mask)
    edges = places[KDTree(axis.voxel[places]).query_pairs(_FACE_OR_EDGE, output_type="ndarray")]
    return edges[axis.name[edges[:, 0]] == axis.name[edges[:, 1]]]


def neighbours_of(grid: MapGrid, surfaces: Sequence[MappedSurface]) -> Neighbours:
    like, voxels = grid
    if not isinstance(like, FlatImage):
        mask = np.zeros(like.grid[::-1], bool)  # the first axis runs fastest in the file
        mask.flat[voxels] = True
        return Neighbours(None, mask, "voxels that touch by a face or an edge")
    if like.locations:
        return SEPARATE_REGIONS
    edges, kinds = [np.zeros((0, 2), np.int64), *map(_edges, surfaces)], []
    if surfaces:
        kinds.append("vertices that share an edge of the mesh")
    if problem := lacks_mesh(like, surfaces):
        kinds.append("single vertices where there was no mesh")
        note(problem)
    if isinstance(like.layout, BrainModelAxis) and like.layout.volume_mask.any():
        edges.append(_subcortical_edges(like.layout))
        kinds.append("voxels of one structure that touch by a face or an edge")
    (first, second), count = np.concatenate(edges).T, like.grid[0]
    matrix = sparse.csr_array((np.ones(len(first)), (first, second)), (count, count))
    return Neighbours(matrix[voxels][:, voxels], None, ", or ".join(kinds))


def find_clusters(like: Image, voxels: Array, winners: Array, least: int) -> list[Array]:
    """Each cluster's positions among ``voxels``. ``winners`` count from 1, and 0 is none."""
    clusters = []
    for model in np.unique(winners[winners > 0]):
        flat = np.zeros(np.prod(like.grid), bool)
        flat[voxels] = winners == model
        labels = ndimage.label(flat.reshape(like.grid, order="F"), _TOUCHING)[0]
        found = ndimage.value_indices(labels.ravel(order="F")[voxels], ignore_value=0)
        clusters += [cluster for (cluster,) in found.values() if len(cluster) >= least]
    return clusters


def voxel_volume(like: Image) -> float:
    return abs(np.linalg.det(like.source.affine[:3, :3]))


class ClusterLocator:
    """Gives the columns that place a cluster, as far as the maps' format has places."""

    def __init__(self, like: Image, voxels: Array, atlas: Atlas | None) -> None:
        self._like, self._voxels, self._atlas = like, voxels, atlas
        self._columns: list[str] = []
        if not isinstance(like, FlatImage):
            self._columns += ["volume_mm3", *_COORDINATES]
        elif not like.locations:
            self._columns += ["structure", "peak_vertex"]
            self._columns += _COORDINATES[3:] if isinstance(like.layout, BrainModelAxis) else []
        if atlas:
            self._columns.append("peak_region")

    def _on_surface(self, like: FlatImage, peak: int) -> list[object]:
        if not isinstance(axis := like.layout, BrainModelAxis):
            return [like.layout, peak if like.vertices is None else like.vertices[peak]]
        structure = structure_name(axis.name[peak])
        if axis.surface_mask[peak]:
            return [structure, axis.vertex[peak], None, None, None]
        return [structure, None, *apply_affine(axis.affine, axis.voxel[peak]).round(1)]

    def cells(self, positions: Array, strengths: Array) -> list[object]:
        """Of a cluster at these positions among the voxels. Its peak is the strongest."""
        like, voxels, peak = self._like, self._voxels[positions], strengths.argmax()
        cells: list[object] = []
        if not isinstance(like, FlatImage):
            places, size = like.millimetres(voxels), voxel_volume(like) * len(voxels)
            centre, tied = places.mean(axis=0), np.flatnonzero(strengths == strengths[peak])
            peak = tied[np.linalg.norm(places[tied] - centre, axis=1).argmin()]  # as in a region
            cells += [round(size, 1), *centre.round(1), *places[peak].round(1)]
        elif not like.locations:
            cells += self._on_surface(like, voxels[peak])
        if self._atlas:
            cells.append(self._atlas.names.get(self._atlas.labels[voxels[peak]]))
        return cells

    def table(self, rows: Sequence[Sequence[object]], columns: Sequence[str]) -> pd.DataFrame:
        """Each row has the values of ``columns``, and then its `cells`."""
        table = pd.DataFrame(rows, columns=[*columns, *self._columns])
        table.insert(0, "cluster", range(1, len(rows) + 1))
        return table.astype({"peak_vertex": "Int64"}) if "peak_vertex" in table else table
