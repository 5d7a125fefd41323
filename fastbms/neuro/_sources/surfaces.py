"""Data without a 3-D grid: GIFTI, CIFTI and tables of regions; and the meshes of surfaces."""

import os
import re
from collections.abc import Callable, Sequence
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
from .images import Image, is_plausible_tr, name_of, reading_errors
from .tables import TableLike, is_index, read_scans_table

MeshLike: TypeAlias = PathLike | GiftiImage
# Gives the number of rows in a run's design. It is called only if a file leaves its scans in doubt.
DesignRows: TypeAlias = Callable[[], int | None]

STRUCTURE = "AnatomicalStructurePrimary"
NODE_INDEX = nib.nifti1.intent_codes["node index"]
_MESH_INTENTS = {nib.nifti1.intent_codes[name] for name in ("pointset", "triangle")}
_HEMISPHERES = {"l": "CortexLeft", "r": "CortexRight"}
_SIDE_IN_MAP_NAME = re.compile(r"hemi-([lr])|(?<![a-z])([lr])h(?![a-z])")
_SIDE_IN_MESH_NAME = re.compile(r"(?<![a-z])(?:([lr])h?|(l)eft|(r)ight)(?![a-z])")

MAP_COLUMNS = ["region", "value"]
_MOST_DUMMY_SCANS = 20

_FREESURFER_MARK = b"\xff\xff\xfe"
_FSAVERAGE5_MESHES = {"CortexLeft": "infl_left", "CortexRight": "infl_right"}
_FSAVERAGE5_VERTICES = 10_242


