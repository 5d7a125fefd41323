"""Data without a 3-D grid: GIFTI, CIFTI and tables of regions; and the meshes of surfaces."""

import os
import re
from collections.abc import Callable, Collection, Sequence
from pathlib import Path
from typing import NamedTuple, TypeAlias
from xml.parsers.expat import ExpatError

import nibabel as nib
import numpy as np
from nibabel.cifti2.cifti2 import Cifti2Image
from nibabel.cifti2.cifti2_axes import BrainModelAxis, LabelAxis, ParcelsAxis, SeriesAxis
from nibabel.freesurfer.io import read_geometry
from nibabel.gifti.gifti import GiftiImage

from ..._arrays.checks import Array, floats
from ..._arrays.labels import is_frame
from ..._arrays.messages import quoted
from ..._options import advice
from ..._paths import PathLike, absolute
from .images import LONGEST_TR, SHORTEST_TR, Image, reading_errors
from .tables import TableLike, is_index, read_scans_table

# The number of rows in a run's design, which is read only if a file leaves its scans in doubt.
Rows: TypeAlias = Callable[[], int | None]
STRUCTURE = "AnatomicalStructurePrimary"
MAP_COLUMNS = ["region", "value"]
HEMISPHERES = {"l": "CortexLeft", "r": "CortexRight"}
_MESH_INTENTS = {nib.nifti1.intent_codes[name] for name in ("pointset", "triangle")}
NODE_INDEX = nib.nifti1.intent_codes["node index"]
_MOST_DUMMIES = 20
MeshLike: TypeAlias = PathLike | GiftiImage
_FREESURFER = b"\xff\xff\xfe"
_SIDE_IN_NAME = re.compile(r"(?<![a-z])(?:([lr])h?|(l)eft|(r)ight)(?![a-z])")
_FSAVERAGE5_MESHES = {"CortexLeft": "infl_left", "CortexRight": "infl_right"}
_FSAVERAGE5_VERTICES = 10_242


class FlatImage(Image):
    """``values`` is ``(volumes, locations)``; ``layout`` says what the locations are.

    ``locations`` names them if they are regions, and ``labels`` an atlas's values.
    ``vertices`` are their rising numbers, if a GIFTI file lists them.
    """

    def __init__(
        self,
        values: Array,
        name: str,
        suffix: str,
        layout: object,
        *,
        on_disk: bool,
        tr: float | None = None,
        locations: Sequence[str] = (),
        labels: dict[int, str] | None = None,
        vertices: Array | None = None,
    ) -> None:
        image = nib.Nifti2Image(values.T[:, None, None], np.eye(4), dtype=values.dtype)
        super().__init__(image, name)
        self.files = [absolute(name)] if on_disk else []
        self.suffix, self.layout, self.stated_tr = suffix, layout, tr
        self.locations, self.labels = list(locations), labels or {}
        self.vertices = vertices

    def _numbers(self) -> Array:
        return np.arange(self.grid[0]) if self.vertices is None else self.vertices

    def at_places_of(self, like: Image) -> Image:
        if not isinstance(like, FlatImage) or (self.vertices is None and like.vertices is None):
            return self
        ours, theirs = self._numbers(), like._numbers()
        # A file without a list has the whole surface, so the other's vertices are among its own.
        if (self.vertices is None and theirs[-1] > ours[-1]) or (
            like.vertices is None and ours[-1] > theirs[-1]
        ):
            return self
        _, here, there = np.intersect1d(ours, theirs, return_indices=True)
        values = np.zeros((1, len(theirs)))
        values[0, there] = self.volume()[here]
        return FlatImage(
            values, self.name, self.suffix, self.layout, on_disk=False, vertices=theirs
        )

    def grid_difference(self, other: Image) -> str | None:
        if isinstance(other, FlatImage) and self.suffix == other.suffix:
            if self.grid != other.grid:
                return (
                    f"{self.name} has {self.grid[0]:,} vertices or regions, but {other.name} has "
                    f"{other.grid[0]:,}"
                )
            if not np.array_equal(self._numbers(), other._numbers()):
                return f"{self.name} lists other vertices than {other.name}"
            if None not in (self.layout, other.layout) and self.layout != other.layout:
                if isinstance(self.layout, str):
                    return f"{self.name} is of {self.layout}, but {other.name} of {other.layout}"
                if self.locations and sorted(self.locations) == sorted(other.locations):
                    return f"{self.name} has the regions of {other.name} in another order"
                return f"{self.name} has other structures or regions than {other.name}"
        return super().grid_difference(other)


