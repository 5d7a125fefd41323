"""Data without a 3-D grid: GIFTI, CIFTI, and tables of regions."""

import os
import re
from collections.abc import Callable, Collection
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
    """``values`` is ``(volumes, locations)``; ``layout`` says what the locations are."""

    def __init__(
        self, values: Array, name: str, on_disk: bool, suffix: str, layout: object
    ) -> None:
        super().__init__(
            nib.Nifti2Image(values.T[:, None, None], np.eye(4), dtype=values.dtype), name
        )
        self.files = [absolute(name)] if on_disk else []
        self.suffix, self.layout, self.stated_tr = suffix, layout, None
        self.locations: list[str] = []  # their names, if they are regions
        self.labels: dict[int, str] = {}  # what its values stand for, if it is an atlas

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


def from_gifti(image: GiftiImage, name: str, on_disk: bool, rows: Rows) -> Flat:
    arrays = [own for own in image.darrays if own.intent not in _MESH_INTENTS]
    if not arrays:
        raise ValueError("it is a mesh, and holds no values")
    if len(arrays) > 1:
        values = np.stack([np.ravel(own.data) for own in arrays])
    else:
        # The standard puts vertices first, but some writers put time first.
        values = np.reshape(arrays[0].data, (len(arrays[0].data), -1)).T
        scans = rows() if min(values.shape) > 1 else None
        if len(values.T) == 1 or (scans and abs(len(values.T) - scans) < abs(len(values) - scans)):
            values = values.T
    stated = image.meta.get(STRUCTURE) or arrays[0].meta.get(STRUCTURE)
    side = re.search(r"hemi-([lr])|(?<![a-z])([lr])h(?![a-z])", os.path.basename(name).lower())
    structure = stated or (_HEMISPHERES[side[1] or side[2]] if side else None)
    flat = Flat(values, name, on_disk, ".func.gii", structure)
    step = float(arrays[0].meta.get("TimeStep") or image.meta.get("TimeStep") or 0)
    # FreeSurfer writes milliseconds, and 1000 where nobody set them.
    flat.stated_tr = None if step in (1, 1000) else _time(step) or _time(step / 1000)
    flat.labels = {int(own.key): getattr(own, "label", "") for own in image.labeltable.labels}
    return flat


def from_cifti(image: Cifti2Image, name: str, on_disk: bool) -> Flat:
    along, places, *others = (image.header.get_axis(at) for at in range(image.ndim))
    spatial = BrainModelAxis, ParcelsAxis
    if others or isinstance(along, spatial) or not isinstance(places, spatial):
        raise ValueError("it must be a series or maps, over grayordinates or parcels")
    parcels = isinstance(places, ParcelsAxis)
    suffix = ".pscalar.nii" if parcels else ".dscalar.nii"
    flat = Flat(np.asarray(image.dataobj), name, on_disk, suffix, places)
    flat.locations = list(map(str, places.name)) if parcels else []
    if isinstance(along, SeriesAxis) and along.unit == "SECOND":
        flat.stated_tr = _time(float(along.step))
    if isinstance(along, LabelAxis):
        flat.labels = {key: label for key, (label, _) in along.label[0].items()}
    return flat


def _regions(values: Array, name: str, on_disk: bool, regions: list[str]) -> Flat:
    flat = Flat(values, name, on_disk, ".tsv", regions)
    flat.locations = regions
    return flat


def from_table(given: TableLike, name: str, rows: Rows, notes: list[str]) -> Flat:
    """A row for each scan and a column for each region; or a map that we wrote."""
    if not isinstance(given, str | os.PathLike):
        values = floats(given, name)
        if values.ndim != 2:
            raise ValueError(f"it must have shape (scans, regions); got {values.shape}")
        numbered = (f"region {at + 1}" for at in range(values.shape[1]))
        return _regions(
            values, name, False, [*map(str, given.columns if is_frame(given) else numbered)]
        )
    scans, own_notes = rows(), list[str]()
    expected: Collection[int] = [scans] if scans else range(1, 1 << 30)
    grid = read_table(given, Reading(), own_notes, expected)
    if [column.name for column in grid.columns] == MAP_COLUMNS:
        return _regions(grid.columns[1].numbers()[None], name, True, list(grid.columns[0].cells))
    if scans is None:
        raise ValueError(
            f"a map of regions has the columns {' and '.join(map(quoted, MAP_COLUMNS))}"
        )
    if abs(len(grid.places) - scans) > _MOST_DUMMIES and len(grid.columns) in (scans, scans + 1):
        raise ValueError("it has a column for each scan; transpose it, to have one for each region")
    columns = [own for own in grid.columns if not is_index(own, True, own_notes)]
    notes.extend(f"{name}: {note}" for note in own_notes)
    regions = [own.name or f"region {at}" for at, own in enumerate(columns, 1)]
    return _regions(np.column_stack([own.numbers() for own in columns]), name, True, regions)
