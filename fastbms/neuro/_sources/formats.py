"""Open a run, a map, a mask or an atlas, whatever its format, and put the last two on a grid.

To add a format:

1. Write a function that makes an `Image` of a file, as `surfaces.from_gifti` does. Volumes go to
   `Image` as a nibabel image. Named regions go to `surfaces.from_regions`, and other data without
   a 3-D grid to `FlatImage`.
2. Call it from a branch of `open_image`. There, ``about(name)`` puts the file's name before your
   own errors; `reading_errors` is for a library's, and asks if the file is damaged. If the format
   has objects too, add their type to `MapLike`.
3. Maps are written in the format that the image's ``suffix`` names. Only a new suffix needs a
   writer, which is a branch of ``_write_flat`` in ``_store/files.py``. `open_image` must read what
   that writes, since the group's inputs are the subjects' maps.
4. For a study to find such runs, add their ending to ``bids._BOLD_ENDINGS``. It looks only among
   files that are named as BOLD series in a template's space.
"""

import glob
import os
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple, TypeAlias, cast
from xml.parsers.expat import ExpatError

import nibabel as nib
import numpy as np
from nibabel.cifti2.cifti2 import Cifti2Image
from nibabel.gifti.gifti import GiftiImage

from ..._arrays.checks import Array, Wanted, refuse_foreign
from ..._notes import headed, muted, note
from ..._options import about, advice
from ..._paths import absolute, expanded
from .._names import natural_order
from .images import Image, ImageLike, name_of, reading_errors, series_of
from .surfaces import DesignRows, FlatImage, from_cifti, from_gifti, from_table
from .tables import TableLike, read_text_table

MapLike: TypeAlias = ImageLike | GiftiImage | Cifti2Image
RunLike: TypeAlias = MapLike | TableLike | Sequence[ImageLike]

_TABLE_SUFFIXES = ".tsv", ".csv", ".txt", ".1d", ".dat", ".xlsx", ".npy", ".npz", ".mat"
# A NIfTI-2 file, as every CIFTI file is, begins with the size of its header.
_NIFTI_2_MARKS = (540).to_bytes(4, "little"), (540).to_bytes(4, "big")
# Interpolation leaves values of this size, beside the largest, where there were zeros.
_RESIDUE = 1e-6


def _may_be_gifti_or_cifti(path: str) -> bool:
    if not path.lower().endswith(".nii"):
        return path.lower().endswith((".gii", ".gii.gz"))
    with open(path, "rb") as file:
        return file.read(4) in _NIFTI_2_MARKS


def _open_table(given: TableLike, name: str, rows: DesignRows) -> Image:
    with about(name), headed(name):
        return from_table(given, name, rows)


def open_image(
    given: MapLike | Image, label: str, rows: DesignRows = lambda: None, *, wanted: Wanted = "map"
) -> Image:
    """Open a path or an object of any format. Messages call an object by its ``label``."""
    if isinstance(given, Image):
        return given
    refuse_foreign(given, label, wanted)
    on_disk = isinstance(given, str | os.PathLike)
    name = name_of(given, label)
    if on_disk and name.lower().endswith(_TABLE_SUFFIXES):
        with muted():  # how a table was read is noted only for a run, by `open_run`
            return _open_table(name, name, rows)
    opened: object = given
    with reading_errors(name):
        try:
            if on_disk and _may_be_gifti_or_cifti(absolute(name)):
                opened = nib.load(absolute(name))
        except ExpatError as error:
            raise ValueError(error) from None
        if isinstance(opened, GiftiImage):
            return from_gifti(opened, name, rows, on_disk=on_disk)
        if isinstance(opened, Cifti2Image):
            return from_cifti(opened, name, on_disk=on_disk)
    return Image(cast(ImageLike, given), label)


def open_run(given: RunLike | Image, label: str, rows: DesignRows) -> Image:
    """As `open_image`, but a run may also be a DataFrame, or a list or pattern of 3-D files."""
    refuse_foreign(given, label, "run")
    if isinstance(given, str | os.PathLike):
        name = os.fspath(given)
        if not os.path.lexists(expanded(name)) and (found := glob.glob(expanded(name))):
            return series_of(sorted(found, key=natural_order), label)
        if name.lower().endswith(_TABLE_SUFFIXES):
            return _open_table(name, name, rows)
    elif isinstance(given, list | tuple):
        return series_of(given, label)
    elif hasattr(given, "columns"):
        return _open_table(cast(TableLike, given), label, rows)
    return open_image(cast(MapLike, given), label, rows)


def resampled(values: Array, mask: Image, like: Image) -> Array:
    """The value of the nearest voxel of the mask, for each voxel of ``like``."""
    from scipy import ndimage

    to_mask = np.linalg.solve(mask.source.affine, like.source.affine)
    volume = values.reshape(mask.grid, order="F")
    options = {"output_shape": like.grid, "order": 0, "mode": "grid-constant"}
    return ndimage.affine_transform(volume, to_mask, **options).ravel(order="F")


