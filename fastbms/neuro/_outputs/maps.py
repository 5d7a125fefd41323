"""Maps on the grid of an input image."""

import math
from collections.abc import Callable
from pathlib import Path

import nibabel as nib
import numpy as np
from nibabel.cifti2.cifti2 import Cifti2Image
from nibabel.cifti2.cifti2_axes import ScalarAxis
from nibabel.gifti.gifti import GiftiDataArray, GiftiImage, GiftiMetaData

from ..._arrays.checks import Array
from .._readers.flat import MAP_COLUMNS, NODE_INDEX, STRUCTURE, Flat
from .._readers.headers import normalise_quaternion, space_unit
from .._readers.images import Image
from .._readers.streams import deflated
from .tables import table_writer


def _copy_geometry(header: nib.Nifti1Header, image: nib.Nifti1Image) -> None:
    normalise_quaternion(header := header.copy())
    image.header["xyzt_units"] = space_unit(header)
    if np.allclose(header.get_best_affine(), image.affine):
        try:
            image.set_qform(*header.get_qform(coded=True), update_affine=False)
        except (ValueError, nib.spatialimages.HeaderDataError, np.linalg.LinAlgError):
            image.set_qform(None, 0, update_affine=False)  # it is broken, and the sform rules
        image.set_sform(*header.get_sform(coded=True))


def _filled(like: Image, values: Array, voxels: Array, outside: float) -> Array:
    flat = np.full(math.prod(like.grid), outside, values.dtype)
    flat[voxels] = values
    return flat


def map_of(like: Image, values: Array, voxels: Array, outside: float) -> nib.Nifti1Image:
    """A NIfTI image with ``values`` in the given voxels."""
    header, flat = like.source.header, _filled(like, values, voxels, outside)
    kind = nib.Nifti2Image if isinstance(header, nib.Nifti2Header) else nib.Nifti1Image
    image = kind(flat.reshape(like.grid, order="F"), like.source.affine)
    if isinstance(header, nib.Nifti1Header):
        _copy_geometry(header, image)
    return image


def _write_flat(like: Flat, values: Array, path: Path) -> None:
    name = path.name.removesuffix(like.suffix)
    if like.suffix == ".tsv":
        import pandas as pd

        columns = dict(zip(MAP_COLUMNS, [like.locations, values], strict=True))
        table_writer(pd.DataFrame(columns))(path)
    elif like.suffix == ".func.gii":  # GIFTI has no float64
        arrays = [GiftiDataArray(values.astype(np.float32), meta={"Name": name})]
        if like.vertices is not None:
            arrays.insert(0, GiftiDataArray(like.vertices.astype(np.int32), NODE_INDEX))
        meta = GiftiMetaData({STRUCTURE: like.layout} if like.layout else {})
        GiftiImage(darrays=arrays, meta=meta).to_filename(path)
    else:
        image = Cifti2Image(values[None], (ScalarAxis([name]), like.layout))
        image.nifti_header.set_intent("ConnParcelScalr" if like.locations else "ConnDenseScalar")
        image.to_filename(path)


def map_writer(like: Image, values: Array, voxels: Array) -> Callable[[Path], object]:
    """In the format of ``like``. Outside the voxels, labels are 0 and other values NaN."""
    outside = np.nan if values.dtype.kind == "f" else 0
    if isinstance(like, Flat):
        return lambda path: _write_flat(like, _filled(like, values, voxels, outside), path)
    return lambda path: path.write_bytes(deflated(map_of(like, values, voxels, outside).to_bytes()))
