"""Open a run or a map by its format."""

import glob
import os
from collections.abc import Sequence
from typing import TypeAlias, cast
from xml.parsers.expat import ExpatError

import nibabel as nib
from nibabel.cifti2.cifti2 import Cifti2Image
from nibabel.gifti.gifti import GiftiImage

from ..._arrays.checks import Wanted, refuse_foreign
from ..._options import about
from ..._paths import absolute, expanded
from .flat import Rows, from_cifti, from_gifti, from_table
from .images import Image, ImageLike, naming
from .regressors import TableLike
from .series import natural_order, series_of

MapLike: TypeAlias = ImageLike | GiftiImage | Cifti2Image
RunLike: TypeAlias = MapLike | TableLike | Sequence[ImageLike]

_TABLES = ".tsv", ".csv", ".txt", ".1d", ".dat", ".xlsx", ".npy", ".npz", ".mat"
_NIFTI_2 = (540).to_bytes(4, "little"), (540).to_bytes(4, "big")


def _may_be_flat(path: str) -> bool:
    if not path.lower().endswith(".nii"):
        return path.lower().endswith((".gii", ".gii.gz"))
    with open(path, "rb") as file:
        return file.read(4) in _NIFTI_2


def _table(given: TableLike, name: str, rows: Rows, notes: list[str]) -> Image:
    with about(name):
        return from_table(given, name, rows, notes)


def open_image(
    given: MapLike | Image, label: str, rows: Rows = lambda: None, *, wanted: Wanted = "map"
) -> Image:
    if isinstance(given, Image):
        return given
    refuse_foreign(given, label, wanted)
    on_disk, opened = isinstance(given, str | os.PathLike), cast(object, given)
    name = os.fspath(given) if isinstance(given, str | os.PathLike) else label
    if on_disk and name.lower().endswith(_TABLES):
        return _table(name, name, rows, [])
    with naming(name):
        try:
            if on_disk and _may_be_flat(absolute(name)):
                opened = nib.load(absolute(name))
        except ExpatError as error:
            raise ValueError(error) from None
        if isinstance(opened, GiftiImage):
            return from_gifti(opened, name, rows, on_disk=on_disk)
        if isinstance(opened, Cifti2Image):
            return from_cifti(opened, name, on_disk=on_disk)
    return Image(cast(ImageLike, given), label)


def open_run(given: RunLike | Image, label: str, rows: Rows, notes: list[str]) -> Image:
    """A run may also be a table, or a series of files: as a list, or as a pattern."""
    refuse_foreign(given, label, "run")
    if isinstance(given, str | os.PathLike):
        name = os.fspath(given)
        if not os.path.lexists(expanded(name)) and (found := glob.glob(expanded(name))):
            return series_of(sorted(found, key=natural_order), label, notes)
        if name.lower().endswith(_TABLES):
            return _table(name, name, rows, notes)
    elif isinstance(given, list | tuple):
        return series_of(given, label, notes)
    elif hasattr(given, "columns"):
        return _table(cast(TableLike, given), label, rows, notes)
    return open_image(cast(MapLike, given), label, rows)