def _time(seconds: float) -> float | None:
    return seconds if SHORTEST_TR <= seconds <= LONGEST_TR else None


def _by_number(values: Array, lists: list[Array]) -> tuple[Array, Array]:
    """The values and their vertices, in rising order."""
    numbers = np.concatenate(lists)
    vertices, order = np.unique(numbers.astype(np.int64), return_index=True)
    if not (len(vertices) == len(numbers) == values.shape[1] and vertices[0] >= 0):
        raise ValueError(f"its NODE_INDEX does not list {values.shape[1]} different vertices")
    return values[:, order], vertices


def from_gifti(image: GiftiImage, name: str, rows: Rows, *, on_disk: bool) -> FlatImage:
    lists = [np.ravel(array.data) for array in image.darrays if array.intent == NODE_INDEX]
    arrays = [array for array in image.darrays if array.intent not in (*_MESH_INTENTS, NODE_INDEX)]
    if not arrays:
        raise ValueError("it is a mesh, and holds no values")
    if len(arrays) > 1:
        values = np.stack([np.ravel(array.data) for array in arrays])
    else:
        # The standard puts vertices first, but some writers put time first.
        values = np.reshape(arrays[0].data, (len(arrays[0].data), -1)).T
        scans = rows() if min(values.shape) > 1 else None
        if len(values.T) == 1 or (scans and abs(len(values.T) - scans) < abs(len(values) - scans)):
            values = values.T
    values, vertices = _by_number(values, lists) if lists else (values, None)
    stated = image.meta.get(STRUCTURE) or arrays[0].meta.get(STRUCTURE)
    side = re.search(r"hemi-([lr])|(?<![a-z])([lr])h(?![a-z])", os.path.basename(name).lower())
    structure = stated or (HEMISPHERES[side[1] or side[2]] if side else None)
    step = float(arrays[0].meta.get("TimeStep") or image.meta.get("TimeStep") or 0)
    # FreeSurfer writes milliseconds, and 1000 where nobody set them.
    tr = None if step in (1, 1000) else _time(step) or _time(step / 1000)
    labels = {int(entry.key): getattr(entry, "label", "") for entry in image.labeltable.labels}
    return FlatImage(
        values,
        name,
        ".func.gii",
        structure,
        on_disk=on_disk,
        tr=tr,
        labels=labels,
        vertices=vertices,
    )


def from_cifti(image: Cifti2Image, name: str, *, on_disk: bool) -> FlatImage:
    along, places, *others = (image.header.get_axis(at) for at in range(image.ndim))
    spatial = BrainModelAxis, ParcelsAxis
    if others or isinstance(along, spatial) or not isinstance(places, spatial):
        raise ValueError("it must be a series or maps, over grayordinates or parcels")
    suffix, parcels, tr, labels = ".dscalar.nii", [], None, None
    if isinstance(places, ParcelsAxis):
        suffix, parcels = ".pscalar.nii", list(map(str, places.name))
    if isinstance(along, SeriesAxis) and along.unit == "SECOND":
        tr = _time(float(along.step))
    if isinstance(along, LabelAxis):
        labels = {key: label for key, (label, _) in along.label[0].items()}
    data = np.asarray(image.dataobj)
    return FlatImage(
        data, name, suffix, places, on_disk=on_disk, tr=tr, locations=parcels, labels=labels
    )


