"""Where results lie: which voxels touch, and a cluster's coordinates, vertex or region."""

from collections.abc import Sequence
from typing import Any, Literal, NamedTuple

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
_PEAK_COLUMNS = ["peak_x", "peak_y", "peak_z"]
# Voxels touch by a face or an edge, as in SPM. They are then 1 or 1.41 apart; by a corner, 1.73.
_TOUCHING = ndimage.generate_binary_structure(3, 2)
_TOUCHING_DISTANCE = 1.5


class MapGrid(NamedTuple):
    """The voxels that results are for, by their numbers in the grid of ``like``."""

    like: Image
    voxels: Array

    @property
    def unit(self) -> str:
        return _UNITS.get(self.like.suffix, "regions")


class Neighbours(NamedTuple):
    """Which voxels touch. ``adjacency`` and ``mask`` are as for `fastbms.group.cluster_test`."""

    adjacency: sparse.csr_array | Literal[False] | None
    mask: Array | None
    in_words: str


SEPARATE_REGIONS = Neighbours(adjacency=False, mask=None, in_words="single regions")


def _mesh_edges(surface: MappedSurface) -> Array:
    corners = surface.places[surface.mesh.triangles]
    edges = np.column_stack([corners.ravel(), np.roll(corners, 1, axis=1).ravel()])
    return edges[(edges >= 0).all(axis=1)]


def _subcortical_edges(axis: BrainModelAxis) -> Array:
    """List the pairs of a CIFTI file's voxels that touch and belong to one structure."""
    places = np.flatnonzero(axis.volume_mask)
    pairs = KDTree(axis.voxel[places]).query_pairs(_TOUCHING_DISTANCE, output_type="ndarray")
    edges = places[pairs]
    return edges[axis.name[edges[:, 0]] == axis.name[edges[:, 1]]]


def neighbours_of(grid: MapGrid, surfaces: Sequence[MappedSurface]) -> Neighbours:
    like, voxels = grid
    if not isinstance(like, FlatImage):
        mask = np.zeros(like.grid[::-1], bool)  # the first axis runs fastest in the file
        mask.flat[voxels] = True
        return Neighbours(None, mask, "voxels that touch by a face or an edge")
    if like.locations:
        return SEPARATE_REGIONS
    edges = [np.zeros((0, 2), np.int64), *map(_mesh_edges, surfaces)]
    kinds = ["vertices that share an edge of the mesh"] if surfaces else []
    if problem := lacks_mesh(like, surfaces):
        kinds.append("single vertices where there was no mesh")
        note(problem)
    if isinstance(like.layout, BrainModelAxis) and like.layout.volume_mask.any():
        edges.append(_subcortical_edges(like.layout))
        kinds.append("voxels of one structure that touch by a face or an edge")
    first, second = np.concatenate(edges).T
    matrix = sparse.csr_array((np.ones(len(first)), (first, second)), (like.grid[0], like.grid[0]))
    return Neighbours(matrix[voxels][:, voxels], None, ", or ".join(kinds))


def find_clusters(like: Image, voxels: Array, winners: Array, min_size: int) -> list[Array]:
    """List each cluster's positions among ``voxels``. ``winners`` count from 1, and 0 is none."""
    clusters = []
    for model in np.unique(winners[winners > 0]):
        is_won = np.zeros(np.prod(like.grid), bool)
        is_won[voxels] = winners == model
        labels = ndimage.label(is_won.reshape(like.grid, order="F"), _TOUCHING)[0]
        found = ndimage.value_indices(labels.ravel(order="F")[voxels], ignore_value=0)
        clusters += [cluster for (cluster,) in found.values() if len(cluster) >= min_size]
    return clusters


