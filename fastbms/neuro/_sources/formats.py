"""Open a run, a map, a mask or an atlas, whatever its format.

A new format needs a function that makes an `Image` of it, and a branch in `open_image`. Data
without a 3-D grid become a `FlatImage`.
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
from .images import Image, ImageLike, reading_errors, series_of
from .surfaces import FlatImage, Rows, from_cifti, from_gifti, from_table
from .tables import TableLike, read_text_table

MapLike: TypeAlias = ImageLike | GiftiImage | Cifti2Image
RunLike: TypeAlias = MapLike | TableLike | Sequence[ImageLike]
_TABLES = ".tsv", ".csv", ".txt", ".1d", ".dat", ".xlsx", ".npy", ".npz", ".mat"
_NIFTI_2 = (540).to_bytes(4, "little"), (540).to_bytes(4, "big")
# Interpolation leaves values of this size, beside the largest, where there were zeros.
_RESIDUE = 1e-6


def _may_be_flat(path: str) -> bool:
    if not path.lower().endswith(".nii"):
        return path.lower().endswith((".gii", ".gii.gz"))
    with open(path, "rb") as file:
        return file.read(4) in _NIFTI_2


def open_image(
    given: MapLike | Image, label: str, rows: Rows = lambda: None, *, wanted: Wanted = "map"
) -> Image:
    if isinstance(given, Image):
        return given
    refuse_foreign(given, label, wanted)
    on_disk, opened = isinstance(given, str | os.PathLike), cast(object, given)
    name = os.fspath(given) if isinstance(given, str | os.PathLike) else label
    if on_disk and name.lower().endswith(_TABLES):
        with muted():
            return _open_table(name, name, rows)
    with reading_errors(name):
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


def open_run(given: RunLike | Image, label: str, rows: Rows) -> Image:
    """A run may also be a table, or a series of files: as a list, or as a pattern."""
    refuse_foreign(given, label, "run")
    if isinstance(given, str | os.PathLike):
        name = os.fspath(given)
        if not os.path.lexists(expanded(name)) and (found := glob.glob(expanded(name))):
            return series_of(sorted(found, key=natural_order), label)
        if name.lower().endswith(_TABLES):
            return _open_table(name, name, rows)
    elif isinstance(given, list | tuple):
        return series_of(given, label)
    elif hasattr(given, "columns"):
        return _open_table(cast(TableLike, given), label, rows)
    return open_image(cast(MapLike, given), label, rows)


def _open_table(given: TableLike, name: str, rows: Rows) -> Image:
    with about(name), headed(name):
        return from_table(given, name, rows)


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


def mask_voxels(
    mask: Image, like: Image, threshold: float | None = None, *, resample: bool = False
) -> Array:
    """The numbers, in the grid of ``like``, of the voxels inside."""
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
    sizes = np.abs(values)
    if threshold is not None:
        inside = values > threshold
    else:
        inside = sizes > _RESIDUE * min(1.0, sizes.max())
        if residue := np.count_nonzero(sizes) - np.count_nonzero(inside):
            note(f"{mask.name}: {residue} voxels within rounding of 0 count as outside")
        kept = sizes[inside]
        graded = len(kept) and kept.min() < 0.99 * kept.max()
        # Whole numbers are an atlas's labels, unless they end where percentages or bytes do.
        if graded and (np.abs(kept - np.round(kept)).max() > 0.01 or kept.max() in (100, 255)):
            note(
                f"{mask.name} is graded, like a probability map, and all {len(kept)} voxels that "
                "are not 0 count as inside" + advice("; see {mask_threshold}")
            )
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
    """From a surface file's own table, or from a table beside the image, as BIDS has it."""
    if isinstance(atlas, FlatImage) or not atlas.path:
        return atlas.labels if isinstance(atlas, FlatImage) else {}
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
    names, atlas = _region_names(atlas), atlas.at_places_of(like)
    values, name = np.nan_to_num(atlas.volume()), atlas.called("the atlas")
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
    """Tables and parcels are their own atlas."""
    if isinstance(like, FlatImage) and like.locations:
        return Atlas(np.arange(len(like.locations)) + 1, dict(enumerate(like.locations, 1)))
    return None
