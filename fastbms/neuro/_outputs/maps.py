"""Maps on the grid of an input image."""

import math
from collections.abc import Callable
from pathlib import Path

import nibabel as nib
import numpy as np

from ..._arrays.checks import Array
from .._readers.headers import normalise_quaternion, space_unit
from .._readers.images import Image


def _copy_geometry(header: nib.Nifti1Header, image: nib.Nifti1Image) -> None:
    normalise_quaternion(header := header.copy())
    image.header["xyzt_units"] = space_unit(header)
    if np.allclose(header.get_best_affine(), image.affine):
        try:
            image.set_qform(*header.get_qform(coded=True), update_affine=False)
        except (ValueError, nib.spatialimages.HeaderDataError, np.linalg.LinAlgError):
            image.set_qform(None, 0, update_affine=False)  # it is broken, and the sform rules
        image.set_sform(*header.get_sform(coded=True))


def map_of(like: Image, values: Array, voxels: Array, outside: float) -> nib.Nifti1Image:
    """A NIfTI image with ``values`` in the given voxels."""
    flat = np.full(math.prod(like.grid), outside, values.dtype)
    flat[voxels] = values
    header = like.source.header
    kind = nib.Nifti2Image if isinstance(header, nib.Nifti2Header) else nib.Nifti1Image
    image = kind(flat.reshape(like.grid, order="F"), like.source.affine)
    if isinstance(header, nib.Nifti1Header):
        _copy_geometry(header, image)
    return image


def map_writer(
    like: Image, values: Array, voxels: Array, outside: float = np.nan
) -> Callable[[Path], None]:
    return lambda path: map_of(like, values, voxels, outside).to_filename(path)
