"""Data without a 3-D grid: GIFTI, CIFTI, and tables of regions."""

import os
import re
from collections.abc import Callable, Collection, Sequence
from typing import TypeAlias

import nibabel as nib
import numpy as np
from nibabel.cifti2.cifti2 import Cifti2Image
from nibabel.cifti2.cifti2_axes import BrainModelAxis, LabelAxis, ParcelsAxis, SeriesAxis
from nibabel.gifti.gifti import GiftiImage

from ..._arrays.checks import Array, floats
from ..._arrays.labels import is_frame
from ..._arrays.messages import quoted
from ..._paths import absolute
from .headers import LONGEST_TR, SHORTEST_TR
from .images import Image
from .regressors import TableLike, is_index, read_scans_table

# The number of rows in a run's design, which is read only if a file leaves its scans in doubt.
Rows: TypeAlias = Callable[[], int | None]
STRUCTURE = "AnatomicalStructurePrimary"
MAP_COLUMNS = ["region", "value"]
HEMISPHERES = {"l": "CortexLeft", "r": "CortexRight"}
_MESH_INTENTS = {nib.nifti1.intent_codes[name] for name in ("pointset", "triangle")}
NODE_INDEX = nib.nifti1.intent_codes["node index"]
_MOST_DUMMIES = 20


class Flat(Image):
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
        if not isinstance(like, Flat) or (self.vertices is None and like.vertices is None):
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
        return Flat(values, self.name, self.suffix, self.layout, on_disk=False, vertices=theirs)

    def grid_difference(self, other: Image) -> str | None:
        if isinstance(other, Flat) and self.suffix == other.suffix:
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


def from_gifti(image: GiftiImage, name: str, rows: Rows, *, on_disk: bool) -> Flat:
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
    return Flat(
        values,
        name,
        ".func.gii",
        structure,
        on_disk=on_disk,
        tr=tr,
        labels=labels,
        vertices=vertices,
    )


def from_cifti(image: Cifti2Image, name: str, *, on_disk: bool) -> Flat:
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
    return Flat(
        data, name, suffix, places, on_disk=on_disk, tr=tr, locations=parcels, labels=labels
    )


def _regions(values: Array, name: str, regions: list[str], *, on_disk: bool = True) -> Flat:
    return Flat(values, name, ".tsv", regions, on_disk=on_disk, locations=regions)


def from_table(given: TableLike, name: str, rows: Rows, notes: list[str]) -> Flat:
    """A row for each scan and a column for each region; or a map that we wrote."""
    if not isinstance(given, str | os.PathLike):
        values = floats(given, name)
        if values.ndim != 2:
            raise ValueError(f"it must have shape (scans, regions); got {values.shape}")
        numbered = (f"region {at + 1}" for at in range(values.shape[1]))
        regions = list(map(str, given.columns if is_frame(given) else numbered))
        return _regions(values, name, regions, on_disk=False)
    scans, table_notes = rows(), list[str]()
    expected: Collection[int] = [scans] if scans else range(1, 1 << 30)
    grid = read_scans_table(given, None, table_notes, expected)
    if [column.name for column in grid.columns] == MAP_COLUMNS:
        return _regions(grid.columns[1].numbers()[None], name, list(grid.columns[0].cells))
    if scans is None:
        raise ValueError(
            f"a map of regions has the columns {' and '.join(map(quoted, MAP_COLUMNS))}"
        )
    if abs(len(grid.places) - scans) > _MOST_DUMMIES and len(grid.columns) in (scans, scans + 1):
        raise ValueError("it has a column for each scan; transpose it, to have one for each region")
    columns = [column for column in grid.columns if not is_index(column, table_notes, on_disk=True)]
    notes.extend(f"{name}: {note}" for note in table_notes)
    regions = [column.name or f"region {at}" for at, column in enumerate(columns, 1)]
    return _regions(np.column_stack([column.numbers() for column in columns]), name, regions)