class FlatImage(Image):
    """An image in memory, whose locations are vertices, grayordinates or regions.

    A new format of this kind makes one from these, and needs no subclass:

    - ``values``, with shape ``(volumes, locations)``, and ``name``, the path if it is ``on_disk``.
    - ``suffix``, which ends its *maps'* names, whatever its own file is called. It says what kind
      of image this is: ``_store/files.py`` picks the writer by it, and only equal kinds combine.
    - ``layout``, which says what the locations are: a structure's name, a CIFTI axis, or a list of
      regions. The writer gets it back. Images on one grid have equal layouts, unless one is None.
    - Where the file has them: the ``tr``, the names of ``locations`` that are regions, an atlas's
      name for each of its ``labels``, and the rising numbers of the ``vertices`` that it lists.
      A map that is one of several in a table has the name of its ``column``.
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
        column: str = "",
    ) -> None:
        image = nib.Nifti2Image(values.T[:, None, None], np.eye(4), dtype=values.dtype)
        super().__init__(image, name)
        self.files = [absolute(name)] if on_disk else []
        self.suffix = suffix
        self.layout = layout
        self.stated_tr = tr
        self.locations = list(locations)
        self.labels = labels or {}
        self.vertices = vertices
        self.column = column

    def _vertex_numbers(self) -> Array:
        return np.arange(self.grid[0]) if self.vertices is None else self.vertices

    def at_places_of(self, like: Image) -> Image:
        if not isinstance(like, FlatImage) or (self.vertices is None and like.vertices is None):
            return self
        ours, theirs = self._vertex_numbers(), like._vertex_numbers()
        # A file without a list has the whole surface, so the other's vertices are among its own.
        if self.vertices is None and theirs[-1] > ours[-1]:
            return self
        if like.vertices is None and ours[-1] > theirs[-1]:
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
            if not np.array_equal(self._vertex_numbers(), other._vertex_numbers()):
                return f"{self.name} lists other vertices than {other.name}"
            if None not in (self.layout, other.layout) and self.layout != other.layout:
                if isinstance(self.layout, str):
                    return f"{self.name} is of {self.layout}, but {other.name} of {other.layout}"
                if self.locations and sorted(self.locations) == sorted(other.locations):
                    return f"{self.name} has the regions of {other.name} in another order"
                return f"{self.name} has other structures or regions than {other.name}"
        return super().grid_difference(other)


def from_gifti(image: GiftiImage, name: str, rows: DesignRows, *, on_disk: bool) -> FlatImage:
    """Read values on a surface, from an array for each scan or from one array for all."""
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
    vertices = None
    if lists:
        numbers = np.concatenate(lists)
        vertices, order = np.unique(numbers.astype(np.int64), return_index=True)
        if not (len(vertices) == len(numbers) == values.shape[1] and vertices[0] >= 0):
            raise ValueError(f"its NODE_INDEX does not list {values.shape[1]} different vertices")
        values = values[:, order]
    stated = image.meta.get(STRUCTURE) or arrays[0].meta.get(STRUCTURE)
    side = _SIDE_IN_MAP_NAME.search(os.path.basename(name).lower())
    layout = stated or (_HEMISPHERES[side[1] or side[2]] if side else None)
    step = float(arrays[0].meta.get("TimeStep") or image.meta.get("TimeStep") or 0)
    # FreeSurfer writes milliseconds, and 1000 where nobody set them.
    tr = None if step in (1, 1000) else next(filter(is_plausible_tr, [step, step / 1000]), None)
    labels = {int(entry.key): getattr(entry, "label", "") for entry in image.labeltable.labels}
    return FlatImage(
        values, name, ".func.gii", layout, on_disk=on_disk, tr=tr, labels=labels, vertices=vertices
    )


def from_cifti(image: Cifti2Image, name: str, *, on_disk: bool) -> FlatImage:
    """Read a series, maps or labels, over grayordinates or parcels."""
    along, places, *others = (image.header.get_axis(at) for at in range(image.ndim))
    spatial = BrainModelAxis, ParcelsAxis
    if others or isinstance(along, spatial) or not isinstance(places, spatial):
        raise ValueError("it must be a series or maps, over grayordinates or parcels")
    suffix = ".pscalar.nii" if isinstance(places, ParcelsAxis) else ".dscalar.nii"
    parcels = list(map(str, places.name)) if isinstance(places, ParcelsAxis) else []
    tr = labels = None
    if isinstance(along, SeriesAxis) and along.unit == "SECOND" and is_plausible_tr(along.step):
        tr = float(along.step)
    if isinstance(along, LabelAxis):
        labels = {key: label for key, (label, _) in along.label[0].items()}
    data = np.asarray(image.dataobj)
    return FlatImage(
        data, name, suffix, places, on_disk=on_disk, tr=tr, locations=parcels, labels=labels
    )


def from_regions(
    values: Array,
    name: str,
    regions: list[str],
    *,
    on_disk: bool = True,
    tr: float | None = None,
    column: str = "",
) -> FlatImage:
    """An image of ``(scans, regions)``, whose maps are tables."""
    return FlatImage(
        values, name, ".tsv", regions, on_disk=on_disk, tr=tr, locations=regions, column=column
    )


def from_table(given: TableLike, name: str, rows: DesignRows) -> FlatImage:
    """Read a table of scans by regions, or a map of regions with the `MAP_COLUMNS`."""
    if not isinstance(given, str | os.PathLike):
        values = floats(given, name)
        if values.ndim != 2:
            raise ValueError(f"it must have shape (scans, regions); got {values.shape}")
        numbered = (f"region {at + 1}" for at in range(values.shape[1]))
        regions = list(map(str, given.columns if is_frame(given) else numbered))
        return from_regions(values, name, regions, on_disk=False)
    scans = rows()
    grid = read_scans_table(given, None, [scans] if scans else range(1, 1 << 30))
    if [column.name for column in grid.columns] == MAP_COLUMNS:
        return from_regions(grid.columns[1].numbers()[None], name, list(grid.columns[0].cells))
    if scans is None:
        names = " and ".join(map(quoted, MAP_COLUMNS))
        raise ValueError(f"a map of regions has the columns {names}")
    rows_fit = abs(len(grid.places) - scans) <= _MOST_DUMMY_SCANS
    if not rows_fit and len(grid.columns) in (scans, scans + 1):  # the one more holds labels
        raise ValueError("it has a column for each scan; transpose it, to have one for each region")
    columns = [column for column in grid.columns if not is_index(column, on_disk=True)]
    regions = [column.name or f"region {at}" for at, column in enumerate(columns, 1)]
    return from_regions(np.column_stack([column.numbers() for column in columns]), name, regions)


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
    """GIFTI's spelling of a CIFTI structure, such as ``CortexLeft``."""
    return cifti_name.removeprefix("CIFTI_STRUCTURE_").title().replace("_", "")