def _surface_cells(like: FlatImage, peak: int) -> list[object]:
    """Give a peak's structure and vertex, and in a CIFTI file its voxel's coordinates too."""
    axis = like.layout
    if not isinstance(axis, BrainModelAxis):
        return [axis, peak if like.vertices is None else like.vertices[peak]]
    structure = structure_name(axis.name[peak])
    if axis.surface_mask[peak]:
        return [structure, axis.vertex[peak], None, None, None]
    return [structure, None, *apply_affine(axis.affine, axis.voxel[peak]).round(1)]


def voxel_volume(like: Image) -> float:
    return abs(np.linalg.det(like.source.affine[:3, :3]))


class ClusterLocator:
    """Makes the columns that say where a cluster lies, as far as the maps' format tells."""

    def __init__(self, like: Image, voxels: Array, atlas: Atlas | None) -> None:
        self._like = like
        self._voxels = voxels
        self._atlas = atlas
        self._columns: list[str] = []
        if not isinstance(like, FlatImage):
            self._columns += ["volume_mm3", "centre_x", "centre_y", "centre_z", *_PEAK_COLUMNS]
        elif not like.locations:
            self._columns += ["structure", "peak_vertex"]
            if isinstance(like.layout, BrainModelAxis):
                self._columns += _PEAK_COLUMNS
        if atlas:
            self._columns.append("peak_region")

    def cells(self, positions: Array, strengths: Array) -> list[object]:
        """Locate the cluster at these positions among the voxels. Its peak is the strongest."""
        voxels = self._voxels[positions]
        peak = strengths.argmax()
        cells: list[object] = []
        if not isinstance(self._like, FlatImage):
            coordinates = self._like.millimetres(voxels)
            centre = coordinates.mean(axis=0)
            # All voxels of a region that was scored as a whole tie, so take the most central.
            tied = np.flatnonzero(strengths == strengths[peak])
            peak = tied[np.linalg.norm(coordinates[tied] - centre, axis=1).argmin()]
            volume = voxel_volume(self._like) * len(voxels)
            cells += [round(volume, 1), *centre.round(1), *coordinates[peak].round(1)]
        elif not self._like.locations:
            cells += _surface_cells(self._like, voxels[peak])
        if self._atlas:
            cells.append(self._atlas.names.get(self._atlas.labels[voxels[peak]]))
        return cells

    def table(self, rows: Sequence[Sequence[object]], columns: Sequence[str]) -> pd.DataFrame:
        """Number these rows, each of which has the values of ``columns`` and then its `cells`."""
        table = pd.DataFrame(rows, columns=[*columns, *self._columns])
        table.insert(0, "cluster", range(1, len(rows) + 1))
        return table.astype({"peak_vertex": "Int64"}) if "peak_vertex" in table else table


class ClusterSearch(NamedTuple):
    """What all corrected tests of one analysis share."""

    neighbours: Neighbours
    locator: ClusterLocator
    is_regional: bool  # whether each region of an atlas was scored, and is tested, as a whole
    permutations: int
    seed: int
    threshold: float

    @property
    def options(self) -> dict[str, Any]:
        """The keywords of all tests. Voxels that lack subjects are loaded only on request."""
        return {
            "adjacency": self.neighbours.adjacency,
            "mask": self.neighbours.mask,
            "threshold": self.threshold,
            "permutations": self.permutations,
            "rng": self.seed,
            "nan_policy": "omit",
        }

    def units(self, lme: Array) -> tuple[Array | slice, Array]:
        """The voxels to test, and which of those stands for each voxel."""
        if not self.is_regional:
            return slice(None), np.arange(lme.shape[2])
        # A region's voxels share their evidence, so one of them is enough.
        values = np.nan_to_num(lme[:, 0])
        _, tested, unit_of_voxel = np.unique(values, return_index=True, return_inverse=True, axis=1)
        return tested, unit_of_voxel.ravel()

    def voxels_of(self, units: Array, unit_of_voxel: Array) -> Array:
        """The voxels that a cluster of tested units stands for."""
        return np.flatnonzero(unit_of_voxel == units[0]) if self.is_regional else units