def _regions(values: Array, name: str, regions: list[str], *, on_disk: bool = True) -> FlatImage:
    return FlatImage(values, name, ".tsv", regions, on_disk=on_disk, locations=regions)


def from_table(given: TableLike, name: str, rows: Rows) -> FlatImage:
    """A row for each scan and a column for each region; or a map that we wrote."""
    if not isinstance(given, str | os.PathLike):
        values = floats(given, name)
        if values.ndim != 2:
            raise ValueError(f"it must have shape (scans, regions); got {values.shape}")
        numbered = (f"region {at + 1}" for at in range(values.shape[1]))
        regions = list(map(str, given.columns if is_frame(given) else numbered))
        return _regions(values, name, regions, on_disk=False)
    scans = rows()
    expected: Collection[int] = [scans] if scans else range(1, 1 << 30)
    grid = read_scans_table(given, None, expected)
    if [column.name for column in grid.columns] == MAP_COLUMNS:
        return _regions(grid.columns[1].numbers()[None], name, list(grid.columns[0].cells))
    if scans is None:
        raise ValueError(
            f"a map of regions has the columns {' and '.join(map(quoted, MAP_COLUMNS))}"
        )
    if abs(len(grid.places) - scans) > _MOST_DUMMIES and len(grid.columns) in (scans, scans + 1):
        raise ValueError("it has a column for each scan; transpose it, to have one for each region")
    columns = [column for column in grid.columns if not is_index(column, on_disk=True)]
    regions = [column.name or f"region {at}" for at, column in enumerate(columns, 1)]
    return _regions(np.column_stack([column.numbers() for column in columns]), name, regions)


class Mesh(NamedTuple):
    name: str
    path: str | None
    structure: str | None  # as GIFTI spells it
    points: Array  # (vertices, 3)
    triangles: Array


class MappedSurface(NamedTuple):
    mesh: Mesh
    places: Array  # each vertex's place in the maps, or -1


class _SurfacePart(NamedTuple):
    """One surface's share of a map."""

    structure: str | None
    places: Array
    vertices: Array
    size: int | None  # of its mesh, if the file says


def structure_name(cifti_name: str) -> str:
    return cifti_name.removeprefix("CIFTI_STRUCTURE_").title().replace("_", "")


def _side(name: str) -> str | None:
    """``fs_LR`` names no side."""
    sides = {"".join(found) for found in _SIDE_IN_NAME.findall(os.path.basename(name).lower())}
    return HEMISPHERES[sides.pop()] if len(sides) == 1 else None


def _open_mesh(given: MeshLike, name: str) -> object:
    if not isinstance(given, str | os.PathLike):
        return given
    with reading_errors(name):
        with open(absolute(name), "rb") as file:
            is_freesurfer = file.read(len(_FREESURFER)) == _FREESURFER
        try:
            load = read_geometry if is_freesurfer else nib.load
            return load(absolute(name))
        except (ExpatError, IndexError, MemoryError) as error:
            raise ValueError(error) from None


def read_mesh(given: MeshLike, label: str) -> Mesh:
    path = absolute(given) if isinstance(given, str | os.PathLike) else None
    name = os.fspath(given) if isinstance(given, str | os.PathLike) else label
    opened, stated, arrays = _open_mesh(given, name), None, []
    if isinstance(opened, GiftiImage):
        found = [*opened.get_arrays_from_intent("pointset")]
        found += opened.get_arrays_from_intent("triangle")
        arrays = [np.asarray(array.data) for array in found]
        metadata = [opened.meta, *(array.meta for array in found)]
        stated = next(filter(None, (meta.get(STRUCTURE) for meta in metadata)), None)
    elif path and isinstance(opened, tuple):
        arrays = list(opened)
    if len(arrays) != 2 or any(array.shape[1:] != (3,) or not array.size for array in arrays):
        raise ValueError(
            f"{name} is no mesh; expected points and triangles, as in a .surf.gii file or "
            "FreeSurfer's lh.inflated"
        )
    points, triangles = arrays[0].astype(float), arrays[1].astype(np.int64)
    if triangles.min() < 0 or triangles.max() >= len(points) or not np.isfinite(points).all():
        raise ValueError(f"{name} is damaged: its triangles need {len(points):,} finite points")
    structure = stated if stated != "Invalid" else None
    return Mesh(name, path, structure or (path and _side(name)) or None, points, triangles)