def _hemisphere_of_mesh(name: str) -> str | None:
    """The hemisphere in a file's name, unless it has none or both. ``fs_LR`` names no side."""
    sides = {"".join(found) for found in _SIDE_IN_MESH_NAME.findall(os.path.basename(name).lower())}
    return _HEMISPHERES[sides.pop()] if len(sides) == 1 else None


def _load_mesh(name: str) -> object:
    """FreeSurfer's points and triangles as a tuple, or whatever nibabel makes of another file."""
    path = absolute(name)
    with reading_errors(name):
        with open(path, "rb") as file:
            is_freesurfer = file.read(len(_FREESURFER_MARK)) == _FREESURFER_MARK
        try:
            return read_geometry(path) if is_freesurfer else nib.load(path)
        except (ExpatError, IndexError, MemoryError) as error:
            raise ValueError(error) from None


def read_mesh(given: MeshLike, label: str) -> Mesh:
    path = absolute(given) if isinstance(given, str | os.PathLike) else None
    name = name_of(given, label)
    opened = _load_mesh(name) if path else given
    structure = None
    arrays = []
    if isinstance(opened, GiftiImage):
        found = [*opened.get_arrays_from_intent("pointset")]
        found += opened.get_arrays_from_intent("triangle")
        arrays = [np.asarray(array.data) for array in found]
        metadata = [opened.meta, *(array.meta for array in found)]
        structure = next(filter(None, (meta.get(STRUCTURE) for meta in metadata)), None)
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
    if structure in (None, "Invalid"):
        structure = _hemisphere_of_mesh(name) if path else None
    return Mesh(name, path, structure, points, triangles)


def _surface_parts(like: Image) -> list[_SurfacePart]:
    if not isinstance(like, FlatImage) or like.locations:
        return []
    places = np.arange(like.grid[0])
    if not isinstance(like.layout, BrainModelAxis):
        structure = like.layout if isinstance(like.layout, str) else None
        if like.vertices is None:
            return [_SurfacePart(structure, places, places, len(places))]
        return [_SurfacePart(structure, places, like.vertices, None)]
    axis = like.layout
    parts = []
    for name, size in axis.nvertices.items():
        inside = np.flatnonzero((axis.name == name) & axis.surface_mask)
        parts.append(_SurfacePart(structure_name(name), inside, axis.vertex[inside], size))
    return parts


def _mapped_surface(mesh: Mesh, part: _SurfacePart, like: Image) -> MappedSurface:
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
    """Match meshes to the maps' surfaces: by the side that they state, or else in order."""
    free = _surface_parts(like)
    if meshes and not free:
        raise ValueError(f"a mesh is for the vertices of a surface, unlike {like.name}")
    sides = [part.structure or "one surface" for part in free]
    surfaces = []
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
        surfaces.append(_mapped_surface(mesh, free.pop(fitting[0]), like))
    return surfaces


def lacks_mesh(like: Image, surfaces: Sequence[MappedSurface]) -> str | None:
    """The text of a note on the maps' surfaces that have no mesh, or None if all have one."""
    covered = {surface.mesh.structure for surface in surfaces}
    structures = [part.structure for part in _surface_parts(like)]
    bare = [structure or "the surface" for structure in structures if structure not in covered]
    if not bare:
        return None
    return (
        f"there is no mesh for {' and '.join(bare)}, so each vertex is its own cluster, which "
        "finds far less" + advice("; give one with {mesh}")
    )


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