def require_mask(mask: object, threshold: float | None, *, resample: bool) -> None:
    """Refuse options for a mask, if there is none."""
    if mask is None and (threshold is not None or resample):
        names = advice("{mask_threshold}") + advice(" and {resample_mask}")
        raise ValueError(names + " need a mask")


def _nonzero(values: Array, name: str) -> Array:
    """Whether each voxel of a mask differs from 0 by more than rounding."""
    sizes = np.abs(values)
    inside: Array = sizes > _RESIDUE * min(1.0, sizes.max())
    if residue := np.count_nonzero(sizes) - np.count_nonzero(inside):
        note(f"{name}: {residue} voxels within rounding of 0 count as outside")
    kept = sizes[inside]
    graded = len(kept) and kept.min() < 0.99 * kept.max()
    # Whole numbers are an atlas's labels, unless they end where percentages or bytes do.
    if graded and (np.abs(kept - np.round(kept)).max() > 0.01 or kept.max() in (100, 255)):
        note(
            f"{name} is graded, like a probability map, and all {len(kept)} voxels that are not 0 "
            "count as inside" + advice("; see {mask_threshold}")
        )
    return inside


def mask_voxels(
    mask: Image, like: Image, threshold: float | None = None, *, resample: bool = False
) -> Array:
    """The numbers of the voxels inside a mask, in the grid of ``like``."""
    mask = mask.at_places_of(like)
    difference = mask.grid_difference(like)
    if difference and not (mask.is_volume and like.is_volume):
        raise ValueError(difference)
    if difference and not resample:
        raise ValueError(
            difference + advice("; pass {resample_mask=True} to bring the mask onto that grid")
        )
    values = np.nan_to_num(mask.volume(), posinf=1.0, neginf=-1.0)
    if difference:
        values = resampled(values, mask, like)
    inside = _nonzero(values, mask.name) if threshold is None else values > threshold
    if not inside.any():
        place = " where the images lie" if difference else ""
        raise ValueError(f"{mask.called('the mask')} is empty{place}")
    return np.flatnonzero(inside)


class Atlas(NamedTuple):
    labels: Array  # for each voxel of the grid; 0 is no region
    names: dict[int, str]

    def regions(self, voxels: Array) -> dict[int, Array]:
        """For each region, the positions of its voxels among these."""
        labels = self.labels[voxels]
        return {label: np.flatnonzero(labels == label) for label in self.names}


def _region_names(atlas: Image) -> dict[int, str]:
    """Each label's name, from a surface file itself or from a BIDS table beside the image."""
    if isinstance(atlas, FlatImage):
        return atlas.labels
    if not atlas.path:
        return {}
    table = Path(atlas.path.removesuffix(".gz")).with_suffix(".tsv")
    if not os.path.lexists(table):
        return {}
    columns = read_text_table(table, ["index", "name"])
    names: dict[int, str] = {}
    rows = zip(columns.lines, columns.numbers("index").tolist(), columns.texts("name"), strict=True)
    for line, index, name in rows:
        if not index.is_integer():
            raise ValueError(f"{table}, line {line}: the index must be a whole number")
        if names.setdefault(int(index), name) != name:
            raise ValueError(f"{table}, line {line}: the index {index:g} has a second name")
    return names


def read_atlas(atlas: Image, like: Image) -> Atlas:
    """Read an atlas onto the grid of ``like``. A region without a name is called by its label."""
    names = _region_names(atlas)
    atlas = atlas.at_places_of(like)
    name = atlas.called("the atlas")
    values = np.nan_to_num(atlas.volume())
    # A scaled image holds its labels only to rounding.
    if np.abs(values - values.round()).max() > 0.01 or values.min() < 0:
        raise ValueError(f"{name} must label regions by whole numbers, from 1")
    labels = np.unique(values.round()[values > 0.5]).astype(int).tolist()
    if atlas.grid_difference(like):
        if not (atlas.is_volume and like.is_volume):
            atlas.require_grid_of(like)
        values = resampled(values, atlas, like)
        note("the atlas was brought onto the images' grid by the nearest voxel")
    if not (values > 0.5).any():
        raise ValueError(f"{name} has no region where the images lie")
    names = {label: names.get(label) or str(label) for label in labels}
    return Atlas(values.round().astype(int), names)


def regions_within(like: Image) -> Atlas | None:
    """The atlas that a table or a file of parcels is in itself; None for any other image."""
    if isinstance(like, FlatImage) and like.locations:
        return Atlas(np.arange(len(like.locations)) + 1, dict(enumerate(like.locations, 1)))
    return None