def _surface_parts(like: Image) -> list[_SurfacePart]:
    if not isinstance(like, FlatImage) or like.locations:
        return []
    places = np.arange(like.grid[0])
    if not isinstance(like.layout, BrainModelAxis):
        structure = like.layout if isinstance(like.layout, str) else None
        if like.vertices is None:
            return [_SurfacePart(structure, places, places, len(places))]
        return [_SurfacePart(structure, places, like.vertices, None)]
    parts, axis = [], like.layout
    for name, size in axis.nvertices.items():
        inside = np.flatnonzero((axis.name == name) & axis.surface_mask)
        parts.append(_SurfacePart(structure_name(name), inside, axis.vertex[inside], size))
    return parts


def lacks_mesh(like: Image, surfaces: Sequence[MappedSurface]) -> str | None:
    """A note, if any surface in the maps does."""
    covered = {surface.mesh.structure for surface in surfaces}
    bare = [
        part.structure or "the surface"
        for part in _surface_parts(like)
        if part.structure not in covered
    ]
    if not bare:
        return None
    return (
        f"there is no mesh for {' and '.join(bare)}, so each vertex is its own cluster, which "
        "finds far less" + advice("; give one with {mesh}")
    )


def _surface(mesh: Mesh, part: _SurfacePart, like: Image) -> MappedSurface:
    count = len(mesh.points)
    if (part.size or count) != count or part.vertices.max(initial=0) >= count:
        needed = f"{part.size:,}" if part.size else f"at least {part.vertices.max() + 1:,}"
        raise ValueError(
            f"{mesh.name} has {count:,} vertices, but the surface of {like.name} has {needed}; "
            "give a mesh of the maps' own space"
        )
    places = np.full(count, -1)
    places[part.vertices] = part.places
    return MappedSurface(mesh._replace(structure=part.structure), places)


def surfaces_of(meshes: Sequence[Mesh], like: Image) -> list[MappedSurface]:
    """Meshes go by the side that they state, and the others in the order of the maps' surfaces."""
    free, surfaces = _surface_parts(like), []
    if meshes and not free:
        raise ValueError(f"a mesh is for the vertices of a surface, unlike {like.name}")
    sides = [part.structure or "one surface" for part in free]
    for mesh in sorted(meshes, key=lambda mesh: mesh.structure is None):
        fitting = [
            at
            for at, part in enumerate(free)
            if None in (mesh.structure, part.structure) or mesh.structure == part.structure
        ]
        if not fitting:
            side = f" is of {mesh.structure}, and" if mesh.structure else ""
            raise ValueError(
                f"{mesh.name}{side} has no place: {like.name} takes one mesh for each of {sides}"
            )
        surfaces.append(_surface(mesh, free.pop(fitting[0]), like))
    return surfaces


def default_meshes(space: str | None, like: Image) -> list[Path]:
    """For maps on a whole hemisphere of fsaverage5, its mesh, which comes with nilearn."""
    if not (space == "fsaverage5" and isinstance(like, FlatImage) and like.suffix == ".func.gii"):
        return []
    is_whole = like.vertices is None and like.grid[0] == _FSAVERAGE5_VERTICES
    side = _FSAVERAGE5_MESHES.get(str(like.layout))
    if not (is_whole and side):
        return []
    from nilearn.datasets import fetch_surf_fsaverage

    return [Path(fetch_surf_fsaverage("fsaverage5")[side])]
