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
from ..._arrays.labelled import is_frame
from ..._arrays.messages import quoted
from ..._paths import absolute
from ..._tables.layout import Reading, read_table
from .headers import LONGEST_TR, SHORTEST_TR
from .images import Image
from .regressors import TableLike, is_index

# The number of rows in a run's design, which is read only if a file leaves its scans in doubt.
Rows: TypeAlias = Callable[[], int | None]
STRUCTURE = "AnatomicalStructurePrimary"
MAP_COLUMNS = ["region", "value"]
_HEMISPHERES = {"l": "CortexLeft", "r": "CortexRight"}
_MESH_INTENTS = {nib.nifti1.intent_codes[name] for name in ("pointset", "triangle")}
_MOST_DUMMIES = 20


class Flat(Image):
    """``values`` is ``(volumes, locations)``; ``layout`` says what the locations are.

    ``locations`` names them if they are regions, and ``labels`` an atlas's values.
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
    ) -> None:
        image = nib.Nifti2Image(values.T[:, None, None], np.eye(4), dtype=values.dtype)
        super().__init__(image, name)
        self.files = [absolute(name)] if on_disk else []
        self.suffix, self.layout, self.stated_tr = suffix, layout, tr
        self.locations, self.labels = list(locations), labels or {}

    def grid_difference(self, other: Image) -> str | None:
        if isinstance(other, Flat) and self.suffix == other.suffix:
            if self.grid != other.grid:
                return (
                    f"{self.name} has {self.grid[0]:,} vertices or regions, but {other.name} has "
                    f"{other.grid[0]:,}"
                )
            if None not in (self.layout, other.layout) and self.layout != other.layout:
                if isinstance(self.layout, str):
                    return f"{self.name} is of {self.layout}, but {other.name} of {other.layout}"
                if self.locations and sorted(self.locations) == sorted(other.locations):
                    return f"{self.name} has the regions of {other.name} in another order"
                return f"{self.name} has other structures or regions than {other.name}"
        return super().grid_difference(other)


def _time(seconds: float) -> float | None:
    return seconds if SHORTEST_TR <= seconds <= LONGEST_TR else None


def from_gifti(image: GiftiImage, name: str, rows: Rows, *, on_disk: bool) -> Flat:
    arrays = [array for array in image.darrays if array.intent not in _MESH_INTENTS]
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
    stated = image.meta.get(STRUCTURE) or arrays[0].meta.get(STRUCTURE)
    side = re.search(r"hemi-([lr])|(?<![a-z])([lr])h(?![a-z])", os.path.basename(name).lower())
    structure = stated or (_HEMISPHERES[side[1] or side[2]] if side else None)
    step = float(arrays[0].meta.get("TimeStep") or image.meta.get("TimeStep") or 0)
    # FreeSurfer writes milliseconds, and 1000 where nobody set them.
    tr = None if step in (1, 1000) else _time(step) or _time(step / 1000)
    labels = {int(entry.key): getattr(entry, "label", "") for entry in image.labeltable.labels}
    return Flat(values, name, ".func.gii", structure, on_disk=on_disk, tr=tr, labels=labels)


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
    grid = read_table(given, Reading(), table_notes, expected)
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
